from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from drkrnet_tf.errors import InputError
from drkrnet_tf.examples.paper import paper_flow
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import Padding, flow_fingerprint, matches_fingerprint
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.unknowns import NO_ZONE

TESTS = """tests = [
    { name = "T1", x = 15, y = 115, rate = -2 },
    { name = "T2", x = 35, y = 115, rate = -1, unknown_offset = true },
    { name = "T3", x = 25, y = 115, rate = -1 },
]"""
RECHARGE = 'name = "r", scales = "recharge"'


def test_a_variance_and_lengths_may_be_estimated_or_absent(read):
    assert read(prior='mean = 1\nvariance = "estimate"\nlengths = "Estimate"').prior == GaussianField(1, None, None)
    uniform = read(prior="mean = 1\nvariance = 0\nmean_std = 2").prior
    assert (uniform.variance, uniform.mean_std) == (0, 2) and uniform.lengths is not None
    with pytest.raises(InputError, match="prior: `lengths` is missing"):
        read(prior='mean = 1\nvariance = "estimate"')


def test_unknowns_by_number_zone_cell_and_trained_prior(read, tmp_path):
    (tmp_path / "trained").mkdir()
    problem = read(
        """unknowns = [
            { name = "level", shifts = "boundary.left", std = 0, mean_std = 0.5 },
            { name = "by-zone", scales = "recharge", varies = "zone", zones = "z.txt", std = 0.5 },
            { name = "field", scales = "recharge", varies = "cell", std = "estimate", lengths = [20, 5], angle = 9 },
            { name = "learned", scales = "recharge", varies = "cell", prior = "trained" },
        ]""",
        flow="recharge = 1\ninactive = { x = 35 }",
        prior="mean = 0\nvariance = 0",
        files={"z.txt": "7 7 7 9\n2 2 7 9\nnan 2 2 9\n"},
    )
    level, zoned, field, learned = problem.unknowns
    assert (level.varies, level.is_factor, level.prior.variance, level.prior.mean_std) == ("uniform", False, 0, 0.5)
    assert (zoned.zone_names, zoned.prior.variance) == (("2", "7"), 0.25)
    assert_array_equal(zoned.zones, [[NO_ZONE, 0, 0, NO_ZONE], [0, 0, 1, NO_ZONE], [1, 1, 1, NO_ZONE]])
    assert field.prior == GaussianField(0, None, (20, 5), angle=9)
    assert learned.prior == tmp_path / "trained"
    assert "lie in no zone" in problem.notes[0]


@pytest.mark.parametrize(
    ("unknown", "message"),
    [
        ('name = "c", scales = "rivers.conductance", std = 1', r"no rivers.conductance .*Add \[\[flow.rivers"),
        ('name = "c", shifts = "fixed_heads", std = 1', "no fixed_heads"),
        ('name = "c", shifts = "boundary.top", std = 1', "top = { head"),
        ('name = "c", scales = "wells.rate", std = 1', "not those of tests"),
        ('name = "c", shifts = "recharge", std = 1', 'Write scales = "recharge"'),
        ('name = "c", scales = "rechage", std = 1', "Did you mean `recharge`"),
        ('name = "c", std = 1', "`scales` or `shifts`"),
        ('name = "../c", scales = "recharge", std = 1', "cannot name a file"),
        ('name = "NUL", scales = "recharge", std = 1', "cannot name a file"),
        ('name = "lnK", scales = "recharge", std = 1', "is taken"),
        (RECHARGE + ', std = 1 }, { name = "R", scales = "recharge", std = 1', r"\[2\]\.name: 'R' is taken"),
        (RECHARGE, "`std` is missing"),
        (RECHARGE + ", variance = 1", "Did you mean `std`"),
        (RECHARGE + ", std = 0", "not unknown"),
        (RECHARGE + ", std = 50", "natural logarithm"),
        (RECHARGE + ", std = 1, lengths = 5", 'only with varies = "cell"'),
        (RECHARGE + ', std = 1, varies = "cell"', "`lengths` is missing"),
        (RECHARGE + ', std = 1, varies = "zone"', "`zones` is missing"),
        (RECHARGE + ', std = 1, varies = "period"', "no periods"),
    ],
)
def test_faults_in_an_unknown(read, unknown, message):
    with pytest.raises(InputError, match=r"problem\.toml, unknowns.*" + message):
        read(f"{TESTS}\nunknowns = [{{ {unknown} }}]", flow="recharge = 1")


def test_an_unknown_needs_its_target(read):
    unknown = f"unknowns = [{{ {RECHARGE}, std = 1 }}]"
    with pytest.raises(InputError, match="no recharge to change"):
        read(unknown)


def test_forecasts_keep_their_tests(read):
    files = {"f.csv": "name,x,y,kind,test,value,sigma,weight\nF,5,125,drawdown,T2,3,0.5,0\n,5,125,head,,,,0\n"}
    problem = read(TESTS, table="x,y,drawdown,sigma,test\n5,105,1,1,T3\n", forecasts='file = "f.csv"', files=files)
    forecasts = problem.forecasts
    assert [(test.name, test.unknown_offset) for test in problem.flow.tests] == [("T2", False), ("T3", False)]
    assert (problem.observations.test.tolist(), forecasts.test.tolist()) == ([1], [0, NO_TEST])
    assert (forecasts.names, forecasts.kind.tolist()) == (("F", "forecast2"), ["drawdown", "head"])
    assert_array_equal([forecasts.value, forecasts.sigma], [[np.nan, np.nan], [0.5, np.nan]])
    assert read().forecasts is None
    with pytest.raises(InputError, match=r"f\.csv, line 2: forecast 'F' .* outside the grid"):
        read(forecasts='file = "f.csv"', files={"f.csv": "name,x,y\nF,5,5\n"})


def test_the_fingerprint_sees_the_tests_wells_and_the_paddings_growth(read):
    flow = read(TESTS, table="x,y,drawdown,sigma,test\n5,105,1,1,T1\n", flow="padding = 3").flow
    (test,) = flow.tests
    harder = replace(test, wells=(replace(test.wells[0], rate=-3),))
    for changed in (replace(flow, tests=(harder,)), replace(flow, padding=Padding(3, 2.0))):
        assert not matches_fingerprint(flow_fingerprint(flow), changed)
    assert matches_fingerprint(flow_fingerprint(flow), flow)
    # As version 0.1.0 stored them.
    assert flow_fingerprint(paper_flow(Grid(8, 8))) == "3b439d7e814ed0d8"
    assert matches_fingerprint("a777378a726fd24c", flow)
