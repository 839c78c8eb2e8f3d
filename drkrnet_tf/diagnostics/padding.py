"""Does a prediction depend on the padding?

Its outer edge is a boundary that nobody has seen. With nothing nearer to feed a well, a steady drawdown grows with the
logarithm of the distance to that edge, and no sample's spread shows it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check, grade
from drkrnet_tf.errors import listed
from drkrnet_tf.problem.flow import FlowModel, Padding
from drkrnet_tf.problem.unknowns import Unknown, mean_change

NAME = "padding"
SAMPLES = 16  # to be solved again
FURTHER = 4.0  # times as far
MOST_NEW_RINGS = 16
SHARE_OF_INTERVAL = 0.25  # a smaller move does not count
SHARE_OF_WIDEST = 0.01  # nor does one this small beside the widest interval, which may be the solver's rounding
SHARE_OF_DRAWDOWN = 0.1  # with no other boundary, the edge moves even a pumped well's own by more
NAMED = 3
ADVICE = (
    "The padding's edge is not a real boundary, and the intervals omit this doubt. Give the site's own rivers, fixed "
    "heads or leakance, or ask for the drawdown at a `time`."
)


def reaching_further(flow: FlowModel) -> FlowModel:
    """The same flow, with rings added to its padding until that reaches FURTHER times as far."""
    padding = flow.padding
    for added in range(1, MOST_NEW_RINGS + 1):
        wider = replace(padding, cells=padding.cells + added)
        if _reach(wider) >= FURTHER * _reach(padding):
            break
    return replace(flow, padding=wider)


def is_set_by_padding(drawdowns: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The mask of the steady `drawdowns` that must not be given. Both start with an axis of samples."""
    size = np.abs(np.median(drawdowns, axis=0))
    rounding = SHARE_OF_WIDEST * SHARE_OF_DRAWDOWN * np.nanmax(size)
    return np.abs(np.median(moves, axis=0)) > np.maximum(SHARE_OF_DRAWDOWN * size, rounding)


def check_padding(
    names: Sequence[str], predicted: np.ndarray, moves: np.ndarray, withheld: np.ndarray | bool = False
) -> Check:
    """Name the predictions that are not given, or that the padding moves by a good part of their 90% interval.

    Args:
        names: What each prediction is called.
        predicted: The posterior's predictions, (samples, predictions).
        moves: How those of a few samples change in the flow that `reaching_further` gives.
        withheld: The mask of those that the padding sets.
    """
    subject = f"{len(moves)} samples, with the padding reaching further"
    move = np.median(moves, axis=0)
    low, median, high = np.quantile(predicted, [0.05, 0.5, 0.95], axis=0)
    width = high - low
    limits = np.maximum(SHARE_OF_INTERVAL * width, SHARE_OF_WIDEST * width.max())
    withheld = np.broadcast_to(withheld, move.shape)
    moved = [i for i in np.argsort(-np.abs(move)) if abs(move[i]) > limits[i] and not withheld[i]]
    if not moved and not withheld.any():
        return Check(NAME, subject, "ok", "No prediction depends on how far the padding reaches.")
    described = [
        f"{names[i]} by {move[i]:+.2g} (from {median[i]:.5g}, in an interval {width[i]:.2g} wide)" for i in moved
    ]
    finding = "Predictions depend on the padding."
    if withheld.any():
        finding += f" It sets {listed(np.array(names)[withheld].tolist(), NAMED)}, so no number is given."
    if moved:
        finding += f" If it reaches further, it moves {listed(described, NAMED, '; ')}."
    return Check(NAME, subject, "warning", finding, ADVICE)


def spread_of_drawdown(
    flow: FlowModel, fields: np.ndarray, unknowns: Sequence[Unknown], others: Mapping[str, np.ndarray], time: float
) -> float:
    """How far from a well an edge would still be felt by `time`, in a transient flow with the samples' typical T and S.

    At 1.5 sqrt(T t / S) a fixed head changes the drawdown by 0.03 Q / (4 pi T). Leakage halts it sooner.
    """

    def typical(target: str, given: np.ndarray) -> float:
        change = mean_change(unknowns, others, target, flow.grid.shape)
        return float(given[flow.active].mean() * np.exp(change[flow.active].mean()))

    assert flow.storage is not None
    transmissivity = np.exp(fields.mean(0)[flow.active].mean(dtype=float)) * flow.thickness[flow.active].mean()
    leakance = 0.0 if flow.leakance is None else typical("leakance", flow.leakance)
    return float(1.5 * np.sqrt(transmissivity / (typical("storage", flow.storage) / time + leakance / 2)))


def reaching(flow: FlowModel, spread: float) -> FlowModel:
    """The same flow, with rings added to its padding until that reaches so far."""
    for _ in range(MOST_NEW_RINGS):
        if _reach(flow.padding) * min(flow.grid.dx, flow.grid.dy) >= spread:
            break
        flow = replace(flow, padding=replace(flow.padding, cells=flow.padding.cells + 1))
    return flow


def check_reach(flow: FlowModel, spread: float) -> Check:
    """Does padding that stands for an endless aquifer reach past the `spread` of the drawdown?"""
    reach = _reach(flow.padding) * min(flow.grid.dx, flow.grid.dy)
    finding = f"It reaches {reach:.3g} beyond the grid, and the drawdown about {spread:.3g}."
    advice = "Its edge acts as a river that is not there. Bring [prior] and `storage` nearer to what was found."
    return Check(NAME, "the samples' typical T and S", grade(reach < spread), finding, advice)


def _reach(padding: Padding) -> float:
    """In cells of the grid."""
    return float(np.sum(padding.growth ** np.arange(1, padding.cells + 1)))
