"""Wells and pumping tests, written in the problem file or listed in a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.flow import PumpingTest, Well
from drkrnet_tf.problem.reading.boreholes import read_radii
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, RADII, TESTS, Roles
from drkrnet_tf.problem.reading.keys import Keys, suggestion
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import ManyWellTest, ProblemFile, TableKeys, TestTable, WellKeys, WellTable
from drkrnet_tf.problem.reading.site import Moment
from drkrnet_tf.problem.reading.times import DATES, elapsed, read_times, with_units, written_moment

_RATES: Roles = {
    "rate": ("q", "flux"),
    "pumping": ("pumpingrate", "pumprate", "abstraction", "extraction", "withdrawal", "discharge"),
}
_ROLES: Roles = {"name": ("pumpwell", "pumpedwell", "pumpingwell", *NAMES), **PLACE, **_RATES, "radius": RADII}
_PERIOD: Roles = {
    "start": (*with_units("start", "starttime"), "startdate", "begin", "from", "pumpon"),
    "stop": (*with_units("stop", "stoptime", "end", "endtime"), "stopdate", "enddate", "to", "pumpoff"),
}
_ORDER = ("x", "y", "rate", "radius")


class Period(NamedTuple):
    """A well's rate between two moments, of which either may be left open."""

    rate: float
    start: Moment | None = None
    stop: Moment | None = None


@dataclass(frozen=True)
class Pump:
    """A well as it is written at `place`, before its `periods` are put on a clock."""

    place: str
    well: Well
    periods: tuple[Period, ...]


def read_wells(sections: Sequence[WellKeys | WellTable], stem: str = "well", earlier: int = 0) -> tuple[Well, ...]:
    """Wells without names are called `stem` and a number, which follows on from the `earlier` ones."""
    pumps = _pumps(sections, stem, earlier)
    return tuple(_on_clock(sections[0], pump, sections[0].site.start) for pump in pumps)


def read_tests(document: ProblemFile) -> tuple[PumpingTest, ...]:
    tests: dict[str, PumpingTest] = {}
    for section in document.tests:
        if isinstance(section, TestTable):
            found = _listed_tests(section)
        else:
            name = section.name or f"test{len(tests) + 1}"
            pumps = _pumps(section.wells) if isinstance(section, ManyWellTest) else [_written_pump(section, name)]
            if not any(period.rate for pump in pumps for period in pump.periods):
                raise section.error("", f"no well runs in test {name!r}. Give a well with a rate other than 0.")
            found = {name: pumps}
        for name, pumps in found.items():
            if name.casefold() in tests:
                raise section.error("", f"there are two tests named {name!r}. Give each its own name.")
            start = _start_of_test(section, name, pumps)
            wells = tuple(_on_clock(section, pump, start) for pump in pumps)
            tests[name.casefold()] = PumpingTest(name, wells, section.unknown_offset)
    return tuple(tests.values())


def _pumps(sections: Sequence[WellKeys | WellTable], stem: str = "well", earlier: int = 0) -> list[Pump]:
    pumps: list[Pump] = []
    for section in sections:
        if isinstance(section, WellTable):
            records = _read_table(section, _ROLES)
            rows = _listed_pumps(section, records, stem, earlier + len(pumps))
            pumps += _joined(rows, "name" in records) if "start" in records else rows
        else:
            pumps.append(_written_pump(section, f"{stem}{earlier + len(pumps) + 1}"))
    return pumps


def _written_pump(section: WellKeys, default_name: str) -> Pump:
    name = section.name or default_name
    boreholes = section.site.boreholes
    listed = boreholes.get((section.well or name).casefold())
    radius = listed.radius if listed and "radius" not in section else section.radius
    if section.x is not None and section.y is not None:
        well = Well(section.well or name, section.x, section.y, 0.0, radius)
    elif listed and section.x is None and section.y is None:
        well = Well(listed.name, listed.x, listed.y, 0.0, radius)
    else:
        names = [borehole.name for borehole in boreholes.values()]
        others = f" Or name a `well` from [wells]. {suggestion(section.well or name, names)}" if names else ""
        raise section.error("", f"`{'x' if section.x is None else 'y'}` is missing. Add it.{others}")
    return Pump(section.place(), well, _written_periods(section))


def _written_periods(section: WellKeys) -> tuple[Period, ...]:
    """`rate` has MODFLOW's sign. `pumping` is the same quantity with the sign that a pump's meter shows."""
    key = "rate" if "rate" in section else "pumping"
    sign = 1 if key == "rate" else -1
    rates = getattr(section, key)
    stop = None if section.stop is None else written_moment(section.stop)
    if not section.site.is_transient and (not isinstance(rates, float) or "start" in section or "stop" in section):
        raise section.error("", "a start, a stop or steps need transient flow. Give `storage` in [flow], or one rate.")
    if isinstance(rates, float):
        return (Period(sign * rates, None if section.start is None else written_moment(section.start), stop),)
    if "start" in section:
        raise section.error("start", f"the first step of `{key}` is the start. Remove this key.")
    if isinstance(rates, TableKeys):
        steps = _listed_steps(rates, key)
    else:
        steps = [Period(sign * rate, written_moment(time)) for time, rate in rates]
    return (*steps[:-1], steps[-1]._replace(stop=stop))


