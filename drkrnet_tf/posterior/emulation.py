"""Inversion with an outside simulator, within a budget of runs.

An emulator is fitted to runs from the prior, and refitted in rounds to runs from the posterior that it gives. The
sampler then runs once, through the last emulator. The rest of the budget corrects its first samples on real runs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.forward.emulator import Emulator, FeatureMap, Regression, TrainingRuns, regress
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.posterior.inversion import Inferred, Inversion
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.noise import KnownTerm, NoiseModel, lower_inverse
from drkrnet_tf.posterior.samplers.roots import Roots
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import first_guesses
from drkrnet_tf.seeds import Stream, new_seed
from drkrnet_tf.simulators.runner import SAME_FIELD, Runner
from drkrnet_tf.simulators.store import Entry, Journal

EMULATOR_ERROR = "emulator"  # the name of its term in the noise
FITS = 0.3  # the chi-square for each reading by which a sample may miss its aim
FIRST_WAVE = 54
FEWEST_SAMPLES = 22  # enough for a forecast's interval, even if a few fail
MEAN_SAMPLES = 200
USUAL_RUNS = 4  # for one sample, until a wave has shown how many it takes

# rows -> the rows as they were run, and their outputs: the readings first, and NaN where a run failed
Simulate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

TEMPERATURES = (4.0, 2.0, 1.0, 1.0)  # of the rounds' likelihoods: early ones must not close in on the wrong place
ROUNDS = len(TEMPERATURES) + 1
FOR_SAMPLES = 220  # runs that take some fifty samples through the simulator
LEAST_SHARE, MOST_SHARE = 0.24, 0.44  # of the budget, for the samples

NEGLIGIBLE = 0.01  # an error variance, as a share of the noise's, at which further rounds are spared
SMALLEST_ROUND = 0.1  # of a whole one; fewer runs are left to the samples
LEAST_FROM_PRIOR = 0.25  # of the budget, for an emulator of the whole prior
SAME_SAMPLE = 1e-3  # of the samples' spread; a correction can be small, and must not be taken for rounding

Guess = Callable[[int, int], np.ndarray]  # a count and a seed -> rows


@dataclass(frozen=True, eq=False)
class Corrected:
    """The first samples as they were last run. One whose first run failed has NaN `outputs`.

    `widening` is the factor by which the corrections changed the samples' rms distance from the emulator's mean, in
    the block where it is furthest from 1. `mode` is the linearisation along which they were moved.
    """

    rows: np.ndarray
    outputs: np.ndarray
    widening: float
    mode: Mode

    @property
    def solved(self) -> np.ndarray:
        return ~np.isnan(self.outputs).all(1)


@dataclass(frozen=True)
class Plan:
    """The first `training` runs train the emulator, `per_round` at a time. The rest of the budget is the samples'.

    A Jacobian takes `per_jacobian` runs: one forward, and an adjoint run for each reading. That is 0 if none is taken.
    """

    training: int
    per_round: int
    per_jacobian: int
    first_jacobian: int

    @classmethod
    def of(cls, budget: int, readings: int, has_adjoint: bool) -> "Plan":
        """The size of a round decides which fields are run, so changing its formula would orphan stored runs."""
        for_rounds = budget - int(np.clip(budget // 20, 8, 100))
        jacobians = min(len(TEMPERATURES), for_rounds // 2 // (readings + 1)) if has_adjoint else 0
        per_round = (for_rounds - jacobians * (readings + 1)) // ROUNDS
        for_samples = int(np.clip(FOR_SAMPLES, LEAST_SHARE * budget, MOST_SHARE * budget))
        return cls(budget - for_samples, per_round, readings + 1 if jacobians else 0, ROUNDS - jacobians)

    def takes_jacobian(self, number: int, spent: int) -> bool:
        """Whether round `number`, from 0, does: the late ones, and any that is the last chance."""
        left = self.training - spent
        is_last_chance = left - self.per_round <= self.per_jacobian
        return 0 < self.per_jacobian < left and (number >= self.first_jacobian or is_last_chance)


def temperature(number: int) -> float:
    """Of the likelihood from which round `number` is drawn. Round 0 is the prior's, and has none."""
    return TEMPERATURES[min(number, len(TEMPERATURES)) - 1]


