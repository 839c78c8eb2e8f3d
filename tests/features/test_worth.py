"""The worth of new and old readings, against the exact algebra of a linear Gaussian problem."""

import numpy as np
import pytest

from drkrnet_tf.data_worth.variances import Knowledge, choose, condensed, linearised_network
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import ForwardModel, Layout
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.priors.joint import JointPrior

GRID, FIELD = Grid(8, 5), GaussianField(0.0, 1.0, (0.2, 0.2))
X, Y = (axis.ravel() for axis in np.meshgrid(GRID.x_centres, GRID.y_centres))
PRIOR = FIELD.covariance(X[:, None] - X, Y[:, None] - Y)
SENSORS = np.random.default_rng(0).normal(size=(12, 40)) * np.geomspace(0.05, 3, 12)[:, None]
FORECASTS = np.random.default_rng(1).normal(size=(2, 40))
BLOCKS = [np.array(rows) for rows in ([0], [1, 5], [2], [3, 7, 11], [4], [6, 8], [9], [10])]


def exact(targets, blocks):
    """The sum of the targets' variances, given readings with a noise of 1."""
    rows = SENSORS[[row for block in blocks for row in block]]
    return np.trace(targets @ np.linalg.inv(np.linalg.inv(PRIOR) + rows.T @ rows) @ targets.T)


def draws(count, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(40), PRIOR, count, method="cholesky")


def test_each_choice_has_the_most_gain_for_its_cost_after_those_before():
    fields, costs = draws(200_000), np.array([1, 1, 1, 3, 1, 1, 0.5, 2])
    knowledge = Knowledge.of(fields @ SENSORS.T, fields @ FORECASTS.T)
    taken = []
    for choice in choose(knowledge, BLOCKS, costs, np.zeros((8, 2)), 3, 0.0):
        gains = [exact(FORECASTS, taken) - exact(FORECASTS, [*taken, block]) for block in BLOCKS]
        assert choice.block == np.argmax(gains / costs)
        taken.append(BLOCKS[choice.block])
        assert choice.variances.sum() == pytest.approx(exact(FORECASTS, taken), rel=0.01)


def test_few_samples_do_not_overstate_what_readings_tell_of_a_field():
    left = []
    for seed in range(100):
        fields = draws(30, seed)
        left.append(Knowledge.of(fields @ SENSORS.T, condensed(fields)).after(np.arange(12)).variances().sum())
    assert np.mean(left) == pytest.approx(exact(np.eye(40), BLOCKS), rel=0.04)


def test_the_best_of_many_useless_readings_gains_about_what_chance_does():
    rng = np.random.default_rng(0)
    knowledge = Knowledge.of(10 * rng.normal(size=(50, 500)), rng.normal(size=(50, 1)))
    blocks = list(np.arange(500)[:, None])
    best = knowledge.gains(blocks).max() / knowledge.variances().sum()
    assert 0.1 < best == pytest.approx(knowledge.gain_by_chance(blocks, rng), rel=0.4)


class Linear(ForwardModel):
    def __init__(self, matrix):
        super().__init__(Layout.of(np.ones(GRID.shape, bool)), np.zeros(len(matrix)))
        self.matrix = matrix.astype(np.float32)

    def __call__(self, unknowns, state):
        return self.layout.pack(unknowns) @ self.matrix.T


@pytest.mark.parametrize("targets", [FORECASTS, np.eye(40)], ids=["forecasts", "field"])
def test_the_loss_of_old_readings_is_that_of_inverting_without_them(targets):
    model = Linear(np.vstack([SENSORS, FORECASTS]) if targets is FORECASTS else SENSORS)
    prior = JointPrior(model.layout, [GaussianPrior(FIELD, GRID, 6)])
    noise, scales = Noise(np.ones(12), {}, 12), np.ones(len(targets))
    network = linearised_network(model, prior, {}, draws(2), noise, scales, np.random.default_rng(0))
    now = exact(targets, BLOCKS)
    expected = [exact(targets, [other for other in BLOCKS if other is not block]) - now for block in BLOCKS]
    np.testing.assert_allclose(network.losses(BLOCKS), expected, rtol=0.02)
    order = network.thinned(BLOCKS, 5)
    kept = [block for index, block in enumerate(BLOCKS) if index not in dict(order)]
    assert order[0][0] == np.argmin(expected)
    assert order[-1][1] == pytest.approx(exact(targets, kept) - now, rel=0.02)
