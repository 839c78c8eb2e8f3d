"""One table of a TOML file. Each value is checked as it is taken, and each message names its key."""

import difflib
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drkrnet_tf.errors import InputError

_LARGEST = 1e100  # so that products of a few numbers stay finite
# What other programs call our keys, where spelling alone would not lead to them.
_SYNONYMS = {
    "ncol": "nx", "nrow": "ny", "dx": "cell", "dy": "cell", "delr": "cell", "delc": "cell", "ibound": "active",
    "idomain": "active", "chd": "fixed_heads", "q": "rate", "noise": "sigma", "std": "sigma", "error": "sigma",
    "sill": "variance", "range": "lengths", "covariance": "model", "path": "file", "type": "kind",
    "dirichlet": "head", "neumann": "flux", "offset": "unknown_offset", "west": "left", "east": "right",
    "south": "bottom", "north": "top",
}  # fmt: skip


@dataclass(frozen=True)
class Section:
    """`notes` is shared by all the sections of a file, and gathers what the user should be told."""

    path: Path
    name: str
    entries: dict[str, Any]
    notes: list[str]

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def place(self, key: str = "") -> str:
        return ", ".join(filter(None, (str(self.path), self._within(key))))

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.place(key)}: {message}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Put this place before the message of an error that does not know it."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from error

    def allow(self, *keys: str) -> "Section":
        for key in self.entries:
            if key not in keys:
                raise self.error(key, f"unknown key. {suggestion(key, keys)}")
        return self

    def one_of(self, *keys: str) -> str | None:
        """Which of these alternatives is given, if any."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error("", f"`{given[0]}` and `{given[1]}` are alternatives. Remove one of them.")
        return given[0] if given else None

    def get(self, key: str, default: Any = None) -> Any:
        if key not in self and default is None:
            raise self.error("", f"`{key}` is missing. Add it.")
        return self.entries.get(key, default)

    def wrong(self, key: str, wanted: str) -> InputError:
        value = self.entries[key]
        quoted = isinstance(value, str) and value.strip("+-. ")[:1].isdigit() and "number" in wanted
        shown = str(value).lower() if isinstance(value, bool) else repr(value)[:60]
        return self.error(key, f"{shown} cannot be used here. Give {wanted}{', without quotes' * quoted}.")

    def number(self, key: str, default: float | None = None, *, above: float | None = None) -> float:
        if not is_finite(value := self.get(key, default)) or (above is not None and key in self and value <= above):
            raise self.wrong(key, "a number" if above is None else f"a number above {above:g}")
        return float(value)

    def not_negative(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) < 0:
            raise self.wrong(key, "a number of 0 or more")
        return value

    def integer(self, key: str, default: int | None = None, *, least: int = 0) -> int:
        if not is_finite(value := self.get(key, default)) or value != int(value) or value < least:
            raise self.wrong(key, f"a whole number of {least} or more")
        return int(value)

    def pair(self, key: str, *, single: bool = False) -> tuple[float, float]:
        """Two numbers. With `single`, one number stands for both."""
        value = self.get(key)
        pair = [value, value] if single and is_finite(value) else value
        if not (isinstance(pair, list) and len(pair) == 2 and all(map(is_finite, pair))):
            raise self.wrong(key, f"{'a number, or ' * single}two numbers in brackets, as in [10.0, 25.0]")
        return float(pair[0]), float(pair[1])

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.get(key, False), bool):
            raise self.wrong(key, "true or false, without quotes")
        return value

    def text(self, key: str, default: str | None = None) -> str:
        if isinstance(value := self.get(key, default), bool | list | dict):
            raise self.wrong(key, "text in quotes")
        return str(value).strip()

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        if (value := self.text(key, default).lower()) not in choices:
            raise self.error(key, f"{value!r} is not known. {suggestion(value, choices)}")
        return value

    def listed(self, key: str) -> list[Any]:
        """A list, for which one item may stand."""
        return value if isinstance(value := self.get(key, []), list) else [value]

    def file(self, key: str = "file") -> Path:
        """An existing file, relative to this one."""
        name = self.text(key)
        if not name or min(name) < " ":
            raise self.wrong(key, "a file's name, with / in place of \\")
        path = self.path.parent / os.path.expanduser(name.replace("\\", "/"))
        if not os.path.exists(path):
            beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
            near = nearest(path.name, beside)
            mend = f"Did you mean {near!r}?" if near else f"Give its path from the folder of {self.path.name}."
            raise self.error(key, f"there is no file {path}. {mend}")
        return path

    def section(self, key: str) -> "Section":
        """A table, which is empty if it is absent."""
        if not isinstance(value := self.get(key, {}), dict):
            raise self.wrong(key, f"one [{self._within(key)}] section, or {{ key = value }}")
        return Section(self.path, self._within(key), value, self.notes)

    def sections(self, key: str) -> list["Section"]:
        """Any number of tables. A file's name stands for { file = NAME }."""
        items, several = self.listed(key), isinstance(self.get(key, []), list)
        if not all(isinstance(item, dict | str) for item in items):
            raise self.wrong(key, f"[[{self._within(key)}]] sections, or a list of {{ key = value }}")
        return [
            Section(
                self.path,
                self._within(key) + f"[{number}]" * several,
                {"file": item} if isinstance(item, str) else item,
                self.notes,
            )
            for number, item in enumerate(items, 1)
        ]

    def _within(self, key: str) -> str:
        return ".".join(filter(None, (self.name, key)))


def is_finite(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _LARGEST


def nearest(word: str, choices: Collection[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    if (synonym := _SYNONYMS.get(word.casefold())) in folded:
        return synonym
    return next((folded[match] for match in difflib.get_close_matches(word.casefold(), folded, 1)), None)


def suggestion(word: str, choices: Collection[str]) -> str:
    near, names = nearest(word, choices), list(choices)
    return (
        f"Did you mean `{near}`? " * bool(near) + f"Choose from: {', '.join(names[:30])}{', ...' * (len(names) > 30)}."
    )
