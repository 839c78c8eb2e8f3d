"""Lines of text to rows of cells, one by one.

pandas is given only regular lines: it pads short rows, lets a stray quote swallow those below, and counts no lines.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

SEPARATORS = (";", "\t", ",", "|", " ", "  ")  # the last two: any white space, and two or more spaces
COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|//|%|!)+")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: [(\[][^)\]]*[)\]](?!\S))?)')  # `head (m)` is one word
_LONGEST_RECORD = 50  # lines


class Row(NamedTuple):
    """`comment` is the mark that opened the line, if any. `text` is the line itself, for columns set by eye."""

    line: int
    cells: list[str]
    comment: str = ""
    text: str = ""


def split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything, with their line numbers."""
    return (row for row in _rows(lines, separator) if any(cell.strip("-=_+|: ") for cell in row.cells))


def cell_text(text: str) -> str:
    return text.replace("\xa0", " ").strip().strip("\ufeff\u200b").strip()


def aligned(rows: Sequence[Row]) -> list[Row]:
    """The rows cut where every line has a space, which keeps empty cells and names of several words in place."""
    texts = [row.text.expandtabs() for row in rows]
    used = [" "] * max(map(len, texts))
    for text in texts:
        for word in re.finditer(r"\S+", text):
            used[word.start() : word.end()] = word[0]
    spans = [column.span() for column in re.finditer(r"\S+", "".join(used))]
    return [
        row._replace(cells=[cell_text(text[start:end]) for start, end in spans])
        for row, text in zip(rows, texts, strict=True)
    ]


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        text = lines[index]
        if not text:
            index += 1
            continue
        length = 1
        comment = match[0] if (match := COMMENT.match(text)) else ""
        body = text[len(comment) :]
        if separator == " ":
            cells = [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(body)]
        elif separator == "  ":
            cells = re.split(r"\s{2,}|\t", body.strip())
        elif '"' in body:
            following = [] if comment else lines[index + 1 : index + _LONGEST_RECORD]
            cells, length = _quoted([body, *following], separator)
        else:
            cells = body.split(separator)
        yield Row(index + 1, [cell_text(cell) for cell in cells], comment.strip(), " " * len(comment) + body)
        index += length


def _quoted(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The first record and the number of lines that it takes. A stray quote does not swallow the lines below."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        cells = re.findall(rf'(?:^|[{separator}])( *"[^"]*" *(?=[{separator}]|$)|[^{separator}]*)', lines[0])
        return [cell.strip().strip('"') for cell in cells], 1
