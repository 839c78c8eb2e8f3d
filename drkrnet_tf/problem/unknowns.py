"""What is unknown besides ln K: the problem file's [[unknowns]]."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import SIDES
from drkrnet_tf.problem.mesh import Mesh

LNK = "lnk"  # the name of the field, which no other unknown may take
NO_ZONE = -1
SCALED = (
    *("recharge", "storage", "leakance", "specific_yield", "anisotropy", "drainage_time", "drainage_spread"),
    *("rivers.conductance", "wells.rate", "wells.loss", "wells.casing", "wells.lag"),
)
SHIFTED = (*(f"boundary.{side}" for side in SIDES), "rivers.stage", "fixed_heads", "wells.skin")
UNIFORM = ("anisotropy", "drainage_time", "drainage_spread")
OF_WELLS = ("wells.skin", "wells.loss", "wells.casing", "wells.lag")
# MODFLOW's variables that are heights, which can be shifted and not scaled.
LEVELS = ("head", "bhead", "stage", "rbot", "elev", "surface", "strt", "rtp")
MAX_ZONES = 1000
TYPICAL_STD = 0.5  # of an unknown whose own is not given

# A code for each cell of the grid or mesh, with NaN for none, and the name of each code if the file has names.
ZoneReader = Callable[[Grid, Mesh | None], tuple[np.ndarray, list[str]]]


class Ceiling(NamedTuple):
    """For each cell of a target: its `room_below_ceiling`, and its position in a flat sample, or NO_ZONE."""

    room: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class Unknown:
    """If it `is_factor`, the `target` is multiplied by the unknown's exponential. Otherwise the unknown is added.

    Several `targets` are joined by commas in `target`. By well, `zone_names` are the wells' names, and `places` has
    the x and y of each. For lags it has the top of the screen too, or NaN, since nested wells share a place.
    `prior` is a Gaussian model with a mean of 0, or the folder of a trained prior. Its lengths count only if the
    unknown varies by cell. By zone, `zones` is (ny, nx) and indexes `zone_names`; a cell with NO_ZONE is not changed.
    `bounds` are on the unknown itself, so for a factor they are logarithms. Storage and porosity have a `ceiling` too.

    The rest is for simulators. `scales` is None where the target tells. `layers` are those it acts in, from 0, or
    empty for all, and `periods` is how many there are. `layer_correlation` is that of neighbouring layers.
    Once the simulator has been consulted, `mask` is shaped like one sample, and is false where a value has no
    meaning; `centres` has the x and y of a layer's cells if they are not the grid's; and `read_zones` has been used.
    """

    name: str
    target: str
    varies: Literal["uniform", "zone", "cell", "layer", "period", "well", "parameter"]
    prior: GaussianField | Path
    zones: np.ndarray | None = None
    zone_names: tuple[str, ...] = ()
    mask: np.ndarray | None = None
    centres: tuple[np.ndarray, np.ndarray] | None = None
    layer_correlation: float = 0.0
    scales: bool | None = None
    layers: tuple[int, ...] = ()
    periods: int | None = None
    read_zones: ZoneReader | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    ceiling: Ceiling | None = None
    places: np.ndarray | None = None

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(self.target.split(", "))

    @property
    def is_factor(self) -> bool:
        if self.scales is not None:
            return self.scales
        first = self.targets[0]
        return first not in SHIFTED and first.rpartition(".")[2] not in LEVELS

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    @property
    def spread(self) -> float:
        """The prior's standard deviation of one value, or a typical one."""
        if isinstance(self.prior, Path):
            return TYPICAL_STD
        variance = TYPICAL_STD**2 if self.prior.variance is None else self.prior.variance
        return (variance + self.prior.mean_std**2) ** 0.5

    def bounded(self, draws: np.ndarray) -> np.ndarray:
        """What draws of the prior come to, under the bounds and the ceiling of a typical cell."""
        low, high = self.bounds
        if self.ceiling:
            room = self.ceiling.room[self.ceiling.positions != NO_ZONE]
            high = min(high, room.min() if self.varies == "uniform" else np.median(room))
        return within(draws, low, high, self.spread)

    def below_ceiling(self, stated: np.ndarray, positions: np.ndarray) -> "Unknown":
        """For a target that is a share of a volume, and is `stated` in each cell. `positions` are a Ceiling's."""
        acts = positions != NO_ZONE
        room = room_below_ceiling(stated)
        if (room[acts] <= self.bounds[0]).any():
            raise InputError(
                f"Unknown {self.name!r}: even its lower bound takes {self.target} to "
                f"{stated[acts].max() * np.exp(self.bounds[0]):.2g} of the volume. Lower `bounds`, or state it so high."
            )
        return replace(self, ceiling=Ceiling(room, positions)) if acts.any() else self

    def shape(self, grid_shape: tuple[int, int]) -> tuple[int, ...]:
        """The shape of one sample."""
        if self.mask is not None:
            return self.mask.shape
        if self.varies in ("zone", "well"):
            return (len(self.zone_names),)
        return {"uniform": (), "cell": grid_shape}[self.varies]

    def zoned(self, cells: np.ndarray, grid: Grid, mesh: Mesh | None = None) -> tuple["Unknown", int]:
        """With the zones that meet the `cells` in which the target acts, and the count of such cells in no zone."""
        if self.read_zones is None:
            return self, 0
        codes, labels = self.read_zones(grid, mesh)
        zoned = cells & np.isfinite(codes)
        used = np.unique(codes[zoned])
        if (used % 1).any():
            raise InputError(f"the code {used[used % 1 != 0][0]:g} is not whole. Number the zones.")
        if not 0 < used.size <= MAX_ZONES:
            raise InputError(f"{used.size:,} zones meet {self.target}. Give from 1 to {MAX_ZONES:,}.")
        zones = np.where(np.isin(codes, used), np.searchsorted(used, codes), NO_ZONE)
        names = tuple(labels[int(code)] if labels else f"{code:.0f}" for code in used)
        return replace(self, zones=zones, zone_names=names, read_zones=None), int((cells & ~zoned).sum())


