"""Each command's processor seconds: as a new process, and again in this one, which has loaded the libraries.

The large input is the tutorial's site, with 100 x 60 cells, and the small one is that site on 25 x 15.
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main
from drkrnet_tf.examples import write_example
from tools.benchmark.timing import Row, process

OF_A_SITE = (
    "check @problem.toml",
    "invert @problem.toml --out @result --overwrite",
    "solve @problem.toml @result/mean.npy --out @solved.csv",
    "predict @problem.toml @result @scenario.toml --out @prediction --overwrite",
    "design @problem.toml @result --count 3 --out @design --overwrite",
    "track @problem.toml @result --porosity 0.2 --time 1yr --out @track --overwrite",
    "export @result --format esri --out @gis --overwrite",
    "report @result/report.html @track/tracking.html --out @joined.html",
)
TRAINING = (
    "prior train @fields.npy --scale lnk --decoder network --steps 100 --out @prior --overwrite",
    "surrogate train @problem.toml --steps 100 --out @surrogate --overwrite",
    "amortise @problem.toml --steps 100 --out @network --overwrite",
)
REPEATING = (
    "calibrate @problem.toml --truths 2 --out @calibration --overwrite",
    "validate @problem.toml --out @validation --overwrite",
)
INPUTS = {  # an @ stands for the input's folder
    "small": ("site", (*OF_A_SITE, *REPEATING)),
    "large": ("site", OF_A_SITE),
    "pumping": ("pumping", ("diagnose @problem.toml --out @diagnosis --overwrite",)),
    "tp1": ("tp1", tuple(line.replace("@problem.toml", "@problem.toml --prior tp1") for line in TRAINING)),
}


def measure(out: Path) -> Iterator[Row]:
    for name, (example, lines) in INPUTS.items():
        folder = out / "every-command" / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        write_example(example, folder, 7)
        if name == "small":
            _coarsen(folder / "problem.toml")
        if name == "tp1":
            np.save(folder / "fields.npy", dk.load("tp1").sample(1000))
        for line in lines:
            words = [word.replace("@", f"{folder}/") for word in line.split()]
            as_process = process("drkrnet_tf", *words)["processor_seconds"]
            started = time.process_time()
            with redirect_stdout(StringIO()):
                main(words, standalone_mode=False)
            yield {"input": name, "command": words[0], "process": as_process, "within": time.process_time() - started}


def _coarsen(file: Path) -> None:
    text = file.read_text(encoding="utf-8").replace("nx = 100", "nx = 25").replace("ny = 60", "ny = 15")
    text = text.replace('active = "thickness.tif"', "").replace('"thickness.tif"', "12.0")
    file.write_text(text, encoding="utf-8")
