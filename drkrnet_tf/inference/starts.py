"""Do chains from different starts agree? They are compared by their fields, since unlike codes can give one field."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.priors.prior import Prior

STATES = 8  # of each chain
APART = 8.0  # two modes differ by this many times the variance within a chain, in mean square


@dataclass(frozen=True)
class Starts:
    """`shares` are those of the chains that ended in each mode, falling. R-hat and the size are pooled over cells.

    `fall` is that of the mean energy, from the first third of the kept steps to the last.
    """

    chains: int
    shares: list[float]
    r_hat: float
    effective_size: float
    fall: float


def compare_starts(prior: Prior, states: np.ndarray, energies: list[float]) -> Starts:
    """`states` is (steps, chains, dimension)."""
    chosen = states[np.linspace(0, len(states) - 1, STATES).astype(int)].swapaxes(0, 1)
    fields = prior.decoded(chosen.reshape(-1, prior.dimension))[:, prior.known].reshape(len(chosen), STATES, -1)
    means, variances = map(np.array, zip(*map(moments, fields), strict=True))
    within, between = max(variances.mean() * STATES / (STATES - 1), 1e-30), max(means.var(0, ddof=1).mean(), 1e-30)
    tree = hierarchy.linkage(pdist(means, "sqeuclidean") / (means.shape[1] * within), "average")
    sizes = np.bincount(hierarchy.fcluster(tree, APART, "distance"))[1:]
    total = within * (STATES - 1) / STATES + between
    shares = sorted((sizes / len(means)).tolist(), reverse=True)
    first, _, last = map(np.nanmean, np.array_split(energies, 3))
    figures = np.sqrt(total / within), len(means) * total / between, first - last
    return Starts(len(means), shares, *map(float, figures))
