"""Column headings, whatever their letter case, spacing and units."""

import re
import unicodedata

_BRACKETS = re.compile(r"[(\[{][^)\]}]*[)\]}]")
_UNIT = re.compile(
    r"(?<=\w)[\s_,/(\[{-]+(?:in[\s_]+)?"
    r"(mm|cm|km|m|met(?:er|re)s?|ft|feet|%|ma?sl|maod|mahd|(?:m3|l)[_/]?[shd]|gpm)"
    r"(?:[\s_]+(?:a\.?m?\.?s\.?l\.?|msl|aod|ahd|nn|nhn|navd\s?88))?[\s)\]}]*$"
)
_METRES = re.compile(r"met(?:er|re)s?|ma?sl|maod|mahd")
_LOGARITHM = re.compile(r"\b(ln|log\d*)\s*\((\w)\)")


def spelling(heading: str) -> str:
    """The heading's letters and digits alone."""
    return re.sub(r"[\W_]", "", _folded(heading))


def key(heading: str) -> str:
    """Its spelling without a unit, so that `Head (m)`, `head_m` and `HEAD` agree."""
    return spelling(_BRACKETS.sub("", _UNIT.sub("", _LOGARITHM.sub(r"\1\2", _folded(heading)))))


def unit(heading: str) -> str | None:
    """The unit that ends the heading, if it is a familiar one."""
    match = _UNIT.search(_folded(heading))
    return _METRES.sub("m", match[1]).replace("feet", "ft") if match else None


def _folded(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading[:200]).casefold().strip()
