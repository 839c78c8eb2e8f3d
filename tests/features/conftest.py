import numpy as np
import pytest
from click.testing import CliRunner

from drkrnet_tf.cli.main import main
from drkrnet_tf.examples.paper import PaperProblem, write_paper_example
from drkrnet_tf.fields.grid import Grid
from experiments.networks import prior_data

TINY = PaperProblem("tiny", shortest=0.3, dimension=6, sensors_per_side=4, noise=0.03, grid=Grid(16, 12))


@pytest.fixture(scope="session")
def drkrnet():
    """Runs the command and returns what it printed. With `fails`, it must stop with a message and no traceback."""

    def run(*arguments, fails=False):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        return result.output

    return run


@pytest.fixture(scope="session")
def tiny_paper():
    return TINY


@pytest.fixture(scope="session")
def tiny(tmp_path_factory, drkrnet):
    """A small problem, with a prior, a surrogate and a result, all made by the command line."""
    folder = tmp_path_factory.mktemp("tiny")
    write_paper_example(TINY, folder, seed=0)
    np.save(folder / "fields.npy", prior_data(TINY, per_length=60))
    problem, prior = folder / "problem.toml", folder / "prior"
    drkrnet("prior", "train", folder / "fields.npy", "--out", prior, "--steps", 200, "--dimension", 6)
    drkrnet("surrogate", "train", problem, "--prior", prior, "--out", prior / "surrogate", "--steps", 150)
    drkrnet("invert", problem, "--prior", prior, "--out", folder / "result", "--seed", 3)
    return folder
