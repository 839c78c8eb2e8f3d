import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats import limits
from drkrnet_tf.formats.text import read_text

TEXT = "Brunnen Süd;h (m³)\n1;2\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_reads_the_same_however_it_is_saved(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bytes(range(256)), "binary"),
        (bytes(100), "binary"),
        (TEXT.encode("utf-16")[:-1], "damaged"),
        (TEXT.encode("utf-16-le"), "as UTF-8"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a")


@pytest.mark.parametrize(
    "text", ["1", "Süd;1\n", "a,1\xa0500\n", "µS/cm\t°C\nÄÖÜß\t1\n", "a\u2013b,\u22125\n", "井戸,1\n"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_text_that_is_nothing_like_prose_is_not_taken_for_another_encoding(tmp_path, text, encoding):
    data = text.encode(encoding, errors="replace")
    (tmp_path / "a").write_bytes(data)
    assert read_text(tmp_path / "a") == data.decode(encoding)


def test_a_dos_umlaut_does_not_cost_the_numbers(tmp_path):
    (tmp_path / "a").write_bytes("Süd,12\n".encode("cp850"))
    assert read_text(tmp_path / "a").endswith("d,12\n")


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_a_file_too_large_for_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    with (tmp_path / "a").open("wb") as file:
        file.truncate(10**7)
    with pytest.raises(InputError, match="needs 40 MB of memory, and 10 MB is available"):
        read_text(tmp_path / "a")
