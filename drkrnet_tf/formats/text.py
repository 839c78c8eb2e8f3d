"""Text files, in the encodings that people save them in."""

import codecs
import math
import re
from pathlib import Path

from charset_normalizer import from_bytes

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import require_memory

_NARROW = ["utf_8", "cp1252", "latin_1"]  # the last takes any byte, such as a DOS umlaut in a remark
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # only these put zero bytes in text
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_COPIES = 4  # the bytes, the text, and what a parser makes of it


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with `\\n` ending its lines."""
    path = Path(path)
    read_bytes(path, 0)  # names a file that is missing or cannot be read
    require_memory(_COPIES * path.stat().st_size, f"{path}: reading this file", "Split it, or save less in it.")
    data = read_bytes(path).removeprefix(codecs.BOM_UTF8)
    # The library scores text as prose, which a table is not. So no score is too poor, and valid UTF-8 always wins.
    matches = from_bytes(data, cp_isolation=_WIDE if b"\0" in data else _NARROW, threshold=math.inf)
    match = next((match for match in matches if match.encoding == "utf_8"), matches.best())
    text = str(match).lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if match is None or _CONTROL.search(text):
        raise InputError(f"{path}: this is a binary or damaged file, where text is expected. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a pipe or a device. Save its content to a file, and name that.")
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from error
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). Check its permissions, or close it elsewhere."
        ) from error
