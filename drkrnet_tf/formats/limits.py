"""Size limits, and the check that something fits in memory before it is allocated."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from drkrnet_tf.errors import InputError

MAX_CELLS = 1024 * 1024
MAX_OBSERVATIONS = 10_000

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_NEGLIGIBLE_BYTES = 2**24  # not worth asking the system, once for each of a thousand small files


def require_memory(n_bytes: int, what: str, mend: str) -> None:
    """Refuse `what`, a phrase that starts the message, if `n_bytes` more do not fit. `mend` ends the message."""
    if n_bytes > _NEGLIGIBLE_BYTES and n_bytes > (available := available_memory()):
        raise InputError(
            f"{what} needs {_in_words(n_bytes)} of memory, and {_in_words(available)} is available. {mend}"
        )


def available_memory() -> int:
    """The bytes that this process can still take, within the limits of its container or batch job."""
    return max(0, min([psutil.virtual_memory().available, *_cgroup_room()]))


def _in_words(n_bytes: int) -> str:
    if n_bytes >= 10**18:
        return "more than a billion GB"
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 10**9 else f"{n_bytes / 1e6:.0f} MB"


def _cgroup_room() -> Iterator[int]:
    """The room under each limit on this process's control groups and their ancestors, which psutil does not see."""
    for line in _lines(_PROC / "self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit, usage, prefix = _CGROUPS, "memory.max", "memory.current", ""
        elif "memory" in controllers.split(","):
            root, limit, usage, prefix = _CGROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / level for level in (own, *own.parents)):
            if (ceiling := _entry(folder / limit)) is not None:
                # Cached files count as used, but the kernel gives them up on demand.
                cache = sum(
                    _entry(folder / "memory.stat", f"{prefix}{age}_file ") or 0 for age in ("active", "inactive")
                )
                yield ceiling - (_entry(folder / usage) or 0) + cache


def _entry(path: Path, key: str = "") -> int | None:
    """The whole number after `key` in a kernel file, if there is one."""
    for line in _lines(path):
        if line.startswith(key) and (words := line.removeprefix(key).split()) and words[0].isdigit():
            return int(words[0])
    return None


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []
