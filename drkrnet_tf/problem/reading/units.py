"""Units as people write them, and how much of the problem's units a heading's unit is."""

import re
import unicodedata

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.problem import METRES, SECONDS, Units

SPELLINGS = {
    "m": ("metre", "metres", "meter", "meters", "masl", "msl", "maod", "mahd"),
    "ft": ("foot", "feet"),
    "s": ("sec", "secs", "second", "seconds"),
    "min": ("mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
    "yr": ("year", "years"),
}
TIME_WORDS = (*SECONDS, *(word for unit in SECONDS for word in SPELLINGS[unit]))
_SYMBOLS = {word: unit for unit, words in SPELLINGS.items() for word in words}
_GALLON = 0.003785411784
_AMOUNTS = {
    "rate": {"l": 0.001, "gal": _GALLON} | {f"{unit}3": size**3 for unit, size in METRES.items()},
    "conductance": {f"{unit}2": size**2 for unit, size in METRES.items()},
}
_SHORTHAND = {"gpm": "gal min", "gpd": "gal d", "cfs": "ft3 s", "cfd": "ft3 d", "lps": "l s", "lpm": "l min"}
_LENGTHS = ("x", "y", "distance", "radius", "value", "sigma", "head", "stage", "bottom")


def symbol(word: str) -> str:
    return _SYMBOLS.get(word.lower(), word.lower())


def factor(text: str, role: str, units: Units) -> float | None:
    """What converts a column of this role from the unit in `text` to `units`, if both are known."""
    words = _words(text)
    metres = METRES.get(units.length or "")
    seconds = SECONDS.get(units.time or "")
    duration = next((SECONDS[word] for word in reversed(words) if word in SECONDS), None)
    if role in ("time", "start", "stop"):
        is_format = ":" in text  # as in Time (h:m:s)
        return duration / seconds if duration and seconds and not is_format else None
    if role in _LENGTHS:
        length = next((METRES[word] for word in words if word in METRES), None)
        return length / metres if length and metres else None
    amounts = _AMOUNTS.get("rate" if role == "pumping" else role, {})
    amount = next((amounts[word] for word in words if word in amounts), None)
    if not (amount and duration and metres and seconds):
        return None
    return (amount / duration) / (metres ** (2 if role == "conductance" else 3) / seconds)


def _words(text: str) -> list[str]:
    """`Q (m³/day)` and `q_m3d` both give q, m3 and d."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("^", "")
    words = re.findall(r"[a-z]+[23]?", text)
    return [symbol(part) for word in words for part in _SHORTHAND.get(word, word).split()]


def read_duration(given: float | str, units: Units) -> tuple[str, float]:
    """A label such as "50 d", and the time in the problem's unit, for a number in that unit or text such as "50d"."""
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\.?\s*([a-z]*)", str(given).strip().lower())
    unit = {"y": "yr", "a": "yr"}.get(match[2], symbol(match[2])) if match else ""
    if not match or not 0 < float(match[1]) < float("inf") or unit not in ("", *SECONDS):
        raise InputError(
            f"{given!r} is not a time. Give a number above 0, alone or with one of {', '.join(SECONDS)}, as in 50d."
        )
    count = float(match[1])
    if not unit:
        return f"{count:.10g} {units.time or ''}".strip(), count
    if units.time is None:
        raise InputError(f"{given!r} has a unit, and the problem states none. Give a bare number, or add [units].")
    return f"{count:.10g} {unit}", count * SECONDS[unit] / SECONDS[units.time]
