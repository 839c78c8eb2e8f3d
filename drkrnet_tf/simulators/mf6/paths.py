"""The files that a simulation names. A run reads its own copies of them, and writes only within its folder."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from drkrnet_tf.simulators.mf6.files import SIMULATION, Files, Line, plain_path

LARGE_BYTES = 50_000_000  # a larger data file outside the folder is read where it lies
_LISTING_BLOCKS = ("TIMING", "MODELS", "EXCHANGES", "SOLUTIONGROUP", "PACKAGES")

Mention = tuple[Line, int]  # a line, and which of its words is a path


def gather_inputs(files: Files) -> list[str]:
    """Bring the input files that lie elsewhere into the copy. Returns the names of all that it reads there."""
    inputs = [SIMULATION, *_gather_listed(files, SIMULATION)]
    for name in _model_files(files):
        inputs += _gather_listed(files, name)
    inputs = list(dict.fromkeys(inputs))
    for name in inputs:  # which grows, as files name further files
        found = _gather(files, name, _after(files, name, "FILEIN", "OPEN/CLOSE"), LARGE_BYTES)
        inputs += [other for other in found if other not in inputs]
    return inputs


def confine_outputs(files: Files, inputs: list[str]) -> None:
    """Rename each output that these input files would send outside the run's folder."""
    models = _model_files(files)
    count = 0
    for name in inputs:
        mentions = _after(files, name, "FILEOUT")
        if name in models and (listing := files.settings(name).get("LIST")):
            mentions.append((listing, 1))
        texts = {}
        for line, position in mentions:
            path = plain_path(line.word(position))
            if posixpath.dirname(path) not in ("", *files.template) or Path(path).anchor:
                count += 1
                path = _new_name(f"output{count}", path)
            texts[line.index] = line.with_word(position, path)
        files.change(name, texts)


def own_file(files: Files, line: Line) -> str:
    """The file that a name file lists in this line, fit to be changed: if another model shares it, a copy of it."""
    name = files.named(line, 1)
    listed = [other for names in (SIMULATION, *_model_files(files)) for other in _listed(files, names)]
    if sum(plain_path(other.word(1)) == name for other in listed) == 1:
        return name
    copy = _copy(files, files.source(name), files.read(name))
    files.change(line.file, {line.index: line.with_word(1, copy)})
    return copy


def _model_files(files: Files) -> list[str]:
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


def _after(files: Files, name: str, *keywords: str) -> list[Mention]:
    if not re.search("|".join(keywords).encode(), files.read(name), re.IGNORECASE):
        return []  # most files hold only numbers, and need not be split into words
    return [mention for line in files.lines(name) for mention in _mentions(line, keywords)]


def _mentions(line: Line, keywords: tuple[str, ...]) -> Iterator[Mention]:
    text = line.text.upper()
    if any(keyword in text for keyword in keywords):
        yield from ((line, position) for position, word in enumerate(line.words[:-1], 1) if word.upper() in keywords)


def _gather(files: Files, name: str, mentions: list[Mention], most_bytes: float) -> list[str]:
    """Point these mentions in the file `name` to files of the copy, and return those. MODFLOW reports missing ones."""
    found = []
    texts = {}
    for line, position in mentions:
        word = line.word(position)
        path = plain_path(word)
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
