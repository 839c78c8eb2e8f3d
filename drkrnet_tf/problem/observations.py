"""What was measured, where, and how well."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from drkrnet_tf.formats.tables.table import distinct

KINDS = ("head", "drawdown", "lnk", "other", "output")
OF_ANY_UNIT = ("other", "output")
NO_TEST = -1
SCREEN_DEPTHS = ("screen_top_depth", "screen_bottom_depth")
MOST_NESTED = 3  # wells at one place that are read once each; more names than that only label one well's rows


class Stated(NamedTuple):
    """What a table says of one reading besides its numbers, which only a simulator can judge.

    `units` has those that its value, sigma, time, screen and place are still in, by role. A sigma without one is in the
    value's, but for `fixed_sigma`, the part that a key gave. `unclear_unit` is the refusal of an output's unit that is
    no length or rate. `unread_layer` has the place and the text of a layer that is not a number.
    """

    units: Mapping[str, str] = {}
    fixed_sigma: float = 0.0
    unclear_unit: str = ""
    unread_layer: str = ""


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings as arrays of one length.

    `kind` holds strings from KINDS. `test` indexes `FlowModel.tests`, or is NO_TEST. `sigma` is the standard
    deviation of the noise; it is NaN where it is to be estimated, as one level for each of `noise_groups`. `value` is
    NaN only in a problem that was read for its points alone. `details` holds the further columns that a simulator may
    need, with NaN where there is no number: `time` and `layer`, and if they are given, `screen_top`, `screen_bottom`
    and `date`, in seconds since 1970. `stated` has what the tables say of each reading, if a simulator reads it.
    For transient flow, `details` may have the SCREEN_DEPTHS of each sensor's well.

    An "output" is one of a simulator's own, found by its name and time, so its x and y may be NaN. `labels` holds
    the group that each reading is reported in, or "" where that is its kind. `relative` holds the floor and the share
    of each reading whose table has a `relative_sigma`, and None for any other. `averaged` counts the rows of a
    record in time that each reading is the mean of. `sides` marks the readings that are bounds; see `side`.
    """

    names: tuple[str, ...]
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    kind: np.ndarray
    test: np.ndarray
    details: dict[str, np.ndarray] = field(default_factory=dict)
    stated: tuple[Stated, ...] = ()
    labels: tuple[str, ...] = ()
    relative: tuple[tuple[float, float] | None, ...] = ()
    averaged: tuple[int, ...] = ()
    sides: tuple[int, ...] = ()

    @classmethod
    def heads_at(cls, names: tuple[str, ...], x: np.ndarray, y: np.ndarray) -> "Observations":
        """Points at which to read the head while no test runs."""
        unread = np.full(len(x), np.nan)
        return cls(names, x, y, unread, unread, np.full(len(x), "head"), np.full(len(x), NO_TEST))

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> "Observations":
        """The readings of all the parts, in their order."""
        columns = ("x", "y", "value", "sigma", "kind", "test")
        details = dict.fromkeys(name for part in parts for name in part.details)
        return cls(
            names=tuple(name for part in parts for name in part.names),
            **{column: np.concatenate([getattr(part, column) for part in parts]) for column in columns},
            details={name: np.concatenate([part.detail(name) for part in parts]) for name in details},
            stated=tuple(row for part in parts for row in part.stated or [Stated()] * len(part)),
            labels=tuple(label for part in parts for label in part.labels or [""] * len(part)),
            relative=tuple(noise for part in parts for noise in part.relative or [None] * len(part)),
            averaged=tuple(count for part in parts for count in part.averaged or [1] * len(part)),
            sides=tuple(side for part in parts for side in part.side.tolist()),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def side(self) -> np.ndarray:
        """-1 where the truth lies below `value`, 1 where it lies above, and 0 where that was measured."""
        return np.array(self.sides or [0] * len(self), int)

    def misfit(self, predicted: np.ndarray) -> np.ndarray:
        """Predicted less observed, (..., readings). It is 0 where a bound is kept."""
        gaps = predicted - self.value
        return np.where(gaps * self.side > 0, 0.0, gaps)

    @property
    def groups(self) -> np.ndarray:
        labels = self.labels or [""] * len(self)
        return np.array([label or kind for label, kind in zip(labels, self.kind, strict=True)], str)

    @property
    def noise_groups(self) -> np.ndarray:
        """Which readings have like errors: those of a kind, or of a group where the kind does not settle the unit."""
        return np.where(np.isin(self.kind, OF_ANY_UNIT), self.groups, self.kind)

    def detail(self, name: str) -> np.ndarray:
        return self.details.get(name, np.full(len(self), np.nan))

    def written_details(self) -> dict[str, np.ndarray]:
        """For a table, with dates as they are written."""
        details = dict(self.details)
        if "date" in details:
            dates = np.datetime_as_string(details["date"].round().astype("datetime64[s]"), "auto")
            details["date"] = np.where(np.isnan(details["date"]), "", dates)
        return details

    def __getitem__(self, mask: np.ndarray) -> "Observations":
        arrays = (array[mask] for array in (self.x, self.y, self.value, self.sigma, self.kind, self.test))
        x, y, value, sigma, kind, test = arrays
        names = tuple(compress(self.names, mask))
        details = {name: array[mask] for name, array in self.details.items()}
        stated = tuple(compress(self.stated, mask))
        labels = tuple(compress(self.labels, mask))
        relative = tuple(compress(self.relative, mask))
        averaged = tuple(compress(self.averaged, mask))
        sides = tuple(compress(self.sides, mask))
        return Observations(names, x, y, value, sigma, kind, test, details, stated, labels, relative, averaged, sides)


@dataclass(frozen=True)
class Groups:
    """Rows that agree in some columns. `of` numbers each row's group, in the order of their `first` rows."""

    of: np.ndarray
    first: np.ndarray
    size: np.ndarray

    @classmethod
    def by(cls, *columns: np.ndarray) -> "Groups":
        order = np.lexsort(columns)
        differs = np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0)
        opens = np.concatenate([[True], differs])
        first_of_row = np.empty(len(order), int)
        first_of_row[order] = order[opens][np.cumsum(opens) - 1]
        first, of, size = np.unique(first_of_row, return_inverse=True, return_counts=True)
        return cls(of, first, size)

    @classmethod
    def sensors(cls, seen: Observations, few: int = 0) -> "Groups":
        """The rows of one kind, from one place and well, in one test.

        Where more than `few` names at a place have a single row each, they label the rows of one well, as PEST's do.
        An output without a place, such as a gauge, is known by its name.
        """
        names = distinct([name.casefold() for name in seen.names])[1]
        x = np.where(np.isnan(seen.x), names, seen.x)
        y = np.where(np.isnan(seen.x), np.inf, seen.y)
        places = cls.by(distinct(seen.kind.tolist())[1], seen.test, x, y)
        wells = cls.by(places.of, names)
        if len(wells.first) == len(places.first):
            return places
        is_label = wells.size[wells.of] == 1
        is_label &= np.bincount(places.of, is_label)[places.of] > few
        return cls.by(places.of, np.where(is_label, -1, wells.of))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of, values) / self.size

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation within each group."""
        return np.sqrt(self.mean((values - self.mean(values)[self.of]) ** 2))
