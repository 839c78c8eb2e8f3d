import csv
import json
import shutil
from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner

from drkrnet_tf.cli.main import export
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.examples import read_examples
from drkrnet_tf.formats.grids import FORMATS, read_field, read_raster, same_crs
from drkrnet_tf.inversion.netcdf import write_netcdf
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.storage.records import write_array, write_record

GRID = Grid(4, 3, (500_000, 500_040), (5_400_000, 5_400_015), "EPSG:25832")
RNG = np.random.default_rng(0)
SAMPLES = RNG.normal(-4, 0.7, (20, 3, 4)).astype(np.float32)
SAMPLES[:, 0, 0] = np.nan
UNKNOWNS = {
    "storage": ({"varies": "cell", "is_factor": True}, RNG.normal(size=(20, 2, 3, 4))),
    "recharge": ({"varies": "zone", "is_factor": True, "zones": ["=town", "wood"]}, RNG.normal(size=(20, 2))),
    "stage": ({"varies": "uniform", "is_factor": False}, RNG.normal(size=20)),
    "x": ({"varies": "period", "is_factor": True}, RNG.normal(size=(20, 3))),
}
DESCRIBED = [{"name": name, "target": name, "zones": [], **about} for name, (about, _) in UNKNOWNS.items()]


@pytest.fixture
def exported(tmp_path):
    def exported(*options, grid=None, **settings):
        result = tmp_path / "result"
        write_array(result / "samples.npy", SAMPLES)
        for name, (_, draws) in UNKNOWNS.items():
            write_array(result / f"unknowns/{name}.npy", draws)
        summary = {"verdict": "ok", "grid": grid or asdict(GRID), "settings": {"prior": {}, **settings}}
        write_record(result / "summary.json", "result", summary)
        run = CliRunner().invoke(
            export, [str(result), "--out", str(tmp_path / "out"), *options], catch_exceptions=False
        )
        assert run.exit_code == 0, run.output
        return tmp_path / "out", run.output

    return exported


def assert_placed(name, grid, values, **tolerance):
    with rasterio.open(name) as image:
        assert tuple(image.bounds) == pytest.approx((grid.x[0], grid.y[0], grid.x[1], grid.y[1]), abs=1e-6)
        assert same_crs(image.crs.to_wkt(), grid.crs) if grid.crs else not image.crs
        row, column = image.index(grid.x_centres[3], grid.y_centres[0])
        assert image.read(1)[row, column] == pytest.approx(values[0, 3])
        np.testing.assert_allclose(image.read(1, masked=True).filled(np.nan), values[::-1], **tolerance)


@pytest.mark.parametrize(("format", "rtol"), [("geotiff", 0), ("esri", 1e-7)])
def test_gdal_finds_an_export_in_its_place_and_it_reads_back(exported, format, rtol):
    path = exported("--format", format)[0] / f"lnk_realisation_0002{FORMATS[format]}"
    assert_placed(path, GRID, SAMPLES[1], rtol=rtol)
    np.testing.assert_allclose(read_field(path, GRID), SAMPLES[1], rtol=rtol)
    assert same_crs(read_raster(path).grid.crs, GRID.crs)


@pytest.mark.parametrize(
    "grid",
    [GRID, replace(GRID, crs=None), replace(GRID, crs="EPSG:2263"), Grid(4, 3, (8, 9), (48, 49), "EPSG:4326")],
    ids=["metres", "none", "feet", "degrees"],
)
def test_gdal_finds_the_netcdf_in_its_place_and_it_reads_back(tmp_path, grid):
    posterior = SimpleNamespace(
        grid=grid,
        samples=SAMPLES,
        mean=SAMPLES.mean(0),
        std=SAMPLES.std(0),
        maps={},
        unknowns={name: draws for name, (_, draws) in UNKNOWNS.items()},
        settings={"field": "ln T", "unknowns": DESCRIBED},
        latent=SimpleNamespace(points=np.zeros((1, 5, 2)), weights=np.ones(5)),
        diagnostics=SimpleNamespace(verdict="ok", sigma=np.ones(1)),
    )
    path = tmp_path / "posterior.nc"
    write_netcdf(path, posterior, Observations.heads_at(["A"], grid.x_centres[:1], grid.y_centres[:1]))
    assert_placed(f'NETCDF:"{path}":mean', grid, posterior.mean, rtol=0)
    np.testing.assert_array_equal(read_field(path, grid, variable="mean"), posterior.mean)
    crs = read_raster(path, variable="std").grid.crs
    assert same_crs(crs, grid.crs) if grid.crs else crs is None
    with xr.open_dataset(path, group="posterior") as draws:
        assert draws["lnk"].long_name == "ln T"
        for name, label in zip(UNKNOWNS, ["storage", "recharge", "stage", "x.unknown"], strict=True):
            np.testing.assert_array_equal(draws[label][0], posterior.unknowns[name])
        np.testing.assert_array_equal(
            draws["recharge"].sel({"recharge.zone": "wood"})[0], UNKNOWNS["recharge"][1][:, 1]
        )
    assert_placed(f'NETCDF:"{path}":storage_mean', grid, posterior.unknowns["storage"].mean(0)[0], rtol=0)


