"""Invert synthetic truths on the Freyberg model, with MODFLOW 6 as a black box, and score the heads not observed."""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.mf6.model import read_model

GRID = dk.Grid(20, 40, (0.0, 5000.0), (0.0, 10_000.0))
SIGMA, SENSORS = 0.1, 13


@click.command()
@click.argument("model", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), required=True, help="Runs that are there already are kept.")
@click.option("--truths", default=5)
@click.option("--runs", "budget", default=1000)
@click.option("--deviation", default=1.0, help="Of ln K in the prior.")
@click.option("--seed", default=0)
def main(model: Path, out: Path, truths: int, budget: int, deviation: float, seed: int) -> None:
    """MODEL is the folder of USGS's MODFLOW 6 version, as FloPy's examples have it."""
    invert, found, rng = dk.invert, read_model(model, None), np.random.default_rng(seed)
    from drkrnet_tf.learning.priors import prior_for

    active, simulator, runs = (
        found.cells.active[0, ::-1],
        dk.Modflow6(model),
        dk.Runs(budget=budget, folder=out / "runs"),
    )
    rows, columns = np.nonzero(active[1:])  # the lowest row holds the fixed heads
    x, y = GRID.x_centres[columns], GRID.y_centres[rows + 1]
    sensed = np.isin(np.arange(len(x)), rng.choice(len(x), SENSORS, replace=False))
    field = GaussianField(
        float(np.log(found.conductivities["k"][found.cells.active]).mean()), deviation**2, (1500.0, 1500.0)
    )

    def heads_at(cells: np.ndarray, values: np.ndarray | float = np.nan) -> Problem:
        problem = dk.make_problem(GRID, x[cells], y[cells], values, SIGMA, kind="head", active=active, title="Freyberg")
        return replace(problem, prior=field)

    everywhere, table = heads_at(np.ones(len(x), bool)), []
    candidates = prior_for(everywhere, None).sample(4 * truths + 8, seed + 1000)
    heads = dk.simulate(everywhere, candidates, simulator, runs=runs)
    for number, i in enumerate(np.flatnonzero(np.isfinite(heads).all(1))[:truths]):
        problem = heads_at(sensed, heads[i, sensed] + SIGMA * rng.standard_normal(SENSORS))
        posterior = invert(problem, simulator=simulator, runs=runs, seed=seed)
        dk.save(posterior, out / f"truth-{number}", overwrite=True)
        corrected = posterior.samples[: posterior.settings["samples_run"]]
        predicted = dk.simulate(everywhere, corrected, simulator, runs=runs)[:, ~sensed]
        predicted, samples, truth = predicted[np.isfinite(predicted).all(1)], posterior.samples, candidates[i]
        row = {
            "head_coverage90": scores.coverage(scores.ranks(predicted, heads[i, ~sensed]), 0.9),
            "head_error": scores.rms_error(predicted.mean(0), heads[i, ~sensed]),
            "prior_head_error": scores.rms_error(np.nanmean(np.delete(heads, i, 0), 0)[~sensed], heads[i, ~sensed]),
            "lnk_coverage90": scores.coverage(scores.ranks(samples[:, active], truth[active]), 0.9),
            "chi_square": posterior.diagnostics.chi_square,
            "emulator_error": posterior.settings["emulator_error"],
            "failed_runs": posterior.settings["runs"]["failed"],
            "samples_run": len(corrected),
        }
        table.append(row)
        _show(f"{number} {posterior.diagnostics.verdict}", row)
    _show("mean", {key: float(np.mean([row[key] for row in table])) for key in table[0]})


def _show(name: str, row: dict[str, float]) -> None:
    click.echo(f"{name:13}" + "".join(f"  {key} {value:.3f}" for key, value in row.items()))


if __name__ == "__main__":
    main()
