"""What an inversion found, as medians and 90% intervals, for the report and the terminal."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.assumptions import stated_values
from drkrnet_tf.report.tables import MOST_ROWS, Table, Tile
from drkrnet_tf.report.wording import QUANTITIES, effect_of, field_symbol, labelled, number, resolving, with_unit

INTERVAL = (0.05, 0.95)
NORMAL_90 = 1.645  # standard deviations from the centre to an end of the interval
RANGE_SAMPLES = 20  # enough for the range over the cells
PRINTED_ROWS = 12


@dataclass(frozen=True, eq=False)
class Further:
    """The posterior's samples of all but ln K, under the names that `Posterior` gives them."""

    unknowns: Mapping[str, np.ndarray] = field(default_factory=dict)
    sizes: Mapping[str, np.ndarray] = field(default_factory=dict)
    forecast_samples: np.ndarray | None = None
    forecast_readings: np.ndarray | None = None
    predicted: np.ndarray | None = None


def typical_values(
    problem: Problem, samples: np.ndarray, unknowns: Mapping[str, np.ndarray] | None = None
) -> list[Tile]:
    """The site's geometric means of K, T and S, and the range of its cells. `samples` is ln K, (count, ny, nx)."""
    flow, active = problem.flow, problem.active
    symbol = field_symbol(flow)
    levels = means_over(samples, active)
    tiles = [_typical(symbol, levels, problem.units)]
    if isinstance(flow, FlowModel) and symbol == "K":
        tiles.append(_typical("T", levels + np.log(flow.thickness[active]).mean(), problem.units))
    if isinstance(flow, FlowModel) and flow.storage is not None:
        tiles.append(_typical_storativity(problem, flow.storage, unknowns or {}))
    cells = np.exp(spread_out(samples, RANGE_SAMPLES)[:, active].astype(float))
    low, high = np.median(np.quantile(cells, INTERVAL, axis=1), axis=1)
    if low == high:  # a uniform aquifer
        return tiles
    spread = with_unit(f"{number(low, '.2g')} to {number(high, '.2g')}", symbol, problem.units)
    return [*tiles, Tile(f"{symbol} from place to place", spread, "in 90% of the cells")]


