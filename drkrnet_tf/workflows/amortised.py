"""An amortised network, in memory and on disk: amortised.json, the SavedModel posterior/, and its prior in prior/."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from drkrnet_tf.amortised.module import STRANGE
from drkrnet_tf.errors import InputError
from drkrnet_tf.inference.proposal import Proposal
from drkrnet_tf.models.layout import Layout
from drkrnet_tf.priors.files import read_prior, write_prior
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.storage.records import read_record, reading, write_record
from drkrnet_tf.training.export import export, load_module
from drkrnet_tf.workflows.amortised_set_up import places_in, set_up_record
from drkrnet_tf.workflows.jobs import require_seed
from drkrnet_tf.workflows.priors import PriorSource
from drkrnet_tf.workflows.stages import Stages

RECORD = "amortised.json"


@dataclass(frozen=True, eq=False)
class Amortised:
    """The posterior of any readings of one set-up. `model` is what is saved as posterior/.

    `record` says how it was trained. `prior` is the one that it was trained with, unless that is the problem's own,
    or is a function, which cannot be stored.
    """

    model: tf.Module = field(repr=False)
    set_up: dict[str, Any] = field(repr=False)
    record: dict[str, Any]
    prior: PriorSource = field(repr=False)

    def __str__(self) -> str:
        record = self.record
        runs = f", through an emulator of {record['runs']:,} runs" if "runs" in record else ""
        return (
            f"Learned from {record['simulations']:,} simulations{runs}, in {record['steps']:,} steps.\n"
            f"Their noise was {record['noise']}."
        )

    def sample(self, values: ArrayLike, count: int, seed: int = 0) -> np.ndarray:
        """Uncorrected draws of ln K, or of the first unknown if there is no field.

        Args:
            values: the readings, in the order of the problem that it was trained for, with NaN for any missing.
            count: how many to draw.
            seed: of the draws.
        """
        require_seed(seed)
        values = np.asarray(values, np.float32)
        readings = len(self.set_up["sensors"])
        if values.shape != (readings,) or np.isnan(values).all():
            raise InputError(
                f"Give {readings} readings, with NaN for any missing but not for all. These are shaped {values.shape}."
            )
        if count < 1:
            raise InputError(f"Cannot draw {count} samples. Ask for 1 or more.")
        if self.model.strangeness(values) > 1:
            raise InputError(STRANGE)
        return self.model.sample_with_seed(values, count, seed).numpy()

    def proposal(self, problem: Problem, stages: Stages) -> "NetworkProposal":
        """For the problem's readings, which may be fewer and in another order. Any other set-up is refused."""
        wanted = set_up_record(problem, stages.prior, stages.predictor)
        places = places_in(self.set_up, wanted, problem.observations.names)
        return NetworkProposal(self, stages.prior.layout, places, problem.observations.value)


@dataclass(frozen=True, eq=False)
class NetworkProposal(Proposal):
    """A network with one set of `readings`, which stand at `places` among its own."""

    network: Amortised
    layout: Layout
    places: np.ndarray
    readings: np.ndarray

    @property
    def values(self) -> np.ndarray:
        values = np.full(len(self.network.set_up["sensors"]), np.nan, np.float32)
        values[self.places] = self.readings
        return values

    @property
    def strangeness(self) -> float:
        return float(self.network.model.strangeness(self.values))

    def rows(self, count: int, seed: int) -> np.ndarray:
        """Uncorrected draws of all the unknowns."""
        drawn = self.network.model.sample_unknowns(self.values, count, seed)
        return self.layout.pack_arrays({name: block.numpy() for name, block in drawn.items()})

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.network.model.propose(self.values, count, int(rng.integers(2**62))).numpy().astype(float)

    def log_ratio(self, latent: np.ndarray) -> np.ndarray:
        return self.network.model.log_ratio(self.values, latent.astype(np.float32)).numpy().astype(float)


def write_amortised(network: Amortised, folder: Path) -> None:
    export(network.model, folder / "posterior")
    prior = read_prior(network.prior) if isinstance(network.prior, Path) else network.prior
    if isinstance(prior, LearnedPrior):
        (folder / "prior").mkdir()
        write_prior(prior, folder / "prior")
    content = {"has_prior": isinstance(prior, LearnedPrior), "training": network.record, "set_up": network.set_up}
    write_record(folder / RECORD, "amortised network", content)


def read_amortised(folder: Path) -> Amortised:
    with reading(folder / RECORD):
        found = read_record(folder / RECORD, "amortised network")
        model = load_module(folder / "posterior", "run `drkrnet amortise` again")
        return Amortised(model, found["set_up"], found["training"], folder / "prior" if found["has_prior"] else None)


def amortised_from(source: Amortised | str | Path) -> Amortised:
    return source if isinstance(source, Amortised) else read_amortised(Path(source).expanduser())
