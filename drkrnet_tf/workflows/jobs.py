"""What every long job does before and after its work."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import writing
from drkrnet_tf.storage.lock import locked
from drkrnet_tf.training.checkpoint import Checkpoint
from drkrnet_tf.training.monitor import Monitor


def require_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**32:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")


def require_writable(folder: Path) -> None:
    """Find out now, and not when the work is done."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


@contextmanager
def claimed(folder: str | Path | None, record: str, overwrite: bool = False) -> Iterator[None]:
    """Hold an output folder for a job. Find out now if it is unwritable, in use, or holds a finished result.

    `record` is the file that marks one, such as "summary.json". Nothing is removed: the old result stays until a new
    one is saved, and other files stay for good. Within the block, `save` and further claims need no `overwrite`.
    """
    if folder is None:
        yield
        return
    with locked(Path(folder)) as ours_already:
        if (Path(folder) / record).exists() and not (overwrite or ours_already):
            raise InputError(
                f"{folder} holds a finished result ({record}). "
                "Choose another folder, or replace it with --overwrite (in Python, overwrite=True)."
            )
        yield


@contextmanager
def training_job(folder: str | Path | None, job: tuple, progress: bool) -> Iterator[tuple[Monitor, Checkpoint | None]]:
    """The checkpoint is removed once the block, which saves the result, has succeeded."""
    if folder is None:
        yield Monitor(progress), None
        return
    require_writable(Path(folder))
    checkpoint = Checkpoint(Path(folder) / "checkpoint.npz", repr(job))
    yield Monitor(progress, Path(folder) / "logs"), checkpoint
    checkpoint.path.unlink(missing_ok=True)
