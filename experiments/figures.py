"""The experiments' figures: prior samples, the surrogate against the solver, and each method against the truth."""

import numpy as np
from matplotlib.figure import Figure

from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import moments, spread_out
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import (
    CHANCE_COLOURS,
    HEAD_COLOURS,
    SPREAD_COLOURS,
    Map,
    Scale,
    about_zero,
    columns_for,
    field_scale,
    finite_values,
    map_sheet,
    spanning,
)
from drkrnet_tf.report.markers import draw_sensors


def samples_figure(fields: np.ndarray, grid: Grid, title: str) -> Figure:
    """The first six of `fields`, on one scale."""
    scale = field_scale(fields[:6])
    maps = [Map(f"Sample {i + 1}", field, scale) for i, field in enumerate(fields[:6])]
    columns = min(len(maps), columns_for(grid, tall=6, usual=3, wide=2))
    return map_sheet(grid, maps, columns=columns, title=title)[0]


def surrogate_figure(field: np.ndarray, exact_heads: np.ndarray, surrogate_heads: np.ndarray, grid: Grid) -> Figure:
    """ln K, both sets of heads and their difference. The title gives |surrogate - solver| / |solver|, in the 2-norm."""
    difference = surrogate_heads - exact_heads
    known = np.isfinite(difference)
    error = np.linalg.norm(difference[known]) / np.linalg.norm(exact_heads[known])
    heads = spanning("Head", HEAD_COLOURS, [exact_heads, surrogate_heads])
    maps = [
        Map("Field", field, field_scale([field])),
        Map("Solver", exact_heads, heads),
        Map("Surrogate", surrogate_heads, heads),
        Map("Difference", difference, about_zero("Surrogate minus solver", difference)),
    ]
    title = f"Surrogate against solver: relative error {100 * error:.3g}%"
    return map_sheet(grid, maps, columns=columns_for(grid, tall=4, usual=4, wide=2), width=12, title=title)[0]


def method_figures(truth: np.ndarray, samples: dict[str, np.ndarray], grid: Grid) -> dict[str, Figure]:
    """For each method the truth, mean, variance and three samples. All the figures have the same two scales."""
    means, variances, shown = {}, {}, {}
    for name, fields in samples.items():
        means[name], variances[name] = moments(fields)
        shown[name] = spread_out(fields, 3)
    scale = field_scale([truth, *means.values(), *shown.values()])
    spread = Scale("Variance of ln K", SPREAD_COLOURS, 0, finite_values(variances.values()).max(initial=0) or 1.0)
    columns = columns_for(grid, tall=6, usual=3, wide=2)
    figures = {}
    for name in samples:
        maps = [
            Map("Truth", truth, scale),
            Map("Posterior mean", means[name], scale),
            Map("Posterior variance", variances[name], spread),
            *(Map(f"Sample {i + 1}", field, scale) for i, field in enumerate(shown[name])),
        ]
        figures[name], _ = map_sheet(grid, maps, columns=columns, title=name)
    return figures


def facies_figure(problem: Problem, truth: np.ndarray, samples: dict[str, np.ndarray], facies: Facies) -> Figure:
    """A row for each method: the truth with the sensors, two samples, and the chance of the highest K."""
    scale, chance = field_scale([truth]), Scale("Probability of channel", CHANCE_COLOURS, 0, 1)
    maps = []
    for name, fields in samples.items():
        wrong = np.mean((chances := facies.chances(fields)).argmax(0) != facies.classify(truth))
        maps.append(Map("Truth, and sensors of head", truth, scale))
        maps += [Map(f"{name}: sample {i + 1}", field, scale) for i, field in enumerate(spread_out(fields, 2))]
        maps.append(Map(f"{name}: {wrong:.1%} of cells wrong", chances[-1], chance))
    figure, drawn = map_sheet(problem.grid, maps, columns=4, width=11)
    for axes in drawn[::4]:
        draw_sensors(axes, problem.observations)
    return figure
