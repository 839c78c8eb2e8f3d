"""Score an amortised network on problems whose truths are known, all in one process, beside what it is to replace."""

import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.problem.problem import Problem
from tools.benchmark.scipy_flow import on_every_core
from tools.benchmark.smoother import MEMBERS, on_cholesky
from tools.score_cases import echo_rows, score

SAMPLES = 1000
WAYS = ("uncorrected", "corrected", "default", "esmda")

Way = Callable[[Problem], tuple[np.ndarray, dict[str, float]]]  # gives samples, and any further figures


def ways_for(folder: Path) -> dict[str, Way]:
    network, prior = dk.load(folder), dk.load(folder / "prior")

    def uncorrected(problem: Problem) -> tuple[np.ndarray, dict[str, float]]:
        return network.sample(problem.observations.value, SAMPLES), {}

    def inverted(problem: Problem, **options: object) -> tuple[np.ndarray, dict[str, float]]:
        posterior = dk.invert(problem, prior, **options)
        diagnostics = posterior.diagnostics
        return posterior.samples, {"chi_square": diagnostics.chi_square, "ok": diagnostics.verdict == "ok"}

    def smoothed(problem: Problem) -> tuple[np.ndarray, dict[str, float]]:
        with on_every_core() as workers:
            return on_cholesky(problem, prior.sample(MEMBERS), workers), {}

    ways = uncorrected, lambda problem: inverted(problem, amortised=network), inverted, smoothed
    return dict(zip(WAYS, ways, strict=True))


@click.command()
@click.argument("network", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("cases", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--way", "chosen", type=click.Choice(WAYS), multiple=True, default=WAYS[:2], help="May be repeated.")
def main(network: Path, cases: tuple[Path, ...], chosen: tuple[str, ...]) -> None:
    """NETWORK was trained with a --prior. Each of CASES is a folder with problem.toml and truth.npy.

    The first case's time includes compiling. The processor's seconds leave out ES-MDA's worker processes.
    """
    ways, record = ways_for(network), dk.load(network / "prior").record
    for name in chosen:
        rows = {}
        for case in cases:
            problem = dk.read_problem(case / "problem.toml")
            started, started_processor = time.perf_counter(), time.process_time()
            samples, figures = ways[name](problem)
            figures["seconds"] = time.perf_counter() - started
            figures["processor"] = time.process_time() - started_processor
            rows[case.name] = score(case, samples, record) | figures
        click.echo(name)
        echo_rows(rows)


if __name__ == "__main__":
    main()
