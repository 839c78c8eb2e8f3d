import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.fields.examples import CLAY, SAND, SPACING, WIDTHS, draw_channels, split_examples
from drkrnet_tf.fields.facies import Facies, connectivity, find_facies, likeness, spanning_share

RNG = np.random.default_rng(0)
NOISE, COINS = RNG.standard_normal((200, 10, 12)), RNG.random((200, 10, 12))


def test_a_few_values_are_facies_whatever_the_fixed_and_inactive_cells_hold():
    fields = np.array([-9.0, -6.5, 2.0])[(COINS > 0.5).astype(int) + (COINS > 0.99)]
    fields[:, 0], fields[:, 1, 1] = np.arange(12), np.nan
    facies = find_facies(fields)
    assert facies.levels == (-9, -6.5, 2) and not facies.is_mixed
    chances = facies.chances(fields)
    assert chances[:, 2:].mean((1, 2)) == pytest.approx([0.5, 0.49, 0.01], abs=0.01)
    assert np.isnan(chances[:, 1, 1]).all()


def test_two_modes_are_found_with_their_spreads():
    facies = find_facies(np.where(COINS < 0.3, 4 + 0.5 * NOISE, -1 + NOISE))
    assert facies.levels == pytest.approx((-1, 4), abs=0.05) and facies.spreads == pytest.approx((1, 0.5), abs=0.05)


@pytest.mark.parametrize(
    "fields",
    [NOISE, np.exp(NOISE), COINS, NOISE.round(1), NOISE + 8 * (np.arange(12) > 5)],
    ids=["normal", "skewed", "uniform", "rounded", "fixed zones"],
)
def test_one_mode_is_no_facies_unless_the_user_insists(fields):
    assert find_facies(fields) is None
    assert find_facies(fields, insist=True).is_mixed


def test_connectivity_goes_through_faces_and_round_corners():
    marked = np.array([[[1, 0, 1, 0, 0], [1, 1, 1, 0, 1], [0, 0, 0, 1, 0]], [[1, 1, 1, 1, 1], [0] * 5, [0] * 5]], bool)
    assert connectivity(marked[:1], "x", 4) == pytest.approx([1, 2 / 3, 0, 0])
    assert connectivity(marked, "y", 2) == pytest.approx([1, np.nan], nan_ok=True)
    assert (spanning_share(marked, "x"), spanning_share(marked, "y")) == (0.5, 0)


def test_channels_span_the_grid_and_shuffled_cells_do_not():
    real, other = draw_channels(400, (64, 48), np.random.default_rng(1)).reshape(2, 200, 64, 48)
    facies = Facies((CLAY, SAND), (0, 0), (1.5,))
    alike, shuffled = likeness(facies, real, other), likeness(facies, real, RNG.permuted(other, axis=1))
    assert alike["shares"][0][1] == pytest.approx(np.mean(WIDTHS) / SPACING, abs=0.05)
    assert min(alike["spanning_x"]) > 0.9 and max(alike["variogram_gap"], alike["connectivity_gap"]) < 0.15
    assert shuffled["spanning_x"][1] < 0.1 and min(shuffled["variogram_gap"], shuffled["connectivity_gap"]) > 0.5


@pytest.mark.parametrize(
    ("names", "moves"),
    [
        ([], []),
        (["flip-x"], [np.fliplr]),
        (["half-turn"], [np.flip]),
        (["flip-x", "flip-y"], [np.fliplr, np.flipud, np.flip]),
        (["quarter-turn"], [np.rot90, np.flip, lambda field: np.rot90(field, 3)]),
    ],
)
def test_examples_are_flipped_and_turned_only_as_allowed(names, moves):
    training = split_examples(NOISE[:20, :4, :4], None, 0)[0]
    expected = {move(field).tobytes() for field in training[:] for move in [np.asarray, *moves]}
    assert {field.tobytes() for field in training.with_symmetries(names, 0)[:]} == expected


@pytest.mark.parametrize(
    ("name", "message"), [("quarter-turn", "square"), ("flip-y", "inactive cells"), ("mirror", "not a symmetry")]
)
def test_a_symmetry_that_cannot_hold_is_refused(name, message):
    fields = np.where(np.arange(10)[:, None] > 0, NOISE, np.nan)
    with pytest.raises(InputError, match=message):
        split_examples(fields, None, 0)[0].with_symmetries([name], 0)


def test_scores_of_facies():
    samples = np.array([[0, 1, 1], [0, 1, 0], [0, 1, 1], [0, 0, 1]])
    assert scores.facies_scores(samples, np.array([0, 1, 0])) == pytest.approx(
        {"facies_wrong": 1 / 3, "brier": (0.25**2 + 0.75**2) / 3}
    )
    coins = RNG.random((100, 20_000)) < 0.2
    assert scores.coverage(scores.ranks(coins[1:], coins[0]), 0.8) == pytest.approx(0.8, abs=0.01)
