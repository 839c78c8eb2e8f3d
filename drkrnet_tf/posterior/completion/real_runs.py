"""Samples that have been through the simulator, each corrected on real runs until it fits.

A sample from the emulator's posterior misses the data by the emulator's error. Given the sample, that error has a
normal posterior. One draw of it says what the sample should read, which is its aim: the aims scatter about the data
as the noise allows. The sample is then moved along the emulator's gain until the simulator reads the aim.

No sample's own runs enter the gain. That would shrink the spread, as it does an ensemble smoother's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from drkrnet_tf.posterior.inversion import Inferred
from drkrnet_tf.posterior.noise import lower_inverse
from drkrnet_tf.posterior.samplers.roots import Roots
from drkrnet_tf.posterior.task import Stream

EMULATOR_ERROR = "emulator"  # the name of its term in the noise
FITS = 0.3  # the chi-square for each reading by which a sample may miss its aim
FIRST_WAVE = 54
MEAN_SAMPLES = 200
USUAL_RUNS = 4  # for one sample, until a wave has shown how many it takes

# rows -> the rows as they were run, and their outputs: the readings first, and NaN where a run failed
Simulate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Corrected:
    """The first samples as they were last run. One whose first run failed has NaN `outputs`.

    `widening` is the factor by which the corrections changed the samples' rms distance from the emulator's mean, in
    the block where it is furthest from 1.
    """

    rows: np.ndarray
    outputs: np.ndarray
    widening: float

    @property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.outputs).all(1)


class Corrector:
    """Takes the samples of `inferred` through the simulator, in their order, until `budget` runs are spent."""

    def __init__(self, inferred: Inferred, simulate: Simulate, budget: int, seed: int) -> None:
        mode = inferred.found.mode
        self._inferred = inferred
        self._task = inferred.found.task
        self._simulate = simulate
        self._left = budget
        self._seed = seed
        self._noise = mode.noise.without(EMULATOR_ERROR)
        self._whitener = lower_inverse(self._noise.factor(mode.signal()))
        self._latent_moves = self._whitener @ mode.slope
        self._residual_moves = self._whitener.astype(np.float32) @ mode.error.cross

    def run(self) -> Corrected:
        """In waves, each as large as the runs that are left should see through."""
        total = len(self._inferred.rows)
        waves = []
        done = 0
        count = min(FIRST_WAVE, max(2, self._left // USUAL_RUNS), total)
        while count > 0:
            before = self._left
            waves.append(self._wave(np.arange(done, done + count)))
            done += count
            each = np.ceil((before - self._left) / count)
            count = min(int(self._left // each), total - done)
        rows, outputs = map(np.vstack, zip(*waves, strict=True))
        return Corrected(rows, outputs, self._widening(rows))

    def _wave(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        emulated = self._task.exact.run(np.nan_to_num(self._inferred.rows[samples]))
        aims = np.array([self._aim(*pair) for pair in zip(samples, emulated, strict=True)])
        readings = aims.shape[1]
        tried: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}

        def remainder(members: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gaps = np.full((len(members), readings), np.nan)
            afforded = np.s_[: self._left]
            if self._left:
                rows, outputs = self._simulate(self._moved(samples[members[afforded]], changes[afforded]))
                self._left -= len(rows)
                gaps[afforded] = aims[members[afforded]] - outputs[:, :readings]
                for member, change, row, output in zip(members, changes, rows, outputs, strict=False):
                    tried[member, change.tobytes()] = row, output
            return gaps @ self._whitener.T, np.nan_to_num(self._noise.chi_square(gaps), nan=np.inf)

        roots = Roots.starting_at(remainder, np.zeros(aims.shape))
        roots.tolerance = FITS
        if not self._task.prior.has_edges:  # a smooth change would blur the facies
            roots.by_secants(alone=True)
        best = [tried[member, change.tobytes()] for member, change in enumerate(roots.changes)]
        return np.array([row for row, _ in best]), np.array([output for _, output in best])

    def _aim(self, sample: int, emulated: np.ndarray) -> np.ndarray:
        """In the user's units. With E the emulator's error and S the noise, its share of a gap is E (S + E)^-1."""
        task, both = self._task, self._inferred.found.mode.noise
        rng = Stream.AIMS.of(self._seed, sample)
        patterns = both.patterns[EMULATOR_ERROR]
        guess = emulated + rng.standard_normal(len(patterns)) @ patterns
        gap = task.data - guess - self._noise.draw(1, rng)[0]
        return task.datum + guess + linalg.cho_solve((both.root, True), gap) @ patterns.T @ patterns

    def _moved(self, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        prior, latent = self._task.prior, self._inferred.latent[samples]
        rows = self._inferred.rows[samples]
        if not changes.any():
            return rows
        rows = rows + prior.decoded(latent + changes @ self._latent_moves) - prior.decoded(latent)
        if self._residual_moves.size:
            rows += changes.astype(np.float32) @ self._residual_moves
        return rows

    def _widening(self, rows: np.ndarray) -> float:
        before = np.nan_to_num(self._inferred.rows[: max(len(rows), MEAN_SAMPLES)])
        centre = before.mean(0)
        squares = np.array([np.mean((some - centre) ** 2, 0) for some in (rows, before[: len(rows)])])
        blocks = self._task.prior.layout.unpack_array(squares).values()
        ratios = [np.sqrt((after.sum() + 1e-20) / (formerly.sum() + 1e-20)) for after, formerly in blocks]
        return float(max(ratios, key=lambda ratio: abs(np.log(ratio))))
