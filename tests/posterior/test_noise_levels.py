"""Which readings share an estimated sigma, and which of those levels a forecast takes."""

from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.inversion.forecasts import as_readings
from drkrnet_tf.posterior.series_errors import noise_model
from drkrnet_tf.priors.prior import first_guesses
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem

VALUES = np.array([34.0, 35.0, 1000.0, 3000.0])


def points(kind, names, groups):
    places = np.ones(len(names))
    return replace(Observations.heads_at(names, places, places), kind=np.full(len(names), kind), labels=groups)


def wells_and_gauge(kind):
    seen = points(kind, ("w1", "w2", "gauge", "gauge"), ("level", "level", "flow", "flow"))
    return Problem(FlowModel.closed(Grid(4, 4, (0.0, 4.0), (0.0, 4.0))), replace(seen, value=VALUES))


@pytest.mark.parametrize("kind", ["output", "other"])
def test_each_group_has_a_sigma_in_its_own_unit(kind):
    problem = wells_and_gauge(kind)
    model = noise_model(problem, problem.observations, VALUES)
    guesses = first_guesses(model.sizes)
    assert guesses["sigma of flow"] == pytest.approx(2000 * guesses["sigma of level"])
    assert model.at({"sigma of level": 0.1, "sigma of flow": 50}, VALUES).sigma.tolist() == [0.1, 0.1, 50, 50]


def test_heads_share_a_sigma_whatever_their_groups():
    problem = wells_and_gauge("head")
    assert [size.name for size in noise_model(problem, problem.observations, VALUES).sizes] == ["sigma of head"]


def test_an_estimated_sigma_falls_with_the_rows_in_a_bin_and_a_given_one_does_not():
    problem = wells_and_gauge("head")
    seen = replace(problem.observations, sigma=np.array([np.nan, np.nan, np.nan, 0.5]), averaged=(1, 4, 100, 100))
    noise = noise_model(problem, seen, VALUES).at({"sigma of head": 0.1}, VALUES)
    assert noise.sigma == pytest.approx([0.1, 0.05, 0.01, 0.5])


def test_a_forecast_takes_the_sigma_of_its_name_or_else_of_its_group():
    asked = points("output", ("w3", "GAUGE", "lake"), ("level", "drought", "stage"))
    problem = replace(wells_and_gauge("output"), forecasts=asked)
    sizes = {"sigma of level": np.array([0.1]), "sigma of flow": np.array([50.0])}
    readings = as_readings(problem, np.tile(VALUES, (1000, 1)), np.zeros((1000, 3)), np.zeros(7), sizes, 0)
    assert readings.std(0) == pytest.approx([0.1, 50, 0], rel=0.1)
