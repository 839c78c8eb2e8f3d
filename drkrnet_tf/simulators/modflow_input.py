"""Reading a MODFLOW 6 simulation, and rewriting it to take K from one file and to save every head in another."""

import re
import tempfile
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError, optional_module
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.simulators.program import Template, read_template, write_template

HEADS = "drkrnet.hds"
_PLACEMENT = ("xorigin", "yorigin", "angrot")
_OUTPUTS = (".hds", ".hed", ".cbc", ".cbb", ".bud", ".lst", ".list", ".grb")


@dataclass(frozen=True, eq=False)
class ModflowInput:
    """Arrays are in MODFLOW's order, (layer, row, column) with the first row north.

    `start` is the starting head. A run must write each of `conductivities` to its `array_file`. `placement` is
    XORIGIN, YORIGIN and ANGROT.
    """

    template: Template
    conductivities: dict[str, np.ndarray]
    active: np.ndarray
    start: np.ndarray
    steps: int
    duration: float
    starts_transient: bool
    placement: tuple[float, ...]


def array_file(name: str) -> str:
    return f"drkrnet_{name}.txt"


def read_modflow(folder: Path, name: str | None, grid: Grid) -> ModflowInput:
    """The user's folder is only read."""
    flopy, template = optional_module("flopy", "modflow"), read_template(folder)
    if "mfsim.nam" not in template:
        raise InputError(f"{folder} has no mfsim.nam. Name the folder of a MODFLOW 6 simulation.")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        write_template(_without_outputs(template), Path(scratch))
        try:
            simulation = flopy.mf6.MFSimulation.load(sim_ws=scratch, verbosity_level=0)
            model = _flow_model(simulation, name, folder)
            _require_grid(model, grid, folder)
            k, idomain, periods = _conductivities(model.npf), model.dis.idomain.array, simulation.tdis.perioddata.array
            arrays = k, np.ones(k["k"].shape, bool) if idomain is None else idomain > 0, model.ic.strt.array
            timing = int(periods["nstp"].sum()), float(periods["perlen"].sum()), _starts_transient(model)
            placement = tuple(float(getattr(model.dis, key).get_data() or 0) for key in _PLACEMENT)
            _take_from_files(_within(Path(scratch), model.npf.filename), k)
            _save_all_heads(model, Path(scratch))
        except InputError:
            raise
        except Exception as error:  # FloPy raises many kinds
            reason = " ".join(str(error).replace(scratch, str(folder)).split())[:400]
            mend = "Check that mf6 runs there, and that all input files lie within that folder."
            raise InputError(f"{folder}: FloPy cannot read the simulation ({reason}). {mend}") from error
        return ModflowInput(read_template(Path(scratch)), *arrays, *timing, placement)


def _without_outputs(template: Template) -> Template:
    """Without what an earlier run of MODFLOW left, unless an input file reads it, as it may its starting heads."""
    inputs = {path: file for path, file in template.items() if not path.lower().endswith(_OUTPUTS)}
    text = b"\n".join(content or b"" for content, _ in inputs.values())
    read = b"\n".join(re.findall(rb"(?i)(?:open/close|filein)\s+(.*)", text)).decode(errors="replace")
    return {path: file for path, file in template.items() if path in inputs or Path(path).name in read}


def _flow_model(simulation: Any, name: str | None, folder: Path) -> Any:
    models = {key.lower(): simulation.get_model(key) for key in simulation.model_names}
    models = {key: model for key, model in models.items() if model.model_type.lower().startswith("gwf")}
    if name is None and len(models) == 1:
        return models.popitem()[1]
    if (name or "").lower() not in models:
        raise InputError(f"{folder}: the flow models are {', '.join(models) or 'none'}. Choose one with --model.")
    return models[str(name).lower()]


def _require_grid(model: Any, grid: Grid, folder: Path) -> None:
    mend = "Use a command of your own to put the field on this model's cells."
    if model.modelgrid.grid_type != "structured":
        raise InputError(f"{folder}: the model has no DIS package, so its cells are not rows and columns. {mend}")
    dx, dy = model.dis.delr.array, model.dis.delc.array
    if not all(np.allclose(sizes, sizes[0], rtol=1e-4) for sizes in (dx, dy)):
        raise InputError(f"{folder}: the model's cells differ in size. {mend}")
    if (len(dy), len(dx)) != grid.shape or not np.allclose([dx[0], dy[0]], [grid.dx, grid.dy], rtol=1e-3):
        raise InputError(
            f"{folder}: the model's grid is not the problem's. "
            f"In [grid], set nx = {len(dx)}, ny = {len(dy)} and cell = [{dx[0]:.9g}, {dy[0]:.9g}]."
        )


def _starts_transient(model: Any) -> bool:
    """With a storage package, a period is transient until one is said to be steady."""
    storage = model.get_package("sto")
    return storage is not None and not storage.steady_state.get_data(0)


def _conductivities(npf: Any) -> dict[str, np.ndarray]:
    """K, and K22 and K33 where they are given as values, not as ratios that follow K by themselves."""
    given = [name for name in ("k22", "k33") if getattr(npf, name).has_data()]
    names = ["k", *(name for name in given if not getattr(npf, f"{name}overk").get_data())]
    return {name: np.array(getattr(npf, name).array, float) for name in names}


def _take_from_files(npf: Path, names: Collection[str]) -> None:
    """Replace these arrays of the GRIDDATA block. Each runs from its name to the next name."""
    lines, inside, dropping = [], False, False
    for line in npf.read_text(encoding="latin-1").splitlines():
        first, second, *_ = [*line.lower().split(), "", ""]
        if first in ("begin", "end"):
            inside, dropping = (first, second) == ("begin", "griddata"), False
        elif inside and first[:1].isalpha() and first not in ("constant", "internal", "open/close"):
            dropping = first in names
            lines += [f"  {first}", f"    OPEN/CLOSE {array_file(first)}"] if dropping else []
        lines += [] if dropping else [line]
    if f"    OPEN/CLOSE {array_file('k')}" not in lines:
        raise InputError(f"{npf.name}: K is not in its GRIDDATA block. Move it there.")
    npf.write_text("\n".join(lines) + "\n", encoding="latin-1")


def _save_all_heads(model: Any, folder: Path) -> None:
    control = model.get_package("oc")
    if control is None:
        names = _within(folder, model.name_file.filename)
        names.write_bytes(re.sub(rb"(?im)^(?=[ \t]*END\s+PACKAGES)", b"  OC6 drkrnet.oc\n", names.read_bytes()))
    _within(folder, control.filename if control else "drkrnet.oc").write_text(
        f"BEGIN OPTIONS\n  HEAD FILEOUT {HEADS}\nEND OPTIONS\nBEGIN PERIOD 1\n  SAVE HEAD ALL\nEND PERIOD\n"
    )


def _within(folder: Path, name: str) -> Path:
    """A file outside the copy is the user's own, and must not be rewritten."""
    if not (folder / name).resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{name} lies outside the simulation's folder. Move it there, and give its relative path.")
    return folder / name
