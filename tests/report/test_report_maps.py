from itertools import combinations

import numpy as np
import pytest
from drkrnet_tf.report.posterior import posterior_maps, site_figure
from drkrnet_tf.report.setup import ACTIVE, setup_figure
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.report.maps import Map, field_scale, map_sheet
from drkrnet_tf.report.markers import name_points
from drkrnet_tf.report.style import BLUE, SKY
from drkrnet_tf.tracking.figures import capture_figure


def cell_colours(figure, grid, cells):
    """The rendered colour at the centre of each (row, column) of the first map."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    places = figure.axes[0].transData.transform([(grid.x_centres[j], grid.y_centres[i]) for i, j in cells])
    return [pixels[int(y), int(x)] for x, y in places]


def test_row_zero_is_drawn_at_the_bottom_and_nan_is_blank(site):
    field = np.zeros(site.grid.shape)
    field[0, 0], field[-1, -1] = 1, np.nan
    scale = field_scale([field])
    figure, (axes,) = map_sheet(site.grid, [Map("", field, scale)])
    colours = cell_colours(figure, site.grid, [(0, 0), (-1, 0), (-1, -1)])
    np.testing.assert_allclose(colours, [scale.colours(1.0)[:3], scale.colours(0.0)[:3], (1, 1, 1)], atol=0.01)
    assert not axes.yaxis_inverted()


@pytest.mark.parametrize(
    "grid",
    [
        Grid(64, 64),
        Grid(60, 220, (3_500_000, 3_500_366), (5_370_000, 5_371_342)),
        Grid(100, 20, (512_300, 514_800), (5_403_100, 5_403_600)),
        Grid(10, 10, (3_500_000, 3_500_000.5), (5_370_000, 5_370_000.5)),
    ],
)
def test_maps_have_true_aspect_and_full_coordinates_that_do_not_touch(grid):
    figure, (axes,) = map_sheet(grid, [Map("")], width=4.6)
    figure.draw_without_rendering()
    assert axes.bbox.width / axes.bbox.height == pytest.approx(np.ptp(grid.x) / np.ptp(grid.y))
    for axis in (axes.xaxis, axes.yaxis):
        assert len(axis.get_ticklabels()) >= 1
        written = [float(label.get_text()) for label in axis.get_ticklabels()]
        np.testing.assert_allclose(written, axis.get_ticklocs(), rtol=0, atol=1e-6)
    boxes = [label.get_window_extent() for label in axes.get_xticklabels() + axes.get_yticklabels()]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_long_coordinates_of_neighbouring_maps_do_not_touch():
    grid = Grid(100, 60, (3_512_000, 3_513_000), (5_403_000, 5_403_600))
    figure, panels = map_sheet(grid, [Map("")] * 3, columns=3, width=12)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for axes in panels for label in axes.get_xticklabels()]
    assert len(boxes) >= 6
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_the_set_up_shows_each_kind_of_cell_in_place_and_explains_it(site):
    figure = setup_figure(site)
    colours = cell_colours(figure, site.grid, [(1, 8), (5, 2), (10, 18), (3, 18)])
    np.testing.assert_allclose(colours, [to_rgb(colour) for colour in (SKY, BLUE, "white", ACTIVE)], atol=0.01)
    (legend,) = figure.legends
    assert {text.get_text() for text in legend.get_texts()} >= {
        "Left: fixed head 312.25 to 312.75",
        "Right: no flow",
        "Top: inflow 1",
        "Inactive cells (20)",
        "Head sensors (2)",
        "Injection well",
        "Wells that always run",
        "Test B",
    }
    assert "Recharge: 0. Thickness: 1." in legend.get_title().get_text()
    assert "6 rings" in legend.get_title().get_text()
    assert legend.get_window_extent().y1 < figure.axes[0].get_tightbbox().y0


def test_a_map_has_its_river_contours_names_and_scale_bar_in_place(site):
    grid = site.grid
    heads = np.broadcast_to(312 + (grid.x_centres - grid.x[0]) / 100, grid.shape)
    axes = site_figure(site, Map(""), named=True, heads=heads, large=True).axes[0]
    *_, river, contours = axes.collections
    corners = np.concatenate(river.get_segments())
    assert [*corners.min(0), *corners.max(0)] == [grid.x[0], grid.y[0] + 5, grid.x[1], grid.y[0] + 10]
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices[:, 0] - grid.x[0], 100 * (level - 312), atol=1e-4)
    assert {"Supply", "P2", "313"} <= {text.get_text() for text in axes.texts}
    (bar,) = axes.artists
    assert bar.size_bar.get_children()[0].get_width() == float(bar.txt_label.get_text()) == 50


def test_a_faint_capture_zone_is_outlined(site):
    grid = site.grid
    chances = np.full(grid.shape, 0.04)
    chances[2:4, 3:7] = 0.05
    axes = capture_figure(site, "Supply", {"ever": chances}, 0.05).axes[0]
    corners = np.concatenate(axes.collections[-1].get_segments())
    cells = (corners - (grid.x[0], grid.y[0])) / (grid.dx, grid.dy)
    np.testing.assert_allclose([*cells.min(0), *cells.max(0)], [3, 2, 7, 4])


def test_the_lowest_map_of_each_column_has_the_x_axis():
    _, maps = map_sheet(Grid(10, 10), [Map("")] * 3, columns=2)
    assert [bool(axes.get_xlabel()) for axes in maps] == [False, True, True]


def test_a_name_moves_aside_for_a_point_that_has_none():
    _, (axes,) = map_sheet(Grid(10, 10), [Map("")])
    name_points(axes, [("MW9", 0.5, 0.5)], [(0.54, 0.53)])
    assert axes.texts[0].get_horizontalalignment() == "right"


def test_posterior_maps_hold_the_moments_and_the_reduction_of_variance(site, samples):
    prior_std = 2 * samples.std(axis=0)
    prior_std[0, 0] = 0
    mean, std, reduction, *drawn = posterior_maps(site, samples, prior_std)
    active = site.flow.active
    np.testing.assert_allclose(mean.values[active], samples.mean(axis=0)[active], rtol=1e-5)
    np.testing.assert_allclose(std.values[active], samples.std(axis=0)[active], rtol=1e-4)
    np.testing.assert_allclose(reduction.values[active], [0] + [75] * (active.sum() - 1), rtol=1e-4)
    assert all(np.isnan(panel.values[~active]).all() for panel in (mean, std, reduction, *drawn))
    assert len({panel.scale for panel in drawn}) == 1
    assert (mean.scale.low, mean.scale.high) == (np.nanmin(mean.values), np.nanmax(mean.values))
    assert mean.scale.label == "ln T"
