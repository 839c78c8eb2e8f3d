"""What the simulators that start a program share: its template folder, and starting it."""

import os
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.simulator import RunFailed
from drkrnet_tf.storage.lock import LOCK

MAX_BYTES = 500_000_000
RUNS_RECORD = "runs.json"

Template = dict[str, tuple[bytes | None, int]]  # the content and mode of each path; a folder has no content


def read_template(folder: Path) -> Template:
    """The files travel with the simulator, so workers need no shared disk, and later edits cannot reach a job.

    Hidden folders, Python's caches and this package's own output folders are left out.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Name the one that holds the simulator's input files.")
    if (folder / LOCK).exists():
        raise InputError(f"{folder} is an output folder too. Keep the simulator's files in a folder of their own.")
    template: Template = {}
    size = 0
    for parent, folders, files in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _is_left_out(Path(parent, name))]
        for path in (Path(parent, name) for name in (*folders, *files)):
            try:
                size += (status := path.stat()).st_size
                if size > MAX_BYTES:
                    raise InputError(
                        f"{folder} holds more than {MAX_BYTES // 10**6} MB, which every run would copy. "
                        "Move large files elsewhere, and refer to those that are needed by absolute paths."
                    )
                content = path.read_bytes() if path.is_file() else None
            except OSError as error:
                raise InputError(f"{path}: cannot be read ({error.strerror}). Mend it, or move it away.") from error
            template[path.relative_to(folder).as_posix()] = content, status.st_mode & 0o777 | 0o600
    return dict(sorted(template.items()))


def _is_left_out(folder: Path) -> bool:
    ours = any((folder / name).exists() for name in (LOCK, RUNS_RECORD, f"runs/{RUNS_RECORD}"))
    return ours or folder.name.startswith(".") or folder.name == "__pycache__"


def write_template(template: Template, folder: Path) -> None:
    for name, (content, mode) in template.items():
        if content is None:
            (folder / name).mkdir()
        else:
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode)


def find_program(name: str, template: Template) -> str:
    """How a run, in its own folder, must name the program. A bare name is looked up on each worker's PATH."""
    if template.get(Path(name).as_posix(), (None, 0))[0] is not None:
        return os.path.join(".", Path(name))
    return os.path.abspath(name) if os.path.dirname(name) and shutil.which(name) else name


def run_program(arguments: Sequence[str]) -> None:
    """No shell reads the arguments. What the program prints goes to the run's log."""
    try:
        code = subprocess.run(arguments, check=False).returncode
    except OSError as error:
        raise InputError(
            f"The program {arguments[0]!r} cannot be started ({error.strerror}). "
            "Put it in the simulator's folder, or on the PATH (with Dask, every worker's), and make it executable."
        ) from error
    if code:
        raise RunFailed(f"{Path(arguments[0]).name} ended with exit code {code}.")
