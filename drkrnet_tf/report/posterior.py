"""The report's maps. Each is a figure of its own, so that the page can stack them on a narrow screen."""

import numpy as np
from matplotlib.figure import Figure

from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.fields.statistics import moments, spread_out
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.maps import (
    CHANCE_COLOURS,
    HEAD_COLOURS,
    SHARE_COLOURS,
    Map,
    Scale,
    about_zero,
    add_legend,
    aspect,
    field_scale,
    from_zero,
    map_sheet,
    spanning,
)
from drkrnet_tf.report.markers import (
    TRIM,
    all_wells,
    draw_all_wells,
    draw_head_contours,
    draw_rivers,
    draw_scale_bar,
    draw_sensors,
    name_wells,
)
from drkrnet_tf.report.style import plain
from drkrnet_tf.report.wording import field_symbol, labelled, unit_of


def variance_reduction(variance: np.ndarray, prior_std: np.ndarray) -> np.ndarray:
    """1 - variance / prior variance; 0 in cells that the prior holds fixed, where there was nothing to learn."""
    prior = np.square(prior_std, dtype=np.float64)
    return 1 - np.divide(variance, prior, out=np.where(np.isnan(variance), np.nan, 1.0), where=prior > 0)


def posterior_maps(problem: Problem, samples: np.ndarray, prior_std: np.ndarray) -> list[Map]:
    """Mean, standard deviation, reduction of variance and two samples.

    The samples share a scale. The mean has its own, since theirs is so much wider that it would wash the mean out.
    """
    active = problem.active
    field = f"ln {field_symbol(problem.flow)}"
    mean, variance = np.where(active, moments(samples), np.nan)
    std = np.sqrt(variance)
    reduction = 100 * variance_reduction(variance, prior_std)
    # Sampling noise, or a nonlinear response, can leave a cell with more variance than the prior gave it.
    share = Scale("Reduction of variance (%)", SHARE_COLOURS, 0, 100, "min" if (reduction < 0).any() else "neither")
    shown = np.where(active, spread_out(samples, 2), np.nan)
    of_samples = field_scale([shown], _field_label(problem))
    return [
        mean_map(problem, mean),
        Map("Standard deviation", std, from_zero(f"Standard deviation of {field}", [std])),
        Map("Reduction of variance", reduction, share),
        *(Map(f"Sample {i + 1}", sample, of_samples) for i, sample in enumerate(shown)),
    ]


def mean_map(problem: Problem, mean: np.ndarray) -> Map:
    shown = np.where(problem.active, mean, np.nan)
    return Map("Mean", shown, field_scale([shown], _field_label(problem)))


def _field_label(problem: Problem) -> str:
    symbol = field_symbol(problem.flow)
    unit = unit_of(symbol, problem.units)
    return f"ln {symbol}, with {symbol} in {unit}" if unit else f"ln {symbol}"


def unknown_maps(unknown: Unknown, samples: np.ndarray, cells: np.ndarray) -> list[Map]:
    """The mean and standard deviation, in the mask `cells`, of an unknown that varies by cell."""
    mean, variance = np.where(cells, moments(samples), np.nan)
    std = np.sqrt(variance)
    name = plain(unknown.name, 24)
    quantity = "ln of the factor" if unknown.is_factor else "the shift"
    return [
        Map(f"{name}: mean", mean, about_zero(f"Mean of {quantity}", mean)),
        Map(f"{name}: standard deviation", std, from_zero(f"Standard deviation of {quantity}", [std])),
    ]


def facies_maps(facies: Facies, samples: np.ndarray, field: str) -> list[Map]:
    """Each facies' probability, from the most conductive down. `field` is "ln K" or "ln T"."""
    scale, about = Scale("Probability", CHANCE_COLOURS, 0, 1), "near" if facies.is_mixed else "="
    chances = zip(facies.levels, facies.chances(samples), strict=True)
    return [Map(f"Facies with {field} {about} {level:.3g}", chance, scale) for level, chance in chances][::-1]


def head_map(problem: Problem, heads: np.ndarray) -> Map:
    return Map("Mean head", heads, spanning(labelled("Head", "head", problem.units), HEAD_COLOURS, [heads], trim=TRIM))


def site_figure(
    problem: Problem, panel: Map, *, named: bool, heads: np.ndarray | None = None, large: bool = False
) -> Figure:
    """One map with the rivers, wells and sensors, and the contours of any `heads`.

    With `named`, the wells have their names. A `large` map has room for the sensors' too.
    """
    tall, wide = aspect(problem.grid) < 0.5, aspect(problem.grid) > 4
    if large:
        width, tallest, columns = (4.6, 6.5, 3) if tall else (7.2, 5.0, 5)
    else:
        width, tallest, columns = (3.0, 5.0, 1) if tall else (7.2 if wide else 4.6, 3.7, 3)
    units = labelled("", "length", problem.units)
    figure, (axes,) = map_sheet(problem.grid, [panel], width=width, narrowest=width, tallest=tallest, units=units)
    entries = [*draw_sensors(axes, problem.observations), *draw_all_wells(axes, problem.flow, named=False)]
    entries += draw_rivers(axes, problem.flow)
    if heads is not None:
        entries += draw_head_contours(axes, problem.grid, heads, problem.units)
    if named:
        name_wells(axes, all_wells(problem.flow), problem.observations if large else None)
    draw_scale_bar(axes, problem.grid, problem.units)
    add_legend(figure, entries, columns)
    return figure
