"""Eclipse keyword files: a keyword, its values with i fastest and the top layer first, and a closing slash."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.io.grids.numbers import parse_numbers
from drkrnet_tf.io.grids.raster import Raster, Shape, as_layers, choose, require_room, stacked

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
_SETTINGS = {
    "DIMENS",
    "SPECGRID",
    "COORD",
    "ZCORN",
    "COORDSYS",
    "MAPAXES",
    "BOX",
    "START",
    "PINCH",
    "MINPV",
    "GRIDFILE",
}
_GEOMETRY = {"ACTNUM", "DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS"}


@dataclass(frozen=True)
class _Record:
    text: str
    line: int
    closed: bool
    repeated: bool


def recognises(text: str) -> bool:
    """Whether a slash closes a run of numbers that a keyword opens."""
    if "/" not in text:
        return False
    text = _COMMENT.sub("", text)
    return any(record.closed for record in _records(text).values())


def names_a_property(text: str) -> bool:
    """Whether this is a keyword file that was cut short. Read as a plain array, it would come out upside down."""
    return bool(re.search(r"^[ \t]*(PERM[XYZ]|PORO)[ \t]*(--.*)?$", text[:4096], re.MULTILINE))


def read(path: Path, text: str, shape: Shape | None, variable: str | None) -> Raster:
    text = _COMMENT.sub("", text)
    records = _records(_EDIT.sub(lambda edit: "\n" * edit[0].count("\n"), text))
    size = _size(path, records)
    names = [name for name in records if name not in _SETTINGS and not name.endswith("DIMS")]
    if variable is not None:
        _refuse_edits(path, text, variable.strip().upper(), records)
    chosen = choose(path, names, variable, [name for name in names if name not in _GEOMETRY])
    for name in (*chosen, "ACTNUM"):
        _refuse_edits(path, text, name, records)
    fields = [_cells(path, name, records[name], size, shape) for name in chosen]
    if "ACTNUM" in records and "ACTNUM" not in chosen:
        active = _cells(path, "ACTNUM", records["ACTNUM"], size or fields[0].shape, shape)
        fields = [np.where(active == 0, np.nan, field) for field in fields]
    nz, ny, nx = fields[0].shape
    fields = [_face_north(path, field, records) for field in fields]
    if nz > 1 and 1 in (nx, ny):  # a vertical section: the top layer becomes the highest row
        fields = [field.reshape(1, nz, -1)[:, ::-1] for field in fields]
    return Raster(stacked(path, fields))


def _records(text: str) -> dict[str, _Record]:
    """The keywords that numbers follow."""
    records: dict[str, _Record] = {}
    keywords = list(_KEYWORD.finditer(text))
    line, position = 1, 0
    for keyword, end in zip(keywords, [*(later.start() for later in keywords[1:]), len(text)], strict=False):
        line, position = line + text.count("\n", position, keyword.end()), keyword.end()
        body, *slash = _SLASH.split(text[position:end], maxsplit=1)
        if _NUMERIC.match(body):
            name = keyword[1].upper()
            records[name] = _Record(body, line, closed=bool(slash), repeated=name in records)
    return records


def _size(path: Path, records: dict[str, _Record]) -> tuple[int, ...] | None:
    """(nz, ny, nx), where the file gives it."""
    record = records.get("SPECGRID") or records.get("DIMENS")
    if record is None:
        return None
    size = parse_numbers(path, re.split("[A-Za-z']", record.text)[0], record.line)[:3]
    if size.size < 3 or not np.all(np.isfinite(size) & (size >= 1) & (size == np.floor(size))):
        raise InputError(f"{path}, line {record.line}: the grid's size is not readable. Write it as NX NY NZ /.")
    dimensions = tuple(int(count) for count in size[::-1])
    require_room(path, dimensions)
    return dimensions


def _cells(path: Path, name: str, record: _Record, size: tuple[int, ...] | None, shape: Shape | None) -> np.ndarray:
    values = parse_numbers(path, record.text, record.line)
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


def _refuse_edits(path: Path, text: str, name: str, records: dict[str, _Record]) -> None:
    """Reading past an edit would give values that the simulator never uses."""
    mend = "Edits are not applied: export the final values of the property to a file of their own."
    if name in records and records[name].repeated:
        raise InputError(f"{path}, line {records[name].line}: {name} is given a second time. {mend}")
    for edit in _EDIT.finditer(text):
        target = 1 if edit[1].upper().startswith("COPY") else 0
        if any(line.replace("'", " ").upper().split()[target : target + 1] == [name] for line in edit[2].split("\n")):
            line = text.count("\n", 0, edit.start(1)) + 1
            raise InputError(f"{path}, line {line}: {edit[1]} changes {name}. {mend}")


def _face_north(path: Path, field: np.ndarray, records: dict[str, _Record]) -> np.ndarray:
    """Turn the field so that i runs east and j north. They are taken to, unless the pillars of COORD say otherwise."""
    if "COORD" not in records:
        return field
    _, ny, nx = field.shape
    pillars = parse_numbers(path, records["COORD"].text, records["COORD"].line)
    if pillars.size != 6 * (ny + 1) * (nx + 1):
        raise InputError(
            f"{path}, line {records['COORD'].line}: COORD does not hold six numbers for each of "
            f"{nx + 1} x {ny + 1} pillars. Check the grid's size, or export the property alone."
        )
    tops = pillars.reshape(ny + 1, nx + 1, 6)[..., :2]
    along_i, along_j = np.array([tops[0, -1] - tops[0, 0], tops[-1, 0] - tops[0, 0]]) @ _map_axes(path, records)
    if abs(along_i[1]) > abs(along_i[0]):
        field, along_i, along_j = field.transpose(0, 2, 1), along_j, along_i
    return field[:, :: -1 if along_j[1] < 0 else 1, :: -1 if along_i[0] < 0 else 1]


def _map_axes(path: Path, records: dict[str, _Record]) -> np.ndarray:
    """Rows: the directions on the map of COORD's x and y. MAPAXES gives a point on y, the origin and a point on x."""
    record, unit = records.get("MAPAXES"), np.eye(2)
    if record is None or (points := parse_numbers(path, record.text, record.line)).size != 6:
        return unit
    axes = np.array([points[4:6] - points[2:4], points[0:2] - points[2:4]])
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    return axes / lengths if np.all(lengths > 0) else unit
