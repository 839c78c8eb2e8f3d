"""Makes stored.tar.xz and interface.json. They stand for users' files and programs, so a failing test is no reason to
make them again. With a checkout of commit 22a78fd in RELEASE, this was run from the project's root:

    PYTHONPATH=RELEASE:. python -P -m tests.released.make
"""

import json
import lzma
import os
import shutil
import signal
import tarfile
import tempfile
import threading
import time
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy import ndimage

import drkrnet_tf as dk
from tests.released import interface, jobs

GRID = "[grid]\nnx = 8\nny = 4\nx = [100.0, 180.0]\ny = [20.0, 68.0]\n"
PRIOR = '[prior]\nmean = 0.0\nvariance = 0.5\nlengths = [40.0, 25.0]\nangle = 20\nmean_std = 0.3\nmodel = "matern32"\n'
FLOWS = {
    "site": """
[flow]
thickness = 2.0
recharge = { file = "recharge.npy", scale = 0.001 }
wells = [{ name = "P1", x = 135.0, y = 50.0, rate = -0.5, radius = 0.1 }]
boundary = { left = { head = [10.0, 10.5] }, top = { flux = 0.01 } }
rivers = [{ line = [[172.0, 22.0], [176.0, 66.0]], stage = [9.0, 9.2], conductance = 1.5 }]
fixed_heads = [{ x = 145.0, y = 26.0, head = 9.6 }]
inactive = [{ x = [100.0, 110.0], y = [56.0, 68.0] }]

[[tests]]
name = "A"
x = 155.0
y = 38.0
pumping = 1.0
radius = 0.08

[[tests]]
name = "B"
unknown_offset = true
wells = [{ x = 125.0, y = 38.0, rate = -1.0 }, { x = 165.0, y = 62.0, rate = 0.4 }]

[observations]
file = "site.csv"
sigma = 0.02
relative_sigma = 0.001
exclude = ["R2"]
""",
    "box": """
[flow]
source = 0.002
boundary = { left = { head = 1.0 }, right = { head = 0.0 } }

[observations]
file = "box.csv"
sigma = 0.05
""",
    "padded": """
[flow]
padding = { cells = 4, growth = 1.3 }

[[tests]]
name = "A"
x = 155.0
y = 38.0
pumping = 1.0

[observations]
file = "padded.csv"
sigma = "estimate"
""",
    "outside": """
[observations]
file = "outside.csv"
sigma = 0.02
""",
}
POINTS = ("115,30", "128,58", "147,45", "163,52")
# What each row says besides its name, place and value.
ROWS = {
    "site": ("kind,test", ["head,"] * 4 + ["drawdown,A"] * 4 + ["drawdown,B"] * 4 + ["lnk,"]),
    "box": ("kind", ["head"] * 4),
    "padded": ("kind", ["drawdown"] * 4),
    "outside": ("kind,time,layer", ["other,1.5,1", "other,3,1", "other,3,2", "other,6,2"]),
}
SCENARIO = """\
recharge = 0.0005
wells = [{ name = "P2", x = 155.0, y = 50.0, pumping = 0.3 }]
points = [{ name = "Wetland", x = 142.0, y = 41.0 }]
threshold = { quantity = "drawdown", above = 0.2 }
"""
COMMAND = """awk '{ print "R" NR "," $1 }' field.txt > predictions.csv\n"""


def write_inputs():
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.standard_normal((81, 4, 8)), (0, 1, 1.5), mode="wrap")
    truth, *fields = (0.7 * smooth / smooth.std()).astype(np.float32)
    np.save("fields.npy", fields)
    np.save("recharge.npy", rng.uniform(0.5, 1.5, truth.shape))
    Path("scenario.toml").write_text(SCENARIO)
    Path("template").mkdir()
    Path("template/run.sh").write_text(COMMAND)
    for name, flow in FLOWS.items():
        Path(f"{name}.toml").write_text(f'title = "The {name} problem"\n\n{GRID}{flow}\n{PRIOR}')
        write_readings(name, {})
        problem = dk.read_problem(f"{name}.toml")
        exact = jobs.row_means(truth) if name == "outside" else dk.simulate(problem, truth[None])[0]
        noisy = exact + 0.02 * rng.standard_normal(len(exact))
        write_readings(name, dict(zip(problem.observations.names, noisy, strict=True)))


