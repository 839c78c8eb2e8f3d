"""The [observations] and [forecasts] sections, and their tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import MAX_OBSERVATIONS
from drkrnet_tf.formats.tables.headings import key, spelling, unit
from drkrnet_tf.formats.tables.numbers import MISSING
from drkrnet_tf.problem.flow import PumpingTest, Well
from drkrnet_tf.problem.observations import KINDS, NO_TEST, Observations, Wording
from drkrnet_tf.problem.problem import Units
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, TESTS, Roles
from drkrnet_tf.problem.reading.facies_logs import facies_readings, read_facies_log, refuse_unmapped_log
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.reading.noise import ERROR_ROLES, read_sigma
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import FaciesLog, ForecastTable, ReadingTable
from drkrnet_tf.problem.reading.series import condense, note_repeats_across, refuse_steady_record
from drkrnet_tf.problem.reading.times import DATES, elapsed, read_times, with_units
from drkrnet_tf.problem.reading.units import factor
from drkrnet_tf.problem.reading.values import PEST_ROLES, measured_rows, measured_values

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
_DETAILS: Roles = {"time": ("totim", *with_units("time", "elapsedtime")), "date": DATES, "layer": ("lay",)}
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
            seen, records = _facies(section, len(places))
        else:
            records = _rows(section, pumping is not None, need_values, usual_kind)
            seen = _readings(section, records, pumping, need_values, usual_kind, len(places))
        if pumping is not None and isinstance(section, ReadingTable):
            seen, records = condense(section, records, seen, pumping.changes())
        elif pumping is not None and not section.site.is_transient:
            refuse_steady_record(records, seen)
        records.refuse(seen.sigma == 0, "value", "a reading of 0 has no relative noise. Give `sigma` a floor")
        if len(places) + len(seen) > MAX_OBSERVATIONS:
            raise section.error(
                "",
                f"{len(places) + len(seen):,} readings are more than the limit of {MAX_OBSERVATIONS:,}. "
                "Average them, or leave rows out with `exclude` or `only`.",
            )
        parts.append(seen)
        places += map(records.table.place, range(len(records)))
    if pumping is not None and isinstance(sections[0], ReadingTable | FaciesLog):
        note_repeats_across(sections[0].site, parts)
    return Observations.joined(parts), places


def _facies(section: FaciesLog, earlier: int) -> tuple[Observations, Records]:
    records = read_facies_log(section)
    values, sigma = facies_readings(section, records)
    x, y = records.places()
    count = len(records)
    names = _names(records, "obs", earlier)
    return Observations(names, x, y, values, sigma, np.full(count, "lnk"), np.full(count, NO_TEST)), records


def _rows(section: ForecastTable, has_flow: bool, need_values: bool, usual_kind: str) -> Records:
    kinds = [section.kind] if section.kind else KINDS
    words = [word for kind in kinds if kind not in ("other", "output") for word in _KIND_WORDS[kind]]
    roles = {"name": NAMES, **PLACE, "value": (*words, *_VALUES), "sigma": SIGMAS, **ERROR_ROLES}
    roles |= {"kind": ("obstype", "quantity"), "test": TESTS}
    if isinstance(section, ReadingTable):  # PEST gives its forecasts a weight of 0, which must not leave them out
        roles |= PEST_ROLES
    roles |= _DETAILS
    if not has_flow:
        roles |= {**_SCREENS, "group": ()}
    for name in ("time", "group"):
        if has_flow and name in section:
            raise section.error(name, "this is for a simulator's readings. Remove it, or describe no flow.")
    idle = list(_DETAILS) if has_flow else []
    if section.site.is_transient:
        idle = ["layer"]
        roles["time"] = (*_DETAILS["time"], *_SHORT_TIMES)
    by_name = (section.kind or usual_kind) == "output"
    order = ("time", "value", "sigma") if by_name else ("x", "y", "value", "sigma")
    records = read_records(section, roles, order, idle=idle, narrowest=1 if by_name else 2)
    if not (records.has_places or section.site.boreholes or by_name or "kind" in records):
        records.column("x")
    if need_values:
        refuse_unmapped_log(records)
    records = measured_rows(records)
    return records.without(np.isnan(measured_values(records)), "with no reading") if need_values else records


def _readings(
    section: ForecastTable, records: Records, pumping: Pumping | None, need_values: bool, usual_kind: str, earlier: int
) -> Observations:
    """One for each row."""
    is_forecast = not isinstance(section, ReadingTable)
    unread = np.full(len(records), np.nan)
    values = measured_values(records) if "value" in records and not is_forecast else unread
    is_placed = usual_kind == "output" and records.has_places
    kinds = _kinds(section, records, "head" if is_placed else usual_kind)
    sigma = read_sigma(section, records, values, need_values)
    x, y = _places(records, kinds == "output")
    _check_units(records, kinds)
    names = _names(records, "forecast" if is_forecast else "obs", earlier)
    if pumping is None:
        details, wording = _for_simulator(records)
        no_test = np.full(len(records), NO_TEST)
        return Observations(names, x, y, values, sigma, kinds, no_test, details, wording, _groups(section, records))
    tests = _test_indices(section, records, kinds, pumping.tests)
    times = _transient_times(records, kinds, tests, pumping) if section.site.is_transient else unread
    return Observations(names, x, y, values, sigma, kinds, tests, {"time": times, "layer": unread})


def _places(records: Records, is_output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An output is found by its name, and needs none."""
    if not is_output.any():
        return records.places()
    records.refuse(is_output & (np.array(records.texts("name")) == ""), "name", "an output needs its name. Fill it in")
    x = np.full(len(records), np.nan)
    y = x.copy()
    if not is_output.all():
        x[~is_output], y[~is_output] = records.keeping(~is_output).places()
    return x, y


