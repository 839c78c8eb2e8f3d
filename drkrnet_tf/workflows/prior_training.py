"""Learning a prior from example fields."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.fields.facies import find_facies
from drkrnet_tf.fields.likeness import likeness
from drkrnet_tf.io.limits import require_memory
from drkrnet_tf.priors.continuous_fitting import complete_prior
from drkrnet_tf.priors.facies_fitting import FLOW_SHARE, complete_facies_prior, fit_flow
from drkrnet_tf.priors.facies_vae import FaciesVae
from drkrnet_tf.priors.files import write_prior
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.priors.vae_training import Design, train_vae
from drkrnet_tf.report.prior import prior_figure
from drkrnet_tf.report.saving import save_figure
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.workflows.choices import require_choice
from drkrnet_tf.workflows.jobs import require_seed, training_job
from drkrnet_tf.workflows.schedules import choose_schedule

MAX_DIMENSION, MAX_FACIES_DIMENSION = 64, 40
SCORED_VALUES = 4_000_000
BYTES_PER_CELL = 1200  # of activations and their gradients, for each field of a batch


def train_prior(
    fields: np.ndarray | Sequence[np.ndarray],
    *,
    window: int | tuple[int, int] | None = None,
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

    Fields with a few values or two modes give a facies prior, unless `likelihood` is "gaussian". The `architecture`
    is by default "compact" for those, and otherwise "appendix". `symmetry` names moves such as "flip-x" that leave
    an example as likely as it was. For continuous fields, the `decoder` of the default recipe is the "network" or the
    best "linear" map; "auto" takes the network if it reconstructs held-out examples clearly better.

    With a `folder`, training resumes from its checkpoint there and logs for TensorBoard, and the prior is saved.
    A finished one there is replaced only with `overwrite`.
    """
    require_seed(seed)
    require_choice("likelihood", likelihood)
    require_choice("decoder", decoder)
    require_choice("prior_architecture", architecture)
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
    design = Design(architecture or ("compact" if facies else "appendix"), dimension, facies)
    plan = choose_schedule(design.architecture, schedule, len(training), steps, minutes)
    plan = replace(plan, minutes=minutes * (1 - FLOW_SHARE)) if facies and minutes else plan
    ny, nx = training.shape
    need = (BYTES_PER_CELL * min(plan.batch_size, len(training)) + 100 * dimension) * ny * nx
    require_memory(need, f"Training on fields of {nx} x {ny} cells", "Use a coarser grid, or a Gaussian [prior].")
    settings = ("vae", training.fingerprint(), design, plan, seed)
    with training_job(folder, "prior.json", settings, progress, overwrite) as job:
        vae, history = train_vae(training, design, plan, seed, job.monitor, job.checkpoint)
        record = {"nx": nx, "ny": ny, **asdict(design), "symmetry": symmetries, "examples": len(training)}
        record |= {"held_out": len(held_out), "seed": seed, "schedule": asdict(plan), "steps": history.steps}
        record |= {"seconds": round(history.seconds)}
        if isinstance(vae, FaciesVae):
            flow = fit_flow(vae, training, history.steps, seed, job.monitor, job.checkpoint)
            prior: LearnedPrior = complete_facies_prior(vae, flow, held_out, seed, record)
            count = int(np.clip(SCORED_VALUES // (nx * ny), 64, 1000))
            prior.record["likeness"] = likeness(vae.facies, training[:count], prior.sample(count, seed))
        else:
            prior = complete_prior(vae, training, held_out, seed, record, decoder)
        if job.folder is not None:
            prior.folder, real = job.folder, held_out[:200]
            figure = prior_figure(real, prior.reconstruct(real[:8]), prior.sample(200, seed), facies)
            with whole_folder(job.folder, "prior.json") as partial:
                write_prior(prior, partial)
                save_figure(figure, partial / "prior.png")
    return prior
