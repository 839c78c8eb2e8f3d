"""Units as people write them, and their sizes from SciPy's constants.

Pint is not used: it takes `pm` for a picometre and `gal` for the US gallon, and half a second to load.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache

from drkrnet_tf.errors import InputError

METRES = {"mm": 0.001, "cm": 0.01, "m": 1.0, "km": 1000.0, "ft": 0.3048}
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 365.25 * 86400}

# Each unit by its name here, with its spellings.
_METRE = "met(?:er|re)s?"
_LITRE = "lit(?:er|re)s?"
_LENGTHS = {
    "mm": f"mm|milli{_METRE}", "cm": f"cm|centi{_METRE}", "dm": f"dm|deci{_METRE}", "km": f"km|kilo{_METRE}",
    "m": f"m|{_METRE}", "ft": "(?:us ?)?ft(?:us)?|feet|foot", "inch": "inch(?:es)?|in(?! *[a-z])", "yard": "yd|yards?",
}  # fmt: skip
_TIMES = {
    "ms": "ms|msec|milliseconds?", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?",
    "d": "d|days?", "week": "wks?|weeks?", "month": "months?", "yr": "yrs?|years?|(?<![^/])[ay](?![. ])",
}  # fmt: skip
_VOLUMES = {
    "megaliter": f"mega{_LITRE}", "kiloliter": f"kl|kilo{_LITRE}", "milliliter": f"milli{_LITRE}",
    "liter": f"l|ltr?|{_LITRE}", "US_liquid_gallon": r"u\.?s\.? ?gal(?:lon)?s?", "oil_barrel": "bbl|stb",
    "imperial_gallon": r"(?:imp(?:erial|\.)?|uk) ?gal(?:lon)?s?", "acre_foot": "ac(?:re)?[ -]?f(?:ee|oo)?t",
}  # fmt: skip
_SHORTHAND = {
    "(?:us ?)?gpm": "usgal/min", "(?:us ?)?gpd": "usgal/d", "cfs": "ft3/s", "cfd": "ft3/d", "cumecs?": "m3/s",
    "ml(?= ?/ ?(s|min))": "millilitre", "lps": "l/s", "lpm": "l/min",
    r"(?:cu|cubic)\.? ?(m|ft|feet|foot|met(?:er|re)s?)": r"\g<1>3",
}  # fmt: skip
_SPELLINGS = {
    "length": _LENGTHS,
    "time": _TIMES,
    "rate": {f"{unit}**3": f"(?:{forms})3" for unit, forms in _LENGTHS.items()} | _VOLUMES,
    "conductance": {f"{unit}**2": f"(?:{forms})2" for unit, forms in _LENGTHS.items()},
    "speed": _LENGTHS,
}
_FORMS = {"length": "{L}", "time": "{T}", "rate": "{L}**3/{T}", "conductance": "{L}**2/{T}", "speed": "{L}/{T}"}
_DATUM = "a?m?sl|aod|ahd|nap|nh?n|bg[ls]|bls|b?toc|h2o|w[cs]"  # or a column of water, as in masl and cmH2O
# Pressures need the water's density and the air's pressure, and there are two gallons.
_AMBIGUOUS = re.compile(
    r"\b(psi[ag]?|[hkm]?pa|[dm]?bars?|atm|(mm|in) ?hg|k?gal(lon)?s?|mgd|deg(rees?)?|(m|ft)[23])\b|[%°]"
)
_MULTIPLE = re.compile(r"(\b(?<!/)(x ?)?[\d.e-]*\d|thousands?|millions?)( of)? ?$")
_REMARKS = re.compile(
    rf"\b({_DATUM}|\w*\d\w*|a\.m?\.?s\.l|obs(erved)?|measured|corr(ected)?|compensated|raw|manual|logger|mean|avg|smp"
    r"|max|min(?=imum)\w+|total|above|below|since|after|from|of|the|to|start|test|pump(ing|ed)?|well|elapsed|sea|level"
    r"|ground|datum|utm|epsg|zone|local|grid|east(ing)?|north(ing)?|wgs|nad|navd|ngvd|etrs|[kxyz])\b|\W"
)


@dataclass(frozen=True)
class Units:
    """A key of METRES and one of SECONDS. Each is None if it is not stated."""

    length: str | None = None
    time: str | None = None

    def of(self, quantity: str) -> str | None:
        """The unit of a length, time, rate, conductance or speed, if its parts are stated."""
        unit = _FORMS[quantity].format(L=self.length, T=self.time)
        return None if "None" in unit else unit


def factor(given: str, wanted: str) -> float:
    """What converts between two units of one quantity, as `read_unit` and `Units.of` give them."""
    return 1.0 if given == wanted else float(f"{_size(given) / _size(wanted):.14g}")


def quantity_of(unit: str) -> str:
    """What a unit of length, time or rate from `read_unit` measures."""
    return "rate" if "/" in unit else "time" if unit in _TIMES else "length"


def symbol(word: str) -> str:
    """The name here for a unit of length or time. Any other word is only put in lower case."""
    return _named(word.lower(), _LENGTHS | _TIMES) or word.lower()


def is_unit(text: str) -> bool:
    words = _plain(text).strip("()[] ")
    is_ambiguous = " " not in words and bool(_AMBIGUOUS.match(words))
    return is_ambiguous or any(_pattern(quantity).fullmatch(words) for quantity in _FORMS)


def read_unit(text: str, quantity: str, *, strict: bool = True) -> str | None:
    """The unit of the `quantity` that `text` names, among any remarks. If `strict`, other words are refused."""
    words = _plain(text)
    match = _pattern(quantity).search(words)
    before, after = (words[: match.start()], words[match.end() :]) if match else (words, "")
    is_multiple = match and _MULTIPLE.search(before)
    is_unknown = (is_multiple or after.lstrip().startswith("/")) if match else _REMARKS.sub("", words)
    if _AMBIGUOUS.search(f"{before} {after}") or (strict and is_unknown):
        raise InputError(f"{text.strip()!r} is not a clear unit of {quantity}")
    if not match or is_multiple:
        return None
    amount = _named(match["amount"], _SPELLINGS[quantity])
    return amount if quantity in ("length", "time") else f"{amount}/{_named(match['time'], _TIMES)}"


def heading_unit(heading: str, quantity: str) -> str | None:
    """The unit in a heading such as `Q (m³/day)`, `q_m3d`, `TimeMin` or `Level, feet (S/N 12)`."""
    outside, *brackets = re.split(r"[(\[{]", heading)
    outside = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=time)(?=min|sec|h|day)|^[ahsdtyHSDTY](?![^\W_])", " ", outside)
    for part in (*brackets, outside):
        if unit := read_unit(part.strip(")]} "), quantity, strict=False):
            return read_unit(part.strip(")]} "), quantity, strict=part in brackets) or unit
    for part in brackets:  # refuses what is neither a unit nor a remark
        read_unit(re.split(r"[)\]}]", part)[0], quantity)
    return None


def read_duration(given: float | str, units: Units) -> tuple[str, float]:
    """A label such as "50 d", and the time in the problem's unit, for a number in that unit or text such as "50d"."""
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\.?\s*([a-z]*)", str(given).strip().lower())
    unit = symbol(match[2]) if match else ""
    if not match or not 0 < float(match[1]) < float("inf") or unit not in ("", *_TIMES):
        raise InputError(
            f"{given!r} is not a time. Give a number above 0, alone or with one of {', '.join(SECONDS)}, as in 50d."
        )
    count = float(match[1])
    if not unit:
        return f"{count:.10g} {units.time or ''}".strip(), count
    if units.time is None:
        raise InputError(f"{given!r} has a unit, and the problem states none. Give a bare number, or add [units].")
    return f"{count:.10g} {unit}", count * factor(unit, units.time)


