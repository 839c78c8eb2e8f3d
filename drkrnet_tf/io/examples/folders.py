"""Which files of a folder are fields, and in what order."""

import re
from pathlib import Path

from drkrnet_tf.errors import InputError

_NOT_A_FIELD = re.compile(
    r"^[._~]|~$|^(readme|licen[cs]e|copying|notes?|changelog)\b|^(thumbs\.db|desktop\.ini)$"
    r"|\.(prj|xml|aux|ovr|tfw|pgw|wld|qml|clr|cpg|dbf|md|rst|pdf|docx?|html?|json|toml|ya?ml|log|par|dbg|bak"
    r"|py|ipynb|r|m|sh|bat)$",
    re.IGNORECASE,
)


def field_files(source: Path) -> list[Path]:
    """A file itself, or a folder's files with real2 before real10, less notes, scripts and GIS side files."""
    if not source.is_dir():
        return [source]
    try:
        files = [path for path in source.iterdir() if not path.is_dir() and not _NOT_A_FIELD.search(path.name)]
    except OSError as error:
        raise InputError(f"{source}: cannot be listed ({error.strerror}). Check its permissions.") from error
    if not files:
        raise InputError(f"{source}: the folder holds no field files. Name the folder that holds them directly.")
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name
