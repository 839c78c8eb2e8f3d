"""Measured pumping tests, in processor time: a classical fit against TTim's, and the chains against TFP's NUTS."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import drkrnet_tf as dk
from drkrnet_tf.posterior.density import Density
from drkrnet_tf.posterior.samplers.exact import Convergence, Hamiltonian
from tools.benchmark.timing import Row, alternating, process, ratio
from tools.pumping_sites import SITES, written_problem

SKIPPED = {"skipped": "it needs --pumping"}
NUTS_CHAINS, NUTS_TUNING, NUTS_MOVES = 8, 12, 40


def measure_classical(out: Path, data: Path | None) -> Iterator[Row]:
    """Both have white noise and two unknowns. TTim's first run, which fills Numba's cache, is not timed."""
    if data is None:
        yield SKIPPED
        return
    from tools.benchmark.ttim_fit import fitted_transmissivity

    site, file = data / "oude_korendijk", out / "oude_korendijk.toml"
    problem = written_problem(site.name, SITES[site.name]._replace(sigma=0.05), data, out)
    ours = float(np.exp(np.median(dk.invert(problem).samples)) * problem.require_flow().thickness.mean())
    answers = {"transmissivity": ours, "peer_transmissivity": fitted_transmissivity(site)}
    commands = (
        ("drkrnet_tf", "invert", file, "--out", out / site.name, "--overwrite"),
        ("tools.benchmark.ttim_fit", site),
    )
    seconds = np.median([[process(*command)["processor_seconds"] for command in commands] for _ in range(3)], 0)
    yield ratio("Oude Korendijk, as a process", "TTim", *seconds.tolist(), **answers)
    contenders = {"ours": lambda: dk.invert(problem), "theirs": lambda: fitted_transmissivity(site)}
    further = alternating(contenders, 5, time.process_time)
    yield ratio("a further one", "TTim", further["ours"], further["theirs"])


def measure_chains(out: Path, data: Path | None) -> Iterator[Row]:
    """The seconds for an effective sample of the slowest value that the chains watch.

    Both start from the same draws, and count with their warm-up and compiling.
    """
    if data is None:
        yield SKIPPED
        return
    run, rows = Hamiltonian.run, []

    def contest(hamiltonian: Hamiltonian, starts: np.ndarray, *arguments: Any) -> Any:
        started = time.process_time()
        chains, ours = run(hamiltonian, starts, *arguments)
        seconds = time.process_time() - started
        states = _by_nuts(hamiltonian.density, starts[:NUTS_CHAINS])
        peer_seconds = time.process_time() - started - seconds
        theirs = Convergence.of(np.stack([hamiltonian.watched(points) for points in states], 1))
        r_hats = {"r_hat": ours.r_hat, "peer_r_hat": theirs.r_hat}
        rows.append(ratio("Lauswiesen", "NUTS", seconds / ours.least, peer_seconds / theirs.least, **r_hats))
        return chains, ours

    with mock.patch.object(Hamiltonian, "run", contest):
        dk.invert(written_problem("lauswiesen", SITES["lauswiesen"], data, out), samples=256)
    yield from rows


def _by_nuts(density: Density, starts: np.ndarray) -> np.ndarray:
    """Its states after the warm-up, in which only its step is tuned."""

    def log_prob(points: tf.Tensor) -> tf.Tensor:
        return tf.cast(density.log_ratio(points)[0], tf.float32) - tf.reduce_sum(points**2, 1) / 2

    kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(tfp.mcmc.NoUTurnSampler(log_prob, 0.05), NUTS_TUNING)
    one_step = tf.function(kernel.one_step, autograph=False)
    points = tf.constant(starts)
    results, states = kernel.bootstrap_results(points), []
    for number in range(NUTS_TUNING + NUTS_MOVES):
        points, results = one_step(points, results, tf.constant([0, number]))
        states.append(points.numpy())
    return np.array(states[NUTS_TUNING:])
