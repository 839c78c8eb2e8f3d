import numpy as np
import pytest
from scipy import stats

from drkrnet_tf.posterior.search.langevin import MetropolisChains
from drkrnet_tf.posterior.task import PriorProposal, negentropy

CHAINS = 2000


class Mixture:
    """A proposal in one dimension, with a normal part of equal weight at each centre."""

    def __init__(self, centres, spread):
        self.centres, self.spread = np.array(centres), spread

    def draw(self, count, rng):
        return rng.normal(rng.choice(self.centres, (count, 1)), self.spread)

    def log_ratio(self, latent):
        return np.log(stats.norm.pdf(latent, self.centres, self.spread).mean(1)) - stats.norm.logpdf(latent[:, 0])


def test_steps_keep_a_gaussian_posterior_at_a_size_that_would_bias_unadjusted_ones():
    sigma, rng = np.array([0.3, 2.0]), np.random.default_rng(0)

    def slopes(z):
        return [np.sum(((z - 1) / sigma) ** 2, 1) / 2, (z - 1) / sigma**2]

    root = np.tile([[0.3, 0.1], [0.0, 1.0]], (CHAINS, 1, 1))
    chains = MetropolisChains(slopes, rng.standard_normal((CHAINS, 2)), root, rng)
    rates = [chains.step(1.2) for _ in range(300)]
    assert 0.3 < np.mean(rates) < 0.9
    assert chains.z.mean(0) == pytest.approx(1 / (1 + sigma**2), abs=0.05)
    assert chains.z.var(0) == pytest.approx(sigma**2 / (1 + sigma**2), rel=0.1)


def test_jumps_give_two_modes_their_shares_though_the_proposal_has_others():
    rng, proposal = np.random.default_rng(0), Mixture([-0.5, 1.5], 0.08)

    def slopes(z):
        miss = (np.abs(z - 0.5) - 1) / 0.05
        return [miss[:, 0] ** 2 / 2, miss * np.sign(z - 0.5) / 0.05]

    chains = MetropolisChains(slopes, proposal.draw(CHAINS, rng), np.ones((CHAINS, 1, 1)), rng)
    for _ in range(20):
        chains.jump(proposal)
    low, high = stats.norm.pdf([-0.5, 1.5])
    assert np.mean(chains.z < 0.5) == pytest.approx(low / (low + high), abs=0.03)


def test_a_move_to_where_the_model_fails_is_refused():
    rng = np.random.default_rng(0)

    def slopes(z):
        return [np.where(z[:, 0] > 0, np.nan, 0.0), np.where(z > 0, np.nan, 0.0)]

    chains = MetropolisChains(slopes, -np.ones((CHAINS, 1)), np.ones((CHAINS, 1, 1)), rng)
    for _ in range(20):
        chains.step(0.5)
        chains.jump(PriorProposal(1))
    assert chains.z.max() <= 0 and chains.z.mean() == pytest.approx(-np.sqrt(2 / np.pi), abs=0.05)


def test_negentropy_is_that_of_the_formula():
    """Parts that lie far apart have the entropy of one, plus ln 2."""
    rng = np.random.default_rng(0)
    assert negentropy(Mixture([2.0], 0.1), rng) == pytest.approx(0, abs=0.01)
    assert negentropy(Mixture([-1.0, 1.0], 0.1), rng) == pytest.approx(np.log(1.01 / 0.01) / 2 - np.log(2), abs=0.03)
