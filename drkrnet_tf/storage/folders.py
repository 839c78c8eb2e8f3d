"""Output folders: one writer at a time, sets of files that change together, and never a loss of anyone else's file.

A JSON record lists each set's files with their checksums. Only a file that still has its checksum is ever replaced
or removed. A set is written in a hidden folder inside its own, and renaming that to .whole/ commits it. Moving the
files into place then takes no space, and can be finished by any later run.
"""

import errno
import json
import os
import shutil
import socket
import threading
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.storage.atomic import PARTIAL, deferred_stop, flush, whole_file, writing

LOCK = ".drkrnet-lock"
_HOLDER = ".drkrnet-lock-holder"  # a file of its own, since Windows lets nobody else read one that is locked
_WHOLE = ".whole"
_PLAN = ".plan.json"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.EOPNOTSUPP)  # some cluster file systems
_held: set[tuple[int, Path]] = set()


@contextmanager
def claimed(
    folder: str | Path | None, record: str, overwrite: bool = False, outputs: Collection[str] = ()
) -> Iterator[None]:
    """Hold an output folder for a job, and find out now whatever would keep the job from saving its result.

    Nothing is removed: the old result stays until a new one is saved.

    Args:
        folder: Where the job writes, if anywhere.
        record: The file that marks a finished result, such as "summary.json".
        overwrite: Whether one may be replaced. Within the block, `save` and further claims need no `overwrite`.
        outputs: The other files that the job will write.
    """
    if folder is None:
        yield
        return
    folder = Path(folder)
    with _kept_if_used(folder), locked(folder) as ours_already:
        with writing(folder):
            if not ours_already:
                tidy(folder)
            _require_own(folder, record, (*outputs, _WHOLE))
        if (folder / record).exists() and not (overwrite or ours_already):
            raise InputError(
                f"{folder} holds a finished result ({record}). "
                "Choose another folder, or replace it with --overwrite (in Python, overwrite=True)."
            )
        yield


@contextmanager
def claimed_file(path: Path) -> Iterator[None]:
    """For a block that writes one file. A hidden record beside it lets a later run replace it, if it is unchanged."""
    record = f".drkrnet-{path.name}.json"
    with writing(path):
        _require_own(path.parent, record, [path.name])
    yield
    _write_json(path.with_name(record), {"format": "drkrnet file", "files": {path.name: checksum(path)}})


@contextmanager
def whole_folder(folder: Path, record: str) -> Iterator[Path]:
    """Yield an empty folder to fill. Its JSON file `record` gains the other files' checksums, and vouches for them.

    If the block succeeds, they take the place of the files that the old record lists.
    """
    partial = folder / PARTIAL
    with locked(folder), writing(folder):
        tidy(folder)
        partial.mkdir()
        try:
            yield partial
            _seal(partial, record)
            with deferred_stop():
                partial.rename(folder / _WHOLE)
                finish_moving(folder)
        except InputError as error:
            raise InputError(str(error).replace(str(partial), str(folder))) from error
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def tidy(folder: Path) -> None:
    """Deal with what a killed run left in a folder that is now ours."""
    finish_moving(folder)
    shutil.rmtree(folder / PARTIAL, ignore_errors=True)
    for path in folder.glob(f"{PARTIAL}.*"):  # from whole_file
        path.unlink(missing_ok=True)


def finish_moving(folder: Path) -> None:
    """The old record goes first and the new one comes last, so no record ever stands beside a mixture."""
    whole = folder / _WHOLE
    if not whole.is_dir() or (_files(whole) and not (whole / _PLAN).exists()):  # without a plan, they are not ours
        return
    with locked(folder), writing(folder):
        plan = json.loads((whole / _PLAN).read_bytes()) if (whole / _PLAN).exists() else None
        if plan and (whole / plan["record"]).exists():
            record = plan["record"]
            for name in filter(_is_inside, (record, *plan["stale"])):
                (folder / name).unlink(missing_ok=True)
            for name in (*sorted(_files(whole) - {record}), record):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(whole / name, folder / name)
        shutil.rmtree(whole, ignore_errors=True)


def copy_files(folder: Path, record: str, target: Path) -> None:
    """Copy a record, and the files that it lists."""
    for name in (*_checksums(folder, record), record):
        with whole_file(target / name) as partial:
            shutil.copyfile(folder / name, partial)


