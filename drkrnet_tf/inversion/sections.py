"""The sections that a result offers to its report, and the tables that `invert` prints."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import NumericalError, listed
from drkrnet_tf.fields.statistics import forecast_band, moments, spread_out
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.pumping import before_schedules
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.report import assumptions, charts, estimates, maps, tables
from drkrnet_tf.report.drawing import Gallery
from drkrnet_tf.report.markers import TRIM
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.site import layer_figure, setup_figure
from drkrnet_tf.report.style import Drawing, Picture, plain
from drkrnet_tf.report.wording import QUANTITIES, TARGETS, field_symbol, labelled, number

SOLVED_AGAIN = 96  # samples, for the heads and the water budget
MOST_CHARTS = 12  # of each kind
MOST_OUTLIERS = 20
PRINTED_ROWS = 12


@dataclass(frozen=True, eq=False)
class Water:
    """The mean `heads`, (ny, nx). `budget` has what each term adds to the aquifer and takes from it, (samples, 2)."""

    heads: np.ndarray
    budget: dict[str, np.ndarray]

    @property
    def total(self) -> np.ndarray:
        return np.sum(list(self.budget.values()), 0)

    @property
    def discrepancy(self) -> float:
        """The largest, in any sample, of what enters less what leaves, as a share of their mean."""
        entering, leaving = self.total.T
        return float(np.max(np.abs(entering - leaving) / (entering + leaving) * 2))

    def table(self, units: Units) -> tables.Table:
        """It gives means, since medians would not add up."""
        rows = []
        for name, flows in (self.budget | {"total": self.total}).items():
            rows.append([name.capitalize()])
            for one_way in flows.T:
                rows[-1].append(number(one_way.mean()) if one_way.any() else "")
                rows[-1].append(estimates.in_words(one_way, ".3g")[1] if one_way.std() > 1e-4 * one_way.mean() else "")
        entering, leaving = (labelled(name, "wells.rate", units) for name in ("In", "Out"))
        return tables.Table.of(["Term", entering, "90% interval", leaving, "90% interval"], rows)


def water_of(problem: Problem, posterior: Posterior) -> Water | None:
    """None where the flow is a simulator's, or says nothing of the heads."""
    if not posterior.offers_flow:
        return None
    flow = problem.require_flow()
    if flow.padding.cells and "head" not in problem.observations.kind:
        return None  # for drawdowns alone, the reader makes up the heads at the padding's edge
    model = SteadyFlows(before_schedules(flow), problem.unknowns)
    samples = {LNK: posterior.samples, **posterior.unknowns}
    chosen = {name: spread_out(values, SOLVED_AGAIN) for name, values in samples.items()}
    heads, count, parts = np.zeros(flow.grid.shape), 0, defaultdict(list)
    try:
        for flows in model.of(chosen):
            heads += model.mesh.cells(flows.heads).sum(0)
            count += len(flows.heads)
            for name, amounts in flows.budget().items():
                parts[name].append(amounts)
    except NumericalError:  # a result that failed must still get the report that says so
        return None
    budget = {name: np.concatenate(amounts) for name, amounts in parts.items()}
    if not any(amounts.any() for amounts in budget.values()):
        return None
    return Water(np.where(flow.active, model.mesh.datum + heads / count, np.nan), budget)


class Report:
    """Its figures are begun at once, so that a second process can draw while other files are written."""

    def __init__(self, problem: Problem, result: Posterior) -> None:
        self._problem, self._result = problem, result
        self._water = water_of(problem, result)
        self._gallery = Gallery(_drawings(problem, result, self._water))

    def write(self, path: Path, settings: Mapping[str, Any]) -> None:
        """A section for which the result has nothing to show leaves itself out. The appendix lists `settings`."""
        problem, result, water = self._problem, self._result, self._water
        found = estimate_tables(problem, result)
        flow = problem.require_flow() if result.offers_flow else None
        pictures = self._gallery.finish()
        write_page(
            path,
            problem,
            result.diagnostics,
            section("answer", typical=found["typical"], unknowns=found["unknowns"], periods=pictures["periods"]),
            section("forecasts", found.get("forecasts"), points=problem.forecasts, pictures=pictures["forecasts"]),
            section("maps", pictures=pictures["maps"]),
            _water(problem, water, pictures["heads"]) if water else "",
            _fit(problem, result, found["groups"], pictures),
            section(
                "assumptions",
                inferred=assumptions.inferred(problem),
                fixed=assumptions.held_fixed(problem, flow, result.settings["prior"]),
                notes=problem.notes,
                pictures=pictures["set-up"],
            ),
            appendix=_appendix(problem, result, settings, pictures["traces"]),
        )


