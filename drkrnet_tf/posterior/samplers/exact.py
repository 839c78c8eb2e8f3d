"""Many chains of Hamiltonian moves on the exact density. They tune themselves, and run until they agree."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from arviz_stats.base import array_stats

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.posterior.density import Density
from drkrnet_tf.posterior.mode import MOST_FAIL
from drkrnet_tf.posterior.noise import NoiseModel
from drkrnet_tf.posterior.samplers.hamiltonian import (
    FRESH_LEAPFROGS,
    FRESH_STEP,
    Metric,
    Move,
    Mover,
    State,
    fitted_metric,
)
from drkrnet_tf.seeds import Stream
from drkrnet_tf.storage.cache import scratch_array
from drkrnet_tf.training.checkpoint import Checkpoint
from drkrnet_tf.training.monitor import Monitor

ACCEPTANCE, LONGEST_STEP = 0.75, 1.2
REFITS = (0, 7, 12, 36, 72, 144, 288)  # the moves before which the metric is fitted; chains may find new ground late
TUNING_MOVES, WARM_UP = 4, 16  # the first are how many it takes to find the step's size
FEWEST_LEAPFROGS, MOST_LEAPFROGS = 3, 100
GROWTH = 1.4  # of the most leapfrogs, from one move to the next
MOST_RANK, SCORES_FOR_EACH, SCORE_VALUES = 256, 4, 2**27
LAGGING = 5.0  # interquartile ranges of energy, above the median, at which a chain is restarted during the warm-up

WATCHED = 48  # values of each block
FEWEST_EFFECTIVE, MOST_EFFECTIVE = 100, 400
FEWEST_MOVES, MOST_MOVES = 12, 400
LOOSEST_R_HAT = 1.2  # each of many chains is short, and has only to forget its start a few times over
WORST_R_HAT = 100.0  # stands for chains that never moved


class Budget(NamedTuple):
    """The most `steps` of a chain after its warm-up, if the user has set that, and the most `minutes`."""

    steps: int | None
    minutes: float


class Convergence(NamedTuple):
    """Of the watched values: the largest R-hat, and the least and the lower quartile of their effective sizes."""

    r_hat: float
    least: float
    typical: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Convergence":
        """ArviZ's rank-normalised figures, for (chains, draws, values)."""
        if len(values) == 1:  # R-hat needs two chains
            values = np.concatenate(np.split(values[:, values.shape[1] % 2 :], 2, axis=1))
        by_value = np.moveaxis(values, 2, 0).astype(float)
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat = np.nan_to_num(array_stats.rhat(by_value), nan=WORST_R_HAT).clip(max=WORST_R_HAT)
            sizes = np.nan_to_num(array_stats.ess(by_value)).clip(1)
        return cls(float(r_hat.max()), float(sizes.min()), float(np.quantile(sizes, 0.25)))


@dataclass(eq=False)
class Chains:
    """All that a checkpoint holds. `kept` is a fair sample of the states since the warm-up, and `times` their moves.

    `watched` is (chains, moves since then, values). `width` is that of the widest direction, under the metric.
    """

    points: np.ndarray
    kept: np.ndarray
    times: np.ndarray
    watched: np.ndarray
    axes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    masses: np.ndarray = field(default_factory=lambda: np.zeros(0))
    width: float = 1.0
    step_size: float = 0.3
    next_check: float = 0.0
    energies: np.ndarray = field(default_factory=lambda: np.zeros(0))
    acceptances: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def moves(self) -> int:
        return len(self.energies)

    @property
    def metric(self) -> Metric:
        return Metric(tf.constant(self.axes), tf.constant(self.masses))

    def convergence(self) -> Convergence:
        """A value that the prior holds fixed has nothing to converge to."""
        varies = np.ptp(self.watched, (0, 1)) > 0
        return Convergence.of(self.watched[..., varies] if varies.any() else self.watched)

    def states(self) -> np.ndarray:
        """Those that were kept, as (moves, chains, dimension) in order. A run that was cut short repeats some."""
        filled = np.argsort(self.times)[-len(self.watched[0]) :]
        return self.kept[np.resize(filled, len(self.kept))]


