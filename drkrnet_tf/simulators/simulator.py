"""What every outside simulator promises."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown


def refusal(unknown: Unknown, words: str) -> InputError:
    return InputError(f"Unknown {unknown.name!r}: {words}.")


def shaped(
    problem: Problem, unknown: Unknown, cells: np.ndarray, periods: np.ndarray, spans_layers: bool = True
) -> tuple[Unknown, list[str]]:
    """The unknown with its mask, and notes. It acts in these `cells`, (layers, ny, nx), and `periods`.

    If its target `spans_layers`, as an array does, it keeps an axis for them even where it acts in only one.
    """
    if unknown.mask is not None:
        return unknown, []
    mesh = problem.mesh
    if unknown.layers and max(unknown.layers) >= len(cells):
        raise refusal(unknown, f"there is no layer {max(unknown.layers) + 1}, of {len(cells)}. Count them from 1")
    if unknown.periods not in (None, len(periods)):
        raise refusal(unknown, f"the model has {len(periods)} periods, not {unknown.periods}. Remove `periods`")
    if unknown.layers:
        cells = cells & np.isin(np.arange(len(cells)), unknown.layers)[:, None, None]
    try:
        unknown, outside = unknown.zoned(np.logical_or.reduce(cells), problem.grid, mesh)
    except InputError as error:
        raise refusal(unknown, str(error).removesuffix(".")) from error
    notes = [f"{unknown.target} is held as given in {outside:,} cells that lie in no zone of {unknown.name!r}."]
    layers = np.array([layer.any() for layer in cells])
    if unknown.varies == "cell":
        is_layered = layers.sum() > 1 or (spans_layers and len(unknown.layers or layers) > 1)
        unknown = _by_cell(problem, unknown, cells if is_layered else cells[layers.argmax()])
    else:
        zones = np.ones(len(unknown.zone_names), bool)
        masks: dict[str, np.ndarray] = {"uniform": np.ones((), bool), "zone": zones, "layer": layers, "period": periods}
        unknown = replace(unknown, mask=masks[unknown.varies])
    return unknown, notes if outside else []


def _by_cell(problem: Problem, unknown: Unknown, cells: np.ndarray) -> Unknown:
    mesh = problem.mesh
    plan = mesh.plan if mesh else problem.grid.shape
    unknown = replace(unknown, mask=cells.reshape(*cells.shape[:-2], *plan))
    if mesh and not mesh.is_even:
        if isinstance(unknown.prior, Path):
            raise refusal(unknown, "a trained prior needs equal cells. Give `std` and `lengths` in its place")
        return replace(unknown, centres=(mesh.centres[0].reshape(plan), mesh.centres[1].reshape(plan)))
    if mesh and not isinstance(unknown.prior, Path):  # whose angle is from east, and is used from the grid's rows
        return replace(unknown, prior=replace(unknown.prior, angle=unknown.prior.angle - mesh.angle))
    return unknown


Blocks = Mapping[str, np.ndarray]  # ln K, if there is a field, and each other unknown, under their names


class RunFailed(Exception):
    """This field has no prediction, though others may. An InputError, in contrast, stops the whole job."""


class Outage(Exception):
    """The simulator could not be reached. That says nothing of the field, so the run is tried again and never kept."""


class Simulator:
    """`outputs` and `adjoint` are called in a worker process, in an empty working folder.

    A field is float64 ln K, (ny, nx), with row 0 the lowest y and with 0 in inactive cells. Readings of ln K itself are
    not among `observations`, since they need no simulator. `asked` is those followed by the `forecasts`. `masks` has
    the shape of each block, and is false where a value has no meaning. `notes` are for the user, and so is `advice`
    when most runs fail. A kept failure whose reason starts with one of `doubtful_failures` is run again.

    Its `str` goes into results, which are handed on. So that holds no path, no arguments and no credentials.
    """

    has_adjoint = False
    advice = "Mend that."
    notes: tuple[str, ...] = ()
    doubtful_failures: tuple[str, ...] = ()

    def completed(self, problem: Problem) -> Problem:
        """The problem with a mask for each unknown. Here, only the problem file can tell their shapes."""
        flow = problem.flow
        is_spatial = problem.has_field or any(one.varies in ("cell", "zone") for one in problem.unknowns)
        if isinstance(flow, NoFlow) and not flow.has_grid and flow.mesh is None and is_spatial:
            raise InputError(
                "There is no [grid] of cells, and only a MODFLOW 6 model has its own. Add one, with nx, ny, x and y."
            )
        layers = flow.layers if isinstance(flow, NoFlow) else None
        cells = np.broadcast_to(problem.active, (layers or 1, *problem.grid.shape))
        unknowns = []
        notes = list(problem.notes)
        if "date" in problem.observations.details:
            notes.append("The readings' dates are not used. To count time by them, give `start` and [units].")
        for unknown in problem.unknowns:
            if unknown.mask is None and unknown.varies == "period" and unknown.periods is None:
                raise refusal(unknown, "only a MODFLOW 6 model tells how many periods there are. Add `periods`")
            if unknown.mask is None and unknown.varies == "layer" and layers is None:
                raise refusal(unknown, "only a MODFLOW 6 model tells how many layers there are. Add them to [grid]")
            unknown, more = shaped(problem, unknown, cells, np.ones(unknown.periods or 0, bool))
            unknowns.append(unknown)
            notes += more
        return replace(problem, unknowns=tuple(unknowns), notes=tuple(dict.fromkeys(notes)))

    def bound(self, problem: Problem) -> Self:
        """A copy that is ready to run for this problem."""
        problem = self.completed(problem)
        bound = copy.copy(self)
        seen = problem.observations
        bound._bind(problem, seen[seen.kind != "lnk"])
        return bound

    def _bind(self, problem: Problem, observations: Observations) -> None:
        if not len(observations):
            raise InputError("All readings are of ln K, so a simulator has nothing to predict. Add other readings.")
        if len(observations) < len(problem.observations) and not problem.has_field:
            raise InputError("Readings of ln K need a field of ln K. Add a [prior] for it, or leave them out.")
        if problem.forecasts and "lnk" in problem.forecasts.kind:
            raise InputError("A simulator does not forecast ln K, which the result's maps show. Leave those rows out.")
        self.grid = problem.grid
        self.active = problem.active
        self.observations = observations
        self.forecasts = problem.forecasts
        self.asked = Observations.joined([observations, *filter(None, [problem.forecasts])])
        self.unknowns = problem.unknowns
        self.masks = {LNK: problem.active} if problem.has_field else {}
        self.masks |= {one.name: one.mask for one in problem.unknowns if one.mask is not None}
        if problem.unknowns or problem.forecasts:  # an adjoint is that of the readings, by the field
            self.has_adjoint = False

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        """All that is `asked`, for one sample."""
        return self.predict_unknowns(unknowns) if self.unknowns else self.predict(unknowns[LNK])

    def predict(self, field: np.ndarray) -> np.ndarray:
        """All that is `asked`, where only ln K is unknown."""
        return self.predict_unknowns({LNK: field})

    def predict_unknowns(self, unknowns: Blocks) -> np.ndarray:
        raise InputError(f"{type(self).__name__} takes no [[unknowns]]. Define its method predict_unknowns.")

    def adjoint(self, field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of weights . predict(field), as (ny, nx)."""
        raise NotImplementedError

    def lnk(self, unknowns: Blocks) -> np.ndarray:
        """ln K of a batch of samples, with NaN in inactive cells. Where K is not unknown, it is (samples, 0, 0)."""
        if LNK in self.masks:
            return np.where(self.active, unknowns[LNK], np.nan).astype(np.float32)
        return np.empty((len(unknowns[self.unknowns[0].name]), 0, 0), np.float32)

    def field_in(self, lnk: np.ndarray) -> np.ndarray:
        """The field's own block, from a batch that `lnk` gave."""
        return lnk

    def identity(self) -> Iterator[object]:
        """All that the predictions depend on besides the sample, as bytes or as things with a steady repr."""
        seen = self.asked
        yield from (type(self).__name__, self.grid, self.active.tobytes(), seen.names)
        yield from (array.tolist() for array in (seen.x, seen.y, seen.kind, seen.test, *seen.details.values()))
        if self.unknowns or self.forecasts:
            yield len(self.observations), [(name, mask.shape) for name, mask in self.masks.items()]
        for one in self.unknowns:
            yield from (one.target, one.varies, one.is_factor, one.layers, self.masks[one.name].tobytes())
            yield None if one.zones is None else one.zones.tolist()

    def own_identity(self) -> list[object]:
        """The part of that which a kind of simulator adds. It does not depend on which readings are asked for."""
        return list(self.identity())[len(list(Simulator.identity(self))) :]
