"""Days, times of day and time zones, as people and loggers write them.

dateutil reads only days with a month's name: it reverses the sign of GMT+2, drops EST, and refuses 24:00.
"""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

from dateutil import parser

ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}  # where year, month and day stand
DAY = re.compile(
    r"\d{4}[./-]\d\d?[./-]\d\d?|\d\d?[./-]\d\d?[./-](?:\d{4}|\d\d)(?!\d)|(?:19|20)\d{6}(?=T| |$)"
    r"|(?:[A-Za-z]+,? )?(?:\d\d?(?:st|nd|rd|th)?[ ./-]*[A-Za-z]{3,}[ .,/-]*|[A-Za-z]{3,}\.? \d\d?,? )(?:\d{4}|\d\d)"
)
_CLOCK = re.compile(
    r"[T ,_:]*(?:(\d\d?)(?:[:.h]?([0-5]\d)(?:[:.]?([0-5]\d(?:[.,]\d+)?))?)?)? *(?:([ap])\.? ?m\b\.?)? *(.*)",
    re.IGNORECASE,
)
_OFFSET = r"(?:UTC|GMT)? ?([-+\u2212])(\d\d?)(?::?([0-5]\d))?(?::00)?"
_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "SAST": 2, "JST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12,
    "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AKST": -9, "AKDT": -8, "HST": -10, "NZDT": 13,
}  # fmt: skip
ZONE = re.compile(rf"(?:{_OFFSET}|(?<![A-Za-z])(?:{'|'.join(_HOURS)}))(?![A-Za-z\d])", re.IGNORECASE)


def midnight(text: str, order: str, near_year: int) -> float:
    """The day's start in seconds since 1970, or NaN. A year of two digits is that within 50 of `near_year`."""
    parts = re.split(r"[./-]", text)
    try:
        if len(parts) == 3 and all(map(str.isdecimal, parts)):
            year, month, day = (int(parts[at]) for at in ORDERS["year first" if len(parts[0]) == 4 else order])
        else:
            year, month, day = parser.parse(text, dayfirst=not text.isdecimal()).timetuple()[:3]
        if not re.search(r"\d{4}", text):
            year = near_year + (year - near_year + 50) % 100 - 50
        return datetime(year, month, day, tzinfo=UTC).timestamp()
    except ValueError:
        return math.nan


def read_clock(text: str) -> tuple[float, str]:
    """The seconds since midnight, or NaN, and the time zone's text. No text is midnight."""
    match = _CLOCK.match(text)
    assert match, "every part is optional"
    hours, minutes, seconds, half, zone = match.groups()
    hour = int(hours or 0)
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half in "pP")
    since = 3600 * hour + 60 * int(minutes or 0) + float((seconds or "0").replace(",", "."))
    is_sound = since <= 86400 and not (half in ("a", "A") and hour > 12) and (not zone or read_zone(zone) is not None)
    return since if is_sound else math.nan, zone


@cache
def read_zone(text: str) -> tzinfo | None:
    """A zone such as CEST, GMT-04:00, +02 or Europe/Berlin, if the text is one."""
    text = text.strip("()[] ")
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if (match := re.fullmatch(_OFFSET, text, re.IGNORECASE)) and int(match[2]) <= 14:
        return timezone(timedelta(hours=int(match[2]), minutes=int(match[3] or 0)) * (1 if match[1] == "+" else -1))
    try:
        return ZoneInfo(text) if "/" in text else None
    except (KeyError, ValueError, OSError):
        return None
