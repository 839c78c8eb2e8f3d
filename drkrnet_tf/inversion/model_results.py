"""What a result has besides its samples when a simulator was run: its runs, and tables of them."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.forecasts import SimulatorRuns
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.report.calibrated import Calibrated
from drkrnet_tf.report.model_tables import Forecasts, is_whole_model
from drkrnet_tf.storage.records import read_arrays, write_arrays

_RUNS = "simulator_runs.npz"


def calibrated(posterior: Posterior) -> Calibrated | None:
    """The posterior as a report takes it, if it comes from a simulator's runs."""
    problem = posterior.problem
    runs = posterior.runs
    if problem is None or runs is None or posterior.predicted is None:
        return None
    forecasts = None
    if runs.prior_forecasts is not None and runs.drivers is not None and posterior.forecast_samples is not None:
        forecasts = Forecasts.of(problem, runs.prior_forecasts, posterior.forecast_samples, runs.drivers)
    return Calibrated(
        problem,
        posterior.diagnostics,
        posterior.samples,
        posterior.further,
        posterior.predicted,
        runs.readings,
        runs.rounds,
        forecasts,
    )


def whole_model(posterior: Posterior) -> Calibrated | None:
    """The same, unless a single field on a plain grid is all that there is to show."""
    found = calibrated(posterior)
    return found if found and is_whole_model(found.problem) else None


def write_runs(posterior: Posterior, folder: Path) -> None:
    """The runs themselves, the misfit by group and round, and which samples were run."""
    found = calibrated(posterior)
    if found is None or posterior.runs is None:
        return
    write_arrays(folder / _RUNS, {name: array for name, array in asdict(posterior.runs).items() if array is not None})
    failed = ~np.isfinite(found.readings).all(1)
    rounds = np.arange(found.rounds.max() + 1)
    counts = {
        "round": rounds,
        "runs": np.bincount(found.rounds),
        "failed": np.bincount(found.rounds, failed).astype(int),
    }
    write_table(folder / "misfit.csv", counts | {f"misfit_{group}": own for group, own in found.misfits().items()})
    numbers = np.arange(1, len(found.samples) + 1)
    chi_square = np.full(len(numbers), np.nan)
    squares = ((found.predicted - found.problem.observations.value) / found.sigma) ** 2
    chi_square[: len(squares)] = squares.mean(1)
    source = np.where(numbers <= len(squares), "simulator", "emulator")
    write_table(folder / "samples.csv", {"sample": numbers, "source": source, "chi_square": chi_square})


def read_runs(folder: Path) -> SimulatorRuns | None:
    return SimulatorRuns(**read_arrays(folder / _RUNS)) if (folder / _RUNS).exists() else None


def forecast_columns(posterior: Posterior) -> dict[str, np.ndarray]:
    """Each forecast's quantiles under the prior, and each block's share of its variance under the posterior."""
    found = calibrated(posterior)
    if found is None or found.forecasts is None:
        return {}
    columns = {f"prior_q{percent:02}": np.nanpercentile(found.forecasts.before, percent, 0) for percent in (5, 50, 95)}
    return columns | {f"share_{block}": share.round(3) for block, share in found.forecasts.shares.items()}
