"""Eclipse keyword files: a keyword, its values with i fastest and the top layer first, and a closing slash."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids.plain import parse_numbers
from drkrnet_tf.formats.grids.raster import Raster, Shape, as_layers, choose, require_room, stacked
from drkrnet_tf.formats.text import read_text
from drkrnet_tf.formats.units import factor, read_unit

_COMMENT = re.compile(r"--.*|^[ \t]*#.*", re.MULTILINE)
# A word that starts a line, alone or with its numbers after it.
_KEYWORD = re.compile(r"^[ \t]*(?!nan\b)([A-Z][\w+-]*)[ \t]*(?:$|(?=[ \t][-+.\d]))", re.MULTILINE | re.IGNORECASE)
_SLASH = re.compile(r"(?<!/)/(?!\S)")  # not that of a date, a unit or a // comment
_NUMERIC = re.compile(r"\s*[-+.\d\N{MINUS SIGN}]")
_EDIT = re.compile(
    r"^[ \t]*(EQUALS|MULTIPLY|ADD|COPY|MINVALUE|MAXVALUE|OPERATE|OPERATER|EQUALREG|MULTIREG|ADDREG|COPYREG)[ \t]*\n"
    r"((?:.*\n)*?)[ \t]*/",
    re.MULTILINE | re.IGNORECASE,
)
_INCLUDE = re.compile(
    r"""^[ \t]*(?P<keyword>INCLUDE|IMPORT|GDFILE)\s+(?P<name>'[^'\n]+'|"[^"\n]+"|\S+?)(?:\s+'?[FU]\w*'?)?\s*/(?!\S)""",
    re.MULTILINE | re.IGNORECASE,
)
_OWN_SIZE = re.compile(r"-- (?P<nx>[1-9]\d*) x (?P<ny>[1-9]\d*) x 1 cells\. I runs")  # as `write` gives it
_SIZES = ("SPECGRID", "DIMENS")
_SETTINGS = {*_SIZES, "COORD", "ZCORN", "COORDSYS", "MAPAXES", "BOX", "START", "PINCH", "MINPV", "GRIDFILE"}
_GEOMETRY = {"ACTNUM", "DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS"}
IN_MILLIDARCY = "permeability in millidarcy, for water at 20 C"
_MILLIDARCY = 9.869233e-16 * 998.21 * 9.80665 / 1.0016e-3  # as K in m/s, for water at 20 C: k rho g / mu


@dataclass(frozen=True)
class _Record:
    path: Path
    text: str
    line: int
    closed: bool
    repeated: bool

    def numbers(self) -> np.ndarray:
        return parse_numbers(self.path, self.text, self.line)


def recognises(text: str) -> bool:
    """Whether a slash closes a run of numbers that a keyword opens, or the name of an included file."""
    if "/" not in text:
        return False
    text = _COMMENT.sub("", text)
    return any(record.closed for record in _records({Path(): text}).values()) or bool(_INCLUDE.search(text))


def names_a_property(text: str) -> bool:
    """Whether this is a keyword file that was cut short. Read as a plain array, it would come out upside down."""
    return bool(re.search(r"^[ \t]*(PERM[XYZ]|PORO)[ \t]*(--.*)?$", text[:4096], re.MULTILINE))


def millidarcy(k_unit: str) -> float:
    """The K, in a unit such as "m/d", of a permeability of 1 mD to water at 20 C."""
    if not (unit := read_unit(k_unit, "speed")):
        raise InputError(f"{k_unit!r} is not a unit of K. Give a length per time, such as m/d.")
    return _MILLIDARCY * factor("m/s", unit)


