"""One straight channel at any height, with sensors along the middle line. Its mirror image gives the same heads."""

import json
import subprocess
import sys

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PROBLEM, ChannelProblem, Survey, observe, paper_flow
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.posterior.completion import mixed
from drkrnet_tf.problem.observations import Observations
from experiments import channel_comparison

pytestmark = pytest.mark.xdist_group("facies")

GRID = Grid(16, 16)
WELLS = '[[observations]]\nfile = "wells.csv"\nfacies = { sand = 3, clay = 0 }\n[[observations]]'
PLAIN_TENSORFLOW = """
import sys, numpy as np, tensorflow as tf
decoder, posterior = tf.saved_model.load("prior/decoder"), tf.saved_model.load("result/posterior")
np.savez("plain.npz", posterior=posterior.sample(64), prior=decoder.draw(tf.eye(4), tf.constant([1, 2], tf.int64)))
assert "drkrnet_tf" not in sys.modules
"""


def channel(row):
    return np.tile(3.0 * (np.abs(np.arange(16) - row) < 2)[:, None], 16).astype(np.float32)


def is_low(samples):
    return samples[:, :8].mean((1, 2)) > samples[:, 8:].mean((1, 2))


@pytest.fixture(scope="module")
def mirror(tmp_path_factory, drkrnet):
    folder, x, y = tmp_path_factory.mktemp("mirror"), np.linspace(0.1, 0.9, 5), np.full(5, 0.5)
    np.save(folder / "fields.npy", [channel(1 + i % 7) for i in range(400)])
    heads = Darcy(paper_flow(GRID), Observations.heads_at(tuple("ABCDE"), x, y)).predict(channel(3)[None])[0]
    write_table(folder / "observations.csv", {"x": x, "y": y, "value": heads, "sigma": 0.03 * heads})
    (folder / "problem.toml").write_text(PROBLEM.format(name="mirror", grid=GRID))
    options = "--steps", 300, "--dimension", 4, "--symmetry", "flip-y", "--scale", "lnk"
    printed = drkrnet("prior", "train", folder / "fields.npy", "--out", folder / "prior", *options)
    assert "share of ln K = 3" in printed
    drkrnet("invert", folder / "problem.toml", "--prior", folder / "prior", "--out", folder / "result", "--steps", 200)
    return folder


def test_the_prior_draws_whole_channels(mirror):
    found = json.loads((mirror / "prior/prior.json").read_text())["likeness"]
    assert found["spanning_x"][1] > 0.85 and found["shares"][1][1] == pytest.approx(3 / 16, abs=0.03)


def test_both_mirror_images_appear_and_the_verdict_says_so(mirror):
    samples, result = np.load(mirror / "result/samples.npy"), dk.load(mirror / "result")
    assert set(np.unique(samples)) == {0, 3} and 0.3 < is_low(samples).mean() < 0.7
    assert np.mean(np.where(is_low(samples)[:, None, None], samples, samples[:, ::-1]) != channel(3)) < 0.08
    assert result.diagnostics.verdict == "warning" and "starts disagree" in result.diagnostics.reasons[0]
    assert result.diagnostics.chi_square < 2
    assert result.maps["facies_probability"][1] == pytest.approx(np.mean(samples == 3, 0))
    assert "Facies with T near 20.1" in (mirror / "result/report.html").read_text(encoding="utf-8")


def test_a_well_decides_between_them_and_every_sample_honours_it(mirror):
    (mirror / "wells.csv").write_text("x,y,lithology\n0.53,0.78,sand\n0.22,0.03,clay\n")
    (mirror / "wells.toml").write_text((mirror / "problem.toml").read_text().replace("[observations]", WELLS))
    posterior = dk.invert(dk.read_problem(mirror / "wells.toml"), mirror / "prior", samples=64, steps=100)
    assert is_low(posterior.samples).mean() < 0.05
    assert (posterior.samples[:, 12, 8] == 3).all() and (posterior.samples[:, 0, 3] == 0).all()


def test_completion_keeps_the_well_logs_under_an_emulator(mirror, tmp_path):
    (mirror / "logs.csv").write_text("x,y,lithology\n0.53,0.78,sand\n0.22,0.03,clay\n")
    text = (mirror / "problem.toml").read_text().replace("[observations]", WELLS.replace("wells.csv", "logs.csv"))
    (mirror / "logs.toml").write_text(text)
    problem = dk.read_problem(mirror / "logs.toml")
    heads = problem.observations.value[problem.observations.kind == "head"]
    runs = dk.Runs(budget=40, folder=tmp_path, workers=1)

    def predict(lnk):
        return heads * np.exp(0.01 * lnk[:8].mean())

    samples = dk.invert(problem, mirror / "prior", simulator=predict, runs=runs, samples=64, steps=40).samples
    assert (samples[:, 12, 8] == 3).all() and (samples[:, 0, 3] == 0).all()


