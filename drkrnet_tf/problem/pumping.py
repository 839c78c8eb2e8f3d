"""Which wells act on each reading of a transient problem, and since when."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.observations import NO_TEST, Groups, Observations

OF_WATER = ("head", "drawdown")
MERGED_TO = 0.01  # of the largest rate
MAX_STEPS = 5000
_MOST_SCATTER = 0.03  # of the rate; more than this is taken to be the pump's, and not the meter's


@dataclass(frozen=True, eq=False)
class Action:
    """One well's part in the readings that `rows` numbers, all of which were taken after it started.

    `lags` is (rows, changes): the time since each change of rate, which is not positive for one still to come.
    `is_inside` marks the rows that are read in the well itself. A slug has one change, of 0.
    """

    well: Well
    test: int
    rows: np.ndarray
    lags: np.ndarray
    changes: np.ndarray
    is_inside: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        """The well's rate at each reading."""
        return (self.lags > 0) @ self.changes

    @property
    def since_change(self) -> np.ndarray:
        """For each reading, the time since the rate last changed."""
        return np.where(self.lags > 0, self.lags, np.inf).min(1)


def actions(flow: FlowModel, observations: Observations) -> list[Action]:
    """A test's wells act on its own readings, and any other well with a schedule on all that have a time."""
    times = observations.detail("time")
    found = []
    for test, well in _started_wells(flow):
        moments, rates = np.array(well.schedule or [(0.0, well.rate)], float).T
        changes = np.diff(rates, prepend=0.0)
        counts = (changes != 0) | bool(well.slug)
        moments = moments[counts]
        rows = np.flatnonzero(_under(test, observations) & (times > moments.min(initial=np.inf)))
        distances = np.hypot(observations.x[rows] - well.x, observations.y[rows] - well.y)
        if rows.size:
            lags = times[rows, None] - moments
            found.append(Action(well, test, rows, lags, changes[counts], distances < well.radius))
    return found


@dataclass(frozen=True, eq=False)
class Series:
    """One sensor's readings of one kind, in one test. `rows` numbers its readings in order of time.

    `elapsed` is the time since any well that acts on a reading last changed its rate, and `stages` counts the changes
    so far. Before the first change they are NaN and 0.
    """

    name: str
    test: int
    rows: np.ndarray
    elapsed: np.ndarray
    stages: np.ndarray

    @cached_property
    def gaps(self) -> np.ndarray:
        """How far apart each two readings are in ln `elapsed`. A step from one stage to the next counts as 1."""
        steps = np.where(np.diff(self.stages) > 0, 1.0, np.nan_to_num(np.diff(np.log(self.elapsed))))
        clock = np.cumsum([0.0, *steps])
        return np.abs(clock - clock[:, None])

    @cached_property
    def differences(self) -> np.ndarray:
        """The matrix that takes values to d value / d ln `elapsed`, within each stage. A lone reading's row is 0."""
        identity = np.eye(len(self.rows))
        matrix = np.zeros_like(identity)
        for stage in np.unique(self.stages[self.stages > 0]):
            own = np.flatnonzero(self.stages == stage)
            times, first, repeated = np.unique(self.elapsed[own], return_index=True, return_inverse=True)
            if len(times) > 1:
                matrix[own] = np.gradient(identity[own[first]], np.log(times), axis=0)[repeated]
        return matrix


def all_series(flow: FlowModel, observations: Observations) -> list[Series]:
    """The heads and drawdowns that have a time, in the order in which their series first appear."""
    elapsed = np.full(len(observations), np.nan)
    stages = np.zeros(len(observations), int)
    for action in actions(flow, observations):
        elapsed[action.rows] = np.fmin(elapsed[action.rows], action.since_change)
        stages[action.rows] += np.sum(action.lags > 0, 1)
    times = observations.detail("time")
    timed = np.isfinite(times) & np.isin(observations.kind, OF_WATER)
    if not timed.any():
        return []
    sensors = Groups.sensors(observations[timed])
    timed_rows = np.flatnonzero(timed)
    found = []
    for sensor in range(len(sensors.first)):
        own = timed_rows[sensors.of == sensor]
        rows = own[np.argsort(times[own], kind="stable")]
        test = observations.test[rows[0]]
        found.append(Series(observations.names[rows[0]], int(test), rows, elapsed[rows], stages[rows]))
    return found