@dataclass(frozen=True, eq=False)
class Emulated:
    """The `task` through the last emulator, whose rms `error` is in units of the noise, and the `runs` behind it."""

    task: Task
    error: float
    runs: TrainingRuns
    journal: Journal


class Emulation:
    """Spends a runner's budget on its `emulator`. `seed` fixes the runs from the prior, so all data sets share them."""

    def __init__(self, prior: JointPrior, features: FeatureMap, runner: Runner, seed: int) -> None:
        self.runner = runner
        self.features = features
        self.emulator = Emulator(prior.layout, len(runner.direct), runner.runs.budget)
        self._prior = prior
        self._seed = seed

    def run(
        self, inversion: Inversion, values: np.ndarray, noise: NoiseModel, seed: int, guess: Guess | None = None
    ) -> Emulated:
        """A `guess` at the posterior gives the first round after the prior's."""
        runner = self.runner
        runner.tally.clear()
        records = [part.record for part in self._prior.parts]
        job = (records, values.tolist(), noise.sigma.tolist(), self._seed, seed)
        journal = Journal(runner.store, (*job, "guessed") if guess else job)
        plan, earlier = self._plan(journal)
        runs = self._carried_on(earlier) if earlier else self._from_prior(plan)
        rng = Stream.EMULATOR_ROUNDS.of(seed, *([earlier.budget] if earlier else []))
        sigma = noise.at(first_guesses(noise.sizes), values).sigma
        while True:
            journal.note(runner.runs.budget, runner.spent, runs.rows, runs.rounds)
            number = int(runs.rounds.max()) + 1
            fit = regress(runs.solved(np.s_[: len(values)]), self.features, sigma, runner.direct)
            error = float(np.sqrt(np.mean(np.diag(fit.error) / sigma**2)))
            is_spent = plan.training - runner.spent < SMALLEST_ROUND * plan.per_round
            if (is_spent and number >= ROUNDS) or (number > 2 and error**2 < NEGLIGIBLE):
                break
            task = self._task(fit, values, replace(noise, widening=np.sqrt(temperature(number))))
            search, rows = inversion.approximate(task, plan.per_round, new_seed(rng))
            if guess and number == 1:
                rows = np.nan_to_num(guess(plan.per_round, seed))
            is_kept = runner.holds(rows)
            if is_spent and not is_kept:
                break
            sigma = noise.at(search.mode.sizes, values).sigma
            runs = self._with_round(runs, rows, plan, is_kept)
        return Emulated(self._task(fit, values, noise), error, runs, journal)

    def correct(self, emulated: Emulated, inferred: Inferred, seed: int) -> Corrected:
        """Spend the runs that are left on the first samples. A larger budget will train on them."""
        runner = self.runner
        simulate = partial(self._run, label="samples", slack=SAME_SAMPLE, may_fail=True)
        corrected = Corrector(inferred, simulate, runner.runs.budget - runner.spent, seed).run()
        if not corrected.solved.any():
            raise NumericalError(
                f"All {len(corrected.rows)} samples failed in {runner.simulator}. {runner.last_failure}\n"
                "The readings ask for unknowns that it cannot run. Check them, or make it cope with such unknowns. "
                f"See {runner.store.log_file}."
            )
        runs = emulated.runs.extended(corrected.rows, corrected.outputs)
        emulated.journal.note(runner.runs.budget, runner.spent, runs.rows, runs.rounds)
        return corrected

    def over_prior(self, sigma_of: Callable[[np.ndarray], np.ndarray]) -> tuple[Forward, KnownTerm, int]:
        """An emulator for any readings, its error, and how many runs it rests on. `sigma_of` gives readings' noise.

        Stored runs of other jobs count towards the budget. They lie in some posterior, so they are a round of their
        own. The prior's runs come both before and after it, since the regression centres on the last round.
        """
        budget = self.runner.runs.budget
        drawn = self._prior.sample(budget, self._seed)
        stored = self.runner.kept_besides(drawn, int((1 - LEAST_FROM_PRIOR) * budget))
        rows, outputs = self._run(drawn[: budget - len(stored)], "runs")
        self._require_response(outputs)
        half = len(rows) // 2
        runs = self._training_runs(rows[:half], outputs[:half], np.zeros(half, int))
        if stored:
            runs = runs.extended(*self._run(np.array(stored), "kept runs", slack=0, may_fail=True))
        runs = runs.extended(rows[half:], outputs[half:]).solved(np.s_[: len(self.runner.direct)])
        fit = regress(runs, self.features, sigma_of(np.median(runs.outputs, 0)), self.runner.direct)
        return self.emulator.fitted(fit, self.emulator.datum), _error_of(fit), len(runs.rows)

    def _plan(self, journal: Journal) -> tuple[Plan, Entry | None]:
        """The plan, and the smaller job that it carries on from, if any.

        A budget that is too little larger to leave room for a round keeps that job's plan, and adds to its samples.
        """
        budget = self.runner.runs.budget
        simulator = self.runner.simulator
        while True:
            plan = Plan.of(budget, len(simulator.observations), simulator.has_adjoint)
            earlier = journal.before(budget)
            if earlier is None or plan.training - earlier.spent >= SMALLEST_ROUND * plan.per_round:
                return plan, earlier
            budget = earlier.budget

    def _from_prior(self, plan: Plan) -> TrainingRuns:
        rows, outputs = self._run(self._prior.sample(plan.per_round, self._seed), "round 1")
        self._require_response(outputs)
        return self._training_runs(rows, outputs, np.zeros(len(rows), int))

    def _carried_on(self, earlier: Entry) -> TrainingRuns:
        """What the earlier job spent counts as spent."""
        kept = [self.runner.store.field_named(name) for name in earlier.names]
        indices = [index for index, field in enumerate(kept) if field is not None]
        rows, outputs = self._run(np.array([kept[index] for index in indices]), "kept runs", slack=0)
        others = max(0, earlier.spent - len(rows))
        self.runner.tally.update(forward=others, reused=others)
        return self._training_runs(rows, outputs, np.array(earlier.rounds)[indices])

    def _training_runs(self, rows: np.ndarray, outputs: np.ndarray, rounds: np.ndarray) -> TrainingRuns:
        slope = self.runner.known_jacobian()
        return TrainingRuns(
            rows, outputs, rounds, slope.reshape(len(slope), -1), np.nanmean(outputs[:, : len(slope)], 0)
        )

    def _with_round(self, runs: TrainingRuns, rows: np.ndarray, plan: Plan, is_kept: bool) -> TrainingRuns:
        """The round is cut to what the plan has left, unless an earlier release has paid for it all."""
        runner, number = self.runner, int(runs.rounds.max()) + 1
        label = f"round {number + 1}"
        has_jacobian = plan.takes_jacobian(number, runner.spent)
        left = max(0, plan.training - runner.spent - has_jacobian * plan.per_jacobian)
        chosen = rows if is_kept else rows[:left]
        runner.tally["forward"] -= max(0, len(chosen) - left)
        if not has_jacobian:
            return runs.extended(*self._run(chosen, label, may_fail=len(chosen) < len(rows)))
        rows, outputs = self._run(np.vstack([rows.mean(0), chosen]), label)
        if np.isfinite(outputs[0]).all():
            runs = replace(runs, slope=runner.jacobian(rows[0]).reshape(runs.slope.shape), at_slope=outputs[0])
        return runs.extended(rows[1:], outputs[1:]) if len(chosen) else runs

    def _run(
        self, rows: np.ndarray, label: str, slack: float = SAME_FIELD, may_fail: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, outputs = self.runner.run(rows, label, slack, may_fail)
        return rows.reshape(len(rows), -1), outputs

    def _task(self, fit: Regression, values: np.ndarray, noise: NoiseModel) -> Task:
        """Predictions are measured from the readings, and the emulator's error is one more term of the noise."""
        model = self.emulator.fitted(fit, values)
        return Task(self._prior, model, model, values, values, replace(noise, terms=(*noise.terms, _error_of(fit))))

    def _require_response(self, outputs: np.ndarray) -> None:
        predicted = outputs[~np.isnan(outputs).all(1)][:, np.flatnonzero(~self.runner.direct)]
        if len(predicted) > 1 and (predicted == predicted[0]).all():
            raise InputError(
                f"All {len(predicted)} fields gave the same predictions, so {self.runner.simulator} seems to ignore "
                "the field. Have it read the field that it is given, and not an old file of K or of results."
            )


class Corrector:
    """Takes the samples of `inferred` through the simulator, in their order, until `budget` runs are spent.

    A sample from the emulator's posterior misses the data by the emulator's error. Given the sample, that error has a
    normal posterior. One draw of it says what the sample should read, which is its aim: the aims scatter about the data
    as the noise allows. The sample is then moved along the emulator's gain towards that aim, as far as the prior and
    the noise agree. To reach it exactly where the gain is weak would take long moves, which widen the posterior.

    No sample's own runs enter the gain. That would shrink the spread, as it does an ensemble smoother's.
    """

    def __init__(self, inferred: Inferred, simulate: Simulate, budget: int, seed: int) -> None:
        mode = inferred.search.mode
        self._inferred = inferred
        self._task = inferred.search.task
        self._simulate = simulate
        self._left = budget
        self._seed = seed
        self._noise = mode.noise.without(EMULATOR_ERROR)
        self._whitener = lower_inverse(self._noise.factor(mode.signal()))
        self._left_to_noise = self._whitener @ self._noise.root @ self._noise.root.T
        self._latent_moves = self._whitener @ mode.slope
        self._residual_moves = self._whitener.astype(np.float32) @ mode.error.cross

    def run(self) -> Corrected:
        """In waves, each as large as the runs that are left should see through.

        A small budget goes to enough samples for an interval, if that leaves each of them a correction.
        """
        total = len(self._inferred.rows)
        waves = []
        done = 0
        fewest = FEWEST_SAMPLES if self._left >= 2 * FEWEST_SAMPLES else 2
        count = min(FIRST_WAVE, max(fewest, self._left // USUAL_RUNS), total)
        while count > 0:
            before = self._left
            waves.append(self._wave(np.arange(done, done + count)))
            done += count
            each = np.ceil((before - self._left) / count)
            count = min(int(self._left // each), total - done)
        rows, outputs = map(np.vstack, zip(*waves, strict=True))
        return Corrected(rows, outputs, self._widening(rows), self._inferred.search.mode)

    def _wave(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        emulated = self._task.exact.run(np.nan_to_num(self._inferred.free_rows[samples]))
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
            gaps -= changes @ self._left_to_noise
            return gaps @ self._whitener.T, np.nan_to_num(self._noise.chi_square(gaps), nan=np.inf)

        roots = Roots.starting_at(remainder, np.zeros(aims.shape))
        roots.tolerance = FITS
        if not self._task.prior.has_edges:  # a smooth change would blur the facies
            roots.by_secants(alone=True)
        best = [tried[member, change.tobytes()] for member, change in enumerate(roots.changes)]
        return np.array([row for row, _ in best]), np.array([output for _, output in best])

    def _aim(self, sample: int, emulated: np.ndarray) -> np.ndarray:
        """In the user's units. With E the emulator's error and S the noise, its share of a gap is E (S + E)^-1."""
        task, both = self._task, self._inferred.search.mode.noise
        rng = Stream.AIMS.of(self._seed, sample)
        patterns = both.patterns[EMULATOR_ERROR]
        guess = emulated + rng.standard_normal(len(patterns)) @ patterns
        gap = task.data - guess - self._noise.draw(1, rng)[0]
        return task.datum + guess + linalg.cho_solve((both.root, True), gap) @ patterns.T @ patterns

    def _moved(self, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        prior, latent = self._task.prior, self._inferred.latent[samples]
        if not changes.any():
            return self._inferred.rows[samples]
        rows = (
            self._inferred.free_rows[samples]
            + prior.decoded(latent + changes @ self._latent_moves)
            - prior.decoded(latent)
        )
        if self._residual_moves.size:
            rows += changes.astype(np.float32) @ self._residual_moves
        return prior.layout.applied_array(rows)

    def _widening(self, rows: np.ndarray) -> float:
        before = np.nan_to_num(self._inferred.rows[: max(len(rows), MEAN_SAMPLES)])
        centre = before.mean(0)
        squares = np.array([np.mean((some - centre) ** 2, 0) for some in (rows, before[: len(rows)])])
        blocks = self._task.prior.layout.unpack_array(squares).values()
        ratios = [np.sqrt((after.sum() + 1e-20) / (formerly.sum() + 1e-20)) for after, formerly in blocks]
        return float(max(ratios, key=lambda ratio: abs(np.log(ratio))))


def _error_of(fit: Regression) -> KnownTerm:
    variances, axes = np.linalg.eigh(fit.error)
    return KnownTerm(EMULATOR_ERROR, (axes * np.sqrt(variances.clip(0))).T)
