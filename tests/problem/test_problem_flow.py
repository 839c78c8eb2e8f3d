import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import Padding, Well, flow_fingerprint, matches_fingerprint
from drkrnet_tf.problem.reading import file as reading

TEST = 'tests = [{ name = "T", x = 15, y = 115, pumping = 2 }]'
DRAWDOWNS = "x,y,drawdown,sigma\n5,105,0.5,0.1\n"


def test_reading_imports_no_heavy_library():
    code = "import sys, drkrnet_tf.problem.reading; assert not {'tensorflow', 'pandas', 'openpyxl'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


def test_grid_title_and_prior(read):
    problem = read(
        'title = "Site"',
        grid="nx = 4\nny = 3\norigin = [0, 100]\ncell = [10, 5.1]",
        prior='mean = -6\nmean_std = 2\nvariance = 0.5\nlengths = 13\nmodel = "Spherical"\nangle = 30',
    )
    assert (problem.title, problem.grid) == ("Site", Grid(4, 3, (0, 40), (100, 115.3)))
    assert problem.prior == GaussianField(-6, 0.5, (13, 13), "spherical", 30, 2)


@pytest.mark.parametrize(
    ("value", "content"),
    [
        ("[0, 6]", ""),
        ("[1, 3, 5]", ""),
        ('"side.csv"', "1\n3\n5\n"),
        ('"side.csv"', "Head (m)\n1,0\n3,0\n5,0\n"),
        ('"side.csv"', "x,y,head\n40,130,6\n40,100,0\n"),
        ('{ file = "side.csv", columns = { y = 1, head = 2 } }', "130 6\n100 0\n"),
    ],
)
def test_a_side_varies_from_its_lowest_coordinate(read, value, content):
    sides = read(boundary=f"right = {{ head = {value} }}\ntop = {{ flux = 2 }}", files={"side.csv": content}).flow.sides
    assert_allclose(sides["right"].values, [1, 3, 5])
    assert [side.kind for side in sides.values()] == ["flux", "head", "flux", "flux"]
    assert_array_equal([sides["bottom"].values, sides["top"].values], [[0] * 4, [2] * 4])


def test_grids_from_files_may_lack_data_in_inactive_cells(read):
    files = {"ibound.txt": "1 1 1 0\n1 1 1 1\n1 1 1 1\n", "b.txt": "1 2 3 -9999\n5 6 7 8\n9 10 11 12\n"}
    keys = 'thickness = "b.txt"\nrecharge = { file = "b.txt", scale = 0.5 }\n'
    flow = read(flow=keys + 'active = "ibound.txt"', files=files).flow
    assert np.argwhere(~flow.active).tolist() == [[2, 3]]
    assert_array_equal(flow.thickness[:, 0], [9, 5, 1])
    assert_array_equal(flow.recharge[2], [0.5, 1, 1.5, 0])
    with pytest.raises(InputError, match=r"flow\.thickness: .* 1 cell, the first at x = 35, y = 125"):
        read(flow=keys)


@pytest.mark.parametrize(
    ("choice", "cells"),
    [
        ("x = 12, y = 128, head = 7", [[2, 1]]),
        ("x = 40, head = 7", [[0, 3], [1, 3], [2, 3]]),
        ("x = [10, 30], y = [100, 110], head = 7", [[0, 1], [0, 2]]),
        ("line = [[-50, 101], [12, 101], [12, 119]], head = 7", [[0, 0], [0, 1], [1, 1]]),
        ('file = "points.csv", head = 7', [[2, 1]]),
        ('file = "cells.csv"', [[2, 1]]),
        ('head = "grid.txt"', [[2, 1]]),
    ],
)
def test_ways_to_choose_cells(read, choice, cells):
    files = {
        "points.csv": "x,y\n12,128\n99,128\n",
        "cells.csv": "layer,row,col,head\n1,1,2,7\n",
        "grid.txt": "nan 7 nan nan\n" + "nan nan nan nan\n" * 2,
    }
    heads = read(flow=f"fixed_heads = [{{ {choice} }}]", files=files).flow.fixed_head
    assert np.argwhere(np.isfinite(heads)).tolist() == np.argwhere(heads == 7).tolist() == cells


