import json
from dataclasses import replace

import numpy as np
import pytest
import skfem
import tensorflow as tf
from click.testing import CliRunner
from skfem.helpers import dot, grad

from drkrnet_tf.errors import InputError
from drkrnet_tf.posterior.recipes import RECIPES
from experiments.aristoff_bangerth.__main__ import main
from experiments.aristoff_bangerth.benchmark import Benchmark, ln_theta
from experiments.aristoff_bangerth.poisson import Poisson
from experiments.aristoff_bangerth.published import errors, read_columns, read_data

X, Y = (axis.ravel() / 14 for axis in np.indices((13, 13)) + 1)
THETA = np.exp(np.random.default_rng(0).normal(0, 2, (8, 8)))


def test_the_forward_model_agrees_with_scikit_fem():
    basis = skfem.Basis(skfem.MeshQuad().refined(5), skfem.ElementQuad1())
    stiffness = skfem.BilinearForm(lambda u, v, w: THETA[*(8 * w.x[::-1]).astype(int)] * dot(grad(u), grad(v)))
    system = stiffness.assemble(basis), skfem.LinearForm(lambda v, _: 10 * v).assemble(basis)
    wanted = basis.probes(np.array([X, Y])) @ skfem.solve(*skfem.condense(*system, D=basis.get_dofs()))
    assert Poisson(X, Y)(THETA[None]).numpy()[0] == pytest.approx(wanted, rel=1e-9)


def test_its_gradient_agrees_with_finite_differences():
    model, theta, rng = Poisson(X, Y), tf.constant(THETA[None]), np.random.default_rng(1)
    weights, steps = rng.standard_normal((169, 1)), 1e-5 * THETA * np.eye(64).reshape(64, 8, 8)
    with tf.GradientTape() as tape:
        tape.watch(theta)
        total = model(theta) @ weights
    wanted = ((model(THETA + steps) - model(THETA - steps)) @ weights).numpy().ravel() / 2e-5
    assert (tape.gradient(total, theta) * THETA).numpy().ravel() == pytest.approx(wanted, abs=1e-7)


def test_what_is_inverted_matches_the_ten_published_cases(shared):
    folder = shared / "data/aristoff_bangerth"
    benchmark = Benchmark(*read_data(folder / "z_hat_with_xy.csv"))

    def published(name):
        return np.array([np.loadtxt(folder / "testing" / name.format(case)) for case in range(10)])

    fields, seen = np.log(published("input.{}.txt")), benchmark.problem.observations
    z = benchmark.model.function(fields.reshape(10, 8, 8)).numpy()
    assert z == pytest.approx(published("output.{}.z.txt"), rel=1e-9)
    log_likelihood = -np.sum(((z - seen.value) / seen.sigma) ** 2, 1) / 2
    assert log_likelihood == pytest.approx(published("output.{}.loglikelihood.txt"), abs=1e-6)
    # The density in theta that a standard normal latent vector implies. The published one is 0 at theta = 1.
    centre, unit = ln_theta(np.array([np.zeros(64), np.ones(64)])).numpy().reshape(2, 64)
    log_prior = np.sum((centre**2 - (fields - centre) ** 2) / (2 * (unit - centre) ** 2) - fields, 1)
    assert log_prior == pytest.approx(published("output.{}.logprior.txt"), abs=1e-6)


def test_the_command_writes_the_means_with_x_fastest(tmp_path, monkeypatch):
    thorough, theta = RECIPES["thorough"], np.ones((8, 8))
    theta[1:3, 4:7] = 0.1
    small = {
        "krnet": replace(thorough.krnet, depth=1, steps=2, nonlinear=False),
        "hmc": replace(thorough.hmc, chains=32),
    }
    monkeypatch.setitem(RECIPES, "thorough", replace(thorough, **small))
    monkeypatch.setattr("experiments.aristoff_bangerth.benchmark.AVERAGED", 320)
    monkeypatch.setattr("drkrnet_tf.posterior.samplers.chains.MIN_STEPS", 10)
    monkeypatch.setattr("drkrnet_tf.save", lambda *_, **__: None)
    rows = np.column_stack([X, Y, Poisson(X, Y)(theta[None])[0]])
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="x,y,z_hat", comments="")
    options = ["--data", tmp_path / "data.csv", "--out", tmp_path, "--minutes", 0.01, "--no-peers"]
    assert CliRunner().invoke(main, list(map(str, options)), catch_exceptions=False).exit_code == 0
    found = np.loadtxt(tmp_path / "theta_mean.txt").reshape(8, 8)
    assert np.median(found[1:3, 4:7]) < 0.2 and np.median(found[4:7, 1:3]) > 0.7
    assert list(json.loads((tmp_path / "results.json").read_text())["methods"]) == ["hmc"]


@pytest.mark.parametrize(
    ("text", "words"), [("x,y\n1,2\n3,4", "columns x, z"), ("x,z\n1,2", "has 1 rows"), ("x,z\n1,2\n3,", "line 3")]
)
def test_a_wrong_table_is_refused(tmp_path, text, words):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_columns(tmp_path / "table.csv", ("x", "z"), rows=2)


def test_errors_part_the_means_at_two_and_leave_out_the_doubtful_pair():
    published = np.where(np.arange(64) < 40, 1.0, 50.0)
    found = published * np.where(published < 2, 1.02, 0.5)
    found[[1, 8]] = 9
    assert list(errors(found, published).values()) == pytest.approx([0.02, 0.02, 2, 2])
