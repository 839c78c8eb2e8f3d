"""The [observations] and [forecasts] sections, and their tables."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import MAX_OBSERVATIONS
from drkrnet_tf.formats.tables.table import MISSING, distinct, key, spelling
from drkrnet_tf.formats.units import factor
from drkrnet_tf.problem.flow import PumpingTest, Well
from drkrnet_tf.problem.observations import KINDS, NO_TEST, Observations, Stated
from drkrnet_tf.problem.pumping import OF_WATER
from drkrnet_tf.problem.reading import series
from drkrnet_tf.problem.reading.bounds import with_sides
from drkrnet_tf.problem.reading.builds import SCREENS, idle_roles, sensors_screens
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, TESTS, Roles, with_units
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import FaciesLog, ForecastTable, ReadingTable
from drkrnet_tf.problem.reading.times import DATES, times_or_dates, times_since
from drkrnet_tf.problem.reading.values import in_units, measured_rows, read_facies, read_sigma, without_marks

_VALUES = ("obsval", "observed", "measured", "reading", "measurement", "observation", "observedvalue")
_KIND_WORDS = {
    "head": ("head", "heads", "h", "hydraulichead", "observedhead", "measuredhead", "waterlevel", "groundwaterlevel"),
    "drawdown": ("drawdown", "drawdowns", "ddn"),
    "lnk": ("lnk",),
    "other": ("other",),
    "output": ("output",),
}
_KIND_OF = {word: kind for kind, words in _KIND_WORDS.items() for word in words}
SIGMAS = ("sd", "std", "stdev", "stddev", "standarddeviation", "stderr", "error", "uncertainty", "noise", "\u03c3")
_NOT_READINGS = ("k", "logk", "log10k", "conductivity", "transmissivity", "depth", "depthtowater", "dtw")
_DETAILS: Roles = {"time": ("totim", "levtm", *with_units("time", "elapsedtime")), "date": DATES, "layer": ("lay",)}
_SCREENS: Roles = {
    "screen_top": ("scntop", "scrntop", "topofscreen", "topscreen"),
    "screen_bottom": ("screenbot", "screenbotm", "scnbot", "scrnbot", "bottomofscreen", "bottomscreen"),
}
_SHORT_TIMES = (*with_units("elapsed", "t"), "seconds", "minutes", "hours", "days")  # only where a time is needed


class Pumping(NamedTuple):
    """The built-in flow's own wells, and its tests."""

    wells: tuple[Well, ...]
    tests: tuple[PumpingTest, ...]

    def changes(self) -> dict[int, np.ndarray]:
        """The times at which a rate changes, by the index of the test. NO_TEST has those of scheduled wells, if any."""
        shared = [time for well in self.wells for time, _ in well.schedule]
        changes = {NO_TEST: np.unique(shared)} if shared else {}
        for index, test in enumerate(self.tests):
            own = [time for well in test.wells for time, _ in well.schedule or [(0.0, well.rate)]]
            changes[index] = np.unique(shared + own)
        return changes

    def onsets(self, tests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of these tests' indices: when its first well starts, and 1 if it takes out water, or else -1."""
        starts = [min(well.schedule[0][0] if well.schedule else 0.0 for well in test.wells) for test in self.tests]
        lowers = [-np.sign(sum(well.rate + well.slug for well in test.wells)) for test in self.tests]
        return np.array(starts)[tests], np.array(lowers)[tests]


def read_observations(
    sections: Sequence[ForecastTable | FaciesLog], pumping: Pumping | None, need_values: bool, usual_kind: str = "head"
) -> tuple[Observations, list[str]]:
    """The readings or forecasts of all the tables, and the file and line of each.

    `pumping` is None where there is no built-in flow. `usual_kind` is that of rows whose kind nothing tells.
    """
    if not sections:
        return Observations.heads_at((), np.empty(0), np.empty(0)), []
    parts: list[Observations] = []
    places: list[str] = []
    for section in sections:
        if isinstance(section, FaciesLog):
            seen, records = read_facies(section, len(places))
        else:
            records = _rows(section, pumping is not None, need_values, usual_kind)
            seen = _readings(section, records, pumping, need_values, usual_kind, len(places))
        if pumping is not None and isinstance(section, ReadingTable):
            seen, records = series.condense(section, records, seen, pumping.changes())
        elif pumping is not None and not section.site.is_transient:
            series.refuse_steady_record(records, seen)
        records.refuse(seen.sigma == 0, "value", "a reading of 0 has no relative noise. Give `sigma` a floor")
        if len(places) + len(seen) > MAX_OBSERVATIONS:
            raise section.error(
                "",
                f"{len(places) + len(seen):,} readings are more than the limit of {MAX_OBSERVATIONS:,}. "
                "Average them, or leave rows out with `exclude` or `only`.",
            )
        if isinstance(section, ReadingTable) and section.relative_sigma:
            seen = replace(seen, relative=((float(section.sigma or 0), section.relative_sigma),) * len(seen))
        parts.append(seen)
        places += map(records.table.place, range(len(records)))
    if pumping is not None and isinstance(sections[0], ReadingTable | FaciesLog):
        series.note_repeats_across(sections[0].site, parts)
    return Observations.joined(parts), places


def _rows(section: ForecastTable, has_flow: bool, need_values: bool, usual_kind: str) -> Records:
    kinds = [section.kind] if section.kind else KINDS
    words = [word for kind in kinds if kind not in ("other", "output") for word in _KIND_WORDS[kind]]
    roles = {"name": NAMES, **PLACE, "value": (*words, *_VALUES), "sigma": SIGMAS}
    roles |= {"error_mode": (), "error_min": ()}  # as ERT has them
    roles |= {"kind": ("obstype", "quantity"), "test": TESTS}
    if isinstance(section, ReadingTable):  # PEST gives its forecasts a weight of 0, which must not leave them out
        roles |= {"weight": ("wt",), "obgnme": ("obsgroup",)}
    roles |= {**_DETAILS, "screen_bottom": _SCREENS["screen_bottom"]}
    if not has_flow:
        roles |= {**_SCREENS, "group": ()}
    for name in ("time", "group"):
        if has_flow and name in section:
            raise section.error(name, "this is for a simulator's readings. Remove it, or describe no flow.")
    idle = list(_DETAILS) if has_flow else []
    if section.site.is_transient:
        idle = ["layer", *idle_roles(section.site)]
        roles |= SCREENS
        roles["time"] = (*_DETAILS["time"], *_SHORT_TIMES)
    by_name = (section.kind or usual_kind) == "output"
    is_series = by_name or "name" in section or "x" in section
    order = ("time", "value", "sigma") if is_series else ("x", "y", "value", "sigma")
    records = read_records(section, roles, order, idle=idle, narrowest=1 if is_series else 2)
    if isinstance(section, ReadingTable):
        records = series.as_one_well(section, records)
    if not (records.has_places or section.site.boreholes or by_name or "kind" in records):
        records.column("x")
    return measured_rows(records, need_values)


def _readings(
    section: ForecastTable, records: Records, pumping: Pumping | None, need_values: bool, usual_kind: str, earlier: int
) -> Observations:
    """One for each row."""
    is_forecast = not isinstance(section, ReadingTable)
    unread = np.full(len(records), np.nan)
    is_placed = usual_kind == "output" and records.has_places
    kinds = _kinds(section, records, "head" if is_placed else usual_kind)
    has_values = "value" in records and not is_forecast
    values = in_units(records, without_marks(records.written("value")), kinds) if has_values else unread
    if (outputs := kinds == "output").any():  # which are found by their names, and need no place
        records.refuse(outputs & (records.folded("name") == ""), "name", "an output needs its name. Fill it in")
    names = records.names("forecast" if is_forecast else "obs", earlier)
    seen = Observations(names, *records.places_of(~outputs), values, unread, kinds, np.full(len(records), NO_TEST))
    if has_values and need_values:
        seen = with_sides(records, seen)
    screens = sensors_screens(records)
    if pumping is None:
        details = _details(section, records)
        stated = _stated(section, records, kinds, details)
        seen = replace(seen, details=details, stated=stated, labels=_groups(section, records))
    else:
        tests = _tests(section, records, kinds, pumping.tests)
        times = _transient_times(records, kinds, tests, pumping) if section.site.is_transient else unread
        seen = replace(seen, test=tests, details={"time": times, "layer": unread, **screens})
        has_drawdowns = has_values and (kinds == "drawdown").all()
        if isinstance(section, ReadingTable) and has_drawdowns and series.reads_levels(section, records):
            seen = series.as_drawdown(section, records, seen, *pumping.onsets(tests))
    return replace(seen, sigma=read_sigma(section, records, seen.value, kinds, need_values))


def _groups(section: ForecastTable, records: Records) -> tuple[str, ...]:
    if section.group:
        return (section.group,) * len(records)
    return next((tuple(records.texts(role)) for role in ("group", "obgnme") if role in records), ())


def _transient_times(records: Records, kinds: np.ndarray, tests: np.ndarray, pumping: Pumping) -> np.ndarray:
    """Each row's time on the clock of its test. It is NaN for ln K, and for heads that no schedule changes."""
    site = records.section.site
    timed = np.isin(tests, list(pumping.changes())) & (kinds != "lnk")
    times = np.full(len(records), np.nan)
    if (tests != NO_TEST).any() and not records.has_times:
        records.column("time")
    if records.has_times and (~timed & (kinds == "head")).any():
        records.note("the times of heads outside a test are not used: those heads are taken as steady.")
    if not records.has_times or not timed.any():
        return times
    starts = []
    for index in np.unique(tests[timed]).tolist():
        name = "" if index == NO_TEST else pumping.tests[index].name
        starts.append((tests[timed] == index, site.test_starts.get(name.casefold(), site.start)))
    times[timed] = times_since(records.keeping(timed), starts)
    fault = "with `storage`, a reading in a test needs its time. Fill it in, or leave the row out"
    records.refuse(np.isnan(times) & (tests != NO_TEST), "time" if "time" in records else "date", fault)
    return times


def _details(section: ForecastTable, records: Records) -> dict[str, np.ndarray]:
    """A simulator's times, layers and screens. Text is no fault here: a simulator that needs the number asks for it."""
    everywhere = np.ones(len(records), bool)
    details = {role: np.full(len(records), np.nan) for role in ("time", "layer")}
    for role in details.keys() & records.columns.keys():
        details[role] = records.table.numbers(records.column(role), strict=False)
        if np.isfinite(details[role]).any():
            details[role] *= records.factors(role, "time" if role == "time" else None)
    if section.time is not None:
        if records.has_times:
            records.note(f"every row is read at the `time` in {section.within()}, not at its own.")
        details["time"][:] = section.time
    elif section.site.start and records.has_times:
        details["time"] = times_since(records, [(everywhere, section.site.start)])
    elif np.isnan(details["time"]).all():
        try:
            clock, moments = times_or_dates(records)
            details |= {clock: moments} if clock == "date" else {}  # the model may have a start to count them from
        except InputError as error:
            records.note(f"the dates are not used. {error}")
    elif "date" in records:
        records.note(f"column {records.heading('date')!r} is not used, since the times are numbers.")
    if _SCREENS.keys() & records.columns.keys() and np.isnan(details["layer"]).any():
        details |= {role: records.numbers(role, blanks=True) for role in _SCREENS}
        units = zip(*(_units_left(records, role, "length", everywhere) for role in _SCREENS), strict=True)
        bottoms = details["screen_bottom"] * [factor(low, top) if low and top else 1.0 for top, low in units]
        upside_down = bottoms - details["screen_top"] > 1e-12 * np.abs(bottoms)
        records.refuse(upside_down, "screen_top", "{} lies below the screen's bottom. Give elevations, not depths")
    return details


def _stated(section: ForecastTable, records: Records, kinds: np.ndarray, details: dict) -> tuple[Stated, ...]:
    outputs, water = kinds == "output", np.isin(kinds, OF_WATER)
    units = {role: _units_left(records, role, "length", np.ones(len(records), bool)) for role in _SCREENS}
    units |= {role: _units_left(records, role, "length", ~outputs) for role in ("x", "y")}
    units["time"] = _units_left(records, "time", "time", np.isfinite(details["time"]) & (section.time is None))
    units["value"] = _units_left(records, "value", "length", water)
    faults = np.full(len(records), "", object)
    units["value"][outputs], faults[outputs] = _output_units(records, "value", outputs)
    if not ("sigma" in section or "relative_sigma" in section or "error_mode" in records):
        follows_value = units["value"].astype(bool) & (not section.scale)  # as `read_sigma` has converted it
        units["sigma"] = _units_left(records, "sigma", "length", water & ~follows_value)
        units["sigma"][outputs], _ = _output_units(records, "sigma", outputs)
    fixed = section.sigma if isinstance(section.sigma, float) else 0.0
    stated = []
    for row, layer in enumerate(records.texts("layer", optional=True)):
        is_unread = np.isnan(details["layer"][row]) and layer.casefold() not in MISSING
        unread = f"{records.table.place(row)}: the layer {layer!r}" if is_unread else ""
        by_role = {role: column[row] for role, column in units.items() if column[row]}
        stated.append(Stated(by_role, fixed, faults[row], unread))
    return tuple(stated)


def _units_left(records: Records, role: str, quantity: str, rows: np.ndarray) -> np.ndarray:
    """The unit of each of these `rows`, unless [units] or `scale` has converted it. Other rows have None."""
    units = np.full(len(records), None)
    is_converted = role in records.section.scale or records.section.site.units.of(quantity)
    if role in records and rows.any() and not is_converted:
        units[rows] = records.keeping(rows).by_unit_cell(role, partial(records.stated_unit, role, quantity))
    return units


def _output_units(records: Records, role: str, outputs: np.ndarray) -> Iterable:
    """The units of the `outputs`, which may be rates or lengths, and the refusal of each that is neither."""

    def read(cell: str) -> tuple[str, str]:
        fault = ""
        for quantity in ("rate", "length"):
            try:
                if unit := records.stated_unit(role, quantity, cell):
                    return unit, ""
            except InputError as error:
                fault = fault or str(error).replace("unit of rate", "unit of length or rate")
        return "", fault

    is_left = outputs.any() and role in records and role not in records.section.scale
    return records.keeping(outputs).by_unit_cell(role, read).T if is_left else ("", "")


def _kinds(section: ForecastTable, records: Records, usual: str) -> np.ndarray:
    """From the problem file, or else a column of kinds, or else the heading of the readings, or else `usual`."""
    if (kind := section.kind) is not None:
        _refuse_contradiction(records, "kind", [word for word, other in _KIND_OF.items() if other != kind])
        return np.full(len(records), kind)
    heading = key(records.heading("value"))
    if isinstance(section, ReadingTable) and _is_logged(section, records, heading):
        return np.full(len(records), "drawdown")
    if heading in _NOT_READINGS or ("value" in records and "drawdown" not in heading and series.is_depth(records)):
        raise InputError(
            f"{records.table.source}: column {records.heading('value')!r} does not seem to hold heads, drawdowns or "
            f"ln K. Convert it to one of them, or if it is one, set `kind` in {records.section.place()}."
        )
    usual = "drawdown" if "drawdown" in heading else _KIND_OF.get(heading, usual)
    if "kind" not in records:
        # `type` heads other things too, such as the kind of well, so it counts only by what it holds.
        telling = _KIND_OF.keys() - {"other", "output"}
        for column, heading in enumerate(records.table.headings):
            if key(heading) == "type" and any(spelling(text) in telling for text in set(records.table.texts(column))):
                return _kinds(section, records.with_role("kind", column), usual)
        return np.full(len(records), usual)
    texts, index = distinct(records.texts("kind"))
    kinds = np.array([_KIND_OF.get(key(text), "") if text else usual for text in texts])[index]
    records.refuse(kinds == "", "kind", "'{}' is not a kind of reading. Write head, drawdown or lnk, or set `kind`")
    return kinds


def _is_logged(section: ReadingTable, records: Records, heading: str) -> bool:
    """Whether levels in a test are not heads: they are depths or a logger's own, or the problem can have no heads."""
    is_open = section.site.is_transient and "value" in records and "kind" not in records
    if not is_open or not series.reads_levels(section, records):
        return False
    is_own = heading not in _KIND_OF and not records.is_mapped("value")
    return (
        is_own
        or series.is_depth(records)
        or not section.site.has_grid
        or "reads" in section
        or "static_level" in section
    )


def named_tests(records: Records, names: Sequence[str], mend: str, given: str | None = None) -> np.ndarray:
    """The index among `names` of each row's test, or of that `given` for all. `mend` is for a problem with none."""
    known = dict.fromkeys(MISSING | {"ambient"}, NO_TEST) | {name.casefold(): n for n, name in enumerate(names)}
    labels, index = distinct(records.texts("test", optional=True) if given is None else [given] * len(records))
    for number, label in enumerate(labels):
        if label.casefold() not in known:
            row = int(np.argmax(index == number))
            place = records.section.place("test") if given else records.table.place(row, records.column("test"))
            raise InputError(f"{place}: there is no test {label!r}. {suggestion(label, names) if names else mend}")
    return np.array([known[label.casefold()] for label in labels])[index]


def _tests(section: ForecastTable, records: Records, kinds: np.ndarray, tests: Sequence[PumpingTest]) -> np.ndarray:
    names = [test.name for test in tests]
    if section.test is not None:
        _refuse_contradiction(records, "test", [name for name in names if name.casefold() != section.test.casefold()])
    indices = np.full(len(records), NO_TEST)
    if (of_water := kinds != "lnk").any():
        mend = 'Describe it in [[tests]], or set test = "none".'
        indices[of_water] = named_tests(records.keeping(of_water), names, mend, section.test)
    loose = np.flatnonzero((indices == NO_TEST) & (kinds == "drawdown"))
    if loose.size and len(tests) != 1:
        mend = "Name it in a `test` column, or with `test`" if tests else "Describe it in [[tests]]"
        other = "" if tests else " For your own simulator, keep only `active` and `inactive` in [flow]."
        raise InputError(
            f"{records.table.place(loose[0])}: a drawdown needs the pumping test that causes it. "
            f"{mend} in {section.site.path}.{other}"
        )
    indices[loose] = 0
    return indices


def _refuse_contradiction(records: Records, role: str, others: Sequence[str]) -> None:
    """A key stands in for a column, and is easily mistaken for a filter on one."""
    if role in records:
        differs = np.isin(records.folded(role), [other.casefold() for other in others])
        given = getattr(records.section, role)
        fault = f"this row says '{{}}', and {records.section.within()}.{role} says {given!r}"
        records.refuse(differs, role, f'{fault}. Remove that key, or choose rows with only = {{ {role} = "{given}" }}')
