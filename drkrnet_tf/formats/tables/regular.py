"""The bulk of a long table, such as a logger's: lines that are plainly data, which pandas splits in one call."""

import io
import re
from collections.abc import Sequence

import numpy as np

from drkrnet_tf.formats.tables.body import SUMMARY
from drkrnet_tf.formats.tables.layout import SAMPLE, Layout, count_numbers
from drkrnet_tf.formats.tables.splitting import COMMENT, Row


def regular_lines(lines: Sequence[str], top: Sequence[Row], layout: Layout, separator: str) -> list[int]:
    """The indices of the lines below the `top` rows that have tidy cells and a number, and are no comment or total.

    The first and last are left out, so that the rows read one by one show where the data start and end.
    """
    width = layout.width
    if len(top) < SAMPLE or len(top[-1].cells) != width:
        return []
    if separator.startswith(" "):  # columns that are set by eye can only be judged from all their lines together
        return []
    if layout.header and count_numbers(layout.header):  # repeated further down, it would pass for data
        return []

    mark = re.escape(separator)
    bare = rf'[^\s"\ufeff\u200b{mark}]+'
    quoted = r'[^\s"\ufeff\u200b]+'
    cell = rf' *(?:{bare}(?: +{bare})*|"(?:{quoted}(?: +{quoted})*)?"|)'
    has_number = rf'(?=(?:.*{mark})? *"?-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"?(?:{mark}|$))'
    is_not_aside = rf'(?!{COMMENT.pattern}|[ "]*(?i:{SUMMARY.pattern})"?{mark})'
    regular = re.compile(rf"{is_not_aside}{has_number}{cell}(?:{mark}{cell}){{{width - 1}}}")

    indices = []
    for index in range(top[-1].line - 1, len(lines)):
        if regular.fullmatch(lines[index]):
            indices.append(index)
        elif lines[index].count('"') % 2:  # what follows may lie inside a quoted cell
            break
    return indices[1:-1]


def split_regular(lines: Sequence[str], separator: str) -> np.ndarray:
    """The cells of regular lines, as strings shaped (lines, width)."""
    import pandas as pd

    data = io.BytesIO("\n".join(lines).encode())
    return pd.read_csv(
        data, sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True
    ).to_numpy()
