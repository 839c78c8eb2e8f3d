"""Rasters as GDAL writes them, and their way onto a problem's grid."""

from dataclasses import asdict, replace

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
import xarray as xr
from affine import Affine
from PIL import Image
from rasterio.warp import transform

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import crs_name, parse_crs, read_field, read_raster, write_fields

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
GRID = Grid(4, 2, (500_000, 500_040), (5_400_000, 5_400_020), "EPSG:25832")
CODES = np.array([[0, 1, 2, 3], [3, 2, 1, 1]])  # the southern row first
HOLED = np.where(CODES == 2, np.nan, CODES)


def create(path, dtype, count=1, **options):
    place = {"crs": GRID.crs, "transform": Affine(10, 0, 500_000, 0, -10, 5_400_020), "driver": "GTiff"}
    return rasterio.open(path, "w", width=4, height=2, count=count, dtype=dtype, **(place | options))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *[("uint8", {"nbits": bits}) for bits in (1, 2, 4, 7)],
        ("uint16", {"nbits": 12}),
        ("float32", {"nbits": 16}),
        ("uint8", {"photometric": "miniswhite"}),
        *[("float64", {"compress": name, "predictor": 3}) for name in ("zstd", "lzw", "deflate")],
        ("int16", {"compress": "lzw", "predictor": 2, "endianness": "big"}),
        ("float32", {"compress": "lerc"}),
        ("int32", {"compress": "packbits", "tiled": True, "bigtiff": "yes"}),
    ],
)
def test_every_depth_and_compression_gives_the_stored_numbers(tmp_path, dtype, options):
    codes = CODES % 2 if options.get("nbits") == 1 else CODES
    with create(tmp_path / "a.tif", dtype, **options) as image:
        image.write(codes[::-1].astype(dtype), 1)
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif", GRID), codes)


def test_each_band_has_its_scale_and_offset_and_no_data_is_as_stored(tmp_path):
    with create(tmp_path / "a.tif", "int16", 2, nodata=2) as image:
        image.write(np.int16([CODES[::-1]] * 2))
        image.scales = (0.01, 2)
        image.offsets = (-3, 0)
    np.testing.assert_allclose(read_raster(tmp_path / "a.tif").values, [0.01 * HOLED - 3, 2 * HOLED])


@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_and_a_no_data_value_both_count(tmp_path, internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), create(tmp_path / "a.tif", "float32", nodata=0) as image:
        image.write(np.float32(CODES[::-1]), 1)
        image.write_mask(CODES[::-1] != 2)
    assert (tmp_path / "a.tif.msk").exists() != internal
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif", GRID), np.where(CODES == 0, np.nan, HOLED))


def test_an_alpha_band_beside_floats_is_a_mask_and_a_stack_of_four_is_not(tmp_path):
    with create(tmp_path / "a.tif", "float32", 2, alpha="yes") as image:
        image.write(np.float32([CODES[::-1], 255 * (CODES[::-1] != 2)]))
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif", GRID), HOLED)
    tifffile.imwrite(tmp_path / "b.tif", np.float32([CODES[::-1]] * 4), photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_raster(tmp_path / "b.tif").values, [CODES] * 4)


def test_an_undeclared_mark_is_no_data(tmp_path):
    with create(tmp_path / "a.tif", "float32") as image:
        image.write(np.float32(np.nan_to_num(HOLED, nan=-3.4e38)[::-1]), 1)
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif", GRID), HOLED)


def test_a_png_of_few_bits_gives_grey_levels(tmp_path):
    with create(tmp_path / "a.png", "uint8", driver="PNG", nbits=2) as image:
        image.write(np.uint8(CODES[::-1]), 1)
    np.testing.assert_array_equal(read_field(tmp_path / "a.png", GRID), 85 * CODES)


