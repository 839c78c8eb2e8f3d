"""Template files, which write a model's inputs, and instruction files, which read its outputs.

Their columns count bytes, so all these files are handled as Latin-1.
"""

import codecs
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.text import read_bytes
from drkrnet_tf.simulators.pest.control import fortran_number
from drkrnet_tf.simulators.processes import RunFailed

DUMMY = "dum"
MOST_DIGITS = 15
_INSTRUCTION = re.compile(
    r"(?P<step>[lt])(?P<to>\d+)|w|!(?P<free>.+)!|[(\[](?P<name>.+)[)\]](?P<first>\d+):(?P<last>\d+)"
)


def read_interface(path: Path, delimiters: str = "") -> "TemplateFile | InstructionFile":
    """Its first line tells which it is."""
    text = read_bytes(path).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a").decode("latin-1")
    header, _, body = text.replace("\r\n", "\n").replace("\r", "\n").partition("\n")
    if not (match := re.fullmatch(r"\s*[pj](tf|if)\s+(\S)\s*", header, re.IGNORECASE)):
        raise InputError(f"{path}, line 1: a template starts as in `ptf ~`, and instructions as in `pif ~`. Mend it.")
    for number, line in enumerate(body.split("\n"), 2):
        if line.count(match[2]) % 2:
            raise InputError(f"{path}, line {number}: a {match[2]} has no partner on its line. Mend it.")
    if match[1].lower() == "tf":
        return TemplateFile(body, match[2])
    return InstructionFile(path, body, match[2], delimiters)


def _name(text: str) -> str:
    return text.encode("latin-1").decode(errors="replace").strip().lower()


class TemplateFile:
    """Its spaces are for the parameters of these `names`, and have these `widths`."""

    def __init__(self, body: str, marker: str) -> None:
        parts = body.split(marker)
        self._texts = parts[::2]
        self.names = [_name(space) for space in parts[1::2]]
        self.widths = [len(space) + 2 for space in parts[1::2]]

    def write(self, path: Path, numbers: Mapping[str, str], fill: Callable[[str, int], str]) -> None:
        spaces = zip(self.names, self.widths, self._texts[1:], strict=True)
        filled = "".join(fill(numbers[name], width) + text for name, width, text in spaces)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(self._texts[0] + filled, "latin-1")


def written(value: float, width: int, name: str) -> str:
    """With as many digits as fit. There is always a point, or a Fortran format would put in its own."""
    for digits in range(min(width - 1, MOST_DIGITS), 0, -1):
        text = f"{value:#.{digits}g}".replace("e+", "e").replace("e0", "e").replace("e-0", "e-")
        if len(text) <= width:
            return text
    raise InputError(f"{value:g} does not fit the {width} characters that a template has for {name!r}. Widen them.")


class Instruction(NamedTuple):
    """`kind` is the character that it starts with, or "~" for any marker. `text` is a marker, or a name."""

    kind: str
    text: str = ""
    first: int = 0
    last: int = 0


class InstructionFile:
    """As in PEST++, a comma counts as a blank, and markers heed the letter case. PEST's & is understood too."""

    def __init__(self, path: Path, body: str, marker: str, delimiters: str) -> None:
        self._name = path.name
        self._blanks = re.escape(f" \t,{delimiters}")
        self._lines: dict[int, list[Instruction]] = {}
        escaped = re.escape(marker)
        for number, line in enumerate(body.split("\n"), 2):
            words = re.findall(rf"{escaped}.*?{escaped}|[^ \t{escaped}]+", line)
            carries_on = words[:1] == ["&"] and bool(self._lines)
            steps = [_instruction(word, marker, f"{path}, line {number}") for word in words[carries_on:]]
            if carries_on:
                self._lines[next(reversed(self._lines))] += steps
            elif steps and steps[0].kind not in "l~":
                raise InputError(f"{path}, line {number}: start it with a marker, or with a line advance such as l1.")
            elif steps:
                self._lines[number] = steps
        self.names = [step.text for steps in self._lines.values() for step in steps if step.kind in "!(["]
        self.names = [name for name in self.names if name != DUMMY]

    def read(self, path: Path) -> dict[str, float]:
        if not path.is_file():
            raise RunFailed(f"The model wrote no {path}.")
        values = {}
        with path.open(encoding="latin-1") as file:
            lines = (line.rstrip("\n") for line in file)
            for number, steps in self._lines.items():
                try:
                    values.update(self._follow(steps, lines))
                except (StopIteration, ValueError) as error:
                    reason = str(error) or "the file ended first"
                    raise RunFailed(f"Line {number} of {self._name} cannot read {path}: {reason}.") from error
        return values

    def _follow(self, steps: list[Instruction], lines: Iterator[str]) -> dict[str, float]:
        """`cursor` counts the characters of the line that have been passed."""
        leading = next((index for index, step in enumerate(steps) if step.kind != "~"), len(steps))
        line, cursor = "", 0
        if leading:  # a primary marker, and the secondary ones that must be on the same line
            markers = re.compile(".*?".join(re.escape(step.text) for step in steps[:leading]))
            match = next(filter(None, map(markers.search, lines)))
            line, cursor = match.string, match.end()
        word = re.compile(f"[{self._blanks}]*([^{self._blanks}]+)")
        values = {}
        for step, after in zip(steps[leading:], [*steps[leading + 1 :], Instruction("")], strict=False):
            if step.kind == "l":
                for _ in range(step.first):
                    line, cursor = next(lines), 0
            elif step.kind == "t":
                cursor = step.first
            elif step.kind == "w":
                cursor = _found(re.compile(f"[{self._blanks}]+").search(line, cursor), "a blank").end()
            elif step.kind == "~":
                cursor = _found(re.compile(re.escape(step.text)).search(line, cursor), repr(step.text)).end()
            else:
                if step.kind == "[":
                    start, cursor = step.first - 1, step.last
                elif step.kind == "(":
                    words = (one for one in word.finditer(line, cursor) if one.end() >= step.first)
                    inside = (one for one in words if one.start(1) < step.last)
                    start, cursor = _found(next(inside, None), step.text).span(1)
                else:
                    start, cursor = _found(word.match(line, cursor), step.text).span(1)
                    if after.kind == "~" and start < (end := line.find(after.text, start + 1)) < cursor:
                        cursor = end
                if step.text != DUMMY:
                    values[step.text] = _value(line[start:cursor], step.text)
        return values


def _instruction(word: str, marker: str, place: str) -> Instruction:
    if word.startswith(marker):
        return Instruction("~", word[1:-1])
    if not (match := _INSTRUCTION.fullmatch(word[0].lower() + word[1:])):
        raise InputError(f"{place}: {word[:80]!r} is no instruction. Use a marker, l1, w, t9, !a!, [a]1:9 or (a)1:9.")
    name = _name(match["free"] or match["name"] or "")
    return Instruction(word[0].lower(), name, int(match["to"] or match["first"] or 0), int(match["last"] or 0))


def _found(match: re.Match | None, wanted: str) -> re.Match:
    if match is None:
        raise ValueError(f"{wanted} was not found on its line")
    return match


def _value(text: str, name: str) -> float:
    """It is NaN for what overflowed its Fortran format, which fails the run only if it is a reading."""
    value = fortran_number(text)
    if np.isnan(value) and not re.fullmatch(r"\s*(\*+|[-+]?nan)\s*", text, re.IGNORECASE):
        raise ValueError(f"{text[:40]!r} is no number, for {name}")
    return value
