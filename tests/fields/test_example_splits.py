"""Every cell holds its own number, so values tell where a window came from."""

import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.examples import Examples, split_examples


def numbered(*shapes):
    starts = np.cumsum([0, *(ny * nx for ny, nx in shapes)])
    return [start + np.arange(ny * nx).reshape(ny, nx) for start, (ny, nx) in zip(starts, shapes, strict=False)]


@pytest.mark.parametrize(
    ("shapes", "window"),
    [
        ([(5, 6)] * 16, None),
        ([(5, 6)] * 600, None),
        ([(12, 9)] * 20, (4, 6)),
        ([(30, 50)], (8, 5)),
        ([(50, 9)], (6, 9)),
        ([(20, 31), (25, 18), (6, 7)], (6, 7)),
    ],
)
def test_held_out_examples_share_no_cell_with_training_ones(shapes, window):
    images = numbered(*shapes)
    training, held = split_examples(images, window, seed=0)
    assert len(training) > len(held) >= 2
    assert not np.intersect1d(training[:], held[:]).size
    for examples in (training, held):
        assert examples[:].shape == (len(examples), *(window or shapes[0]))
        assert len(np.unique(examples[:][:, 0, 0])) == len(examples)
    assert np.union1d(training[:], held[:]).size > 0.95 * sum(image.size for image in images)


def test_windows_keep_their_orientation():
    training, _ = split_examples(numbered((30, 50)), (2, 3), seed=0)
    assert (training[:] - training[:][:, :1, :1] == [[0, 1, 2], [50, 51, 52]]).all()


def test_each_epoch_sees_every_example_once_in_an_order_of_its_own():
    training, _ = split_examples(numbered(*[(1, 1)] * 40), None, seed=0)
    first, second, other = (
        [value for step in range(start, start + 5) for value in training.batch(step, 6, seed).ravel()]
        for start, seed in ((0, 1), (5, 1), (0, 2))
    )
    assert sorted(first) == sorted(second) == sorted(training[:].ravel())
    assert second != first != other
    assert training.batch(3, 6, 1).ravel().tolist() == first[18:24]
    assert len(training.batch(7, 1000, 1)) == 30


def test_fingerprint_follows_the_seed_and_the_values():
    images = np.array(numbered(*[(3, 3)] * 20))
    runs = [(images, 0), (images.copy(), 0), (images, 1), (images + 1, 0)]
    prints = [split_examples(fields, None, seed)[0].fingerprint() for fields, seed in runs]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3


def test_overlapping_windows_count_once():
    origins = np.argwhere(np.ones((2, 9, 11, 1)))
    assert Examples(np.zeros((2, 12, 15)), origins, (4, 5)).independent_count() == 2 * 3 * 3


@pytest.mark.parametrize(
    ("shapes", "window", "words"),
    [
        ([(4, 4)] * 15, None, "too few"),
        ([(20, 30)], (21, 5), "5 x 21 cells is larger"),
        ([(20, 20)], (11, 11), "no room"),
    ],
)
def test_too_little_to_learn_from_is_refused(shapes, window, words):
    with pytest.raises(InputError, match=words):
        split_examples(numbered(*shapes), window, seed=0)
