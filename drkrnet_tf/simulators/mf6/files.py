"""The copy of a simulation that every run starts from: its files, their blocks and lines, and the paths in them."""

import hashlib
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.simulator import list_template, read_template

SIMULATION = "mfsim.nam"
LARGE_BYTES = 50_000_000  # a larger data file outside the folder is read where it lies
USUAL_OUTPUTS = (".hds", ".hed", ".cbc", ".cbb", ".bud", ".lst", ".list", ".grb")
_LISTING_BLOCKS = ("TIMING", "MODELS", "EXCHANGES", "SOLUTIONGROUP", "PACKAGES")
_WORD = re.compile(r"""'([^']*)'?|"([^"]*)"?|([^ \t\r,]+)""")
_MENTION = re.compile(rb"(?im)(open/close|filein|fileout|^[ \t]*list)[ \t,]+([^\s,].*)")
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)


def split_lines(content: bytes) -> list[str]:
    """MODFLOW knows no encoding, so bytes that are not UTF-8 are carried along, and only a line feed ends a line."""
    return content.decode("utf-8", "surrogateescape").split("\n")


def join_lines(lines: list[str]) -> bytes:
    return "\n".join(lines).encode("utf-8", "surrogateescape")


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or NOT_FINITE.fullmatch(word))


def split_words(text: str) -> list[str]:
    """Blanks and commas part them, except within quotes."""
    return [match[match.lastindex or 0] for match in _WORD.finditer(text)]


@dataclass(frozen=True)
class Line:
    """Line `index`, from 0, of the `file` in a run's folder. `source` is the user's name for that file."""

    file: str
    source: str
    index: int
    text: str

    @cached_property
    def words(self) -> list[str]:
        """Without a comment at the end."""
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

    `sources` has the user's path of each file that has another name in the copy. The copy lacks the `large` inputs,
    and the `old_outputs` that an earlier run of MODFLOW left.
    """

    def __init__(self, folder: Path) -> None:
        if not (folder / SIMULATION).is_file():
            raise InputError(f"{folder} has no {SIMULATION}. Name the folder of a MODFLOW 6 simulation.")
        self.folder = folder
        self.old_outputs = _old_outputs(folder)
        self.template = read_template(folder, self.old_outputs)
        self.sources: dict[str, Path] = {}
        self.large: set[Path] = set()

    def holds(self, name: str) -> bool:
        return self.template.get(name, (None, 0))[0] is not None

    def fingerprint(self, names: list[str]) -> str:
        """Equal for copies in which these files have the same contents."""
        return hashlib.sha256(b"\0".join(map(self.read, names))).hexdigest()[:16]

    def source(self, name: str) -> Path:
        return self.sources.get(name, self.folder / name)

    def named(self, line: Line, position: int) -> str:
        """The file that this word of the line names."""
        name = _plain_path(line.word(position))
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


def _plain_path(word: str) -> str:
    return posixpath.normpath(word.replace("\\", "/"))


def _old_outputs(folder: Path) -> dict[str, Path]:
    """The files that are named as outputs, or end as they do, unless one is read too, as starting heads may be."""
    files = {name: path for name, path in list_template(folder) if path.is_file()}
    written = {name.lower() for name in files if name.lower().endswith(USUAL_OUTPUTS)}
    read = set()
    for path in [path for name, path in files.items() if name.lower() not in written]:
        with path.open("rb") as file:
            mentions = _MENTION.findall(file.read(LARGE_BYTES))
        for keyword, rest in mentions:
            name = _plain_path(split_words(rest.decode(errors="surrogateescape"))[0]).lower()
            if keyword.upper() in (b"OPEN/CLOSE", b"FILEIN"):
                read.add(posixpath.basename(name))
            else:
                written.add(name)
    return {name: path for name, path in files.items() if name.lower() in written and path.name.lower() not in read}


Mention = tuple[Line, int]  # a line, and which of its words is a path


def gather_inputs(files: Files) -> list[str]:
    """Bring the input files that lie elsewhere into the copy. Returns the names of all that it reads there."""
    inputs = [SIMULATION, *_gather_listed(files, SIMULATION)]
    for name in model_files(files):
        inputs += _gather_listed(files, name)
    inputs = list(dict.fromkeys(inputs))
    for name in inputs:  # which grows, as files name further files
        found = _gather(files, name, _after(files, name, "FILEIN", "OPEN/CLOSE"), LARGE_BYTES)
        inputs += [other for other in found if other not in inputs]
    return inputs


def confine_outputs(files: Files, inputs: list[str]) -> None:
    """Rename each output that these input files would send outside the run's folder."""
    models = model_files(files)
    count = 0
    for name in inputs:
        mentions = _after(files, name, "FILEOUT")
        if name in models and (listing := files.settings(name).get("LIST")):
            mentions.append((listing, 1))
        texts = {}
        for line, position in mentions:
            path = _plain_path(line.word(position))
            if posixpath.dirname(path) not in ("", *files.template) or Path(path).anchor:
                count += 1
                path = _new_name(f"output{count}", path)
            texts[line.index] = line.with_word(position, path)
        files.change(name, texts)