def means_over(fields: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each field's mean in the mask `cells`, without a copy of the stack."""
    return fields.mean(axis=(1, 2), dtype=float, where=cells)


def affected_cells(problem: Problem, unknown: Unknown) -> np.ndarray:
    """The mask of the cells in which an unknown changes anything."""
    cells = np.isfinite(_stated(problem, unknown))
    return cells if cells.any() else problem.active


def unknown_table(problem: Problem, unknowns: Mapping[str, np.ndarray]) -> Table:
    """Each of the problem's further unknowns as a factor or a shift, beside its prior. A zone has a row of its own."""
    rows = []
    targets = [unknown.target for unknown in problem.unknowns]
    for unknown in problem.unknowns:
        is_alone = targets.count(unknown.target) == 1
        for name, draws, stated in _numbers_of(problem, unknown, unknowns[unknown.name].astype(float)):
            values = np.exp(draws) if unknown.is_factor else draws
            spec = _spec(values)
            estimate = [number(np.median(values), spec), _interval(values, spec)]
            resulting = _resulting(unknown, values, stated, problem.units) if is_alone else ""
            rows.append([name, *estimate, prior_interval(unknown), resulting])
    return Table.of(["Unknown", "Median", "90% interval", "Beforehand", "Which makes it"], rows)


def size_table(sizes: Mapping[str, np.ndarray]) -> Table:
    """Each estimated variance, length and sigma."""
    rows = [[name, number(np.median(draws)), _interval(draws, ".3g")] for name, draws in sizes.items()]
    return Table.of(["Size", "Median", "90% interval"], rows)


def forecast_table(problem: Problem, further: Further) -> Table:
    """The first MOST_ROWS forecasts."""
    forecasts, samples, readings = problem.forecasts, further.forecast_samples, further.forecast_readings
    if forecasts is None or samples is None or readings is None:
        return Table([], [])
    times = forecasts.detail("time")
    rows = []
    for i, name in enumerate(forecasts.names[:MOST_ROWS]):
        test = "" if forecasts.test[i] == NO_TEST else problem.flow.tests[forecasts.test[i]].name
        time = number(times[i], ".6g") if np.isfinite(times[i]) else ""
        spec = _spec(samples[:, i])
        intervals = [_interval(draws[:, i], spec) for draws in (samples, readings)]
        kind = labelled(str(forecasts.kind[i]), forecasts.kind[i], problem.units)
        rows.append([name, kind, test, time, number(np.nanmedian(samples[:, i]), spec), *intervals])
    time_heading = labelled("Time", "time", problem.units)
    return Table.of(["Forecast", "Kind", "Test", time_heading, "Median", "90% interval", "A new reading"], rows)


def estimates_as_text(problem: Problem, samples: np.ndarray, further: Further) -> str:
    """The typical values, unknowns and forecasts, for a terminal. There, the sizes are among the checks."""
    typical = typical_values(problem, samples, further.unknowns)
    blocks = ["\n".join(f"{tile.label}: {tile.value} ({tile.note})" for tile in typical)]
    tables = unknown_table(problem, further.unknowns), forecast_table(problem, further)
    blocks += [table.as_text(PRINTED_ROWS) for table in tables if table.rows]
    return "\n\n".join(blocks)


def _typical(symbol: str, logarithms: np.ndarray, units: Units) -> Tile:
    values = np.exp(logarithms)
    label = f"Typical {QUANTITIES[symbol].lower()}, {symbol}"
    return Tile(label, with_unit(number(np.median(values)), symbol, units), f"90% interval: {_interval(values, '.3g')}")


def _typical_storativity(problem: Problem, storage: np.ndarray, unknowns: Mapping[str, np.ndarray]) -> Tile:
    cells = problem.active & (storage > 0)
    stated = np.log(storage[cells]).mean()
    changes = [_mean_in(cells, one, unknowns[one.name]) for one in problem.unknowns if one.target == "storage"]
    if not changes:
        return Tile("Typical storativity, S", number(np.exp(stated)), "as given, and not estimated")
    return _typical("S", stated + np.sum(changes, 0), problem.units)


def _mean_in(cells: np.ndarray, unknown: Unknown, draws: np.ndarray) -> np.ndarray:
    """Each draw's mean in the mask `cells`."""
    if unknown.varies == "cell":
        return means_over(draws, cells)
    if unknown.zones is None:
        return draws.astype(float)
    return draws @ [np.mean(unknown.zones[cells] == zone) for zone in range(len(unknown.zone_names))]


def _stated(problem: Problem, unknown: Unknown) -> np.ndarray:
    if isinstance(problem.flow, FlowModel):
        return stated_values(problem.flow, unknown.target)
    return np.full(problem.grid.shape, np.nan)


def _numbers_of(problem: Problem, unknown: Unknown, draws: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The single numbers that sum an unknown up: each one's name, its draws, and the stated values that it changes."""
    stated = _stated(problem, unknown)
    effect = effect_of(unknown) if unknown.is_factor else labelled(effect_of(unknown), "head", problem.units)
    title = f"{unknown.name}: {effect}"
    if unknown.varies == "uniform":
        yield title, draws, stated
    elif unknown.varies == "cell":
        yield f"{title}, typical over its cells", means_over(draws, affected_cells(problem, unknown)), stated
    else:
        for index, zone in enumerate(unknown.zone_names):
            yield f"{title} in zone {zone}", draws[:, index], stated[unknown.zones == index]


def prior_interval(unknown: Unknown) -> str:
    """The 90% interval of a factor or a shift before any reading."""
    prior = unknown.prior
    if not isinstance(prior, GaussianField):
        return "a trained prior"
    if prior.variance is None:
        return "of estimated spread"
    ends = prior.mean + NORMAL_90 * np.sqrt(prior.variance + prior.mean_std**2) * np.array([-1, 1])
    low, high = np.exp(ends) if unknown.is_factor else ends
    return f"{number(low)} to {number(high)}" + (" in a cell" if unknown.varies == "cell" else "")


def _resulting(unknown: Unknown, changes: np.ndarray, stated: np.ndarray, units: Units) -> str:
    """The target's own value, where the problem states just one."""
    distinct = np.unique(stated[np.isfinite(stated)])
    if len(distinct) != 1:
        return ""
    values = distinct[0] * changes if unknown.is_factor else distinct[0] + changes
    spec = ".3g" if unknown.is_factor else _spec(values)
    return f"{with_unit(number(np.median(values), spec), unknown.target, units)} ({_interval(values, spec)})"


def _spec(draws: np.ndarray) -> str:
    """A format with the digits that the interval's width warrants, and at least two of its end that is nearer zero."""
    low, high = np.nanquantile(draws, INTERVAL)
    nearer_zero = min(abs(low), abs(high))
    return ".3g" if low * high > 0 and nearer_zero < high - low else resolving(high - low)


def _interval(draws: np.ndarray, spec: str) -> str:
    low, high = np.nanquantile(draws, INTERVAL)
    return f"{number(low, spec)} to {number(high, spec)}"