def in_pumped_well(flow: FlowModel, observations: Observations) -> np.ndarray:
    """The mask of the heads and drawdowns that were read inside a well of their own test, or one with a schedule."""
    inside = np.zeros(len(observations), bool)
    for test, well in _started_wells(flow):
        distances = np.hypot(observations.x - well.x, observations.y - well.y)
        inside |= _under(test, observations) & (distances < well.radius)
    return inside


def observed_wells(flow: FlowModel, observations: Observations) -> dict[tuple[float, float, float | None], str]:
    """The name of each well that is read while another runs, by its x, y and the top of its screen, if it has one."""
    is_timed = np.isfinite(observations.detail("time")) & np.isin(observations.kind, OF_WATER)
    seen = observations[is_timed & ~in_pumped_well(flow, observations)]
    tops = [None if np.isnan(top) else top for top in seen.detail("screen_top_depth").tolist()]
    names: dict[tuple[float, float, float | None], str] = {}
    for name, x, y, top in zip(seen.names, seen.x.tolist(), seen.y.tolist(), tops, strict=True):
        names.setdefault((x, y, top), name)
    return names


def merged_steps(schedule: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """A meter's log as a few steps, by binary segmentation.

    A step has the mean rate of its rows. Over no run of them does the log's own mean differ from that by more than
    MERGED_TO, plus what the meter's scatter explains. Drawdown is a positive sum of past rates, so it is as close.
    """
    times, rates = np.array(schedule).T
    interval = np.median(np.diff(times))
    ends = np.append(times, times[-1] + interval)
    volumes = np.append(0.0, np.cumsum(rates * np.diff(ends)))
    largest = np.abs(rates).max()
    running = rates[np.abs(rates) > 0.05 * largest]
    scatter = min(1.05 * np.median(np.abs(np.diff(running, prepend=0.0) / running)), _MOST_SCATTER)
    steps: list[tuple[float, float]] = []
    pending = [(0, len(rates))]
    while pending:
        first, last = pending.pop()
        since = ends[first : last + 1] - ends[first]
        mean = (volumes[last] - volumes[first]) / since[-1] if np.ptp(rates[first:last]) else rates[first]
        surplus = volumes[first : last + 1] - volumes[first] - mean * since
        for rows in 2 ** np.arange(int(np.log2(last - first)) + 1):
            spans = since[rows:] - since[:-rows]
            allowed = MERGED_TO * largest + 4.5 * scatter * abs(mean) * np.sqrt(interval / spans)
            if np.any(np.abs(surplus[rows:] - surplus[:-rows]) > allowed * spans):
                inner = since[1:-1]
                split = first + 1 + int(np.argmax(surplus[1:-1] ** 2 / (inner * (since[-1] - inner))))
                pending += [(split, last), (first, split)]
                break
        else:
            steps.append((float(times[first]), float(mean)))
        if len(steps) + len(pending) > MAX_STEPS:
            raise InputError(f"the rate changes more than {MAX_STEPS:,} times. Give its means over longer periods.")
    return steps


def before_schedules(flow: FlowModel) -> FlowModel:
    """The flow with only the wells that have always run."""
    return replace(flow, wells=tuple(well for well in flow.wells if not well.schedule))


def _started_wells(flow: FlowModel) -> list[tuple[int, Well]]:
    """Each well that has not always run, and any image of it, with the index of its test."""
    scheduled = [(NO_TEST, well) for well in flow.wells if well.schedule]
    real = scheduled + [(index, well) for index, test in enumerate(flow.tests) for well in test.wells]
    return real + [(index, flow.edge.image(well)) for index, well in real if flow.edge]


def _under(test: int, observations: Observations) -> np.ndarray:
    """The mask of the readings that a well of this test acts on."""
    return np.isin(observations.kind, OF_WATER) & ((observations.test == test) | (test == NO_TEST))
