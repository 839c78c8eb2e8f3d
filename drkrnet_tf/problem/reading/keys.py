"""A TOML file as sections that know their place, with values that say what they should have been."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, PrivateAttr, WrapValidator, model_validator

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.text import blamed, read_text
from drkrnet_tf.formats.units import METRES, SECONDS, Units


class Moment(NamedTuple):
    """One time or many, as written: numbers in the problem's unit, or dates in seconds since 1970.

    A local date has a zone, `offset` seconds ahead of UTC, that dates without one may be taken to share.
    """

    value: Any
    form: Literal["number", "date", "local date", "date with a time zone"]
    offset: Any = 0.0


class Borehole(NamedTuple):
    """A row of [wells]. `build` has the numbers that are given, by the keys of `schema.Build`."""

    name: str
    x: float
    y: float
    build: dict[str, float]


@dataclass
class Site:
    """The reader fills this in as it goes. `notes` gather what the user should be told.

    `crs` is the grid's, or else that of the first map file. `start` is where time is counted from, unless a test has
    its own in `test_starts`. That and `boreholes` go by names in lower case. `is_radial` says that the boreholes are
    placed only by their distance from x = y = 0. `fitting_units` are those that all columns so far could be in.
    """

    path: Path
    notes: list[str] = field(default_factory=list)
    units: Units = field(default_factory=Units)
    crs: str | None = None
    fitting_units: list[Units] = field(default_factory=lambda: [Units(m, s) for m in METRES for s in SECONDS])
    time_zone: str = ""
    has_flow: bool = True
    has_grid: bool = True
    is_transient: bool = False
    has_thickness: bool = False
    is_for_diagnosis: bool = False  # which needs no noise, and guesses the thickness
    is_radial: bool = False
    has_dated_steps: bool = False
    start: Moment | None = None
    test_starts: dict[str, Moment] = field(default_factory=dict)
    boreholes: dict[str, Borehole] = field(default_factory=dict)

    @property
    def first_start(self) -> Moment | None:
        return self.start or min(self.test_starts.values(), default=None)


_LARGEST = 1e100  # so that products of a few numbers stay finite
# What other programs call our keys, where spelling alone would not lead to them.
_SYNONYMS = {
    "ncol": "nx", "nrow": "ny", "dx": "cell", "dy": "cell", "delr": "cell", "delc": "cell", "ibound": "active",
    "chd": "fixed_heads", "q": "rate", "noise": "sigma", "std": "sigma", "error": "sigma",
    "sill": "variance", "range": "lengths", "covariance": "model", "path": "file", "type": "kind",
    "dirichlet": "head", "neumann": "flux", "offset": "unknown_offset", "west": "left", "east": "right",
    "south": "bottom", "north": "top", "sigma": "std", "variance": "std", "storativity": "storage",
    "ss": "storage", "sy": "specific_yield", "end": "stop", "rbot": "bottom", "epsg": "crs", "rates": "rate",
    "botm": "base", "bottom": "base", "kz": "anisotropy", "rc": "casing_radius", "rw": "radius",
}  # fmt: skip


class Fault(ValueError):
    """What a validator found wrong, in the section itself or under one of its keys. Pydantic adds the place."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class Keys(BaseModel):
    """One section of a TOML file. Once placed, it can name itself in errors, and in the notes of the whole file."""

    _site: Site = PrivateAttr()
    _name: str = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, entries: Any) -> Any:
        if isinstance(entries, str) and "file" in cls.model_fields:
            return {"file": entries}
        if not isinstance(entries, dict):
            raise Fault(cannot_use(entries, "a section in single brackets, or { key = value }"))
        for key in entries:
            if key not in cls.model_fields:
                raise Fault(f"unknown key. {suggestion(key, cls.model_fields)}", key)
        return entries

    def settle(self, site: Site, name: str, written: Any) -> None:
        """Tell this section, and those within it, where they stand. `written` is what the file has here."""
        self._site = site
        self._name = name
        for key, value in self:
            entry = written.get(key) if isinstance(written, dict) else None
            if isinstance(value, Keys):
                value.settle(site, self.within(key), entry)
            for index, item in enumerate(value if isinstance(value, list) else []):
                if isinstance(item, Keys) and isinstance(entry, list):
                    item.settle(site, f"{self.within(key)}[{index + 1}]", entry[index])
                elif isinstance(item, Keys):
                    item.settle(site, self.within(key), entry)

    def __contains__(self, key: str) -> bool:
        return key in self.model_fields_set

    @property
    def site(self) -> Site:
        return self._site

    def within(self, key: str = "") -> str:
        """The dotted name of this section, or of one of its keys."""
        return ".".join(filter(None, (self._name, key)))

    def place(self, key: str = "") -> str:
        return ", ".join(filter(None, (str(self._site.path), self.within(key))))

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.place(key)}: {message}")

    def note(self, key: str, message: str) -> None:
        self._site.notes.append(f"{self.place(key)}: {message}")

    def blamed(self, key: str = "") -> AbstractContextManager[None]:
        return blamed(self.place(key))


def alternatives(*keys: str, needed: bool = False) -> Any:
    """A section's rule that at most one of these keys is given, or exactly one if it is `needed`."""

    def check(section: Keys) -> Keys:
        given = [key for key in keys if key in section]
        if len(given) > 1:
            raise Fault(f"`{given[0]}` and `{given[1]}` are alternatives. Remove one of them.")
        if needed and not given:
            raise Fault(f"`{keys[0]}` is missing. Add {' or '.join(f'`{key}`' for key in keys)}.")
        return section

    return model_validator(mode="after")(check)


