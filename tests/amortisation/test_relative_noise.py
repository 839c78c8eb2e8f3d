import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.amortisation import amortise

PROBLEM = """
grid = { nx = 4, ny = 3, cell = 10.0 }
prior = { mean = 0.0, variance = 1.0, lengths = 20 }
flow = { recharge = 0.01, boundary = { left = { head = 0.0 } } }
[[observations]]
file = "wells.csv"
sigma = 0.02
relative_sigma = 0.05
[[observations]]
file = "gauge.csv"
sigma = 0.3
"""


@pytest.mark.parametrize("values", [("", ""), (",head", ",2.5")], ids=["planned", "read"])
def test_simulated_readings_have_their_own_tables_relative_noise(tmp_path, monkeypatch, values):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    (tmp_path / "wells.csv").write_text("name,x,y{}\nA,35,15{}\n".format(*values))
    (tmp_path / "gauge.csv").write_text("name,x,y{}\nB,15,5{}\n".format(*values))
    problem = dk.read_problem(tmp_path / "problem.toml", need_values=False)
    made = []

    def stop(simulations, *_):
        made.append(simulations)
        raise KeyboardInterrupt

    monkeypatch.setattr(amortise, "fit", stop)
    with pytest.raises(KeyboardInterrupt):
        dk.amortise(problem, steps=1)
    heads, sigma = made[0].readings, made[0].sigma
    assert heads[:, 0].max() > 5 * heads[:, 0].min()
    np.testing.assert_allclose(sigma[:, 0], np.hypot(0.02, 0.05 * heads[:, 0]), rtol=1e-4)
    np.testing.assert_allclose(sigma[:, 1], 0.3)
