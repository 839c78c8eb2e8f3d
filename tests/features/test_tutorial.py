import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd

import drkrnet_tf as dk
from drkrnet_tf.inversion.predictors import built_in_model

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
BRIEFLY = {"invert": ["--samples", 64], "calibrate": ["--truths", 1]}


def test_the_tutorial_runs(drkrnet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("drkrnet_tf.verification.calibrate.SAMPLES", 32)
    monkeypatch.setattr("drkrnet_tf.posterior.recipes.MIN_DRAWS", 128)
    monkeypatch.setattr("drkrnet_tf.posterior.samplers.variational.WINDOWS", (8,))
    for block in re.findall(r"```sh\n(.*?)```", TUTORIAL, re.DOTALL):
        for _, *arguments in map(shlex.split, block.splitlines()):
            drkrnet(*arguments, *BRIEFLY.get(arguments[0], []))
    written = "".join(path.read_text() for path in Path("mill").glob("*.toml"))
    assert all(block in written for block in re.findall(r"```toml\n(.*?)```", TUTORIAL, re.DOTALL))
    assert all(Path(path).exists() for path in re.findall(r"`(mill/[^`]+)`", TUTORIAL))
    truth, mean = np.load("mill/truth.npy"), np.load("mill/result/mean.npy")
    assert np.array_equal(np.isnan(truth), np.isnan(mean))
    assert np.nanmean((mean - truth) ** 2) < 0.5 * np.nanmean((truth + 8) ** 2)
    assert json.loads(Path("mill/result/summary.json").read_text())["diagnostics"]["chi_square"] < 1.5
    best, forecasts = pd.read_csv("mill/design/chosen.csv").iloc[0], pd.read_csv("mill/forecasts.csv")
    assert np.hypot(forecasts.x - best.x, forecasts.y - best.y).min() < 150
    assert "well Supply" in Path("mill/track/travel_times.csv").read_text()
    recharge = np.load("mill/result/unknowns/recharge.npy")
    assert abs(recharge.mean()) < 2 * recharge.std()
    # Each recharge belongs to its field. Had it kept its prior, any other's would fit as well.
    problem = dk.read_problem("mill/problem.toml")
    seen, fields = problem.observations, np.load("mill/result/samples.npy")
    heads = seen[seen.kind == "head"]
    paired, shuffled = (
        np.mean((built_in_model(problem, heads).predict(fields, {"recharge": values}) - heads.value) ** 2)
        for values in (recharge, np.roll(recharge, len(recharge) // 2))
    )
    assert shuffled > 1.2 * paired
