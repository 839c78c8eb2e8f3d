"""A Problem that is known to be well posed: from a problem file, or from arrays for a simulator of the user's own."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.limits import MAX_CELLS, MAX_OBSERVATIONS
from drkrnet_tf.problem.flow import FlowModel, NoFlow, Padding, PumpingTest
from drkrnet_tf.problem.observations import KINDS, NO_TEST, Observations
from drkrnet_tf.problem.problem import Instruments, Problem, Units, misplaced, require_well_posed
from drkrnet_tf.problem.reading.bounds import with_dry_wells
from drkrnet_tf.problem.reading.builds import with_screens, with_sensors_screens
from drkrnet_tf.problem.reading.defaults import default_unknowns, with_typical_lag, with_typical_losses
from drkrnet_tf.problem.reading.derived import read_derived
from drkrnet_tf.problem.reading.flow import describes_flow, read_cells_only, read_flow, with_edge, with_sides
from drkrnet_tf.problem.reading.grid import grid_around, read_crs, read_grid
from drkrnet_tf.problem.reading.keys import read_document
from drkrnet_tf.problem.reading.observations import Pumping, read_observations
from drkrnet_tf.problem.reading.schema import PriorKeys, ProblemFile
from drkrnet_tf.problem.reading.times import written_moment
from drkrnet_tf.problem.reading.unknowns import read_prior, read_unknowns
from drkrnet_tf.problem.reading.wells import read_boreholes, read_tests, read_wells
from drkrnet_tf.storage.records import without_folders

GUESSED_THICKNESS = "The deepest screen stands for the base, so the estimates may be far off: give `thickness`."
_ANY_STORAGE = 1e-3
_BLIND_REACH = 1000  # of a transient problem's padding, in lengths of the grid, where no [prior] tells the diffusivity


def read_problem(path: str | Path, *, need_values: bool = True, need_readings: bool = True) -> Problem:
    """Read a problem file and the files that it names.

    Args:
        path: the file, as `docs/problem-file.md` describes it.
        need_values: if false, the readings' values and noise may be absent, and are then NaN.
        need_readings: if false, all of [observations] may be absent.
    """
    problem = _read(path, need_values, need_readings)
    if problem.is_transient or (isinstance(problem.flow, FlowModel) and not problem.flow.has_grid):
        return replace(problem, as_first_read=partial(_read, Path(path).absolute(), need_values, need_readings))
    return problem


def read_pumping_tests(path: str | Path) -> Problem:
    """Read a problem file that needs only its wells, tests and readings: no storage, and no noise.

    Its prior and unknowns give way to those of a uniform aquifer.
    """
    document = read_document(path, ProblemFile)
    document.prior = PriorKeys(mean=0.0, mean_std=1.0, variance=0.0)
    document.unknowns = []
    if "storage" not in document.flow:
        document.flow.storage = _ANY_STORAGE
    document.site.is_for_diagnosis = True
    return _problem_of(document, True, True)


def _read(path: str | Path, need_values: bool, need_readings: bool, stored_grid: Grid | None = None) -> Problem:
    return _problem_of(read_document(path, ProblemFile), need_values, need_readings, stored_grid)


def _problem_of(
    document: ProblemFile, need_values: bool, need_readings: bool, stored_grid: Grid | None = None
) -> Problem:
    """With a `stored_grid`, that is the one which was made around the wells, and no unknown is added by default."""
    if need_readings and not document.observations:
        raise document.error("", 'there are no observations. Add [observations] with file = "NAME.csv".')
    _describe_site(document)
    grid = read_grid(document.grid) if document.grid.model_fields_set - {"crs", "layers"} else None
    prior = read_prior(document)
    pumping = _read_pumping(document) if document.site.has_flow else None
    observations, places = read_observations(document.observations, pumping, need_values)
    forecasts = None
    asked = observations
    if document.forecasts:
        usual_kind = "drawdown" if "drawdown" in observations.kind and "head" not in observations.kind else "head"
        usual_kind = "output" if "output" in observations.kind else usual_kind
        forecasts, forecast_places = read_observations(document.forecasts, pumping, False, usual_kind)
        asked = Observations.joined([observations, forecasts])
    tests, observations, forecasts = _used_tests(document, pumping.tests if pumping else (), observations, forecasts)

    flow: FlowModel | NoFlow
    if pumping is None and grid is None and not document.flow.model_fields_set:
        flow = NoFlow(Grid(1, 1, crs=document.site.crs), np.ones((1, 1), bool), document.grid.layers, has_grid=False)
    elif pumping is None:
        flow = read_cells_only(document.flow, grid or _made_grid(document, tests, asked))
        flow = replace(flow, layers=document.grid.layers)
    else:
        if (document.grid.layers or 1) > 1:
            raise document.grid.error("layers", "the built-in flow has one layer. For more, use a MODFLOW 6 model.")
        cells = grid or stored_grid or _made_grid(document, tests, asked)
        flow = read_flow(document.flow, cells, "head" in asked.kind)
        flow = with_edge(document.flow, replace(flow, wells=pumping.wells, tests=tests, has_grid=grid is not None))
        flow = with_sides(document.flow, flow, set(asked.kind.tolist()), _spread(document, flow, prior, asked))
        if flow.is_open and not (grid or stored_grid):
            flow = replace(flow, padding=_few_rings(flow.grid))
    _require_in_aquifer(flow, observations, places, "sensor")
    if forecasts is not None:
        _require_in_aquifer(flow, forecasts, forecast_places, "forecast")
    if isinstance(flow, FlowModel):
        with document.blamed():
            require_well_posed(flow, observations)
        flow = with_screens(document, flow)
        observations = with_sensors_screens(document, flow, observations)
        forecasts = forecasts and with_sensors_screens(document, flow, forecasts)
    observations = with_dry_wells(document, flow, observations, places)
    asked = Observations.joined([observations, *filter(None, [forecasts])])
    if isinstance(flow, FlowModel) and flow.storage is not None and stored_grid is None:
        flow = with_typical_losses(flow, observations)
        flow = flow if "lag" in document.flow else with_typical_lag(flow, observations)
        unknowns = read_unknowns(document, flow, asked)
        unknowns += default_unknowns(flow, asked, unknowns)
    else:
        unknowns = read_unknowns(document, flow, asked)
    _note_reversed_signs(document, tests, observations)
    _check_pumped_wells(document, tests, asked)
    derived = read_derived(document, asked)
    notes = without_folders(tuple(dict.fromkeys(document.site.notes)), document.site.path.parent)
    problem = Problem(flow, observations, prior, document.title, notes, unknowns, forecasts, document.site.units)
    return replace(problem, instruments=_instruments(document), derived=derived)


def _describe_site(document: ProblemFile) -> None:
    site = document.site
    site.units = Units(document.units.length, document.units.time)
    site.crs = read_crs(document.grid)
    site.is_transient = "storage" in document.flow
    site.has_thickness = "thickness" in document.flow or site.is_for_diagnosis
    site.has_flow = describes_flow(document)
    site.has_grid = "nx" in document.grid
    site.time_zone = document.time_zone
    site.start = written_moment(document.start, site)
    site.boreholes = read_boreholes(document)
    if site.is_for_diagnosis and "thickness" not in document.flow:
        deepest = max((well.build.get("screen_bottom_depth", 0.0) for well in site.boreholes.values()), default=0.0)
        site.has_thickness = deepest > 0
        if site.has_thickness:
            document.flow.thickness = deepest
            document.flow.note("", GUESSED_THICKNESS)


def _instruments(document: ProblemFile) -> Instruments:
    keys = document.instruments
    if keys.model_fields_set and not document.site.is_transient:
        raise keys.error("", "this is for readings in time. Give `storage` in [flow], or remove it.")
    return Instruments(keys.rate_error, keys.sensor_error, keys.clock_error)


def _read_pumping(document: ProblemFile) -> Pumping:
    pumping = Pumping(read_wells(document.flow.wells), read_tests(document))
    if document.site.test_starts and any(well.schedule for well in pumping.wells):
        raise document.error(
            "", "the tests count time from their own dates, and the wells in [flow] cannot. Give one `start` for all."
        )
    for well in (well for test in pumping.tests for well in test.wells):
        if document.site.is_radial and (well.x or well.y):
            raise document.error(
                "wells", f"distances must be from the one pumped well, and {well.name!r} is not at 0. Give x and y."
            )
    return pumping


def _made_grid(document: ProblemFile, tests: tuple[PumpingTest, ...], asked: Observations) -> Grid:
    """Boundaries and heads depend on where the grid ends, so only tests in an open aquifer can do without one."""
    placed = document.flow.model_fields_set & {"fixed_heads", "rivers", "active", "idomain", "inactive", "wells"}
    if not tests or placed or document.flow.boundary.model_fields_set or "head" in asked.kind:
        raise document.error(
            "",
            "there is no [grid] of cells. Add one, with nx, ny, x and y. It can be left out only for the drawdowns of "
            "pumping tests, with no heads, boundaries or other wells, or for a MODFLOW 6 model, with no [flow].",
        )
    return grid_around(document, [well for test in tests for well in test.wells], asked.x, asked.y)


def _few_rings(grid: Grid) -> Padding:
    """For an open aquifer, whose model adds what lies beyond them. They reach four times the grid's length."""
    return Padding(math.ceil(math.log(3 * max(grid.shape), 3)), 3.0, endless=True)


