"""A control file's parameters: the prior of those that are adjustable, and how all the others follow from them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.simulators.pest.control import PARAMETER_COLUMNS, ControlFile, Rows, fortran_number
from drkrnet_tf.simulators.pest.matrices import positions, read_covariance, read_ensemble

NAME = "parameters"
NEGLIGIBLE = 1e-6  # an eigenvalue of a correlation matrix
MOST_NEGATIVE = 1e-3  # of the largest eigenvalue, which rounding can explain


class ParameterTable:
    """All of them, in the file's order. Each is its `ratio` times its parent, which is itself unless it is tied."""

    def __init__(self, control: ControlFile) -> None:
        rows = control.rows("parameter data", PARAMETER_COLUMNS)
        is_tie = (rows.words("parchglim") == "") & (rows.words("parval1") == "")  # a line with just two names
        ties = dict(zip(rows[is_tie].words("parnme"), rows[is_tie].words("partrans"), strict=True))
        self.rows = rows = rows[~is_tie]
        self.names = rows.names("parnme")
        kinds = rows.words("partrans")
        rows.refuse(~np.isin(kinds, ["log", "none", "fixed", "tied"]), "partrans must be log, none, fixed or tied")
        rows.refuse(rows.numbers("dercom", 1) > 1, "a dercom above 1 cannot be honoured. Keep just one command")
        self.initial = rows.numbers("parval1")
        self.scale, self.offset = rows.numbers("scale", 1), rows.numbers("offset", 0)
        self.is_adjustable = np.isin(kinds, ["log", "none"])
        self.is_fixed = kinds == "fixed"
        if not self.is_adjustable.any():
            raise InputError(f"{control.path}: no parameter is adjustable. Give some a partrans of log or none.")
        is_tied = kinds == "tied"
        named = [ties.get(name, parent) for name, parent in zip(self.names, rows.words("partied"), strict=True)]
        self._parents = pd.Index(self.names).get_indexer(np.where(is_tied, named, self.names))
        is_sound = (self._parents >= 0) & ~is_tied[self._parents] & (self.initial[self._parents] != 0)
        rows.refuse(is_tied & ~is_sound, "it must be tied to a parameter that is not tied, and does not start at 0")
        self._ratios = np.divide(self.initial, self.initial[self._parents], out=np.ones(len(rows)), where=is_tied)

    def values(self, parameters: Parameters, changes: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of all of them, for one sample. `columns` are the places of the `parameters` in this table."""
        values = self.initial.copy()
        values[columns] = parameters.values(changes)
        return values[self._parents] * self._ratios


def read_prior(control: ControlFile, table: ParameterTable) -> tuple[Parameters, str]:
    """Also a note on where it came from. An ensemble gives way only to a covariance that it could be drawn from."""
    options = control.options
    parameters = _from_bounds(control, table.rows[table.is_adjustable])
    note = "Without ++parcov or ++ies_par_en, the parameters are independent in the prior."
    covariance = None
    if "parcov" in options:
        covariance = read_covariance(control.file(options["parcov"]), parameters.names)
        parameters = replace(parameters, std=np.sqrt(covariance.diagonal()) * _per_unit(parameters.is_log))
        note = f"The prior's covariance is that of {options['parcov']}."
    if "ies_par_en" in options:
        changes = _ensemble(control, table, parameters)
        scaled = changes / parameters.std
        is_alike = 0.7 < np.mean(scaled**2) ** 0.5 < 1.3 and np.mean(scaled.mean(0) ** 2) < 0.1 + 3 / len(scaled)
        if covariance is None or not is_alike:
            note = f"The prior is normal, with the mean and covariance of the {len(changes):,} realisations in "
            return _like_ensemble(parameters, changes), f"{note}{options['ies_par_en']}."
        note += f" It tells more than {options['ies_par_en']}, which agrees with it."
    if covariance is not None:
        parameters = _correlated(parameters, covariance, control.file(options["parcov"]))
    return parameters, note


def _per_unit(is_log: np.ndarray) -> np.ndarray:
    """PEST's logarithms are to base 10."""
    return np.where(is_log, np.log(10), 1.0)


def _from_bounds(control: ControlFile, rows: Rows) -> Parameters:
    rows = Rows(rows.cells.iloc[np.argsort(pd.factorize(rows.words("pargp"))[0], kind="stable")])
    initial, lower, upper = (rows.numbers(column) for column in ("parval1", "parlbnd", "parubnd"))
    is_log = rows.words("partrans") == "log"
    rows.refuse(lower >= upper, "parlbnd is not below parubnd. Part them, or make it fixed")
    rows.refuse((initial < lower) | (initial > upper), "parval1 lies outside its bounds. Correct one of them")
    rows.refuse(is_log & (lower <= 0), "a log parameter needs a parlbnd above 0. Raise that, or set partrans to none")
    sigmas = fortran_number(control.options.get("par_sigma_range", "4"))
    if not 0 < sigmas < np.inf:
        raise InputError(f"{control.path}: par_sigma_range must be a number above 0. Correct it.")
    zeros = np.zeros(len(rows))
    parameters = Parameters(
        NAME,
        "log parameters (and shift of the others)",
        "parameter",
        GaussianField(0.0, 1.0, None),
        mask=np.ones(len(rows), bool),
        names=rows.words("parnme"),
        groups=rows.words("pargp"),
        initial=initial,
        is_log=is_log,
        centre=zeros,
        std=zeros,
        low=zeros,
        high=zeros,
    )
    low, high = parameters.changes(lower), parameters.changes(upper)
    stated = rows.numbers("standard_deviation", np.nan) * _per_unit(is_log)
    rows.refuse(stated <= 0, "standard_deviation must be above 0. Correct it, or make the parameter fixed")
    std = np.where(np.isnan(stated), (high - low) / sigmas, stated)
    if not control.is_on("ies_enforce_bounds", True):
        low, high = zeros - np.inf, zeros + np.inf
    return replace(parameters, std=std, low=low, high=high)


def _correlated(parameters: Parameters, covariance: sparse.csr_array, path: Path) -> Parameters:
    """Each set of parameters that covariances join becomes a block."""
    covariance.eliminate_zeros()
    labels = connected_components(covariance, directed=False)[1]
    sizes = np.bincount(labels)
    require_memory(40 * int(sizes.max()) ** 2, f"{path}: a block of {sizes.max():,}", "Give a prior ensemble instead.")
    blocks = [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes > 1)]
    patterns = []
    for members in blocks:
        block = covariance[members][:, members].toarray()
        std = np.sqrt(np.diag(block))
        correlation = block / np.outer(std, std)
        variances, axes = np.linalg.eigh(correlation)
        if variances[0] < -MOST_NEGATIVE * variances[-1] or not np.allclose(correlation, correlation.T, atol=1e-4):
            names = listed(parameters.names[members].tolist(), 3)
            raise InputError(f"{path}: the covariance of {names} is not symmetric and positive definite. Mend it.")
        kept = np.flatnonzero(variances > NEGLIGIBLE)[::-1]
        patterns.append((axes[:, kept] * np.sqrt(variances[kept])).T.astype(np.float32))
    order = np.concatenate([np.flatnonzero(sizes[labels] == 1), *blocks])
    columns = ("names", "groups", "initial", "is_log", "centre", "std", "low", "high")
    ordered = {name: getattr(parameters, name)[order] for name in columns}
    return replace(parameters, patterns=tuple(patterns), **ordered)


