import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.learning.priors import joint_prior
from drkrnet_tf.posterior.recipes import ChainSettings, choose_recipe
from drkrnet_tf.posterior.route import choose_route
from drkrnet_tf.posterior.samplers import chains
from drkrnet_tf.posterior.samplers.chains import Move, run_chains
from drkrnet_tf.training.monitor import Monitor


def counted(settings, monkeypatch, seconds=lambda step: 1.0):
    """Chains whose state is their step's number, on a clock that only they move. Also the steps that were warming."""
    clock, warm = [0.0], []
    monkeypatch.setattr(chains, "monotonic", lambda: clock[0])

    def move(step, warming):
        clock[0] += seconds(step)
        warm.extend([step] * warming)
        return Move(np.full((2, 1), step), 0.5, 0.0, 1.0)

    return run_chains("test", move, settings, Monitor()).points[0, :, 0].tolist(), warm


@pytest.mark.parametrize("settings", [ChainSettings(2, 120, 0.75), ChainSettings(2, None, 0.75, minutes=2)])
def test_the_warm_up_is_discarded_whether_the_length_is_in_steps_or_minutes(settings, monkeypatch):
    assert counted(settings, monkeypatch) == (list(range(30, 120)), list(range(30)))


def test_a_budget_that_compiling_uses_up_still_warms_up_and_keeps_states(monkeypatch):
    kept, warm = counted(ChainSettings(2, None, 0.75, minutes=0.1), monkeypatch, lambda step: 60.0 * (step == 0))
    assert (kept, warm) == (list(range(10, 40)), list(range(10)))


def test_a_long_chain_is_thinned_evenly_to_its_end(monkeypatch):
    monkeypatch.setattr(chains, "MAX_STATES", 100)
    assert counted(ChainSettings(2, 1000, 0.75), monkeypatch)[0] == list(range(250, 1000, 8))


@pytest.mark.parametrize(("name", "method"), [("default", "krnet"), ("thorough", "hmc")])
def test_minutes_take_the_place_of_the_chosen_samplers_length(many_readings, matrix_model, name, method):
    problem = many_readings.observed()
    recipe = choose_recipe(name, "auto", minutes=3)
    route = choose_route(recipe, joint_prior(problem, many_readings.prior), problem, matrix_model(many_readings.matrix))
    assert route.sampler == method.replace("krnet", "auto")
    assert (getattr(recipe, method).steps, getattr(recipe, method).minutes) == (None, 3)
    assert not recipe.krnet.until_level
    assert choose_recipe(name, method, minutes=3).tempered.steps  # with a facies prior, they find its start


@pytest.mark.parametrize(("method", "minutes"), [("tempered", 1), ("pcn", 0), ("pcn", np.nan)])
def test_minutes_that_cannot_be_kept_are_refused(linear, method, minutes):
    with pytest.raises(InputError, match="minutes"):
        linear.inversion(choose_recipe("default", method, minutes=minutes))