def test_a_world_file_and_a_prj_place_a_plain_tiff(tmp_path):
    Image.fromarray(np.uint8(CODES[::-1])).save(tmp_path / "a.tif")
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n500005\n5400015\n")
    (tmp_path / "a.prj").write_text(parse_crs(GRID.crs).to_wkt(version="WKT1_ESRI"))
    assert read_raster(tmp_path / "a.tif").grid == GRID
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif", GRID), CODES)
    with pytest.raises(InputError, match=r"EPSG:25832.*EPSG:25833"):
        read_field(tmp_path / "a.tif", replace(GRID, crs="EPSG:25833"))


@pytest.mark.parametrize("start", ["", "\ufeff"])
@pytest.mark.parametrize("names", ["a.tif a.tifw", "a.tif a.wld", "a.tif a.TFW", "a.tiff a.tiffw", "a.png a.pngw"])
def test_a_world_file_goes_by_many_names(tmp_path, names, start):
    image, world = (tmp_path / name for name in names.split())
    Image.fromarray(np.uint8(CODES[::-1])).save(image)
    world.write_text(start + "10\n0\n0\n-10\n500005\n5400015\n", encoding="utf-8")
    assert read_raster(image).grid == GRID
    world.write_text("10\n0\n0\n-10\n500005\n")
    with pytest.raises(InputError, match=world.name):
        read_raster(image)


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_an_aux_xml_gives_the_place_the_scale_and_no_data(tmp_path, name):
    Image.fromarray(np.uint8(CODES[::-1])).save(tmp_path / name)
    notes = tmp_path / f"{name}.aux.xml"
    notes.write_text(
        "<PAMDataset><SRS>EPSG:25832</SRS><GeoTransform>500000,10,0,5400020,0,-10</GeoTransform>"
        '<PAMRasterBand band="1"><NoDataValue>2</NoDataValue><Offset>1</Offset><Scale>0.5</Scale></PAMRasterBand>'
        "</PAMDataset>"
    )
    raster = read_raster(tmp_path / name)
    np.testing.assert_array_equal(raster.values, [0.5 * HOLED + 1])
    assert raster.grid == GRID and crs_name(raster.grid.crs) == GRID.crs
    notes.write_text(notes.read_text()[:-30])
    with pytest.raises(InputError, match=r"aux\.xml"):
        read_raster(tmp_path / name)


def test_an_esri_grid_takes_its_scale_and_an_arcinfo_prj_from_gdal(tmp_path):
    with create(tmp_path / "a.asc", "int16", driver="AAIGrid", nodata=2) as image:
        image.write(np.int16(CODES[::-1]), 1)
        image.scales = (0.01,)
    np.testing.assert_allclose(read_field(tmp_path / "a.asc", GRID), 0.01 * HOLED)
    write_fields(tmp_path / "b.asc", CODES, GRID, format="esri")
    (tmp_path / "b.asc.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><NoDataValue>2</NoDataValue></PAMRasterBand></PAMDataset>'
    )
    np.testing.assert_array_equal(read_field(tmp_path / "b.asc", GRID), HOLED)
    (tmp_path / "b.prj").write_text("Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\n")
    assert crs_name(read_raster(tmp_path / "b.asc").grid.crs) == "EPSG:32633"


def test_control_points_are_no_place(tmp_path):
    points = [rasterio.control.GroundControlPoint(*point) for point in ((0, 0, 0, 0), (2, 0, 0, 20), (0, 4, 40, 0))]
    with create(tmp_path / "a.tif", "uint8", transform=None, gcps=points) as image:
        image.write(np.uint8(CODES), 1)
    with pytest.raises(InputError, match="control points"):
        read_raster(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Grid(4, 2, (1e6, 1_000_040), (6.8e6, 6_800_020), "EPSG:3857"), r"1\.62 times.*EPSG:32632"),
        (Grid(4, 2, (151, 151.4), (-34, -33.8), "EPSG:4326"), "in degrees.*EPSG:32756"),
        (Grid(4, 2, (1e6, 1_000_040), (2e5, 200_020), "EPSG:2263"), "in US survey foot"),
    ],
)
def test_a_grid_cannot_take_on_a_rasters_crs_that_is_not_in_its_lengths(resampled, source, message):
    with pytest.raises(InputError, match=rf"a\.tif.*{message}"):
        resampled(CODES, source, replace(source, crs=None), length="m")


