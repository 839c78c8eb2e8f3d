"""Learning a prior from example fields."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.io.limits import require_memory
from drkrnet_tf.priors.files import write_prior
from drkrnet_tf.priors.learned import LearnedPrior, complete_prior
from drkrnet_tf.priors.vae import train_vae
from drkrnet_tf.report.prior import prior_figure
from drkrnet_tf.report.saving import save_figure
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.workflows.jobs import require_seed, training_job
from drkrnet_tf.workflows.schedules import choose_schedule

MAX_DIMENSION = 64
BYTES_PER_CELL = 1200  # of activations and their gradients, for each field of a batch


def train_prior(
    fields: np.ndarray | Sequence[np.ndarray],
    *,
    window: int | tuple[int, int] | None = None,
    dimension: int | None = None,
    schedule: str = "quick",
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> LearnedPrior:
    """Train a VAE on fields of ln K, each (ny, nx), or on every `window` of that shape in them. NaN is inactive.

    With a `folder`, training resumes from its checkpoint there and logs for TensorBoard, and the prior is saved.
    A finished one there is replaced only with `overwrite`.
    """
    require_seed(seed)
    images = [fields] if isinstance(fields, np.ndarray) and fields.ndim == 2 else fields
    if not len(images) or any(np.ndim(image) != 2 for image in images):
        raise InputError("The examples must be fields shaped (ny, nx), or one array shaped (count, ny, nx).")
    if window is None and len({np.shape(image) for image in images}) > 1:
        raise InputError("The example fields differ in shape. Cut them to one size, or give a window.")
    training, held_out = split_examples(images, (window, window) if isinstance(window, int) else window, seed)
    dimension = dimension or max(2, min(MAX_DIMENSION, training.independent_count() // 2))
    plan = choose_schedule("vae", schedule, len(training), steps, minutes)
    ny, nx = training.shape
    need = (BYTES_PER_CELL * min(plan.batch_size, len(training)) + 100 * dimension) * ny * nx
    require_memory(need, f"Training on fields of {nx} x {ny} cells", "Use a coarser grid, or a Gaussian [prior].")
    settings = ("vae", training.fingerprint(), dimension, plan, seed)
    with training_job(folder, "prior.json", settings, progress, overwrite) as job:
        vae, history = train_vae(training, dimension, plan, seed, job.monitor, job.checkpoint)
        record = {"nx": nx, "ny": ny, "dimension": dimension, "examples": len(training), "held_out": len(held_out)}
        run = {"seed": seed, "schedule": asdict(plan), "steps": history.steps, "seconds": round(history.seconds)}
        prior = complete_prior(vae, training, held_out, seed, record | run)
        if job.folder is not None:
            prior.folder, real = job.folder, held_out[:200]
            figure = prior_figure(real, prior.reconstruct(real[:8]), prior.sample(200, seed))
            with whole_folder(job.folder, "prior.json") as partial:
                write_prior(prior, partial)
                save_figure(figure, partial / "prior.png")
    return prior
