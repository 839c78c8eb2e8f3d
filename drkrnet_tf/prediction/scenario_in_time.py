"""A scenario's heads at a given time after its wells change."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations

PEACEMAN = 0.14  # of a cell's diagonal: the distance from a well at which the head is its cell's


def before_and_after(
    flow: FlowModel, changed: FlowModel, points: Observations | None, time: float
) -> list[tuple[FlowModel, Observations]]:
    """What to solve for the heads at `time` without the change and with it: at `points`, or else in every active cell.

    The scenario's own wells become a test, whose rates are exact. A well that has always run and that they replace
    is stopped at time 0 by its opposite, to which any unknown factor on the rates applies too.
    """
    kept = tuple(well for well in flow.wells if _is_among(well, changed.wells))
    replaced = tuple(well for well in flow.wells if not well.schedule and not _is_among(well, kept))
    opposites = tuple(replace(well, rate=-well.rate, schedule=((0.0, -well.rate),)) for well in replaced)
    own = tuple(well for well in changed.wells if not _is_among(well, kept))
    before = replace(flow, tests=())
    after = replace(flow, wells=(*kept, *replaced, *opposites), tests=(PumpingTest("scenario", own),))
    if points is None:
        x, y = np.meshgrid(flow.grid.x_centres, flow.grid.y_centres)
        points = Observations.heads_at(("",) * int(flow.active.sum()), x[flow.active], y[flow.active])
        before = _as_wide_as_cells(before)
        after = _as_wide_as_cells(after)
    timed = replace(points, details={"time": np.full(len(points), time)})
    return [(case, replace(timed, test=np.full(len(timed), test))) for case, test in ((before, NO_TEST), (after, 0))]


def _is_among(well: Well, wells: tuple[Well, ...]) -> bool:
    return any(well is other for other in wells)


def _as_wide_as_cells(flow: FlowModel) -> FlowModel:
    """A map shows the head of a well's cell, and not the level in the well."""
    radius = PEACEMAN * float(np.hypot(flow.grid.dx, flow.grid.dy))

    def widened(wells: tuple[Well, ...]) -> tuple[Well, ...]:
        return tuple(replace(well, radius=radius) for well in wells)

    tests = tuple(replace(test, wells=widened(test.wells)) for test in flow.tests)
    return replace(flow, wells=widened(flow.wells), tests=tests)