def test_a_netcdf_grid_mapping_of_parameters_is_a_crs(tmp_path):
    mapping = {key: value for key, value in pyproj.CRS(GRID.crs).to_cf().items() if key != "crs_wkt"}
    field = xr.DataArray(CODES, {"y": GRID.y_centres, "x": GRID.x_centres}, attrs={"grid_mapping": "utm"})
    xr.Dataset({"k": field, "utm": ((), 0, mapping)}).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_allclose(read_field(tmp_path / "a.nc", GRID, notes=[]), CODES, atol=1e-4)


@pytest.mark.parametrize("name", ["a b#1?c!d:e.tif", "Süd.tif"])
def test_a_name_is_only_a_name(tmp_path, name):
    write_fields(tmp_path / name, HOLED, GRID, format="geotiff")
    np.testing.assert_array_equal(read_field(tmp_path / name, GRID), HOLED)


def test_a_raster_cannot_name_another_file_for_gdal_to_open(tmp_path):
    write_fields(tmp_path / "other.tif", 0 * CODES, GRID, format="geotiff")
    virtual = (
        '<VRTDataset rasterXSize="4" rasterYSize="2"><Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f"<SourceFilename>{tmp_path / 'other.tif'}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    Image.fromarray(np.uint8(CODES[::-1])).save(tmp_path / "a.png")
    write_fields(tmp_path / "a.tif", CODES, GRID, format="geotiff")
    for name in ("a.png.msk", "a.tif.msk", "b.tif", "b.vrt"):
        (tmp_path / name).write_text(virtual)
    for name in ("a.png", "a.tif", "b.tif", "b.vrt"):
        with pytest.raises(InputError, match=name):
            read_raster(tmp_path / name)
    for name in ("a.png.msk", "a.tif.msk"):
        (tmp_path / name).rename(tmp_path / name.replace("msk", "ovr"))
        np.testing.assert_array_equal(read_field(tmp_path / name.removesuffix(".msk"), GRID), CODES)
    (tmp_path / "crs.wkt").write_text(parse_crs(GRID.crs).to_wkt())
    with pytest.raises(InputError, match="not a known coordinate system"):
        parse_crs(str(tmp_path / "crs.wkt"))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f4", -5, {"missing_value": np.float32([-4, -5])}),
        ("f4", -5, {"_FillValue": np.float32(-4), "missing_value": np.float32(-5)}),
        ("f4", -5, {"valid_min": 0.0}),
        ("f8", 7, {"valid_max": 3}),
        ("i2", 4, {"valid_range": np.int16([0, 3]), "scale_factor": 0.5, "add_offset": 10.0}),
        ("i2", 4, {"valid_range": [10.0, 11.5], "scale_factor": 0.5, "add_offset": 10.0}),
        ("i2", -32767, {"scale_factor": 0.5}),
        ("i4", -2147483647, {}),
        ("i1", -1, {"_Unsigned": "true", "valid_range": np.int8([0, -2])}),
    ],
)
def test_netcdf_marks_no_data_in_many_ways(tmp_path, engine, dtype, mark, attributes):
    stored = np.where(CODES == 2, mark, CODES).astype(dtype)
    xr.DataArray(stored.T, dims=("x", "y"), attrs=attributes, name="k").to_netcdf(tmp_path / "a.nc", engine=engine)
    expected = HOLED * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    np.testing.assert_array_equal(read_field(tmp_path / "a.nc", GRID), expected)


@pytest.fixture
def resampled(tmp_path):
    def resampled(values, source, grid, **options):
        notes = []
        write_fields(tmp_path / "a.tif", values, source, format="geotiff")
        return read_field(tmp_path / "a.tif", grid, notes=notes, **options), " ".join(notes)

    return resampled


def test_a_raster_that_lines_up_is_left_alone(resampled):
    for grid in (GRID, replace(GRID, crs=None)):
        field, note = resampled(HOLED, GRID, grid)
        np.testing.assert_array_equal(field, HOLED)
        assert not note