def _groups(section: ForecastTable, records: Records) -> tuple[str, ...]:
    if section.group:
        return (section.group,) * len(records)
    return next((tuple(records.texts(role)) for role in ("group", "obgnme") if role in records), ())


def _names(records: Records, stem: str, earlier: int) -> tuple[str, ...]:
    names = records.texts("name") if "name" in records else [""] * len(records)
    return tuple(name or f"{stem}{number}" for number, name in enumerate(names, earlier + 1))


def _check_units(records: Records, kinds: np.ndarray) -> None:
    site = records.section.site
    if np.isin(kinds, ("head", "drawdown")).any():
        records.require_units("value", *([] if "sigma" in records.section else ["sigma"]))
    of_x = unit(records.heading("x"))
    of_values = unit(records.heading("value"))
    if of_x and of_values and of_x != of_values and "scale" not in records.section:
        records.note(
            f"x is in {of_x} and the readings are in {of_values}, and neither is converted. "
            "To convert the readings, set `scale`, as in scale = { value = 0.01 }."
        )
    names_unit = factor(records.heading("time"), "time", Units(time="s")) is not None
    if site.is_transient and names_unit and site.units.time is None and "time" not in records.section.scale:
        records.note(
            f"column {records.heading('time')!r} is not converted, so rates and K must use its unit of time. "
            "Add [units] to have that checked."
        )


def _transient_times(records: Records, kinds: np.ndarray, tests: np.ndarray, pumping: Pumping) -> np.ndarray:
    """Each row's time on the clock of its test. It is NaN for ln K, and for heads that no schedule changes."""
    site = records.section.site
    has_times = "time" in records or "date" in records
    timed = np.isin(tests, list(pumping.changes())) & (kinds != "lnk")
    times = np.full(len(records), np.nan)
    if (tests != NO_TEST).any() and not has_times:
        records.column("time")
    if has_times and (~timed & (kinds == "head")).any():
        records.note("the times of heads outside a test are not used: those heads are taken as steady.")
    if not has_times or not timed.any():
        return times
    values, form = read_times(records.keeping(timed), "time")
    for index in np.unique(tests[timed]).tolist():
        name = "" if index == NO_TEST else pumping.tests[index].name
        start = site.test_starts.get(name.casefold(), site.start)
        times[timed & (tests == index)] = elapsed(records.section, values[tests[timed] == index], form, start)
    fault = "with `storage`, a reading in a test needs its time. Fill it in, or leave the row out"
    records.refuse(np.isnan(times) & (tests != NO_TEST), "time" if "time" in records else "date", fault)
    return times


