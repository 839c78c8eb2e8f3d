"""Bounds on an unknown, and the ceiling on storage, from a problem file to the samples."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import drkrnet_tf as dk
from drkrnet_tf.forward.model import Forward, ForwardModel, Layout
from drkrnet_tf.problem.unknowns import within

STORAGE = """
grid = { nx = 3, ny = 2, cell = 10.0 }
flow = { storage = "storage.txt", boundary = { left = { head = 0.0 } } }
observations = { file = "readings.csv", sigma = 0.1 }
prior = { mean = 0.0, mean_std = 1.0, variance = 0 }
unknowns = [
  { name = "cells", scales = "storage", varies = "cell", std = 1.0, lengths = 10.0 },
  { name = "zones", scales = "storage", varies = "zone", zones = "zones.txt", std = 1.0, bounds = [0.5, 4] },
  { name = "level", shifts = "boundary.left", std = 0.5, bounds = [0, 3] },
]
"""
STATED = np.array([[1e-4, 0.01, 0.3], [0.1, 0.7, 1e-4]])  # with row 0 the lowest y
OUTSIDE = """
observations = { file = "readings.csv", kind = "output", sigma = 0.3 }
unknowns = [
  { name = "rate", scales = "rate", std = 0.5, bounds = [0, 1.5] },
  { name = "stage", shifts = "stage", std = 1.0, bounds = [-0.5, 0.5] },
]
"""


def read(folder, text, readings="x,y,head\n15,5,1\n"):
    np.savetxt(folder / "storage.txt", STATED[::-1])
    (folder / "zones.txt").write_text("2 2 nan\n1 1 1\n")
    (folder / "readings.csv").write_text(readings)
    (folder / "problem.toml").write_text(text)
    return dk.read_problem(folder / "problem.toml")


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    problem = read(tmp_path_factory.mktemp("bounds"), STORAGE)
    return Layout.of(problem.active, problem.unknowns)


def test_an_unknown_on_two_targets_takes_room_from_both(tmp_path):
    text = STORAGE.replace('storage = "storage.txt"', "storage = 0.1, specific_yield = 0.1, thickness = 10.0")
    text = text.replace(
        'scales = "storage", varies = "zone", zones = "zones.txt"', 'scales = ["storage", "specific_yield"]'
    )
    problem = read(tmp_path, text)
    both = Layout.of(problem.active, problem.unknowns)
    named = both.unpack_array(both.applied_array(np.full((1, both.size), 9.0, np.float32)))
    assert 0.45 < np.max(0.1 * np.exp(named["cells"] + named["zones"])) < 0.5


def test_unknowns_on_storage_keep_it_below_a_half_together_or_below_one_if_it_is_stated_higher(layout):
    free = 6 * np.random.default_rng(0).standard_normal((320, layout.size), np.float32)
    named = layout.unpack_array(layout.applied_array(free))
    by_zone = np.pad(named["zones"], [(0, 0), (0, 1)])[:, [[0, 0, 0], [1, 1, 2]]]
    highest = np.max(STATED * np.exp(named["cells"] + by_zone), 0)
    ceiling = np.where(STATED < 0.5, 0.5, 1.0)
    assert np.all((0.9 * ceiling < highest) & (highest < ceiling))
    assert 0.5 < np.exp(named["zones"]).min() < 0.51
    assert 0 < named["level"].min() < 0.01 and 2.99 < named["level"].max() < 3

    given = layout.unpack_array(free)
    is_far = given["cells"][:, 0, 0] < 6
    np.testing.assert_array_equal(named["cells"][is_far, 0, 0], given["cells"][is_far, 0, 0])
    np.testing.assert_array_equal(named["lnk"], given["lnk"])
    near = free[:32] / 6
    np.testing.assert_allclose(layout.applied(layout.applied(tf.constant(near)), undo=True), near, atol=0.01)


def test_a_wide_prior_lies_about_evenly_between_narrow_bounds():
    bent = within(stats.norm.ppf(np.linspace(0.001, 0.999, 999), scale=50), 2.0, 3.0, 50.0)
    assert stats.kstest(bent, stats.uniform(2, 1).cdf).statistic < 0.08


@pytest.mark.parametrize("by_rows", [True, False])
def test_jacobians_are_by_the_free_values(layout, by_rows):
    class Sums(ForwardModel):
        def __call__(self, unknowns, state):
            return tf.cumsum(layout.pack(unknowns), 1)[:, 8::3]

    model = Sums(layout, np.zeros(3))
    model.by_rows = by_rows
    forward = Forward(model)
    row = np.random.default_rng(1).normal(0.5, 1, layout.size).astype(np.float32)
    steps = 0.01 * np.eye(layout.size)
    differences = (forward.run(row + steps) - forward.run(row - steps)).T / 0.02
    np.testing.assert_allclose(forward.jacobian(row), differences, atol=0.005)
    np.testing.assert_allclose(model.readings(row[None])[0], np.cumsum(row)[8::3], atol=1e-5)  # as a result holds them


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ("[4, 0.5]", "bounds: 4 is not below 0.5"),
        ("[-1, 1]", "bounds: .*not its logarithm"),
        ("2", "bounds: .*two numbers"),
        ("[2, 3]", "'zones': even its lower bound takes storage to"),
    ],
)
def test_bounds_that_cannot_be_kept_are_refused(tmp_path, bounds, message):
    with pytest.raises(dk.InputError, match=message):
        read(tmp_path, STORAGE.replace("[0.5, 4]", bounds))


def outputs(unknowns):
    assert np.all(np.exp(unknowns["rate"]) < 1.5) and np.all(np.abs(unknowns["stage"]) < 0.5)
    return [np.exp(unknowns["rate"]) + unknowns["stage"], unknowns["stage"]]


def test_a_simulator_is_only_run_within_bounds_and_the_samples_are_the_exact_posteriors(tmp_path):
    problem = read(tmp_path, OUTSIDE, "name,value\nsum,1.8\nstage,0.3\n")
    posterior = dk.invert(problem, simulator=outputs, runs=dk.Runs(budget=100, folder=tmp_path / "runs"), samples=512)
    assert posterior.settings["runs"]["failed"] == 0
    ran = {name: samples[: len(posterior.predicted)] for name, samples in posterior.unknowns.items()}
    np.testing.assert_allclose(posterior.predicted, np.transpose(outputs(ran)), atol=1e-5)

    rate, stage = np.random.default_rng(0).standard_normal((2, 100_000))
    prior = {"rate": within(0.5 * rate, -np.inf, np.log(1.5), 0.5), "stage": within(stage, -0.5, 0.5, 1.0)}
    weights = stats.norm.pdf(np.transpose(outputs(prior)), [1.8, 0.3], 0.3).prod(1)
    for drawn in (posterior.unknowns, posterior.model().sample_unknowns(512, 1)):
        outputs(drawn)
        for name, values in prior.items():
            mean = np.average(values, weights=weights)
            std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
            assert np.mean(drawn[name]) == pytest.approx(mean, abs=0.2 * std)
            assert np.std(drawn[name]) == pytest.approx(std, rel=0.2)
