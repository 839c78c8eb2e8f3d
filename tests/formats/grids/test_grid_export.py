import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import FORMATS, read_field, read_raster, write_fields

FIELD = np.array([[1.0, 2, 3], [4, np.nan, 6]])
GRID = Grid(3, 2, (3_500_000.125, 3_500_030.125), (5_400_000.25, 5_400_020.25))


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("seed", range(20))
def test_any_field_survives_a_round_trip(tmp_path, format, seed):
    rng = np.random.default_rng(seed)
    nx, ny = rng.integers(1, 25, 2) if seed > 3 else (1 + seed % 2, 1 + seed // 2)
    (x, y), (dx, dy) = rng.uniform(-9e6, 9e6, 2), 10 ** rng.uniform(-1, 3, 2)
    grid = Grid(int(nx), int(ny), (x, x + nx * dx), (y, y + ny * dy))
    field = rng.normal(size=grid.shape) * 10.0 ** rng.integers(-15, 9)
    field = field.round() if seed % 5 == 0 else field
    field[rng.random(grid.shape) < 0.2] = np.nan
    path = tmp_path / f"field{FORMATS[format] if seed % 2 else ''}"
    write_fields(path, field[None], grid, format=format)
    np.testing.assert_allclose(read_field(path, grid), field, rtol=1e-8)
    if format not in ("modflow", "eclipse"):
        back = read_raster(path).grid
        np.testing.assert_allclose([back.x, back.y], [grid.x, grid.y], rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_any_wrapping_of_a_modflow_array_reads_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)
    nx, ny, width = (int(n) for n in rng.integers([2, 21, 1], [45, 30, 21]))
    stack = rng.normal(size=(2, ny, nx))
    records = stack[:, ::-1].reshape((-1, nx) if seed % 2 else (2, -1))
    lines = ["".join(f"{v:13.6E}" for v in r[i : i + width]) for r in records for i in range(0, r.size, width)]
    (tmp_path / "a").write_text("\n".join(lines))
    np.testing.assert_allclose(read_raster(tmp_path / "a", shape=(ny, nx)).values, stack, rtol=1e-6)


def test_each_format_writes_its_own_row_order(tmp_path):
    for format in FORMATS:
        write_fields(tmp_path / format, FIELD[None], GRID, format=format)
    assert np.loadtxt(tmp_path / "esri", skiprows=6).tolist() == [[4, -9999, 6], [1, 2, 3]]
    assert np.loadtxt(tmp_path / "modflow").tolist() == [[4, 1e30, 6], [1, 2, 3]]
    assert np.loadtxt(tmp_path / "gslib", skiprows=3).tolist() == [1, 2, 3, 4, -999, 6]
    assert "xllcorner     3500000.125\nyllcorner     5400000.25\ncellsize      10\n" in (tmp_path / "esri").read_text()


def test_flopy_reads_an_exported_array(tmp_path):
    utils = pytest.importorskip("flopy.utils")
    write_fields(tmp_path / "a.ref", FIELD, GRID, format="modflow")
    array = utils.Util2d.load_txt(GRID.shape, str(tmp_path / "a.ref"), np.float64, "(FREE)")
    assert array.tolist() == [[4, 1e30, 6], [1, 2, 3]]


def test_gslib_holds_many_layers(tmp_path):
    path, fields = tmp_path / "a.gslib", np.stack([FIELD, -FIELD])
    write_fields(path, fields, GRID, format="gslib")
    np.testing.assert_array_equal(read_raster(path).values, fields)
    write_fields(path, fields, GRID, format="gslib", names=["0.05", "mean"])
    np.testing.assert_array_equal(read_field(path, GRID, variable="mean"), -FIELD)
    np.testing.assert_array_equal(read_raster(path, variable="*").values, fields)


@pytest.mark.parametrize(
    ("fields", "format", "message"),
    [([FIELD, FIELD], "esri", "one layer"), ([FIELD.T], "gslib", "shape"), ([FIELD], "vtk", "esri, gslib, modflow")],
)
def test_a_bad_export_leaves_no_file(tmp_path, fields, format, message):
    with pytest.raises(InputError, match=message):
        write_fields(tmp_path / "a", fields, GRID, format=format)
    assert not list(tmp_path.iterdir())
