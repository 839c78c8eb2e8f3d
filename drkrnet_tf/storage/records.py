"""Versioned JSON records and named arrays: the two kinds of file that saved objects consist of."""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import checksum, finish_moving

FORMAT_VERSION = 1
_FOR_PEOPLE = (".html", ".png", ".nc")  # never read back, so they may be edited
_WORD_START = r"(?<![^\s'\"(=])"
_ROOT = re.compile(_WORD_START + r"(?:[A-Za-z]:)?[/\\]")
_SEPARATOR = re.compile(r"[/\\](?=\S)")


def write_record(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    """Its notes and settings are written without absolute paths."""
    record = {"format": f"drkrnet {kind}", "format_version": FORMAT_VERSION, **content}
    record |= {key: without_folders(record[key]) for key in ("notes", "settings") if key in record}
    with whole_file(path) as partial:
        partial.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def without_folders(value: Any, base: Path | None = None) -> Any:
    """Text, or lists and dicts of it, as it may be handed on.

    A path within `base`, by default the working folder, is made relative to that. Any other absolute path loses its
    folders. Their names may hold spaces, so the disk is asked where they end.
    """
    if isinstance(value, Mapping):
        return {key: without_folders(item, base) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [without_folders(item, base) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if not isinstance(value, str):
        return value
    text = re.sub(_WORD_START + re.escape(f"{base or Path.cwd()}{os.sep}"), "", value)
    for root in reversed(list(_ROOT.finditer(text))):
        ends = [separator.end() for separator in _SEPARATOR.finditer(text, root.end())]
        if folder_ends := [end for end in ends if os.path.isdir(text[root.start() : end])]:
            text = text[: root.start()] + text[folder_ends[-1] :]
    return text


def read_record(path: Path, kind: str) -> dict[str, Any]:
    """The record's content, once the arrays and networks that it vouches for are found unchanged."""
    finish_moving(path.parent)
    if not path.is_file() and any(path.parent.glob("checkpoint-*.npz")):
        raise InputError(f"{path.parent} holds a training run that has not finished. Repeat its command to finish it.")
    if not path.is_file():
        raise InputError(f"{path.parent} is not a saved {kind}: it has no {path.name}. Name the folder that holds one.")
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        found, version = record.pop("format"), int(record.pop("format_version"))
        files = {path.parent / name: value for name, value in record.pop("files", {}).items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise _damaged(path) from error
    if found != f"drkrnet {kind}":
        raise InputError(f"{path} holds a {found}, not a {kind}. Name the folder of a saved {kind}.")
    require_version(path, version)
    for file, value in files.items():
        if file.suffix not in _FOR_PEOPLE and file.is_file() and checksum(file) != value:
            raise _damaged(file)
    return record


def require_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade drkrnet-tf."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """While an object is rebuilt from the record at `path`, an entry that is missing or misshapen means damage."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path) from error


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with whole_file(path) as partial:
        np.savez(partial, allow_pickle=False, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() or not all(name.endswith(".npy") for name in archive.zip.namelist()):
                raise ValueError("not an intact archive of arrays")
            return {name: archive[name] for name in archive.files}
    except (OSError, ValueError, TypeError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise _damaged(path) from error


def write_array(path: Path, array: np.ndarray) -> None:
    with whole_file(path) as partial:
        np.save(partial, array, allow_pickle=False)


def read_array(path: Path) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise _damaged(path) from error


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is missing or damaged. Restore it from a copy, or make it again in an empty folder.")
