"""Formulas of outputs, held against the tables that mf6 itself writes, and through a command."""

import shutil
import sys

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.errors import NumericalError
from drkrnet_tf.inversion.predictors import completed
from drkrnet_tf.simulators.runner import running
from tests.simulators.test_modflow_unknowns import build, own_outputs

needs_mf6 = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")


def problem_with(folder, formulas, table, forecasts=None, top=""):
    text = f'{top}\nunknowns = [{{ name = "k", std = 1, scales = "npf.k" }}]\n'
    for section, rows in {"observations": table, "forecasts": forecasts}.items():
        if rows:
            (folder / f"{section}.csv").write_text(rows + "\n")
            text += f'{section} = {{ file = "{section}.csv", kind = "output" }}\n'
    text += "[derived]\n" + "".join(f'{name} = "{formula}"\n' for name, formula in formulas.items())
    (folder / "problem.toml").write_text(text)
    return dk.read_problem(folder / "problem.toml", need_values=False)


def predicted(problem, simulator, folder):
    runs = dk.Runs(folder=folder / "runs", workers=1)
    with running(completed(problem, simulator), simulator, runs, False) as runner:
        return runner.predict(np.zeros((1, 1)))[0]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its simulator, its own outputs at the times 1, 6, 11, 21 and 31, and the place of the output `well`."""
    folder = tmp_path_factory.mktemp("model")
    grid = build(folder).modelgrid
    return dk.Modflow6(folder), own_outputs(folder), f"x={grid.xcellcenters[1, 3]}, y={grid.ycellcenters[1, 3]}"


@needs_mf6
def test_differences_changes_means_sums_and_logarithms(model, tmp_path):
    simulator, own, place = model
    upper, gauge = own.upper, own.gauge
    cases = {
        "gradient": ("(upper - 'LOWER') / 2.5", 11, (upper[11] - own.lower[11]) / 2.5),
        "vertical": ("well(layer=1) - well(layer=2)", 21, own.well[21] - own["well.1"][21]),
        "placed": (f"head({place}, layer=2) - lower", 21, own["well.1"][21] - own.lower[21]),
        "rise": ("upper - upper(date='2020-01-12')", 31, upper[31] - upper[11]),
        "fall": ("upper(time=6) - upper", 21, upper[6] - upper[21]),
        "gauge": ("log10(-gauge + 2 * abs(gauge))", 21, np.log10(-3 * gauge[21])),
        "volume": ("13 * gauge(mean=13)", 23, gauge[11] + 10 * gauge[21] + 2 * gauge[31]),
        "level": ("upper(mean='period')", 11, (upper[1] + 2 * upper[6] + upper[11]) / 4),
        "later": ("upper(mean='period')", 12, (upper[11] + upper[21]) / 2),
    }
    table = "\n".join(["name,time", "lower,1", *(f"{name},{time}" for name, (_, time, _) in cases.items())])
    formulas = {name: formula for name, (formula, _, _) in cases.items()}
    problem = problem_with(tmp_path, formulas, table, "name,date\nRise,2020-01-22\nupper,2020-01-22")
    expected = [own.lower[1], *(value for _, _, value in cases.values()), upper[21] - upper[11], upper[21]]
    np.testing.assert_allclose(predicted(problem, simulator, tmp_path), expected, rtol=1e-7, atol=1e-9)
    assert completed(problem, simulator).observations.groups.tolist() == ["head", *cases]


@needs_mf6
@pytest.mark.parametrize(
    ("formula", "table", "words"),
    [
        ("upper - lowr", "name,time\nd,1", "no observation 'lowr'. Did you mean `lower`"),
        ("upper(mean=5)", "name,time\nd,3", "from before the model's start"),
        ("ln(-gauge)", "name,time,value,unit\nd,3,1,m3/s", "its unit cannot be converted"),
        ("gauge + gauge", "name,time,value,unit\nd,3,1,ft", "is a rate"),
    ],
)
def test_what_the_model_cannot_give_is_named(model, tmp_path, formula, table, words):
    with pytest.raises(dk.InputError, match=words):
        predicted(problem_with(tmp_path, {"d": formula}, table), model[0], tmp_path)


def test_a_command_gives_the_terms_and_only_a_reading_must_have_a_value(tmp_path):
    table = "name,time,value\\na,1,5\\na,3,7\\nb,3,2\\n"
    command = dk.CommandModel([sys.executable, "-c", f"open('predictions.csv', 'w').write('{table}')"])
    top = 'start = 2024-01-01\nunits = { time = "d" }'
    formulas = {"d": "a - a(date='2024-01-02') + b", "none": "ln(b - a)"}
    problem = problem_with(tmp_path, formulas, "name,time\nd,3", "name,time\nnone,3", top)
    np.testing.assert_array_equal(predicted(problem, command, tmp_path), [4, np.nan])
    problem = problem_with(tmp_path, formulas | {"d": "a - a(time=1) - b"}, "name,time\nd,3", "name,time\nnone,3")
    np.testing.assert_array_equal(predicted(problem, command, tmp_path), [0, np.nan])
    with pytest.raises(NumericalError, match="It gave nan for 'none'"):
        predicted(problem_with(tmp_path, formulas, "name,time\nd,3\nnone,3", top=top), command, tmp_path)
    with pytest.raises(dk.InputError, match="needs MODFLOW 6's time steps"):
        predicted(problem_with(tmp_path, {"d": "a(mean=2)"}, "name,time\nd,3"), command, tmp_path)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("a -", "cannot be read"),
        ("101 - 102", "is no formula of outputs"),
        ("a - b#2", "in single quotes"),
        ("a ** 2", r"'a \*\* 2' cannot be used"),
        ("__import__('os').getcwd()", "cannot be used"),
        ("log(a)", r"Use .* ln\(\), log10\(\)"),
        ("a(lyer=2)", "Did you mean `layer`"),
        ("a(layer=b)", "cannot be read"),
        ("a(mean=0)", "above 0, or 'period'"),
        ("a(date='May')", "is no date"),
        ("a(x=1, y=2)", r"Write head\("),
        ("+".join(["a"] * 5000), "too long"),
    ],
    ids=lambda text: text[:12],
)
def test_a_faulty_formula_is_named(tmp_path, formula, words):
    with pytest.raises(dk.InputError, match=rf"problem\.toml, derived\.d: .*{words}"):
        problem_with(tmp_path, {"d": formula}, "name,time\nd,1")


def test_a_formula_that_nothing_asks_for_gets_a_note(tmp_path):
    assert "derived.e: this is not used" in problem_with(tmp_path, {"e": "a"}, "name,time\nd,1").notes[-1]
