"""Does the head fall below a river's bed? It should then leak no faster, but changes in time keep it in contact."""

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.problem.flow import FlowModel

NAME = "river bed"
SAMPLES = 32  # are enough to be solved for it
SHARE = 0.1  # of the samples; a cell that is below its bed in fewer does not count
ADVICE = (
    "A real river would lose contact there. In transient flow this one still feeds the drawdown, which is too small. "
    "Check the beds and the stages. If they are right, give those cells a fixed inflow, or use --modflow6."
)


def check_river_bed(flow: FlowModel, heads: np.ndarray) -> Check:
    """Name the river cell that lies furthest below its bed, and count the others.

    Args:
        flow: A set-up that has a `river_bottom`.
        heads: The heads of posterior samples while no test runs, (samples, ny, nx).
    """
    assert flow.river_bottom is not None
    subject = f"the heads of {len(heads):,} samples"
    rows, columns = np.nonzero(flow.active & (flow.river_conductance > 0) & np.isfinite(flow.river_bottom))
    depths = flow.river_bottom[rows, columns] - heads[:, rows, columns]
    shares = np.mean(depths > 0, axis=0)
    if not np.any(shares >= SHARE):
        return Check(NAME, subject, "ok", "The head stays above the rivers' beds.")
    worst = np.quantile(depths, 1 - SHARE, axis=0).argmax()
    place = f"({flow.grid.x_centres[columns[worst]]:.9g}, {flow.grid.y_centres[rows[worst]]:.9g})"
    finding = (
        f"The head falls below the bed in {np.sum(shares >= SHARE):,} of {len(shares):,} river cells. At {place} it "
        f"does so in {shares[worst]:.0%} of the samples, by up to {depths[:, worst].max():.2g}."
    )
    return Check(NAME, subject, "warning", finding, ADVICE)