def remove_files(folder: Path, record: str) -> None:
    """Remove a record, and those of its files that are unchanged."""
    for name in _own_files(folder, record, ()):
        (folder / name).unlink()


def checksum(path: Path) -> str:
    value = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return f"{value:08x}"


def _require_own(folder: Path, record: str, outputs: Collection[str]) -> None:
    """Refuse if `outputs` and a new `record` would take the place of anything but the old record's own files."""
    own = _own_files(folder, record, outputs)
    others = set()
    for name in {record, *outputs, *_checksums(folder, record)}:
        if name not in own and os.path.lexists(folder / name):
            others.add(folder / name)
        for parent in Path(name).parents[:-1]:
            if (folder / parent).is_file() or (folder / parent).is_symlink():
                others.add(folder / parent)
    if others:
        raise InputError(
            f"{listed(sorted(others), 5)}: in the way of the output, and not as an earlier run of this command left "
            "it. Not even --overwrite replaces that. Choose another place for the output, or move that away."
        )


def _own_files(folder: Path, record: str, outputs: Collection[str]) -> list[str]:
    """The files that are as the record has them, and then the record. A link is never one."""
    content = _content(folder / record)
    if not content:
        return []
    own = [name for name, value in _checksums(folder, record).items() if checksum(folder / name) == value]
    if "files" not in content:  # earlier releases listed none for a calibration or a validation
        own = [name for name in outputs if (folder / name).is_file()]
    return [name for name in (*own, record) if not (folder / name).is_symlink()]


def _checksums(folder: Path, record: str) -> dict[str, str]:
    """As the record has them, of those of its files that are there."""
    files = _content(folder / record).get("files", {})
    return {name: value for name, value in files.items() if _is_inside(name) and (folder / name).is_file()}


def _content(record: Path) -> dict:
    """Empty, unless it is a record of this package's."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        content = json.loads(record.read_bytes())
        if content["format"].startswith("drkrnet ") and isinstance(content.get("files", {}), dict):
            return content
    return {}


def _seal(partial: Path, record: str) -> None:
    """After the commit that follows, nothing may stand in the way."""
    folder = partial.parent
    names = sorted(_files(partial) - {record})
    for name in names:
        flush(partial / name)
    checksums = {name: checksum(partial / name) for name in names}
    _write_json(partial / record, json.loads((partial / record).read_bytes()) | {"files": checksums})
    _require_own(folder, record, (*names, _WHOLE))
    _write_json(partial / _PLAN, {"record": record, "stale": sorted(_checksums(folder, record).keys() - names)})


def _write_json(path: Path, content: dict) -> None:
    with whole_file(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _files(root: Path) -> set[str]:
    return {path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()} - {_PLAN}


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


@contextmanager
def _kept_if_used(folder: Path) -> Iterator[None]:
    """A job that fails before it writes anything leaves no new, empty folder behind."""
    is_new = not os.path.lexists(folder)
    try:
        yield
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Make the folder, prove that it takes data, and keep other runs out. Yields whether this thread had it already.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    place = folder.resolve()
    key = (threading.get_ident(), place)
    if key in _held:
        yield True
        return
    lock = FileLock(place / LOCK, blocking=False)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _acquire(lock, folder)
    try:
        _held.add(key)
        with writing(folder):
            (place / _HOLDER).write_text(f"process {os.getpid()} on {socket.gethostname()}", encoding="utf-8")
            flush(place / _HOLDER)
        yield False
    finally:
        _held.discard(key)
        for name in (_HOLDER, LOCK):  # before the release, after which they might be the next holder's
            with suppress(OSError):
                (place / name).unlink()
        lock.release()


def _acquire(lock: FileLock, folder: Path) -> None:
    try:
        lock.acquire()
    except Timeout as error:
        holder = "just starting"
        with suppress(OSError):
            holder = (folder / _HOLDER).read_text(encoding="utf-8")
        raise InputError(
            f"{folder} is in use by another run ({holder}). Wait for it, stop it, or choose another folder."
        ) from error
    except OSError as error:
        if error.errno not in _NO_LOCKS_HERE:
            raise
