import numpy as np
import pytest

from drkrnet_tf.fields.statistics import moments, variogram


@pytest.mark.parametrize("axis", ["x", "y"])
def test_variogram_matches_the_sum_over_pairs_despite_gaps_and_a_large_mean(axis):
    rng = np.random.default_rng(0)
    fields = 1e6 + rng.normal(size=(3, 9, 14)).cumsum(axis=2)
    fields[rng.random(fields.shape) < 0.2] = np.nan
    fields[1] = np.nan
    lines = fields if axis == "x" else fields.swapaxes(1, 2)
    expected = [np.nanmean((lines[..., lag:] - lines[..., :-lag]) ** 2) / 2 for lag in range(1, 9)]
    np.testing.assert_allclose(variogram(fields, axis, 8), expected, rtol=1e-9)


def test_a_ramp_in_x_varies_along_x_alone_and_lags_without_pairs_are_nan():
    fields = np.broadcast_to(np.arange(4), (1, 3, 4))
    np.testing.assert_allclose(variogram(fields, "x", 5), [0.5, 2, 4.5, np.nan, np.nan])
    np.testing.assert_allclose(variogram(fields, "y", 3), [0, 0, np.nan], atol=1e-12)


def test_an_unknown_axis_is_refused():
    with pytest.raises(ValueError, match="'x' or 'y'"):
        variogram(np.zeros((1, 2, 2)), "z", 1)


def test_moments_keep_a_small_spread_about_a_large_mean():
    fields = np.random.default_rng(0).normal(312, 0.01, (500, 2, 3)).astype("float32")
    mean, variance = moments(fields)
    np.testing.assert_allclose(mean, fields.astype(float).mean(axis=0))
    np.testing.assert_allclose(variance, fields.astype(float).var(axis=0))