def read(path: Path, text: str, shape: Shape | None, variable: str | None, k_unit: str | None) -> Raster:
    if own_size := _OWN_SIZE.search(text[:4096]):
        shape = int(own_size["ny"]), int(own_size["nx"])
    texts = _with_included(path, text)
    records = _records({file: _EDIT.sub(_blank_lines, content) for file, content in texts.items()})
    size = _size(records)
    names = [name for name in records if name not in _SETTINGS and not name.endswith("DIMS")]
    if variable is not None:
        _refuse_edits(texts, variable.strip().upper(), records)
    properties = [name for name in names if name not in _GEOMETRY]
    own = [name for name in properties if records[name].path == path]
    chosen = choose(path, names, variable, own or properties)
    for name in (*chosen, "ACTNUM"):
        _refuse_edits(texts, name, records)
    fields = [_cells(name, records[name], size, shape) for name in chosen]
    if "ACTNUM" in records and "ACTNUM" not in chosen:
        active = _cells("ACTNUM", records["ACTNUM"], size or fields[0].shape, shape)
        fields = [np.where(active == 0, np.nan, field) for field in fields]
    is_in_our_units = own_size and IN_MILLIDARCY not in text[: own_size.start()]  # as earlier releases wrote PERMX
    if k_unit is not None and chosen[0].startswith("PERM") and not is_in_our_units:
        if not k_unit:
            raise InputError(
                f"{path}: {chosen[0]} is a permeability in millidarcy. To have it converted to K, give --scale k and "
                "the unit of K: --k-unit m/d or the like to `prior train`, or else length and time in [units]."
            )
        fields = [field * millidarcy(k_unit) for field in fields]
    nz, ny, nx = fields[0].shape
    fields = [_face_north(field, records) for field in fields]
    if nz > 1 and 1 in (nx, ny):  # the top layer becomes the highest row
        return Raster(stacked(path, [field.reshape(1, nz, -1)[:, ::-1] for field in fields]), view="section")
    is_said = size or own_size or "COORD" in records or nz > 1 or ny == 1
    return Raster(stacked(path, fields), view="map" if is_said else "unsaid")


def write(file: TextIO, field: np.ndarray, name: str, title: str) -> None:
    """One keyword, to INCLUDE in a deck's GRID section. A cell without data is defaulted."""
    keyword = re.sub(r"^[^A-Z]+|[^A-Z0-9]", "", name.upper())[:8] or "VALUES"
    ny, nx = field.shape
    file.write(f"-- {' '.join(title.split())}\n-- {nx} x {ny} x 1 cells. I runs east, and J runs north.\n{keyword}\n")
    words = [f"{value:.9g}" if np.isfinite(value) else "1*" for value in field.flat]
    for start in range(0, len(words), 6):  # Eclipse reads only 132 characters of a line
        file.write(" ".join(words[start : start + 6]) + "\n")
    file.write("/\n")


def _with_included(path: Path, text: str) -> dict[Path, str]:
    """The text of the file, and of each that it includes, without comments. Names start at the first file's folder."""
    texts = {}
    waiting = [(path, text)]
    seen = {path.resolve()}
    for file, content in waiting:
        content = _COMMENT.sub("", content)
        texts[file] = _INCLUDE.sub(_blank_lines, content)
        for statement in _INCLUDE.finditer(content):
            place = f"{file}, line {_line_of(statement)}"
            mend = "Mend that, or export the property and ACTNUM to one file."
            if statement["keyword"].upper() != "INCLUDE":
                raise InputError(f"{place}: {statement['keyword']} names a grid file, which is not read. {mend}")
            included = path.parent / statement["name"].strip("'\" ").replace("\\", "/")
            if not included.is_file():
                raise InputError(f"{place}: the included file {included} is not there. {mend}")
            if included.resolve() not in seen:
                seen.add(included.resolve())
                waiting.append((included, read_text(included)))
        if file != path and _NUMERIC.match(content):
            raise InputError(f"{file}: this included file starts with numbers. Put their keyword above them.")
    return texts


def _line_of(match: re.Match[str]) -> int:
    return match.string.count("\n", 0, match.start(1)) + 1