def test_a_river_falls_along_its_line_and_reaches_add(read):
    rivers = "{ line = [[0, 105], [40, 105]], stage = [8, 0], conductance = 1 }, "
    rivers += "{ x = 5, y = 105, stage = 3, conductance = 3 }"
    flow = read(flow=f"rivers = [{rivers}]\ninactive = {{ x = 35 }}", boundary="").flow
    assert_allclose(flow.river_stage[0], [4, 5, 3, 0])
    assert_allclose(flow.river_conductance[0], [4, 1, 1, 0])


def test_a_rivers_bottom_is_kept(read):
    files = {"riv.csv": "layer,row,column,stage,cond,rbot\n1,2,4,10,50,9\n1,1,4,10,50,\n"}
    problem = read(flow='rivers = ["riv.csv", { x = 5, y = 105, stage = 3, conductance = 1, bottom = 2 }]', files=files)
    bottom = problem.flow.river_bottom
    assert (bottom[1, 3], bottom[0, 0], np.isfinite(bottom).sum()) == (9, 2, 2)


def test_reaches_in_one_cell_keep_the_most_that_they_can_leak(read):
    reach = "{{ x = 5, y = 105, stage = {}, conductance = {}, bottom = {} }}".format
    flow = read(flow=f"rivers = [{reach(5, 1, 4)}, {reach(8, 3, 6)}]").flow
    assert_allclose((flow.river_conductance * (flow.river_stage - flow.river_bottom))[0, 0], 1 * 1 + 3 * 2)
    dry = read(flow=f"rivers = {reach(5, 1, 6)}")
    assert dry.flow.river_bottom[0, 0] == 5 and "above the river's stage" in dry.notes[0]


def test_a_base_gives_unconfined_flow_a_water_table_and_another_fingerprint(read):
    confined, unconfined = (read(flow=f"base = -4\nunconfined = {flag}").flow for flag in ("false", "true"))
    assert unconfined.has_steady_water_table and not confined.has_steady_water_table
    assert_allclose(unconfined.base, -4)
    assert flow_fingerprint(confined) == flow_fingerprint(read().flow)
    assert not matches_fingerprint(flow_fingerprint(confined), unconfined)
    with pytest.raises(InputError, match="needs the elevation of the aquifer's `base`"):
        read(flow="unconfined = true")


def test_wells_written_and_listed(read):
    files = {"w.csv": "Well;X;Y;Pumping rate (l/s);rw\nQ;15;115;2,5;\nR;25;115;1;0,3\n"}
    wells = '[{ x = 5, y = 105, rate = -1 }, { file = "w.csv", radius = 0.1, scale = { pumping = 2 } }]'
    expected = Well("well1", 5, 105, -1), Well("Q", 15, 115, -5, 0.1), Well("R", 25, 115, -2, 0.3)
    assert read(flow=f"wells = {wells}", files=files).flow.wells == expected
    assert "inject" in read(flow='wells = "w.csv"', files={"w.csv": "x,y,rate\n5,105,1\n"}).notes[0]


