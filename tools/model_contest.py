"""Calibrate a whole MODFLOW 6 model to known truths, with DR-KRnet or with ES-MDA, and score the forecasts."""

import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.inversion.predictors import completed
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.runner import running
from experiments.smoother import smoother_package

SMOOTHERS = {"plain": "ESMDA", "localised": "AdaptiveESMDA"}
TRUTH_SEED = 1000


class Case(NamedTuple):
    """A problem with its true `forecasts`, and the true values `k` of its first unknown."""

    problem: Problem
    forecasts: np.ndarray
    k: np.ndarray


class Answer(NamedTuple):
    predicted: np.ndarray
    forecasts: np.ndarray
    k: np.ndarray
    verdict: str = ""


def stored_case(folder: Path, simulator: dk.Modflow6) -> Case:
    problem = completed(dk.read_problem(folder / "problem.toml"), simulator)
    forecasts = pd.read_csv(folder / "true_forecasts.csv")["value"].to_numpy()
    return Case(problem, forecasts, np.load(folder / "truth.npz")[problem.unknowns[0].name])


def drawn_case(folder: Path, number: int, simulator: dk.Modflow6, runs: dk.Runs) -> Case:
    """The folder's problem, with the readings of a draw from its prior."""
    from drkrnet_tf.learning.priors import joint_prior

    problem = completed(dk.read_problem(folder / "problem.toml"), simulator)
    prior, seen = joint_prior(problem, None), problem.observations
    truth = np.where(prior.layout.mask, prior.sample(1, TRUTH_SEED + number), np.nan)
    with running(problem, simulator, runs, False) as runner:
        exact, forecasts = np.split(runner.predict(truth)[0], [len(seen)])
    noisy = exact + seen.sigma * np.random.default_rng(number).standard_normal(len(seen))
    k = prior.layout.unpack_array(truth)[problem.unknowns[0].name][0]
    return Case(replace(problem, observations=replace(seen, value=noisy)), forecasts, k)


def by_drkrnet(problem: Problem, simulator: dk.Modflow6, runs: dk.Runs) -> Answer:
    posterior = dk.invert(problem, simulator=simulator, runs=runs)
    click.echo(f"{posterior.diagnostics}\n{posterior.timings}", err=True)
    k = posterior.unknowns[problem.unknowns[0].name]
    return Answer(posterior.predicted, posterior.forecast_samples, k, posterior.diagnostics.verdict)


def by_smoother(problem: Problem, simulator: dk.Modflow6, runs: dk.Runs, kind: str, steps: int) -> Answer:
    """Each step runs all the members, and so does the forecast. A member whose run fails is dropped."""
    from drkrnet_tf.learning.priors import joint_prior

    prior, seen = joint_prior(problem, None), problem.observations
    smoother = getattr(smoother_package(), SMOOTHERS[kind])(seen.sigma**2, seen.value, alpha=steps, seed=0)
    options = {"n_jobs": 1} if kind == "localised" else {}
    rows, mask = prior.sample(runs.budget // (steps + 1)), prior.layout.mask
    with running(problem, simulator, runs, False) as runner:
        for step in range(steps + 1):
            rows, outputs = runner.run(rows)
            solved = np.isfinite(outputs).all(1)
            rows, outputs = rows[solved].astype(float), outputs[solved]
            if step < steps:
                smoother.prepare_assimilation(Y=outputs[:, : len(seen)].T)
                rows[:, mask] = smoother.assimilate_batch(X=rows[:, mask].T, **options).T
    k = prior.layout.unpack_array(rows)[problem.unknowns[0].name]
    return Answer(outputs[:, : len(seen)], outputs[:, len(seen) :], k)


def score(case: Case, answer: Answer, heads: str) -> dict[str, float]:
    seen, asked = case.problem.observations, case.problem.forecasts
    assert asked is not None
    is_head, active = np.char.startswith(asked.names, heads), np.isfinite(case.k)
    k, true_k = answer.k[:, active], case.k[active]
    return {
        "chi_square": float(np.median(np.mean(((answer.predicted - seen.value) / seen.sigma) ** 2, 1))),
        "head_crps": scores.crps(answer.forecasts[:, is_head], case.forecasts[is_head]),
        "flow_crps": scores.crps(answer.forecasts[:, ~is_head], case.forecasts[~is_head]),
        "forecast_coverage": scores.coverage(scores.ranks(answer.forecasts, case.forecasts), 0.9),
        "k_error": scores.rms_error(k.mean(0), true_k),
        "k_coverage": scores.coverage(scores.ranks(k, true_k), 0.9),
        "samples": len(answer.forecasts),
    }


@click.command()
@click.argument("model", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("cases", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), required=True, help="Runs that are there already are kept.")
@click.option("--draw", type=int, multiple=True, help="Take the truth of this number from the first case's prior.")
@click.option("--method", type=click.Choice(["drkrnet", *SMOOTHERS]), default="drkrnet")
@click.option("--runs", "budget", default=500)
@click.option("--steps", default=4, help="Of ES-MDA. Its members are as many as the runs allow.")
@click.option("--workers", type=int)
@click.option("--heads", default="trgw", help="How the names of the forecast heads begin. The rest are flows.")
def main(
    model: Path,
    cases: tuple[Path, ...],
    out: Path,
    draw: tuple[int, ...],
    method: str,
    budget: int,
    steps: int,
    workers: int | None,
    heads: str,
) -> None:
    """Each of CASES is a folder with problem.toml; and without --draw, truth.npz and true_forecasts.csv too."""
    simulator, runs = dk.Modflow6(model), dk.Runs(budget=budget, folder=out, workers=workers)
    chosen = {f"draw {number}": drawn_case(cases[0], number, simulator, runs) for number in draw}
    chosen = chosen or {folder.name: stored_case(folder, simulator) for folder in cases}
    rows = {}
    for name, case in chosen.items():
        started = time.perf_counter()
        if method == "drkrnet":
            answer = by_drkrnet(case.problem, simulator, runs)
        else:
            answer = by_smoother(case.problem, simulator, runs, method, steps)
        rows[name] = score(case, answer, heads) | {"seconds": time.perf_counter() - started}
        click.echo(f"{name} {answer.verdict} " + " ".join(f"{key} {value:.4g}" for key, value in rows[name].items()))
    table = pd.DataFrame(rows).T
    click.echo(table.mean().to_string(float_format="{:.4g}".format))
    label = method if method == "drkrnet" else f"{method}-{steps}"
    table.assign(method=method, runs=budget).to_csv(out / f"scores-{label}-{budget}.csv", index_label="case")


if __name__ == "__main__":
    main()