def _blank_lines(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def _records(texts: dict[Path, str]) -> dict[str, _Record]:
    """The keywords that numbers follow."""
    records: dict[str, _Record] = {}
    for path, text in texts.items():
        keywords = list(_KEYWORD.finditer(text))
        line, position = 1, 0
        for keyword, end in zip(keywords, [*(later.start() for later in keywords[1:]), len(text)], strict=False):
            line += text.count("\n", position, keyword.end())
            position = keyword.end()
            body, *slash = _SLASH.split(text[position:end], maxsplit=1)
            if _NUMERIC.match(body):
                name = keyword[1].upper()
                records[name] = _Record(path, body, line, closed=bool(slash), repeated=name in records)
    return records


def _size(records: dict[str, _Record]) -> tuple[int, ...] | None:
    """(nz, ny, nx), where the file gives it."""
    record = next((records[name] for name in _SIZES if name in records), None)
    if record is None:
        return None
    path = record.path
    size = parse_numbers(path, re.split("[A-Za-z']", record.text)[0], record.line)[:3]
    if size.size < 3 or not np.all(np.isfinite(size) & (size >= 1) & (size == np.floor(size))):
        raise InputError(f"{path}, line {record.line}: the grid's size is not readable. Write it as NX NY NZ /.")
    dimensions = tuple(int(count) for count in size[::-1])
    require_room(path, dimensions)
    return dimensions


def _cells(name: str, record: _Record, size: tuple[int, ...] | None, shape: Shape | None) -> np.ndarray:
    path = record.path
    values = record.numbers()
    if not record.closed:
        last = record.line + record.text.rstrip().count("\n")
        raise InputError(
            f"{path}, line {last}: the values of {name} stop without a closing slash. "
            "Check that the file is complete and holds only numbers there, and end them with /."
        )
    if size is None:
        return as_layers(path, values, shape)
    if values.size != np.prod(size):
        raise InputError(
            f"{path}, line {record.line}: {name} holds {values.size} values, but the grid has "
            f"{' x '.join(map(str, size[::-1]))} cells. Correct the size, or export the whole property again."
        )
    return values.reshape(size)


def _refuse_edits(texts: dict[Path, str], name: str, records: dict[str, _Record]) -> None:
    """Reading past an edit would give values that the simulator never uses."""
    mend = "Edits are not applied: export the final values of the property to a file of their own."
    if (record := records.get(name)) and record.repeated:
        raise InputError(f"{record.path}, line {record.line}: {name} is given a second time. {mend}")
    for path, text in texts.items():
        for edit in _EDIT.finditer(text):
            target = 1 if edit[1].upper().startswith("COPY") else 0
            lines = edit[2].replace("'", " ").upper().split("\n")
            if any(line.split()[target : target + 1] == [name] for line in lines):
                raise InputError(f"{path}, line {_line_of(edit)}: {edit[1]} changes {name}. {mend}")


def _face_north(field: np.ndarray, records: dict[str, _Record]) -> np.ndarray:
    """Turn the field so that i runs east and j north. They are taken to, unless the pillars of COORD say otherwise."""
    if "COORD" not in records:
        return field
    _, ny, nx = field.shape
    record = records["COORD"]
    pillars = record.numbers()
    if pillars.size != 6 * (ny + 1) * (nx + 1):
        raise InputError(
            f"{record.path}, line {record.line}: COORD does not hold six numbers for each of "
            f"{nx + 1} x {ny + 1} pillars. Check the grid's size, or export the property alone."
        )
    tops = pillars.reshape(ny + 1, nx + 1, 6)[..., :2]
    along_i, along_j = np.array([tops[0, -1] - tops[0, 0], tops[-1, 0] - tops[0, 0]]) @ _map_axes(records)
    if abs(along_i[1]) > abs(along_i[0]):
        field, along_i, along_j = field.transpose(0, 2, 1), along_j, along_i
    return field[:, :: -1 if along_j[1] < 0 else 1, :: -1 if along_i[0] < 0 else 1]


def _map_axes(records: dict[str, _Record]) -> np.ndarray:
    """Rows: the directions on the map of COORD's x and y. MAPAXES gives a point on y, the origin and a point on x."""
    record, unit = records.get("MAPAXES"), np.eye(2)
    if record is None or (points := record.numbers()).size != 6:
        return unit
    axes = np.array([points[4:6] - points[2:4], points[0:2] - points[2:4]])
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    return axes / lengths if np.all(lengths > 0) else unit
