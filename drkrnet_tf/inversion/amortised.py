"""An amortised network as an inversion uses it: what it was trained for, and its files."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.inversion.predictors import BoundModel
from drkrnet_tf.inversion.stages import Stages
from drkrnet_tf.learning.priors import PriorSource
from drkrnet_tf.posterior.task import Proposal
from drkrnet_tf.priors.files import read_prior, write_prior
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.problem.flow import flow_fingerprint
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.seeds import require_seed
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.simulators.store import digest_of
from drkrnet_tf.storage.records import read_record, reading, write_record
from drkrnet_tf.training.monitor import export, load_module

NAMED = 3
MEND = "Run `drkrnet amortise` for this problem, or leave out --amortised."
PARTS = {
    "grid": "grid",
    "model": "simulator, or version of it",
    "flow": "flow (its boundaries, recharge, wells or pumping tests)",
    "unknowns": "list of [[unknowns]]",
    "priors": "prior",
}


def set_up_record(problem: Problem, prior: JointPrior, predictor: BoundModel) -> dict[str, Any]:
    """`sensors` has one entry for each reading, in the order that the network takes them."""
    grid, is_outside = problem.grid, isinstance(predictor, Runner)
    record = {
        "grid": f"{grid.nx} x {grid.ny} cells of {grid.dx:.6g} x {grid.dy:.6g} from ({grid.x[0]:.9g}, {grid.y[0]:.9g})",
        "model": _model_name(predictor),
        "flow": flow_fingerprint(problem.require_flow()) if _model_name(predictor) == "built in" else None,
        "unknowns": [_unknown_record(one) for one in problem.unknowns],
        "priors": [part.record for part in prior.parts],
        "sensors": _sensors(problem, with_details=is_outside or problem.is_transient),
    }
    return json.loads(json.dumps(record))  # as it is once it has been stored


def places_in(trained: dict[str, Any], wanted: dict[str, Any], names: tuple[str, ...]) -> np.ndarray:
    """Where each of the `wanted` set-up's readings stands among the `trained` one's. Another set-up is refused."""
    for key, part in PARTS.items():
        if trained[key] != wanted[key]:
            sizes = f" It has {trained[key]}, and the problem {wanted[key]}." if key == "grid" else ""
            raise InputError(f"The amortised network was trained for another {part}.{sizes} {MEND}")
    free = defaultdict(list)
    for place, sensor in enumerate(trained["sensors"]):
        free[sensor].append(place)
    places, strangers = [], []
    for name, sensor in zip(names, wanted["sensors"], strict=True):
        if free[sensor]:
            places.append(free[sensor].pop(0))
        else:
            strangers.append(f"{name} ({sensor})")
    if strangers:
        raise InputError(
            f"The amortised network was trained for other sensors. It does not know {listed(strangers, NAMED, '; ')}. "
            f"Leave those readings out. Or: {MEND}"
        )
    return np.array(places)


def _model_name(predictor: BoundModel) -> str:
    if isinstance(predictor, Runner):
        return digest_of(predictor.simulator.own_identity())
    return str(getattr(predictor, "simulator", "built in"))


def _unknown_record(unknown: Unknown) -> list[Any]:
    zones = None if unknown.zones is None else digest_of([unknown.zones.tolist()])
    bounds = [f"{bound:.9g}" for bound in unknown.bounds if unknown.has_bounds]
    return [unknown.name, unknown.target, unknown.varies, unknown.is_factor, unknown.layers, zones, *bounds]


def _sensors(problem: Problem, with_details: bool) -> list[str]:
    """A reading's name counts only where a simulator finds it by that. Its time does not count in steady flow."""
    seen = problem.observations
    sensors = []
    for index, kind in enumerate(seen.kind):
        words = [f"{kind} {seen.names[index]}" if kind in ("other", "output") else str(kind)]
        if np.isfinite(seen.x[index]):
            words.append(f"at ({seen.x[index]:.9g}, {seen.y[index]:.9g})")
        if seen.test[index] != NO_TEST:
            words.append(f"in test {problem.flow.tests[seen.test[index]].name}")
        details = sorted(seen.details.items()) if with_details else []
        words += [f"{name} {values[index]:.12g}" for name, values in details if np.isfinite(values[index])]
        sensors.append(" ".join(words))
    return sensors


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


STRANGE = (
    "These readings are unlike any that the network was trained on, so its answer could not be trusted. "
    "Check their order and units, or use `drkrnet invert`."
)
