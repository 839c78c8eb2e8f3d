"""Times as numbers, as hours:minutes:seconds, and as dates that are counted from a stated start."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np

from drkrnet_tf.formats.dates import DAY, ORDERS, ZONE, midnight, read_clock, read_zone
from drkrnet_tf.formats.tables.table import MISSING, distinct, is_number, key
from drkrnet_tf.formats.units import SECONDS
from drkrnet_tf.problem.reading.keys import Keys, Moment, Site
from drkrnet_tf.problem.reading.records import Records

DATES = ("datetime", "dateandtime", "timestamp", "levdt")
_DAY = SECONDS["d"]
_HOUR = SECONDS["h"]
_SPREADSHEET_1970 = 25569  # a spreadsheet's number for 1 January 1970
_SPREADSHEET_DAYS = (10_000, 80_000)  # from 1927 to 2119
_DURATION = r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)"
_ZONE_HEADING = re.compile(r"(lev)?tz(cd)?|timezone|(utc|gmt|tz)offset")
_ZONE_LINE = re.compile(
    r"^\W*(?:time ?zone|time offset|instrument number|(?:all )?times? (?:are )?in)\b(.*)", re.I | re.M
)
_ZONE_IN_WORDS = re.compile(r"([A-Z])[a-z]+ ([SD])[a-z]+ Time")  # Eastern Daylight Time is EDT
_NAME_ZONE = 'Give time_zone = "Europe/Berlin", or the like, at the top of the problem file'


def written_moment(value: float | datetime | None, site: Site) -> Moment | None:
    if not isinstance(value, datetime):
        return None if value is None else Moment(value, "number")
    zone = value.tzinfo or read_zone(site.time_zone)
    return Moment(value.replace(tzinfo=zone or UTC).timestamp(), "date with a time zone" if zone else "date")


def elapsed(section: Keys, moment: Moment, start: Moment | None) -> np.ndarray | float:
    """One time or many, as numbers in the problem's unit. Dates count from `start`."""
    if moment.form == "number":
        return moment.value
    if start is None:
        raise section.error(
            "",
            "dates need a start to count from. Give the test's `start` as a date, or put one at the top of the "
            "problem file, as in start = 2024-05-01 09:00:00. Or give the times as numbers.",
        )
    since = moment.value - start.value
    if {moment.form, start.form} == {"date", "date with a time zone"}:
        fault = f"a {moment.form} cannot be counted from a {start.form}. Give a time zone in both or neither"
        raise section.error("", f'{fault}: as in 2024-05-01T09:00:00+02:00, or by time_zone = "UTC+2" at the top.')
    if {moment.form, start.form} == {"date", "local date"}:
        offsets = np.atleast_1d(moment.offset)
        if section.site.has_dated_steps and np.nanmax(offsets) > np.nanmin(offsets):
            raise section.error("", f"the table's time zone changes, and the wells' dates have none. {_NAME_ZONE}.")
        nearest = np.argmin(np.nan_to_num(np.abs(since + offsets), nan=np.inf))  # the row that is nearest the start
        section.note("", "dates without a time zone are taken to be on the table's clock, unless `time_zone` is set.")
        since = since + (offsets[nearest] - start.offset)
    return since / unit_in_seconds(section)


def times_since(records: Records, starts: Sequence[tuple[np.ndarray, Moment | None]]) -> np.ndarray:
    """The `time` of each row. `starts` pairs the masks of rows with the moments that their dates count from."""

    def counted(moment: Moment) -> np.ndarray:
        times = np.full(len(records), np.nan)
        for rows, start in starts:
            own = Moment(moment.value[rows], moment.form, np.broadcast_to(moment.offset, rows.shape)[rows])
            times[rows] = elapsed(records.section, own, start)
        return times

    moment = read_times(records, "time")
    times = counted(moment)
    if moment.form != "number" or records.is_mapped("time") or not all(start for _, start in starts):
        return times
    if "date" not in records or not _has_clocks(records, "date"):
        _refuse_day_numbers(records, times)
        return times
    # A logger counts its seconds from its own start, which need not be the pump's.
    dated = counted(_dates(records, "date"))
    seconds = unit_in_seconds(records.section)
    resolution = 1 if np.any(np.round(dated * seconds) % 60) else 60
    if not np.any(np.abs(dated - times) * seconds > resolution - 1e-3):
        return times
    records.note(f"column {records.heading('time')!r} does not count from the start, so the dates are used.")
    return dated


