"""The rules of docs/method.md, on which sampler the default takes."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.choices import CHOICES
from drkrnet_tf.diagnostics.sampling import other_methods
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.forward.emulator import Emulator
from drkrnet_tf.learning.priors import joint_prior, prior_for
from drkrnet_tf.posterior.importance import Importance
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.route import BY_WEIGHTS, SAMPLERS, Route, RoutedSampler, choose_route
from drkrnet_tf.posterior.seams import Draws
from drkrnet_tf.priors.gaussian import EstimatedPrior, IndependentPrior
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.unknowns import Unknown

SOLVER = SimpleNamespace(has_jacobian=True)


def route_of(case, prior=None, problem=None, model=SOLVER, recipe="default", method="auto", **settings):
    problem = problem or case.observed()
    joint = joint_prior(problem, prior or case.prior)
    return choose_route(choose_recipe(recipe, method, **settings), joint, problem, model)


def stages_of(route):
    return route.search, route.error_model, route.sampler, route.completion


def estimated(case):
    return EstimatedPrior(GaussianField(1.0, None, (0.25, 0.25)), case.problem.grid, "ln K")


def test_every_method_that_a_user_can_name_has_a_sampler():
    assert set(CHOICES["method"]) == {"auto", "tempered", *SAMPLERS}


def test_few_readings_take_the_newton_map_and_many_leave_it_to_a_trial(linear, many_readings):
    few = route_of(linear)
    assert stages_of(few) == ("Gauss-Newton", "integrated", "newton", "linear")
    assert "48 readings or fewer" in few.reason
    assert stages_of(route_of(many_readings)) == ("Gauss-Newton", "integrated", "auto", "linear")


def test_an_emulator_leaves_sampler_and_error_model_to_a_trial_however_few_the_readings(linear):
    emulator = Emulator(joint_prior(linear.problem, linear.prior).layout, 30, 100)
    assert stages_of(route_of(linear, model=emulator)) == ("Gauss-Newton", "auto", "auto", "linear")


def test_an_estimated_variance_or_noise_or_transient_flow_takes_the_newton_map(many_readings):
    case = many_readings
    problem = case.observed()
    in_time = replace(problem, flow=replace(problem.flow, storage=np.full(problem.grid.shape, 1e-3)))
    routes = {
        "variance of ln K": route_of(case, estimated(case)),
        "noise is estimated": route_of(case, problem=case.observed(sigma=np.full(200, np.nan))),
        "transient": route_of(case, problem=in_time),
    }
    for words, route in routes.items():
        assert route.sampler == "newton" and words in route.reason


def test_a_prior_that_leaves_nothing_out_or_is_a_function_tries_krnet_first(linear):
    whole = route_of(linear, IndependentPrior((8, 10), 0.0, 0.0, 1.0))
    assert stages_of(whole) == ("Gauss-Newton", "integrated", "auto", "prior")
    function = route_of(linear, dk.FunctionPrior(lambda z: z[:, :1, None] ** 3 + np.zeros((8, 10), np.float32), 2))
    assert function.sampler == "krnet" and "function" in function.reason


def test_bounds_take_the_newton_map_though_the_prior_leaves_nothing_out(linear):
    bounded = Unknown("r", "recharge", "uniform", GaussianField(0.0, 1.0, (1.0, 1.0)), bounds=(-1.0, 1.0))
    route = route_of(linear, IndependentPrior((8, 10), 0.0, 0.0, 1.0), replace(linear.observed(), unknowns=(bounded,)))
    assert route.sampler == "newton" and "bounds" in route.reason


def test_facies_take_tempered_chains():
    problem = dk.make_problem(dk.Grid(64, 64), [0.1, 0.9], 0.5, [0.0, 1.5], 1.0, kind="head")
    problem = replace(problem, flow=FlowModel.closed(problem.grid))
    channels = prior_for(problem, "channels")
    assert stages_of(route_of(None, channels, problem)) == ("tempering", "sampled", "tempered", "facies")
    assert stages_of(route_of(None, channels, problem, method="pcn")) == ("tempering", "sampled", "pcn", "facies")


@pytest.mark.parametrize(
    ("settings", "stages"),
    [
        ({"method": "pcn"}, ("Gauss-Newton", "auto", "pcn", "linear")),
        ({"method": "tempered"}, ("tempering", "sampled", "tempered", "linear")),
        ({"recipe": "thorough"}, ("Gauss-Newton", "auto", "hmc", "linear")),
        ({"forward": "surrogate"}, ("Gauss-Newton", "sampled", "krnet", "linear")),
        ({"error_model": "none"}, ("Gauss-Newton", "none", "krnet", "prior")),
    ],
)
def test_a_users_settings_come_first(linear, settings, stages):
    assert stages_of(route_of(linear, **settings)) == stages


def test_what_cannot_serve_the_prior_is_refused(linear):
    with pytest.raises(dk.InputError, match="Only the Newton map can estimate the variance of ln K"):
        route_of(linear, estimated(linear), method="krnet")
    with pytest.raises(dk.InputError, match="--method newton needs"):
        route_of(linear, method="newton", error_model="sampled")
    with pytest.raises(dk.InputError, match="--likelihood gaussian"):
        route_of(linear, recipe="paper")


@pytest.mark.parametrize(
    ("nonlinearity", "pareto_k", "tried", "words"),
    [
        (0.08, 0.6, ["krnet"], "nearly linear"),
        (0.08, 0.8, ["krnet", "newton"], "unreliable"),
        (0.10, 0.6, ["newton"], "too far from linear"),
        (None, 0.8, ["krnet"], "sampled error model"),
    ],
)
def test_a_trial_settles_the_sampler_and_the_draws_say_why(monkeypatch, nonlinearity, pareto_k, tried, words):
    ran = []

    def sampler(name):
        def run(*_):
            ran.append(name)
            return Draws(name, np.zeros((1, 2, 1)), [], Importance(np.full(2, 0.5), pareto_k, 0.0))

        return lambda *_: SimpleNamespace(run=run)

    for name in ("krnet", "newton"):
        monkeypatch.setitem(SAMPLERS, name, sampler(name))
    route = Route("Gauss-Newton", "integrated", "auto", "linear", "", "")
    mode = SimpleNamespace(error=SimpleNamespace(kind="sampled" if nonlinearity is None else "integrated"))
    search = SimpleNamespace(task=SimpleNamespace(proposal=None), mode=mode, nonlinearity=nonlinearity)
    draws = RoutedSampler(route, choose_recipe("default", "auto"), None).run(search, 0, None)
    assert (ran, draws.method) == (tried, tried[-1]) and words in draws.reason


def test_the_result_gives_the_reason(linear):
    settings = linear.run(linear.inversion(choose_recipe("default", "auto", samples=32), linear.observed())).settings
    assert (settings["method"], settings["method_reason"]) == ("newton", f"{route_of(linear).reason} {BY_WEIGHTS}")


@pytest.mark.parametrize(
    ("is_estimated", "settings", "named"),
    [
        (True, {}, []),
        (False, {}, [{"recipe": "thorough"}]),
        (False, {"method": "krnet", "error_model": "integrated"}, [{"method": "newton"}, {"recipe": "thorough"}]),
        (False, {"error_model": "sampled"}, [{"recipe": "thorough"}]),
    ],
)
def test_advice_names_only_options_that_would_be_taken(linear, is_estimated, settings, named):
    prior = estimated(linear) if is_estimated else linear.prior
    route = route_of(linear, prior, **settings)
    task = SimpleNamespace(prior=joint_prior(linear.problem, prior))
    mode = SimpleNamespace(error=SimpleNamespace(kind=route.error_model))
    advice = other_methods(SimpleNamespace(task=task, mode=mode, chains=None), SimpleNamespace(method=route.sampler))
    assert [dict([option]) for option in re.findall(r"--(\w+) (\w+)", advice)] == named
    for option in named:
        route_of(linear, prior, **settings | option)
