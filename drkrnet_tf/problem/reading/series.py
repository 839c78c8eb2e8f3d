"""A sensor's many rows: a logger's levels become drawdown, its record a few readings a decade, and repeats one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.problem.observations import MOST_NESTED, NO_TEST, Groups, Observations
from drkrnet_tf.problem.reading.columns import is_about_time
from drkrnet_tf.problem.reading.keys import Site
from drkrnet_tf.problem.reading.records import Records
from drkrnet_tf.problem.reading.schema import ReadingTable

_LOCATION = re.compile(
    r"^\W*(?:location|site|well|plot title)(?: name| id)?(?=\W+(.+?)\W*$)", re.IGNORECASE | re.MULTILINE
)
# Words for what a logger records, the best first.
_CHANNELS = ("level|head|elevation|depth.?to|dtw|lev_va", "depth", "(?<!barometric )(?<!baro )press")
_DEPTH = re.compile(r"depth.?to|dtw|below|b(g[ls]|ls|toc)\b")
_LEVEL = re.compile(r"head|elevation|press|above|sensor depth|asl\b|aod\b")
_RECENT = 30  # rows before pumping, of which the level at rest is the mean
FEW_REPEATS = 3  # so many undated repeats are taken to be deliberate, and independent
BINS_PER_DECADE = 4
FEW_TIMES = 100  # a table is left unbinned if no sensor has more times than this,
FEW_ROWS = 500  # and it has no more rows
_ROUNDING = 1e-12  # a time that `scale` has left a hair past a change of rate is still at it


def as_one_well(section: ReadingTable, records: Records) -> Records:
    """With columns for what the section's keys, or else the logger's own words, say of every row."""
    if section.name and "name" in records and 1 < len(set(records.texts("name"))) < len(records):
        raise section.error(
            "name", f'the table has several wells. Remove this, or choose one with only = ["{section.name}"].'
        )
    if ("x" in section or "y" in section) and records.has_places:
        raise section.error("x" if "x" in section else "y", "the table has places of its own. Remove `x` and `y`.")
    located = {name for name in _LOCATION.findall(records.table.preamble) if name.casefold() in section.site.boreholes}
    name = section.name or (located.pop() if len(located) == 1 and "name" not in records else None)
    for role, value in (("name", name), ("x", section.x), ("y", section.y)):
        if value is not None:
            records = records.with_constant(role, value)
    if "value" not in records and section.site.is_transient:
        for words in _CHANNELS:
            found = [column for column in records.spare_columns() if re.search(words, _described(records, column))]
            if found:
                return records.with_role("value", found[0]) if len(found) == 1 else records
    return records


def reads_levels(section: ReadingTable, records: Records) -> bool:
    """Whether the readings are of where the water stands, and not of how far it has fallen."""
    if section.reads or "static_level" in section:
        return section.reads != "drawdown"
    words = _described(records, records.column("value"))
    is_change = re.search("drawdown|ddn|change|displacement|delta|diff", words) or section.scale.get("value", 1) < 0
    return bool(re.search("|".join(_CHANNELS), words)) and not is_change


def is_depth(records: Records) -> bool:
    return bool(_DEPTH.search(_described(records, records.column("value"))))


def as_drawdown(
    section: ReadingTable, records: Records, seen: Observations, starts: np.ndarray, lowers: np.ndarray
) -> Observations:
    """With each sensor's levels or depths turned into the fall from where it stood before pumping.

    `starts` has the time at which pumping began for each row, and `lowers` is 1, or -1 where the test injects.
    """
    sensors = Groups.sensors(seen)
    times = seen.detail("time")
    if section.static_level is not None and len(sensors.first) > 1:
        raise section.error("static_level", "this is for a table of one well. Give each a row at the start instead.")
    is_measured = seen.side == 0
    change = np.zeros(len(seen))
    for rows in np.split(np.lexsort((times, sensors.of)), np.cumsum(sensors.size)[:-1]):
        values = seen.value[rows]
        measured = rows[is_measured[rows]]
        at_rest = np.count_nonzero(times[measured] <= starts[measured])
        if section.static_level is not None:
            change[rows] = values - section.static_level * records.factors("value", "length")[rows]
        elif at_rest:
            levels = seen.value[measured]
            change[rows] = values - _level_at_rest(levels[:at_rest], np.ptp(levels[at_rest - 1 :]))
        else:
            raise section.error(
                "",
                f"column {records.heading('value')!r} holds levels or depths, and {seen.names[rows[0]]!r} has none "
                "from before pumping. Add a row at the start, or for a table of one well give `static_level`. "
                'If these are drawdowns already, set reads = "drawdown".',
            )
    words = _described(records, records.column("value"))
    reads = section.reads or ("depth" if _DEPTH.search(words) else "level" if _LEVEL.search(words) else None)
    if reads is None:  # makers call both things level, and both depth, but pumping lowers the water
        reads = "depth" if np.nansum((change * lowers)[times > starts]) > 0 else "level"
    records.note(
        f"column {records.heading('value')!r} was taken as the water's {reads} (`reads` sets that), and turned into "
        "drawdown. A sealed logger's record must have been compensated for the air's pressure."
    )
    if reads == "depth":
        return replace(seen, value=change)
    sides = np.where(np.isnan(change), seen.side, -seen.side)  # a dry well's is that of its drawdown already
    return replace(seen, value=-change, sides=tuple(sides.tolist()))


def _level_at_rest(before: np.ndarray, response: float) -> float:
    """The mean of the last rows, without those from while the logger was being lowered."""
    last = np.median(before[-3:]) if len(before) > 2 else before[-1]
    recent = before[-_RECENT:]
    return recent[np.abs(recent - last) <= 0.05 * response].mean()


def _described(records: Records, column: int) -> str:
    table = records.table
    return " ".join([table.label(column), *table.units[column : column + 1], *table.legends(column)]).casefold()


def condense(
    section: ReadingTable, records: Records, seen: Observations, changes: dict[int, np.ndarray]
) -> tuple[Observations, Records]:
    """The readings with their series averaged, and the first row of each. Of like bounds, the first stands for all.

    Args:
        section: the keys of the table.
        records: its rows.
        seen: a reading for each row. A steady one has no time.
        changes: the rising times at which a rate changes, by the index of the test.
    """
    changed, since = _last_change(seen, changes)
    early = since <= 0
    wells = Groups.sensors(seen, MOST_NESTED if "name" in records else 0)
    _warn_of_early_drawdown(records, seen, wells, early & (seen.side == 0))
    _refuse_disorder(records, seen, wells, (since > 0) & (seen.side == 0))
    unsettled = since < section.skip_first
    kept = ~early & ~unsettled
    records = records.without(early, "from before pumping began")
    records = records.without(unsettled[~early], "from just after a change of rate")
    seen = seen[kept]
    changed = changed[kept]
    since = since[kept]

    timed = np.isfinite(since)
    sensors = Groups.by(wells.of[kept], timed, seen.side)
    repeated = _repeats_to_average(records, seen, sensors, timed)
    slot = np.where(repeated, 0, np.arange(len(seen)))
    if per_decade := _bins_per_decade(section, sensors, timed):
        slot[timed] = np.floor(per_decade * np.log10(since[timed]) + 1e-9)
    groups = Groups.by(sensors.of, np.nan_to_num(changed), slot)
    if per_decade and (count := timed[groups.first].sum()) < timed.sum():
        records.note(
            f"averaged {timed.sum():,} rows into {count:,} readings, {per_decade} in each decade of the time since "
            "the last change of rate. A given sigma is kept for each. `bins_per_decade` sets their number."
        )

    # A sensor's errors last from one row to the next, so a mean is taken to be no surer than one of its rows.
    sigma = np.sqrt(groups.mean(seen.sigma**2))
    sigma = np.where(timed[groups.first], sigma, np.maximum(sigma, groups.scatter(seen.value)))
    time = changed[groups.first] + np.exp(groups.mean(np.log(since)))
    is_first = np.isin(np.arange(len(seen)), groups.first)
    firsts = seen[is_first]
    alone = (groups.size == 1) | (firsts.side != 0)
    condensed = replace(
        firsts,
        value=np.where(alone, firsts.value, groups.mean(seen.value)),
        sigma=np.where(alone | np.isnan(firsts.value), firsts.sigma, sigma),
        details=firsts.details | {"time": np.where(alone, firsts.detail("time"), time)},
        averaged=tuple(np.where(timed[groups.first] & ~alone, groups.size, 1).tolist()),
    )
    return condensed, records.keeping(is_first)


def note_repeats_across(site: Site, tables: Sequence[Observations]) -> None:
    """Only the repeats within one table are averaged."""
    seen = Observations.joined(tables)
    table = np.repeat(np.arange(len(tables)), [len(part) for part in tables])
    sensors = Groups.sensors(seen)
    steady = np.isnan(seen.detail("time")[sensors.first])
    if names := [seen.names[row] for row in sensors.first[steady & (sensors.scatter(table) > 0)]]:
        site.notes.append(
            f"{site.path}: several tables have a reading at {listed(names, 5)}, and these count as independent. "
            "If they share an error, keep only their mean."
        )


def refuse_steady_record(records: Records, seen: Observations) -> None:
    """Forecasts of one sensor at several times of a test cannot be had from a steady flow."""
    sensors = Groups.sensors(seen)
    faulty = (sensors.size > 1) & (seen.test[sensors.first] != NO_TEST)
    if faulty.any() and _has_times(records):
        raise _needs_storage(records, seen, sensors.first[faulty][0], "is asked for at several times")


def _last_change(seen: Observations, changes: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """When a rate last changed, and how long ago; NaN for a steady reading. Before pumping, the first change."""
    times = seen.detail("time")
    changed = np.full(len(seen), np.nan)
    for test, moments in changes.items():
        rows = (seen.test == test) & np.isfinite(times)
        passed = np.searchsorted(moments + _ROUNDING * np.abs(moments), times[rows])
        changed[rows] = moments[np.maximum(passed - 1, 0)]
    return changed, times - changed


def _warn_of_early_drawdown(records: Records, seen: Observations, sensors: Groups, early: np.ndarray) -> None:
    before = np.bincount(sensors.of, np.where(early, seen.value, 0.0)) / np.maximum(np.bincount(sensors.of, early), 1)
    largest = np.zeros(len(sensors.first))
    np.fmax.at(largest, sensors.of, np.abs(seen.value))
    tolerance = np.fmax(3 * sensors.mean(seen.sigma), 0.05 * largest)
    odd = np.flatnonzero((np.abs(before) > tolerance) & (seen.kind[sensors.first] == "drawdown"))
    if odd.size:
        found = [f"{seen.names[sensors.first[sensor]]!r} ({before[sensor]:.3g})" for sensor in odd]
        records.note(
            f"before pumping began, the drawdown is not near 0 at {listed(found, 5)}. Check the test's `start`, the "
            "sensor's clock, and the level that its drawdown is measured from."
        )


def _refuse_disorder(records: Records, seen: Observations, sensors: Groups, timed: np.ndarray) -> None:
    """Rows may come in any order. But a clock that starts again, or two records under one name, zigzag once sorted."""
    times = seen.detail("time")
    role = "time" if "time" in records else "date"
    mend = "Count its times from one start, recovery too. Or give each record its own name or test, or leave one out"
    for rows in np.split(np.argsort(sensors.of, kind="stable"), np.cumsum(sensors.size)[:-1]):
        rows = rows[timed[rows]]
        if np.all(np.diff(times[rows]) > 0):
            continue
        in_order = rows[np.argsort(times[rows], kind="stable")]
        jumps = np.abs(np.diff(seen.value[in_order]))
        noise = 6 * np.nan_to_num(seen.sigma[rows].mean(), nan=0.01 * np.ptp(seen.value[rows]))
        is_repeat = np.diff(times[in_order]) == 0
        faulty = np.zeros(len(seen), bool)
        faulty[in_order[1:]] = is_repeat & (jumps > noise)
        records.refuse(faulty, role, f"{seen.names[rows[0]]!r} has another reading at {{}}, which differs. {mend}")
        if jumps.sum() > 1.5 * np.abs(np.diff(seen.value[rows])).sum() + noise:
            faulty[rows[1:]] = np.diff(times[rows]) < 0
            records.refuse(faulty, role, f"the time of {seen.names[rows[0]]!r} runs backwards to {{}}. {mend}")
        if is_repeat.any():
            records.note(f"{seen.names[rows[0]]!r} has {is_repeat.sum():,} time(s) twice, with readings that agree.")


def _repeats_to_average(records: Records, seen: Observations, sensors: Groups, timed: np.ndarray) -> np.ndarray:
    """The rows that are repeats of a steady reading, unless they are few and undated."""
    repeats = (sensors.size > 1) & ~timed[sensors.first]
    averaged = repeats & ((sensors.size > FEW_REPEATS) | _has_times(records))
    _refuse_change(records, seen, sensors, averaged)
    if averaged.any():
        names = list(dict.fromkeys(compress(seen.names, averaged[sensors.of])))
        records.note(
            f"averaged {sensors.size[averaged].sum():,} repeated rows into one steady reading for each place of "
            f"{listed(names, 5)}. Repeats share their errors, so each keeps the sigma of a single row, or takes "
            "the rows' scatter if that is larger."
        )
    if (repeats & ~averaged).any():
        names = [seen.names[row] for row in sensors.first[repeats & ~averaged]]
        records.note(
            f"the few repeats at {listed(names, 5)} count as independent readings. If they share an error, such as "
            "that of the well's level, keep only their mean."
        )
    return averaged[sensors.of]


def _refuse_change(records: Records, seen: Observations, sensors: Groups, averaged: np.ndarray) -> None:
    """In a test, repeats that differ by more than noise are a record of flow that is not steady."""
    tests = seen.test[sensors.first]
    sizes = np.abs(sensors.mean(seen.value)) * (seen.kind[sensors.first] == "drawdown")
    noise = sensors.mean(seen.sigma) * (1 + 3 / np.sqrt(sensors.size))
    noise = np.where(np.isnan(noise), 0.02 * np.nan_to_num(sizes).max(), noise)
    changing = averaged & (tests != NO_TEST) & (seen.side[sensors.first] == 0)
    changing &= sensors.scatter(seen.value) > np.maximum(noise, 0.05 * sizes)
    if changing.any():
        sensor = int(np.argmax(changing))
        values = seen.value[sensors.of == sensor]
        fault = f"changes from {values.min():.4g} to {values.max():.4g} over {values.size:,} rows"
        raise _needs_storage(records, seen, sensors.first[sensor], fault)


def _needs_storage(records: Records, seen: Observations, row: int, fault: str) -> InputError:
    return InputError(
        f"{records.table.place(row)}: the {seen.kind[row]} at {seen.names[row]!r} {fault}, and the flow is steady. "
        "Give `storage` in [flow] to make it transient, with a `time` for each row. Or keep only steady rows, as with "
        "only = { time = { above = 3600 } }."
    )


def _has_times(records: Records) -> bool:
    return "time" in records or any(map(is_about_time, records.table.headings))


def _bins_per_decade(section: ReadingTable, sensors: Groups, timed: np.ndarray) -> int:
    if section.bins_per_decade is not None:
        return section.bins_per_decade
    is_sparse = timed.sum() <= FEW_ROWS and sensors.size[timed[sensors.first]].max(initial=0) <= FEW_TIMES
    return 0 if is_sparse else BINS_PER_DECADE
