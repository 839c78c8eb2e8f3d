"""What an inversion found, as tables of medians and 90% intervals, for the report and the terminal."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.statistics import capped, forecast_band, moments, spread_out
from drkrnet_tf.groundwater.wells import efficiencies
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.assumptions import acts_alone, stated_values
from drkrnet_tf.report.parameters import parameter_table
from drkrnet_tf.report.tables import MOST_ROWS, Table, identity
from drkrnet_tf.report.wording import QUANTITIES, effect_of, field_symbol, labelled, number, resolving, with_unit

NORMAL_90 = 1.645  # standard deviations from the centre to an end of the interval
NORMAL_QUANTILES = ndtri(np.arange(0.5, 1000) / 1000)
RANGE_SAMPLES = 20  # enough for the range over the cells
LEAST_SPREAD = 1e-4  # of ln K, in an aquifer that is not uniform
LEAST_SHARE = 0.15  # of a forecast's variance, for an unknown to be named as driving it


def band(draws: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% quantiles, along the first axis."""
    return np.nanquantile(draws, (0.05, 0.5, 0.95), axis=0)


def digits(draws: np.ndarray) -> str:
    """A format with the digits that the interval's width warrants, and at least two of its end that is nearer zero."""
    low, _, high = band(draws)
    return ".3g" if low * high > 0 and min(abs(low), abs(high)) < high - low else resolving(high - low)


def in_words(draws: np.ndarray, spec: str = "") -> tuple[str, str]:
    """The median, and the 90% interval."""
    low, median, high = (number(value, spec or digits(draws)) for value in band(draws))
    return median, f"{low} to {high}"


def is_uniform(samples: np.ndarray) -> bool:
    """Whether these fields of ln K have no pattern in any layer."""
    return not samples.size or not (np.ma.masked_invalid(samples[0]).std(axis=(-2, -1)) > LEAST_SPREAD).any()


def typical_table(problem: Problem, samples: np.ndarray, unknowns: Mapping[str, np.ndarray]) -> Table:
    """The geometric means of K, T, S and Sy, and the cells' range. `samples` is ln K, (count, [layers,] ny, nx)."""
    flow = problem.flow
    symbol = field_symbol(flow)
    rows = []
    layers = samples.reshape(len(samples), -1, *problem.grid.shape) if samples.size else np.empty((0, 0))
    for index, fields in enumerate(layers.swapaxes(0, 1)):
        if not (cells := np.isfinite(fields[0])).any():
            continue
        where = f" in layer {index + 1}" if layers.shape[1] > 1 else ""
        levels = fields.mean(axis=(1, 2), dtype=float, where=cells)
        rows.append(_typical(symbol, levels, problem.units, where))
        if isinstance(flow, FlowModel) and symbol == "K" and not flow.has_steady_water_table:
            rows.append(_typical("T", levels + np.log(flow.thickness[cells]).mean(), problem.units))
        if not is_uniform(fields):
            low, _, high = np.median(band(np.exp(spread_out(fields, RANGE_SAMPLES)[:, cells].T, dtype=float)), axis=1)
            spread = with_unit(f"{number(low, '.2g')} to {number(high, '.2g')}", symbol, problem.units)
            rows.append([f"{symbol} from place to place{where}", spread, "in 90% of the cells"])
    for symbol, target in (("S", "storage"), ("Sy", "specific_yield")):
        stated = stated_values(problem, target)
        if (cells := stated > 0).any():
            changes = [_mean_in(cells, one, unknowns[one.name]) for one in problem.unknowns if target in one.targets]
            rows.append(_typical(symbol, np.log(stated[cells]).mean() + sum(changes, np.zeros(1)), problem.units))
    for well, rate, shares in efficiencies(problem, unknowns) if problem.is_transient else ():
        median, interval = in_words(100 * shares, ".0f")
        at_rate = with_unit(number(abs(rate), ".3g"), "wells.rate", problem.units)
        rows.append([f"Efficiency of well {well.name} at {at_rate}", f"{median}%", f"90% interval: {interval}"])
    return Table(["Property", "Estimate", ""], rows)


def _typical(symbol: str, logarithms: np.ndarray, units: Units, where: str = "") -> list[str]:
    median, interval = in_words(np.exp(logarithms), ".3g")
    doubt = f"90% interval: {interval}" if np.ptp(logarithms) else "as given, and not estimated"
    return [f"Typical {QUANTITIES[symbol].lower()}{where}, {symbol}", with_unit(median, symbol, units), doubt]


def _mean_in(cells: np.ndarray, unknown: Unknown, draws: np.ndarray) -> np.ndarray:
    """Each draw's mean in the mask `cells`."""
    if unknown.varies == "cell":
        return draws.mean(axis=(1, 2), dtype=float, where=cells)
    if unknown.zones is None:
        return draws.astype(float)
    return draws @ [np.mean(unknown.zones[cells] == zone) for zone in range(len(unknown.zone_names))]


def effective(problem: Problem, unknown: Unknown, draws: np.ndarray) -> np.ndarray:
    """A mask, shaped like one draw, of the values that change anything."""
    known = np.isfinite(draws[0])
    stated = np.isfinite(stated_values(problem, unknown.target))
    return known & stated if unknown.varies == "cell" and stated.any() else known


