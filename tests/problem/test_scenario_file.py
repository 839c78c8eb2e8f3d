import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.flow import Well
from drkrnet_tf.problem.reading import Threshold, read_scenario

P, Q = Well("P", 5, 105, -1, 0.1), Well("Q", 15, 105, -2)


@pytest.fixture
def scenario(read, tmp_path):
    base = read(
        'tests = [{ name = "T", x = 35, y = 125, rate = -3 }]',
        flow='recharge = 1\nwells = "wells.csv"',
        table="name,x,y,value,sigma,test\nA,5,115,1,1,\nB,25,115,1,1,T\nA,5,115,1,1,T\n",
        files={"wells.csv": "name,x,y,rate,radius\nP,5,105,-1,0.1\nQ,15,105,-2,0\n"},
    )

    def scenario(text):
        (tmp_path / "scenario.toml").write_text(text)
        return read_scenario(tmp_path / "scenario.toml", base)

    return scenario


def test_an_empty_scenario_is_the_problem_without_its_tests(scenario):
    found = scenario("")
    assert (found.flow.wells, found.flow.tests, found.threshold) == ((P, Q), (), None)
    assert (found.names, found.x.tolist(), found.flow.recharge.mean()) == (("A", "B"), [5, 25], 1)


def test_changes(scenario):
    found = scenario(
        'wells = [{ name = "p", pumping = 4 }, { name = "T", rate = -5 }, { x = 25, y = 125, rate = 6 }]\n'
        'recharge = 0.5\npoints = ["wells.csv", { x = 1, y = 101 }]\nthreshold = { quantity = "drawdown", above = 2 }'
    )
    assert found.flow.wells == (Q, Well("P", 5, 105, -4, 0.1), Well("T", 35, 125, -5), Well("new3", 25, 125, 6))
    assert (found.names, found.y.tolist()) == (("P", "Q", "point3"), [105, 105, 101])
    assert (found.threshold, found.flow.recharge.mean()) == (Threshold("drawdown", 2, below=False), 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('wells = [{ name = "P1", rate = 1 }]', "no well 'P1'.*Did you mean `P`"),
        ('wells = [{ name = "P", rate = 1 }, { name = "P", rate = 2 }]', "given twice"),
        ("wells = [{ x = 0, y = 0, rate = 1 }]", "outside the grid"),
        ("points = [{ x = 0, y = 0 }]", "outside the grid"),
        ('threshold = { quantity = "head" }', "`below` or `above`"),
        ("well = []", "Did you mean `wells`"),
    ],
)
def test_faults_in_a_scenario(scenario, text, message):
    with pytest.raises(InputError, match=r"scenario\.toml.*" + message):
        scenario(text)


def test_an_empty_scenario_is_reported(read, tmp_path):
    (path := tmp_path / "scenario.toml").write_text("")
    assert "scenario.toml: the file is empty" in read_scenario(path, read()).notes[0]