def own_file(files: Files, line: Line) -> str:
    """The file that a name file lists in this line, fit to be changed: if another model shares it, a copy of it."""
    name = files.named(line, 1)
    listed = [other for names in (SIMULATION, *model_files(files)) for other in _listed(files, names)]
    if sum(_plain_path(other.word(1)) == name for other in listed) == 1:
        return name
    copy = _copy(files, files.source(name), files.read(name))
    files.change(line.file, {line.index: line.with_word(1, copy)})
    return copy


def model_files(files: Files) -> list[str]:
    return [files.named(line, 1) for line in files.entries(SIMULATION, "MODELS")]


def _listed(files: Files, name: str) -> list[Line]:
    """The lines of a name file that give a type, such as NPF6, and a file."""
    return [line for kind in _LISTING_BLOCKS for line in files.entries(name, kind) if line.keyword.endswith("6")]


def _gather_listed(files: Files, name: str) -> list[str]:
    """Blocks that lie in other files are first written into the name file, so that it alone needs changing."""
    included = [line for line in files.lines(name) if line.keyword == "OPEN/CLOSE"]
    texts = {line.index: "\n".join(own.text for own in files.lines(files.named(line, 1))) for line in included}
    files.change(name, texts)
    return _gather(files, name, [(line, 1) for line in _listed(files, name)], float("inf"))


def observed_by(files: Files) -> dict[str, Line]:
    """For each OBS file, the line of a name file that lists it, or its package or exchange."""
    owners = {}
    for line in (line for name in (SIMULATION, *model_files(files)) for line in _listed(files, name)):
        name = files.named(line, 1)
        if line.keyword == "OBS6":
            owners[name] = line
        elif _after(files, name, "FILEIN", "OPEN/CLOSE") and (option := files.settings(name).get("OBS6")):
            owners[files.named(option, 2)] = line
    return owners


def _after(files: Files, name: str, *keywords: str) -> list[Mention]:
    if not re.search("|".join(keywords).encode(), files.read(name), re.IGNORECASE):
        return []  # most files hold only numbers, and need not be split into words
    lines = [line for line in files.lines(name) if any(keyword in line.text.upper() for keyword in keywords)]
    mentions = []
    for line in lines:
        mentions += [(line, index + 1) for index, word in enumerate(line.words[:-1]) if word.upper() in keywords]
    return mentions


def _gather(files: Files, name: str, mentions: list[Mention], most_bytes: float) -> list[str]:
    """Point these mentions in the file `name` to files of the copy, and return those. MODFLOW reports missing ones."""
    found = []
    texts = {}
    for line, position in mentions:
        word = line.word(position)
        path = _plain_path(word)
        outside = files.folder / word.replace("\\", "/")
        if not files.holds(path) and outside.is_file():
            path = _fetch(files, outside.resolve(), most_bytes)
        if path != posixpath.normpath(word):
            texts[line.index] = line.with_word(position, path)
        if files.holds(path):
            found.append(path)
    files.change(name, texts)
    return list(dict.fromkeys(found))


def _fetch(files: Files, source: Path, most_bytes: float) -> str:
    if source.stat().st_size > most_bytes:
        files.large.add(source)
        return source.as_posix()
    copies = [name for name, known in files.sources.items() if known == source]
    return copies[0] if copies else _copy(files, source, source.read_bytes())


def _copy(files: Files, source: Path, content: bytes) -> str:
    name = _new_name(f"input{len(files.sources) + 1}", source.name)
    files.write(name, content)
    files.sources[name] = source
    return name


def _new_name(label: str, path: str) -> str:
    """It ends as the old one, so that MODFLOW's messages can be understood."""
    return f"drkrnet_{label}_" + re.sub(r"[^A-Za-z0-9.]", "_", posixpath.basename(path))
