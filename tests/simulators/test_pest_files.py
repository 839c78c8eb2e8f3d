"""Control files, templates, instructions and matrices, against the rules of PEST++'s manual and what pyEMU writes."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyemu
import pytest
from scipy import stats

import drkrnet_tf as dk
from drkrnet_tf.priors.parameters import ParameterFeatures
from drkrnet_tf.simulators.pest.interface import read_interface, written
from drkrnet_tf.simulators.pest.observations import balance_phi
from drkrnet_tf.simulators.processes import RunFailed
from drkrnet_tf.simulators.runner import running
from tests.simulators.pest_cases import outputs, write_case

NAMES = ["k", "stage", "rain"]
PER_UNIT = np.array([np.log(10), 1, 1])
COVARIANCE = np.array([[0.25, 0, -4e-5], [0, 0.5, 0], [-4e-5, 0, 1e-8]])


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case", [1.0, 2.0, 3.0], [2, 4, 5])


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def as_second_version(case, parameters=None, observations=None):
    pst = pyemu.Pst(str(case))
    pst.parameter_data = pst.parameter_data.assign(**parameters or {})
    pst.observation_data = pst.observation_data.assign(**observations or {})
    pst.write(str(case), version=2)


def covariance_of(parameters):
    """In the order of NAMES."""
    count = parameters.block_sizes[0]
    correlation = np.eye(3)
    for block in parameters.patterns:
        correlation[count:, count:] = block.T @ block
    order = [parameters.names.tolist().index(name) for name in NAMES]
    return (correlation * np.outer(parameters.std, parameters.std))[np.ix_(order, order)]


def run(case, changes):
    model = dk.PestModel(case)
    with running(model.problem, model, dk.Runs(folder=case.parent.parent / "runs", workers=1), False) as runner:
        return np.vstack([runner.run(np.array(some))[1] for some in changes])


@pytest.mark.parametrize("version", [1, 2])
def test_both_versions_give_the_same_problem(case, version):
    if version == 2:
        as_second_version(case)
    problem = dk.PestModel(case).problem
    [parameters] = problem.unknowns
    assert parameters.names.tolist() == NAMES
    np.testing.assert_allclose(parameters.std, [np.log(1e4) / 4, 1, 1.25e-4])
    np.testing.assert_allclose(parameters.values([parameters.low, parameters.high]), [[0.1, 0, 1e-4], [1000, 4, 6e-4]])
    assert problem.observations.names == ("h0", "h1", "h2") and problem.forecasts.names == ("future",)
    assert problem.observations.value.tolist() == [1, 2, 3] and problem.observations.sigma.tolist() == [0.5, 0.25, 0.2]


@pytest.mark.parametrize(
    ("settings", "table"),
    [
        ("", 'OBSNME,obsval,weight,obgnme,note\n# none\n\nh0,1,2,a,"two\nlines"\nh1,2,4,a,\n,,,,\nh2,3,5,a,\n'),
        ("sep=w", "name  value weight\n h0\t1 2\nh1 2 4\nh2 3 5\n"),
        ("sep ; missing_values=x", "name;value;weight;standard_deviation\nh0;1;2;x\nh1;2;1;0.25\nh2;3;5;x\n"),
    ],
)
def test_an_external_table_is_read_beside_the_files_own_rows(case, settings, table):
    (case.parent / "Heads.txt").write_text(table)
    edit(case, "h0 1.0 2 heads\nh1 2.0 4 heads\nh2 3.0 5 heads\n", "")
    edit(case, "* model command", f"* observation data external\nHeads.txt {settings} # it's new\n* model command")
    seen = dk.PestModel(case).problem.observations
    assert seen.value.tolist() == [1, 2, 3] and seen.sigma.tolist() == [0.5, 0.25, 0.2]


def test_what_pyemu_misreads_is_read(case):
    edit(case, "* observation groups", "* prior information\n* observation groups")
    edit(case, "h1 2.0 4 heads", "H1  0.2D+01\t4 heads  # as it's in the untied model")
    edit(case, "stage none factor 2.0 0.0 4.0 all", "stage none factor 2.0 0.0 4.0 untied")
    case.write_bytes(case.read_bytes().replace(b"pcf", b"PCF").replace(b"\n", b"\r\n"))
    problem = dk.PestModel(case).problem
    assert problem.observations.value.tolist() == [1, 2, 3] and sorted(problem.unknowns[0].names) == sorted(NAMES)


def test_a_run_applies_ties_scales_offsets_and_equations_and_no_old_output_counts(case):
    edit(
        case,
        "* model command",
        "* prior information\npi 2.0 * log(k) - 1e+3 * rain\n& + 1 * stage = 3 5 soft\n* model command",
    )
    edit(case, "* model command", "smooth 1.0 * log(k) = 1 9 regul_k\n* model command")
    seen = dk.PestModel(case).problem.observations
    assert (seen.names[3:], seen.value[3], seen.sigma[3]) == (("pi",), 3, 0.2)
    [found] = run(case, [[[np.log(3), -0.5, 1e-4]]])
    np.testing.assert_allclose(np.delete(found, 3), outputs(30, 1.5, 3e-4, 3)[:4], 1e-6)
    assert found[3] == pytest.approx(2 * np.log10(30) - 0.3 + 1.5)
    (case.parent / "model.out").write_text("RESULTS\n" + "value = 1\n" * 5)
    (case.parent / "model.py").write_text("")
    with pytest.raises(dk.NumericalError, match="The model wrote no model"):
        run(case, [[[0, 0, 0]]])


def test_a_kept_run_is_not_taken_for_one_that_differs_only_in_a_small_parameter(case):
    first, second = np.array([[[1, 0, 0], [-1, 0, 0]], [[1, 0, 2e-4], [-1, 0, 2e-4]]])
    found = run(case, [first, second])
    np.testing.assert_allclose(found[2], outputs(10 * np.e, 2, 4e-4, 3)[:4], 1e-6)


def test_noise_and_inequalities_come_from_groups_and_columns(case):
    empty = [np.nan] * 2
    columns = {"obgnme": ["less_than_flood", "heads", "heads", "later", "later"], "less_than": [9, np.nan, 8, *empty]}
    columns |= {"standard_deviation": [np.nan, 0.7, np.nan, *empty], "greater_than": [np.nan, np.nan, 6, *empty]}
    as_second_version(case, {"standard_deviation": [0.5, np.nan, 1e-5, *empty]}, columns)
    problem = dk.PestModel(case).problem
    seen = problem.observations
    rows = list(zip(seen.names, seen.value, seen.sigma, seen.side, strict=True))
    assert rows == [("h0", 1, 0.5, -1), ("h1", 2, 0.7, 0), ("h2", 8, 0.2, -1), ("h2", 6, 0.2, 1)]
    np.testing.assert_allclose(problem.unknowns[0].std, [0.5 * np.log(10), 1, 1e-5])


@pytest.mark.parametrize(
    ("name", "method"),
    [("Prior.cov", "to_ascii"), ("old.jcb", "to_binary"), ("new.jcb", "to_coo"), ("a.bin", "to_dense"), ("a.unc", "")],
)
def test_a_covariance_is_read_by_name_in_each_format(case, name, method, monkeypatch):
    monkeypatch.chdir(case.parent)
    covariance = pyemu.Cov(COVARIANCE[::-1, ::-1].copy(), NAMES[::-1])
    getattr(covariance, method)(name) if method else covariance.to_uncfile(name, "block.mat", 2.0)
    edit(case, "++forecasts", f"++ parcov({name})\n++forecasts")
    [parameters] = dk.PestModel(case).problem.unknowns
    wanted = COVARIANCE * np.outer(PER_UNIT, PER_UNIT) * (1 if method else 2)
    np.testing.assert_allclose(covariance_of(parameters), wanted, 1e-5, 1e-14)
    assert parameters.block_sizes == [1, 2]


@pytest.mark.parametrize(("name", "method"), [("a.csv", "to_csv"), ("a.jcb", "to_binary"), ("a.bin", "to_dense")])
def test_an_ensemble_gives_its_own_moments_within_the_bounds(case, name, method):
    draws = np.random.default_rng(0).multivariate_normal([1.5, 3, 3e-4], COVARIANCE, 300)
    draws = draws.clip([-1, 0, 1e-4], [3, 4, 6e-4])
    table = pd.DataFrame(draws, columns=NAMES).assign(k=10 ** draws[:, 0], k_deep=1.0, width=3.0)
    getattr(pyemu.ParameterEnsemble(pyemu.Pst(str(case)), table), method)(str(case.parent / name))
    edit(case, "++forecasts", f"++ies_parameter_ensemble({name})\n++forecasts")
    [found] = dk.PestModel(case).problem.unknowns
    prior = stats.truncnorm(*(np.array([found.low, found.high]) - found.centre) / found.std, found.centre, found.std)
    changes = (draws - [1, 2, 2e-4]) * PER_UNIT
    np.testing.assert_allclose((prior.mean() - changes.mean(0)) / changes.std(0), 0, atol=0.02)
    np.testing.assert_allclose(prior.std(), changes.std(0), 0.02)
    np.testing.assert_allclose(found.patterns[0].T @ found.patterns[0], np.corrcoef(changes.T), atol=1e-5)


@pytest.mark.parametrize(("shift", "realisations"), [(0, 0), (1, 200)])
def test_a_covariance_is_preferred_only_to_an_ensemble_that_agrees_with_it(case, shift, realisations):
    pyemu.Cov(COVARIANCE, NAMES).to_ascii(str(case.parent / "prior.cov"))
    draws = np.random.default_rng(0).multivariate_normal([1 + shift, 2, 2e-4], COVARIANCE, 200)
    pd.DataFrame(draws, columns=NAMES).assign(k=10 ** draws[:, 0]).to_csv(case.parent / "prior.csv")
    edit(case, "++forecasts", "++parcov(prior.cov) ies_par_en(prior.csv)\n++forecasts")
    assert dk.PestModel(case).problem.unknowns[0].realisations == realisations


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf ~", "does not start with `pcf`"),
        ("h1 2.0 4", "h1 2,0 4", r"line 2\d, 'h1': obsval is missing or not a number"),
        ("h1 2.0 4 heads", "h1 2.0", "'h1': weight is missing"),
        ("h1 2.0", "h0 2.0", "'h0': the name is used twice"),
        ("h1 2.0", "h9 2.0", "'h9': the instructions must read it just once"),
        ("h1 2.0 4 heads\n", "", "lacks h1, which templates, instructions"),
        ("k log factor 10.0 0.1", "k log factor 10.0 0", "'k': a log parameter needs a parlbnd above 0"),
        ("k log factor 10.0", "k log factor 1e4", "'k': parval1 lies outside"),
        ("k_deep k\n", "", "'k_deep': it must be tied to"),
        ("0.5 100.0 1", "0.5 100.0 2", "'stage': a dercom above 1"),
        ("estimation", "pareto", "pestmode pareto"),
        ("groups\nheads", "groups\nheads noise.cov", "group's covariance file"),
        ("model.tpl model.in", "model.tpl ..\\model.in", "must lie within the control file's folder"),
        ("(future)", "(future,past)", "forecasts, lacks past"),
        ("(future)", "(future) ies_observation_ensemble(noise.csv)", "ies_obs_en cannot be honoured"),
        ("(future)", "(future) tie_by_group(true)", "tie_by_group cannot be honoured"),
        ("(future)", "(future) opt_dec_var_groups(all)", "opt_dec_var_groups cannot be honoured"),
        ("(future)", "(future) parcov(model.py)", "model.py: cannot be read as a PEST covariance"),
        ("(future)", "(future) ies_par_en(none.jcb)", "none.jcb: no such file"),
        ("* model command", "* prior information\npi exit(1) = 1 1 a\n* model command", "equation cannot be read"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(case, old, new, message):
    edit(case, old, new)
    with pytest.raises(dk.InputError, match=message):
        _ = dk.PestModel(case).problem


OUTPUT = """STEP 10 STRESS
STEP 10 (LAST) STRAIN
 1.5  1.5D+02 -2.5-101,7
