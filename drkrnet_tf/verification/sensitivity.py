"""Global sensitivity: how much of each output's variance under the prior is owed to each unknown.

Two draws of the prior are run, and then the first with one factor at a time taken from the second. That radial design
gives Morris's screening and Sobol's indices from the same runs (Saltelli and others, 2010).
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.fields.statistics import capped
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.inversion.ensemble import point_columns
from drkrnet_tf.inversion.predictors import SimulatorSource, completed, in_workers, predictor_for
from drkrnet_tf.learning.priors import PriorSource, joint_prior, prior_for
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.parameters import parameters_in
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.tables import MOST_ROWS, Table
from drkrnet_tf.seeds import require_seed
from drkrnet_tf.simulators.pest.model import with_own_model
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.storage.records import write_record

RECORD, OF_OUTPUTS, OF_MISFITS = "sensitivity.json", "outputs.csv", "misfits.csv"
FEWEST_PAIRS = 8
PRINTED_GROUPS = 4


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Columns with a row for each factor and each reading or forecast, and for each factor and each group's misfit."""

    outputs: dict[str, Any]
    misfits: dict[str, Any]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        groups = list(dict.fromkeys(self.misfits["group"]))
        factors = self.misfits["factor"][:: len(groups)]
        totals, errors = (self.misfits[name].reshape(len(factors), -1) for name in ("total", "total_error"))
        rows = [
            [factors[row], *map("{:.2f} +- {:.2f}".format, totals[row, :PRINTED_GROUPS], errors[row])]
            for row in np.argsort(-totals.max(1))
        ]
        return Table(["Share in the misfit of", *groups[:PRINTED_GROUPS]], rows).as_text(MOST_ROWS)


def sensitivity(
    problem: Problem | str | Path,
    prior: PriorSource = None,
    *,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Sensitivity:
    """Rank the unknowns by what they do to each reading, forecast and misfit, over the whole prior.

    Args:
        problem: As for `invert`, or a PEST control file, whose command is then run.
        prior: As for `invert`.
        simulator: As for `invert`.
        runs: How to run it. Its budget holds for the built-in solver too.
        seed: Fixes the draws.
        folder: Where to write the tables, if anywhere.
        overwrite: Whether to replace earlier ones there.
        progress: Whether to show how far a simulator's runs are.
    """
    require_seed(seed)
    problem, simulator = with_own_model(problem, simulator)
    problem = completed(problem, simulator, prior)
    outside = in_workers(simulator)
    predictor = predictor_for(problem, outside.forecasting() if outside else simulator, runs, progress)
    joint = joint_prior(problem, prior_for(problem, prior) if problem.has_field else None)
    budget = (runs or Runs()).budget
    require_memory(16 * budget * joint.layout.size, f"Holding {budget:,} samples", "Give fewer --runs.")
    labels = _factor_of_each(problem, joint.layout, budget)
    factors = list(dict.fromkeys(labels.tolist()))
    pairs = budget // (len(factors) + 2)
    if pairs < FEWEST_PAIRS:
        raise InputError(f"{len(factors)} factors need {_runs_for(len(factors)):,} runs or more. Raise --runs.")
    seen = problem.observations
    points = Observations.joined([part for part in (seen, problem.forecasts) if part])
    with claimed(folder, RECORD, overwrite, [OF_OUTPUTS, OF_MISFITS]):
        draws = joint.sample(2 * pairs, seed)
        first, second = draws[0::2], draws[1::2]
        rows = np.vstack([first, second, *(np.where(labels == factor, second, first) for factor in factors)])
        values = predictor.predict(joint.layout.unpack_array(rows), points)
        values = np.where(np.isinf(values), capped(values), values)
        squares = (seen.misfit(values[:, : len(seen)]) / np.nan_to_num(seen.sigma, nan=1.0)) ** 2
        groups = list(dict.fromkeys(seen.groups.tolist()))
        misfits = np.transpose([np.sqrt(squares[:, seen.groups == group].mean(1)) for group in groups])
        notes = [f"each of {len(factors)} factors was changed in {pairs} draws of the prior, in {len(rows):,} runs."]
        if failed := np.isnan(values).all(1).sum():
            notes.append(f"{failed} runs failed. They may be the extreme ones, and `pairs` counts those that are left.")
        named = point_columns(points, problem.flow.tests) | {"is_forecast": np.arange(len(points)) >= len(seen)}
        found = Sensitivity(_indices(values, factors, named), _indices(misfits, factors, {"group": groups}), (*notes,))
        if folder is not None:
            with whole_folder(Path(folder), RECORD) as partial:
                write_table(partial / OF_OUTPUTS, found.outputs)
                write_table(partial / OF_MISFITS, found.misfits)
                write_record(partial / RECORD, "sensitivity", {"seed": int(seed), "notes": notes})
    return found


def _runs_for(factors: int) -> int:
    return FEWEST_PAIRS * (factors + 2)


def _factor_of_each(problem: Problem, layout: Layout, budget: int) -> np.ndarray:
    """For each value of a row. A control file's parameters go by groups if they are correlated or too many."""
    parameters = parameters_in(problem.unknowns)
    if parameters is None:
        return np.repeat(list(layout.shapes), layout.lengths)
    goes_by_groups = parameters.patterns or budget < _runs_for(len(parameters.names))
    return parameters.groups if goes_by_groups else parameters.names


def _indices(values: np.ndarray, factors: list[str], named: dict[str, Any]) -> dict[str, Any]:
    """`values` are (runs, outputs), and `named` has the columns that tell the outputs apart."""
    first, second, *mixed = np.split(values, len(factors) + 2)
    is_lost = np.isnan(np.array(mixed) + first + second)  # (factors, pairs, outputs)
    first, second = (np.ma.array(np.broadcast_to(part, is_lost.shape), mask=is_lost) for part in (first, second))
    changes = np.array(mixed) - first
    by_all = second - first
    pairs = changes.count(1)
    if pairs.max() < 2:
        raise NumericalError("Too many runs failed to compare any. Narrow the prior.")
    squares = (by_all**2).mean(1)
    total = (changes**2).mean(1) / squares
    first_order = 2 * (changes * (second - second.mean(1, keepdims=True))).mean(1) / squares
    figures = {
        "total": total.clip(0, 1),
        "total_error": (changes**2 - total[:, None] * by_all**2).std(1, ddof=1) / squares / np.sqrt(pairs),
        "first_order": first_order.clip(0, 1),
        "mean_change": np.abs(changes).mean(1),
    }
    columns = {"factor": np.repeat(factors, values.shape[1]).tolist()}
    columns |= {name: [*column] * len(factors) for name, column in named.items()}
    return columns | {name: one.filled(np.nan).ravel() for name, one in figures.items()} | {"pairs": pairs.ravel()}