def _for_simulator(records: Records) -> tuple[dict[str, np.ndarray], Wording]:
    """Times and layers. Text is no fault here: a simulator that needs the number asks for it."""
    section = records.section
    details = {role: np.full(len(records), np.nan) for role in ("time", "layer")}
    for role in details.keys() & records.columns.keys():
        details[role] = records.table.numbers(records.column(role), strict=False) * section.scale.get(role, 1.0)
    time_heading = records.heading("time")
    if isinstance(section, ForecastTable) and section.time is not None:
        if "time" in records or "date" in records:
            records.note(f"every row is read at the `time` in {section.within()}, not at its own.")
        details["time"][:] = section.time
        time_heading = ""
    elif section.site.start and ("time" in records or "date" in records):
        values, form = read_times(records, "time")
        details["time"] = np.asarray(elapsed(section, values, form, section.site.start))
        time_heading = time_heading if form == "number" else f"time ({section.site.units.time})"
    elif np.isnan(details["time"]).all() and ("time" in records or "date" in records):
        details |= _dates(records)
    elif "date" in records:
        records.note(f"column {records.heading('date')!r} is not used, since the times are numbers.")
    if _SCREENS.keys() & records.columns.keys() and np.isnan(details["layer"]).any():
        details |= {role: records.numbers(role, blanks=True) for role in _SCREENS}
        upside_down = details["screen_top"] < details["screen_bottom"]
        records.refuse(upside_down, "screen_top", "{} lies below the screen's bottom. Give elevations, not depths")
    texts = records.texts("layer") if "layer" in records else []
    unread = [
        row for row, text in enumerate(texts) if np.isnan(details["layer"][row]) and text.casefold() not in MISSING
    ]
    return details, Wording(
        time_headings=() if "time" in section.scale else (time_heading,),
        value_headings=() if "value" in section.scale else (records.heading("value"),),
        unread_layers=tuple(f"{records.table.place(row)}: the layer {texts[row]!r}" for row in unread),
    )


def _dates(records: Records) -> dict[str, np.ndarray]:
    """For a simulator whose model has a start of its own to count them from."""
    try:
        values, form = read_times(records, "time")
    except InputError as error:
        records.note(f"the dates are not used. {error}")
        return {}
    return {} if form == "number" else {"date": values}


def _kinds(section: ForecastTable, records: Records, usual: str) -> np.ndarray:
    """From the problem file, or else a column of kinds, or else the heading of the readings, or else `usual`."""
    if (kind := section.kind) is not None:
        _refuse_contradiction(records, "kind", [word for word, other in _KIND_OF.items() if other != kind])
        return np.full(len(records), kind)
    heading = key(records.heading("value"))
    if heading in _NOT_READINGS:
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
                return _kinds(section, replace(records, columns=records.columns | {"kind": column}), usual)
        return np.full(len(records), usual)
    texts, index = records.labels("kind")
    kinds = np.array([_KIND_OF.get(key(text), "") if text else usual for text in texts])[index]
    records.refuse(kinds == "", "kind", "'{}' is not a kind of reading. Write head, drawdown or lnk, or set `kind`")
    return kinds


def _test_indices(
    section: ForecastTable, records: Records, kinds: np.ndarray, tests: Sequence[PumpingTest]
) -> np.ndarray:
    names = [test.name for test in tests]
    known = dict.fromkeys(MISSING | {"ambient"}, NO_TEST) | {name.casefold(): n for n, name in enumerate(names)}
    labels = [section.test or ""]
    label_of_row = np.zeros(len(records), int)
    if section.test is not None:
        _refuse_contradiction(records, "test", [name for name in names if name.casefold() != section.test.casefold()])
    elif "test" in records:
        labels, label_of_row = records.labels("test")
    indices = np.full(len(records), NO_TEST)
    for number, label in enumerate(labels):
        rows = np.flatnonzero((label_of_row == number) & (kinds != "lnk"))
        if rows.size and label.casefold() not in known:
            place = section.place("test") if "test" in section else records.table.place(rows[0], records.column("test"))
            mend = suggestion(label, names) if names else 'Describe it in [[tests]], or set test = "none".'
            raise InputError(f"{place}: there is no test {label!r}. {mend}")
        indices[rows] = known.get(label.casefold(), NO_TEST)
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
        differs = np.isin([text.casefold() for text in records.texts(role)], [other.casefold() for other in others])
        given = getattr(records.section, role)
        records.refuse(
            differs,
            role,
            f"this row says '{{}}', and {records.section.within()}.{role} says {given!r}. "
            f'Remove that key, or choose rows with only = {{ {role} = "{given}" }}',
        )
