"""Problems that are ready to invert, each with the truth that its readings came from."""

import filecmp
import os
import shutil
import tempfile
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.examples.paper import CHANNELS, PAPER_PROBLEMS, write_paper_example
from drkrnet_tf.examples.sites import write_modflow_example, write_pumping_example, write_site_example
from drkrnet_tf.storage.atomic import whole_file


def write_example(name: str, folder: Path, seed: int) -> None:
    """A file that is already in `folder` is never replaced."""
    with tempfile.TemporaryDirectory() as scratch:
        if name in (*PAPER_PROBLEMS, CHANNELS.name):
            write_paper_example(PAPER_PROBLEMS.get(name, CHANNELS), Path(scratch), seed)
        else:
            writers = {"site": write_site_example, "pumping": write_pumping_example, "modflow": write_modflow_example}
            writers[name](Path(scratch), seed)
        files = {file: folder / file.relative_to(scratch) for file in sorted(Path(scratch).rglob("*.*"))}
        for file, place in files.items():
            if os.path.lexists(place) and not (place.is_file() and filecmp.cmp(file, place, shallow=False)):
                raise InputError(f"{place} exists already. Choose another folder, or move that file away.")
        for file, place in files.items():
            if not place.exists():
                with whole_file(place) as partial:
                    shutil.copyfile(file, partial)
