"""The [wells] table, which places the wells, and the wells and tests that run, written out or listed in a table."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables.table import key
from drkrnet_tf.problem.flow import PumpingTest, Well
from drkrnet_tf.problem.pumping import MERGED_TO, merged_steps
from drkrnet_tf.problem.reading.builds import BUILD, build_of_rows, built_well, idle_roles, written_build
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, TESTS, Roles, with_units
from drkrnet_tf.problem.reading.keys import Borehole, Keys, Moment, suggestion
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import ManyWellTest, ProblemFile, TableKeys, TestTable, WellKeys, WellTable
from drkrnet_tf.problem.reading.times import DATES, elapsed, read_times, unit_in_seconds, written_moment
from drkrnet_tf.problem.reading.values import without_marks

_BOREHOLES = {"name": NAMES, **PLACE, **BUILD, "distance": ("dist", "radialdistance")}
_RATES: Roles = {
    "rate": ("q", "flux"),
    "pumping": ("pumpingrate", "pumprate", "abstraction", "extraction", "withdrawal", "discharge"),
}
_ROLES: Roles = {"name": ("pumpwell", "pumpedwell", "pumpingwell", *NAMES), **PLACE, **_RATES, **BUILD}
_PERIOD: Roles = {
    "start": (*with_units("start", "starttime"), "begin", "from", "pumpon"),
    "stop": (*with_units("stop", "stoptime", "end", "endtime"), "to", "until", "pumpoff"),
    "duration": with_units("duration"),
    "start_date": (),
    "stop_date": ("enddate",),
    "date": DATES,
}
_WELLS = ("pumpwell", "pumpedwell", "pumpingwell", "well", "wellname", "wellid", "borehole", "pump", "site", "siteno")
FEW_STEPS = 100  # a longer schedule is a meter's log
_ORDER = ("x", "y", "rate", "radius")


def read_boreholes(document: ProblemFile) -> dict[str, Borehole]:
    """The wells, by their names in lower case."""
    boreholes: dict[str, Borehole] = {}
    for section in document.wells:
        records = read_records(section, _BOREHOLES, ("x", "y"), narrowest=1, idle=idle_roles(section.site))
        names = records.texts("name")
        x, y = _along_a_line(records) if "distance" in records and not records.has_places else records.places()
        for row, (name, build) in enumerate(zip(names, build_of_rows(records), strict=True)):
            well = Borehole(name, float(x[row]), float(y[row]), build)
            if not name or boreholes.setdefault(name.casefold(), well)._replace(name=name) != well:
                fault = "{} has another place, radius or screen in an earlier row" if name else "the well has no name"
                records.refuse(np.arange(len(names)) == row, "name", f"{fault}. Give each well its own name")
        if any(key(heading) in ("rate", "pumping", "q") for heading in records.table.headings):
            records.note("[wells] only places the wells. To run one, name it in `wells` under [flow], or in [tests].")
    return boreholes


def _along_a_line(records: Records) -> tuple[np.ndarray, np.ndarray]:
    distances = records.numbers("distance")
    records.refuse(distances < 0, "distance", "{} is negative. Give the distance from the pumped well, or x and y")
    records.section.site.is_radial = True
    records.note(
        "the wells have distances and no x and y, so they are put on a line from the pumped one. That is exact for a "
        "uniform aquifer. A map would show nothing about directions."
    )
    return distances, np.zeros(len(records))


class Period(NamedTuple):
    """A well's rate between two moments, of which either may be left open."""

    rate: float
    start: Moment | None = None
    stop: Moment | None = None


class Pump(NamedTuple):
    """A well as it is written at `place`, before its `periods` are put on a clock."""

    place: str
    well: Well
    periods: tuple[Period, ...]


def read_wells(sections: Sequence[WellKeys | WellTable], stem: str = "well", earlier: int = 0) -> tuple[Well, ...]:
    """Wells without names are called `stem` and a number, which follows on from the `earlier` ones."""
    pumps = _pumps(sections, stem, earlier)
    for pump in (pump for pump in pumps if pump.well.slug):
        raise InputError(f"{pump.place}: a slug is a test. Describe it in [[tests]].")
    return tuple(_on_clock(sections[0], pump, sections[0].site.start) for pump in pumps)


