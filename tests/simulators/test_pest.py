"""Inversions of PEST control files, against exact posteriors."""

import shutil
import sys

import numpy as np
import pandas as pd
import pyemu
import pytest
from click.testing import CliRunner

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main
from tests.simulators.pest_cases import exact_posterior, outputs, slopes, write_case


def readings(count, sigma):
    """Of a truth that lies near two bounds."""
    return outputs(30, 3.9, 1.05e-4, count)[:count] + sigma * np.random.default_rng(2).normal(size=count)


def command(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return result.output


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*")}


def assert_exact(posterior, parameters, mean, std):
    """Of a thousand samples, a mean has a standard error of 0.03 standard deviations."""
    values = parameters.values(posterior.unknowns["parameters"])
    values[:, 0] = np.log(values[:, 0])
    np.testing.assert_allclose((values.mean(0) - mean[:3]) / std[:3], 0, atol=0.12)
    np.testing.assert_allclose(values.std(0), std[:3], 0.1)
    assert posterior.forecast_samples.mean() == pytest.approx(mean[3], abs=0.6 * std[3])


def invert(case, **options):
    model = dk.PestModel(case)
    runs = dk.Runs(budget=60, folder=case.parent.parent / "runs", workers=1)
    return dk.invert(model.problem, simulator=model, runs=runs, **options)


def verdicts(posterior):
    return {check.name: check.verdict for check in posterior.diagnostics.checks}


@pytest.fixture(scope="module")
def inverted(tmp_path_factory):
    root = tmp_path_factory.mktemp("pest")
    case = write_case(root / "case", readings(6, 0.5), 2.0)
    before = files_in(case.parent)
    printed = command("check", case) + command("invert", case, "--out", root / "result", "--runs", 60, "--workers", 1)
    assert files_in(case.parent) == before
    return case, root / "result", printed


def test_export_points_to_the_table_of_named_values(inverted, tmp_path):
    refusal = CliRunner().invoke(main, ["export", str(inverted[1]), "--format", "esri", "--out", str(tmp_path / "gis")])
    assert refusal.exit_code and str(inverted[1] / "par.csv") in refusal.output


def test_a_linear_model_with_tied_fixed_and_bounded_parameters_gives_its_exact_posterior(inverted):
    case, result, printed = inverted
    assert_exact(
        dk.load(result), dk.PestModel(case).problem.unknowns[0], *exact_posterior(readings(6, 0.5), np.eye(6) / 2)
    )
    phi = np.sum((2 * (outputs(10, 2, 2e-4, 6)[:6] - readings(6, 0.5))) ** 2)
    assert f"Phi is {phi:.6g}" in printed and "Verdict: ok" in printed and "balance" not in printed


def test_pyemu_reads_the_ensembles_and_each_row_is_one_run(inverted):
    case, result, _ = inverted
    pst = pyemu.Pst(str(case))
    parameters = pyemu.ParameterEnsemble.from_csv(pst, str(result / "par.csv"))._df
    observations = pyemu.ObservationEnsemble.from_csv(pst, str(result / "obs.csv"))
    assert list(parameters) == pst.par_names and list(observations.columns) == pst.obs_names
    np.testing.assert_allclose(observations.values, outputs(*parameters.to_numpy().T[:3], 6), atol=1e-6)
    np.testing.assert_allclose(parameters[["k_deep", "width"]], np.c_[parameters.k / 2, np.full(len(parameters), 3)])
    assert parameters.stage.between(0, 4).all() and parameters.rain.between(1e-4, 6e-4).all()
    chi_square = pd.read_csv(result / "samples.csv").chi_square.dropna()
    np.testing.assert_allclose(observations.phi_vector, 6 * chi_square)


def test_a_changed_control_file_gets_the_calibrated_values_by_name(inverted, tmp_path):
    case, result, _ = inverted
    changed = shutil.copytree(case.parent, tmp_path / "changed") / case.name
    text = case.read_text().replace("width fixed factor 3.0", "width fixed factor 4.0")
    changed.write_text(text.replace("stage none factor 2.0 0.0 4.0 all", "stage none factor 1.0 0.0 4.0 zone"))
    command("predict", case, result, changed, "--out", tmp_path / "out", "--workers", 1)
    [row] = pd.read_csv(tmp_path / "out/forecasts.csv").itertuples()
    assert [row.change_q05, row.change_q95] == pytest.approx([2 * slopes(6)[6, 4]] * 2, abs=1e-5)


def test_weights_that_balance_phi_give_way_to_estimated_noise(tmp_path):
    sigma = np.repeat([0.05, 1.0], 20)
    values = readings(40, sigma)
    misses = (outputs(10, 2, 2e-4, 40)[:40] - values).reshape(2, 20)
    weights = np.repeat(np.sqrt(500 / np.sum(misses**2, 1)), 20)
    posterior = invert(write_case(tmp_path / "case", values, weights, np.repeat(["heads", "flows"], 20)), samples=64)
    np.testing.assert_allclose(posterior.diagnostics.sigma, sigma, 0.3)
    assert "balance phi" in " ".join(posterior.problem.notes)


def test_very_many_readings_are_fitted_through_patterns_and_wrong_noise_is_found(tmp_path):
    """The stated noise of the small group is five times too large, and hardly moves the misfit of them all."""
    groups = np.repeat(["heads", "flows"], [1100, 50])
    values = readings(1150, np.where(groups == "heads", 30.0, 6.0))
    case = write_case(tmp_path / "case", values, 1 / 30, groups)
    posterior = invert(case)
    assert_exact(posterior, posterior.problem.unknowns[0], *exact_posterior(values, 30 * np.eye(1150)))
    assert [name for name, verdict in verdicts(posterior).items() if verdict != "ok"] == ["noise of each group"]
    assert "in flows, " in posterior.diagnostics.reasons[0]
    dk.save(posterior, tmp_path / "result")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "result/obs.csv").iloc[:, 1:-2], posterior.predicted)


