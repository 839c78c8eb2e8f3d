"""Times as numbers, as hours:minutes:seconds, and as dates that are counted from a stated start."""

import re
import warnings
from datetime import UTC, datetime

import numpy as np

from drkrnet_tf.formats.tables.headings import key
from drkrnet_tf.formats.tables.numbers import MISSING, is_number
from drkrnet_tf.problem.problem import SECONDS
from drkrnet_tf.problem.reading.keys import Keys
from drkrnet_tf.problem.reading.records import Records
from drkrnet_tf.problem.reading.site import Form, Moment
from drkrnet_tf.problem.reading.units import TIME_WORDS

DATES = ("datetime", "dateandtime", "timestamp")
_DAY = SECONDS["d"]
_SPREADSHEET_1970 = 25569  # a spreadsheet's number for 1 January 1970
_SPREADSHEET_DAYS = (10_000, 80_000)  # from 1927 to 2119
_DURATION = r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)"
_DAY_AND_MONTH = r"^(\d\d?)[./-](\d\d?)[./-](\d{4}|\d\d)(?!\d)"
_WHOLE_DATE = r"\d{4}[./-]\d\d?[./-]\d|\d[ .-]*[A-Za-z]{3,}[ .,-]*\d\d|[A-Za-z]{3}\.? \d\d?,? \d{4}|^\d{8}T"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"


def with_units(*words: str) -> tuple[str, ...]:
    """The words, and each as it reads in a heading such as `time_min`."""
    return (*words, *(word + unit for word in words for unit in TIME_WORDS))


def written_moment(value: float | datetime) -> Moment:
    if not isinstance(value, datetime):
        return Moment(value, "number")
    if value.tzinfo is None:
        return Moment(value.replace(tzinfo=UTC).timestamp(), "date")
    return Moment(value.timestamp(), "date with a time zone")


def elapsed(section: Keys, values: np.ndarray | float, form: Form, start: Moment | None) -> np.ndarray | float:
    """Times of this `form` as numbers in the problem's unit. Dates count from `start`."""
    if form == "number":
        return values
    if start is None:
        raise section.error(
            "",
            "dates need a start to count from. Give the test's `start` as a date, or put one at the top of the "
            "problem file, as in start = 2024-05-01 09:00:00. Or give the times as numbers.",
        )
    if form != start.form:
        raise section.error("", f"a {form} cannot be counted from a {start.form}. Give a time zone in both or neither.")
    return (values - start.value) / _unit_in_seconds(section)


def read_times(records: Records, role: str) -> tuple[np.ndarray, Form]:
    """A column of times, with NaN in empty cells. The role `time` may have its day in a `date` column."""
    dated = role == "time" and "date" in records
    if role not in records:
        role = "date"
        dated = False
    texts = records.texts(role)
    first = next((text for text in texts if text.casefold() not in MISSING), "0")
    if is_number(first):
        return _numbers(records, role)
    if dated and not re.search(_WHOLE_DATE + "|" + _DAY_AND_MONTH, first):
        return _dates(
            records, "date", [f"{day} {time}" for day, time in zip(records.texts("date"), texts, strict=True)]
        )
    if re.match(r"(\d+ days?,? )?\d+:", first):
        return _durations(records, role, texts), "number"
    return _dates(records, role, texts)


def _unit_in_seconds(section: Keys) -> float:
    if section.site.units.time is None:
        raise section.error("", 'dates and hours need the problem\'s unit of time. Add [units] with time = "s" or "d".')
    return SECONDS[section.site.units.time]


def _numbers(records: Records, role: str) -> tuple[np.ndarray, Form]:
    """Under a heading that says date, a number is a spreadsheet's count of days."""
    values = records.numbers(role, blanks=True)
    if role != "date" and key(records.heading(role)) not in ("date", *DATES):
        if role == "time" and "date" in records:
            records.note(f"column {records.heading('date')!r} is not used, since the times are numbers.")
        return values, "number"
    strange = (values < _SPREADSHEET_DAYS[0]) | (values > _SPREADSHEET_DAYS[1])
    records.refuse(strange, role, "{} is not a date. Write it as 2024-05-01 09:00:00, or head the column `time`")
    return np.round((values - _SPREADSHEET_1970) * _DAY, 3), "date"


def _durations(records: Records, role: str, texts: list[str]) -> np.ndarray:
    import pandas as pd

    site = records.section.site
    mend = "Write hours:minutes:seconds since the start, or give the day in a `date` column"
    if site.start or site.test_starts:
        records.refuse(np.array(texts) != "", role, "{} may be a time of day. Add a `date` column, or give numbers")
    parts = pd.Series(texts).str.extract(f"^{_DURATION}$").astype(float).fillna({0: 0})
    seconds = parts.to_numpy() @ [_DAY, 3600, 60, 1]
    records.refuse(np.isnan(seconds) & ~_blank(texts), role, f"'{{}}' is not a clear time. {mend}")
    records.note(f"took column {records.heading(role)!r} as the time since the start, not as the time of day.")
    return seconds / _unit_in_seconds(records.section)


def _dates(records: Records, role: str, written: list[str]) -> tuple[np.ndarray, Form]:
    import pandas as pd

    texts = pd.Series(written)
    day_first = _is_day_first(records, role, texts.str.extract(_DAY_AND_MONTH).astype(float).to_numpy())
    texts = texts.str.replace(_DAY_AND_MONTH, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)
    texts = texts.str.replace(r"^(\d\d-\d\d?-)", r"20\1", regex=True)
    texts = texts.where(texts.str.contains(_WHOLE_DATE))  # or pandas would fill in today's date
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, errors="coerce", utc=True)  # quick, but only for those in the form of the first
        others = pd.to_datetime(texts[dates.isna()], errors="coerce", utc=True, format="mixed")
    epoch = pd.Timestamp(0, tz="UTC")
    seconds = (dates - epoch).dt.total_seconds().fillna((others - epoch).dt.total_seconds()).to_numpy()
    blank = _blank(written)
    records.refuse(np.isnan(seconds) & ~blank, role, "'{}' is not a time. Give a number, or 2024-05-01 09:00:00")
    zoned = texts.str.contains(_ZONE, na=False).to_numpy(bool)
    records.refuse(~zoned & ~blank & zoned.any(), role, "{} has no time zone, and other rows have one. Add it")
    return seconds, "date with a time zone" if zoned.any() else "date"


def _is_day_first(records: Records, role: str, numbers: np.ndarray) -> bool:
    """`numbers` holds the three of each date such as 01/05/2024, and NaN for dates of other forms."""
    first = numbers[:, 0]
    second = numbers[:, 1]
    order = records.section.dates
    if order is None and ((first > 12).any() or (second > 12).any()):
        order = "day first" if (first > 12).any() else "month first"
    if order is None:
        mend = f'Set dates = "day first" or "month first" in {records.section.place()}'
        records.refuse(np.abs(first - second) > 0, role, f"in {{}}, the day and the month could be swapped. {mend}")
    order = order or "day first"
    months = second if order == "day first" else first
    records.refuse(months > 12, role, f"{{}} is not a date with the {order}. Write all dates in one way")
    return order == "day first"


def _blank(texts: list[str]) -> np.ndarray:
    return np.array([text.strip().casefold() in MISSING for text in texts])
