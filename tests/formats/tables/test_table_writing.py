import csv

import numpy as np
import pytest

from drkrnet_tf.formats.tables import read_table, write_table


def test_numbers_keep_their_precision_and_their_sign(tmp_path):
    columns = {"x": np.array([5552159.071, -1e-13]), "h": np.float32([312.0012, np.nan]), "n": [np.int64(-3), None]}
    write_table(tmp_path / "t.csv", columns)
    assert (tmp_path / "t.csv").read_text() == "x,h,n\n5552159.071,312.0012,-3\n-1e-13,,\n"


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " \t=A1", "\r=A1", "a;=A1", "a\n=A1", 'a;"=A1"'])
def test_text_never_starts_a_formula(tmp_path, text, separator):
    write_table(tmp_path / "t.csv", {"x": [1.0], text: [text]})
    with (tmp_path / "t.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write_table(tmp_path / "t.csv", {"x": [1]})
    with pytest.raises(ValueError):
        write_table(tmp_path / "t.csv", {"x": [1, 2], "y": [1]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["x\n1\n"]


def test_what_is_written_reads_back(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(100):
        names = ["".join(rng.choice(list('ab1 ,;"=-#%|\xe9\n'), rng.integers(6))).strip() for _ in range(5)]
        x, y = rng.normal(size=(2, 5)) * 10.0 ** rng.integers(-15, 15, (2, 5))
        write_table(tmp_path / "t.csv", {"name": names, "x": x, "y": y})
        table = read_table(tmp_path / "t.csv", ["name", "x", "y"])
        assert (table.texts(0), table.numbers(1).tolist(), table.numbers(2).tolist()) == (names, list(x), list(y))
