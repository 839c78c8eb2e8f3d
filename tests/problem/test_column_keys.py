"""The aquifer's column, how wells are built, and the unknowns of both."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.flow import flow_fingerprint
from drkrnet_tf.problem.pumping import actions
from drkrnet_tf.problem.reading import read_problem

WELLS = """name,distance,radius,casing radius (cm),screen_top_depth,screen_bottom_depth
PW,0,0.1,8,5,10
shallow,30,,,-1,2
deep,30,,,15,15
open,60,,,,
"""
READINGS = "well,time,drawdown\nshallow,60,0.1\ndeep,60,0.2\nopen,60,0.1\nPW,1,0.1\n"
AQUIFER = "storage = 1e-3\nthickness = 20"


@pytest.fixture
def site(tmp_path):
    def site(flow=AQUIFER, test='name = "PW"\npumping = 0.004', more="", **tables):
        (tmp_path / "problem.toml").write_text(
            f'wells = "wells.csv"\nunits = {{ length = "m", time = "s" }}\n{more}\n[flow]\n{flow}\n'
            f'[tests]\n{test}\n[observations]\nfile = "readings.csv"\nsigma = 0.01\n'
        )
        for name, text in ({"wells": WELLS, "readings": READINGS} | tables).items():
            (tmp_path / f"{name}.csv").write_text(text)
        return read_problem(tmp_path / "problem.toml")

    return site


def test_screens_and_casings_reach_the_pumped_well_and_the_readings(site):
    problem = site()
    (well,) = problem.flow.tests[0].wells
    assert (well.screen, well.radius, well.casing_radius) == ((5, 10), 0.1, 0.08)
    assert_allclose(problem.observations.detail("screen_top_depth"), [0, 15, np.nan, 5])
    assert_allclose(problem.observations.detail("screen_bottom_depth"), [2, 15, np.nan, 10])
    assert flow_fingerprint(problem.flow) != flow_fingerprint(site(wells=WELLS.replace("5,10", "4,10")).flow)


def test_a_key_outranks_the_table_of_wells(site):
    (well,) = site(test='name = "PW"\npumping = 1\nscreen_bottom_depth = 12\nskin = -1').flow.tests[0].wells
    assert (well.screen, well.skin) == ((5, 12), -1)


def test_a_screen_as_long_as_the_aquifer_spans_it_wherever_its_depths_start(site):
    problem = site(wells=WELLS.replace("5,10", "24,44"))
    assert problem.flow.tests[0].wells[0].screen is None and "was taken to span it" in str(problem.notes)


def test_depths_are_not_used_without_a_thickness(site):
    problem = site("storage = 1e-3")
    assert problem.flow.tests[0].wells[0].screen is None and "'screen_top_depth' is not used" in str(problem.notes)


@pytest.mark.parametrize("test", ['name = "PW"\nslug = 0.56\nstart = 2', 'file = "tests.csv"'])
def test_a_slug_in_a_lone_well(site, test):
    tables = {"tests": "well,initial rise (cm),start\nPW,56,2\n", "readings": "well,time,drawdown\nPW,5,-0.4\n"}
    problem = site(test=test, wells="name,x,y,radius\nPW,0,0,0.1\n", **tables)
    (action,) = actions(problem.flow, problem.observations)
    assert_allclose([action.well.slug, action.well.rate, action.well.casing_radius], [0.56, 0, 0.1])
    assert action.lags.tolist() == [[3]] and action.is_inside.all() and not problem.flow.has_grid


def test_unknowns_of_the_column_and_the_wells(site):
    targets = ['["storage", "specific_yield"]', '"anisotropy"', '"wells.lag"']
    entries = [f'{{ name = "u{n}", scales = {target}, std = 1 }}' for n, target in enumerate(targets)]
    problem = site(f"{AQUIFER}\nspecific_yield = 0.2\nlag = 3", more=f"unknowns = [{', '.join(entries)}]")
    shares, _, lags = problem.unknowns[:3]
    assert shares.targets == ("storage", "specific_yield")
    assert 0.45 < 0.2 * np.exp(shares.bounded(np.array(9.0))) < 0.5
    assert lags.zone_names == ("shallow", "deep", "open")
    assert_allclose(lags.places, [[30, 0, 0], [30, 0, 15], [60, 0, np.nan]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wells": WELLS.replace("5,10", "10,5")}, "'PW', from 10 to 5 deep, is upside down"),
        ({"wells": WELLS.replace("15,15", "25,26")}, "'deep'.* misses the aquifer"),
        ({"wells": WELLS.replace(",8,", ",-8,")}, "line 2.*-8 is negative"),
        ({"flow": "storage = 1e-3\nspecific_yield = 0.2"}, "together with `thickness`"),
        ({"flow": f"{AQUIFER}\ndrainage_time = 9"}, "together with `specific_yield`"),
        ({"flow": f"{AQUIFER}\nspecific_yield = 20"}, "at most 1"),
        ({"test": 'name = "open"\nslug = 1'}, "Give its `radius`"),
        ({"test": 'name = "PW"\nslug = 1\npumping = 1'}, "are alternatives"),
        ({"test": 'file = "tests.csv"', "tests": "well,slug,rate\nPW,1,-1\n"}, "a slug and a rate"),
        ({"more": 'unknowns = { name = "a", scales = "wells.loss", std = 1 }'}, "no wells.loss to change"),
        ({"more": 'unknowns = { name = "a", scales = "anisotropy", std = 1, varies = "cell" }'}, "is one number"),
    ],
)
def test_what_cannot_be_meant_is_refused(site, changes, message):
    with pytest.raises(InputError, match=message):
        site(**changes)


def test_what_is_unknown_by_default(site):
    readings = "well,time,drawdown\nopen,50,0.1\nPW,10,1\nPW,110,3\n"
    problem = site(test='name = "PW"\npumping = [[0, 0.01], [100, 0.02]]', readings=readings)
    assert [(one.target, one.zone_names) for one in problem.unknowns] == [
        ("wells.skin", ("PW",)),
        ("wells.loss", ("PW",)),
    ]
    assert_allclose(problem.flow.tests[0].wells[0].loss * 0.02**2, 0.3)
    assert [one.target for one in site(f"{AQUIFER}\nlag = 2").unknowns] == ["wells.skin", "wells.lag"]
    assert problem.as_first_read(problem.grid).unknowns == ()
    assert [one.name for one in site(wells=WELLS.replace("0.1,8", "0.1,")).unknowns] == ["skin", "casing"]
