"""The sections, tables and options of a control file of either version."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.text import decoding, read_text

PARAMETER_COLUMNS = (
    "parnme",
    "partrans",
    "parchglim",
    "parval1",
    "parlbnd",
    "parubnd",
    "pargp",
    "scale",
    "offset",
    "dercom",
)
OBSERVATION_COLUMNS = ("obsnme", "obsval", "weight", "obgnme")
EQUATION_COLUMNS = ("pilbl", "equation", "weight", "obgnme")
FILE_COLUMNS = ("pest_file", "model_file")
_OTHER_HEADINGS = {
    "parameter data": {"name": "parnme", "transform": "partrans", "value": "parval1", "group": "pargp"}
    | {"lower_bound": "parlbnd", "upper_bound": "parubnd"},
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
}
_OTHER_OPTIONS = {
    "predictions": "forecasts",
    **dict.fromkeys(("parameter_covariance", "parcov_filename"), "parcov"),
    **dict.fromkeys(("observation_covariance", "obscov_filename"), "obscov"),
    "ies_parameter_ensemble": "ies_par_en",
    "ies_observation_ensemble": "ies_obs_en",
}
_QUOTE_OR_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?:^|\s)#.*""")


@dataclass(frozen=True, eq=False)
class Rows:
    """A section's table, as text. Its index names the file and line of each row."""

    cells: pd.DataFrame

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.cells[chosen])

    def words(self, column: str) -> np.ndarray:
        """In lower case, and empty where there is no such column."""
        return np.array([text.lower() for text in self.cells.get(column, [""] * len(self))], str)

    def names(self, column: str) -> np.ndarray:
        names = self.words(column)
        self.refuse(names == "", f"{column} is missing. Give it")
        self.refuse(pd.Index(names).duplicated(), "the name is used twice. Give each its own")
        return names

    def numbers(self, column: str, default: float | None = None) -> np.ndarray:
        """Without a `default`, each row must have one."""
        words = self.words(column)
        values = np.array([fortran_number(word) for word in words.tolist()])
        is_blank = np.isin(words, ["", "nan", "na"]) & (default is not None)
        self.refuse(~np.isfinite(values) & ~is_blank, f"{column} is missing or not a number. Correct it")
        return values if default is None else np.where(is_blank, default, values)

    def refuse(self, faulty: np.ndarray, words: str) -> None:
        if faulty.any():
            row = self.cells.iloc[faulty.argmax()]
            others = f" The same holds for {faulty.sum() - 1:,} more." if faulty.sum() > 1 else ""
            raise InputError(f"{row.name}, {row.iloc[0][:80]!r}: {words}.{others}")


def fortran_number(word: str) -> float:
    """Such as 1.5D+03 or 1.5-120 too. It is NaN if it is no number."""
    try:
        return float(word)
    except ValueError:
        match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+))(?:[dD]([-+]?\d+)|([-+]\d{3}))\s*", word)
        return float(f"{match[1]}e{match[2] or match[3]}") if match else np.nan


class ControlFile:
    """`sections` has the lines of each, by their numbers. `options` are PEST++'s, and those of a keyword section."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sections: dict[str, dict[int, str]] = {}
        self.options: dict[str, str] = {}
        lines = self.sections[""] = {}
        for number, whole in enumerate(read_text(path).split("\n"), 1):
            line = _QUOTE_OR_COMMENT.sub(r"\1", whole).strip()
            if line.startswith("*"):
                lines = self.sections.setdefault(" ".join(line[1:].lower().split()), {})
            elif line.startswith("++"):
                self._read_options(number, line.partition("#")[0])
            elif line:
                lines[number] = line
        if not next(iter(self.sections[""].values()), "").lower().startswith("pcf"):
            raise InputError(f"{path} does not start with `pcf`, so it is no PEST control file. Name one.")
        for line in self.sections.get("control data keyword", {}).values():
            self._set_option(*re.split(r"\s+|$", line, maxsplit=1))

    def _read_options(self, number: int, line: str) -> None:
        option = re.compile(r"(\w+)\s*\(([^)]*)\)")
        if option.sub("", line).strip("+ \t"):
            raise InputError(f"{self.path}, line {number}: {line[:80]!r} cannot be read. Write ++name(value).")
        for name, value in option.findall(line):
            self._set_option(name, value)

    def _set_option(self, name: str, value: str) -> None:
        name = _OTHER_OPTIONS.get(name.lower(), name.lower())
        value = value.strip().strip("\"'")
        if self.options.setdefault(name, value) != value:
            raise InputError(f"{self.path}: the option {name} is given twice. Keep one.")

    def is_on(self, option: str, default: bool = False) -> bool:
        return self.options.get(option, str(default)).lower() not in ("false", "0", "")

    def file(self, name: str) -> Path:
        return self.path.parent / name.replace("\\", "/")

    def rows(self, section: str, columns: Sequence[str]) -> Rows:
        """Those in the control file itself, and those of the external files that it names."""
        lines = self.sections.get(section, {})
        if section == "prior information":
            words = _equations(lines)
        else:
            words = {number: _split(line) for number, line in lines.items()}
        records = [dict(zip(columns, row, strict=False)) for row in words.values()]
        tables = [pd.DataFrame(records, [f"{self.path}, line {number}" for number in words], columns)]
        tables += [
            self._external(section, line, columns[0]) for line in self.sections.get(f"{section} external", {}).values()
        ]
        return Rows(pd.concat(tables).fillna(""))

    def _external(self, section: str, line: str, first: str) -> pd.DataFrame:
        name, *words = _split(re.sub(r"(?i)\b(sep|missing_values)\s*=", r"\1 ", line))
        settings = dict(zip(map(str.lower, words[::2]), words[1::2], strict=False))
        path, separator = self.file(name), settings.get("sep", ",")
        lines = read_text(path).split("\n")
        if separator.lower() == "w":
            lines, separator = [" ".join(line.split()) for line in lines], " "
        with decoding(path, "a table"):
            reader = csv.reader(lines, delimiter=separator)
            rows = {f"{path}, line {reader.line_num}": [cell.strip() for cell in row] for row in reader}
        rows = {place: row for place, row in rows.items() if any(row) and not row[0].startswith("#")}
        headings = rows.pop(next(iter(rows), ""), [])
        headings = [_OTHER_HEADINGS.get(section, {}).get(heading.lower(), heading.lower()) for heading in headings]
        if first not in headings or len(set(headings)) < len(headings):
            raise InputError(
                f"{path}: its first line must name each column once, {first} among them, with {separator!r} between."
            )
        for place, row in rows.items():
            if len(row) != len(headings):
                raise InputError(
                    f"{place}: there are {len(row)} values for {len(headings)} columns. Give one for each."
                )
        return pd.DataFrame(rows.values(), list(rows), headings).replace(settings.get("missing_values", ""), "")


def _split(line: str) -> list[str]:
    return ["".join(parts) for parts in re.findall(r""""([^"]*)"|'([^']*)'|(\S+)""", line)]


def _equations(lines: Mapping[int, str]) -> dict[int, list[str]]:
    """The label, equation, weight and group of each. A line that starts with & carries on the one before."""
    joined: dict[int, list[str]] = {}
    for number, line in lines.items():
        first = next(reversed(joined)) if line.startswith("&") and joined else number
        joined.setdefault(first, []).extend(line.lstrip("&").split())
    return {number: [words[0], " ".join(words[1:-2]), *words[-2:]] for number, words in joined.items()}
