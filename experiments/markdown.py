"""Tables that read well in a terminal and in a Markdown file."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


def spread(values: ArrayLike, style: str) -> str:
    """The mean, and the standard deviation if there are several values."""
    numbers = np.asarray(values, float)
    return f"{numbers.mean():{style}}" + (f" ± {numbers.std(ddof=1):{style}}" if numbers.size > 1 else "")


def table(rows: Sequence[dict[str, str]], columns: Sequence[str] | None = None) -> str:
    """By default, the columns are the first row's."""
    columns = columns or list(rows[0])
    cells = [list(columns), *([row.get(column, "") for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in cells)
