"""The pictures in the report of one inversion, by the names that its template has for them."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import estimates
from drkrnet_tf.report.estimates import Further
from drkrnet_tf.report.fit import fit_figure, residual_figure, trace_figure
from drkrnet_tf.report.maps import Map
from drkrnet_tf.report.page import Picture, Pictures, shown_trace
from drkrnet_tf.report.posterior import facies_maps, head_map, mean_map, posterior_maps, site_figure, unknown_maps
from drkrnet_tf.report.pumping import aquifer_maps, series_figures
from drkrnet_tf.report.setup import setup_figure
from drkrnet_tf.report.style import png_bytes
from drkrnet_tf.report.wording import KIND_NAMES, effect_of, field_symbol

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
SHORTEST_HALVED_TRACE = 20


def picture_of(figure: Figure, description: str, caption: str = "") -> Picture:
    width, height = (round(CSS_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
    return Picture(base64.b64encode(png_bytes(figure)).decode(), width, height, description, caption)


def of_samples(
    problem: Problem,
    samples: np.ndarray,
    prior_std: np.ndarray,
    diagnostics: Diagnostics,
    settings: Mapping[str, Any],
    facies: Facies | None,
    further: Further,
) -> Pictures:
    """`prior_std` is the prior's standard deviation of ln K, (ny, nx), and `facies` are those of a facies prior."""
    return {
        "setup": [picture_of(setup_figure(problem), "Map of boundaries, wells and sensors")],
        "facies_maps": _facies_pictures(problem, samples, facies) if facies else [],
        "field_maps": _field_pictures(problem, samples, prior_std),
        "unknown_maps": _unknown_pictures(problem, further.unknowns),
        "aquifer_maps": _aquifer_pictures(problem, samples, further.unknowns),
        "series": _series_pictures(problem, further.predicted),
        "fit_pictures": _fit_pictures(problem, diagnostics),
        "traces": _trace_pictures(shown_trace(diagnostics, settings)),
    }


def of_means(problem: Problem, ln_k: np.ndarray, heads: np.ndarray | None) -> Pictures:
    """Both maps show the contours of the mean `heads`, if the flow has any."""
    panel = mean_map(problem, ln_k)
    figure = site_figure(problem, panel, named=True, heads=heads, large=True)
    return {"mean_map": [_field_picture(problem, panel, figure)], "head_maps": _head_pictures(problem, heads)}


def _facies_pictures(problem: Problem, samples: np.ndarray, facies: Facies) -> list[Picture]:
    field = f"ln {field_symbol(problem.flow)}"
    return [
        picture_of(site_figure(problem, panel, named=False), f"Map of probability: {panel.title}")
        for panel in facies_maps(facies, samples, field)
    ]


def _field_pictures(problem: Problem, samples: np.ndarray, prior_std: np.ndarray) -> list[Picture]:
    _mean, *others = posterior_maps(problem, samples, prior_std)
    return [_field_picture(problem, panel, site_figure(problem, panel, named=False)) for panel in others]


def _field_picture(problem: Problem, panel: Map, figure: Figure) -> Picture:
    description = f"Map of ln {field_symbol(problem.flow)}: {panel.title.lower()}"
    return picture_of(figure, description, MAP_CAPTIONS.get(panel.title, SAMPLE_CAPTION))


def _head_pictures(problem: Problem, heads: np.ndarray | None) -> list[Picture]:
    if heads is None:
        return []
    figure = site_figure(problem, head_map(problem, heads), named=True, heads=heads, large=True)
    return [picture_of(figure, "Map of the mean head", "Water flows across the contours, from high to low.")]


def _unknown_pictures(problem: Problem, unknowns: Mapping[str, np.ndarray]) -> list[Picture]:
    pictures = []
    for unknown in problem.unknowns:
        if unknown.varies != "cell":
            continue
        captions = f"The {effect_of(unknown)}. At 0, it is as the problem states it.", "The uncertainty that remains."
        panels = unknown_maps(unknown, unknowns[unknown.name], estimates.affected_cells(problem, unknown))
        for panel, caption in zip(panels, captions, strict=True):
            pictures.append(picture_of(site_figure(problem, panel, named=False), f"Map of {panel.title}", caption))
    return pictures


def _aquifer_pictures(problem: Problem, samples: np.ndarray, unknowns: Mapping[str, np.ndarray]) -> list[Picture]:
    return [
        picture_of(site_figure(problem, panel, named=True), f"Map of {panel.title.lower()}")
        for panel in aquifer_maps(problem, samples, unknowns)
    ]


def _series_pictures(problem: Problem, predicted: np.ndarray | None) -> list[Picture]:
    if predicted is None or not isinstance(problem.flow, FlowModel):
        return []
    figures = series_figures(problem.flow, problem.observations, predicted, problem.units)
    return [picture_of(figure, title) for title, figure in figures.items()]


def _fit_pictures(problem: Problem, diagnostics: Diagnostics) -> list[Picture]:
    pictures = [
        picture_of(fit_figure(problem, diagnostics, kind), f"{KIND_NAMES[kind]}: observed and predicted", FIT_CAPTION)
        for kind in dict.fromkeys(problem.observations.kind.tolist())
    ]
    return [*pictures, picture_of(residual_figure(problem, diagnostics), "Standardised residuals", RESIDUAL_CAPTION)]


def _trace_pictures(trace: list[float]) -> list[Picture]:
    starts = {"Whole run": 0} if len(trace) else {}
    if len(trace) >= SHORTEST_HALVED_TRACE:  # the first steps' fall is so large that it hides any drift at the end
        starts["Second half"] = len(trace) // 2
    return [
        picture_of(trace_figure(trace, name, start), f"Objective: {name.lower()}") for name, start in starts.items()
    ]