def room_below_ceiling(stated: np.ndarray) -> np.ndarray:
    """ln of the factor that takes a storativity, specific yield or porosity to 0.5, or to 1 if it is stated higher."""
    ceiling = np.select([stated < 0.5, stated < 1], [0.5, 1.0], np.inf)
    with np.errstate(divide="ignore"):
        return np.log(ceiling / stated.clip(0))


def within(values: Any, low: Any, high: Any, spread: float, ops: ModuleType = np, undo: bool = False) -> Any:
    """The values, bent smoothly so that they never reach a bound. One that is `spread` inside both stays as it is.

    Between bounds that are nearer than that, normal values of that `spread` come to lie about evenly.
    `ops` is NumPy or TensorFlow. With `undo`, it gives the values that would be bent to these.
    """
    width = ops.minimum(spread, (high - low) / 2)
    straight = ops.minimum(ops.maximum(values, low + width), high - width)
    if undo:
        share = (values - straight) / width
        return straight + spread * share / ops.sqrt(ops.maximum(1 - share**2, 1e-4))
    beyond = (values - straight) / spread
    return straight + width * beyond / ops.sqrt(1 + beyond**2)


def mean_change(
    unknowns: Sequence[Unknown], samples: Mapping[str, np.ndarray], target: str, grid_shape: tuple[int, int]
) -> np.ndarray:
    """In each cell, the sum of the unknowns that act on `target`, averaged over their `samples`."""
    total = np.zeros(grid_shape)
    for unknown in unknowns:
        if target in unknown.targets:
            mean = samples[unknown.name].mean(0, dtype=float)
            total += mean if unknown.zones is None else np.where(unknown.zones == NO_ZONE, 0.0, mean[unknown.zones])
    return total
