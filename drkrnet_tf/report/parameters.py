"""A control file's parameters before and after an inversion, as tables."""

import numpy as np
from scipy.special import ndtr, ndtri

from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import number, resolving

MOST_NAMED = 60
LEVELS = np.array([[0.05], [0.5], [0.95]])


def parameter_table(parameters: Parameters, draws: np.ndarray | None = None) -> Table:
    """A row for each, or else for the typical member of each group. Without `draws`, it shows only the prior."""
    ends = (np.array([parameters.low, parameters.high]) - parameters.centre) / parameters.std
    before = parameters.centre + parameters.std * ndtri(ndtr(ends[0]) * (1 - LEVELS) + ndtr(ends[1]) * LEVELS)
    after = before if draws is None else np.quantile(draws, LEVELS.ravel(), axis=0)
    narrowing = (after[2] - after[0]) / (before[2] - before[0])
    columns = np.vstack([parameters.values(after), parameters.values(before), narrowing])
    labels = parameters.names if len(parameters.names) <= MOST_NAMED else parameters.groups
    rows = []
    for label in dict.fromkeys(labels.tolist()):
        own = labels == label
        low, median, high, first_low, _, first_high, share = np.median(columns[:, own], 1)
        spec = ".3g" if min(abs(low), abs(high)) < high - low else resolving(high - low)
        name = label if own.sum() == 1 else f"{label}, typical of {own.sum():,}"
        rows.append([name, number(median, spec), f"{number(low, spec)} to {number(high, spec)}"])
        if draws is not None:
            rows[-1] += [f"{number(first_low, spec)} to {number(first_high, spec)}", f"{max(0, 1 - share):.0%}"]
    return Table.of(["Parameter", "Median", "90% interval", "Beforehand", "Narrowed by"][: len(rows[0])], rows)