@pytest.mark.parametrize("command", ["check", "invert"])
def test_codes_that_are_not_the_priors_facies_are_refused(mirror, drkrnet, tmp_path, command):
    (mirror / "wells.csv").write_text("x,y,lithology\n0.53,0.78,sand\n0.22,0.03,clay\n")
    text = (mirror / "problem.toml").read_text().replace("[observations]", WELLS.replace("sand = 3", "sand = 1"))
    (mirror / "codes.toml").write_text(text)
    printed = drkrnet(command, mirror / "codes.toml", "--prior", mirror / "prior", "--out", tmp_path / "x", fails=True)
    assert "gives ln K = 1, but the prior's facies have ln K = 0, 3" in printed


def test_saved_models_draw_facies_with_plain_tensorflow(mirror):
    subprocess.run([sys.executable, "-c", PLAIN_TENSORFLOW], cwd=mirror, check=True)
    plain = np.load(mirror / "plain.npz")
    assert set(np.unique(plain["posterior"])) == set(np.unique(plain["prior"])) == {0, 3}
    assert 0 < is_low(plain["posterior"]).mean() < 1


def test_the_experiment_prints_its_scores_and_draws_the_figure(mirror, tmp_path, monkeypatch, capsys):
    class Straight(ChannelProblem):
        def truths(self, count, seed):
            return np.array([channel(1 + (i + 4) % 14) for i in range(count)])

    monkeypatch.setattr(channel_comparison, "CHANNELS", Straight("straight", 5, 0.03, GRID))
    monkeypatch.setattr(channel_comparison, "MEMBERS", 140)
    monkeypatch.setattr(dk, "invert", lambda *_, **__: dk.load(mirror / "result"))
    channel_comparison.run(mirror / "prior", tmp_path, 0)
    rows, printed = json.loads((tmp_path / "results.json").read_text())["methods"], capsys.readouterr().out
    assert len(rows) == 3 and (tmp_path / "channels.png").stat().st_size > 10_000
    assert all(f"{row['brier']:.3f}" in printed for row in rows.values())
    assert rows["ES-MDA, log"]["facies_wrong"] < 0.15  # with no channel at all, it would be 0.19


def test_probabilities_are_exported(mirror, drkrnet, tmp_path):
    assert "facies_2 has ln T = 3." in drkrnet("export", mirror / "result", "--out", tmp_path)
    exported = np.loadtxt(tmp_path / "facies_2_probability.asc", skiprows=6)[::-1]
    assert exported == pytest.approx(np.mean(np.load(mirror / "result/samples.npy") == 3, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--recipe", "paper"], "--likelihood gaussian"), (["--error-model", "integrated"], "sampled error model")],
)
def test_settings_that_do_not_suit_facies_are_refused(mirror, drkrnet, tmp_path, options, message):
    arguments = "invert", mirror / "problem.toml", "--prior", mirror / "prior", "--out", tmp_path
    assert message in drkrnet(*arguments, *options, fails=True)


def test_a_mixed_prior_fits_the_data_where_jacobians_cost_too_much(monkeypatch):
    """K varies a thousandfold, so the heads are compared by their logarithms."""
    monkeypatch.setattr(mixed, "MAX_READINGS", 0)
    noise = np.random.default_rng(0).normal(0, 0.5, (2000, 16, 16)).astype(np.float32)
    fields = np.array([2 * channel(1 + i % 14) for i in range(2000)]) + noise
    prior, truth = dk.train_prior(fields[:-14], steps=200, dimension=4), fields[-8]
    problem = observe(Survey("mixed", 4, 0.03, GRID), truth, 0)
    samples, seen = dk.invert(problem, prior, samples=64, steps=150).samples, problem.observations
    assert np.median(np.mean((samples > 3) != (truth > 3), (1, 2))) < 0.1
    assert np.median(np.mean(((dk.simulate(problem, samples) - seen.value) / seen.sigma) ** 2, 1)) < 2
    assert (samples[samples < 3].std(), samples[samples > 3].mean()) == pytest.approx((0.5, 6), abs=0.25)