def _spread(document: ProblemFile, flow: FlowModel, prior: GaussianField | None, asked: Observations) -> float:
    """How far drawdown travels by the last reading, at a diffusivity two standard deviations above the prior's.

    A boundary at 2 sqrt(D t) changes the drawdown by 0.004 Q / (4 pi T).
    """
    times = asked.detail("time")
    if flow.storage is None or np.isnan(times).all():
        return 0.0
    if prior is None:
        return _BLIND_REACH * max(np.ptp(flow.grid.x), np.ptp(flow.grid.y))
    wells = flow.all_wells
    duration = max(np.nanmax(times) - min(well.schedule[0][0] if well.schedule else 0.0 for well in wells), 0.0)
    # The padding has the fields' means, so it is their spread that counts, and not that from cell to cell.
    variance = prior.mean_std**2
    for keys in document.unknowns:
        if "storage" in map(str.lower, keys.scales):
            variance += keys.mean_std**2 + (1.0 if keys.std == "estimate" else keys.std**2)
    conductivity = np.exp(min(prior.mean + 2 * np.sqrt(variance), 100))
    diffusivity = conductivity * flow.thickness[flow.active].mean() / flow.storage[flow.active].mean()
    return float(2 * np.sqrt(diffusivity * duration))


def _check_pumped_wells(document: ProblemFile, tests: tuple[PumpingTest, ...], asked: Observations) -> None:
    """A pumped well's own level is that at its radius, and is known as such by lying within it."""
    names = np.array([name.casefold() for name in asked.names])
    for index, test in enumerate(tests):
        for well in test.wells:
            distances = np.hypot(asked.x - well.x, asked.y - well.y)
            missed = (asked.test == index) & (distances >= well.radius)
            subject = f"well {well.name!r} is read while it runs in test {test.name!r}"
            if (missed & (distances == 0)).any():
                fault = f"{subject}, and its level depends on its size. Give its `radius`, or `exclude` those rows."
                if document.site.is_transient:
                    raise document.error("", fault)
                document.note("", fault)
            elif (missed & (names == well.name.casefold())).any():
                document.note("", f"{subject}, at a place outside its radius. If it is that well, give it one place.")


