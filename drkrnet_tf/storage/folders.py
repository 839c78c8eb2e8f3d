"""Sets of files that replace their forerunners together or not at all.

A set is written in .partial/, inside its folder, so that the folder's other contents stay where they are. Renaming
that to .whole/ commits it. Moving the files into place then takes no space, and can be finished by any later run.
"""

import json
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import flush, whole_file, writing
from drkrnet_tf.storage.lock import locked
from drkrnet_tf.storage.signals import deferred_stop

_PARTIAL, _WHOLE, _PLAN = ".partial", ".whole", ".plan.json"


@contextmanager
def whole_folder(folder: Path, record: str) -> Iterator[Path]:
    """Yield an empty folder to fill. Its JSON file `record` gains the other files' checksums, and vouches for them.

    If the block succeeds, they take the place of the files that the old record lists.
    """
    partial = folder / _PARTIAL
    with locked(folder), writing(folder):
        tidy(folder)
        partial.mkdir()
        try:
            yield partial
            _seal(partial, record, _listed(folder, record))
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
    shutil.rmtree(folder / _PARTIAL, ignore_errors=True)
    for path in folder.glob(".*.[0-9]*.partial.*"):  # from whole_file
        path.unlink(missing_ok=True)


def finish_moving(folder: Path) -> None:
    """The old record goes first and the new one comes last, so no record ever stands beside a mixture."""
    whole = folder / _WHOLE
    if not whole.is_dir():
        return
    with locked(folder), writing(folder):
        plan = json.loads((whole / _PLAN).read_bytes()) if (whole / _PLAN).exists() else None
        if plan and (whole / plan["record"]).exists():
            for name in (plan["record"], *filter(_is_inside, plan["stale"])):
                (folder / name).unlink(missing_ok=True)
            for name in (*_files(whole, plan["record"]), plan["record"]):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(whole / name, folder / name)
        shutil.rmtree(whole, ignore_errors=True)


def copy_files(folder: Path, record: str, target: Path) -> None:
    """Copy a record, and the files that it lists."""
    for name in (*_listed(folder, record), record):
        with whole_file(target / name) as partial:
            shutil.copyfile(folder / name, partial)


def checksum(path: Path) -> str:
    value = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return f"{value:08x}"


def _seal(partial: Path, record: str, old: list[str]) -> None:
    folder, names = partial.parent, _files(partial, record)
    for name in (*names, record):  # after the commit, nothing may stand in the way
        if (folder / name).is_dir() or any((folder / parent).is_file() for parent in Path(name).parents):
            raise InputError(f"{folder / name}: something else is in its place. Move that, or choose another folder.")
        flush(partial / name)
    content = json.loads((partial / record).read_bytes()) | {"files": {n: checksum(partial / n) for n in names}}
    plan = {"record": record, "stale": sorted(set(old) - set(names))}
    for name, value in ((record, content), (_PLAN, plan)):
        with whole_file(partial / name) as path:
            path.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")


def _files(root: Path, record: str) -> list[str]:
    return sorted({path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()} - {record, _PLAN})


def _listed(folder: Path, record: str) -> list[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):  # a damaged result can be replaced too
        names = json.loads((folder / record).read_bytes())["files"]
        return [name for name in names if _is_inside(name) and (folder / name).is_file()]
    return []


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts
