"""An inverse problem: a flow set-up and what was measured in it."""

from dataclasses import dataclass

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.physics.flow_model import FlowModel

KINDS = ("head", "drawdown", "lnk")
NO_TEST = -1


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings as arrays of one length.

    `kind` holds strings from KINDS. `test` indexes `FlowModel.tests`, or is NO_TEST. `sigma` is the standard
    deviation of the noise; it is NaN where it is to be estimated, as one level for each kind. `value` is NaN only
    in a problem that was read for its points alone.
    """

    names: tuple[str, ...]
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    kind: np.ndarray
    test: np.ndarray

    @classmethod
    def heads_at(cls, names: tuple[str, ...], x: np.ndarray, y: np.ndarray) -> "Observations":
        """Points at which to read the head while no test runs."""
        unread = np.full(len(x), np.nan)
        return cls(names, x, y, unread, unread, np.full(len(x), "head"), np.full(len(x), NO_TEST))

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Problem:
    """`prior` is the Gaussian model that the problem file gives, if any. `notes` tell what the reader skipped."""

    flow: FlowModel
    observations: Observations
    prior: GaussianField | None = None
    title: str = ""
    notes: tuple[str, ...] = ()

    @property
    def grid(self) -> Grid:
        return self.flow.grid
