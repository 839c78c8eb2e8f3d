"""The README's accuracy with a shipped prior, on truths that `drkrnet example` draws."""

import numpy as np

import drkrnet_tf as dk
from tests.released.jobs import drkrnet

SEEDS = (1, 2, 3, 4)
RELEASED_ERROR = 0.397  # the mean on these four truths, whose mean coverage is 0.877


def test_test_problem_1_keeps_its_error_and_coverage(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    errors = []
    coverages = []
    for seed in SEEDS:
        drkrnet(f"example tp1 {seed} --seed {seed}")
        truth = np.load(f"{seed}/truth.npy")
        posterior = dk.invert(dk.read_problem(f"{seed}/problem.toml"), "tp1")
        low, high = np.quantile(posterior.samples, [0.05, 0.95], axis=0)
        errors.append(np.linalg.norm(posterior.mean - truth) / np.linalg.norm(truth))
        coverages.append(np.mean((low <= truth) & (truth <= high)))
        assert posterior.diagnostics.verdict == "ok"
    assert np.mean(errors) < 1.03 * RELEASED_ERROR
    assert 0.85 < np.mean(coverages) < 0.93