def estimate_tables(problem: Problem, result: Posterior) -> dict[str, tables.Table]:
    """For the page and the terminal."""
    fit = result.diagnostics
    found = {
        "groups": tables.group_table(problem, fit.sigma, fit.predicted_mean, fit.predicted_std),
        "typical": estimates.typical_table(problem, result.samples, result.unknowns),
        "unknowns": estimates.unknown_table(problem, result.unknowns),
    }
    if result.forecast_samples is not None and result.forecast_readings is not None:
        before, shares = (result.runs.prior_forecasts, result.runs.shares(problem)) if result.runs else (None, {})
        draws = result.forecast_samples, result.forecast_readings
        found["forecasts"] = estimates.forecast_table(problem, *draws, before, shares)
    return found


def estimates_as_text(result: Posterior) -> str:
    assert result.problem is not None
    found = estimate_tables(result.problem, result).values()
    return "\n\n".join(table.as_text(PRINTED_ROWS) for table in found if table.rows)


def _drawings(problem: Problem, result: Posterior, water: Water | None) -> dict[str, Iterable[Drawing]]:
    seen, diagnostics = problem.observations, result.diagnostics
    by_period = [unknown for unknown in problem.unknowns if unknown.varies == "period"]
    read, forecast = _hydrographs(problem, result)
    before = _prior_band(result, len(seen))[1, : len(seen)]
    groups = list(dict.fromkeys(seen.groups.tolist()))[:MOST_CHARTS]
    fits = [partial(charts.fit_figure, problem, diagnostics, group, before) for group in groups]
    tests: Iterable[Drawing] = []
    if isinstance(problem.flow, FlowModel) and result.predicted is not None:
        tests = charts.pumping_figures(problem.flow, seen, result.predicted, problem.units)
    trace = [] if result.settings.get("method") == "newton" and not diagnostics.r_hat else diagnostics.trace
    return {
        "set-up": [partial(setup_figure, problem)] if problem.has_cells else [],
        "maps": _maps(problem, result, water),
        "heads": [_head_map(problem, water.heads)] if water else [],
        "tests": tests,
        "periods": [partial(charts.period_figure, unknown, result.unknowns[unknown.name]) for unknown in by_period],
        "forecasts": forecast,
        "hydrographs": read,
        "fit": [*fits, partial(charts.residual_figure, problem, diagnostics)],
        "traces": charts.trace_figures(trace),
    }


def _maps(problem: Problem, result: Posterior, water: Water | None) -> Iterator[Drawing]:
    if not estimates.is_uniform(result.samples):
        yield from _field_maps(problem, result, water.heads if water else None)
    if (chances := result.maps.get("facies_probability")) is not None:
        symbol = field_symbol(problem.flow)
        for level, chance in zip(result.settings["prior"]["facies"]["levels"], chances, strict=True):
            title = labelled(f"Facies with {symbol} near {number(np.exp(level))}", symbol, problem.units)
            yield partial(layer_figure, problem, title, chance, maps.CHANCE)
    for unknown in problem.unknowns:
        if unknown.varies == "cell":
            yield from _unknown_maps(problem, unknown, result)


def _field_maps(problem: Problem, result: Posterior, heads: np.ndarray | None) -> Iterator[Drawing]:
    def on_log_scale(title: str, symbol: str, values: np.ndarray, **look: Any) -> Drawing:
        scale = maps.logarithmic(labelled(symbol, symbol, problem.units), maps.FIELD_COLOURS, values)
        return partial(layer_figure, problem, title, values, scale, **look)

    flow = problem.flow
    symbol = field_symbol(flow)
    estimate = np.exp(result.mean, dtype=float)
    yield on_log_scale(QUANTITIES[symbol], symbol, estimate, heads=heads, large=True)
    if isinstance(flow, FlowModel) and np.ptp(flow.thickness[flow.active]):
        yield on_log_scale(QUANTITIES["T"], "T", estimate * flow.thickness)
    yield on_log_scale("One of the equally likely fields", symbol, np.exp(result.samples[0], dtype=float))
    yield _uncertainty_map(problem, symbol, result.std, is_factor=True)
    prior_variance = np.square(result.maps["prior_std"], dtype=float)
    left = np.divide(result.std**2, prior_variance, out=np.ones(result.std.shape), where=prior_variance > 0)
    removed = np.where(np.isfinite(result.std), 100 * (1 - left), np.nan)
    scale = maps.Scale("Variance removed (%)", maps.SHARE_COLOURS, 0, 100, "min" if (removed < 0).any() else "neither")
    yield partial(layer_figure, problem, f"What the readings told of {symbol}", removed, scale)


