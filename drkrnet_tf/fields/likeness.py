"""How like real facies fields a prior's draws are."""

from typing import Any

import numpy as np

from drkrnet_tf.fields.connectivity import connectivity, spanning_share
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.fields.statistics import variogram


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
