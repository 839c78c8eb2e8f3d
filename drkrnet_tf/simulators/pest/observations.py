"""A control file's observations and prior information: which are readings or forecasts, and what their noise is."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.reading.bounds import PEST_GROUPS
from drkrnet_tf.simulators.pest.control import (
    EQUATION_COLUMNS,
    OBSERVATION_COLUMNS,
    ControlFile,
    Rows,
    fortran_number,
)
from drkrnet_tf.simulators.pest.matrices import positions, read_covariance

ROUND = 1e-4  # the share by which a round number may be missed
_TERM = re.compile(
    r"([-+]*)([\d.]+(?:[ed][-+]?\d+)?)\*(?:log\(([^()]+)\)|([^+*]+?))(?=[-+]+[\d.]+(?:[ed][-+]?\d+)?\*|$)"
)

Equation = list[tuple[float, str, bool]]  # each term's factor and parameter, and whether it takes the log10 of that


class ObservationTable:
    """`names` are those of all the observations, and `equations` are the prior information that counts as readings.

    `by_weight` marks the `readings` whose sigma is only 1 / weight, and `correlation` is that of their noise.
    """

    def __init__(self, control: ControlFile) -> None:
        self.rows = control.rows("observation data", OBSERVATION_COLUMNS)
        self.names = self.rows.names("obsnme")
        self.rows.refuse(self.rows.numbers("weight") < 0, "its weight is below 0. Correct it")
        is_strict = ~np.isin(self.rows.words("drop_violations"), ["", "nan", "false", "0", "0.0"])
        self.rows.refuse(is_strict, "drop_violations cannot be honoured. Empty it, and give the bound a high weight")
        information = control.rows("prior information", EQUATION_COLUMNS)
        self.regularisation = int(sum(np.sum(_regularises(rows)) for rows in (self.rows, information)))
        information = information[~_regularises(information)]
        parts = [equation.replace(" ", "").partition("=") for equation in information.words("equation")]
        is_faulty = np.array([not left or bool(_TERM.sub("", left)) for left, _, _ in parts], bool)
        information.refuse(is_faulty, "the equation cannot be read. Write it as in 2.0 * log(k1) - 1.0 * r = 0.5")
        self.equations = {
            name: _equation(part[0]) for name, part in zip(information.words("pilbl"), parts, strict=True)
        }
        as_readings = information.cells.rename(columns={"pilbl": "obsnme"}).assign(obsval=[part[2] for part in parts])
        rows = Rows(pd.concat([self.rows.cells, as_readings]).fillna(""))
        rows.names("obsnme")
        self.readings, self.by_weight = _readings(rows[(rows.numbers("weight") > 0) & ~_regularises(rows)])
        self.correlation = sparse.eye_array(len(self.readings), format="csr")
        if "obscov" in control.options and len(self.readings):
            covariance = read_covariance(control.file(control.options["obscov"]), np.array(self.readings.names))
            sigma = np.sqrt(covariance.diagonal())
            self.readings, self.by_weight = replace(self.readings, sigma=sigma), np.zeros(len(sigma), bool)
            self.correlation = (covariance / sigma / sigma[:, None]).tocsr()
        wanted = np.array([*dict.fromkeys(control.options.get("forecasts", "").lower().replace(",", " ").split())], str)
        chosen = positions(f"{control.path}, for ++forecasts,", self.names.tolist(), wanted)
        self.forecasts = outputs_named(wanted, self.rows.words("obgnme")[chosen]) if len(wanted) else None


def _regularises(rows: Rows) -> np.ndarray:
    return np.char.startswith(rows.words("obgnme"), "regul")


def _equation(text: str) -> Equation:
    terms = _TERM.findall(text)
    return [
        ((-1) ** signs.count("-") * fortran_number(size), logged or plain, bool(logged))
        for signs, size, logged, plain in terms
    ]


def outputs_named(names: np.ndarray, groups: np.ndarray) -> Observations:
    nowhere = np.full(len(names), np.nan)
    points = Observations.heads_at(tuple(names.tolist()), nowhere, nowhere)
    return replace(points, kind=np.full(len(names), "output"), labels=tuple(groups.tolist()))


def _readings(rows: Rows) -> tuple[Observations, np.ndarray]:
    """A row that has both `less_than` and `greater_than` gives two. A group's name overrules those columns."""
    names, groups = rows.words("obsnme"), rows.words("obgnme")
    stated = rows.numbers("standard_deviation", np.nan)
    rows.refuse(stated <= 0, "standard_deviation must be above 0. Correct it, or empty it")
    sigma = np.where(np.isnan(stated), 1 / rows.numbers("weight"), stated)
    above, below = PEST_GROUPS["above"], PEST_GROUPS["below"]
    by_group = np.array([group.startswith(above) - group.startswith(below) for group in groups.tolist()], int)
    upper, lower = (np.where(by_group, np.nan, rows.numbers(name, np.nan)) for name in ("less_than", "greater_than"))
    rows.refuse(lower > upper, "greater_than exceeds less_than. Correct one of them")
    is_plain = np.isnan(upper) & np.isnan(lower)
    values = np.full(len(rows), np.nan)
    values[is_plain] = rows[is_plain].numbers("obsval")
    values = np.column_stack([values, upper, lower])
    row, column = np.nonzero(np.isfinite(values))
    sides = np.choose(column, [by_group[row], -1, 1])
    readings = replace(outputs_named(names[row], groups[row]), value=values[row, column], sigma=sigma[row])
    return replace(readings, sides=tuple(sides.tolist())), np.isnan(stated[row])


def balance_phi(seen: Observations, initial: Callable[[], np.ndarray]) -> bool:
    """Whether the weights were set to give each group its share of phi, at the `initial` values' outputs.

    A person states noise in round numbers. Balancing gives no round weights, but makes each group's phi round, or its
    share of the whole, or its ratio to the smallest, or its phi for each reading.
    """
    if np.all(_is_round(seen.sigma) | _is_round(1 / seen.sigma)):
        return False
    _, group, counts = np.unique(seen.groups, return_inverse=True, return_counts=True)
    phi = np.bincount(group, (seen.misfit(initial()) / seen.sigma) ** 2)
    phi, counts = phi[phi > 0], counts[phi > 0]
    candidates = [phi, phi / counts]
    if len(phi) > 1:
        candidates += [phi / phi.sum(), phi / phi.min()]
    return bool(len(phi)) and any(_is_round(one).all() for one in candidates)


def _is_round(values: np.ndarray) -> np.ndarray:
    return np.isclose(values, [float(f"{value:.2g}") for value in values], ROUND, 0)


def with_estimated_noise(seen: Observations, chosen: np.ndarray) -> Observations:
    """Each group's `chosen` readings get one unknown level. Within a group, their weights keep their ratios."""
    typical = pd.Series(np.where(chosen, seen.sigma, np.nan)).groupby(seen.groups).transform("median").to_numpy()
    worth = np.where(chosen, (typical / seen.sigma) ** 2, 1)
    return replace(seen, sigma=np.where(chosen, np.nan, seen.sigma), averaged=tuple(worth.tolist()))
