import json
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import arviz
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS
from drkrnet_tf.groundwater.steady import Darcy, solve_heads
from drkrnet_tf.inversion.stages import SetUp
from drkrnet_tf.learning import priors
from drkrnet_tf.posterior.recipes import RECIPES, choose_recipe
from experiments import tp1
from experiments.methods import METHODS

pytestmark = pytest.mark.xdist_group("tiny")

PLAIN_TENSORFLOW = """
import sys
sys.modules["drkrnet_tf"] = sys.modules["tensorflow_probability"] = None
import numpy as np, tensorflow as tf
decoder, surrogate, posterior = map(tf.saved_model.load, ["prior/decoder", "prior/surrogate/model", "result/posterior"])
fields = decoder.decode(np.eye(6, dtype="float32")).numpy()
seeded = [posterior.sample_with_seed(3, 7) for _ in range(2)]
np.savez("plain.npz", fields=fields, heads=surrogate.heads(fields), samples=posterior.sample(500), seeded=seeded)
"""


def chi_square(problem, fields):
    seen = problem.observations
    return np.mean(((Darcy(problem.flow, seen).predict(fields) - seen.value) / seen.sigma) ** 2)


def test_a_result_holds_distinct_samples_that_fit_the_data_and_beat_the_prior(tiny):
    samples, truth = np.load(tiny / "result/samples.npy"), np.load(tiny / "truth.npy")
    assert samples.shape == (1000, 12, 16) and samples.dtype == np.float32 and len(np.unique(samples, axis=0)) == 1000
    assert np.load(tiny / "result/mean.npy") == pytest.approx(samples.mean(0), abs=1e-4)
    assert np.load(tiny / "result/std.npy") == pytest.approx(samples.std(0), abs=1e-4)
    assert np.linalg.norm(samples.mean(0) - truth) < 0.8 * np.linalg.norm(1 - truth)
    summary = json.loads((tiny / "result/summary.json").read_text())
    misfit = chi_square(dk.read_problem(tiny / "problem.toml"), samples)
    assert misfit < 1.5 and summary["diagnostics"]["chi_square"] == pytest.approx(misfit, rel=0.1)
    assert (summary["seed"], summary["settings"]["error_model"]) == (3, "integrated")
    assert summary["verdict"] == "ok"
    assert "Verdict: ok" in (tiny / "result/report.html").read_text(encoding="utf-8")
    assert list((tiny / "result/logs/newton").glob("events.*")) and not list(tiny.glob("prior/checkpoint*"))


def test_the_same_seed_gives_the_same_result_and_a_loaded_one_draws_the_same(tiny, tmp_path):
    fresh = dk.invert(dk.read_problem(tiny / "problem.toml"), dk.load(tiny / "prior"), seed=3)
    dk.save(dk.load(tiny / "result"), tmp_path / "copy")
    loaded = dk.load(tmp_path / "copy")
    assert np.array_equal(fresh.samples, loaded.samples) and fresh.diagnostics == loaded.diagnostics
    assert loaded.sample(5, seed=1) == pytest.approx(fresh.sample(5, seed=1), abs=1e-3)
    assert np.abs(loaded.sample(5, seed=1) - loaded.sample(5, seed=2)).max() > 0.1


def test_further_readings_reuse_the_compiled_inversion_and_spoil_no_earlier_result(tiny, tmp_path, monkeypatch):
    problem = dk.read_problem(tiny / "problem.toml")
    seen = problem.observations
    first = dk.invert(problem, tiny / "prior", seed=3)
    before = first.sample(5)
    monkeypatch.setattr("drkrnet_tf.inversion.stages.prepare", lambda *_, **__: pytest.fail("compiled again"))
    higher = replace(problem, observations=replace(seen, value=1.3 * seen.value))
    assert chi_square(higher, dk.invert(higher, tiny / "prior").samples) < 1.5
    assert np.array_equal(first.sample(5), before)
    assert np.array_equal(dk.invert(problem, tiny / "prior", seed=3).samples, np.load(tiny / "result/samples.npy"))


