import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.learning.priors import prior_for


def test_a_prior_is_refused_for_other_cells_than_its_examples(drkrnet, tmp_path):
    grid = dk.Grid(8, 8, (0, 80), (0, 40))
    write_fields(tmp_path / "a.tif", np.random.default_rng(0).normal(size=(30, 8, 8)), grid, format="geotiff")
    options = "--scale", "lnk", "--decoder", "linear", "--steps", 1, "--dimension", 2
    assert "cells of 10 x 5" in drkrnet("prior", "train", tmp_path / "a.tif", "--out", tmp_path / "prior", *options)
    prior = prior_for(dk.make_problem(grid, 1, 1), tmp_path / "prior")
    coarser = dk.make_problem(dk.Grid(8, 8, (0, 80), (0, 80)), 1, 1)
    with pytest.raises(InputError, match="cells of 10 x 5, but the grid's are 10 x 10"):
        prior_for(coarser, prior)
    del prior.record["cell"]
    assert prior_for(coarser, prior) is prior