def _ensemble(control: ControlFile, table: ParameterTable, parameters: Parameters) -> np.ndarray:
    """The changes of each realisation."""
    path = control.file(control.options["ies_par_en"])
    ensemble = read_ensemble(path)
    if path.suffix.lower() == ".csv" and not control.is_on("ies_csv_by_reals", True):
        ensemble = ensemble.T
    changes = parameters.changes(ensemble.to_numpy()[:, positions(path, list(ensemble), parameters.names)])
    is_faulty = ~np.isfinite(changes).all(0) | (changes == changes[:1]).all(0)
    if is_faulty.any():
        names = listed(parameters.names[is_faulty].tolist(), 5)
        raise InputError(f"{path}: the values of {names} are missing, all alike, or have no logarithm. Mend them.")
    is_changed = (np.abs(ensemble.reindex(columns=table.names) - table.initial) > 1e-5 * np.abs(table.initial)).any()
    words = f"it is fixed, and yet has other values in {path.name}. Make it adjustable, or remove it from there"
    table.rows.refuse(table.is_fixed & is_changed.to_numpy(), words)
    return changes


def _like_ensemble(parameters: Parameters, changes: np.ndarray) -> Parameters:
    """The ensemble keeps to the bounds already, so the normal is widened until it has that spread when cut off."""
    mean, spread = changes.mean(0), changes.std(0, ddof=1)
    scaled = (changes - mean) / (spread * np.sqrt(len(changes) - 1))
    if len(scaled) > scaled.shape[1]:
        scaled = np.linalg.qr(scaled, "r")
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    patterns = (axes[:, variances > NEGLIGIBLE][:, ::-1].T @ scaled).astype(np.float32)
    centre, std = mean, spread
    for _ in range(8):
        ends = ((np.array([parameters.low, parameters.high]) - centre) / std).clip(-8, 8)
        heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / np.diff(ndtr(ends), axis=0)
        shift = heights[0] - heights[1]
        narrowing = np.sqrt(1 + ends[0] * heights[0] - ends[1] * heights[1] - shift**2)
        centre, std = (mean - std * shift).clip(parameters.low, parameters.high), spread / narrowing
    return replace(parameters, centre=centre, std=std, patterns=(patterns,), realisations=len(changes))
