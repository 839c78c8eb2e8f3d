from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.inversion.sections import _maps
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.report.maps import Map, field_scale, map_sheet
from drkrnet_tf.report.markers import name_points
from drkrnet_tf.report.site import ACTIVE, layer_figure, setup_figure
from drkrnet_tf.report.style import BLUE, SKY
from drkrnet_tf.tracking.result import capture_figure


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
        "River",
        "Fixed head",
        "Head sensors (2)",
        "Injection well",
        "Test B",
    }
    assert "Recharge: 0. Thickness: 1. Blank cells are inactive (20)." in legend.get_title().get_text()
    assert "6 rings" in legend.get_title().get_text()
    assert legend.get_window_extent().y1 < figure.axes[0].get_tightbbox().y0


def test_a_map_has_its_river_contours_names_and_scale_bar_in_place(site):
    grid = site.grid
    heads = np.broadcast_to(312 + (grid.x_centres - grid.x[0]) / 100, grid.shape)
    axes = layer_figure(site, "", heads, field_scale([heads]), heads, large=True).axes[0]
    river, _, contours = axes.collections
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


def drawn_maps(problem, result):
    figures = [draw() for draw in _maps(problem, result, None)]
    return {figure.axes[0].get_title(): figure.axes for figure in figures}


def test_maps_hold_the_values_themselves_on_logarithmic_scales(richer, result):
    maps = drawn_maps(richer, result)
    expected = {
        "Transmissivity": np.exp(result.samples.mean(0)),
        "Uncertainty of T": np.exp(1.645 * result.samples.std(0)),
        "What the readings told of T": np.where(richer.active, 75, np.nan),
        "River conductance": np.where(richer.flow.river_conductance > 0, 3, np.nan),
    }
    for title, values in expected.items():
        np.testing.assert_allclose(maps[title][0].images[0].get_array().filled(np.nan), values, rtol=1e-4)
    axes, bar = maps["One of the equally likely fields"]
    norm = axes.images[0].norm
    assert norm(np.sqrt(norm.vmin * norm.vmax)) == pytest.approx(0.5)
    assert bar.get_xlabel() == "T"
    np.testing.assert_allclose(
        [float(label.get_text()) for label in bar.get_xticklabels()], [5e-5, 1e-4, 2e-4, 5e-4][: len(bar.get_xticks())]
    )
    assert len(bar.get_xticks()) >= 3


def test_t_has_a_map_of_its_own_only_where_the_thickness_varies(site, result):
    thickness = np.broadcast_to(np.linspace(5.0, 9.0, 20), site.grid.shape)
    even, uneven = (replace(site, flow=replace(site.flow, thickness=one)) for one in (0 * thickness + 5, thickness))
    assert "Transmissivity" not in drawn_maps(even, result)
    drawn = drawn_maps(uneven, result)["Transmissivity"][0].images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn, thickness * np.exp(result.samples.mean(0)), rtol=1e-4)


def test_a_uniform_aquifer_gets_no_maps(site, result):
    levels = result.samples[:, :1, :1] + 0 * result.samples
    assert not drawn_maps(site, replace(result, samples=levels))


def test_a_models_own_cells_are_drawn_where_they_lie_and_each_boundary_in_its_layer(site):
    square = np.array([[0, 0], [1, 1], [0, 2], [-1, 1.0]])
    corners = np.array([[square, square + 1]])
    wells = np.array([[[False, False]], [[False, True]]])
    mesh = Mesh(corners, tuple(np.moveaxis(corners.mean(2), -1, 0)), wells | True, False, boundaries={"wel": wells})
    problem = replace(site, flow=NoFlow(Grid(2, 1), np.ones((1, 2), bool), mesh=mesh))
    values = np.array([[[1, 2]], [[np.nan, 4]]])
    upper, lower, _ = layer_figure(problem, "K", values, field_scale([values])).axes
    (cells,) = lower.collections
    assert cells.get_array().tolist() == [4]
    np.testing.assert_allclose(cells.get_paths()[0].vertices[:4], square + 1)
    marked = [
        [line.get_xydata().tolist() for line in axes.lines if "WEL" in line.get_label()] for axes in (upper, lower)
    ]
    assert marked == [[], [[[1, 2]]]]