def _require_in_aquifer(flow: FlowModel | NoFlow, points: Observations, places: list[str], noun: str) -> None:
    if isinstance(flow, NoFlow) and not flow.has_grid:
        return
    placed = np.flatnonzero(points.kind != "output")
    if flow.active.any() and (fault := misplaced(flow, points.x[placed], points.y[placed])):
        row = placed[fault[0]]
        raise InputError(f"{places[row]}: {noun} {points.names[row]!r} {fault[1]}")


def _used_tests(
    document: ProblemFile, tests: tuple[PumpingTest, ...], observations: Observations, forecasts: Observations | None
) -> tuple[tuple[PumpingTest, ...], Observations, Observations | None]:
    """Drop the tests that no reading or forecast names, and number the others anew."""
    kept: list[PumpingTest] = []
    numbers = np.full(len(tests) + 1, NO_TEST)  # NO_TEST indexes the last
    for index, test in enumerate(tests):
        numbers[index] = len(kept)
        if index in observations.test:
            kept.append(test)
        elif forecasts is not None and index in forecasts.test:
            kept.append(replace(test, unknown_offset=False))  # no reading could tell it
        else:
            document.note("", f"left out test {test.name!r}, since no reading belongs to it.")
    if forecasts is not None:
        forecasts = replace(forecasts, test=numbers[forecasts.test])
    return tuple(kept), replace(observations, test=numbers[observations.test]), forecasts