def write_readings(problem, values):
    headings, rows = ROWS[problem]
    lines = [f"name,x,y,value,{headings}"]
    for index, row in enumerate(rows):
        name = f"R{index + 1}"
        lines.append(f"{name},{POINTS[index % len(POINTS)]},{values.get(name, 1):.4f},{row}")
    Path(f"{problem}.csv").write_text("\n".join(lines) + "\n")


def stop_half_way(train, folder):
    """Press Ctrl-C once the checkpoint shows half of the steps."""

    def steps_done():
        return max((int(np.load(path)["step"]) for path in Path(folder).glob("checkpoint-*.npz")), default=0)

    def watch():
        while steps_done() < jobs.STEPS // 2:
            time.sleep(0.005)
        signal.raise_signal(signal.SIGINT)

    os.environ["DRKRNET_CHECKPOINT_SECONDS"] = "0"
    threading.Thread(target=watch, daemon=True).start()
    with suppress(KeyboardInterrupt):
        train(folder)
    del os.environ["DRKRNET_CHECKPOINT_SECONDS"]
    assert 0 < steps_done() < jobs.STEPS
    return steps_done()


def store():
    """Run every job. Returns what is known only while they run."""
    jobs.train_prior("network-prior")
    jobs.train_prior("linear-prior", decoder="linear")
    jobs.train_surrogate("surrogate")
    facies = np.where(np.load("fields.npy") > 0.2, 1.0, -0.5)
    dk.train_prior(facies, dimension=4, architecture="appendix", steps=150, folder="facies-prior")
    jobs.drkrnet("invert site.toml --out site-result --samples 40 --steps 100")
    jobs.drkrnet("invert box.toml --prior facies-prior --out facies-result --samples 40 --steps 40")
    dk.save(jobs.invert_outside(), "outside-result")
    return {
        "command": jobs.simulate_by_command(),
        "half-prior": stop_half_way(jobs.train_prior, "half-prior"),
        "half-surrogate": stop_half_way(jobs.train_surrogate, "half-surrogate"),
    }


def read_back():
    found = {name: jobs.read_problem(name) for name in jobs.PROBLEMS}
    found["surrogate"] = jobs.read_surrogate("surrogate")
    for name in jobs.PRIORS:
        found[name] = jobs.read_prior(name)
        found[f"{name}/decoder"] = jobs.call_decoder(tf.saved_model.load(f"{name}/decoder"))
    for name in jobs.RESULTS:
        found[name] = jobs.read_result(dk.load(name))
        model = tf.saved_model.load(f"{name}/posterior")
        found[f"{name}/posterior"] = model.sample_with_seed(3, 7)
    for name in ("site-result", "facies-result"):
        found[f"{name}/predict"] = jobs.predict(name)
        for file_format in jobs.EXPORTS:
            with tempfile.TemporaryDirectory() as out:
                found[f"{name}/{file_format}"] = jobs.export(name, file_format, out)
    return found


def pack(target):
    """Logs are left out, since their names hold the machine's. One long window lets repeated weights cost nothing."""
    for logs in list(Path().glob("*/logs")):
        shutil.rmtree(logs)
    with lzma.open(target, "wb", preset=8) as packed, tarfile.open(fileobj=packed, mode="w") as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=lambda entry: entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False))


if __name__ == "__main__":
    interface.FROZEN.write_text(json.dumps(interface.describe(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        recorded = store() | read_back()
        Path("recorded.json").write_text(json.dumps(jobs.plain(recorded)))
        pack(jobs.ARCHIVE)
