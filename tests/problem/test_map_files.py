"""Shapefiles, GeoPackages and GeoJSON in a problem file."""

import json

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyogrio.raw import write

from drkrnet_tf.errors import InputError

UTM = "EPSG:32632"
GRID = "nx = 4\nny = 3\nx = [0, 40]\ny = [100, 130]\ncrs = 32632"


@pytest.fixture
def draw(tmp_path):
    def draw(file, shapes, crs=UTM, layer=None, **attributes):
        geometries = shapely.from_wkt(shapes)
        columns = [np.array(values, object if isinstance(values[0], str) else float) for values in attributes.values()]
        kind = geometries[0].geom_type
        write(
            tmp_path / file,
            shapely.to_wkb(geometries),
            columns,
            [*attributes],
            layer=layer,
            crs=crs,
            geometry_type=kind,
        )

    return draw


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_wells_rivers_zones_and_the_outline(read, draw, suffix):
    draw(f"wells.{suffix}", ["POINT (5 105)", "POINT (25 115)"], name=["A", "B"], rate=[-1.234, -2])
    draw(f"river.{suffix}", ["LINESTRING (0 105, 15 105)", "LINESTRING (15 105, 99 105)"], stage=[8, 4], cond=[1, 3])
    draw(f"site.{suffix}", ["POLYGON ((0 100, 40 100, 40 120, 20 120, 20 130, 0 130, 0 100))"])
    halves = [shapely.box(0, 100, 20, 130).wkt, shapely.box(20, 100, 40, 130).wkt]
    draw(f"soil.{suffix}", halves, soil=["sand", "clay"], rain=[2, 1])
    problem = read(
        grid=GRID,
        flow=f'wells = "wells.{suffix}"\nrivers = "river.{suffix}"\nactive = "site.{suffix}"\n'
        f'recharge = {{ file = "soil.{suffix}", variable = "rain" }}',
        unknowns='name = "r"\nscales = "recharge"\nstd = 1\nvaries = "zone"\n'
        f'zones = {{ file = "soil.{suffix}", variable = "Soil" }}',
    )
    flow = problem.flow
    assert [(w.name, w.x, w.y, w.rate) for w in flow.wells] == [("A", 5, 105, -1.234), ("B", 25, 115, -2)]
    assert_allclose([flow.river_conductance[0], flow.river_stage[0]], [[1, 2, 3, 3], [8, 5, 4, 4]])
    assert np.argwhere(~flow.active).tolist() == [[2, 2], [2, 3]]
    assert_array_equal([flow.recharge[0], problem.unknowns[0].zones[0]], [[2, 2, 1, 1], [0, 0, 1, 1]])
    assert (problem.unknowns[0].zone_names, problem.grid.crs, problem.notes) == (("sand", "clay"), UTM, ())


def test_a_line_on_a_map_is_the_same_as_a_written_one(read, draw):
    draw("river.shp", ["LINESTRING (0 102, 22 118, 40 111)"])
    keys = "stage = [8, 0], conductance = 2"
    written = read(flow=f"rivers = {{ line = [[0, 102], [22, 118], [40, 111]], {keys} }}").flow
    drawn = read(flow=f'rivers = {{ file = "river.shp", {keys} }}')
    assert_allclose(
        [drawn.flow.river_stage, drawn.flow.river_conductance], [written.river_stage, written.river_conductance]
    )
    assert "taken to be in its CRS, EPSG:32632" in drawn.notes[0]