def test_any_other_change_is_another_set_up(tiny):
    problem, recipe = dk.read_problem(tiny / "problem.toml"), RECIPES["default"]
    seen, flow = problem.observations, problem.flow
    others = [
        replace(problem, observations=replace(seen, y=seen.y[::-1])),
        replace(problem, observations=replace(seen, kind=np.full(len(seen), "lnk"))),
        replace(problem, flow=replace(flow, recharge=2 * flow.recharge)),
        replace(problem, flow=replace(flow, padding=replace(flow.padding, growth=2.0))),
    ]
    keys = {SetUp.of(one, "tp1", recipe) for one in (problem, *others)}
    keys |= {SetUp.of(problem, "tp2", recipe), SetUp.of(problem, "tp1", RECIPES["paper"])}
    keys.add(SetUp.of(problem, tiny / "prior", recipe))
    (tiny / "prior/prior.npz").touch()
    assert len({*keys, SetUp.of(problem, tiny / "prior", recipe)}) == 9


def test_saved_models_run_with_plain_tensorflow(tiny):
    subprocess.run([sys.executable, "-c", PLAIN_TENSORFLOW], cwd=tiny, check=True)
    plain, std = np.load(tiny / "plain.npz"), np.load(tiny / "result/std.npy")
    assert plain["fields"] == pytest.approx(dk.load(tiny / "prior").decoded(np.eye(6)), abs=1e-4)
    assert plain["heads"] == pytest.approx(dk.load(tiny / "prior/surrogate").heads(plain["fields"]), abs=1e-5)
    assert plain["samples"].shape == (500, 12, 16) and np.array_equal(*plain["seeded"])
    assert np.abs((plain["samples"].mean(0) - np.load(tiny / "result/mean.npy")) / std).max() < 0.35
    assert chi_square(dk.read_problem(tiny / "problem.toml"), plain["samples"]) < 1.5


def test_arviz_and_xarray_open_the_netcdf_file(tiny):
    field = arviz.from_netcdf(tiny / "result/posterior.nc").posterior["lnk"]
    assert np.array_equal(field.isel(chain=0), np.load(tiny / "result/samples.npy"))
    assert (float(field.x[0]), float(field.y[0])) == pytest.approx((1 / 32, 1 / 24))
    with xr.open_dataset(tiny / "result/posterior.nc") as root:
        assert root["std"].sel(x=1, y=0, method="nearest") == np.load(tiny / "result/std.npy")[0, -1]


def test_the_dense_surrogate_learns_from_the_preconditioned_loss(tiny, tiny_paper):
    surrogate, fields = dk.load(tiny / "prior/surrogate"), tiny_paper.truths(31, seed=9)
    heads = solve_heads(surrogate.flow, np.concatenate([fields, np.ones((1, 12, 16))]))
    scaled = heads[-1] * np.exp(1 - fields.mean((1, 2), keepdims=True))  # what it gives before training
    assert np.linalg.norm(surrogate.heads(fields) - heads[:-1]) < 0.7 * np.linalg.norm(scaled - heads[:-1])


def test_the_surrogate_with_its_error_counted_agrees_with_the_solver(tiny):
    """Two seeds are averaged, since each draws its own error model."""
    problem = dk.read_problem(tiny / "problem.toml")
    first, second = (dk.invert(problem, tiny / "prior", forward="surrogate", samples=300, seed=seed) for seed in (0, 1))
    mean, std = np.load(tiny / "result/mean.npy"), np.load(tiny / "result/std.npy")
    assert first.settings["error_model"] == "sampled" and first.diagnostics.chi_square < 2  # 1.4 to 1.6, by the seed
    assert np.sqrt(np.mean((((first.mean + second.mean) / 2 - mean) / std) ** 2)) < 0.5


