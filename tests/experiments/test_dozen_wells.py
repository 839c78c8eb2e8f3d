import numpy as np
import pytest
from click.testing import CliRunner

import drkrnet_tf as dk
from tools import dozen_wells, score_cases


def test_the_case_is_the_products_own_flow_and_scores_against_its_reference(tmp_path):
    written = CliRunner().invoke(dozen_wells.main, [str(tmp_path), "--draws", "200"])
    assert written.exit_code == 0
    problem = dk.read_problem(tmp_path / "problem.toml")
    truth, mean, std = (np.load(tmp_path / f"{name}.npy") for name in ("truth", "reference_mean", "reference_std"))
    misses = dk.simulate(problem, truth[None])[0] - problem.observations.value
    assert np.abs(misses / problem.observations.sigma).max() < 3.5

    shifted_and_wide = mean + std * np.array([-1.5, 2.5])[:, None, None]
    row = score_cases.score(tmp_path, shifted_and_wide, {})
    assert (row["mean_gap"], row["std_ratio"]) == pytest.approx((0.5, 2.0))
