"""A new sampler, prior or forward model is one class, and at most two lines elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.choices import CHOICES
from drkrnet_tf.forward.model import ForwardModel, Layout
from drkrnet_tf.posterior.route import SAMPLERS
from drkrnet_tf.posterior.seams import Draws
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.problem.flow import FlowModel


class Laplace:
    """A sampler: the Gaussian approximation itself."""

    def __init__(self, prior, recipe):
        self._count = recipe.samples

    def run(self, search, seed, monitor):
        return Draws("laplace", search.mode.gaussian_draws(self._count, seed)[None], trace=[])


class Ramp(Prior):
    """A prior: a level and a slope along x."""

    def __init__(self):
        super().__init__(2, np.ones((1, 3), bool), None, {"kind": "ramp"})

    def decode(self, latent):
        return latent[:, :1, None] + latent[:, 1:, None] * [-1.0, 0.0, 1.0]


class Ends(ForwardModel):
    """A forward model: the first and the last cell."""

    def __init__(self, problem, points):
        super().__init__(Layout.of(problem.active), np.zeros(len(points)))

    def __call__(self, unknowns, state):
        return tf.gather(unknowns["lnk"][:, 0], [0, 2], axis=1)


def test_toys_at_all_three_seams_give_the_analytic_posterior(monkeypatch):
    monkeypatch.setitem(SAMPLERS, "laplace", Laplace)  # a sampler's line
    monkeypatch.setitem(CHOICES, "method", ["laplace"])  # and its name for the command line
    monkeypatch.setattr("drkrnet_tf.inversion.stages.built_in_model", Ends)  # a model's; a prior is just passed
    problem = dk.make_problem(dk.Grid(3, 1), [0.1, 0.9], 0.5, [0.0, 1.5], 1.0, kind="head")
    problem = replace(problem, flow=FlowModel.closed(problem.grid))
    posterior = dk.invert(problem, Ramp(), method="laplace", samples=4000)
    # Level and slope are independent, each with a precision of 1 + 2 and a mean of 1.5 / 3.
    assert posterior.mean[0] == pytest.approx([0, 0.5, 1], abs=0.04)
    assert posterior.std[0] == pytest.approx(np.sqrt([2 / 3, 1 / 3, 2 / 3]), rel=0.04)
    assert posterior.settings["method"] == "laplace" and posterior.diagnostics.verdict == "ok"
