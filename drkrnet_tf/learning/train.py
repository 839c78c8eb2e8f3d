"""Learning a prior from example fields, and a surrogate from one problem's flow."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from drkrnet_tf.choices import require_choice
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.fields.facies import find_facies, likeness
from drkrnet_tf.fields.statistics import relative_error
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.learning.figure import prior_figure
from drkrnet_tf.learning.priors import PriorSource, prior_for
from drkrnet_tf.priors.facies import FLOW_SHARE, complete_facies_prior, fit_flow
from drkrnet_tf.priors.files import PRIOR_FILES, write_prior
from drkrnet_tf.priors.learned import LearnedPrior, complete_prior
from drkrnet_tf.priors.vae import FaciesVae, VaeSettings, train_vae
from drkrnet_tf.problem.flow import flow_fingerprint
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.style import save_figure
from drkrnet_tf.seeds import require_seed
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.surrogate.surrogate import Surrogate, write_surrogate
from drkrnet_tf.surrogate.training import fit_surrogate
from drkrnet_tf.training.checkpoint import Schedule
from drkrnet_tf.training.jobs import training_job
from drkrnet_tf.training.monitor import exported_files

_QUICK = {
    "appendix": Schedule(32, 2e-3, steps=2500, clip=1000.0),
    "compact": Schedule(64, 3e-3, steps=4000, clip=1000.0),
    "surrogate": Schedule(4, 3e-3, steps=3000, clip=0.1),
}
_PAPER_RATES = {"appendix": 1e-4, "compact": 1e-4, "surrogate": 1e-3}
_PAPER_EPOCHS = {"appendix": 200, "compact": 200, "surrogate": 100}
_PAPER_BATCH = 100


def choose_schedule(network: str, name: str, examples: int, steps: int | None, minutes: float | None) -> Schedule:
    """`steps` takes the place of the schedule's length. So does `minutes`, up to the paper's number of epochs."""
    require_choice("schedule", name)
    if not (steps is None or steps >= 1) or not (minutes is None or minutes > 0):
        raise InputError("The number of steps or minutes must be more than 0.")
    paper = Schedule(_PAPER_BATCH, _PAPER_RATES[network], steps=1, decay=False)
    schedule = paper if name == "paper" else _QUICK[network]
    longest = _PAPER_EPOCHS[network] * max(1, examples // schedule.batch_size)
    usual = longest if name == "paper" or minutes else min(longest, schedule.steps or longest)
    return replace(schedule, steps=steps or usual, minutes=minutes)


MAX_DIMENSION, MAX_FACIES_DIMENSION = 64, 40
SCORED_VALUES = 4_000_000
BYTES_PER_CELL = 1200  # of activations and their gradients, for each field of a batch


def train_prior(
    fields: np.ndarray | Sequence[np.ndarray],
    *,
    window: int | tuple[int, int] | None = None,
    cell: tuple[float, float] | None = None,
    dimension: int | None = None,
    likelihood: str = "auto",
    architecture: str | None = None,
    decoder: str = "auto",
    symmetry: str | Collection[str] = (),
    schedule: str = "quick",
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> LearnedPrior:
    """Train a VAE on fields of ln K, each (ny, nx), or on every `window` of that shape in them. NaN is inactive.

    Args:
        fields: the examples, or training images.
        window: the shape to cut from each image: one number, or (ny, nx).
        cell: the (dx, dy) of the examples. The prior is then refused for a grid of other cells.
        dimension: how many latent numbers describe a field.
        likelihood: "gaussian", "facies", or "auto", which takes a few values or two modes as facies.
        architecture: by default "compact" for facies, and otherwise "appendix".
        decoder: the default recipe's, for continuous fields: the "network" or the best "linear" map. "auto" takes the
            network if it reconstructs held-out examples clearly better.
        symmetry: moves such as "flip-x" that leave an example as likely as it was.
        schedule, steps, minutes: how long to train: "quick" or "paper", or so many steps or minutes.
        seed: of the random numbers.
        folder: gets the prior, TensorBoard's logs, and a checkpoint from which training resumes.
        overwrite: whether to replace a finished prior there.
        progress: whether to show it.
    """
    require_seed(seed)
    require_choice("likelihood", likelihood)
    require_choice("decoder", decoder)
    require_choice("prior_architecture", architecture)
    if cell is not None and not (np.shape(cell) == (2,) and np.all(np.isfinite(cell) & np.greater(cell, 0))):
        raise InputError(f"cell cannot be {cell!r}. Give (dx, dy), both above 0.")
    images = [fields] if isinstance(fields, np.ndarray) and fields.ndim == 2 else fields
    if not len(images) or any(np.ndim(image) != 2 for image in images):
        raise InputError("The examples must be fields shaped (ny, nx), or one array shaped (count, ny, nx).")
    if window is None and len({np.shape(image) for image in images}) > 1:
        raise InputError("The example fields differ in shape. Cut them to one size, or give a window.")
    training, held_out = split_examples(images, (window, window) if isinstance(window, int) else window, seed)
    symmetries = sorted({symmetry} if isinstance(symmetry, str) else set(symmetry))
    training = training.with_symmetries(symmetries, seed)
    facies = None if likelihood == "gaussian" else find_facies(training.some(), insist=likelihood == "facies")
    if facies and decoder == "linear":
        raise InputError("These examples are facies, which need the network. Leave out --decoder, or set --likelihood.")
    most = MAX_FACIES_DIMENSION if facies else MAX_DIMENSION
    dimension = dimension or max(2, min(most, training.independent_count() // 2))
    design = VaeSettings(architecture or ("compact" if facies else "appendix"), dimension, facies)
    plan = choose_schedule(design.architecture, schedule, len(training), steps, minutes)
    plan = replace(plan, minutes=minutes * (1 - FLOW_SHARE)) if facies and minutes else plan
    ny, nx = training.shape
    need = (BYTES_PER_CELL * min(plan.batch_size, len(training)) + 100 * dimension) * ny * nx
    require_memory(need, f"Training on fields of {nx} x {ny} cells", "Use a coarser grid, or a Gaussian [prior].")
    settings = ("vae", training.fingerprint(), design, plan, seed)
    with training_job(folder, "prior.json", (*PRIOR_FILES, "prior.png"), settings, progress, overwrite) as job:
        vae, history = train_vae(training, design, plan, seed, job.monitor, job.checkpoint)
        record = {"nx": nx, "ny": ny, **asdict(design), "symmetry": symmetries, "examples": len(training)}
        record |= {"held_out": len(held_out), "seed": seed, "schedule": asdict(plan), "steps": history.steps}
        record |= {"seconds": round(history.seconds)}
        if cell is not None:
            record["cell"] = [float(size) for size in cell]
        if isinstance(vae, FaciesVae):
            flow = fit_flow(vae, training, history.steps, seed, job.monitor, job.checkpoint)
            prior: LearnedPrior = complete_facies_prior(vae, flow, held_out, seed, record)
            count = int(np.clip(SCORED_VALUES // (nx * ny), 64, 1000))
            prior.record["likeness"] = likeness(vae.facies, training[:count], prior.sample(count, seed))
        else:
            prior = complete_prior(vae, training, held_out, seed, record, decoder)
        if job.folder is not None:
            prior.folder = job.folder
            figure = prior_figure(held_out[:200], prior.sample(200, seed), facies)
            with whole_folder(job.folder, "prior.json") as partial:
                write_prior(prior, partial)
                save_figure(figure, partial / "prior.png")
    return prior


MAX_DRAWS, MAX_VALUES = 20_000, 50_000_000
SCORED = 500


def train_surrogate(
    problem: Problem,
    source: np.ndarray | PriorSource = None,
    *,
    architecture: str = "dense",
    loss: str = "preconditioned",
    schedule: str = "quick",
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Surrogate:
    """Train a surrogate without solutions. Its record gives the mean relative error in head on held-out fields.

    Args:
        problem: whose flow to learn.
        source: fields shaped (count, ny, nx), or a prior to draw them from; by default, the problem's [prior].
        architecture: "dense", or "printed" for the paper's table as printed.
        loss: "preconditioned", or the paper's "sobel".
        schedule, steps, minutes, seed, folder, overwrite, progress: as for `train_prior`.
    """
    require_seed(seed)
    flow, grid = problem.require_flow(), problem.grid
    require_choice("architecture", architecture)
    require_choice("loss", loss)
    if isinstance(source, np.ndarray):
        fields = source
    else:
        most = max(100, min(MAX_DRAWS, MAX_VALUES // flow.active.size, 100 * (steps or MAX_DRAWS)))
        fields = prior_for(problem, source).sample(most, seed)
    if fields.shape[1:] != grid.shape:
        raise InputError(f"The fields are shaped {fields.shape}. The grid needs (count, {grid.ny}, {grid.nx}).")
    training, held_out = split_examples(fields, None, seed)
    plan = choose_schedule("surrogate", schedule, len(training), steps, minutes)
    settings = ("surrogate", training.fingerprint(), flow_fingerprint(flow), architecture, loss, plan, seed)
    outputs = ("surrogate.npz", *exported_files("model"))
    with training_job(folder, "surrogate.json", outputs, settings, progress, overwrite) as job:
        surrogate, history = fit_surrogate(flow, training, plan, architecture, loss, seed, job)
        unseen, datum = held_out[:SCORED], surrogate.aquifer.mesh.datum
        heads = (values[:, flow.active] - datum for values in (surrogate.heads(unseen), solve_heads(flow, unseen)))
        error = float(np.mean([relative_error(*pair) for pair in zip(*heads, strict=True)]))
        surrogate.record.update(loss=loss, seed=seed, schedule=asdict(plan), steps=history.steps)
        surrogate.record.update(seconds=round(history.seconds), held_out=len(unseen), relative_head_error=error)
        if job.folder is not None:
            with whole_folder(job.folder, "surrogate.json") as partial:
                write_surrogate(surrogate, partial)
    return surrogate
