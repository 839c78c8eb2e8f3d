"""What was measured, where, and how well."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

KINDS = ("head", "drawdown", "lnk", "other", "output")
OF_ANY_UNIT = ("other", "output")
NO_TEST = -1


@dataclass(frozen=True)
class Wording:
    """What tables of readings say besides their numbers, which only a simulator can judge.

    The headings are of columns that `scale` has not converted, so they may name the unit. `unread_layers` has the
    place and the text of each layer that is not a number.
    """

    time_headings: tuple[str, ...] = ()
    value_headings: tuple[str, ...] = ()
    unread_layers: tuple[str, ...] = ()

    def __add__(self, other: "Wording") -> "Wording":
        return Wording(
            self.time_headings + other.time_headings,
            self.value_headings + other.value_headings,
            self.unread_layers + other.unread_layers,
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings as arrays of one length.

    `kind` holds strings from KINDS. `test` indexes `FlowModel.tests`, or is NO_TEST. `sigma` is the standard
    deviation of the noise; it is NaN where it is to be estimated, as one level for each of `noise_groups`. `value` is
    NaN only in a problem that was read for its points alone. `details` holds the further columns that a simulator may
    need, with NaN where there is no number: `time` and `layer`, and if they are given, `screen_top`, `screen_bottom`
    and `date`, in seconds since 1970. `wording` lets it check what the tables say of them.

    An "output" is one of a simulator's own, found by its name and time, so its x and y may be NaN. `labels` holds
    the group that each reading is reported in, or "" where that is its kind.
    """

    names: tuple[str, ...]
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    kind: np.ndarray
    test: np.ndarray
    details: dict[str, np.ndarray] = field(default_factory=dict)
    wording: Wording = field(default_factory=Wording)
    labels: tuple[str, ...] = ()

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
            wording=sum((part.wording for part in parts), Wording()),
            labels=tuple(label for part in parts for label in part.labels or [""] * len(part)),
        )

    def __len__(self) -> int:
        return len(self.names)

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
        names = tuple(name for name, kept in zip(self.names, mask, strict=True) if kept)
        details = {name: array[mask] for name, array in self.details.items()}
        labels = tuple(compress(self.labels, mask))
        return Observations(names, x, y, value, sigma, kind, test, details, self.wording, labels)
