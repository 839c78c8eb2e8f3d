from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import FlowModel, Padding, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import require_anchored, require_well_posed

CLOSED = FlowModel.closed(Grid(5, 3, (0.0, 50.0), (100.0, 130.0)))
OPEN = replace(CLOSED, sides=CLOSED.sides | {"left": Side("head", np.zeros(3))})
COLUMN = np.arange(5) + np.zeros((3, 1))


def sensor(x=5.0, y=105.0, kind="head"):
    return Observations(("MW1",), *(np.array([item]) for item in (x, y, 1.0, 0.1, kind, NO_TEST)))


def test_a_side_a_cell_or_a_river_fixes_the_heads():
    require_well_posed(OPEN, sensor(50.0, 130.0))
    require_well_posed(replace(CLOSED, fixed_head=np.where(COLUMN == 2, 1.0, np.nan)), sensor())
    require_well_posed(replace(CLOSED, river_conductance=1.0 * (COLUMN == 2)), sensor())


def test_padding_joins_the_regions_that_touch_the_edge():
    require_well_posed(replace(OPEN, active=COLUMN != 2, padding=Padding(3)), sensor())


@pytest.mark.parametrize(
    ("flow", "observations", "message"),
    [
        (CLOSED, sensor(), "no active cell meets a fixed head"),
        (replace(OPEN, active=COLUMN > 0), sensor(15.0), "no active cell meets a fixed head"),
        (replace(OPEN, active=COLUMN < 0), sensor(), "every cell is inactive"),
        (replace(OPEN, active=COLUMN != 2), sensor(), "region of 6 cells, which includes x = 35, y = 105, is cut off"),
        (OPEN, sensor(51.0), "sensor 'MW1' at x = 51, y = 105 lies outside the grid"),
        (OPEN, sensor(105.0, 5.0), "swapped"),
        (replace(OPEN, active=COLUMN < 4), sensor(45.0), "'MW1'.*inactive cell"),
        (replace(OPEN, wells=(Well("P", 5, 5, -1),)), sensor(), "well 'P' .*outside"),
        (
            replace(OPEN, active=COLUMN < 4, tests=(PumpingTest("A", (Well("P", 45, 105, -1),)),)),
            sensor(),
            "well 'P' of test 'A' .*inactive",
        ),
        (OPEN, sensor(kind="drawdown"), "'MW1' belongs to no pumping test"),
    ],
)
def test_an_ill_posed_set_up_is_refused_by_name(flow, observations, message):
    with pytest.raises(InputError, match=message):
        require_well_posed(flow, observations)


def test_a_set_up_is_accepted_exactly_when_its_matrix_is_regular():
    rng, outcomes = np.random.default_rng(0), set()
    cells = np.indices((3, 5)).reshape(2, -1).T
    for _ in range(100):
        active, river = rng.random((3, 5)) < 0.7, 1.0 * (rng.random((3, 5)) < 0.1)
        kept = cells[active.ravel()]
        joined = np.abs(kept[:, None] - kept).sum(-1) == 1
        matrix = np.diag(joined.sum(1) + river[active] + (kept[:, 1] == 0)) - joined
        outcomes.add(regular := np.linalg.matrix_rank(matrix) == len(kept))
        flow = replace(OPEN, active=active, river_conductance=river)
        if regular:
            require_anchored(flow)
        else:
            with pytest.raises(InputError):
                require_anchored(flow)
    assert outcomes == {True, False}