def test_many_readings_beside_a_bound_give_the_exact_posterior(tmp_path):
    posterior = invert(write_case(tmp_path / "case", readings(80, 2.0), 0.5))
    assert_exact(posterior, posterior.problem.unknowns[0], *exact_posterior(readings(80, 2.0), 2 * np.eye(80)))


def test_correlated_noise_and_an_inequality_give_their_exact_posterior(tmp_path):
    covariance = 0.25 * 0.9 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    covariance[5], covariance[:, 5], covariance[5, 5] = 0, 0, 0.25
    values = outputs(30, 2, 3e-4, 6)[:6] + np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance)
    case = write_case(tmp_path / "case", values, 1.0, ["heads"] * 5 + ["greater_than"], "++obscov(noise.cov)")
    pyemu.Cov(covariance, [f"h{index}" for index in range(6)]).to_ascii(str(case.parent / "noise.cov"))
    posterior = invert(case)
    exact = exact_posterior(values, np.linalg.cholesky(covariance), [0] * 5 + [1])
    assert_exact(posterior, posterior.problem.unknowns[0], *exact)
    assert posterior.diagnostics.verdict == "ok"


def test_a_case_from_pstfrom_is_inverted_with_its_covariance_and_too_few_realisations_are_found(tmp_path, monkeypatch):
    """The model gives the logarithms of 12 of 36 cells, so the posterior is that of kriging."""
    monkeypatch.chdir(tmp_path)  # where PstFrom writes its log
    model, folder = tmp_path / "model", tmp_path / "case"
    model.mkdir()
    np.savetxt(model / "k.txt", np.ones((6, 6)))
    (model / "out.csv").write_text("cell,lnk\n" + "".join(f"{cell},0\n" for cell in range(36)))
    grid = pyemu.helpers.SpatialReference(np.ones(6), np.ones(6))
    builder = pyemu.utils.PstFrom(model, folder, spatial_reference=grid, echo=False)
    structure = pyemu.geostats.GeoStruct(variograms=pyemu.geostats.ExpVario(1.0, 3.0), transform="log")
    builder.add_parameters("k.txt", "grid", geostruct=structure, lower_bound=0.01, upper_bound=100, par_style="d")
    builder.add_observations("out.csv", index_cols="cell", use_cols="lnk")
    pst = builder.build_pst(folder / "case.pst", version=2)
    (folder / "run.py").write_text(
        f"import math\nvalues = open('{pst.input_files[0]}').read().split()\nrows = enumerate(map(float, values))\n"
        "open('out.csv', 'w').write('cell,lnk\\n' + ''.join(f'{cell},{math.log(k)}\\n' for cell, k in rows))"
    )
    pst.model_command = [f"{sys.executable} -S run.py"]
    cells = pst.observation_data.cell.astype(int)
    pst.observation_data = pst.observation_data.assign(obsval=np.sin(cells), weight=5.0 * (cells % 3 == 0))
    builder.build_prior("coo", str(folder / "prior.jcb"), sigma_range=10)
    builder.draw(20, sigma_range=10).to_binary(str(folder / "few.jcb"))
    pst.pestpp_options["parcov"] = "prior.jcb"
    pst.write(folder / "case.pst", version=2)
    runs = dk.Runs(budget=100, folder=tmp_path / "runs", workers=1)
    posterior = dk.invert(folder / "case.pst", runs=runs)

    places = np.array(np.divmod(np.arange(36), 6)).T
    prior = (0.4 * np.log(10)) ** 2 * np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 3)
    gain = prior[:, ::3] @ np.linalg.inv(prior[::3, ::3] + np.eye(12) / 25)
    std = np.sqrt(np.diag(prior - gain @ prior[::3]))
    table = pst.parameter_data.loc[posterior.problem.unknowns[0].names]
    found = posterior.unknowns["parameters"][:, np.argsort(6 * table.i.astype(int) + table.j.astype(int))]
    np.testing.assert_allclose((found.mean(0) - gain @ np.sin(np.arange(0, 36, 3))) / std, 0, atol=0.2)
    np.testing.assert_allclose(found.std(0), std, 0.12)
    assert posterior.diagnostics.verdict == "ok"

    pst.pestpp_options = {"ies_par_en": "few.jcb"}
    pst.write(folder / "case.pst", version=2)
    assert verdicts(invert(folder / "case.pst", samples=64))["prior ensemble"] == "warning"
