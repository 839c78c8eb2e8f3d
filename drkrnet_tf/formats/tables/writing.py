"""CSV that is safe to open in a spreadsheet."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path

import numpy as np

from drkrnet_tf.storage.atomic import whole_file

_SIGNS = "=+@\uff1d\uff0b\uff0d\uff20-"
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one, even inside quotes.
_FORMULA = re.compile(rf'(^|[;\t\n])(?=[ "\xa0]*[{_SIGNS}])')
_GUARDED = re.compile(rf"""(^|[;\t\n])'(?=[ "\xa0]*[{_SIGNS}])""")
_NEEDS_QUOTES = re.compile(r'[",;\t\n|]|^[#%!/]')
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")


def write_table(path: str | Path, columns: Mapping[str, Sequence | np.ndarray]) -> None:
    """Write columns of one length, whole or not at all.

    Numbers are written so that they read back exactly, and NaN as an empty cell. Text that a spreadsheet would take
    for a formula gets an apostrophe in front.
    """
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    text = "".join((",".join(map(_cell, row)) or '""') + "\n" for row in rows)
    with whole_file(path) as partial:
        # Excel takes UTF-8 for a Windows encoding unless it is marked, and some other readers trip on the mark.
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def unguarded(text: str) -> str:
    """A cell's text without the apostrophes that `write_table` adds."""
    return _GUARDED.sub(r"\1", text) if "'" in text else text


def _cell(value: object) -> str:
    if value is None or isinstance(value, Real):
        return "" if value is None or math.isnan(value) else str(value)
    text = _FORMULA.sub(r"\1'", _CONTROL.sub(" ", str(value)).strip())
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
