"""Are the error bars honest for this problem and prior? Invert synthetic truths and see."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import trange

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields import scores
from drkrnet_tf.inference.inversion import Inversion
from drkrnet_tf.physics.problem import Problem
from drkrnet_tf.report.calibration import calibration_figure
from drkrnet_tf.report.saving import save_figure
from drkrnet_tf.storage.records import write_record
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.workflows.inverting import choose_recipe, describe, prepare
from drkrnet_tf.workflows.jobs import require_seed, require_writable
from drkrnet_tf.workflows.priors import PriorSource

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
SAMPLES = 320
BINS = 10


@dataclass(frozen=True)
class Calibration:
    """One row for each truth. Errors are in ln K, and `coverage` runs over LEVELS."""

    rows: list[dict[str, Any]]

    @property
    def means(self) -> dict[str, float]:
        names = ("error", "prior_error", "relative_error", "crps", "coverage90")
        return {name: float(self._column(name).mean()) for name in names}

    def _column(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows])

    def __str__(self) -> str:
        means, count = self.means, len(self.rows)
        doubt = f" +- {self._column('coverage90').std(ddof=1) / count**0.5:.3f}" if count > 1 else ""
        verdicts = zip(*np.unique(self._column("verdict"), return_counts=True), strict=True)
        curve = zip(LEVELS, self._column("coverage").mean(0), strict=True)
        return (
            f"Means over {count} synthetic truths:\n"
            f"  Error in ln K (rms)   {means['error']:.3f}, against {means['prior_error']:.3f} for the prior mean\n"
            f"  CRPS                  {means['crps']:.3f}\n"
            f"  90% coverage          {means['coverage90']:.3f}{doubt} (well below 0.9 is overconfident)\n"
            f"  Coverage curve        {'  '.join(f'{level:.0%}: {share:.2f}' for level, share in curve)}\n"
            f"  Verdicts              {', '.join(f'{number} {verdict}' for verdict, number in verdicts)}"
        )

    def _write(self, folder: Path, settings: dict[str, Any]) -> None:
        content = {"means": self.means, "levels": LEVELS, "settings": settings, "truths": self.rows}
        write_record(folder / "calibration.json", "calibration", content)
        counts = {name: np.sum([row["ranks"][name] for row in self.rows], 0) for name in self.rows[0]["ranks"]}
        columns = self._column("coverage"), counts, self._column("error"), self._column("prior_error")
        save_figure(calibration_figure(np.array(LEVELS), *columns), folder / "calibration.png")


def calibrate(
    problem: Problem,
    prior: PriorSource = None,
    *,
    truths: int | np.ndarray = 20,
    recipe: str = "default",
    seed: int = 0,
    folder: str | Path | None = None,
    progress: bool = False,
) -> Calibration:
    """Observe each truth with the problem's sensors and noise, invert, and score the result.

    `truths` is a stack of fields, or how many to take of those that the prior was not trained on. `folder` gets the
    scores and their figure, anew after each truth.
    """
    require_seed(seed)
    if folder is not None:
        require_writable(Path(folder))
    inversion = prepare(problem, prior, choose_recipe(recipe, samples=SAMPLES), None, progress)
    fields = truths if isinstance(truths, np.ndarray) else inversion.prior.truths(max(truths, 1), seed + 1)
    if (
        fields.shape[1:] != problem.grid.shape
        or not len(fields)
        or not np.isfinite(fields[:, problem.flow.active]).all()
    ):
        shape = f"(count, {problem.grid.ny}, {problem.grid.nx})"
        raise InputError(
            f"The truths must be shaped {shape}, with ln K in every active cell. These are {fields.shape}."
        )
    sigma, rng, calibration = _true_noise(inversion, seed), np.random.default_rng([seed, 10]), Calibration([])
    readings = inversion.exact.predict(fields) + sigma * rng.standard_normal((len(fields), len(sigma)))
    for i in trange(len(fields), desc="truths", leave=False, disable=None if progress else True):
        posterior = inversion.run(readings[i], problem.observations.sigma, int(rng.integers(2**31)), Monitor())
        row = _score(problem, posterior.samples, fields[i], *inversion.prior_moments)
        calibration.rows.append({**row, "verdict": posterior.diagnostics.verdict})
        if folder is not None:
            calibration._write(Path(folder), {**describe(inversion, prior), "seed": int(seed)})
    return calibration


def _true_noise(inversion: Inversion, seed: int) -> np.ndarray:
    """Where the problem leaves sigma to be estimated, the synthetic noise has the level of the real readings."""
    seen = inversion.problem.observations
    if np.isfinite(seen.sigma).all():
        return seen.sigma
    if not np.isfinite(seen.value).all():
        raise InputError(
            "There is no noise level, and no readings to estimate one from. Give sigma in the problem file."
        )
    return np.array(inversion.run(seen.value, seen.sigma, seed, Monitor()).diagnostics.sigma)


def _score(
    problem: Problem, fields: np.ndarray, field: np.ndarray, prior_mean: np.ndarray, variance: np.ndarray
) -> dict:
    cells, sensed = problem.flow.active & (variance > 1e-10), np.zeros(problem.grid.shape, bool)
    sensed[problem.grid.cell_of(problem.observations.x, problem.observations.y)] = True
    samples, truth = fields[:, cells], field[cells]
    ranks = scores.ranks(samples, truth)
    groups = {"all cells": ranks, "cells with a sensor": ranks[sensed[cells]]}
    groups["mean ln K"] = scores.ranks(samples.mean(1), truth.mean())
    return {
        "error": scores.rms_error(samples.mean(0), truth),
        "prior_error": scores.rms_error(prior_mean[cells], truth),
        "relative_error": scores.relative_error(samples.mean(0), truth),
        "crps": scores.crps(samples, truth),
        "coverage90": scores.coverage(ranks, 0.9),
        "coverage": [scores.coverage(ranks, level) for level in LEVELS],
        "ranks": {name: np.histogram(values, BINS, (0, 1))[0].tolist() for name, values in groups.items()},
    }
