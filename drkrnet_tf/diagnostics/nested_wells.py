"""Do two wells at one place disagree? Only screens at different depths, in a column, can explain that."""

import numpy as np
from scipy.spatial import KDTree

from drkrnet_tf.diagnostics.fit import NAMED
from drkrnet_tf.diagnostics.pumping import INSTRUMENTS
from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.errors import listed
from drkrnet_tf.posterior.series_errors import SERIES_GAIN, sensors_of
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import SCREEN_DEPTHS, Observations
from drkrnet_tf.problem.pumping import OF_WATER, in_pumped_well

ONE_PLACE = 0.1  # of a cell; no field on the grid can part the heads of wells that are closer
CLEARLY = 4.0  # standard deviations of the noise
ADVICE = (
    "If their screens are at different depths, the flow is not 2-D, and T and S may be far off. In a test, give "
    "all the screens' depths, and `specific_yield` for a water table. For steady heads, use a MODFLOW 6 model with "
    "layers. If not, check their levels and places."
)


def nested_checks(flow: FlowModel, seen: Observations, found: Diagnostics) -> list[Check]:
    """One check if any such wells disagree, and else none."""
    sensors = sensors_of(seen)
    is_compared = np.isin(seen.kind, OF_WATER) & ~in_pumped_well(flow, seen) & (seen.side == 0)
    firsts = sensors.first[is_compared[sensors.first]]
    places = KDTree(np.column_stack([seen.x[firsts], seen.y[firsts]]))
    has_layers = flow.specific_yield is not None or any(well.screen for well in flow.all_wells)
    screens = np.column_stack([seen.detail(depth) for depth in SCREEN_DEPTHS])
    disagreeing = []
    for pair in sorted(places.query_pairs(ONE_PLACE * min(flow.grid.dx, flow.grid.dy))):
        one, other = firsts[list(pair)]
        if (seen.kind[one], seen.test[one]) != (seen.kind[other], seen.test[other]):
            continue
        if has_layers and not np.array_equal(screens[one], screens[other], equal_nan=True):
            continue  # the model parts them, and the misfit tells how well
        gap = _clear_gap(seen, found, *(np.flatnonzero(sensors.of == sensors.of[row]) for row in (one, other)))
        if gap:
            disagreeing.append(f"the {seen.kind[one]}s at {seen.names[one]} and {seen.names[other]}, by {gap:.2g}")
    if not disagreeing:
        return []
    finding = f"Wells at one place disagree, which 2-D flow cannot explain: {listed(disagreeing, NAMED, '; ')}."
    return [Check("nested wells", "the readings", "warning", finding, ADVICE)]


def _clear_gap(seen: Observations, found: Diagnostics, rows: np.ndarray, others: np.ndarray) -> float:
    """The mean gap between two sensors while both were read, or 0 if their noise and gains could explain it."""
    times = np.nan_to_num(seen.detail("time"))
    misses = seen.misfit(np.array(found.predicted_mean))  # these change slowly, so they can be interpolated
    others = others[np.argsort(times[others])]
    gaps = misses[rows] - np.interp(times[rows], times[others], misses[others], left=np.nan, right=np.nan)
    if np.isnan(gaps).all():
        return 0.0
    gap = abs(float(np.nanmean(gaps)))
    sigma = np.array(found.sigma)
    noise = np.hypot(sigma[rows].mean(), sigma[others].mean())
    is_drawdown = seen.kind[rows[0]] == "drawdown"
    changes = sum(np.abs(seen.value[own]).max() if is_drawdown else np.ptp(seen.value[own]) for own in (rows, others))
    return gap if gap > CLEARLY * noise + INSTRUMENTS[SERIES_GAIN] * changes else 0.0