1236.5678495.000-900.000
WATER=21.34% 5 5.25 *****
"""


@pytest.mark.parametrize(
    ("instructions", "wanted"),
    [
        ("$STEP 10$ $STRAIN$\nl1 !a! !B! !c! !d!", [1.5, 150, -2.5e-101, 7]),
        ("l3 w w !a!\n\n& w w !b!", [150, 7]),
        ("L3 !dum! t14 !a!", [-2.5e-101]),
        ("l4 [a]1:8 [b]9:16 [c]17:30", [1236.567, 8495, -900]),
        ("l3 (a)9:10\nl2 (b)16:16", [150, 5.25]),
        ("$=$ !a! $%$ !b! !dum! !c!", [21.34, 5, np.nan]),
        ("$strain$ !a!", "Line 2 of a.ins cannot read .*a.out: the file ended first"),
        ("l1\nl1 $STRESS$ !a!", "Line 3 .*'STRESS' was not found"),
        ("l5 $=$ !a!", "'21.34%' is no number, for a"),
        ("l3 (a)5:6", "a was not found"),
    ],
)
def test_instructions_read_what_the_manual_says(tmp_path, instructions, wanted):
    (tmp_path / "a.ins").write_text(f"pif $\n{instructions}\n")
    (tmp_path / "a.out").write_text(OUTPUT)
    file = read_interface(tmp_path / "a.ins")
    if isinstance(wanted, str):
        with pytest.raises(RunFailed, match=wanted):
            file.read(tmp_path / "a.out")
    else:
        np.testing.assert_equal(file.read(tmp_path / "a.out"), dict(zip("abcd", wanted, strict=False)))


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [(12345.67, 8, "12345.67"), (12345.67, 6, "12346."), (12345.67, 5, "1.2e4"), (-1 / 3e5, 9, "-3.333e-6")],
)
def test_a_number_fills_its_space_and_has_a_point(value, width, text):
    assert written(value, width, "a") == text
    with pytest.raises(dk.InputError, match=re.escape("does not fit the 3 characters")):
        written(value, 3, "a")


def test_the_features_of_blocks_and_of_large_groups_have_their_transpose(case):
    rng = np.random.default_rng(0)
    [few] = dk.PestModel(case).problem.unknowns
    groups = np.repeat(["rain", "cells", "points"], [3, 200, 7])
    features = ParameterFeatures(
        replace(few, names=groups, groups=groups, std=rng.lognormal(size=210), patterns=(rng.normal(size=(4, 7)),))
    )
    values, terms = rng.normal(size=210)[None], rng.normal(size=207)[None]
    assert features.terms(values) @ terms.T == pytest.approx(values @ features.transposed(terms).T)
    assert np.bincount(features.bands).tolist() == [1, 1, 1, 2, 2, 4, 8, 16, 32, 64, 72, 4]


def test_weights_that_balance_phi_are_told_from_noise(tmp_path):
    groups = np.repeat(["heads", "flows", "ages"], 4)
    seen = dk.PestModel(write_case(tmp_path, np.zeros(12), 2.345, groups)).problem.observations
    misses = np.random.default_rng(0).normal(0, 3, (300, 12))
    assert sum(balance_phi(seen, one.copy) for one in misses) <= 2
    shares = misses[0] / np.repeat(np.linalg.norm(misses[0].reshape(3, 4), axis=1), 4) / 2.345
    for phi in ([100, 100, 500], [1e4 / 3] * 3, 731.234 * np.array([0.15, 0.35, 0.5])):
        assert balance_phi(seen, (shares * np.repeat(np.sqrt(phi), 4)).copy)
    assert not balance_phi(replace(seen, sigma=np.full(12, 0.5)), np.ones(12).copy)
