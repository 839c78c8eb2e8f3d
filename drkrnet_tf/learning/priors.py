"""Finding the prior that a user names, and holding it against the problem."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from drkrnet_tf.choices import CHOICES
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid, Pixels, typical_spacing
from drkrnet_tf.formats.examples import CELL_TOLERANCE
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.priors.files import read_prior
from drkrnet_tf.priors.gaussian import EstimatedPrior, GaussianPrior, IndependentPrior
from drkrnet_tf.priors.joint import JointPrior, LayeredPrior
from drkrnet_tf.priors.parameters import ParameterPrior
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.wording import field_symbol
from drkrnet_tf.storage.records import reading

SHIPPED = Path(__file__).parents[1] / "shipped"
PIXELS_IN_LENGTH = 16
FARTHEST = 5  # standard deviations of a reading of ln K from the nearest facies

PriorSource = Prior | str | Path | None


def locate(name: str | Path) -> Path:
    """The text "tp1" names the shipped prior; "./tp1" and Path("tp1") name a folder."""
    folder = SHIPPED / name if name in CHOICES["shipped"] else Path(name).expanduser()
    if not folder.exists():
        raise InputError(f"{name}: there is no such folder. The shipped priors are {', '.join(CHOICES['shipped'])}.")
    return folder


def _read(folder: Path) -> Prior:
    with reading(folder / "prior.json"):
        return read_prior(folder)


def prior_for(problem: Problem, source: PriorSource) -> Prior:
    """Without a source, it is the problem file's Gaussian model."""
    if source is None:
        if problem.prior is None:
            raise InputError(
                f"There is no prior. Give --prior a prior's folder or one of {', '.join(CHOICES['shipped'])}, "
                "or add a [prior] section to the problem file."
            )
        return _gaussian_field(problem.prior, problem.grid, f"ln {field_symbol(problem.flow)}", by_std=False)
    prior, grid = source if isinstance(source, Prior) else _read(locate(source)), problem.grid
    if prior.shape != grid.shape:
        raise InputError(
            f"The prior is for nx = {prior.shape[1]}, ny = {prior.shape[0]}, but the problem's grid has "
            f"nx = {grid.nx}, ny = {grid.ny}. Train a prior on fields of the grid's size, or change the grid."
        )
    cell = prior.record.get("cell")
    if cell and not np.allclose(cell, (grid.dx, grid.dy), rtol=CELL_TOLERANCE, atol=0):
        raise InputError(
            f"The prior's examples had cells of {cell[0]:.6g} x {cell[1]:.6g}, but the grid's are {grid.dx:.6g} x "
            f"{grid.dy:.6g}, so its correlation lengths would be wrong. Change the grid, or resample the examples. "
            "If their files misstate the size, or give it in another unit, train with --cell."
        )
    if missing := int((problem.active & ~prior.known).sum()):
        raise InputError(
            f"The prior's examples had no value in {missing:,} cells that are active in the problem. "
            "Mark those cells inactive in the problem file, or fill them in the examples."
        )
    return prior


def joint_prior(problem: Problem, field: Prior | None) -> JointPrior:
    """`field` for ln K, if the problem has that, and the problem's own priors for its other unknowns."""
    others = [_prior_of(unknown, problem) for unknown in problem.unknowns]
    layout = Layout.of(problem.active, problem.unknowns, problem.has_field)
    return JointPrior(layout, others if field is None else [field, *others])


def _prior_of(unknown: Unknown, problem: Problem) -> Prior:
    if isinstance(unknown, Parameters):
        return ParameterPrior(unknown)
    model = unknown.prior
    count = int(np.prod(unknown.shape(problem.grid.shape)))
    if isinstance(model, Path) or unknown.varies == "cell":
        return _by_cell(unknown, problem, count)
    if model.variance is None:  # the values are cells so far apart that they are independent
        return EstimatedPrior(replace(model, lengths=(1e-9, 1e-9)), Grid(count, 1), unknown.name, by_std=True)
    return IndependentPrior((1, count), model.mean, model.mean_std, model.variance**0.5)


def _by_cell(unknown: Unknown, problem: Problem, count: int) -> Prior:
    """For `count` cells, in all layers together."""
    model = unknown.prior
    pixels = _pixels_under(unknown) or Pixels.of(problem.grid)
    layers = count // len(pixels.index)
    is_plain = layers == 1 and unknown.centres is None
    if isinstance(model, Path):
        one_layer = _trained(model, unknown, problem)
    elif is_plain or model.variance == 0:
        one_layer = _gaussian_field(model, pixels.grid, unknown.name, by_std=True)
    else:  # it needs no eigenvectors, which would take long for each of a model's arrays
        one_layer = EstimatedPrior(model, pixels.grid, unknown.name, by_std=True)
    return one_layer if is_plain else LayeredPrior(one_layer, pixels, layers, unknown.layer_correlation)


def _pixels_under(unknown: Unknown) -> Pixels | None:
    """For cells that are not the grid's: pixels that resolve the correlation length, or else the usual cell."""
    if unknown.centres is None:
        return None
    width = typical_spacing(*unknown.centres) / 2
    if isinstance(unknown.prior, GaussianField) and unknown.prior.lengths:
        width = min(unknown.prior.lengths) / PIXELS_IN_LENGTH
    return Pixels.under(*unknown.centres, width)


def _trained(folder: Path, unknown: Unknown, problem: Problem) -> Prior:
    if unknown.centres is not None or unknown.layer_correlation:
        raise InputError(
            f"Unknown {unknown.name!r} has a trained prior, which needs cells of one size and independent layers. "
            "Give it `std` and `lengths` instead."
        )
    trained = prior_for(problem, folder)
    if trained.facies:
        raise InputError(
            f"The prior of unknown {unknown.name!r} is one of facies, and only ln K can have that. "
            "Train it with --likelihood gaussian, or give the unknown by zone."
        )
    return trained


def _gaussian_field(model: GaussianField, grid: Grid, name: str, by_std: bool) -> Prior:
    if model.variance == 0:
        return IndependentPrior(grid.shape, model.mean, model.mean_std, 0.0)
    if model.variance is None or model.lengths is None:
        return EstimatedPrior(model, grid, name, by_std)
    return GaussianPrior(model, grid)


def require_known_facies(problem: Problem, prior: Prior) -> None:
    """No sample could honour a reading of ln K that is far from every facies, such as a code taken for ln K."""
    if not (facies := prior.facies):
        return
    seen = problem.observations[problem.observations.kind == "lnk"]
    gaps = np.abs(seen.value[:, None] - facies.levels) / np.hypot(seen.sigma[:, None], facies.spreads)
    if (far := gaps.min(1) > FARTHEST).any():
        raise InputError(
            f"Reading {seen.names[far.argmax()]!r} gives ln K = {seen.value[far.argmax()]:g}, but the prior's facies "
            f"have ln K = {', '.join(f'{level:.4g}' for level in facies.levels)}. Use those in `facies = {{...}}`. "
            "If it is a measured value, raise its sigma."
        )