@cache
def _size(unit: str) -> float:
    """In metres and seconds, of a unit such as "ft", "liter/s" or "m**3/d"."""
    from scipy import constants  # a simulator's workers start twice as fast without SciPy

    sizes = METRES | {"dm": constants.deci, "inch": constants.inch, "yard": constants.yard}
    sizes |= SECONDS | {"ms": constants.milli, "week": constants.week, "month": SECONDS["yr"] / 12}
    sizes |= {"milliliter": 1e-6, "liter": 1e-3, "kiloliter": 1.0, "megaliter": 1e3}
    sizes |= {"US_liquid_gallon": constants.gallon_US, "imperial_gallon": constants.gallon_imp}
    sizes |= {"oil_barrel": constants.barrel, "acre_foot": 43560 * constants.survey_foot**3}
    amount, _, time = unit.partition("/")
    name, _, power = amount.partition("**")
    return sizes[name] ** int(power or 1) / (sizes[time] if time else 1)


@cache
def _pattern(quantity: str) -> re.Pattern:
    amount = "|".join(_SPELLINGS[quantity].values())
    per_time = rf"(?: ?/ ?| per |[ .·*]?)(?P<time>{'|'.join(_TIMES.values())})(?:-1)?"
    rest = {"length": f"(?:{_DATUM})?", "time": ""}.get(quantity, per_time)
    return re.compile(rf"(?<![\w.])(?P<amount>{amount}){rest}(?!\w)")


def _named(word: str, spellings: dict[str, str]) -> str | None:
    return next((unit for unit, forms in spellings.items() if re.match(f"(?:{forms})$", word) or unit == word), None)


def _plain(text: str) -> str:
    text = re.sub(r"\bM[Ll](?= ?/ ?[dDyY])", "megalitre", unicodedata.normalize("NFKC", text[:200]))
    text = re.sub(r"\^|\*\*", "", text.casefold().replace("_", " ").replace("\u2212", "-"))
    text = re.sub(r"\b(?:i|imp\.? ?|uk ?)gp([md])\b", lambda short: f"ukgal/{short[1]}".replace("/m", "/min"), text)
    for short, full in _SHORTHAND.items():
        text = re.sub(rf"\b{short}\b", full, text)
    return text
