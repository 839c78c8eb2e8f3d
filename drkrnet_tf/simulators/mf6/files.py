"""The copy of a simulation that every run starts from, as blocks of lines that can be read and changed."""

import hashlib
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.program import Template, read_template

_WORD = re.compile(r"""'([^']*)'?|"([^"]*)"?|([^ \t\r,]+)""")
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)


def split_lines(content: bytes) -> list[str]:
    """MODFLOW knows no encoding, so bytes that are not UTF-8 are carried along, and only a line feed ends a line."""
    return content.decode("utf-8", "surrogateescape").split("\n")


def join_lines(lines: list[str]) -> bytes:
    return "\n".join(lines).encode("utf-8", "surrogateescape")


@dataclass(frozen=True)
class Line:
    """Line `index`, from 0, of the `file` in a run's folder. `source` is the user's name for that file."""

    file: str
    source: str
    index: int
    text: str

    @cached_property
    def words(self) -> list[str]:
        """Blanks and commas part them, except within quotes. A comment at the end is left out."""
        return [match[match.lastindex or 0] for match in self._matches()]

    @cached_property
    def keyword(self) -> str:
        """The first word in capitals, or nothing for a comment or an empty line."""
        match = next(self._matches(), None)
        return match[match.lastindex or 0].upper() if match else ""

    def has(self, keyword: str, position: int) -> bool:
        return position < len(self.words) and self.words[position].upper() == keyword

    def word(self, position: int) -> str:
        if position >= len(self.words):
            raise self.error("the line ends too soon")
        return self.words[position]

    def number(self, position: int) -> float:
        return self.parse(self.word(position))

    def count(self, position: int) -> int:
        """A word that counts from 1, such as NLAY, a period or a row."""
        word = self.word(position)
        if not re.fullmatch(r"\+?0*[1-9][0-9]{0,8}", word):
            raise self.error(f"{word[:40]!r} is not a whole number from 1")
        return int(word)

    def parse(self, word: str) -> float:
        """A number of this line. Fortran may write 0.0015 as 1.5D-3, or as 1.5-3."""
        match = _NUMBER.fullmatch(word)
        if match:
            return float(f"{match[1]}e{match[2] or match[3] or 0}")
        if NOT_FINITE.fullmatch(word):  # as NumPy writes an inactive cell
            return float(word)
        raise self.error(f"{word[:40]!r} is not a number")

    def with_word(self, position: int, word: str) -> str:
        """The line's text with one word replaced."""
        start, end = list(self._matches())[position].span()
        quoted = f'"{word}"' if re.search(r"[\s,']", word) else word
        return self.text[:start] + quoted + self.text[end:]

    def error(self, cause: str, mend: str = "Mend that, and check that mf6 runs the model.") -> InputError:
        return InputError(f"{self.source}, line {self.index + 1}: {cause}. {mend}")

    def _matches(self) -> Iterator[re.Match[str]]:
        for match in _WORD.finditer(self.text):
            is_first = not self.text[: match.start()].strip()
            if match[0].startswith(("#", "!")) or (is_first and match[0].startswith("//")):  # later, it may be a path
                return
            yield match


SIMULATION = "mfsim.nam"
_OUTPUTS = (".hds", ".hed", ".cbc", ".cbb", ".bud", ".lst", ".list", ".grb")


@dataclass(frozen=True)
class Block:
    """`lines` are those between `begin` and `end`, without comments."""

    begin: Line
    lines: list[Line]
    end: Line

    @property
    def is_binary(self) -> bool:
        """Whether its list lies in a binary file."""
        return bool(self.lines) and self.lines[0].keyword == "OPEN/CLOSE" and self.lines[0].has("(BINARY)", 2)


