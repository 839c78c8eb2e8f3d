import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats import limits
from drkrnet_tf.formats.grids import read_field, read_raster

FIELD = np.array([[10, 20, 30, 40, 50], [60, 70, 80, 90, 255]])
PICTURE = FIELD[::-1]
STACK = np.stack([FIELD, FIELD + 1])
GRID = Grid(5, 2, (500_000, 500_050), (5_400_000, 5_400_010))
LABELLED = xr.DataArray(FIELD, {"y": GRID.y_centres, "x": GRID.x_centres}, ("y", "x"), name="k")
Y, X = xr.broadcast(LABELLED.y, LABELLED.x)
CURVED = xr.DataArray(FIELD, {"xc": (("j", "i"), X.values), "yc": (("j", "i"), Y.values)}, ("j", "i"), name="k")


@pytest.mark.parametrize(
    "array", [FIELD, np.asfortranarray(FIELD, ">f4"), FIELD.ravel(), FIELD[None, ..., None], FIELD.reshape(1, -1)]
)
def test_numpy_arrays_keep_their_rows(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    field = read_field(tmp_path / "a.npy", GRID)
    assert field.dtype == np.float64
    np.testing.assert_array_equal(field, FIELD)


def test_an_archive_needs_a_key_only_if_it_holds_several_fields(tmp_path):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, k=STACK, x=GRID.x_centres, note="text")
    np.testing.assert_array_equal(read_field(path, GRID, layer=1), FIELD + 1)
    with pytest.raises(InputError, match="no layer 2"):
        read_field(path, GRID, layer=2)
    np.savez(path, k=FIELD, head=FIELD + 1)
    np.testing.assert_array_equal(read_field(path, GRID, variable="K"), FIELD)
    for variable in (None, "kx"):
        with pytest.raises(InputError, match="k, head"):
            read_raster(path, variable=variable)


def test_pickles_are_not_loaded(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": (2, 2)})
    with pytest.raises(InputError, match="never loaded"):
        read_raster(tmp_path / "a.npy")


def test_size_is_refused_from_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**6)
    large = np.zeros((2000, 2000), np.uint8)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    np.savez_compressed(tmp_path / "a.npz", k=large)
    Image.fromarray(large).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", large)
    xr.DataArray(large).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="of memory"):
            read_raster(path)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    "array",
    [
        LABELLED,
        LABELLED[::-1],
        LABELLED[::-1, ::-1].T,
        LABELLED.T.expand_dims("time", axis=1).rename(x="Easting", y="Northing"),
        LABELLED[::-1].swap_dims(x="column", y="row"),
        LABELLED.assign_coords(y=np.float32(GRID.y_centres)),
        LABELLED.assign_coords(lon=0.01 * X + 1e-4 * Y, lat=0.01 * Y),
        CURVED[::-1],
        CURVED[::-1, ::-1].T.reset_coords(),
        CURVED[::-1].rename(j="y", i="x").assign_coords(x=range(5), y=range(2)),
    ],
)
def test_netcdf_follows_its_coordinates(tmp_path, engine, array):
    array.to_netcdf(tmp_path / "a", engine=engine)
    raster = read_raster(tmp_path / "a")
    np.testing.assert_array_equal(raster.values, [FIELD])
    assert raster.grid == GRID


def test_netcdf_that_is_turned_is_refused_and_a_section_has_its_top_highest(tmp_path):
    CURVED.assign_coords(yc=CURVED.yc + 0.1 * CURVED.xc).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="turned or curved"):
        read_raster(tmp_path / "a.nc")
    for down in ({"depth": [0.5, 1.5]}, {"layer": [1, 2]}):
        xr.DataArray(PICTURE, down | {"x": GRID.x_centres}).to_netcdf(tmp_path / "a.nc")
        np.testing.assert_array_equal(read_raster(tmp_path / "a.nc").values, [FIELD])


