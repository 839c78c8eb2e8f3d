"""PEST's files of covariances and of ensembles. A covariance stays sparse, so that it grows with what it holds."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from drkrnet_tf.errors import InputError, listed, optional_module
from drkrnet_tf.formats.text import decoding, read_bytes, read_text
from drkrnet_tf.simulators.pest.control import fortran_number

Matrix = tuple[sparse.coo_array, list[str], list[str]]  # with the names of its rows and of its columns


def read_covariance(path: Path, wanted: np.ndarray) -> sparse.csr_array:
    """Among the `wanted` names, in their order. As in PEST++, the suffix tells the format."""
    reader = {".jcb": _binary, ".jco": _binary, ".bin": _binary, ".unc": _uncertainty}.get(path.suffix.lower(), _text)
    with decoding(path, "a PEST covariance matrix"):
        matrix, rows, columns = reader(path)
    matrix = matrix.tocsr()[positions(path, rows, wanted)][:, positions(path, columns, wanted)]
    if not np.isfinite(matrix.data).all() or (matrix.diagonal() <= 0).any():
        raise InputError(f"{path}: a variance is not above 0, or an entry is no number. Mend it.")
    return matrix


def read_ensemble(path: Path) -> pd.DataFrame:
    """A row for each realisation."""
    with decoding(path, "a PEST ensemble"):
        if path.suffix.lower() != ".csv":
            matrix, rows, columns = _binary(path)
            return pd.DataFrame(matrix.toarray(), rows, columns)
        table = pd.read_csv(path, index_col=0).astype(float)
    return table.rename(columns=lambda name: name.strip().lower(), index=lambda name: str(name).strip().lower())


def positions(path: Path | str, names: list[str], wanted: np.ndarray) -> np.ndarray:
    index = pd.Index(names)
    if index.has_duplicates:
        raise InputError(f"{path} has {index[index.duplicated()][0]!r} twice. Keep one.")
    found = index.get_indexer(wanted)
    if (found < 0).any():
        raise InputError(f"{path} lacks {listed(wanted[found < 0].tolist(), 5)}. Give one that has all that are used.")
    return found


def _binary(path: Path) -> Matrix:
    """The header has the numbers of columns, rows and entries. The first two are negative in PEST's own format."""
    content = read_bytes(path)
    width, height, count = np.frombuffer(content, "<i4", 3).tolist()
    if width == 0:
        values, rows, columns = optional_module("pyemu", "pest").Matrix.read_dense(str(path))
        return sparse.coo_array(values), list(rows), list(columns)
    is_old = width < 0
    width, height = abs(width), abs(height)
    entries = np.frombuffer(content, "<i4,<f8" if is_old else "<i4,<i4,<f8", count, 12)
    places = np.divmod(entries["f0"] - 1, height)[::-1] if is_old else (entries["f0"], entries["f1"])
    columns = np.frombuffer(content, "S12" if is_old else "S200", width, 12 + entries.nbytes)
    rows = np.frombuffer(content, "S20" if is_old else "S200", height, 12 + entries.nbytes + columns.nbytes)
    names = [[name.decode().strip().lower() for name in axis] for axis in (rows, columns)]
    return sparse.coo_array((entries["f1" if is_old else "f2"], places), (height, width)), names[0], names[1]


def _text(path: Path) -> Matrix:
    numbers, *lists = re.split(r"(?m)^\s*\*.*$", read_text(path).lower())
    height, width, code, *words = numbers.split()
    values = np.array([fortran_number(word) for word in words])
    matrix = sparse.diags_array(values) if code == "-1" else values.reshape(int(height), int(width))
    if matrix.shape != (len(lists[0].split()), len(lists[-1].split())):
        raise ValueError("it has more or fewer names than rows")
    return sparse.coo_array(matrix), lists[0].split(), lists[-1].split()


def _uncertainty(path: Path) -> Matrix:
    blocks = []
    names: list[str] = []
    text = re.sub(r"(?m)(^|\s)#.*", "", read_text(path))
    for kind, body in re.findall(r"(?ims)^\s*start\s+(\w+)(.*?)^\s*end\s", text + "\n"):
        pairs = [line.split(maxsplit=1) for line in body.split("\n") if line.strip()]
        entries = {key.lower(): value.strip(" \t\"'") for key, value in pairs}
        if kind.lower() == "standard_deviation":
            factor = fortran_number(entries.pop("std_multiplier", "1"))
            blocks.append(sparse.diags_array([(factor * fortran_number(std)) ** 2 for std in entries.values()]))
            names += entries
        elif unknown := entries.keys() - {"file", "variance_multiplier"}:
            raise InputError(
                f"{path}: {min(unknown)} in a block {kind} cannot be honoured. Name a matrix with its names."
            )
        else:
            matrix, own, _ = _text(path.parent / entries["file"].replace("\\", "/"))
            blocks.append(matrix * fortran_number(entries.get("variance_multiplier", "1")))
            names += own
    return sparse.coo_array(sparse.block_diag(blocks)), names, names