def test_finer_cells_are_averaged_and_coarser_ones_repeated(resampled):
    fine = np.random.default_rng(0).normal(size=(6, 12))
    field, note = resampled(fine, replace(GRID, nx=12, ny=6), GRID)
    np.testing.assert_allclose(field, fine.reshape(2, 3, 4, 3).mean((1, 3)))
    assert "12 x 6 cells" in note and "mean" in note
    field, _ = resampled(HOLED, GRID, replace(GRID, nx=12, ny=6))
    np.testing.assert_allclose(field, np.kron(HOLED, np.ones((3, 3))))


def test_classes_take_the_commonest_and_no_data_is_one_of_them(resampled):
    fine = np.kron(HOLED, np.ones((3, 3)))
    fine[1::3, 1::3] = 9
    field, _ = resampled(fine, replace(GRID, nx=12, ny=6), GRID, categorical=True)
    np.testing.assert_array_equal(field, HOLED)


def test_cells_outside_the_raster_have_no_data(resampled):
    field, note = resampled(CODES, GRID, replace(GRID, x=(500_010, 500_050)))
    np.testing.assert_allclose(field, np.column_stack([CODES[:, 1:], [np.nan] * 2]))
    assert "2 of 8 cells lie outside" in note


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:25833"])
def test_a_plane_in_another_crs_stays_that_plane(resampled, crs):
    xs, ys = transform(GRID.crs, crs, [499_950, 500_090], [5_399_950, 5_400_070])
    source = Grid(200, 200, tuple(xs), tuple(ys), crs)
    x, y = np.meshgrid(source.x_centres, source.y_centres)
    east, north = np.array(transform(crs, GRID.crs, x.ravel(), y.ravel())).reshape(2, 200, 200)
    field, note = resampled(east - 500_000 + 3 * (north - 5_400_000), source, GRID)
    np.testing.assert_allclose(field, [[20, 30, 40, 50], [50, 60, 70, 80]], atol=0.3)
    assert crs in note and GRID.crs in note


def test_a_conflict_of_crs_is_never_silent(resampled, tmp_path):
    assert "EPSG:32632" in resampled(CODES, GRID, replace(GRID, crs="EPSG:32632"))[1]
    with pytest.raises(InputError, match=r"EPSG:25832.*EPSG:32632"):
        read_field(tmp_path / "a.tif", replace(GRID, crs="EPSG:32632"))
    with pytest.raises(InputError, match=r"EPSG:25832.*EPSG:25833.*do not overlap"):
        resampled(CODES, GRID, replace(GRID, crs="EPSG:25833"))
    assert "grid has no CRS" in resampled(CODES, GRID, replace(GRID, nx=2, crs=None))[1]
    with pytest.raises(InputError, match=r"EPSG:25832.*do not overlap.*`crs`"):
        resampled(CODES, GRID, Grid(4, 2, (0, 40), (0, 20)))
    with pytest.raises(InputError, match="in degrees"):
        resampled(CODES, Grid(4, 2, (0, 40), (0, 20), "EPSG:4326"), Grid(2, 2, (0, 40), (0, 20)))


def test_an_unreadable_prj_is_refused_only_where_it_matters(tmp_path):
    write_fields(tmp_path / "a.asc", CODES, GRID, format="esri")
    (tmp_path / "a.prj").write_text("UTM, zone 33")
    np.testing.assert_array_equal(read_field(tmp_path / "a.asc", replace(GRID, crs=None)), CODES)
    with pytest.raises(InputError, match=r"a\.asc.*\.prj"):
        read_field(tmp_path / "a.asc", GRID, notes=[])


def test_the_crs_is_stored_but_is_no_part_of_what_names_a_run():
    assert repr(GRID) == "Grid(nx=4, ny=2, x=(500000, 500040), y=(5400000, 5400020))"
    assert Grid.from_record(asdict(GRID)).crs == GRID.crs