def read_tests(document: ProblemFile) -> tuple[PumpingTest, ...]:
    tests: dict[str, PumpingTest] = {}
    for section in document.tests:
        if isinstance(section, TestTable):
            found = _listed_tests(section)
        else:
            name = section.name or f"test{len(tests) + 1}"
            pumps = _pumps(section.wells) if isinstance(section, ManyWellTest) else [_written_pump(section, name)]
            if not any(period.rate or pump.well.slug for pump in pumps for period in pump.periods):
                raise section.error("", f"no well runs in test {name!r}. Give a well with a rate other than 0.")
            found = {name: pumps}
        for name, pumps in found.items():
            if name.casefold() in tests:
                raise section.error("", f"there are two tests named {name!r}. Give each its own name.")
            starts = [period.start for pump in pumps for period in pump.periods]
            dates = [start for start in starts if start and start.form != "number"]
            start = document.site.start
            if dates and not start:  # the file has no one start for all, so the test counts from its own
                start = document.site.test_starts[name.casefold()] = min(dates)
            wells = tuple(_on_clock(section, pump, start) for pump in pumps)
            tests[name.casefold()] = PumpingTest(name, wells, section.unknown_offset)
    return tuple(tests.values())


def _pumps(sections: Sequence[WellKeys | WellTable], stem: str = "well", earlier: int = 0) -> list[Pump]:
    pumps: list[Pump] = []
    for section in sections:
        if isinstance(section, WellTable):
            records = _read_table(section, _ROLES)
            rows = _listed_pumps(records, stem, earlier + len(pumps))
            pumps += _joined(rows, "name" in records) if "start" in records or "start_date" in records else rows
        else:
            pumps.append(_written_pump(section, f"{stem}{earlier + len(pumps) + 1}"))
    return pumps


def _written_pump(section: WellKeys, default_name: str) -> Pump:
    name = section.name or default_name
    boreholes = section.site.boreholes
    listed = boreholes.get((section.well or name).casefold())
    build = written_build(section, section.well or name)
    if section.x is not None and section.y is not None:
        well = built_well(section.site, section.well or name, section.x, section.y, build, section.slug or 0.0)
    elif listed and section.x is None and section.y is None:
        well = built_well(section.site, listed.name, listed.x, listed.y, build, section.slug or 0.0)
    else:
        names = [borehole.name for borehole in boreholes.values()]
        others = f" Or name a `well` from [wells]. {suggestion(section.well or name, names)}" if names else ""
        raise section.error("", f"`{'x' if section.x is None else 'y'}` is missing. Add it.{others}")
    return Pump(section.place(), well, _written_periods(section, well.name))


def _written_periods(section: WellKeys, well: str) -> tuple[Period, ...]:
    """`rate` has MODFLOW's sign. `pumping` is the same quantity with the sign that a pump's meter shows."""
    key = "rate" if "rate" in section else "pumping"
    sign = 1 if key == "rate" else -1
    rates = 0.0 if "slug" in section else getattr(section, key)
    start, stop = (written_moment(time, section.site) for time in (section.start, section.stop))
    if not section.site.is_transient and "slug" in section:
        raise section.error("slug", "this needs transient flow. Give `storage` in [flow].")
    if not section.site.is_transient and (start or stop or not isinstance(rates, float)):
        raise section.error("", "a start, a stop or steps need transient flow. Give `storage` in [flow], or one rate.")
    if isinstance(rates, float):
        return (Period(sign * rates, start, stop),)
    if start:
        raise section.error("start", f"the first step of `{key}` is the start. Remove this key.")
    if isinstance(rates, TableKeys):
        steps = _listed_steps(rates, key, {"name": well, "test": section.name or ""})
    else:
        steps = [Period(sign * rate, written_moment(time, section.site)) for time, rate in rates]
    *earlier, last = sorted(steps, key=lambda step: step.start or ())
    return (*earlier, last._replace(stop=stop or last.stop))