def wanted(description: str) -> WrapValidator:
    """Put one plain sentence in place of whatever pydantic would say about the value."""

    def check(value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            return validate(value)
        except pydantic.ValidationError as error:
            raise Fault(cannot_use(value, description)) from error

    return WrapValidator(check)


def such_that(holds: Callable[[Any], object], description: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not holds(value):
            raise Fault(cannot_use(value, description))
        return value

    return BeforeValidator(check)


def one_of(choices: Collection[str]) -> AfterValidator:
    def check(text: str) -> str:
        if text.lower() not in choices:
            raise Fault(f"{text.lower()!r} is not known. {suggestion(text, choices)}")
        return text.lower()

    return AfterValidator(check)


def cannot_use(value: Any, description: str) -> str:
    quoted = isinstance(value, str) and value.strip("+-. ")[:1].isdigit() and "number" in description
    shown = str(value).lower() if isinstance(value, bool) else repr(value)[:60]
    return f"{shown} cannot be used here. Give {description}{', without quotes' * quoted}."


def is_finite(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _LARGEST


def nearest(word: str, choices: Collection[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    if (synonym := _SYNONYMS.get(word.casefold())) in folded:
        return synonym
    return next((folded[match] for match in difflib.get_close_matches(word.casefold(), folded, 1)), None)


def suggestion(word: str, choices: Collection[str]) -> str:
    near = nearest(word, choices)
    names = list(choices)
    guess = f"Did you mean `{near}`? " if near else ""
    return f"{guess}Choose from: {', '.join(names[:30])}{', ...' * (len(names) > 30)}."


def _text(value: Any) -> str:
    if isinstance(value, bool | list | dict):
        raise Fault(cannot_use(value, "text in quotes"))
    return str(value).strip()


def _existing(value: Any, info: pydantic.ValidationInfo) -> Path:
    """A file's path, from the folder of the document that names it, which is the validation's context."""
    name = _text(value)
    if not name or min(name) < " ":
        raise Fault(cannot_use(value, "a file's name, with / in place of \\"))
    document = Path(str(info.context))
    path = document.parent / os.path.expanduser(name.replace("\\", "/"))
    if not os.path.exists(path):
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        near = nearest(path.name, beside)
        mend = f"Did you mean {near!r}?" if near else f"Give its path from the folder of {document.name}."
        raise Fault(f"there is no file {path}. {mend}")
    return path


Text = Annotated[str, BeforeValidator(_text)]
File = Annotated[Path, BeforeValidator(_existing)]


_MENDS = {
    r"^```": "Remove this line.",
    r"[\u201c\u201d\u2018\u2019]": "Use straight quotes.",
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point.",
    r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)\s*($|[,\]}e])": "Put a digit on each side of the decimal point.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[A-Za-z]": "Put quotes around text.",
    r"\{[^}]*$": "Keep each { ... } on one line.",
}
_Schema = TypeVar("_Schema", bound=Keys)


def read_document(path: str | Path, schema: type[_Schema]) -> _Schema:
    """The file's keys, checked by `schema`. The first fault is raised as an InputError."""
    path = Path(path)
    written = _parse(path)
    try:
        document = schema.model_validate(written, context=path)
    except pydantic.ValidationError as error:
        name, message = _explain(error, written)
        raise InputError(f"{path}, {name}: {message}" if name else f"{path}: {message}") from None
    document.settle(Site(path), "", written)
    return document


def _explain(error: pydantic.ValidationError, written: Any) -> tuple[str, str]:
    """The dotted name of the first fault's place, and what is wrong there."""
    first = error.errors()[0]
    steps = list(first["loc"])
    if isinstance(fault := first.get("ctx", {}).get("error"), Fault):
        message = str(fault)
        steps += [fault.key] if fault.key else []
    elif first["type"] == "missing":
        message = f"`{steps.pop()}` is missing. Add it."
    else:  # plain values explain themselves, which leaves the keys that hold a table of the user's own names
        message = cannot_use(first["input"], "{ key = value }")
    name = ""
    for step in steps:
        if isinstance(step, str):
            name += f".{step}"
            written = written.get(step) if isinstance(written, dict) else None
        elif isinstance(written, list):  # and not one item that stands for a list
            name += f"[{step + 1}]"
            written = written[step]
    return name.removeprefix("."), message


def _parse(path: Path) -> dict[str, Any]:
    # Text pasted from a web page or a word processor brings these with it.
    text = re.sub(r"(?m)^[^\"'\n]+", lambda bare: bare[0].replace("\xa0", " ").replace("\u2212", "-"), read_text(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        reason, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        number = min(int(match[1]), len(lines)) if (match := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[number - 1].strip()[:200]
        raise InputError(
            f"{path}, line {number}: this is not valid TOML ({reason}): `{line}`. {_mend(reason, line)}"
        ) from error


def _mend(reason: str, line: str) -> str:
    if "overwrite" in reason and (repeated := re.match(r"\[(\[[^]]+])]", line)):
        return f"Give the earlier {repeated[1]} double brackets too."
    if "overwrite" in reason or "twice" in reason:
        return "Give each key once. A section that is repeated takes double brackets, as in [[flow.wells]]."
    mends = (mend for pattern, mend in _MENDS.items() if re.search(pattern, line))
    return next(mends, "Write `key = value` or `[section]` on each line, and close every quote and bracket.")
