"""The errors that the package raises on purpose. Each message names the cause and the mend."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """A file, argument or set-up cannot be used as given."""


class NumericalError(RuntimeError):
    """A solve or a fit failed, so there is no answer to give."""


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"This needs the package {name}. Install it with: pip install 'drkrnet-tf[{extra}]'"
        ) from error


def listed(items: Sequence[object], most: int = 12, joint: str = ", ") -> str:
    """The first few, for a message."""
    return joint.join(map(str, items[:most])) + (f" and {len(items) - most:,} more" if len(items) > most else "")