def _unknown_maps(problem: Problem, unknown: Unknown, result: Posterior) -> Iterator[Drawing]:
    """A factor is shown as the value that it gives, if it is the only one on a value that the problem states."""
    draws = result.unknowns[unknown.name]
    mean, variance = np.where(estimates.effective(problem, unknown, draws), moments(draws), np.nan)
    name = plain(unknown.name, 24)
    stated = assumptions.stated_values(problem, unknown.target)
    if unknown.is_factor:
        label = plain(f"Factor on {unknown.target}")
        values = np.exp(mean)
        if assumptions.acts_alone(problem, unknown) and (stated > 0).any() and not (stated < 0).any():
            label = labelled(TARGETS[unknown.target].capitalize(), unknown.target, problem.units)
            values *= stated
        yield partial(layer_figure, problem, label, values, maps.logarithmic(label, maps.FIELD_COLOURS, values))
    else:
        label = labelled(plain(f"Shift of {unknown.target}"), unknown.target, problem.units)
        yield partial(layer_figure, problem, label, mean, maps.about_zero(label, mean))
    std = np.sqrt(variance)
    if std.shape != result.std.shape or not np.allclose(std, result.std, 1e-3, equal_nan=True):  # or it is that of K
        yield _uncertainty_map(problem, name, std, unknown.is_factor)


def _uncertainty_map(problem: Problem, name: str, std: np.ndarray, is_factor: bool) -> Drawing:
    reach = estimates.NORMAL_90 * std.astype(float)
    scale = maps.spanning("90% lie within plus or minus", maps.SPREAD_COLOURS, [reach])
    if is_factor:
        reach = np.exp(reach)
        scale = maps.logarithmic("About 90% lie within a factor of", maps.SPREAD_COLOURS, reach)
    return partial(layer_figure, problem, f"Uncertainty of {name}", reach, scale)


def _head_map(problem: Problem, heads: np.ndarray) -> Drawing:
    scale = maps.spanning(labelled("Head", "head", problem.units), maps.HEAD_COLOURS, [heads], trim=TRIM)
    return partial(layer_figure, problem, "Mean head", heads, scale, heads, large=True)


def _water(problem: Problem, water: Water, pictures: list[Picture]) -> str:
    table = water.table(problem.units)
    return section("water", water=water, table=table, pictures=pictures, padding=problem.flow.padding)


def _hydrographs(problem: Problem, result: Posterior) -> tuple[list[Drawing], list[Drawing]]:
    """Those of the series that fit worst, unless they are of pumping tests; and those that have forecasts."""
    seen = problem.observations
    points = Observations.joined([seen, *filter(None, [problem.forecasts])])
    after = np.hstack([forecast_band(one) for one in (result.predicted, result.forecast_samples) if one is not None])
    before = _prior_band(result, len(points))
    squares = (seen.misfit(after[1, : len(seen)]) / result.diagnostics.sigma) ** 2
    series = charts.series_in(points)
    read = [own for own in series if own.max() < len(seen) and not problem.is_transient]
    read.sort(key=lambda own: -squares[own].mean())
    asked = [own for own in series if own.max() >= len(seen)]
    return (
        [partial(charts.hydrograph, points, own, before, after, problem.units) for own in read[:MOST_CHARTS]],
        [partial(charts.hydrograph, points, own, before, after, problem.units) for own in asked[:MOST_CHARTS]],
    )


def _prior_band(result: Posterior, count: int) -> np.ndarray:
    """Of the readings and then the forecasts, as far as the prior's runs were kept."""
    if (runs := result.runs) is None:
        return np.full((3, count), np.nan)
    readings = runs.readings[runs.rounds == 0]
    parts = readings[np.isfinite(readings).all(1)], runs.prior_forecasts
    return np.hstack([forecast_band(part) for part in parts if part is not None])


def _fit(problem: Problem, result: Posterior, groups: tables.Table, pictures: Mapping[str, list[Picture]]) -> str:
    diagnostics = result.diagnostics
    return section(
        "fit",
        groups=groups,
        pictures=pictures["fit"],
        tests=pictures["tests"],
        hydrographs=pictures["hydrographs"],
        misfits=tables.misfit_table(problem, diagnostics),
        outliers=listed(diagnostics.outliers, MOST_OUTLIERS) if diagnostics.outliers else "",
        offsets=diagnostics.offsets,
        readings=tables.reading_table(problem, diagnostics),
    )


def _appendix(problem: Problem, result: Posterior, settings: Mapping[str, Any], traces: list[Picture]) -> str:
    diagnostics = result.diagnostics
    rounds = result.runs.by_round(problem.observations, diagnostics.sigma) if result.runs else {}
    round_rows = [[number(value) for value in row] for row in zip(*rounds.values(), strict=True)]
    return section(
        "appendix",
        diagnostics=diagnostics,
        settings=settings,
        samples=len(result.samples),
        sizes=estimates.size_table(result.sizes),
        sampler=tables.sampler_table(diagnostics),
        traces=traces,
        rounds=tables.Table(list(rounds), round_rows),
        listing=tables.settings_table(settings),
    )
