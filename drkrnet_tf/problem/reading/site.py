"""What all the sections of one file share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from drkrnet_tf.problem.problem import Units

Form = Literal["number", "date", "date with a time zone"]


class Moment(NamedTuple):
    """A time as it was written: a number in the problem's unit, or a date in seconds since 1970."""

    value: float
    form: Form


class Borehole(NamedTuple):
    """A row of the [wells] table."""

    name: str
    x: float
    y: float
    radius: float


@dataclass
class Site:
    """The reader fills this in as it goes. `notes` gather what the user should be told.

    `crs` is the grid's, or else that of the first map file. `start` is where time is counted from, unless a test has
    its own in `test_starts`. That and `boreholes` go by names in lower case. `is_radial` says that the boreholes are
    placed only by their distance from x = y = 0.
    """

    path: Path
    notes: list[str] = field(default_factory=list)
    units: Units = field(default_factory=Units)
    crs: str | None = None
    is_transient: bool = False
    is_radial: bool = False
    start: Moment | None = None
    test_starts: dict[str, Moment] = field(default_factory=dict)
    boreholes: dict[str, Borehole] = field(default_factory=dict)
