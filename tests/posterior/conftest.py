from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import ForwardModel, Layout
from drkrnet_tf.inversion.invert import infer
from drkrnet_tf.inversion.stages import Stages
from drkrnet_tf.learning.priors import joint_prior
from drkrnet_tf.posterior.route import assemble, choose_route
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.flow import FlowModel, PumpingTest
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.training.monitor import Monitor


class Matrix(ForwardModel):
    def __init__(self, matrix):
        super().__init__(Layout.of(np.ones((8, 10), bool)), np.zeros(len(matrix)))
        self.matrix = matrix.astype(np.float32)

    def __call__(self, unknowns, state):
        return tf.matmul(tf.reshape(unknowns["lnk"], [-1, self.matrix.shape[1]]), self.matrix, transpose_b=True)


class Linear:
    """Local averages of a Gaussian field. The posterior and the evidence come from dense textbook formulas."""

    def __init__(self, readings=30, sigma=0.1):
        grid, rng = Grid(10, 8), np.random.default_rng(0)
        x, y = (a.ravel() for a in np.meshgrid(grid.x_centres, grid.y_centres))
        self.covariance = 0.7 * np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 0.25)
        self.prior = GaussianPrior(GaussianField(1.0, 0.7, (0.25, 0.25)), grid, dimension=6)
        places = rng.random((2, readings))
        matrix = np.exp(-((x - places[0][:, None]) ** 2 + (y - places[1][:, None]) ** 2) / 0.03)
        self.matrix, self.sigma = matrix / matrix.sum(1, keepdims=True), np.full(readings, sigma)
        truth = rng.multivariate_normal(np.ones(80), self.covariance)
        self.data = self.matrix @ truth + sigma * rng.standard_normal(readings)
        self.problem = Problem(
            FlowModel.closed(grid), Observations.heads_at(tuple(f"P{i}" for i in range(readings)), *places)
        )
        self.basis = (self.prior.decoded(np.eye(6)) - 1).reshape(6, -1).T.astype(float)

    def with_offset(self, mask):
        flow = replace(self.problem.flow, tests=(PumpingTest("A", (), unknown_offset=True),))
        return Problem(flow, replace(self.problem.observations, test=np.where(mask, 0, -1)))

    def inversion(self, recipe, problem=None, model=None, prior=None):
        """The problem, and stages for it that follow the recipe as it stands."""
        problem, exact = problem or self.problem, Matrix(self.matrix)
        joint = joint_prior(problem, prior or self.prior)
        route = choose_route(recipe, joint, problem, model or exact)
        inversion = assemble(route, recipe, joint, problem, model or exact, exact)
        return problem, Stages(recipe, joint, model or exact, exact, inversion, None, None)

    def observed(self, problem=None, data=None, sigma=None):
        problem = problem or self.problem
        value, sigma = self.data if data is None else data, self.sigma if sigma is None else sigma
        return replace(problem, observations=replace(problem.observations, value=value, sigma=sigma))

    def run(self, inversion, data=None, sigma=None, seed=0):
        problem, stages = inversion
        return infer(stages, self.observed(problem, data, sigma), seed, Monitor())

    def exact(self, whole=True):
        """(mean, covariance) of z and of the field, and the log evidence. Unless `whole`, the field is decode(z)."""
        covariance = self.covariance if whole else self.basis @ self.basis.T
        total, innovation = self.matrix @ covariance @ self.matrix.T + np.diag(self.sigma**2), self.data - 1

        def given_data(mean, own, cross):
            gain = np.linalg.solve(total, cross).T
            return mean + gain @ innovation, own - gain @ cross

        latent = given_data(0, np.eye(6), self.matrix @ self.basis)
        field = given_data(1, covariance, self.matrix @ covariance)
        return latent, field, stats.multivariate_normal(cov=total).logpdf(innovation)


@pytest.fixture(scope="session")
def linear():
    return Linear()


@pytest.fixture(scope="session")
def many_readings():
    return Linear(readings=200)


@pytest.fixture
def matrix_model():
    return Matrix
