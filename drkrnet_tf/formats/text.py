"""Text files, in the encodings that people save them in."""

import re
from pathlib import Path

from bs4 import UnicodeDammit

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import require_memory

_UNMARKED = ["utf-8", "windows-1252", "latin-1"]  # the last takes any byte, such as a DOS umlaut in a remark
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_COPIES = 4  # the bytes, the text, and what a parser makes of it


def read_text(path: Path) -> str:
    """The text of a UTF-8 or Windows-1252 file, or of one with a byte order mark, with `\\n` ending its lines."""
    path = Path(path)
    read_bytes(path, 0)  # names a file that is missing or cannot be read
    require_memory(_COPIES * path.stat().st_size, f"{path}: reading this file", "Split it, or save less in it.")
    text = UnicodeDammit(read_bytes(path) or b"\n", user_encodings=_UNMARKED).unicode_markup or ""
    text = text.rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if _CONTROL.search(text):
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
