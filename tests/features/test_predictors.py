"""Each kind of predictor gives values, with NaN for what it cannot give."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.inversion.predictors import StoredRuns, predictor_for
from drkrnet_tf.problem.observations import Observations

PROBLEM = dk.make_problem(dk.Grid(2, 1), [0.25], 0.5, [0.0], 1.0)
FIELDS = np.arange(8, dtype=np.float32).reshape(4, 1, 2)


def test_a_simulators_failed_run_is_nan_and_is_noted(tmp_path):
    def total(field):
        return [field.sum() if field[0, 0] != 2 else np.nan]

    predictor = predictor_for(PROBLEM, total, dk.Runs(folder=tmp_path, workers=1), progress=False)
    np.testing.assert_array_equal(predictor.predict({"lnk": FIELDS}, PROBLEM.observations)[:, 0], [1, np.nan, 9, 13])
    assert "1 of the 4 runs failed" in predictor.notes[0]


def test_stored_runs_give_their_forecasts_for_the_samples_that_were_run_and_ln_k_for_all():
    points = Observations.heads_at(("New", "Pond", "Core"), np.array([0.25, 0.25, 0.75]), np.full(3, 0.5))
    points = replace(points, kind=np.array(["head", "head", "lnk"]))
    problem = replace(PROBLEM, forecasts=points[np.array([False, True, False])])
    predictor = StoredRuns(problem, posterior=SimpleNamespace(forecast_samples=np.array([[10.0], [20.0]])))
    expected = [[np.nan] * 4, [10, 20, np.nan, np.nan], [1, 3, 5, 7]]
    np.testing.assert_array_equal(predictor.predict({"lnk": FIELDS}, points).T, expected)
