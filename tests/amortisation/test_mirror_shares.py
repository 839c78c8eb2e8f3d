"""One channel, with sensors along the middle line. Its mirror image gives the same heads, but is less likely."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from scipy.special import softmax

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PROBLEM
from drkrnet_tf.formats.tables import write_table

GRID = dk.Grid(12, 12)
HEIGHTS = GRID.y_centres.astype(np.float32)[:, None] * np.ones(12, np.float32)


def channel(z):
    height, contrast = 0.5 + 0.4 * tf.tanh(0.6 * z[:, 0] + 0.3), 3 + 0.05 * z[:, 1]
    return contrast[:, None, None] * tf.exp(-(((HEIGHTS - height[:, None, None]) / 0.12) ** 2))


def is_high(fields):
    return fields[:, 6:].mean((1, 2)) > fields[:, :6].mean((1, 2))


def test_each_mode_gets_its_share(tmp_path):
    table = {"x": np.linspace(0.1, 0.9, 5), "y": np.full(5, 0.5), "value": np.ones(5), "sigma": np.ones(5)}
    (tmp_path / "problem.toml").write_text(PROBLEM.format(name="mirror", grid=GRID))
    write_table(tmp_path / "observations.csv", table)
    heads = dk.simulate(dk.read_problem(tmp_path / "problem.toml"), channel(tf.constant([[0.8, 0.0]])).numpy())[0]
    write_table(tmp_path / "observations.csv", table | {"value": heads, "sigma": 0.02 * heads})
    problem, prior = dk.read_problem(tmp_path / "problem.toml"), dk.FunctionPrior(channel, dimension=2)

    quantiles = stats.norm.ppf((np.arange(400) + 0.5) / 400), stats.norm.ppf((np.arange(20) + 0.5) / 20)
    fields = channel(tf.constant(np.stack(np.meshgrid(*quantiles), 2).reshape(-1, 2), tf.float32)).numpy()
    misfits = np.sum(((dk.simulate(problem, fields) - heads) / (0.02 * heads)) ** 2, 1)
    exact = softmax(-misfits / 2) @ is_high(fields)

    posterior = dk.invert(problem, prior, amortised=dk.amortise(problem, prior, steps=600))
    assert 0.7 < exact < 0.85
    assert posterior.settings["method"] == "metropolis"
    assert is_high(posterior.samples).mean() == pytest.approx(exact, abs=0.05)
    assert posterior.diagnostics.verdict == "ok"
