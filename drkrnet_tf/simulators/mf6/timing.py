"""A simulation's stress periods, and the head at a time between the ends of its steps."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.mf6.files import SIMULATION, Files, Line

SAME_TIME = 1e-12  # relative; MODFLOW's times are sums, and carry their rounding


@dataclass(frozen=True, eq=False)
class Timing:
    """The arrays have an entry for each period. If `is_adaptive`, MODFLOW may take other `steps` than these.

    `start` is the simulation's, in seconds since 1970, if it has one.
    """

    lengths: np.ndarray
    steps: np.ndarray
    multipliers: np.ndarray
    steady: np.ndarray
    is_adaptive: bool
    unit: str
    start: float | None

    @property
    def duration(self) -> float:
        return float(self.lengths.sum())

    @property
    def is_one_step(self) -> bool:
        return self.steps.sum() == 1

    def is_steady_until(self, ends: np.ndarray) -> np.ndarray:
        """Whether each of the steps that end at these times is steady."""
        periods = np.searchsorted(self.lengths.cumsum(), ends * (1 - SAME_TIME))
        return self.steady[periods.clip(max=len(self.steady) - 1)]

    def first_steps(self) -> np.ndarray:
        """The length of each period's first step, as TDIS gives it."""
        shares = [1 / (factor ** np.arange(n)).sum() for factor, n in zip(self.multipliers, self.steps, strict=True)]
        return self.lengths * shares


def read_timing(files: Files, storage: str | None) -> Timing:
    """`storage` is the model's STO file. With one, periods are transient until it says otherwise; without, steady."""
    tdis = files.named(files.required(SIMULATION, "TIMING", "TDIS6"), 1)
    dimension = files.settings(tdis, "DIMENSIONS").get("NPER")
    count = dimension.count(1) if dimension else 1
    periods = files.entries(tdis, "PERIODDATA")[:count]
    if len(periods) < count:
        raise InputError(f"{files.source(tdis)}: NPER is {count}, and there are {len(periods)} periods. Mend that.")
    steady = np.full(count, storage is None)
    for block in files.blocks(storage, "PERIOD") if storage else ():
        for line in files.records(block):
            steady[block.begin.count(2) - 1 :] = line.keyword == "STEADY-STATE"
    options = files.settings(tdis)
    return Timing(
        lengths=np.array([line.number(0) for line in periods]),
        steps=np.array([line.count(1) for line in periods]),
        multipliers=np.array([line.number(2) for line in periods]),
        steady=steady,
        is_adaptive="ATS6" in options,
        unit=options["TIME_UNITS"].word(1).lower() if "TIME_UNITS" in options else "unknown",
        start=_start(options["START_DATE_TIME"]) if "START_DATE_TIME" in options else None,
    )


def _start(line: Line) -> float | None:
    """MODFLOW takes any text, and asks for ISO 8601. The clock is taken as it is written, as the readings' is."""
    try:
        return datetime.fromisoformat("".join(line.words[1:2]).upper()).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def value_at(time: float, ends: np.ndarray, steady: np.ndarray, values: np.ndarray) -> float:
    """The value at `time`, of steps that reach `values` at their `ends`. The first must be steady, or end at 0.

    It is linear through a transient step. A steady step has no memory, so its value holds from its start.
    """
    ended = int(np.searchsorted(ends, time * (1 + SAME_TIME), side="right"))
    if ended == len(ends) or (ended and ends[ended - 1] >= time * (1 - SAME_TIME)):
        return values[ended - 1]
    if steady[ended]:
        return values[ended]
    around = slice(ended - 1, ended + 1)
    return float(np.interp(time, ends[around], values[around]))