def read_times(records: Records, role: str, day: str = "date") -> Moment:
    """A column of times, with NaN in empty cells. Times of day have their days in the column of the role `day`."""
    if role not in records:
        return _dates(records, day)
    first = _first(records, role)
    is_clock = day in records and re.fullmatch(r"\d\d\.\d\d\.\d\d", first)
    if (DAY.match(first) and not is_number(first) and not is_clock) or key(records.heading(role)) in ("date", *DATES):
        return _dates(records, role)
    if is_number(first):
        if day in records and not records.is_mapped(role):
            hours_and_minutes = np.array([bool(re.match(r"0\d", text)) for text in records.texts(role)])
            records.refuse(hours_and_minutes, role, "{} may be a time of day. Write it as 09:10, or without the 0")
        return Moment(records.numbers(role, blanks=True), "number")
    if day in records and not _has_clocks(records, day):
        return _dates(records, day, clock=role)
    return Moment(_durations(records, role, day in records), "number")


def times_or_dates(records: Records) -> tuple[str, np.ndarray]:
    """Whether the rows give a "time" or a "date", and that of each, for a model that has a clock of its own."""
    if not records.has_times:
        return "time", np.full(len(records), np.nan)
    value, form, offset = read_times(records, "time")
    return "time" if form == "number" else "date", value + offset if form == "local date" else value


def unit_in_seconds(section: Keys) -> float:
    if section.site.units.time is None:
        raise section.error("", 'dates and hours need the problem\'s unit of time. Add [units] with time = "s" or "d".')
    return SECONDS[section.site.units.time]


def _first(records: Records, role: str) -> str:
    return next((text for text in records.table.cells[:, records.column(role)] if text.casefold() not in MISSING), "0")


def _has_clocks(records: Records, role: str) -> bool:
    return any(read_clock(DAY.sub("", text, 1))[0] > 0 for text in records.texts(role)[:100] if DAY.match(text))


def _refuse_day_numbers(records: Records, times: np.ndarray) -> None:
    """Bare numbers that are a spreadsheet's days, seconds since 1970, or parts of the day in the `date` column."""
    start = records.section.site.first_start
    if start is None or records.stated_unit("time", "time") or "time" in records.section.scale:
        return
    is_dated = np.abs(times - _SPREADSHEET_1970 - start.value / _DAY) < 366
    is_dated |= np.abs(times - start.value) < 366 * _DAY
    is_dated |= (times > 0) & (times < 1) & ("date" in records and records.section.site.units.time != "d")
    mend = f"Write it as one, or confirm the column with columns = {{ time = {records.column('time') + 1} }}"
    records.refuse(is_dated & is_dated.all(), "time", f"{{}} may be a date, and not the time since the start. {mend}")


def _durations(records: Records, role: str, has_dates: bool) -> np.ndarray:
    import pandas as pd

    texts = records.texts(role)
    has_days = any(key(heading) in ("day", "dayno", "daynumber", "doy") for heading in records.table.headings)
    if has_days or (records.section.site.first_start and not has_dates):
        records.refuse(np.array(texts) != "", role, "{} may be a time of day. Add a `date` column, or give numbers")
    parts = pd.Series(texts).str.extract(f"^{_DURATION}$").astype(float).fillna({0: 0})
    seconds = parts.to_numpy() @ [_DAY, 3600, 60, 1]
    mend = "Write hours:minutes:seconds since the start, or give the day in a `date` column"
    records.refuse(np.isnan(seconds) & ~_blank(texts), role, f"'{{}}' is not a clear time. {mend}")
    records.note(f"took column {records.heading(role)!r} as the time since the start, not as the time of day.")
    return (seconds + _milliseconds(records)) / unit_in_seconds(records.section)


