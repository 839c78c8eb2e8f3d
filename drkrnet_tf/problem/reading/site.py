"""What all the sections of one file share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from drkrnet_tf.formats.units import METRES, SECONDS, Units


class Moment(NamedTuple):
    """One time or many, as written: numbers in the problem's unit, or dates in seconds since 1970.

    A local date has a zone, `offset` seconds ahead of UTC, that dates without one may be taken to share.
    """

    value: Any
    form: Literal["number", "date", "local date", "date with a time zone"]
    offset: Any = 0.0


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
    placed only by their distance from x = y = 0. `fitting_units` are those that all columns so far could be in.
    """

    path: Path
    notes: list[str] = field(default_factory=list)
    units: Units = field(default_factory=Units)
    crs: str | None = None
    fitting_units: list[Units] = field(default_factory=lambda: [Units(m, s) for m in METRES for s in SECONDS])
    time_zone: str = ""
    has_flow: bool = True
    has_grid: bool = True
    is_transient: bool = False
    is_radial: bool = False
    has_dated_steps: bool = False
    start: Moment | None = None
    test_starts: dict[str, Moment] = field(default_factory=dict)
    boreholes: dict[str, Borehole] = field(default_factory=dict)

    @property
    def first_start(self) -> Moment | None:
        return self.start or min(self.test_starts.values(), default=None)
