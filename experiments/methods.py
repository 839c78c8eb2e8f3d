"""The methods that the experiments compare. This file imports TensorFlow only when one is run."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.physics.problem import Problem

Outcome = tuple[np.ndarray, dict[str, Any]]


@dataclass(frozen=True)
class Method:
    label: str
    options: dict[str, Any]

    def run(self, problem: Problem, prior: Path, seed: int, logs: Path, progress: bool = False) -> Outcome:
        """The samples, and a record. Its time is the processor's, since another method runs alongside."""
        invert, started = dk.invert, time.process_time()
        posterior = invert(problem, prior, seed=seed, logs=logs, progress=progress, **self.options)
        found, minutes = posterior.diagnostics, (time.process_time() - started) / 60
        record = {"label": self.label, "cpu_minutes": minutes, "acceptance_rate": found.acceptance_rate}
        record |= {"chi_square": found.chi_square, "verdict": found.verdict, "reasons": found.reasons}
        posterior.settings["prior"].pop("name")
        return posterior.samples, {**record, "settings": posterior.settings}


METHODS = {
    "paper_pcn": Method("pCN, paper's recipe", {"recipe": "paper", "method": "pcn"}),
    "paper_krnet": Method("DR-KRnet, paper's recipe", {"recipe": "paper"}),
    "default_krnet": Method("DR-KRnet, default recipe", {}),
    "default_pcn": Method("pCN, default recipe", {"method": "pcn"}),
}


def prepare_process() -> None:
    """The second process takes half the cores, and leaves Ctrl-C to the first, which then ends it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threads = str(max(1, (os.cpu_count() or 2) // 2))
    os.environ.update(TF_NUM_INTRAOP_THREADS=threads, TF_NUM_INTEROP_THREADS="1", OMP_NUM_THREADS=threads)