def _dates(records: Records, role: str, clock: str | None = None) -> Moment:
    """Dates, whose times of day follow them or are in the column of the role `clock`."""
    texts = records.texts(role)
    blank = _blank(texts)
    if is_number(first := _first(records, role)) and not DAY.match(first):
        days = records.written(role)
        strange = (days < _SPREADSHEET_DAYS[0]) | (days > _SPREADSHEET_DAYS[1])
        records.refuse(strange, role, "{} is not a date. Write it as 2024-05-01 09:00:00, or head the column `time`")
        midnights = np.round(((np.floor(days) if clock else days) - _SPREADSHEET_1970) * _DAY, 3)
        clocks = [""] * len(texts)
    else:
        ends = [match.end() if match else 0 for match in map(DAY.match, texts)]
        midnights = _midnights(records, role, [text[:end] for text, end in zip(texts, ends, strict=True)])
        clocks = [text[end:] for text, end in zip(texts, ends, strict=True)]
    fault = "'{}' is not a time. Give a number, or 2024-05-01 09:00:00"
    records.refuse(np.isnan(midnights) & ~blank, role, fault)
    if clock:
        clocks = records.texts(clock)
        blank |= _blank(clocks)
    for column in records.spare_columns(lambda _, cell: cell.replace(".", "").upper() in ("AM", "PM")):
        clocks = [f"{time} {half}" for time, half in zip(clocks, records.table.texts(column), strict=True)]
    written, index = distinct(clocks)
    of_day, zones = zip(*map(read_clock, written), strict=True)
    seconds = np.where(blank, np.nan, midnights + np.array(of_day)[index] + _milliseconds(records))
    records.refuse(np.isnan(seconds) & ~blank, clock or role, f"{fault}, or with +02:00 for a zone")
    names, of_clock = distinct(zones)
    return _zoned(records, clock or role, seconds, names, of_clock[index])


