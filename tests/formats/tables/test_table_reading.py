import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables import layout, read_table, reading
from drkrnet_tf.formats.tables.layout import split_regular

HEADINGS = ["name", "x", "y", "value"]
PLAIN = "name,x,y,value\nA,1500.5,20,312.595\nB,2,-3.25,0.001\n"
NUMBERS = [[1500.5, 2], [20, -3.25], [312.595, 0.001]]
SAME = {
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "semicolons and points": PLAIN.replace(",", ";"),
    "tabs and decimal commas": PLAIN.replace(",", "\t").replace(".", ","),
    "doubled tabs": "name\tx\ty\tvalue\nA\t\t1500.5\t20\t312.595\nB\t2\t\t-3.25\t0.001\n",
    "spaces after commas": PLAIN.replace(",", " , "),
    "white space": PLAIN.replace(",", "   "),
    "units in white space": "name x (m) y [m] value\nA 1500.5 20 312.595\nB 2 -3.25 0.001",
    "names of two words": "name       x      y    value\nMW 1  1500.5     20  312.595\nB          2  -3.25    0.001",
    "markdown": "|name|x|y|value|\n|--|--|--|--|\n|A|1500.5|20|312.595|\n|B|2|-3.25|0.001|",
    "titles": "Heads at x and y, May 2024,,,\nRound,2,2024,\n,,,\n# x, y: metres\n" + PLAIN,
    "units row": PLAIN.replace("value\n", "value\n,m,m,m a.s.l.\n"),
    "footer": PLAIN + "\nAverage,,,156.3\nSource: survey of 12 May, 2024\n",
    "totals": PLAIN + "Total,1502.5,16.75,312.596\n",
    "repeated header": PLAIN.replace("B", "name,x,y,value\nB"),
    "commented header": "# " + PLAIN.replace(",", " "),
    "commented row": PLAIN + "#C,1,2,3\n",
    "trailing comment": PLAIN.replace("595", "595 # new, deeper"),
    "numbered names": PLAIN.replace("A", "#1").replace("B", "#2"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "excel hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "quotes": PLAIN.replace("A", '"A, ""old""\nwell"').replace("1500.5", '"1,500.5"'),
    "stray quote": PLAIN.replace("A", '"A'),
    "thousands": PLAIN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "spaced thousands": PLAIN.replace(",", ";").replace(".", ",").replace("1500,5", "1 500,500"),
    "typography": PLAIN.replace("-", "\u2212").replace("1500", "1\xa0500").replace("0.001", "1D-3"),
    "full-width digits": PLAIN.replace("-3.25", "\uff0d\uff13\uff0e\uff12\uff15"),
    "row names": 'name x y value\n"1" "A" 1500.5 20 312.595\n"2" "B" 2 -3.25 0.001',
    "gslib": "Heads\n3\nx\ny\nvalue\n1500.5 20 312.595\n2 -3.25 0.001",
}


def columns_of(table):
    headings = [heading.split(" ")[0] for heading in table.headings]
    return [table.numbers(headings.index(name)).tolist() for name in HEADINGS[1:]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "t.csv", HEADINGS, **options)

    return read


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_numbers(read, form):
    assert columns_of(read(SAME[form])) == NUMBERS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_windows_encodings(read, encoding):
    table = read(PLAIN.replace("A", "Br\xfccke").replace("\n", "\r\n").encode(encoding))
    assert (table.texts(0), columns_of(table)) == (["Br\xfccke", "B"], NUMBERS)


def test_skipped_lines_are_reported(read):
    assert "line 4" in read(SAME["commented row"]).notes[0]


def test_a_first_row_of_gaps_is_not_taken_for_a_title(read):
    table = read("Survey of 2024\n1.5 NA NA\n4.5 5.5 6.5\n7.5 8.5 9.5\n")
    np.testing.assert_equal([table.numbers(0), table.numbers(2)], [[1.5, 4.5, 7.5], [np.nan, 6.5, 9.5]])


def test_an_empty_cell_between_aligned_columns_stays_in_place(read):
    table = read("x    y    value  sigma\n1.0  2.0         0.1\n3.0  4.0  5.0    0.2\n")
    np.testing.assert_equal([table.numbers(2), table.numbers(3)], [[np.nan, 5], [0.1, 0.2]])


def test_an_ambiguous_number_needs_evidence_or_a_setting(read):
    text = "x\ty\tvalue\n1\t2\t1,234\n"
    with pytest.raises(InputError, match=r"line 2, column 'value'.*decimal = "):
        read(text).numbers(2)
    assert read(text, decimal=",").numbers(2) == [1.234]
    assert read(text, decimal=".").numbers(2) == [1234]
    assert read(text.replace("\t2", "\t2,5")).numbers(2) == [1.234]
    assert read('x,y,value\n0.5,2,"1,234"\n').numbers(2) == [1234]
    with pytest.raises(InputError, match="thousands"):
        read("x;y;value\n0,5;2;1.234\n").numbers(2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("0.001", "dry"), "line 3, column 'value': 'dry' is not a number"),
        (PLAIN.replace("0.001", "inf"), "line 3.*not a number"),
        (PLAIN.replace("0.001", "1e999"), "line 3.*not a number"),
        (PLAIN.replace("0.001", "<0.5"), "line 3.*not a number"),
        (PLAIN.replace("0.001", "0,001"), "line 3: this row has 5 cells"),
        (PLAIN.replace("0.001", "10\xb3"), "line 3.*not a number"),
        (PLAIN.replace("0.001", "(0.5)"), "line 3.*not a number"),
        (PLAIN.replace("0.001", "0.5-"), "line 3.*not a number"),
        (PLAIN.replace("0.001", "#DIV/0!"), "line 3.*not a number"),
        (PLAIN.replace("1500.5,20,312.595", "1500.5 m,20 m,312.595 m"), "line 2, column 'x': '1500.5 m' is not"),
        ("about 1000.5 2.5 3.5\n4.5 5.5 6.5\n7.5 8.5 9.5\n", "line 1: this row has 4 cells, and the table has 3"),
        (PLAIN + "C;1;2;3\n", "line 4"),
        ("x y value sigma\n1 2 3 4\n10.5 20.5 30.5\n", "line 3: this row has 3 cells"),
        ("name,x,y,value\n", "no rows"),
        ("", "no rows"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PK\x03\x04cut short", "cannot be read as an xlsx"),
    ],
)
def test_faults_are_refused_with_their_place(read, content, message):
    with pytest.raises(InputError, match=r"t\.csv.*" + message):
        columns_of(read(content))


