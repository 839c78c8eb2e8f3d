"""Readings that are bounds keep their side through units, levels, bins and subsets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drkrnet_tf.errors import InputError

TEST = 'tests = [{ name = "T", x = 15, y = 115, pumping = 2 }]'


def heads(*cells, more=""):
    return f"x,y,head,sigma{more}\n" + "".join(f"{5 + row},105,{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize("scale", [1, -1])
def test_signs_in_the_readings_cell(read, scale):
    table = heads("<10.2,0.1", "4,0.3", ">= -3,", "\u22641e1,0.2")
    seen = read(table=table, options=f"scale = {{ value = {scale} }}").observations
    assert_allclose([seen.value, seen.side], scale * np.array([[10.2, 4, -3, 10], [-1, 0, 1, -1]]))
    assert_allclose(seen.sigma, [0.1, 0.3, 0.2, 0.2])
    assert seen[np.array([False, True, True, False])].side.tolist() == [0, scale]
    assert_allclose(seen.misfit(scale * np.array([9, 5, -4, 12])), scale * np.array([0, 1, -1, 2]))


def test_a_dry_well_is_below_its_screen_or_else_the_base(read):
    table = heads("dry,0.1,7", "Dry,0.1,", "9,0.1,6", more=",screen_bottom")
    problem = read(table=table, flow="base = -4")
    assert_allclose([problem.observations.value, problem.observations.side], [[7, -4, 9], [-1, -1, 0]])
    assert "obs2 fell dry" in str(problem.notes)
    with pytest.raises(InputError, match=r"line 3: 'obs2' is dry, and nothing says how deep.*`base`"):
        read(table=table)


def test_a_loggers_bounds_become_drawdown_and_are_never_averaged_with_values(read):
    levels = {0: 10, 100: 9, 110: 8.8, 120: "<8.5", 130: "<8.4", 1000: "dry", 1100: "dry"}
    table = "name,x,y,time,level\n" + "".join(f"A,5,105,{time},{level}\n" for time, level in levels.items())
    keys = 'kind = "drawdown"\nreads = "level"\nbins_per_decade = 1\nrelative_sigma = 0.1\nscreen_bottom_depth = 3'
    seen = read(TEST, table=table, flow="storage = 1e-3\nthickness = 9", boundary="", options=keys).observations
    assert_allclose([seen.value, seen.side, seen.averaged], [[1.1, 1.5, 3], [0, 1, 1], [2, 1, 1]])
    assert_allclose([seen.detail("time")[1:], seen.sigma[1:]], [[120, 1000], [0.15, 0.3]])


def test_stated_instruments(read):
    table = "x,y,time,drawdown,sigma\n5,105,10,1,0.1\n"
    stated = read(
        TEST, table=table, flow="storage = 1e-3", instruments="rate_error = 0.02\nclock_error = 0"
    ).instruments
    assert (stated.rate_error, stated.sensor_error, stated.clock_error) == (0.02, None, 0)
    with pytest.raises(InputError, match="is a fraction"):
        read(instruments="rate_error = 5")
