"""Users' files as bytes, or as text in the encodings that people save, and errors that name the file at fault."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import require_memory

_UNMARKED = ["utf-8", "windows-1252", "latin-1"]  # the last takes any byte, such as a DOS umlaut in a remark
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_COPIES = 4  # the bytes, the text, and what a parser makes of it


def read_text(path: Path) -> str:
    """The text of a UTF-8 or Windows-1252 file, or of one with a byte order mark, with `\\n` ending its lines."""
    from bs4 import UnicodeDammit  # slow to import, and some commands read no text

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


@contextmanager
def decoding(path: Path, kind: str, mend: str = "save or copy it again") -> Iterator[None]:
    """Turn a library's failure into a message. Decoders raise errors of every type on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = (str(error.__cause__ or error).splitlines() or [type(error).__name__])[0][:160]
        if isinstance(error, AttributeError | TypeError):  # whose words are about Python
            reason = "it has another structure"
        raise InputError(
            f"{path}: cannot be read as {kind} ({reason}). It may be damaged or cut short: {mend}."
        ) from error


@contextmanager
def blamed(place: str | Path) -> Iterator[None]:
    """Put `place` before the message of an error that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
