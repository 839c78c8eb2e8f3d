"""Against exact posteriors, of 24 periods of which the first 12 are read directly."""

from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.diagnostics.emulation import check_periods, lean
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.problem.unknowns import Unknown

RECHARGE = Unknown("recharge", "rch.recharge", "period", GaussianField(0.0, 0.04, None))


def posterior(truth, rng):
    readings = truth[:12] + 0.2 * rng.standard_normal(12)
    read = readings / 2 + 0.02**0.5 * rng.standard_normal((1000, 12))
    return np.hstack([read, 0.2 * rng.standard_normal((1000, 12)), np.full((1000, 1), np.nan)])


def test_the_lean_is_standard_normal_where_the_prior_is_right():
    rng = np.random.default_rng(0)
    leans = [lean(posterior(0.2 * rng.standard_normal(24), rng), 0.04) for _ in range(300)]
    assert np.mean(leans) == pytest.approx(0, abs=0.15) and np.std(leans) == pytest.approx(1, abs=0.12)


def test_readings_that_tell_nothing_give_no_lean():
    rng = np.random.default_rng(1)
    assert max(abs(lean(0.2 * rng.standard_normal((100, 24)), 0.04)) for _ in range(200)) < 1


def test_a_bias_in_every_period_is_warned_of_unless_the_periods_share_a_part():
    samples = {"recharge": posterior(np.full(24, -0.35), np.random.default_rng(2))}
    (check,) = check_periods([RECHARGE], samples)
    assert check.verdict == "warning" and "'recharge' down" in check.finding and "`mean_std`" in check.advice
    sharing = replace(RECHARGE, prior=replace(RECHARGE.prior, mean_std=0.2))
    assert not list(check_periods([sharing], samples))
