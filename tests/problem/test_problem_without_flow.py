import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.function import PythonModel

NO_FLOW = {"flow": None, "flow.boundary": None}


def test_a_problem_may_leave_the_physics_to_a_simulator(read):
    problem = read(**NO_FLOW)
    assert not problem.has_flow and problem.flow.active.all()
    with pytest.raises(InputError, match=r"describes no flow.*own simulator"):
        problem.require_flow()
    read().require_flow()


def test_cells_can_be_marked_without_describing_flow(read):
    marked = {**NO_FLOW, "flow": 'active = "i.txt"', "files": {"i.txt": "0 1 1 -1\n1 1 1 1\n1 1 1 1\n"}}
    assert np.argwhere(~read(**marked).flow.active).tolist() == [[2, 0]]
    with pytest.raises(InputError, match=r"line 2: sensor 'A' .* inactive cell"):
        read(**marked, table="name,x,y,value,sigma\nA,5,125,1,1\n")


@pytest.mark.parametrize(
    ("flow", "active", "note"),
    [
        ('idomain = "i.txt"', 9, ""),
        ('idomain = "gwf_IDOMAIN.txt"', 9, ""),
        ('active = "i.txt"', 12, "`idomain`"),
    ],
)
def test_minus_one_is_inactive_in_an_idomain(read, flow, active, note):
    problem = read(**{**NO_FLOW, "flow": flow}, files=dict.fromkeys(["i.txt", "gwf_IDOMAIN.txt"], "1 1 2 -1\n" * 3))
    assert problem.active.sum() == active and note in " ".join(problem.notes)


def test_a_files_name_does_not_decide_what_minus_one_means(read):
    marked = {**NO_FLOW, "flow": 'active = "idomain.txt"'}
    assert read(**marked, files={"idomain.txt": "1 1 2 0\n" * 3}).active.sum() == 9
    with pytest.raises(InputError, match="write `idomain` in place of `active`"):
        read(**marked, files={"idomain.txt": "1 1 2 -1\n" * 3})


def test_a_simulator_gets_dates_as_times_from_the_start(read):
    table = "x,y,value,sigma,Date\n5,105,1,1,2016-01-31\n5,105,1,1,2016-03-01\n"
    seen = read("start = 2016-01-01", **NO_FLOW, units='time = "d"', table=table).observations
    assert seen.detail("time").tolist() == [30, 60]
    assert "dates are not used" in PythonModel(len).completed(read(**NO_FLOW, table=table)).notes[0]


def test_readings_may_be_of_any_kind_time_and_layer(read):
    table = "name,x,y,value,sigma,kind,Time (d),layer\nA,5,105,1,1,drawdown,0.5,2\nB,5,105,2,1,other,1 May,\n"
    seen = read(**NO_FLOW, table=table, options="scale = { time = 24 }").observations
    assert seen.kind.tolist() == ["drawdown", "other"]
    np.testing.assert_array_equal([seen.details["time"], seen.details["layer"]], [[12, np.nan], [2, np.nan]])
    assert seen[seen.kind == "other"].names == ("B",)


def test_the_solver_refuses_readings_that_it_cannot_predict(read):
    with pytest.raises(InputError, match='kind "other"'):
        read(options='kind = "other"').require_flow()