def test_a_result_from_before_grids_had_a_crs_gets_no_prj(exported):
    folder, _ = exported(grid={"nx": 4, "ny": 3, "x": GRID.x, "y": GRID.y})
    assert (folder / "lnk_mean.asc").exists()
    assert not list(folder.glob("*.prj"))


def test_modflow_gets_a_usable_k_in_cells_without_data(exported):
    folder, said = exported("--format", "modflow")
    expected = np.exp(SAMPLES[0])
    expected[0, 0] = expected[1, 0]  # rows are closer together than columns
    np.testing.assert_allclose(np.loadtxt(folder / "k_realisation_0001.ref")[::-1], expected, rtol=1e-7)
    assert (folder / "active.ref").read_text() == "1 1 1 1\n1 1 1 1\n0 1 1 1\n"
    assert "active.ref" in said


def test_eclipse_gets_permx_and_actnum_for_a_deck_to_include(exported):
    folder, _ = exported("--format", "eclipse", k_unit="m/d")
    deck = folder / "deck.data"
    deck.write_text("DIMENS\n4 3 1 /\nINCLUDE\n'k_realisation_0001.grdecl' /\nINCLUDE\n'active.grdecl' /\n")
    darcies = np.exp(SAMPLES[0]) / 0.83  # a darcy is 0.83 m/d for water at 20 C
    np.testing.assert_allclose(read_field(deck, GRID, variable="PERMX"), 1000 * darcies, rtol=0.005)
    (again,) = read_examples([folder / "k_realisation_0001.grdecl"], scale="k", k_unit="m/d")
    np.testing.assert_allclose(again[1:], SAMPLES[0, 1:], rtol=1e-6)
    assert "millidarcy, for water at 20 C" in (folder / "k_mean.grdecl").read_text()
    assert "PERMX" not in (folder / "k_std.grdecl").read_text()


def test_eclipse_asks_for_the_unit_of_k_if_the_problem_had_none(exported):
    with pytest.raises(AssertionError, match=r"Error: .*--k-unit"):
        exported("--format", "eclipse")
    assert "converted from ft/d" in exported("--format", "eclipse", "--k-unit", "ft/d")[1]


def test_transmissivity_keeps_the_file_names_and_says_what_it_is(exported):
    folder, said = exported("--format", "geotiff", field="ln T")
    assert "hold ln T" in said
    assert json.loads((folder / "export.json").read_text())["field"] == "ln T"
    with rasterio.open(folder / "lnk_mean.tif") as image:
        assert image.tags()["TIFFTAG_IMAGEDESCRIPTION"] == "ln T, mean"


def test_unknowns_that_vary_by_cell_are_maps_and_the_others_a_table(exported):
    folder, _ = exported("--scale", "k", unknowns=DESCRIBED)
    storage, recharge, stage, rate = (draws for _, draws in UNKNOWNS.values())
    second_layer = read_field(folder / "unknowns/storage_factor_mean_layer_2.asc", GRID)
    np.testing.assert_allclose(second_layer, np.exp(storage[:, 1]).mean(0), rtol=1e-7)
    rows = list(csv.DictReader((folder / "unknowns.csv").read_text().splitlines()))
    assert [row["part"] for row in rows] == ["zone =town", "zone wood", "", "period 1", "period 2", "period 3"]
    assert [row["quantity"] for row in rows[1:3]] == ["factor", "shift"]
    assert float(rows[1]["q50"]) == pytest.approx(np.median(np.exp(recharge[:, 1])))
    assert float(rows[2]["std"]) == pytest.approx(stage.std())
    assert float(rows[5]["realisation_0003"]) == pytest.approx(np.exp(rate[2, 2]))


@pytest.mark.parametrize("format", FORMATS)
def test_only_an_exports_realisations_are_examples(exported, format):
    folder, _ = exported("--format", format, "--scale", "log10k", "--quantile", "0.025", unknowns=DESCRIBED)
    examples = np.array(read_examples([folder], scale="log10k"))
    np.testing.assert_allclose(examples[:, 1:], SAMPLES[:10, 1:], rtol=1e-6)
    with pytest.raises(InputError, match="Give --scale log10k"):
        read_examples([folder])
    with pytest.raises(InputError, match="sums up samples"):
        read_examples(sorted(folder.glob(f"*{FORMATS[format]}")), scale="log10k")


def test_only_a_results_samples_are_examples(exported, tmp_path):
    folder, _ = exported("--realisations", "0")
    with pytest.raises(InputError, match="--realisations"):
        read_examples([folder])
    shutil.copy(folder / "lnk_mean.asc", tmp_path / "result/map.asc")
    np.testing.assert_array_equal(read_examples([tmp_path / "result"]), SAMPLES)
