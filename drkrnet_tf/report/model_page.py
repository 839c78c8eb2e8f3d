"""The report of a simulator's whole model. Its words are in templates/model.html."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from drkrnet_tf.errors import listed
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.report import estimates, model_series, model_tables, tables
from drkrnet_tf.report.calibrated import Calibrated
from drkrnet_tf.report.fit import residual_figure
from drkrnet_tf.report.maps import SHARE_COLOURS, Scale, about_zero, field_scale, from_zero
from drkrnet_tf.report.model_maps import layer_maps, model_figure
from drkrnet_tf.report.model_tables import prior_std
from drkrnet_tf.report.page import MOST_OUTLIERS, TEMPLATES, Picture
from drkrnet_tf.report.pictures import RESIDUAL_CAPTION, picture_of
from drkrnet_tf.report.posterior import variance_reduction
from drkrnet_tf.report.tables import outlier_indices, worst_first
from drkrnet_tf.report.wording import counted, unit_of

MOST_CHARTS = 12  # of each kind


def render_model_report(found: Calibrated, settings: Mapping[str, Any]) -> str:
    """The page, to be written as UTF-8."""
    problem = found.problem
    diagnostics = found.diagnostics
    seen = problem.observations
    is_outlier = np.isin(worst_first(diagnostics)[: tables.MOST_ROWS], outlier_indices(problem, diagnostics))
    has_cells = problem.mesh is not None or problem.active.size > 1
    hydrographs, forecast_charts = _charts(found)
    return TEMPLATES.get_template("model.html").render(
        **found.tables(),
        problem=problem,
        diagnostics=diagnostics,
        title=problem.title or "Calibration report",
        quantity="A calibrated model",
        facts=_facts(found),
        samples=len(found.samples),
        samples_run=len(found.predicted),
        most_charts=MOST_CHARTS,
        sizes=estimates.size_table(found.further.sizes),
        forecast_charts=forecast_charts,
        part_charts=list(_part_charts(found)),
        maps=list(_maps(found)),
        hydrographs=hydrographs,
        fit_charts=[
            picture_of(model_series.group_fit(seen, group, found.before, found.predicted), f"Fit of {group}")
            for group in list(dict.fromkeys(seen.groups.tolist()))[:MOST_CHARTS]
        ],
        rounds=picture_of(model_series.misfit_by_round(found.misfits()), "Misfit by group and round"),
        residuals=picture_of(residual_figure(problem, diagnostics), "Standardised residuals", RESIDUAL_CAPTION),
        setup=[picture_of(model_figure(problem), "Map of the model's layers and boundaries")] if has_cells else [],
        outlier_names=listed(diagnostics.outliers, MOST_OUTLIERS),
        outlier_rows=np.flatnonzero(is_outlier).tolist(),
        readings=tables.observation_table(problem, diagnostics),
        settings=tables.settings_table(settings),
    )


def _facts(found: Calibrated) -> list[str]:
    problem = found.problem
    facts = []
    if mesh := problem.mesh:
        facts.append(f"{counted(int(mesh.active.sum()), 'active cell')} in {counted(len(mesh.active), 'layer')}")
    facts += [counted(len(problem.observations), "reading"), counted(len(found.samples), "posterior sample")]
    stated = {"lengths": problem.units.length, "times": problem.units.time}
    return facts + [f"{quantity} in {unit}" for quantity, unit in stated.items() if unit]


def _charts(found: Calibrated) -> tuple[list[Picture], list[Picture]]:
    """Those of the series that fit worst, and those of forecasts from all along their table."""
    problem = found.problem
    points = Observations.joined([problem.observations, *filter(None, [problem.forecasts])])
    count = len(problem.observations)
    before = found.before
    after = found.predicted
    if found.forecasts:  # each is summed up by itself, so the prior's runs need not be paired
        before = before[np.isfinite(before).all(1)]
        ahead = found.forecasts.before[np.isfinite(found.forecasts.before).all(1)]
        before = np.hstack([before[: len(ahead)], ahead[: len(before)]])
        after = np.hstack([after, found.forecasts.after])

    def picture(own: np.ndarray) -> Picture:
        if len(own) > 1:
            figure = model_series.hydrograph(points, own, before, after, problem.units)
        else:
            figure = model_series.histogram(points, own[0], before, after, problem.units)
        return picture_of(figure, f"{points.names[own[0]]}, before and after calibration")

    series = model_series.series_of(points)
    squares = ((found.predicted.mean(0) - problem.observations.value) / found.sigma) ** 2
    read = sorted((own for own in series if own.min() < count), key=lambda own: -squares[own[own < count]].mean())
    alone = np.setdiff1d(np.arange(count, len(points)), np.concatenate([[], *series]))
    asked = [own for own in series if own.max() >= count] + list(alone[:, None])
    spread = np.linspace(0, len(asked) - 1, min(len(asked), MOST_CHARTS)).round().astype(int)
    return [picture(own) for own in read[:MOST_CHARTS]], [picture(asked[index]) for index in spread]


def _part_charts(found: Calibrated) -> Iterator[Picture]:
    for unknown in found.problem.unknowns:
        draws = found.further.unknowns[unknown.name]
        if unknown.varies == "period" or (unknown.varies != "cell" and draws[0].size > model_tables.MOST_PARTS):
            figure = model_series.parts_figure(unknown, draws, prior_std(unknown))
            yield picture_of(figure, f"{unknown.name} in each {unknown.varies}")


def _maps(found: Calibrated) -> Iterator[Picture]:
    problem = found.problem

    def picture(values: np.ndarray, scale: Scale, title: str) -> Picture:
        return picture_of(layer_maps(problem, values, scale, title), f"Maps of {title}")

    if found.samples.size:
        mean, variance = moments(found.samples)
        unit = unit_of("K", problem.units)
        yield picture(mean, field_scale([mean], f"ln K, with K in {unit}" if unit else "ln K"), "ln K: mean")
        yield picture(variance**0.5, from_zero("Standard deviation of ln K", [variance**0.5]), "ln K: uncertainty")
    for unknown in (one for one in problem.unknowns if one.varies == "cell"):
        mean, variance = moments(found.further.unknowns[unknown.name])
        quantity = f"ln of the factor on {unknown.target}" if unknown.is_factor else f"shift of {unknown.target}"
        yield picture(mean, about_zero(f"Mean {quantity}", mean), f"{unknown.name}: mean")
        if np.isfinite(prior_std(unknown)):
            reduction = 100 * variance_reduction(variance, np.full(variance.shape, prior_std(unknown)))
            scale = Scale("Reduction of variance (%)", SHARE_COLOURS, 0, 100)
            yield picture(reduction, scale, f"{unknown.name}: what the readings told")
        else:
            scale = from_zero("Standard deviation", [variance**0.5])
            yield picture(variance**0.5, scale, f"{unknown.name}: uncertainty")