def test_an_experiment_leaves_its_table_figures_and_saved_models(tiny, tiny_paper, tmp_path, monkeypatch):
    for key, method in METHODS.items():
        brief = choose_recipe(method.recipe.name, method.recipe.method, samples=100, steps=400 if "pcn" in key else 40)
        monkeypatch.setitem(METHODS, key, replace(method, recipe=brief))
    monkeypatch.setitem(PAPER_PROBLEMS, "tp1", tiny_paper)
    monkeypatch.setattr(priors, "SHIPPED", tmp_path)
    shutil.copytree(tiny / "prior", tmp_path / "tp1")
    out = tmp_path / "Ann's run"
    printed = CliRunner().invoke(tp1.main, ["--out", str(out)], catch_exceptions=False).stdout
    results = json.loads((out / "results.json").read_text())
    assert list(results["methods"]) == ["paper_pcn", "paper_krnet", "default_krnet"]
    for key, row in results["methods"].items():
        assert row["error"] < results["prior_mean_error"] and f"{row['error']:.4f}" in printed
        assert (out / f"{key}.png").stat().st_size > 10_000

    *_, program, _, command = printed.split("\n\n")
    assert shlex.split(command) == ["tensorboard", "--logdir", str(out)]
    assert list(out.glob("logs/paper_krnet/krnet/events.*"))
    loaded = {}
    exec(program, loaded)
    latent = np.eye(6, dtype=np.float32)
    assert loaded["decoder"].decode(latent).numpy() == pytest.approx(dk.load(tiny / "prior").decoded(latent), abs=1e-4)
    heads = dk.load(tiny / "prior/surrogate").heads(loaded["fields"].numpy())
    assert loaded["heads"].numpy() == pytest.approx(heads, abs=1e-4)
    for key in ("paper_krnet", "default_krnet"):
        mean = np.load(out / "saved-models" / key / "mean.npy")
        drawn = loaded[key].sample_with_seed(300, 0).numpy()
        assert np.sqrt(np.mean(((drawn.mean(0) - mean) / drawn.std(0)) ** 2)) < 0.5


@pytest.mark.parametrize(("decoder", "steps"), [("linear", 1), ("network", None)])
def test_forty_examples_do_not_make_a_prior_overconfident(tiny, tiny_paper, tmp_path, decoder, steps):
    fields = tiny_paper.truths(52, seed=5)
    fields[:, 0, :2] = 1.0
    prior = dk.train_prior(fields[:40], decoder=decoder, steps=steps)
    assert np.ptp(prior.sample(10)[:, 0, :2]) == 0
    problem = dk.read_problem(tiny / "problem.toml")
    means = dk.calibrate(problem, prior, truths=fields[40:], folder=tmp_path).means
    assert 0.85 < means["coverage90"] < 0.97 and means["error"] < means["prior_error"]
    assert json.loads((tmp_path / "calibration.json").read_text())["means"] == means


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "There is no prior"),
        (["--prior", "tp1"], "nx = 64, ny = 64, but the problem's grid has nx = 16, ny = 12"),
        (["--prior", "tp3"], "no such folder"),
        (["--prior", "{}/result"], "not a saved prior"),
        (["--prior", "{}/prior", "--recipe", "paper", "--error-model", "sampled"], "has no error model"),
        (["--prior", "{}/prior", "--surrogate", f"{priors.SHIPPED}/tp1/surrogate"], "another flow set-up"),
        (["--prior", "{}/prior", "--samples", 10**11], "GB of memory"),
        (["--prior", "{}/prior", "--out", "{}/truth.npy/result"], "cannot be written"),
    ],
)
def test_bad_choices_are_refused_by_name(tiny, drkrnet, tmp_path, options, message):
    options = [str(option).replace("{}", str(tiny)) for option in options]
    assert message in drkrnet("invert", tiny / "problem.toml", "--out", tmp_path, *options, fails=True)
