"""Facies in fields: finding them, how they connect through faces, and how like the examples a prior's draws are."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import ndimage, stats

from drkrnet_tf.fields.statistics import variogram

MAX_FACIES = 8
DEEPEST_VALLEY = 0.8  # between two modes, the density must fall to this share of the lower peak
RAREST = 0.05
MOST_VALUES = 50_000


@dataclass(frozen=True)
class Facies:
    """Each facies' mean ln K, rising; its standard deviation within the facies; and the values that part them."""

    levels: tuple[float, ...]
    spreads: tuple[float, ...]
    cuts: tuple[float, ...]

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Facies":
        return cls(*(tuple(record[name]) for name in ("levels", "spreads", "cuts")))

    @property
    def is_mixed(self) -> bool:
        return max(self.spreads) > 0

    def classify(self, fields: np.ndarray) -> np.ndarray:
        """The index of each cell's facies, and -1 where it is NaN."""
        return np.where(np.isnan(fields), -1, sum(fields > cut for cut in self.cuts)).astype(np.int8)

    def chances(self, fields: np.ndarray) -> np.ndarray:
        """The share of `fields` in which each cell has each facies, as (facies, ny, nx)."""
        counts = np.zeros((len(self.levels), *fields.shape[1:]), np.float32)
        for field in fields:
            counts += self.classify(field) == np.arange(len(self.levels))[:, None, None]
        return np.where(np.isnan(fields[0]), np.nan, counts / len(fields))


def find_facies(fields: np.ndarray, insist: bool = False) -> Facies | None:
    """None if one Gaussian suits the cells that vary. With `insist`, continuous values are split in two regardless."""
    varying = fields[:, np.ptp(fields, axis=0) > 0]
    if not varying.size:
        return None
    may_be_discrete = len(np.unique(varying.ravel()[:MOST_VALUES])) <= MAX_FACIES  # spares sorting them all
    if may_be_discrete and len(levels := np.unique(varying)) <= MAX_FACIES:
        midpoints = (levels[1:] + levels[:-1]) / 2
        return Facies(tuple(levels.tolist()), (0.0,) * len(levels), tuple(midpoints.tolist()))
    values = np.random.default_rng(0).choice(varying.ravel(), MOST_VALUES).astype(float)
    weights, means, spreads = _two_gaussians(values)
    between = np.linspace(means[0], means[1], 200)
    parts = weights * stats.norm.pdf(between[:, None], means, spreads)
    cut = float(between[1:-1][np.argmin(np.abs(parts[1:-1, 0] - parts[1:-1, 1]))])
    width = spreads.min() / 2
    density = np.array([np.exp(-(((values - place) / width) ** 2) / 2).sum() for place in between[::10]])
    rims = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    chance = np.mean(varying > cut, 0)
    # Zones that lie in the same place in every example give two modes too, but there is no facies to infer.
    moves = np.mean(chance * (1 - chance)) > 0.25 * weights.prod()
    if not insist and not ((density < DEEPEST_VALLEY * rims).any() and weights.min() > RAREST and moves):
        return None
    sides = values[values <= cut], values[values > cut]
    floor = 1e-3 * values.std()
    return Facies(tuple(float(s.mean()) for s in sides), tuple(float(max(s.std(), floor)) for s in sides), (cut,))


def _two_gaussians(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, rising means and standard deviations of a mixture, by expectation-maximisation."""
    shares = np.stack([values <= values.mean(), values > values.mean()]).astype(float)
    for _ in range(60):
        totals = shares.sum(1)
        means = shares @ values / totals
        spreads = np.sqrt(np.sum(shares * (values - means[:, None]) ** 2, 1) / totals).clip(0.02 * values.std())
        shares = (totals / spreads)[:, None] * np.exp(-(((values - means[:, None]) / spreads[:, None]) ** 2) / 2)
        shares /= shares.sum(0).clip(1e-300)
    order = np.argsort(means)
    return totals[order] / totals.sum(), means[order], spreads[order]


def _bodies(marked: np.ndarray, axis: Literal["x", "y"]) -> np.ndarray:
    """A number for each connected body, and 0 elsewhere, with `axis` last."""
    faces = np.zeros((3, 3, 3), bool)
    faces[1] = ndimage.generate_binary_structure(2, 1)
    return ndimage.label(marked if axis == "x" else marked.swapaxes(1, 2), faces)[0]


def connectivity(marked: np.ndarray, axis: Literal["x", "y"], max_lag: int) -> np.ndarray:
    """The chance that two marked cells, 1, ..., `max_lag` apart along `axis`, lie in one body. NaN without pairs."""
    bodies, chances = _bodies(marked, axis), np.full(max_lag, np.nan)
    for lag in range(1, max_lag + 1):
        here, there = bodies[..., :-lag], bodies[..., lag:]
        if (pairs := (here > 0) & (there > 0)).any():
            chances[lag - 1] = np.mean((here == there)[pairs])
    return chances


def spanning_share(marked: np.ndarray, axis: Literal["x", "y"]) -> float:
    """The share of fields in which one body touches both ends of `axis`."""
    return float(np.mean([np.intersect1d(field[:, 0], field[:, -1]).any() for field in _bodies(marked, axis)]))


def likeness(facies: Facies, real: np.ndarray, drawn: np.ndarray) -> dict[str, Any]:
    """Pairs are (real, drawn). Gaps are the largest over both axes and all lags up to half the grid.

    Spanning and connectivity are those of the most conductive facies. The variogram's gap is a share of the sill.
    """
    kinds = [facies.classify(fields) for fields in (real, drawn)]
    marked = [found == len(facies.cuts) for found in kinds]
    scores: dict[str, Any] = {
        "shares": [[float(np.mean(found[found >= 0] == k)) for k in range(len(facies.levels))] for found in kinds],
        "variogram_gap": 0.0,
        "connectivity_gap": 0.0,
    }
    for axis in ("x", "y"):
        lags = max(1, real.shape[2 if axis == "x" else 1] // 2)
        scores[f"spanning_{axis}"] = [spanning_share(cells, axis) for cells in marked]
        gaps = {
            "variogram_gap": (variogram(real, axis, lags) - variogram(drawn, axis, lags)) / np.nanvar(real),
            "connectivity_gap": np.subtract(*(connectivity(cells, axis, lags) for cells in marked)),
        }
        scores |= {name: max(scores[name], float(np.nan_to_num(np.abs(gap)).max())) for name, gap in gaps.items()}
    return scores
