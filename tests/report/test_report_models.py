"""The report of a simulator's result, whatever its cells and unknowns."""

from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.inversion.forecasts import SimulatorRuns
from drkrnet_tf.inversion.sections import Report, estimates_as_text
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.unknowns import Unknown

PRIOR = GaussianField(0, 0.25, None)
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
CORNERS = np.array([[SQUARE + step for step in range(3)]])
LISTED = Mesh(CORNERS, tuple(np.moveaxis(CORNERS.mean(2), -1, 0)), np.ones((2, 1, 3), bool), False, True)


@pytest.mark.parametrize(
    ("mesh", "shape", "images"), [(None, (0,), 6), (LISTED, (2, 3), 13)], ids=["no cells", "listed"]
)
def test_a_model_gets_the_sections_that_it_has_something_for(site, result, tmp_path, mesh, shape, images):
    rng = np.random.default_rng(0)
    grid = Grid(3 if mesh else 1, 1)
    nowhere = np.full(4, np.nan)
    seen = replace(site.observations, names=("Q",) * 4, x=nowhere, y=nowhere, kind=np.full(4, "output"))
    seen = replace(seen, test=np.full(4, -1), details={"time": np.arange(4.0)})
    shapes = {"uniform": (), "layer": (2,), "period": (5,)} | ({"cell": shape} if mesh else {})
    unknowns = tuple(
        Unknown(varies, "ghb.bhead", varies, PRIOR, mask=np.ones(one, bool)) for varies, one in shapes.items()
    )
    flow = NoFlow(grid, np.ones(grid.shape, bool), mesh=mesh)
    problem = replace(site, flow=flow, observations=seen, unknowns=unknowns, has_field=False)
    readings = seen.value + np.array([[0.04], [0.04], [np.nan], [0.01]])
    result = replace(
        result,
        problem=problem,
        samples=rng.normal(size=(20, *shape)),
        maps={"prior_std": np.ones(shape)},
        unknowns={varies: rng.normal(size=(20, *one)) for varies, one in shapes.items()},
        forecast_samples=None,
        runs=SimulatorRuns(readings, np.array([0, 0, 1, 1])),
    )
    Report(problem, result).write(tmp_path / "report.html", result.settings)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    # The periods, the fit, the residuals, a hydrograph and two traces; with cells, six maps and the set-up.
    assert page.count("<img") == images
    assert (">Maps<" in page) == bool(mesh) and "Hydrographs" in page and "water budget" not in page
    assert '<td data-heading="failed">1</td><td data-heading="misfit_output">1</td>' in page
    assert "layer: shift of the ghb.bhead in layer 2" in estimates_as_text(result)
