"""Scores of made-up posteriors, whose samples run evenly from -1 to 1."""

import json

import numpy as np
import pytest

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.verification.calibration import Calibration, score, score_forecasts, score_unknowns

SPREAD = np.linspace(-1, 1, 201)
GRID = Grid(3, 2)
ACTIVE = np.array([[True, True, True], [True, True, False]])
POINTS = Observations.heads_at(("a", "b"), np.array([0.2, 0.5]), np.array([0.2, 0.2]))
PRIOR = GaussianField(0, 1, (1, 1))
UNKNOWNS = (Unknown("rain", "recharge", "uniform", PRIOR), Unknown("bed", "rivers.conductance", "cell", PRIOR))
PROBLEM = Problem(NoFlow(GRID, ACTIVE), POINTS, unknowns=UNKNOWNS, forecasts=POINTS)


def row(truth):
    ones = np.where(ACTIVE, 1.0, np.nan)
    fields = SPREAD[:, None, None] * ones
    found = score(PROBLEM, fields, truth * ones, 0 * ones, ones)
    truths = {"rain": np.array(truth), "bed": 0.5 * ones}
    prior_means = {"rain": np.array(-1.0), "bed": 2 * ones}
    found["unknowns"] = score_unknowns(PROBLEM, {"rain": SPREAD, "bed": fields}, truths, prior_means)
    found["forecasts"] = score_forecasts(POINTS, np.column_stack([SPREAD, SPREAD]), np.array([truth, 0]))
    return found | {"verdict": "ok"}


def test_the_sites_mean_each_unknown_and_the_forecasts_are_scored_printed_and_stored(tmp_path):
    calibration = Calibration([row(0.85), row(0.95)], field="ln T")
    calibration.write(tmp_path / "calibration.json", {})
    stored = json.loads((tmp_path / "calibration.json").read_text())
    assert [truth["mean_inside90"] for truth in stored["truths"]] == [True, False]
    assert stored["means"]["mean_inside90"] == 0.5
    rain, bed = stored["unknowns"].values()
    assert rain["coverage90"] == 0.5
    assert rain["error"] == pytest.approx(np.hypot(0.85, 0.95) / 2**0.5)
    assert (bed["coverage90"], bed["error"], bed["prior_error"]) == pytest.approx((1, 0.5, 1.5))
    assert stored["forecasts"]["head"]["coverage90"] == 0.75
    for text in ["mean ln T      in its 90% interval for 1 of 2", "Unknown rain", "against 1.9 ", "Forecasts of head"]:
        assert text in str(calibration)