class Hamiltonian:
    """Moves chains on one density. `noise` is the model of its errors, and `mover` does the work."""

    def __init__(self, density: Density, noise: NoiseModel, mover: Mover, seed: int, monitor: Monitor) -> None:
        self.density = density
        self._noise = noise
        self._mover = mover
        self._seed = seed
        self._monitor = monitor

    def tuned(self, starts: np.ndarray) -> Chains:
        """Just enough for `freshened`, where the starts are draws of the posterior."""
        chains = Chains(starts, np.zeros(0), np.zeros(0), np.zeros(0))
        while chains.moves < TUNING_MOVES:
            self._advance(chains)
        return chains

    def freshened(self, tuned: Chains, points: np.ndarray, number: int) -> np.ndarray:
        """After a short move that is seldom refused, so that repeated points part."""
        rng = Stream.FRESH_MOVES.of(self._seed, number)
        return self._moved(tuned, points, FRESH_STEP * tuned.step_size, FRESH_LEAPFROGS, rng)[0].points

    def run(self, starts: np.ndarray, samples: int, budget: Budget) -> tuple[Chains, Convergence]:
        """Until the diagnostics pass or the budget is spent. A stopped run resumes where its checkpoint was taken."""
        monitor, slots = self._monitor, math.ceil(samples / len(starts))
        job = hashlib.sha256(repr((samples, self._seed)).encode() + starts.tobytes()).hexdigest()
        stage = f"chains-{job[:8]}"
        checkpoint = Checkpoint(monitor.checkpoints, job) if monitor.checkpoints else None
        chains = Chains(starts, scratch_array((slots, *starts.shape), starts.dtype), np.zeros(slots), np.zeros(0))
        started = saved = monotonic()
        if checkpoint and (stored := checkpoint.read(stage)):
            fields: list = [stored[name][()] for name in vars(chains)]
            chains = Chains(*fields)
            started -= float(stored["seconds"])
            monitor.say(f"The chains resume after {chains.moves} moves.")
        wanted = np.clip(0.8 * samples, FEWEST_EFFECTIVE, MOST_EFFECTIVE)
        fewest = max(FEWEST_MOVES, slots)
        most = max(fewest, budget.steps or int(np.clip(samples, MOST_MOVES // 4, MOST_MOVES)))
        expected = max(fewest, chains.next_check)
        with monitor.watch("chains") as report:
            while True:
                self._advance(chains)
                seconds, taken = monotonic() - started, chains.moves - WARM_UP
                is_late = seconds > 60 * budget.minutes and taken >= FEWEST_MOVES // 3
                if is_late or taken >= max(fewest, chains.next_check):
                    found = chains.convergence()
                    lack = max(wanted / found.typical, FEWEST_EFFECTIVE / found.least)
                    if is_late or taken >= most or (lack <= 1 and found.r_hat < LOOSEST_R_HAT):
                        break
                    expected = min(most, max(lack, 1.15) * taken)
                    chains.next_check = min(expected, 2 * taken)
                done = max(chains.moves / (WARM_UP + expected), seconds / (60 * budget.minutes))
                report(chains.moves, done, {"energy": chains.energies[-1], "step_size": chains.step_size})
                if checkpoint and monotonic() - saved >= checkpoint.interval:
                    checkpoint.write(stage, vars(chains), chains.moves, seconds)
                    saved = monotonic()
        if checkpoint:
            checkpoint.remove()
        return chains, found

    def _advance(self, chains: Chains) -> None:
        """One move, whose random numbers depend only on the seed and its number."""
        number, rng = chains.moves, Stream.CHAINS.of(self._seed, chains.moves)
        if number in REFITS:
            self._refit(chains, rng)
        most = min(MOST_LEAPFROGS, FEWEST_LEAPFROGS * GROWTH ** min(number, WARM_UP))
        leapfrogs = int(np.clip(2.3 * chains.width / chains.step_size, FEWEST_LEAPFROGS, most))
        state, chances = self._moved(chains, chains.points, chains.step_size, leapfrogs, rng)
        if not np.isfinite(state.energy).any():
            raise NumericalError(MOST_FAIL)
        chains.points = state.points
        chains.energies = np.append(chains.energies, np.nanmean(state.energy))
        chains.acceptances = np.append(chains.acceptances, chances.mean())
        if number < WARM_UP or any(0 <= number - refit < TUNING_MOVES for refit in REFITS):
            gain = 2.0 if number < WARM_UP - TUNING_MOVES else 1.0
            chains.step_size = min(LONGEST_STEP, chains.step_size * np.exp(gain * (chances.mean() - ACCEPTANCE)))
        if number < WARM_UP:
            if number + 1 in REFITS:
                chains.points = _without_laggards(state, rng)
            return
        taken = number - WARM_UP
        slot = taken if taken < len(chains.kept) else rng.integers(taken + 1)  # a reservoir sample
        if slot < len(chains.kept):
            chains.kept[slot], chains.times[slot] = state.points, number
        watched = self.watched(state.points)[:, None]
        chains.watched = np.concatenate([chains.watched, watched], 1) if taken else watched

    def _refit(self, chains: Chains, rng: np.random.Generator) -> None:
        """The Fisher information is the mean square of the score, for readings drawn from each chain's own model."""
        density, dimension = self.density, chains.points.shape[1]
        rank = min(MOST_RANK, dimension, 4 * len(self._noise.sigma), SCORE_VALUES // (SCORES_FOR_EACH * dimension))
        rounds = max(4, math.ceil(SCORES_FOR_EACH * rank / len(chains.points)))
        if not chains.axes.size:
            chains.axes, chains.masses = np.zeros((rank, dimension), np.float32), np.zeros(rank, np.float32)
        predicted = np.nan_to_num(self._moved(chains, chains.points, 0.0, 0, rng)[0].predicted)
        sizes = density.sizes_of(chains.points)
        sigmas = density.sigma(tf.constant(chains.points)).numpy()
        readings = np.empty((rounds, *predicted.shape))
        for chain, own in enumerate(predicted):
            noise = self._noise.at({name: values[chain] for name, values in sizes.items()}, own)
            readings[:, chain] = own + replace(noise, sigma=sigmas[chain]).draw(rounds, rng)
        points = np.tile(chains.points, (rounds, 1))
        scores = self._moved(chains, points, 0.0, 0, rng, np.concatenate(readings))[0].score
        chains.axes, chains.masses, chains.width = fitted_metric(np.nan_to_num(scores), chains.points, rank)

    def _moved(
        self,
        chains: Chains,
        points: np.ndarray,
        step: float,
        leapfrogs: int,
        rng: np.random.Generator,
        data: np.ndarray | None = None,
    ) -> tuple[State, np.ndarray]:
        """In NumPy. `data` has other readings for each point."""
        density = self.density
        data = np.tile(density.likelihood.data, (len(points), 1)) if data is None else data
        draws = rng.standard_normal(points.shape, np.float32), rng.random((len(points), 2), np.float32)
        return self._mover.moved(
            density, chains.metric, Move(points, data, *draws), step, leapfrogs, self._monitor.workers
        )

    def watched(self, points: np.ndarray) -> np.ndarray:
        """The sizes, and each block's mean and some of its values."""
        layout = self.density.prior.layout
        rows = self._mover.rows(self.density, points)
        masks = layout.unpack_array(layout.mask[None]).values()
        columns = [*self.density.sizes_of(points).values()]
        for block, mask in zip(layout.unpack_array(rows).values(), masks, strict=True):
            values = block[:, mask[0]].reshape(len(block), -1)
            columns += [values.mean(1), values[:, np.unique(np.linspace(0, values.shape[1] - 1, WATCHED, dtype=int))]]
        return np.column_stack(columns)


def _without_laggards(state: State, rng: np.random.Generator) -> np.ndarray:
    """A chain that started far from any fit takes the place of another."""
    low, middle, high = np.nanquantile(state.energy, [0.25, 0.5, 0.75])
    is_sound = state.energy <= middle + LAGGING * min(high - low, 2 * (middle - low))
    return np.where(is_sound[:, None], state.points, rng.choice(state.points[is_sound], len(is_sound)))
