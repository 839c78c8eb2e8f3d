"""The same unknowns and forecasts reach a command and a function."""

import sys

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.inversion.predictors import completed

GRID = "grid = { nx = 3, ny = 2, cell = 1, layers = 2 }\n"
PROBLEM = """
observations = { file = "readings.csv", kind = "output", sigma = 0.1 }
forecasts = { file = "forecasts.csv" }
unknowns = [
  { name = "k", scales = "k", varies = "cell", std = 1, lengths = 2 },
  { name = "rain", scales = "rain", varies = "period", periods = 3, std = 1 },
  { name = "stage", shifts = "stage", std = 1 },
]
"""
SCRIPT = """
k, rain, stage = ([float(line) for line in open(f"unknowns/{name}.txt")] for name in ("k", "rain", "stage"))
rows = ["time,name,value", f"0,level,{stage[0] + k[9]}", *(f"{t / 3:.7g},FLOW,{rain[t - 1]}" for t in (3, 2, 1))]
open("predictions.csv", "w").write("\\n".join(rows))
"""
SAMPLE = {"k": np.arange(12.0).reshape(2, 2, 3), "rain": np.array([0.1, 0.2, 0.3]), "stage": np.array(0.5)}


def function(unknowns):
    return [*unknowns["rain"][:2], unknowns["stage"] + unknowns["k"][1, 1, 0], unknowns["rain"][2]]


def read(text):
    with open("problem.toml", "w") as file:
        file.write(text)
    return dk.read_problem("problem.toml")


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "readings.csv").write_text(f"name,time,value\nflow,{1 / 3},1\nflow,{2 / 3},1\nlevel,5,2\n")
    (tmp_path / "forecasts.csv").write_text("name,time\nflow,1\n")


@pytest.mark.parametrize("simulator", [dk.PythonModel(function), dk.CommandModel([sys.executable, "-c", SCRIPT])])
def test_they_get_each_unknown_and_give_readings_and_then_forecasts(simulator):
    bound = simulator.bound(completed(read(GRID + PROBLEM), simulator))
    assert {name: mask.shape for name, mask in bound.masks.items()} == {"k": (2, 2, 3), "rain": (3,), "stage": ()}
    np.testing.assert_allclose(bound.outputs(SAMPLE), [0.1, 0.2, 9.5, 0.3])


@pytest.mark.parametrize(
    ("text", "words"), [(PROBLEM, r"no \[grid\]"), (GRID + PROBLEM.replace("periods = 3,", ""), "Add `periods`")]
)
def test_what_only_modflow_could_tell_must_be_given(text, words):
    with pytest.raises(dk.InputError, match=words):
        completed(read(text), function)


def test_a_correlation_of_layers_is_refused_where_it_would_have_no_effect():
    by_layer = PROBLEM.replace('"cell", std = 1, lengths = 2', '"layer", std = 1, layer_correlation = 0.5')
    with pytest.raises(dk.InputError, match='only with varies = "cell"'):
        read(GRID + by_layer)
