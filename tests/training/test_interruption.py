import signal
import sys

import numpy as np
import pytest

from drkrnet_tf.storage.records import read_arrays

pytestmark = pytest.mark.xdist_group("processes")

PAUSE, INTERVAL = 0.01, 0.03


def test_training_killed_at_ten_random_moments_ends_with_the_weights_of_an_unbroken_run(start, tmp_path):
    folder, rng, reached = tmp_path / "out", np.random.default_rng(0), 0
    job = {"steps": 120, "batch_norm": True, "environment": {"DRKRNET_CHECKPOINT_SECONDS": str(INTERVAL)}}
    unbroken = start(**job).result
    for moment in np.arange(5, 105, 10) + rng.integers(7, size=10):
        run = start(folder, pause=PAUSE, kill=(int(moment), rng.uniform(0, 2 * PAUSE)), **job)
        assert run.wait() not in (0, None) and not run.printed.count("Error")
        assert -1 <= reached - run.steps[0] <= INTERVAL / PAUSE  # a step takes at least its pause
        reached = run.steps[-1]
    last = start(folder, **job)
    np.testing.assert_array_equal(last.result["weights"], unbroken["weights"])
    assert -1 <= reached - last.steps[0] <= INTERVAL / PAUSE
    assert [path.name for path in folder.iterdir()] == ["logs"]


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot signal itself there")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_sigterm_save_the_current_step_and_leave_no_traceback(start, tmp_path, number):
    run = start(tmp_path / "out", stop=(4, number))
    assert run.wait() == 128 + number
    assert run.printed == "Saved the toy at step 5. Repeat the command to resume.\nStopped.\n"
    assert read_arrays(tmp_path / "out/checkpoint-toy.npz")["step"] == 5
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["checkpoint-toy.npz", "logs"]