def test_too_many_rows_are_refused(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        read(PLAIN)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for name, last in (("May", 0.001), ("June", "dry")):
        sheet = book.create_sheet(name)
        for row in (["Heads"], [], HEADINGS, [35, 1500.5, 20, 312.595], ["B", "2", "-3,25", last]):
            sheet.append([None, *row])
        sheet["B4"].number_format = "0000"
    book.save(path := tmp_path / "t.xlsx")
    table = read_table(path, HEADINGS)
    assert (table.texts(1), columns_of(table)) == (["0035", "B"], NUMBERS)
    assert "not June" in table.notes[0]
    with pytest.raises(InputError, match="sheet June, row 5, column 'value'"):
        columns_of(read_table(path, HEADINGS, sheet="june"))
    with pytest.raises(InputError, match="May, June"):
        read_table(path, HEADINGS, sheet="July")


def test_a_workbook_gives_dates_and_times_as_iso_text(tmp_path):
    moments = {
        date(2024, 2, 1): "2024-02-01",
        datetime(2024, 2, 1, 8, 30, 5): "2024-02-01 08:30:05",
        datetime(2024, 2, 1, 8, 30, 5, 250_000): "2024-02-01 08:30:05.250000",
        time(0, 0): "00:00:00",
        timedelta(hours=26, seconds=1.5): "26:00:01.500",
    }
    book = openpyxl.Workbook()
    book.active.append(["time", "value"])
    for moment in moments:
        book.active.append([moment, 1.5])
    book.active["A3"].number_format = "dd/mm/yy hh:mm"
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", ["time", "value"]).texts(0) == list(moments.values())


@pytest.mark.parametrize("seed", range(12))
def test_pandas_splits_a_long_table_as_it_would_be_split_line_by_line(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    odd = ["", "#C,1,2,3", "name,x,y,value", "pump stopped", "C,1,2", "NA, 1 ,,", '"a,b",1,"2",3', "Sum,1,2,3", ",,,4"]
    odd += ["S\xfcd\xa0,1,2,3", "#1,1,2,3", "C,1,2,3 # late", "C,1,2,3,,", " D 1, 1, 2, 3", "#N/A,1,2,3", '"",1,2,3']
    lines = [f"W{i},{i},{rng.normal():.3f},{rng.normal():.4e}" for i in range(400)]
    for line in [*odd, '"two\nC,1,2,3\nlines",1,2,3'][: 16 + seed % 2]:
        lines.insert(rng.integers(290, len(lines)), line)
    text = "\n".join(["Logger 7", "name,x,y,value", *lines, "Total,1,2,3", "End"]).replace(",", ",;\t|"[seed % 4])
    handed_over = []

    def counted(lines, separator):
        handed_over.extend(lines)
        return split_regular(lines, separator)

    monkeypatch.setattr(layout, "split_regular", counted)
    table = read(text)
    assert handed_over or seed % 2
    monkeypatch.setattr(layout, "regular_lines", lambda *_: [])
    expected = read(text)
    assert table.cells.tolist() == expected.cells.tolist()
    assert table.lines.tolist() == expected.lines.tolist()
    assert table.notes == expected.notes


def test_a_fault_deep_in_a_long_table_is_given_its_line(read):
    lines = ["name,x,y,value", *["A,1,2,3.5"] * 5000]
    lines[4000] = "A,1,2,dry"
    with pytest.raises(InputError, match="line 4001, column 'value'"):
        columns_of(read("\n".join(lines)))


def test_a_workbook_is_refused_by_its_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 100_000)
    with pytest.raises(InputError, match="unpacks to"):
        read_table(tmp_path / "t.xlsx")


def test_random_tables_in_random_dialects_read_exactly(read):
    rng = np.random.default_rng(0)
    for _ in range(200):
        separator, mark = str(rng.choice([",", ", ", ";", "\t", " ", "   "])), str(rng.choice([".", ","]))
        values = (rng.normal(size=(rng.integers(1, 6), 3)) * 10.0 ** rng.integers(0, 7, 3)).round(rng.choice([1, 2, 4]))
        values[np.abs(values * 1000 - np.round(values * 1000)) < 1e-6] += 0.00001  # never three decimals
        quote = '"' if mark in separator or rng.random() < 0.2 else ""
        rows = [[quote + str(value).replace(".", mark) + quote for value in row] for row in values]
        has_header = rng.random() < 0.7
        lines = [separator.join(row) for row in [HEADINGS[1:]] * has_header + rows]
        for extra in ("", "# checked, twice; by hand"):
            lines.insert(rng.integers(len(lines) + 1), extra)
        text = str(rng.choice(["", "Survey of 2024\n"])) + str(rng.choice(["\n", "\r\n"])).join(lines)
        table = read(text)
        assert [table.numbers(column).tolist() for column in range(table.width)] == values.T.tolist(), text


def test_damaged_tables_raise_only_input_errors(read):
    rng = np.random.default_rng(1)
    for form in SAME.values():
        for _ in range(8):
            text = list(form)
            for place in rng.integers(len(text), size=4):
                text[place] = str(rng.choice(["", *',;"\n\t #.-e']))
            try:
                table = read("".join(text))
                [table.numbers(column) for column in range(table.width)]
            except InputError as error:
                assert "t.csv" in str(error)