def test_netcdf_without_coordinates_with_gaps_and_with_uneven_cells(tmp_path):
    path = tmp_path / "a.nc"
    for array in (xr.DataArray(FIELD), xr.DataArray(PICTURE, dims=("row", "col"))):
        array.to_netcdf(path)
        np.testing.assert_array_equal(read_field(path, GRID), FIELD)
    LABELLED.where(FIELD > 10).to_netcdf(path, encoding={"k": {"_FillValue": -1, "dtype": "i2", "scale_factor": 0.5}})
    np.testing.assert_array_equal(read_field(path, GRID), np.where(FIELD > 10, FIELD, np.nan))
    LABELLED.assign_coords(x=[0, 1, 2, 4, 8]).to_netcdf(path)
    with pytest.raises(InputError, match="not evenly spaced"):
        read_raster(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.png", {}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})],
    ids=["png", "tif", "lzw"],
)
class TestImages:
    @pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
    def test_grey_has_its_top_row_highest(self, tmp_path, name, options, mode):
        image = Image.fromarray(np.uint8(PICTURE)).convert(mode)
        if mode == "P":  # so that the pixels' numbers are not their greys
            image = image.remap_palette(np.unique(PICTURE)[::-1].astype(int).tolist())
        image.save(tmp_path / name, **options)
        np.testing.assert_array_equal(read_field(tmp_path / name, GRID), FIELD)

    def test_one_bit_and_sixteen(self, tmp_path, name, options):
        for picture, field in ((PICTURE > 30, 255 * (FIELD > 30)), (np.uint16(PICTURE * 257), FIELD * 257)):
            Image.fromarray(picture).save(tmp_path / name, **options)
            np.testing.assert_array_equal(read_field(tmp_path / name, GRID), field)

    def test_facies_in_colour(self, tmp_path, name, options):
        image = Image.fromarray(np.uint8(PICTURE > 30))
        image.putpalette([255, 0, 0, 0, 0, 255])
        image.save(tmp_path / name, **options)
        np.testing.assert_array_equal(read_field(tmp_path / name, GRID), FIELD > 30)
        image.convert("RGB").save(tmp_path / name, **options)
        np.testing.assert_array_equal(read_field(tmp_path / name, GRID), np.where(FIELD > 30, 29, 76))

    def test_transparent_is_no_data(self, tmp_path, name, options):
        Image.fromarray(np.uint8(np.dstack([PICTURE, 255 * (PICTURE > 10)]))).save(tmp_path / name, **options)
        np.testing.assert_array_equal(read_field(tmp_path / name, GRID), np.where(FIELD > 10, FIELD, np.nan))

    def test_a_colour_plot_is_refused(self, tmp_path, name, options):
        Image.fromarray(np.random.default_rng(0).integers(256, size=(9, 9, 3), dtype="u1")).save(tmp_path / name)
        with pytest.raises(InputError, match="colours"):
            read_raster(tmp_path / name)


@pytest.mark.parametrize("dtype", ["f8", ">f4", "i2", "u4"])
@pytest.mark.parametrize("planarconfig", [None, "separate", "contig"])
def test_tiff_pages_and_bands_are_layers(tmp_path, dtype, planarconfig):
    data = STACK[:, ::-1].astype(dtype)
    data = np.moveaxis(data, 0, -1) if planarconfig == "contig" else data
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="minisblack", planarconfig=planarconfig, compression="zlib")
    np.testing.assert_array_equal(read_raster(tmp_path / "a.tif").values, STACK)


def test_float_pages_in_lzw(tmp_path):
    first, second = (Image.fromarray(np.float32(layer[::-1] / -8)) for layer in STACK)
    first.save(tmp_path / "a.tif", save_all=True, append_images=[second], compression="tiff_lzw")
    np.testing.assert_array_equal(read_raster(tmp_path / "a.tif").values, STACK / -8)


@pytest.mark.parametrize(("raster_type", "x", "y"), [(1, 500_000, 5_400_010), (2, 500_005, 5_400_007.5)])
def test_geotiff_gives_its_place_and_no_data_and_hides_overviews(tmp_path, raster_type, x, y):
    tags = [
        (33550, "d", 3, (10, 5, 0)),
        (33922, "d", 6, (0, 0, 0, x, y, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster_type)),
        (42113, "s", 0, "255"),
    ]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.float32(PICTURE), extratags=tags)
        file.write(np.float32(PICTURE[::2, ::2]), subfiletype=1)
    raster = read_raster(tmp_path / "a.tif")
    assert raster.grid == GRID
    np.testing.assert_array_equal(raster.values, [np.where(FIELD == 255, np.nan, FIELD)])


def test_a_file_cut_short_is_refused_by_name(tmp_path):
    noise = np.random.default_rng(0).integers(256, size=(40, 40), dtype="u1")
    np.save(tmp_path / "a.npy", noise)
    np.savez(tmp_path / "a.npz", noise)
    Image.fromarray(noise).save(tmp_path / "a.png")
    Image.fromarray(noise).save(tmp_path / "a.tif")
    xr.DataArray(noise).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:900])
        with pytest.raises(InputError, match=path.name):
            read_raster(path)