def test_degrees_are_converted_to_the_grids_crs_or_refused(read):
    # Zone 32's central meridian is 9 degrees east, and has x = 500,000. A degree of latitude is 110.53 km there.
    point = {"type": "Feature", "properties": {"name": "A"}, "geometry": {"type": "Point", "coordinates": [9, 0.001]}}
    changes = {"table": "well,head,sigma\nA,1,1\n", "files": {"w.geojson": json.dumps(point)}}
    grid = "nx = 4\nny = 3\nx = [499980, 500020]\ny = [100, 130]"
    problem = read('wells = "w.geojson"', grid=f'{grid}\ncrs = "{UTM}"', **changes)
    assert_allclose([problem.observations.x, problem.observations.y], [[500000], [110.53]], rtol=0, atol=0.01)
    assert "converted from EPSG:4326" in problem.notes[0]
    with pytest.raises(InputError, match=r"w\.geojson: .*in degrees.*`crs` in \[grid\]"):
        read('wells = "w.geojson"', grid=grid, **changes)


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
@pytest.mark.parametrize(
    ("crs", "point", "grid_crs", "place"),
    [
        ("EPSG:25832+7837", "500000 5700000", "EPSG:25832", (500_000, 5_700_000)),
        ("OGC:CRS83", "-99 40", "EPSG:26914", (500_000, 4_427_757)),
        ("EPSG:3857", "1001875.4 6800125.5", UTM, (500_000, 5_761_038)),  # 9 degrees east, 52 north
    ],
)
def test_a_map_in_any_crs_is_converted(read, draw, suffix, crs, point, grid_crs, place):
    draw(f"w.{suffix}", [f"POINT ({point})"], crs, name=["A"])
    grid = f'nx = 4\nny = 3\ncell = 10\norigin = [{place[0] - 15}, {place[1] - 15}]\ncrs = "{grid_crs}"'
    seen = read(f'wells = "w.{suffix}"', grid=grid, table="well,head,sigma\nA,1,1\n").observations
    assert_allclose([*seen.x, *seen.y], place, rtol=0, atol=1)


@pytest.mark.parametrize("grid", [None, "crs = 3857", "crs = 3857\nnx = 9\nny = 9\ncell = 9\norigin = [1e6, 6.8e6]"])
@pytest.mark.parametrize("wells", ["w.geojson", "w.csv"])
def test_web_mercator_is_not_metres(read, draw, grid, wells):
    draw("w.geojson", ["POINT (1000010 6800010)", "POINT (1000060 6800010)"], "EPSG:3857", name=["P", "A"])
    top = f'wells = "{wells if grid else "w.geojson"}"\ntests = [{{ name = "P", pumping = 1 }}]'
    files = {"w.csv": "name,x,y\nP,1000010,6800010\nA,1000060,6800010\n"}
    with pytest.raises(InputError, match=r'EPSG:3857 are 1\.62 times.*"EPSG:32632"'):
        read(top, grid=grid, files=files, table="well,test,drawdown,sigma\nA,P,1,1\n", **{"flow.boundary": None})


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_a_null_is_no_zone(read, draw, suffix):
    strips = [shapely.box(west, 100, east, 130).wkt for west, east in ((0, 10), (10, 20), (20, 40))]
    draw(f"z.{suffix}", strips, zone=[1, np.nan, 2])
    zones = f'name = "r"\nscales = "recharge"\nstd = 1\nvaries = "zone"\nzones.file = "z.{suffix}"'
    problem = read(grid=GRID, flow="recharge = 1", unknowns=zones + '\nzones.variable = "zone"')
    assert problem.unknowns[0].zone_names == ("1", "2") and len(problem.notes) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow": 'active = "two.gpkg"'}, r"one of its layers \(line, area\)"),
        ({"flow": 'active = { file = "two.gpkg", layer = "line" }'}, "row 1: a LineString covers no cells"),
        ({"flow": 'thickness = { file = "two.gpkg", layer = "area" }'}, "`variable`, from: b"),
        ({"flow": 'wells = { file = "two.gpkg", layer = "line" }'}, "Give single points"),
        ({"flow": 'active = "text.shp"', "files": {"text.shp": "<OGRVRTDataSource/>"}}, r"not a \.shp file"),
        ({"flow": 'active = "bad.geojson"', "files": {"bad.geojson": "[1, 2]"}}, "cannot be read"),
        ({"grid": GRID.replace("32632", "4326")}, r"grid\.crs: .*degrees"),
        ({"grid": GRID, "units": 'length = "ft"'}, r"is in metre, and \[units\] says ft"),
    ],
)
def test_faults_in_a_map(read, draw, changes, message):
    draw("two.gpkg", ["LINESTRING (0 105, 15 105)"], layer="line", rate=[-1])
    draw("two.gpkg", [shapely.box(0, 100, 40, 130).wkt], layer="area", b=[2])
    with pytest.raises(InputError, match=message):
        read(**changes)
