"""The samples of a result, once they are known to belong to the problem that they are used with."""

from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.samples import match_problem
from drkrnet_tf.inversion.saving import load
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK


def posterior_of(result: Posterior | str | Path) -> Posterior:
    """`result` is a posterior or its folder."""
    posterior = result if isinstance(result, Posterior) else load(Path(result))
    if not isinstance(posterior, Posterior):
        raise InputError(f"{result} is not the result of an inversion. Name the folder that `drkrnet invert` wrote.")
    return posterior


def matched_samples(problem: Problem, posterior: Posterior) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Those of ln K and each other unknown, by name, for the built-in solver; and a note if the flow has changed."""
    notes = match_problem(problem, posterior.grid, posterior.samples, posterior.settings)
    return {LNK: posterior.samples, **posterior.unknowns}, notes


def typical_sizes(posterior: Posterior) -> dict[str, float]:
    return {name: float(np.median(draws)) for name, draws in posterior.sizes.items()}
