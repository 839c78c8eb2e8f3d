import json
import tarfile

import pytest

from tests.released import jobs


@pytest.fixture
def recorded(tmp_path, monkeypatch):
    """Works in a fresh copy of all that the release stored, and gives the values that the release read from it."""
    return _unpacked(jobs.ARCHIVE, tmp_path, monkeypatch)


@pytest.fixture
def recorded_later(tmp_path, monkeypatch):
    """The same for the second release."""
    return _unpacked(jobs.SECOND_ARCHIVE, tmp_path, monkeypatch)


def _unpacked(path, tmp_path, monkeypatch):
    with tarfile.open(path) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads((tmp_path / "recorded.json").read_text())


@pytest.fixture(autouse=True)
def as_released_near_wells(monkeypatch):
    """The release corrected steady heads only inside a well. That changed on purpose, and nothing else may."""
    monkeypatch.setattr("drkrnet_tf.groundwater.steady.NEAR", 0)