def _listed_steps(section: TableKeys, key: str, own: dict[str, str]) -> list[Period]:
    """`own` has the names of the well and the test, since the table may hold the rates of others too."""
    roles = {"name": _WELLS, "test": TESTS, **_PERIOD}
    roles["time"] = (*with_units("time", "elapsedtime"), *roles.pop("start"))
    roles |= _RATES if key == "rate" else {"pumping": (*_RATES["pumping"], "rate", *_RATES["rate"])}
    records = read_records(section, roles, ("time", key), narrowest=1)
    for role in (role for role in own if role in records):
        names = records.folded(role)
        are_several = 1 < len(set(names)) < len(names)  # and not a label for each row
        is_another_well = role == "name" and not section.only and names[0] in section.site.boreholes
        if own[role].casefold() in names:
            records = records.without(names != own[role].casefold(), f"that are not of {own[role]!r}")
        elif are_several or is_another_well:
            mend = f'Choose its rows with only = {{ "{records.heading(role)}" = "..." }} in {section.place()}'
            records.refuse(names != "", role, f"no row is of {own[role]!r}, and this one is of '{{}}'. {mend}")
    role = next((role for role in ("time", "start_date", "date") if role in records), "time")
    records.column(role)  # refuses a table without times
    periods = _periods(records, role)
    records.refuse(np.array([period.start is None for period in periods]), role, "the time is missing. Fill it in")
    return periods


def _read_table(section: WellTable, roles: Roles) -> Records:
    if section.site.is_transient:
        roles = {**roles, **_PERIOD, "slug": ("initialrise",)}
    return read_records(section, roles, _ORDER, idle=idle_roles(section.site), names=section.site.boreholes)


def _listed_tests(section: TestTable) -> dict[str, list[Pump]]:
    """Rows may repeat a well, so a table of readings can serve. Without a test column, each well is a test."""
    records = _read_table(section, {"test": TESTS, **_ROLES})
    role = "test" if "test" in records or "name" not in records else "name"
    names = records.texts(role)
    records.refuse(np.array(names) == "", role, "the test has no name. Fill it in, or leave the row out")
    named = "name" in records
    if not named:  # a test is then called after its well
        records = records.with_role("name", records.column(role))
    spelled: dict[str, str] = {}
    rows: dict[str, list[Pump]] = {}
    for name, pump in zip(names, _listed_pumps(records, "well", 0), strict=True):
        rows.setdefault(spelled.setdefault(name.casefold(), name), []).append(pump)
    return {name: _joined(pumps, named) for name, pumps in rows.items()}


def _listed_pumps(records: Records, stem: str, earlier: int) -> Iterator[Pump]:
    """One for each row."""
    periods = _periods(records, "start")
    x, y = records.places()
    builds = build_of_rows(records)
    slugs = np.nan_to_num(records.optional_numbers("slug"))
    for row, name in enumerate(records.names(stem, earlier)):
        well = built_well(records.section.site, name, x[row], y[row], builds[row], slugs[row])
        yield Pump(records.table.place(row), well, (periods[row],))


def _periods(records: Records, start: str) -> list[Period]:
    """One for each row. `start` is the role of the column that has its start."""
    starts = _moments(records, start, "start_date")
    stops = _moments(records, "stop", "stop_date")
    if "duration" in records and not all(stops):
        lengths = records.numbers("duration", blanks=True)
        records.refuse(lengths < 0, "duration", "{} is negative. Give how long the rate lasts")
        for row in np.flatnonzero(lengths > 0):
            begun = starts[row] or Moment(0.0, "number")
            length = float(lengths[row]) * (1 if begun.form == "number" else unit_in_seconds(records.section))
            stops[row] = stops[row] or begun._replace(value=begun.value + length)
    rates = np.zeros(len(records))
    is_pumped = np.nan_to_num(records.optional_numbers("slug")) == 0
    if is_pumped.any():
        rates[is_pumped] = _rates(records.keeping(is_pumped))
    for role in _RATES.keys() & records.columns.keys():
        has_both = ~is_pumped & (np.nan_to_num(records.written(role)) != 0)
        records.refuse(has_both, role, "this row has a slug and a rate. Keep one of them")
    return list(map(Period, rates.tolist(), starts, stops))


