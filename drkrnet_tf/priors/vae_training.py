"""Training a VAE (the paper's Algorithm 1)."""

from dataclasses import dataclass

import numpy as np

from drkrnet_tf.fields.examples import Examples
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.priors.facies import FaciesVae
from drkrnet_tf.priors.vae import Scaling, Vae
from drkrnet_tf.training.checkpoint import Checkpoint, Schedule
from drkrnet_tf.training.devices import mirrored
from drkrnet_tf.training.loop import History, Trainer
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.training.networks import fast_policy, seeded


@dataclass(frozen=True)
class Design:
    architecture: str
    dimension: int
    facies: Facies | None = None

    def build(self, scaling: Scaling, policy: str = "float32") -> Vae:
        if self.facies:
            return FaciesVae(self.facies, scaling, self.dimension, self.architecture, policy)
        return Vae(scaling, self.dimension, self.architecture, policy)


def train_vae(
    examples: Examples, design: Design, schedule: Schedule, seed: int, monitor: Monitor, checkpoint: Checkpoint | None
) -> tuple[Vae, History]:
    """The appendix's networks are trained by Adam, as in the paper, and the compact ones by Muon."""
    scaling = Scaling.of(examples, design.facies)
    with seeded(seed), mirrored():
        learner = design.build(scaling, fast_policy())
    with seeded(seed):
        result = design.build(scaling)
    shown, codes = examples[:4], np.random.default_rng(seed).standard_normal((4, design.dimension), np.float32)

    def pictures() -> dict[str, np.ndarray]:
        rebuilt = learner.mean(learner.encode(shown)[0]).numpy()
        return {"examples": np.nan_to_num(shown), "rebuilt": rebuilt, "samples": learner.mean(codes).numpy()}

    history = Trainer("vae", learner.loss, learner.weights, muon=design.architecture == "compact").run(
        lambda step: examples.batch(step, schedule.batch_size, seed),
        schedule,
        seed=seed,
        monitor=monitor,
        pictures=pictures,
        checkpoint=checkpoint,
    )
    for variable, value in zip(result.weights, learner.weights, strict=True):
        variable.assign(value.numpy())
    return result, history
