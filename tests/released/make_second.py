"""Makes second.tar.xz: the kinds of stored data that came after the first release. A failing test is no reason to make
it again. With the package of commit 6ad393a in RELEASE, and mf6 on the PATH, this was run from the project's root:

    PYTHONPATH=RELEASE:. python -P -m tests.released.make_second
"""

import json
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.special import exp1

import drkrnet_tf as dk
from tests.released import jobs
from tests.released.make import GRID, PRIOR, pack, stop_half_way

SIZES = """
[flow]
recharge = 0.002
boundary = { left = { head = 1.0 }, right = { head = 0.0 } }

[observations]
file = "heads.csv"
sigma = "estimate"

[forecasts]
file = "ahead.csv"

[prior]
mean = 0.0
variance = "estimate"
lengths = "estimate"

[[unknowns]]
name = "recharge"
scales = "recharge"
std = 0.3
"""
BOX = """
[flow]
source = 0.002
boundary = { left = { head = 1.0 }, right = { head = 0.0 } }

[observations]
file = "heads.csv"
sigma = 0.05
"""
PUMPING = """
[flow]
storage = 1e-3
padding = { cells = 6, growth = 1.8 }

[[tests]]
name = "A"
x = 135.0
y = 38.0
pumping = 1.0

[observations]
file = "drawdowns.csv"
kind = "drawdown"
sigma = 0.01

[[unknowns]]
name = "storage"
scales = "storage"
std = 0.5
"""


def write_inputs():
    Path("sizes.toml").write_text(GRID + SIZES)
    Path("box.toml").write_text(GRID + BOX + PRIOR)
    Path("pumping.toml").write_text(GRID + PUMPING + PRIOR)
    Path("ahead.csv").write_text("name,x,y\nWetland,142,41\n")
    places = [(x, y) for x in (115, 135, 155, 165) for y in (26, 62)]
    noise = 0.03 * np.random.default_rng(0).standard_normal(len(places))
    heads = [1 - (x - 100) / 80 + 0.001 * (x - 100) * (180 - x) for x, _ in places] + noise
    rows = [f"{x},{y},{head:.3f}\n" for (x, y), head in zip(places, heads, strict=True)]
    Path("heads.csv").write_text("x,y,value\n" + "".join(rows))
    rows = [
        f"O{x},{x},38,{time},{exp1((x - 135) ** 2 * 1e-3 / (4 * time)) / (4 * np.pi):.3f}\n"
        for x in (115, 165)
        for time in (0.2, 0.5, 1, 2)
    ]
    Path("drawdowns.csv").write_text("name,x,y,time,value\n" + "".join(rows))
    jobs.drkrnet("example modflow valley")


def store():
    """Run every job, and return what the release reads from its own files."""
    for name in ("sizes", "pumping"):
        jobs.drkrnet(f"invert {name}.toml --out {name}-result --samples 40 --steps 40")
    jobs.drkrnet(jobs.INVERT_MODFLOW)
    with patch("drkrnet_tf.amortised.network.WIDTH", 16):  # a SavedModel opens whatever its width
        jobs.amortise("network")
    found = {name: jobs.read_further(dk.load(name)) for name in jobs.LATER_RESULTS}
    found["network"] = jobs.read_network("network")
    found["half-network"] = stop_half_way(jobs.amortise, "half-network")
    return found


def shrink():
    """Two of the reports go, and the checkpoint's large matrices repeat their first numbers, so that they pack well."""
    for name in ("pumping-result", "modflow-result"):
        Path(name, "report.html").unlink()
    path = "half-network/checkpoint-regression.npz"
    arrays = dict(np.load(path))
    large = {name: array for name, array in arrays.items() if array.size > 10_000}
    np.savez(path, **arrays | {name: np.resize(array.flat[:1009], array.shape) for name, array in large.items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        Path("recorded.json").write_text(json.dumps(jobs.plain(store())))
        shrink()
        pack(jobs.SECOND_ARCHIVE)
