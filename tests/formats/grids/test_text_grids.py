import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import read_field, read_raster

FIELD = np.array([[1.5, 2, 3], [4, -5, 6]])  # the southern row first
GRID = Grid(3, 2, (100, 130), (200, 210))
ESRI = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ndx 10\ndy 5\n"
NORTH_FIRST = "4 -5 6\n1.5 2 3\n"
COLUMN = "1.5\n2\n3\n4\n-5\n6\n"
PERMX = "PERMX\n1.5 2 3\n4 -5 6 /\n"


def coord(xs, ys):
    return "SPECGRID\n3 2 1 1 F /\nCOORD\n" + "".join(f"{x} {y} 0 {x} {y} 1\n" for y in ys for x in xs) + "/\n"


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "field.dat").write_text(text, encoding="utf-8")
        return tmp_path / "field.dat"

    return file


SPELLINGS = {
    "esri": ESRI + NORTH_FIRST,
    "esri centres": "NCOLS 3\nNROWS 2\nXLLCENTER 105\nYLLCENTER 202.5\nCELLSIZE 10 5\n4 -5\n6 1.5 2 3\nNOTES\n",
    "esri decimal commas": ESRI.replace("100", "100,0") + NORTH_FIRST.replace(".", ","),
    "sgems": "3 2 1\n1\nk\n" + COLUMN,
    "sgems title": "site (3x2x1)\n1\nk\n" + COLUMN,
    "gslib bare": "Results\n1\nPERMX\n" + COLUMN,
    "gslib blank title": "\n1\n5% quantile\n" + COLUMN,
    "sgsim": "SGSIM Realizations\n 1 3 2 1 105. 202.5 0.5 10. 5. 1. 1\nvalue\n" + COLUMN,
    "sgsim defaults": "SGSIM Realizations\n 1 3 2 1 0.5 0.5 0.5 1. 1. 1. 1\nvalue\n" + COLUMN,
    "gslib coordinates": "t\n3\nX\nY\nk\n"
    + "".join(f"{105 + 10 * i} {202.5 + 5 * j} {FIELD[j, i]}\n" for i in range(3) for j in (1, 0)),
    "eclipse": "-- in mD / cell\nNOECHO\nPERMX -- kx\n1.5 1*2 3 -- south\n4 -5 6\n/ done\nECHO\n",
    "eclipse dimens": "DIMENS\n3 2 1 /\nGRID\nDX\n6*10 /\n" + PERMX,
    "eclipse copied": PERMX + "COPY\n PERMX PERMY /\n/\nMULTIPLY\n 'PERMY' 2 /\n/\n",
    "eclipse edit of another": PERMX + "MULTIPLY\n PERMZ 0.1 /\n/\n",
    "eclipse j north": coord(range(4), range(3)) + PERMX,
    "eclipse j south": coord(range(4), [2, 1, 0]) + "PERMX\n" + NORTH_FIRST + "/\n",
    "eclipse map axes": "MAPAXES\n0 -9 0 0 9 0 /\n" + coord(range(4), range(3)) + "PERMX\n" + NORTH_FIRST + "/\n",
    "matrix": NORTH_FIRST,
    "titled": "Layer 1 K, 2024/01/02\n# m/d\n\n" + NORTH_FIRST + "# end\n",
    "wrapped": "4 -5\n6\n1.5 2\n3\n",
    "run on": "4 -5 6 1.5\n2 3\n",
    "one line": "4 -5 6 1.5 2 3",
    "one column": "4\n-5\n6\n1.5\n2\n3\n",
    "one column with decimal commas": "4,0\n-5,0\n6,0\n1,5\n2,0\n3,0\n",
    "fortran": " 0.40D+01-0.50D+01 0.60d+01\n 0.15+001 2. 3\n",
    "internal": "INTERNAL FACTOR 0.5 IPRN 1\n8 -10 12\n3 4 6\n",
    "iprn first": "INTERNAL IPRN 1 FACTOR 0.5\n8 -10 12\n3 4 6\n",
    "iprn alone": "internal iprn 3\n" + NORTH_FIRST,
    "factor zero": "INTERNAL FACTOR 0\n" + NORTH_FIRST,
    "modflow-2005": "INTERNAL,5D-1,(FREE),-1 HK\n8 -10 12\n3 4 6\n",
    "fixed control record": "        11       0.5(3F5.0)      -1  K of the top layer\n8 -10 12\n3 4 6\n",
    "nested format": "11 0.5(3(1X,F5.1)) -1\n   8.0 -10.0  12.0\n   3.0   4.0   6.0\n",
    "scale factor": "INTERNAL 1 (1P3E9.1) -1\n  4.0E+00 -5.0E+00  6.0E+00\n  1.5E+00  2.0E+00  3.0E+00\n",
    "remarks": "4 -5 6 row 1\n1.5, 2, 1*3 row 2\n",
    "long remarks": "4;-5;6;by the river, approx. 1,200 m long\n1,5;2;3;(south)\n",
    "remark after a wrapped row": "4 -5\n6 north\n1.5 2\n3 south\n",
    "commas": '4,-5,6,\n"1.5", 2, 3,\n,,,\n',
    "semicolons": "sep=;\nA;B;C\n4;\N{MINUS SIGN}5;6\n1,5;2;3\n",
    "three decimals": "4,000;-5,000;6,000\n1,500;2,000;3,000\n",
    "quoted decimal commas": '4,-5,"6,0"\n"1,5",2,3\n',
    "r": '"","V1","V2","V3"\n"1",4,-5,6\n"2",1.5,2,3\n',
    "tabs": "4\t-5\t6\n1,5\t2\t3\n",
    "pandas": ",0,1,2\n0,4,-5,6\n1,1.5,2,3\n",
    "pandas without index": "0,1,2\n4,-5,6\n1.5,2,3\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_field(file, spelling):
    notes = []
    np.testing.assert_array_equal(read_field(file(SPELLINGS[spelling]), GRID, notes=notes), FIELD)
    assert all("read as a map" in note for note in notes)


@pytest.mark.parametrize("spelling", ["esri centres", "sgsim", "gslib coordinates"])
def test_the_place_is_read(file, spelling):
    assert read_raster(file(SPELLINGS[spelling])).grid == GRID


@pytest.mark.parametrize(
    "spelling",
    ["matrix", "wrapped", "sgems title", "eclipse dimens", "pandas without index", "r", "quoted decimal commas"],
)
def test_a_file_that_shows_its_shape_needs_none(file, spelling):
    np.testing.assert_array_equal(read_raster(file(SPELLINGS[spelling])).values, [FIELD])


@pytest.mark.parametrize(
    "text",
    [
        ESRI + "NODATA_value -5\n" + NORTH_FIRST,
        ESRI + "NODATA_value -3.4028234663852886e+38\n" + NORTH_FIRST.replace("-5", "-3.402823e38"),
        ESRI + NORTH_FIRST.replace("-5", "-9999"),
        NORTH_FIRST.replace("-5", "-999.9"),
        "3 2 1\n1\nk\n" + COLUMN.replace("-5", "-9966699"),
        "ACTNUM\n4*1 0 1 /\n" + PERMX,
        PERMX.replace("-5", "1*"),
        NORTH_FIRST.replace("-5", "1E30"),
        "4,,6\n1.5,2,3\n",
        "4\t\t6\n1.5\t2\t3\n",
        "4,#N/A,6\n1.5,2,3\n",
        "4;#NV;6\n1,5;2;3\n",
        "3 2 1\n1\nk\n" + COLUMN.replace("-5", "-99"),
    ],
)
def test_no_data_becomes_nan(file, text):
    np.testing.assert_array_equal(read_field(file(text), GRID, notes=[]), np.where(FIELD == -5, np.nan, FIELD))


def test_minus_99_among_its_like_is_a_value(file):
    assert read_raster(file("2 1 1\n1\nbase\n-99\n-97.5\n")).values.tolist() == [[[-99, -97.5]]]


@pytest.mark.parametrize("labels", ["", "0,1,2\n"])
def test_a_row_of_empty_cells_is_kept_if_the_grid_needs_it(file, labels):
    field = read_field(file(labels + ",,\n1.5,2,3\n"), GRID)
    np.testing.assert_array_equal(field, [FIELD[0], [np.nan] * 3])


@pytest.mark.parametrize("seed", range(40))
def test_any_spreadsheet_reads_the_same(file, seed):
    rng = np.random.default_rng(seed)
    ny, nx = (int(n) for n in rng.integers(3, 9, 2))
    field = rng.normal(size=(ny, nx)) * 10.0 ** rng.integers(-13, 6)
    field[rng.random((ny, nx)) < 0.2] = np.nan
    separator, mark = [",.", ";,", ";.", "\t.", "\t,"][seed % 5]
    quote, gap = rng.choice(["", '"']), rng.choice(["", "NaN", "#N/A"])
    cells = [[gap if np.isnan(v) else f"{quote}{v:.9g}{quote}".replace(".", mark) for v in row] for row in field[::-1]]
    text = rng.choice(["", "K of layer 1\n", "# m/s\n\n"]) + "\n".join(map(separator.join, cells))
    np.testing.assert_allclose(read_field(file(text), Grid(nx, ny)), field, rtol=1e-8)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_slip_of_the_keyboard_gives_a_field_or_a_message_that_names_the_file(file, spelling):
    rng, text = np.random.default_rng(0), SPELLINGS[spelling]
    for place in rng.integers(len(text), size=40):
        slip = rng.choice(["", *"\n ,;/*-#0e."])
        path = file(text[:place] + slip + text[place + rng.choice([0, 1, 5, 999]) :])
        try:
            assert read_field(path, GRID).shape == GRID.shape
        except InputError as error:
            assert str(error).startswith(str(path))


def test_whole_numbers_with_nan_are_not_gslib(file):
    values = read_raster(file("1 1 1\n1 1 1\nnan 1-1\n")).values
    np.testing.assert_array_equal(values[0, 0], [np.nan, 1, -1])


def test_realisations_are_layers_in_columns_or_in_turn(file):
    columns = "2 1 1\n2\nsim__real0\nsim__real1\n1 3\n2 4\n"
    for text in (columns, "2 1 1\n1\nk\n1\n2\n3\n4\n"):
        assert read_raster(file(text)).values.tolist() == [[[1, 2]], [[3, 4]]]
    assert read_raster(file(columns), variable="SIM__REAL1").values.tolist() == [[[3, 4]]]


def test_a_vertical_section_has_its_top_in_the_highest_row(file):
    for text in ("DIMENS\n3 1 2 /\nPERMX\n" + NORTH_FIRST + "/", "3 1 2\n1\nk\n" + COLUMN):
        np.testing.assert_array_equal(read_field(file(text), GRID), FIELD)
        with pytest.raises(InputError, match="vertical section, and the grid is a map"):
            read_field(file(text), Grid(3, 2, crs="EPSG:25832"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (PERMX, "a map or a vertical section"),
        ("INTERNAL 1.0 (3F5.2) -1\n    0  250  350\n  150  250  350\n", "line 2: .*scales 250"),
        ("11 1.0(3(1X,G9.2))\n 1.5 2.5 3.5\n 1.5 25E1 3.5\n", "line 3: .*scales 25E1"),
        ("INTERNAL 1.0 (1P,3F5.1) -1\n 15.0 25.0 35.0\n 15.0 25.0 35.0\n", "line 2: .*scales 15.0"),
        ("words only\n", "no rows of numbers"),
        (ESRI + "4 -5 6\n1.5 2.O 3\n", "line 8: '2.O' is not a number"),
        (ESRI + "4 -5 6\n1.5 2\n", "line 8: this row holds 2 values"),
        (ESRI + "4 -5 6\n", "takes 6 values, but 3"),
        (PERMX + "EQUALS\n ACTNUM 0 1 1 1 1 1 1 /\n/\n", "line 4: EQUALS changes ACTNUM"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1: '#DIV/0!' is not a number"),
        ("1,2,3\n4,5,#NAME?\n", "line 2: '#NAME"),
        ("-,-,3\n4,5,6\n", "line 1: '-' is not a number"),
        ('1,2,3\n4,"1,234.5",6\n', "line 2: '1,234.5' seems to have a thousands"),
        ('1,2,3\n4,"1,234",6\n', "line 2: '1,234' seems"),
        ("1;2;3\n0,5;1.234,5;6\n", "line 2: '1.234,5' seems"),
        ("1\t2\t3\n4\t1 234.5\t6\n", "line 2: '1 234.5' seems"),
        ("850\t2\t3\n4\t1,234\t6\n", "line 2: '1,234' seems"),
        (ESRI.replace("dx 10\n", "") + NORTH_FIRST, "no DX or CELLSIZE"),
        (ESRI.replace("100", "105") + NORTH_FIRST, "covers x = 105 to 135.*covers x = 100 to 130"),
        (ESRI.replace("ncols 3", "ncols 3000000000000"), "memory"),
        ("9000000 9000000 1\n1\nk\n1\n", "memory"),
        ("PERMX\n99999999999999*1 /\n", "memory"),
        ("3 2 1\n1\nk\n1\n2\n", "6 cells, but 2"),
        ("3 2 1\n2\nk\n" + COLUMN, "line 2: 2 variables are announced, but 1"),
        ("1 1 1\n2\nk\nporosity\n1 2\n", "several variables: k, porosity"),
        ("wells\n3\nx\ny\nk\n0 0 1\n3 7 2\n", "scattered"),
        (PERMX + PERMX.replace("X", "Y"), "several variables: PERMX, PERMY"),
        (PERMX + "MULTIPLY\n PERMX 2 /\n/\n", "line 4: MULTIPLY changes PERMX"),
        (PERMX + "BOX\n1 1 1 1 1 1 /\nPERMX\n7 /\n", "second time"),
        (PERMX.replace("/", ""), "closing slash"),
        (PERMX.replace("-5", "five"), "line 3: 'five'"),
        ("1 2\n3 4\n5 6\n", "nx = 2, ny = 3.*nx = 3, ny = 2"),
        ("1 2 3 4\n5 6 7 8\n", "nx = 4, ny = 2.*nx = 3, ny = 2"),
        ("1 2 3\n4 5\n", "line 2: this line holds 2 values"),
        ("1 2 3\n4 1_0 6\n", "line 2"),
        ("4 -5 six\n1.5 2 3\n", "line 1: 'six' is not a number"),
        ("4 -5 6 E+01\n1.5 2 3\n", r"line 1: 'E\+01' is not a number"),
        ("INTERNAL FACTOR two\n" + NORTH_FIRST, "line 1: 'two' is not a number"),
        (PERMX + "INCLUDE\n'absent.inc' /\n", r"line 4: .*absent\.inc is not there"),
        (PERMX + "GDFILE\n'site.EGRID' /\n", "line 4: GDFILE"),
        ("1\n2\n3\n", "3 values.*takes 6"),
        (NORTH_FIRST * 2, "2 layers"),
        ("x,y,k\n1,1,5\n2,1,6\n", "table of points"),
    ],
)
def test_faults_are_named(file, text, message):
    with pytest.raises(InputError, match=rf"field\.dat.*({message})"):
        read_field(file(text), GRID)


def test_each_layer_has_the_factor_of_its_own_control_record(file):
    text = "INTERNAL FACTOR 2\n" + NORTH_FIRST + "INTERNAL IPRN 1 FACTOR 3\n" + NORTH_FIRST
    np.testing.assert_array_equal(read_raster(file(text), shape=GRID.shape).values, [2 * FIELD, 3 * FIELD])


def test_eclipse_includes_are_followed_from_the_decks_folder(file, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/a b.inc").write_text("PORO\n6*0.2 /\nINCLUDE\n sub/b.inc /\nINCLUDE 'field.dat' /\n")
    (tmp_path / "sub/b.inc").write_text("ACTNUM\n4*1 0 1 /\n")
    deck = file(PERMX + "INCLUDE -- cells\n 'sub\\a b.inc' /\n--INCLUDE\n-- 'old.inc' /\n")
    np.testing.assert_array_equal(read_field(deck, GRID, notes=[]), np.where(FIELD == -5, np.nan, FIELD))
    assert read_field(deck, GRID, variable="PORO", notes=[])[0, 0] == 0.2
    for text, message in (
        ("\nMULTIPLY\n PERMX 2 /\n/\n", "line 2: MULTIPLY"),
        ("ACTNUM\n\n5*1 l /\n", "line 3: 'l'"),
        ("6*1 /\n", "starts with numbers"),
    ):
        (tmp_path / "sub/b.inc").write_text(text)
        with pytest.raises(InputError, match=rf"b\.inc.*{message}"):
            read_field(deck, GRID)


def test_a_larger_matrix_is_not_folded_into_layers(file):
    text = ("1 " * 64 + "\n") * 64
    with pytest.raises(InputError, match="nx = 64, ny = 64"):
        read_field(file(text), Grid(32, 32), layer=0)


def test_a_table_with_a_column_of_text_is_no_array_with_remarks(file):
    with pytest.raises(InputError, match="line 2: 'sand' is not a number"):
        read_raster(file("well,depth,soil,k\n7,2.5,sand,1.5\n9,3.5,clay,0.1\n"))


def test_coordinates_around_a_matrix_are_not_values(file):
    with pytest.raises(InputError, match="hold coordinates"):
        read_raster(file(",5,15,25\n105,1,2,3\n115,4,5,6\n125,7,8,9\n"))


def test_a_column_without_a_shape_asks_for_one(file):
    with pytest.raises(InputError, match="--shape"):
        read_raster(file(COLUMN))
