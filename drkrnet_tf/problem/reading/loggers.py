"""A logger's file as it comes: the well that it is of, and its levels or depths as drawdown."""

import re
from dataclasses import replace

import numpy as np

from drkrnet_tf.problem.observations import Groups, Observations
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


def as_one_well(section: ReadingTable, records: Records) -> Records:
    """With columns for what the section's keys, or else the logger's own words, say of every row."""
    if section.name and "name" in records and 1 < len(records.labels("name")[0]) < len(records):
        raise section.error(
            "name", f'the table has several wells. Remove this, or choose one with only = ["{section.name}"].'
        )
    if "x" in section and records.has_places:
        raise section.error("x", "the table has places of its own. Remove `x` and `y`.")
    located = {name for name in _LOCATION.findall(records.table.preamble) if name.casefold() in section.site.boreholes}
    name = section.name or (located.pop() if len(located) == 1 and "name" not in records else None)
    for role, value in (("name", name), ("x", section.x), ("y", section.y)):
        if value is not None:
            records = records.with_constant(role, value)
    if "value" not in records and section.site.is_transient:
        for words in _CHANNELS:
            found = [column for column in records.spare_columns() if re.search(words, _described(records, column))]
            if found:
                return replace(records, columns=records.columns | {"value": found[0]}) if len(found) == 1 else records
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
) -> np.ndarray:
    """The values, with each sensor's levels or depths turned into the fall from where it stood before pumping.

    `starts` has the time at which pumping began for each row, and `lowers` is 1, or -1 where the test injects.
    """
    sensors = Groups.sensors(seen)
    times = seen.detail("time")
    change = np.zeros(len(seen))
    for rows in np.split(np.lexsort((times, sensors.of)), np.cumsum(sensors.size)[:-1]):
        values = seen.value[rows]
        at_rest = np.count_nonzero(times[rows] <= starts[rows])
        if section.static_level is not None and len(sensors.first) == 1:
            change[rows] = values - section.static_level * records.factors("value", "length")[rows]
        elif at_rest:
            change[rows] = values - _level_at_rest(values[:at_rest], np.ptp(values[at_rest - 1 :]))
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
        reads = "depth" if np.sum((change * lowers)[times > starts]) > 0 else "level"
    records.note(
        f"column {records.heading('value')!r} was taken as the water's {reads} (`reads` sets that), and turned into "
        "drawdown. A sealed logger's record must have been compensated for the air's pressure."
    )
    return change if reads == "depth" else -change


def _level_at_rest(before: np.ndarray, response: float) -> float:
    """The mean of the last rows, without those from while the logger was being lowered."""
    last = np.median(before[-3:]) if len(before) > 2 else before[-1]
    recent = before[-_RECENT:]
    return recent[np.abs(recent - last) <= 0.05 * response].mean()


def _described(records: Records, column: int) -> str:
    table = records.table
    return " ".join([table.label(column), *table.units[column : column + 1], *table.legends(column)]).casefold()
