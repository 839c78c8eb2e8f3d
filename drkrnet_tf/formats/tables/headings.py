"""Column headings, whatever their letter case, spacing and units."""

import re
import unicodedata

_BRACKETS = re.compile(r"[(\[{][^)\]}]*[)\]}]")
_ENDING = re.compile(
    r"(?<=\w)[\s_,/(\[{-]+(?:in[\s_]+)?(?:(?:utc|gmt)[-+\d: ]*|"
    r"(?:mm|cm|km|m|met(?:er|re)s?|ft|feet|inch(?:es)?|%|ma?sl|maod|mahd|(?:m3|l|ft3)[_/]?(?:[shd]|min|day)|gpm|cfs|lps)"
    r"(?:[\s_]+(?:a\.?m?\.?s\.?l\.?|msl|aod|ahd|nn|nhn|navd\s?88))?)[\s)\]}]*$"
)
_LOGARITHM = re.compile(r"\b(ln|log\d*)\s*\((\w)\)")


def spelling(heading: str) -> str:
    """The heading's letters and digits alone."""
    return re.sub(r"[\W_]", "", _folded(heading))


def key(heading: str) -> str:
    """Its spelling without a unit or a time zone, so that `Head (m)`, `head_m` and `HEAD` agree."""
    return spelling(_ENDING.sub("", _BRACKETS.sub("", _LOGARITHM.sub(r"\1\2", _folded(heading)))))


def _folded(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading[:200]).casefold().strip()
