"""The methods that the experiments compare, and their scores."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.inversion.invert import follow_recipe
from drkrnet_tf.inversion.stages import stages_for
from drkrnet_tf.posterior.recipes import RECIPES, Recipe
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.training.monitor import Monitor

Outcome = tuple[np.ndarray, dict[str, Any]]


@dataclass(frozen=True)
class Method:
    label: str
    recipe: Recipe

    def run(
        self,
        problem: Problem,
        prior: Path,
        seed: int,
        monitor: Monitor,
        surrogate: Path | None = None,
        folder: Path | None = None,
    ) -> Outcome:
        """The samples, and a record. With a `folder`, the posterior is saved there, in place of any earlier one.

        The time is the processor's, as others run alongside. It includes compiling, but not saving.
        """
        stages_for.cache_clear()
        started = time.process_time()
        posterior = follow_recipe(problem, prior, self.recipe, seed, monitor, surrogate)
        found, minutes = posterior.diagnostics, (time.process_time() - started) / 60
        record = {"label": self.label, "cpu_minutes": minutes, "acceptance_rate": found.acceptance_rate}
        record |= {"chi_square": found.chi_square, "effective_sample_size": found.effective_sample_size}
        record |= {"verdict": found.verdict, "reasons": found.reasons}
        if folder is not None:
            dk.save(posterior, folder, overwrite=True)
        posterior.settings["prior"].pop("name")
        return posterior.samples, {**record, "settings": posterior.settings}


METHODS = {
    "paper_pcn": Method("pCN, paper's recipe", replace(RECIPES["paper"], method="pcn")),
    "paper_krnet": Method("DR-KRnet, paper's recipe", RECIPES["paper"]),
    "default_krnet": Method("DR-KRnet, default recipe", RECIPES["default"]),
    "default_pcn": Method("pCN, default recipe", replace(RECIPES["default"], method="pcn")),
}


def scored(samples: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    samples, truth = samples.reshape(-1, truth.size), truth.ravel()
    error, coverage = scores.relative_error(samples.mean(0), truth), scores.coverage(scores.ranks(samples, truth), 0.9)
    return {"error": error, "crps": scores.crps(samples, truth), "coverage90": coverage}