def _note_reversed_signs(document: ProblemFile, tests: tuple[PumpingTest, ...], observations: Observations) -> None:
    for index, test in enumerate(tests):
        drawdowns = observations.value[(observations.test == index) & (observations.kind == "drawdown")]
        signs = {np.sign(well.rate + well.slug) for well in test.wells} - {0}
        if len(signs) == 1 and drawdowns.size and np.mean(np.sign(drawdowns) == signs.pop()) > 0.75:
            document.site.notes.append(
                f"{document.site.path}: the drawdowns of test {test.name!r} have the wrong sign for its wells. "
                "A well that pumps has a negative `rate` (or a positive `pumping`), and causes positive drawdown. "
                "So does a negative `slug`."
            )


def make_problem(
    grid: Grid,
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike = np.nan,
    sigma: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    kind: str = "other",
    active: ArrayLike | None = None,
    title: str = "",
) -> Problem:
    """A problem without files. It has no flow and no prior.

    Args:
        grid: the cells of the field.
        x, y, values: each reading's place and value.
        sigma: the noise's standard deviation: one number, one for each reading, or None to estimate it.
        names: of the readings.
        kind: of all the readings.
        active: true in the cells to infer, as (ny, nx) with row 0 the lowest y.
        title: for the report.
    """
    whole = all(isinstance(count, Integral) and count > 0 for count in grid.shape)
    if not (whole and grid.nx * grid.ny <= MAX_CELLS and grid.dx > 0 and grid.dy > 0):
        raise InputError(f"{grid} cannot be used. Give 1 to {MAX_CELLS:,} cells, and the lower edges first.")
    try:
        columns = [np.asarray(column, float) for column in (x, y, values, np.nan if sigma is None else sigma)]
        x, y, values, levels = map(np.array, np.broadcast_arrays(*map(np.atleast_1d, columns)))
    except (TypeError, ValueError) as error:
        raise InputError("x, y, values and sigma do not match. Give lists of numbers of one length.") from error
    names = tuple(f"obs{i + 1}" for i in range(len(x))) if names is None else tuple(map(str, names))
    if x.ndim != 1 or not 0 < len(x) == len(names) <= MAX_OBSERVATIONS:
        raise InputError(f"Give 1 to {MAX_OBSERVATIONS:,} readings in flat lists, and as many names, if any.")
    if sigma is not None and not (np.isfinite(levels) & (levels > 0)).all():
        raise InputError("A sigma is not above 0. Give each reading's standard deviation, or None to estimate it.")
    if kind not in KINDS:
        raise InputError(f"kind cannot be {kind!r}. Choose one of: {', '.join(KINDS)}.")
    cells = np.ones(grid.shape, bool) if active is None else np.nan_to_num(np.asarray(active, float)) != 0
    if cells.shape != grid.shape:
        raise InputError(f"active has shape {cells.shape}. Give {grid.shape}, which is (ny, nx).")
    flow = NoFlow(grid, cells)
    if fault := misplaced(flow, x, y):
        raise InputError(f"Reading {names[fault[0]]!r} {fault[1]}")
    seen = Observations(names, x, y, values, levels, np.full(len(x), kind), np.full(len(x), NO_TEST))
    return Problem(flow, seen, title=title)