def _listed_steps(section: TableKeys, key: str) -> list[Period]:
    roles: dict[str, Sequence[str]] = {"time": (*with_units("time"), *_PERIOD["start"]), "date": DATES}
    roles |= _RATES if key == "rate" else {"pumping": (*_RATES["pumping"], "rate", *_RATES["rate"])}
    records = read_records(section, roles, ("time", key), narrowest=1)
    role = "date" if "date" in records and "time" not in records else "time"
    records.column(role)
    starts = _moments(records, role)
    records.refuse(np.array([start is None for start in starts]), role, "the time is missing. Fill it in")
    return [Period(rate, start) for rate, start in zip(_rates(records).tolist(), starts, strict=True)]


def _read_table(section: WellTable, roles: Roles) -> Records:
    return read_records(section, {**roles, **_PERIOD} if section.site.is_transient else roles, _ORDER)


def _listed_tests(section: TestTable) -> dict[str, list[Pump]]:
    """Rows may repeat a well, so a table of readings can serve. Without a test column, each well is a test."""
    records = _read_table(section, {"test": TESTS, **_ROLES})
    role = "test" if "test" in records or "name" not in records else "name"
    names = records.texts(role)
    records.refuse(np.array(names) == "", role, "the test has no name. Fill it in, or leave the row out")
    named = "name" in records
    if not named:  # a test is then called after its well
        records = replace(records, columns=records.columns | {"name": records.column(role)})
    spelled: dict[str, str] = {}
    rows: dict[str, list[Pump]] = {}
    for name, pump in zip(names, _listed_pumps(section, records, "well", 0), strict=True):
        rows.setdefault(spelled.setdefault(name.casefold(), name), []).append(pump)
    return {name: _joined(pumps, named) for name, pumps in rows.items()}


def _listed_pumps(section: WellTable, records: Records, stem: str, earlier: int) -> list[Pump]:
    """One for each row."""
    names = records.texts("name") if "name" in records else [""] * len(records)
    rates = _rates(records).tolist()
    x, y = records.places()
    radii = read_radii(section, records)
    starts = _moments(records, "start")
    stops = _moments(records, "stop")
    pumps = []
    for row, name in enumerate(names):
        listed = section.site.boreholes.get(name.casefold())
        radius = float(radii[row]) or (listed.radius if listed else 0.0)
        well = Well(name or f"{stem}{earlier + row + 1}", float(x[row]), float(y[row]), 0.0, radius)
        pumps.append(Pump(records.table.place(row), well, (Period(rates[row], starts[row], stops[row]),)))
    return pumps


def _rates(records: Records) -> np.ndarray:
    if "pumping" in records and ("rate" not in records or records.is_mapped("pumping")):
        rates = -records.numbers("pumping")
        mend = f'If negative rates pump, set columns = {{ rate = "{records.heading("pumping")}" }}'
        records.refuse(rates > 0, "pumping", f"{{}} is negative, and this column is read as water taken out. {mend}")
        return rates
    rates = records.numbers("rate")
    if np.all(rates >= 0) and rates.any():
        records.note(
            "every rate is positive, so these wells inject. "
            f"If they pump, set columns = {{ pumping = {records.column('rate') + 1} }}."
        )
    return rates


def _moments(records: Records, role: str) -> list[Moment | None]:
    if role not in records:
        return [None] * len(records)
    values, form = read_times(records, role)
    return [None if math.isnan(value) else Moment(value, form) for value in values.tolist()]


def _joined(rows: Sequence[Pump], named: bool) -> list[Pump]:
    """Rows of one well, known by its name or else by its place, are repeats or the steps of its rate."""
    pumps: dict[object, Pump] = {}
    for row in rows:
        identity = row.well.name.casefold() if named else (row.well.x, row.well.y)
        first = pumps.setdefault(identity, row)
        (period,) = row.periods
        is_new = period not in first.periods
        clashes = is_new and any(period.start == earlier.start for earlier in first.periods)
        if clashes or replace(row.well, name=first.well.name) != first.well:
            raise InputError(
                f"{row.place}: well {row.well.name!r} has another place, rate or radius in an earlier row. Make them "
                "agree, or tell tests apart with a `test` column, and a transient test's steps with a `start` column."
            )
        if is_new:
            pumps[identity] = replace(first, periods=(*first.periods, period))
    return list(pumps.values())


def _start_of_test(section: Keys, name: str, pumps: Sequence[Pump]) -> Moment | None:
    """Unless the file has one start for all, a test that starts on a date counts its time from then."""
    starts = [period.start for pump in pumps for period in pump.periods]
    dates = [start for start in starts if start is not None and start.form != "number"]
    if section.site.start is None and dates:
        section.site.test_starts[name.casefold()] = min(dates)
        return min(dates)
    return section.site.start


def _on_clock(section: Keys, pump: Pump, origin: Moment | None) -> Well:
    def time(moment: Moment | None, default: float) -> float:
        return default if moment is None else float(elapsed(section, moment.value, moment.form, origin))

    largest = max((period.rate for period in pump.periods), key=abs)
    if pump.periods == (Period(largest),):
        return replace(pump.well, rate=largest)
    periods = sorted((time(start, 0.0), time(stop, math.inf), rate) for rate, start, stop in pump.periods)
    following = [start for start, _, _ in periods[1:]] + [math.inf]
    schedule = []
    for (start, stop, rate), next_start in zip(periods, following, strict=True):
        if stop <= start or next_start == start or next_start < stop < math.inf:
            raise InputError(
                f"{pump.place}: the period of well {pump.well.name!r} that starts at {start:.10g} "
                f"{'stops before it starts' if stop <= start else 'overlaps the next'}. Correct its start or stop."
            )
        schedule.append((start, rate))
        if stop < next_start:
            schedule.append((stop, 0.0))
    return replace(pump.well, rate=largest, schedule=tuple(schedule))