def _midnights(records: Records, role: str, days: list[str]) -> np.ndarray:
    """The order of day and month is told by `dates`, or else by the rows that allow only one."""
    written, index = distinct(days)
    start = records.section.site.first_start
    near = start.value if start else datetime(2019, 1, 1, tzinfo=UTC).timestamp()
    year = 1970 + int(near // SECONDS["yr"])
    read = {order: np.array([midnight(text, order, year) for text in written])[index] for order in ORDERS}
    by_day, by_month, by_year = read.values()
    order = records.section.dates
    if order is None:
        mend = f'Set dates = "day first", "month first" or "year first" in {records.section.place()}'
        needs_day_first = np.any(np.isnan(by_month) & ~np.isnan(by_day))
        needs_month_first = np.any(np.isnan(by_day) & ~np.isnan(by_month))
        is_doubtful = (np.abs(by_day - by_month) > 0) & (not needs_day_first and not needs_month_first)
        records.refuse(is_doubtful, role, f"in {{}}, the day and the month could be swapped. {mend}")
        order = "month first" if needs_month_first and not needs_day_first else "day first"
        dated = np.isfinite(read[order])
        farthest = {name: np.abs(read[name][dated] - near).max(initial=0) for name in ORDERS}
        if start and farthest["year first"] < farthest[order]:
            records.refuse(dated & (by_year != read[order]), role, f"in {{}}, the year may come first. {mend}")
    in_other_order = np.isnan(read[order]) & ~(np.isnan(by_day) & np.isnan(by_month))
    records.refuse(in_other_order, role, f"{{}} is not a date with the {order}. Write all dates in one way")
    return read[order]


def _zoned(records: Records, role: str, seconds: np.ndarray, zones: list[str], index: np.ndarray) -> Moment:
    """Dates from the `seconds` on their own clocks. `zones[index]` are the time zones that stand in their cells."""
    has_offsets = any(re.search(r"\d", zone) for zone in zones)
    if not any(zones):
        zones, index = _zones_beside(records, role)
    if not any(zones) and not records.section.site.time_zone:
        _refuse_summer_time(records, role, seconds)
        return Moment(seconds, "date")
    offsets = np.full(len(seconds), np.nan)
    for number, name in enumerate(zones):
        rows = (index == number) & np.isfinite(seconds)
        zone = read_zone(name or records.section.site.time_zone)
        if zone is None:
            fault = f"the time zone {name!r} is not known" if name else "{} has no time zone, and other rows have one"
            records.refuse(rows, role, f"{fault}. Write it as in +02:00")
        else:
            offsets[rows] = _offsets(records, seconds[rows], zone)
    # An offset in a cell, or UTC, says nothing of the site's own clock.
    is_local = not has_offsets and any(name.upper() not in ("", "Z", "UTC", "GMT") for name in zones)
    return Moment(seconds - offsets, "local date" if is_local else "date with a time zone", offsets)


def _zones_beside(records: Records, role: str) -> tuple[list[str], np.ndarray]:
    """The zones in a column of their own. Else one for all rows: by `time_zone`, or the heading, or the preamble."""
    for column in records.spare_columns(_holds_zones):
        zones, index = distinct(records.table.texts(column))
        return [f"+{zone}" if zone.isdecimal() else zone for zone in zones], index
    lines = [_ZONE_IN_WORDS.sub(r"\1\2T", line) for line in _ZONE_LINE.findall(records.table.preamble)]
    headings = [records.heading(role), records.heading("date"), *records.row_of_units(role)]
    found = ZONE.search("; ".join(headings + lines))
    return [records.section.time_zone or (found[0].strip() if found else "")], np.zeros(len(records), int)


def _holds_zones(heading: str, first: str) -> bool:
    is_zone = len(first) > 2 and not is_number(first) and read_zone(first) is not None
    return is_zone or bool(_ZONE_HEADING.fullmatch(key(heading)))


def _offsets(records: Records, seconds: np.ndarray, zone: tzinfo) -> np.ndarray | float:
    """How far the clock was ahead of UTC. The order of the rows tells apart the two passes of a repeated hour."""
    import pandas as pd

    if (fixed := zone.utcoffset(None)) is not None:
        return fixed.total_seconds()
    shown = pd.to_datetime(seconds, unit="s")
    try:
        return (shown - shown.tz_localize(zone, ambiguous="infer").tz_convert(None)).total_seconds().to_numpy()
    except Exception as error:  # its class depends on the version of pandas
        mend = 'Write the zone in each row, or give a clock that is never changed as in time_zone = "UTC+1"'
        raise records.section.error("", f"a time does not exist in {zone}, or does twice ({error}). {mend}.") from error


def _refuse_summer_time(records: Records, role: str, seconds: np.ndarray) -> None:
    """A regular record that gains or loses an hour on a Sunday night, in a month when clocks are changed."""
    steps = np.diff(seconds, prepend=np.nan)
    usual = np.roll(steps, 1)
    gains = (steps - usual == _HOUR) & (usual < _HOUR)
    loses = (usual - steps == _HOUR) & (usual <= _HOUR)
    for row in np.flatnonzero((gains | loses) & (usual > 0)):
        shown = datetime.fromtimestamp(seconds[row], UTC)
        if shown.weekday() == 6 and shown.hour < 4 and shown.month in (3, 4, 9, 10, 11):
            fault = "at {}, the clock seems to have been changed to or from summer time"
            records.refuse(np.arange(len(seconds)) == row, role, f'{fault}. {_NAME_ZONE}; if it was not, "UTC"')


def _milliseconds(records: Records) -> np.ndarray | float:
    columns = records.spare_columns(lambda heading, _: key(heading) in ("ms", "msec", "millisecond", "milliseconds"))
    return np.nan_to_num(records.table.numbers(columns[0])) / 1000 if columns else 0.0


def _blank(texts: list[str]) -> np.ndarray:
    return np.array([text.casefold() in MISSING for text in texts])
