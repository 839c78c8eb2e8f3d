"""What every long job does before and after its work."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from drkrnet_tf.storage.folders import claimed
from drkrnet_tf.training.checkpoint import Checkpoint
from drkrnet_tf.training.devices import is_chief
from drkrnet_tf.training.monitor import Monitor


@dataclass(frozen=True)
class TrainingJob:
    """`folder` is where to save the result. Of several workers, only the chief has one, or a checkpoint."""

    folder: Path | None
    monitor: Monitor
    checkpoint: Checkpoint | None


@contextmanager
def training_job(
    folder: str | Path | None, record: str, outputs: Collection[str], settings: tuple, progress: bool, overwrite: bool
) -> Iterator[TrainingJob]:
    """Claim the folder. The checkpoint is removed once the block, which saves the result, has succeeded."""
    if folder is None or not is_chief():
        yield TrainingJob(None, Monitor(progress), None)
        return
    checkpoint = Checkpoint(Path(folder), repr(settings))
    with claimed(folder, record, overwrite, outputs):
        yield TrainingJob(Path(folder), Monitor(progress, Path(folder) / "logs"), checkpoint)
        checkpoint.remove()