def _rates(records: Records) -> np.ndarray:
    role = "pumping" if "pumping" in records and ("rate" not in records or records.is_mapped("pumping")) else "rate"
    written = records.written(role)
    is_mark = np.isnan(without_marks(written)) & (np.abs(written) >= 999)
    records.refuse(is_mark, role, "{} marks a gap, and is not a rate. Fill it in, or leave the row out with `exclude`")
    if role == "pumping":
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


def _moments(records: Records, role: str, own_day: str) -> list[Moment | None]:
    """A time of day belongs to the date of the role `own_day`, or else to the row's one date."""
    if role not in records and own_day not in records:
        return [None] * len(records)
    day = next((day for day in (own_day, "start_date") if day in records), "date")
    values, form, offsets = read_times(records, role, day)
    rows = zip(values.tolist(), np.broadcast_to(offsets, values.shape).tolist(), strict=True)
    return [None if math.isnan(value) else Moment(value, form, offset) for value, offset in rows]


def _joined(rows: Iterable[Pump], named: bool) -> list[Pump]:
    """Rows of one well, known by its name or else by its place, are repeats or the steps of its rate."""
    firsts: dict[object, Pump] = {}
    steps: dict[object, dict[Moment | None, Period]] = {}
    for row in rows:
        identity = row.well.name.casefold() if named else (row.well.x, row.well.y)
        first = firsts.setdefault(identity, row)
        (period,) = row.periods
        clashes = steps.setdefault(identity, {}).setdefault(period.start, period) != period
        if clashes or replace(row.well, name=first.well.name) != first.well:
            raise InputError(
                f"{row.place}: well {row.well.name!r} has another place, rate or radius in an earlier row. Make them "
                "agree, or tell tests apart with a `test` column, and a transient test's steps with a `start` column."
            )
    return [first._replace(periods=tuple(steps[identity].values())) for identity, first in firsts.items()]


def _on_clock(section: Keys, pump: Pump, origin: Moment | None) -> Well:
    def time(moment: Moment | None, default: float) -> float:
        section.site.has_dated_steps |= moment is not None and moment.form == "date" and moment != origin
        return default if moment is None else float(elapsed(section, moment, origin))

    if pump.well.slug and not pump.well.radius:
        raise InputError(f"{pump.place}: a slug depends on the size of well {pump.well.name!r}. Give its `radius`.")
    first, *others = pump.periods
    if not (others or first.start or first.stop):
        return replace(pump.well, rate=first.rate)
    periods = sorted((time(start, 0.0), time(stop, math.inf), rate) for rate, start, stop in pump.periods)
    following = [start for start, _, _ in periods[1:]] + [math.inf]
    schedule = []
    for (start, stop, rate), next_start in zip(periods, following, strict=True):
        stop = next_start if math.isclose(stop, next_start, rel_tol=1e-12) else stop
        if stop <= start or next_start == start or next_start < stop < math.inf:
            raise InputError(
                f"{pump.place}: the period of well {pump.well.name!r} that starts at {start:.10g} "
                f"{'stops before it starts' if stop <= start else 'overlaps the next'}. Correct its start or stop."
            )
        schedule.append((start, rate))
        if stop < next_start:
            schedule.append((stop, 0.0))
    if len(schedule) > FEW_STEPS:
        with section.blamed():
            steps = merged_steps(schedule)
        if len(steps) < len(schedule):
            section.note(
                "",
                f"merged the {len(schedule):,} rates of well {pump.well.name!r} into {len(steps):,} step(s), which "
                f"pump the same volume and follow the log to {MERGED_TO:.0%} of its largest rate, but for its scatter.",
            )
        schedule = steps
    largest = max((rate for _, rate in schedule), key=abs)
    return replace(pump.well, rate=largest, schedule=tuple(schedule))
