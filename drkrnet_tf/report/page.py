"""The report of one inversion: a single HTML file that needs nothing else. Its words are in templates/report.html."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.errors import listed
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import assumptions, estimates, tables
from drkrnet_tf.report.estimates import Further
from drkrnet_tf.report.fit import fit_figure, outlier_indices, residual_figure, trace_figure, worst_first
from drkrnet_tf.report.posterior import facies_maps, head_map, posterior_maps, site_figure, unknown_maps
from drkrnet_tf.report.pumping import aquifer_maps, series_figures
from drkrnet_tf.report.saving import png_bytes
from drkrnet_tf.report.setup import setup_figure
from drkrnet_tf.report.style import KIND_NAMES
from drkrnet_tf.report.water import Water
from drkrnet_tf.report.wording import QUANTITIES, counted, effect_of, field_symbol

TEMPLATES = Environment(
    loader=PackageLoader("drkrnet_tf.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
CSS_PIXELS_PER_INCH = 96
MAP_CAPTIONS = {
    "Mean": "The best estimate. It is smoother than the real ground, because it averages over what is not known.",
    "Standard deviation": "The uncertainty that remains. One unit of the logarithm is a factor of 2.7.",
    "Reduction of variance": "What the data taught: near 0% the estimate rests on the prior alone.",
}
SAMPLE_CAPTION = "One of the equally likely fields. The samples share a colour scale, which is not the mean's."
FIT_CAPTION = "Bars span ±2 standard deviations: of the noise across, and of the prediction upwards."
RESIDUAL_CAPTION = (
    "Each reading against what the others predict, in standard deviations. "
    "About 95% should lie in the grey band. Outliers are ringed."
)
MOST_OUTLIERS = 20
SHORTEST_HALVED_TRACE = 20


@dataclass(frozen=True)
class Picture:
    """A PNG, with its natural size on the page."""

    base64: str
    width: int
    height: int
    description: str
    caption: str

    @classmethod
    def of(cls, figure: Figure, description: str, caption: str = "") -> "Picture":
        width, height = (round(CSS_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
        return cls(base64.b64encode(png_bytes(figure)).decode(), width, height, description, caption)


def render_report(
    problem: Problem,
    samples: np.ndarray,
    prior_std: np.ndarray,
    diagnostics: Diagnostics,
    settings: Mapping[str, Any],
    facies: Facies | None = None,
    further: Further | None = None,
    *,
    water: Water | None = None,
) -> str:
    """The page, to be written as UTF-8.

    Args:
        problem: What was inverted.
        samples: The posterior's fields of ln K, (count, ny, nx).
        prior_std: The prior's standard deviation of ln K, (ny, nx).
        diagnostics: The checks, and the figures behind them.
        settings: How it was inverted. They are all listed, and "prior" also says what was assumed.
        facies: Those of a facies prior.
        further: The samples of the problem's other unknowns, estimated sizes and forecasts.
        water: The heads and the water budget, if the flow has any.
    """
    further = further or Further()
    symbol = field_symbol(problem.flow)
    field = f"ln {symbol}"
    is_outlier = np.isin(worst_first(diagnostics)[: tables.MOST_ROWS], outlier_indices(problem, diagnostics))
    trace = [] if settings.get("method") == "newton" else diagnostics.trace  # its draws are independent
    return TEMPLATES.get_template("report.html").render(
        problem=problem,
        diagnostics=diagnostics,
        title=problem.title or "Inversion report",
        quantity=QUANTITIES[symbol],
        field=field,
        facts=_facts(problem, len(samples)),
        typical=estimates.typical_values(problem, samples, further.unknowns),
        unknowns=estimates.unknown_table(problem, further.unknowns),
        sizes=estimates.size_table(further.sizes),
        forecasts=estimates.forecast_table(problem, further),
        model=assumptions.model_in_words(problem, settings),
        held_fixed=assumptions.held_fixed(problem, settings),
        setup=Picture.of(setup_figure(problem), "Map of boundaries, wells and sensors"),
        facies_maps=_facies_pictures(problem, samples, facies, field) if facies else [],
        field_maps=_field_pictures(problem, samples, prior_std, field, water),
        water=water,
        head_maps=_head_pictures(problem, water),
        unknown_maps=_unknown_pictures(problem, further.unknowns),
        aquifer_maps=_aquifer_pictures(problem, samples, further.unknowns),
        series=_series_pictures(problem, further.predicted),
        fit_tiles=tables.fit_tiles(problem, diagnostics),
        fit_pictures=_fit_pictures(problem, diagnostics),
        misfits=tables.misfit_table(problem, diagnostics),
        outlier_names=listed(diagnostics.outliers, MOST_OUTLIERS),
        outlier_rows=np.flatnonzero(is_outlier).tolist(),
        offsets=tables.offset_table(diagnostics.offsets),
        readings=tables.observation_table(problem, diagnostics),
        sampler_tiles=tables.sampler_tiles(diagnostics, len(trace)),
        traces=_trace_pictures(trace),
        is_proposed=settings.get("method") == "metropolis",
        settings=tables.settings_table(settings),
    )


def _facts(problem: Problem, draws: int) -> list[str]:
    facts = [f"{problem.grid.nx} by {problem.grid.ny} cells"]
    for kind, count in Counter(problem.observations.kind.tolist()).items():
        facts.append(counted(count, f"{KIND_NAMES[kind] if kind == 'lnk' else kind} reading"))
    if problem.flow.tests:
        facts.append(counted(len(problem.flow.tests), "pumping test"))
    facts.append(counted(draws, "posterior sample"))
    stated = {"lengths": problem.units.length, "times": problem.units.time}
    return facts + [f"{quantity} in {unit}" for quantity, unit in stated.items() if unit]


def _facies_pictures(problem: Problem, samples: np.ndarray, facies: Facies, field: str) -> list[Picture]:
    return [
        Picture.of(site_figure(problem, panel, named=False), f"Map of probability: {panel.title}")
        for panel in facies_maps(facies, samples, field)
    ]


def _field_pictures(
    problem: Problem, samples: np.ndarray, prior_std: np.ndarray, field: str, water: Water | None
) -> list[Picture]:
    pictures = []
    for panel in posterior_maps(problem, samples, prior_std):
        is_mean = panel.title == "Mean"
        heads = water.heads if water and is_mean else None
        figure = site_figure(problem, panel, named=is_mean, heads=heads, large=is_mean)
        caption = MAP_CAPTIONS.get(panel.title, SAMPLE_CAPTION)
        pictures.append(Picture.of(figure, f"Map of {field}: {panel.title.lower()}", caption))
    return pictures


def _head_pictures(problem: Problem, water: Water | None) -> list[Picture]:
    if water is None:
        return []
    figure = site_figure(problem, head_map(problem, water.heads), named=True, heads=water.heads, large=True)
    return [Picture.of(figure, "Map of the mean head", "Water flows across the contours, from high to low.")]


def _unknown_pictures(problem: Problem, unknowns: Mapping[str, np.ndarray]) -> list[Picture]:
    pictures = []
    for unknown in problem.unknowns:
        if unknown.varies != "cell":
            continue
        captions = f"The {effect_of(unknown)}. At 0, it is as the problem states it.", "The uncertainty that remains."
        panels = unknown_maps(unknown, unknowns[unknown.name], estimates.affected_cells(problem, unknown))
        for panel, caption in zip(panels, captions, strict=True):
            pictures.append(Picture.of(site_figure(problem, panel, named=False), f"Map of {panel.title}", caption))
    return pictures


def _aquifer_pictures(problem: Problem, samples: np.ndarray, unknowns: Mapping[str, np.ndarray]) -> list[Picture]:
    return [
        Picture.of(site_figure(problem, panel, named=True), f"Map of {panel.title.lower()}")
        for panel in aquifer_maps(problem, samples, unknowns)
    ]


def _series_pictures(problem: Problem, predicted: np.ndarray | None) -> list[Picture]:
    if predicted is None or not isinstance(problem.flow, FlowModel):
        return []
    figures = series_figures(problem.flow, problem.observations, predicted, problem.units)
    return [Picture.of(figure, title) for title, figure in figures.items()]


def _fit_pictures(problem: Problem, diagnostics: Diagnostics) -> list[Picture]:
    pictures = [
        Picture.of(fit_figure(problem, diagnostics, kind), f"{KIND_NAMES[kind]}: observed and predicted", FIT_CAPTION)
        for kind in dict.fromkeys(problem.observations.kind.tolist())
    ]
    return [*pictures, Picture.of(residual_figure(problem, diagnostics), "Standardised residuals", RESIDUAL_CAPTION)]


def _trace_pictures(trace: list[float]) -> list[Picture]:
    starts = {"Whole run": 0} if len(trace) else {}
    if len(trace) >= SHORTEST_HALVED_TRACE:  # the first steps' fall is so large that it hides any drift at the end
        starts["Second half"] = len(trace) // 2
    return [
        Picture.of(trace_figure(trace, name, start), f"Objective: {name.lower()}") for name, start in starts.items()
    ]