class Files:
    """Files go by their paths from the run's folder, as MODFLOW finds them. The user's `folder` is only read.

    `sources` has the user's path of each file that has another name in the copy.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.template = _without_outputs(read_template(folder))
        self.sources: dict[str, Path] = {}
        if not self.holds(SIMULATION):
            raise InputError(f"{folder} has no {SIMULATION}. Name the folder of a MODFLOW 6 simulation.")

    def holds(self, name: str) -> bool:
        return self.template.get(name, (None, 0))[0] is not None

    def fingerprint(self, names: list[str]) -> str:
        """Equal for copies in which these files have the same contents."""
        return hashlib.sha256(b"\0".join(map(self.read, names))).hexdigest()[:16]

    def source(self, name: str) -> Path:
        return self.sources.get(name, self.folder / name)

    def named(self, line: Line, position: int) -> str:
        """The file that this word of the line names."""
        name = plain_path(line.word(position))
        if not self.holds(name) and not self.source(name).is_file():
            raise line.error(f"there is no file {name!r}", f"Paths start from the folder of {SIMULATION}.")
        return name

    def read(self, name: str) -> bytes:
        content, _ = self.template.get(name, (None, 0))
        return self.source(name).read_bytes() if content is None else content

    def write(self, name: str, content: bytes) -> None:
        self.template[name] = content, 0o644

    def lines(self, name: str) -> list[Line]:
        """All but comments and empty lines."""
        source = str(self.source(name))
        lines = (Line(name, source, index, text) for index, text in enumerate(split_lines(self.read(name))))
        return [line for line in lines if line.keyword]

    def blocks(self, name: str, kind: str) -> list[Block]:
        """The blocks of one kind, such as "PERIOD", as they stand in the file."""
        blocks = []
        begin = None
        body: list[Line] = []
        for line in self.lines(name):
            if line.keyword == "BEGIN" and line.word(1).upper() == kind:
                begin = line
                body = []
            elif begin and line.keyword == "END":
                blocks.append(Block(begin, body, line))
                begin = None
            elif begin:
                body.append(line)
        if begin:
            raise begin.error("this block has no END")
        return blocks

    def records(self, block: Block) -> list[Line]:
        """The lines of a block of options or of a list, which may lie in a file of their own."""
        if block.is_binary:
            raise block.lines[0].error("this list is in a binary file, which is not read here", "Write it as text.")
        if block.lines and block.lines[0].keyword == "OPEN/CLOSE":
            return self.lines(self.named(block.lines[0], 1)) + block.lines[1:]
        return block.lines

    def entries(self, name: str, kind: str) -> list[Line]:
        """The records of all blocks of this kind."""
        return [line for block in self.blocks(name, kind) for line in self.records(block)]

    def settings(self, name: str, kind: str = "OPTIONS") -> dict[str, Line]:
        """The same by their keywords."""
        return {line.keyword: line for line in self.entries(name, kind)}

    def required(self, name: str, kind: str, keyword: str) -> Line:
        line = self.settings(name, kind).get(keyword)
        if line is None:
            raise InputError(f"{self.source(name)}: its {kind} block has no {keyword}. Check that mf6 runs the model.")
        return line

    def change(self, name: str, texts: Mapping[int, str | None]) -> None:
        """Give the lines with these indices new texts. None removes a line."""
        if texts:
            lines = (texts.get(index, text) for index, text in enumerate(split_lines(self.read(name))))
            self.write(name, join_lines([text for text in lines if text is not None]))


def plain_path(word: str) -> str:
    return posixpath.normpath(word.replace("\\", "/"))


def _without_outputs(template: Template) -> Template:
    """Without what an earlier run of MODFLOW left, unless an input file reads it, as it may its starting heads."""
    inputs = {path: file for path, file in template.items() if not path.lower().endswith(_OUTPUTS)}
    text = b"\n".join(content or b"" for content, _ in inputs.values())
    read = b"\n".join(re.findall(rb"(?i)(?:open/close|filein)\s+(.*)", text)).decode(errors="replace")
    return {path: file for path, file in template.items() if path in inputs or Path(path).name in read}