def test_a_site_with_only_drawdowns_is_padded_out_to_fixed_heads(read):
    problem = read(TEST, table=DRAWDOWNS, boundary="")
    assert all(side.kind == "head" and not side.values.any() for side in problem.flow.sides.values())
    assert sum(10 * 1.5**ring for ring in range(1, problem.flow.padding.cells + 1)) >= 400
    assert "padded" in problem.notes[0]
    assert read(TEST, table=DRAWDOWNS).flow.padding == Padding()
    flow = read(TEST, table=DRAWDOWNS, flow="padding = { cells = 5, growth = 2 }", boundary="top = { flux = 0 }").flow
    assert (flow.padding, flow.sides["top"].kind, flow.sides["left"].kind) == (Padding(5, 2), "flux", "head")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow": "rechage = 1"}, r"flow\.rechage: unknown key. Did you mean `recharge`"),
        ({"boundary": "west = { head = 1 }"}, "Did you mean `left`"),
        ({"flow": "wells = [{ x = 5, y = 105, rat = 1 }]"}, r"flow\.wells\[1\]\.rat: .*`rate`"),
        ({"flow": "wells = [{ x = 5, y = 105 }]"}, "`rate` is missing"),
        ({"flow": "wells = [{ x = 5, y = 105, pumping = -1 }]"}, "0 or more"),
        ({"flow": 'wells = [{ name = "P", x = 5, y = 5, rate = 1 }]'}, "well 'P' .* outside the grid"),
        ({"flow": "thickness = 1,5"}, "line 8: .*decimal point"),
        ({"flow": 'thickness = "data\\x.asc"'}, "line 8: .*/ in place of"),
        ({"flow": 'thickness = "12"'}, "without quotes"),
        ({"flow": "thickness = nan"}, "cannot be used"),
        ({"flow": "thickness = 0"}, "no thickness above 0"),
        ({"flow": "source = 1\nrecharge = 1"}, "alternatives"),
        ({"flow": "padding = 1000000"}, "at most 34"),
        ({"flow": "padding = true", "boundary": ""}, "no active cell meets a fixed head"),
        ({"flow": "inactive = [{ x = 15 }]"}, "cut off"),
        ({"flow": "fixed_heads = [{ head = 1 }]"}, "no cells are chosen"),
        ({"flow": "fixed_heads = [{ x = 50, head = 1 }]"}, "outside the grid"),
        ({"flow": 'active = "i.txt"', "files": {"i.txt": "1 1 1 -1\n" * 3}}, "fixed head that is not given"),
        ({"flow": 'active = "i.txt"', "files": {"i.txt": "1 1 1\n" * 4}}, r"flow\.active: .*i\.txt"),
        ({"boundary": "left = { head = [1, 2, 3, 4] }"}, "4 values, and this side has 3 cells"),
        ({"boundary": "left = 1.0"}, "head = "),
        ({"grid": None}, r"no \[grid\]"),
        ({"grid": "nx = 100000\nny = 100000"}, "more than the limit"),
        ({"grid": "nx = 4.5\nny = 3"}, "whole number"),
        ({"grid": "nx = 4\nny = 3\nx = [40, 0]\ny = [0, 1]"}, "lower edge first"),
        ({"observations": 'file = "ob.csv"'}, "no file .*Did you mean 'obs.csv'"),
        ({"prior": 'mean = 0\nvariance = 1\nlengths = 1\nmodel = "gausian"'}, "Did you mean `gaussian`"),
        ({"prior": "mean = 0\nvariance = 0\nlengths = 1"}, r"prior\.variance: .*above 0"),
    ],
)
def test_faults_name_the_file_the_place_and_the_mend(read, changes, message):
    with pytest.raises(InputError, match=r"problem\.toml.*(" + message + ")"):
        read(**changes)


def test_any_value_in_any_place_is_read_or_refused(read, tmp_path, monkeypatch):
    read(
        'tests = [{ name = "T", unknown_offset = true, wells = [{ x = 15, y = 115, rate = -2, radius = 0.1 }] }]',
        flow="thickness = 2\npadding = { cells = 2, growth = 2 }\nfixed_heads = [{ x = 5, y = [100, 110], head = 1 }]\n"
        "rivers = [{ line = [[0, 105], [40, 105]], stage = [1, 2], conductance = 1 }]",
        options='test = "T"\nsigma = 1\ncolumns = { x = 2 }\nscale = { value = 2 }\nmissing = ["dry"]\n'
        'exclude = [{ same = ["x", "y"], x = { above = 1 }, name = "A" }]',
        prior="mean = 0\nvariance = 1\nlengths = [1, 2]",
        units='length = "m"\ntime = "s"',
        unknowns='name = "u"\nshifts = "rivers.stage"\nvaries = "cell"\nstd = 1\nlengths = "estimate"',
        forecasts='file = "obs.csv"\nkind = "head"\nsigma = 1',
    )
    path = tmp_path / "problem.toml"
    document = tomllib.loads(path.read_text())
    monkeypatch.setattr("drkrnet_tf.problem.reading.keys._parse", lambda _: document)
    odd = [0, -1, 1e100, 10**400, np.nan, True, "", "obs.csv", "a" * 300, [], [[]], [1, "a"], {}, {"file": 3}, [{}]]
    rng = np.random.default_rng(0)

    def vary(parent):
        for key in list(parent) if isinstance(parent, dict) else range(len(parent)):
            original = parent[key]
            for choice in rng.permutation(len(odd))[:6]:
                parent[key] = odd[choice]
                try:
                    flow = reading.read_problem(path).flow
                    assert np.isfinite([flow.recharge, flow.thickness, flow.river_stage]).all()
                except InputError as error:
                    assert str(tmp_path) in str(error)
            parent[key] = original
            if isinstance(original, dict | list):
                vary(original)

    vary(document)
