"""Published files, against another reader or their own text."""

import numpy as np
import pytest
from PIL import Image

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.examples import ScaleUnknown, read_examples
from drkrnet_tf.formats.grids import read_field, read_raster


@pytest.mark.parametrize(
    ("name", "header_lines", "no_data", "grid"),
    [
        ("bot.asc", 6, 0, Grid(20, 40, (0, 5000), (0, 10_000))),
        ("fine_topo.asc", 6, 1e30, Grid(180, 100, (0, 180_000), (0, 100_000))),
        ("test1_answer.asc", 7, -999, Grid(100, 100, (1_067_250, 1_072_250), (241_446.5, 243_946.5))),
    ],
)
def test_esri_grids(shared, name, header_lines, no_data, grid):
    path = shared / "data/grids" / name
    rows = np.loadtxt(path, skiprows=header_lines, max_rows=grid.ny)
    assert read_raster(path).grid == grid
    np.testing.assert_array_equal(read_field(path, grid), np.where(rows == no_data, np.nan, rows)[::-1])


@pytest.mark.parametrize("name", ["hk.truth.ref", "ibound.ref"])
def test_modflow_arrays(shared, name):
    path = shared / "data/grids" / name
    np.testing.assert_array_equal(read_raster(path).values, [np.loadtxt(path)[::-1]])


def test_freyberg_k_is_inactive_where_ibound_says(shared):
    ibound = read_field(shared / "data/grids/ibound.ref", Grid(20, 40))
    assert (ibound[0] == -1).any()  # the fixed heads are in the south
    with pytest.raises(ScaleUnknown):
        read_examples([shared / "data/grids/hk.truth.ref"])
    (lnk,) = read_examples([shared / "data/grids/hk.truth.ref"], scale="k")
    np.testing.assert_array_equal(np.isnan(lnk), ibound == 0)


@pytest.mark.parametrize(
    ("name", "size"), [("ti_strebelle.sgems", 250), ("dunes_3facies.SGEMS", 114), ("ti_stonewall.sgems", 200)]
)
def test_training_images(shared, name, size):
    path = shared / "data/training_images" / name
    np.testing.assert_array_equal(read_raster(path).values, np.loadtxt(path, skiprows=3).reshape(1, size, size))
    with pytest.raises(ScaleUnknown):
        read_examples([path])


def test_strebelle_channels_run_along_x(shared):
    (image,) = read_raster(shared / "data/training_images/ti_strebelle.sgems").values
    assert np.abs(np.diff(image, axis=1)).mean() < np.abs(np.diff(image, axis=0)).mean() / 2


@pytest.mark.parametrize("name", ["training_image.png", "validation_strip.png"])
def test_channel_images(shared, name):
    path = shared / "data/channels" / name
    with Image.open(path) as image:
        assert np.array_equal(read_examples([path], values={0: 0, 255: 3})[0], 3 * (np.asarray(image)[::-1] == 255))


def test_spe10_model_2(shared):
    path = shared / "data/spe10/kx_mD_85x220x60.npz"
    with np.load(path) as archive:
        kx = archive["kx"]
    assert np.array_equal(read_raster(path).values, kx)
    assert np.allclose(read_examples([path], scale="k", layers=range(35, 85)), np.log(kx[35:]))
    with pytest.raises(ScaleUnknown):
        read_examples([path])


@pytest.mark.parametrize("keyword", ["PERMX", "PERMY", "PERMZ"])
def test_spe10_model_1_is_a_section_with_its_top_layer_highest(shared, keyword):
    path = shared / "data/spe10/PERM_SPE10MODEL1.INC"
    top_first = np.array(path.read_text().split(keyword)[1].split("/")[0].split(), float).reshape(20, 100)
    np.testing.assert_array_equal(read_raster(path, shape=(1, 100), variable=keyword).values, [top_first[::-1]])
