"""What `design` is asked, and what it has to go by: each candidate's readings and the targets, in each sample."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from drkrnet_tf.data_worth.thinning import Network
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.posterior.series_errors import noise_model
from drkrnet_tf.priors.prior import Hyperparameters, first_guesses
from drkrnet_tf.problem.candidates import Candidates
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.keys import suggestion

FEWEST_SAMPLES = 20


@dataclass(frozen=True)
class Request:
    """These are the arguments of `design`."""

    candidates: str | Path | None
    forecasts: Sequence[str]
    field: bool
    sigma: float | None
    samples: int | None

    def __post_init__(self) -> None:
        if self.forecasts and self.field:
            raise InputError("Narrow either the field or some forecasts. Leave out --field or --forecast.")
        if self.sigma is not None and not 0 < self.sigma < np.inf:
            raise InputError(f"sigma is {self.sigma!r}. Give a number above 0.")
        if self.samples is not None and (not isinstance(self.samples, Integral) or self.samples < FEWEST_SAMPLES):
            raise InputError(f"samples is {self.samples!r}. Give a whole number of {FEWEST_SAMPLES} or more.")

    def asked(self, forecasts: Observations | None) -> np.ndarray:
        """The mask of the `forecasts` that count."""
        known = forecasts.names if forecasts else ()
        for name in self.forecasts:
            if name.casefold() not in map(str.casefold, known):
                mend = suggestion(name, dict.fromkeys(known)) if known else "Add [forecasts] to the problem file."
                raise InputError(f"There is no forecast {name!r}. {mend}")
        if not self.forecasts:
            return np.full(len(known), not self.field)
        return np.isin([name.casefold() for name in known], [name.casefold() for name in self.forecasts])


class Targets(NamedTuple):
    """What is to be narrowed: the `forecasts`, or else ln K in the active cells.

    `values` is (samples, targets), after each has been multiplied by its entry in `scales`. That gives every forecast
    the same weight, whatever its unit. One that no sample changes has a scale of 0.
    """

    forecasts: Observations | None
    values: np.ndarray
    scales: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def of_field(cls, fields: np.ndarray, active: np.ndarray) -> "Targets":
        return cls(None, fields[:, active], np.ones(active.sum()))

    @classmethod
    def of_forecasts(cls, forecasts: Observations, samples: np.ndarray) -> "Targets":
        varies = np.ptp(samples, axis=0) > 0
        if not varies.any():
            raise InputError("The forecasts are the same in every sample, so nothing can narrow them. Try --field.")
        scales = np.divide(1, samples.std(0), out=np.zeros(len(forecasts)), where=varies)
        notes = [] if varies.all() else [f"no sample changes the forecasts {listed(forecasts[~varies].names)}."]
        return cls(forecasts, samples * scales, scales, tuple(notes))


@dataclass(frozen=True, eq=False)
class Prospects:
    """`readings` are the candidates', one after another, and then any that are only planned.

    They are (samples, readings), and `whitened`. `network` weighs the problem's own readings, if that can be done,
    given a scale for each target. `well_of_cell` numbers the candidates on a map, if they are wells everywhere.
    """

    problem: Problem
    offered: Candidates
    readings: np.ndarray
    targets: Targets
    network: Callable[[np.ndarray], Network] | None
    notes: tuple[str, ...]
    well_of_cell: np.ndarray | None = None


def blocks_of(groups: Sequence[Observations]) -> list[np.ndarray]:
    """The indices of each group's readings, when one group follows another."""
    ends = np.cumsum([len(group) for group in groups])
    return np.split(np.arange(ends[-1]), ends[:-1])


def whitened(
    problem: Problem,
    groups: Sequence[Observations],
    predicted: np.ndarray,
    sizes: Hyperparameters,
    without: Collection[str] = (),
) -> np.ndarray:
    """The groups' `predicted` readings, scaled so that their errors are independent and of size 1.

    No two groups share an error. `without` names the terms of the noise that `predicted` already holds.
    """
    typical = np.median(predicted, 0)
    readings = predicted - typical
    for group, block in zip(groups, blocks_of(groups), strict=True):
        noise = noise_of(problem, group, typical[block], sizes, without)
        if noise.patterns:
            readings[:, block] = solve_triangular(noise.root, readings[:, block].T, lower=True).T
        else:
            readings[:, block] /= noise.sigma
    return readings


def noise_of(
    problem: Problem, readings: Observations, typical: np.ndarray, sizes: Hyperparameters, without: Collection[str] = ()
) -> Noise:
    """For readings whose values will be near `typical`. `sizes` are those that an inversion has estimated.

    The terms that `without` names are left out.
    """
    model = noise_model(problem, readings, typical)
    if unknown := [level.name for level in model.levels if level.name not in sizes]:
        raise InputError(f"The {unknown[0]} is not given, and no result has estimated it. Give `sigma` as a number.")
    model = replace(model, terms=tuple(term for term in model.terms if term.name not in without))
    return model.at({**first_guesses(model.sizes), **sizes}, typical)


def require_enough(count: int, mend: str) -> None:
    if count < FEWEST_SAMPLES:
        raise InputError(f"The result has only {count} samples to weigh candidates by. {mend}")