def unknown_table(problem: Problem, unknowns: Mapping[str, np.ndarray]) -> Table:
    """Each further unknown as a factor or a shift, beside its prior. A zone, layer or well has a row of its own."""
    rows = []
    for unknown in problem.unknowns:
        if isinstance(unknown, Parameters):
            return parameter_table(unknown, unknowns[unknown.name])
        effect = effect_of(unknown)
        if not unknown.is_factor:
            effect = labelled(effect, unknown.target, problem.units)
        is_alone = acts_alone(problem, unknown)
        for part, draws, stated in _parts(problem, unknown, unknowns[unknown.name]):
            typical = draws.mean(1, dtype=float)
            changes = np.exp(typical) if unknown.is_factor else typical
            row = [f"{unknown.name}: {effect}{part}", *in_words(changes), prior_interval(unknown)]
            row.append(_variance_removed(unknown, draws))
            row.append(_resulting(unknown, changes, stated, problem.units) if is_alone else "")
            rows.append(row)
    return Table.of(["Unknown", "Median", "90% interval", "Beforehand", "Variance removed", "Which makes it"], rows)


def _parts(problem: Problem, unknown: Unknown, draws: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The rows of an unknown: the end of each one's name, its draws, and the stated values that it changes."""
    stated = stated_values(problem, unknown.target)
    used = np.flatnonzero(effective(problem, unknown, draws))
    values = draws.reshape(len(draws), -1)
    if unknown.varies in ("zone", "layer"):
        for index in used:
            label = unknown.zone_names[index] if unknown.varies == "zone" else index + 1
            own = stated[unknown.zones == index] if problem.has_flow else stated
            yield f" in {unknown.varies} {label}", values[:, [index]], own
    elif unknown.varies == "well":
        for place, name in enumerate(unknown.zone_names):
            wells = [well for well in problem.require_flow().all_wells if well.name == name]
            given = {"wells.skin": [well.skin for well in wells], "wells.loss": [well.loss for well in wells]}
            yield f" at {name}", values[:, [place]], np.array(given.get(unknown.target, stated))
    else:
        yield f", typical of {len(used):,} {unknown.varies}s" * (unknown.varies != "uniform"), values[:, used], stated


def _variance_removed(unknown: Unknown, draws: np.ndarray) -> str:
    before = unknown.bounded(_prior_std(unknown) * NORMAL_QUANTILES).var()
    removed = (1 - moments(draws)[1] / before).clip(0)
    if not np.isfinite(removed).all():
        return ""
    return f"{removed.mean():.0%}" + f", at most {removed.max():.0%}" * (len(removed) > 1)


def _resulting(unknown: Unknown, changes: np.ndarray, stated: np.ndarray, units: Units) -> str:
    """The target's own value, where the problem states just one."""
    distinct = np.unique(stated[np.isfinite(stated)])
    if len(distinct) != 1:
        return ""
    median, interval = in_words(distinct[0] * changes, ".3g") if unknown.is_factor else in_words(distinct[0] + changes)
    return f"{with_unit(median, unknown.target, units)} ({interval})"


def _prior_std(unknown: Unknown) -> float:
    """That of one value, or NaN if it is estimated or comes from a trained prior."""
    prior = unknown.prior
    if isinstance(prior, GaussianField) and prior.variance is not None:
        return unknown.spread
    return np.nan


def prior_band(unknown: Unknown) -> np.ndarray:
    """The ends of the 90% interval of a factor or a shift before any reading. Its prior has a mean of 0."""
    ends = unknown.bounded(NORMAL_90 * _prior_std(unknown) * np.array([-1, 1]))
    return np.exp(ends) if unknown.is_factor else ends


def prior_interval(unknown: Unknown) -> str:
    low, high = prior_band(unknown)
    if np.isnan(low):
        return "of estimated spread" if isinstance(unknown.prior, GaussianField) else "a trained prior"
    return f"{number(low)} to {number(high)}" + (" in a cell" if unknown.varies == "cell" else "")


def size_table(sizes: Mapping[str, np.ndarray]) -> Table:
    """Each estimated variance, length and sigma."""
    return Table(["Size", "Median", "90% interval"], [[name, *in_words(draws, ".3g")] for name, draws in sizes.items()])


def forecast_table(
    problem: Problem, samples: np.ndarray, readings: np.ndarray, before: np.ndarray | None, shares: Mapping
) -> Table:
    """The first MOST_ROWS. `before` has the prior's, and `shares` each unknown's share of their variances."""
    assert problem.forecasts is not None
    header, rows = identity(problem, problem.forecasts, range(min(len(problem.forecasts), MOST_ROWS)))
    for index, row in enumerate(rows):
        own = np.s_[:, [index]]
        spec = digits(capped(samples[own])[:, 0])
        if np.isnan(samples[own]).all():  # it was withheld
            row += ["not given", *[""] * 6]
            continue
        row += band_in_words(forecast_band(samples[own]), spec)
        row += [chance_in_words(np.isinf(samples[own]).mean()), chance_in_words(np.isnan(samples[own]).mean())]
        row.append(band_in_words(forecast_band(readings[own]), spec)[1])
        row.append("" if before is None else band_in_words(forecast_band(before[own]), spec)[1])
        drivers = sorted(((share[index], name) for name, share in shares.items()), reverse=True)
        row.append(", ".join(f"{name} {share:.0%}" for share, name in drivers if share >= LEAST_SHARE))
    header += ["Median", "90% interval", "Chance dry", "Failed", "A new reading", "Beforehand", "Uncertain through"]
    return Table.of(header, rows)


def band_in_words(quantiles: np.ndarray, spec: str) -> tuple[str, str]:
    low, median, high = ("dry" if np.isinf(value) else number(value, spec) for value in quantiles.flat)
    return median, "too few runs" if low == high == "n/a" else f"{low} to {high}"


def chance_in_words(share: float) -> str:
    return f"{number(100 * share, '.2g')}%" if share else ""
