"""Notes on where a MODFLOW model and a problem may not mean the same."""

import re
from collections.abc import Iterator

import numpy as np

from drkrnet_tf.fields.grid import PLACE_TOLERANCE, Grid
from drkrnet_tf.formats.tables.headings import unit
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import SECONDS, Problem
from drkrnet_tf.simulators.mf6.model import Model
from drkrnet_tf.simulators.mf6.readings import Source

# MODFLOW's names of units, with their sizes in seconds or metres, and the ways in which a heading may write them.
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "years": 31_557_600}
_SECONDS |= {"weeks": 604_800, "months": 2_629_800}
_TIME_WORDS = {
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|days?",
    "weeks": "wks?|weeks?",
    "months": "months?",
    "years": "a|y|yrs?|years?",
}
_METRES = {"meters": 1, "m": 1, "feet": 0.3048, "ft": 0.3048, "centimeters": 0.01, "cm": 0.01, "mm": 0.001}


def about(
    model: Model, problem: Problem, layer: int | None, seen: Observations, sources: list[list[Source]]
) -> Iterator[str]:
    """`layer` is the field's, from 0, if there is one. `sources` are those of the readings and forecasts, `seen`."""
    if layer is not None:
        yield from _about_cells(model, layer, problem.active[::-1])
    yield from _about_unknowns(model, problem)
    if (not isinstance(problem.flow, NoFlow) or problem.flow.has_grid) and (seen.kind != "output").any():
        yield from _about_place(model, problem.grid)
    yield from _about_layers(model, layer, seen, sources)
    yield from _about_units(model, problem, seen)


def _about_unknowns(model: Model, problem: Problem) -> Iterator[str]:
    variables = {unknown.target.rpartition(".")[2] for unknown in problem.unknowns}
    if variables & {"k", "k22", "k33"} and model.varied.any():
        yield f"MODFLOW's TVK package overrides the unknown conductivity in {model.varied.sum():,} cell(s)."
    if variables & {"ss", "sy"} and "TVS6" in model.package("sto").options:
        yield "MODFLOW's TVS package overrides the storage where it sets it, whatever the unknowns."
    if "rhk" in variables and any(b"bedk" in model.files.read(one.file).lower() for one in model.packages):
        yield "Where a PERIOD block of SFR sets BEDK, that overrides sfr.rhk. To change it too, scale sfr.bedk."
    for name in sorted(model.conductivities.keys() - variables) if "k" in variables else ():
        yield f"npf.{name} is given in its own right, so it stays as it is while npf.k changes."


def _about_cells(model: Model, layer: int, active: np.ndarray) -> Iterator[str]:
    """`layer` is the field's, from 0, and `active` has the problem's cells in MODFLOW's order."""
    if unseen := int((active & ~model.cells.active[layer]).sum()):
        yield f"{unseen:,} cells are active in the problem but not in MODFLOW. Mark them in flow.active."
    if varied := int((active & model.varied[layer]).sum()):
        yield (
            f"MODFLOW's TVK package overrides the conductivity in {varied:,} cell(s) of the field. There, the field "
            "holds only until TVK sets its own value. If that is not meant, take those cells out of TVK."
        )


def _about_place(model: Model, grid: Grid) -> Iterator[str]:
    x, y, angle = model.cells.placement
    if angle % 360:
        yield (
            f"MODFLOW's grid is turned by {angle:g} degrees, and that is not applied. The readings' x and y must "
            "run along its rows and columns, not east and north."
        )
    corner = np.array([grid.x[0], grid.y[0]])
    slack = PLACE_TOLERANCE * min(grid.dx, grid.dy)
    if (x or y) and corner.any() and not np.allclose(corner, [x, y], rtol=0, atol=slack):
        yield (
            f"MODFLOW's lower left corner is at ({x:.9g}, {y:.9g}), but is taken to be that of [grid], "
            f"({corner[0]:.9g}, {corner[1]:.9g}). If the readings have map coordinates, make them agree."
        )


def _about_layers(model: Model, layer: int | None, seen: Observations, sources: list[list[Source]]) -> Iterator[str]:
    unplaced = np.isnan([seen.detail(name) for name in ("layer", "screen_top", "screen_bottom")]).all(0)
    if count := int((unplaced & np.array([len(own) > 1 for own in sources])).sum()):
        yield (
            f"{count:,} reading(s) have neither a layer nor a screen, and are read as wells open to all layers. "
            "Give a column headed `layer`, or the elevations `screen_top` and `screen_bottom`."
        )
    if layer is not None and model.cells.shape[0] > 1 and (count := int((unplaced & (seen.kind != "output")).sum())):
        yield (
            f"{count:,} reading(s) have no layer, and are read in the field's, layer {layer + 1}. "
            "For another, give its number in a column headed `layer`."
        )
    cells = model.cells
    above = seen.detail("screen_bottom") > [cells.tops.flat[own[0].cell] for own in sources]
    below = seen.detail("screen_top") < [cells.bottoms.flat[own[-1].cell] for own in sources]
    if (missed := (above | below) & np.isnan(seen.detail("layer")) & [own[0].cell != NO_CELL for own in sources]).any():
        yield (
            f"The screens of {missed.sum():,} reading(s), such as {seen.names[missed.argmax()]!r}, meet no active "
            "cell, and the nearest is read. Check that they are elevations, in the model's unit."
        )


def _about_units(model: Model, problem: Problem, seen: Observations) -> Iterator[str]:
    timing = model.timing
    if timing.unit in _SECONDS and SECONDS.get(problem.units.time or "") not in (None, _SECONDS[timing.unit]):
        yield f"[units] has time in {problem.units.time}, and MODFLOW in {timing.unit}. Numbers are read in MODFLOW's."
    if not timing.steady.all() and (count := int(np.isnan(seen.detail("time")).sum())):
        yield (
            f"{count:,} reading(s) have no time, and are read at the model's end, {timing.duration:g}. "
            "For another, give it as a number in a column headed `time`."
        )
    if not (timing.is_one_step and timing.steady[0]):
        for heading in dict.fromkeys(seen.wording.time_headings):
            yield from _other_unit("time", heading, _SECONDS.get(_time_unit(heading)), timing.unit, _SECONDS)
    for heading in dict.fromkeys(seen.wording.value_headings):
        yield from _other_unit("value", heading, _METRES.get(unit(heading) or ""), model.cells.length_unit, _METRES)


def _time_unit(heading: str) -> str:
    """The unit that follows the heading's first word, as in `time (days)` and `t_min`."""
    words = re.findall(r"[a-z]+", heading.casefold())
    later = words[1:] or words
    return next((name for word in later for name, forms in _TIME_WORDS.items() if re.fullmatch(forms, word)), "")


def _other_unit(role: str, heading: str, size: float | None, own: str, sizes: dict) -> Iterator[str]:
    if size and own in sizes and size != sizes[own]:
        yield (
            f"The column {heading!r} is read in {own}, MODFLOW's unit, and is not converted. "
            f"To convert it, set scale = {{ {role} = {size / sizes[own]:.12g} }} in [observations]."
        )
