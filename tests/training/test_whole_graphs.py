"""What suits a GPU, as far as a CPU can show: large batches, and graphs that XLA accepts as a whole."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.posterior.samplers.hamiltonian import Mover, move
from drkrnet_tf.problem.flow import Padding
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.training import batches
from drkrnet_tf.training.loop import Trainer
from tests.posterior.test_series_errors import campaign

FIELDS = np.random.default_rng(0).standard_normal((120, 16, 16)).astype(np.float32)


class Lowered(Exception):
    """It ends a job at its first step, once XLA has made a program of that."""


def lower(function, *arguments):
    """XLA refuses an op that needs the host, and a shape that depends on the values."""
    whole = tf.function(function, jit_compile=True, autograph=False)
    assert whole.experimental_get_compiler_ir(*arguments)(stage="hlo_serialized")
    raise Lowered


@pytest.fixture
def with_gpu(monkeypatch):
    monkeypatch.setattr(batches, "LARGEST_BATCH", 64)
    for module in ("training.batches", "posterior.density", "posterior.samplers.hamiltonian", "groundwater.diffusion"):
        monkeypatch.setattr(f"drkrnet_tf.{module}.gpu_bytes", lambda: 2**34)


@pytest.fixture
def steady(tmp_path):
    (tmp_path / "heads.csv").write_text("x,y,value\n0.2,0.3,0.83\n0.5,0.6,0.46\n0.7,0.2,0.33\n0.9,0.8,0.09\n")
    (tmp_path / "problem.toml").write_text(
        "[grid]\nnx = 32\nny = 32\nx = [0, 1]\ny = [0, 1]\n[flow.boundary]\nleft = {head = 1}\nright = {head = 0}\n"
        '[observations]\nfile = "heads.csv"\nsigma = 0.02\n[prior]\nmean = 0\nvariance = 0.1\nlengths = 0.3\n'
    )
    return dk.read_problem(tmp_path / "problem.toml")


def test_a_batch_fills_a_gpu_as_far_as_its_memory_allows(monkeypatch):
    assert batches.batch_for(100) == 32
    monkeypatch.setattr(batches, "gpu_bytes", lambda: 2**34)
    assert [batches.batch_for(side**2) for side in (16, 64, 128, 512)] == [1024, 512, 128, 32]


@pytest.mark.parametrize(
    "job",
    [
        lambda _: dk.train_prior(FIELDS, dimension=4, decoder="network", steps=40),
        lambda problem: dk.train_surrogate(problem, steps=40),
        lambda problem: dk.invert(problem, method="krnet"),
    ],
    ids=["vae", "surrogate", "krnet"],
)
def test_xla_accepts_a_whole_training_step(job, steady, monkeypatch):
    def first_step(self, batches, schedule, given=(), **_):
        lower(self._descend, tf.constant(batches(0)), tf.zeros(2, tf.int64), tf.constant(1.0), *given)

    monkeypatch.setattr(Trainer, "run", first_step)
    with pytest.raises(Lowered):
        job(steady)


def under_a_water_table():
    problem = campaign()
    problem = replace(problem, observations=problem.observations[problem.observations.test == 0])
    flow = replace(problem.flow, specific_yield=10 * problem.flow.storage, padding=Padding(3))
    unknown = Unknown("yield", "specific_yield", "uniform", GaussianField(0.0, 1.0, (1.0, 1.0)))
    return replace(problem, flow=flow, unknowns=(unknown,), prior=GaussianField(-7.0, None, (30.0, 30.0)))


@pytest.mark.parametrize("flow", ["steady", "transient"])
def test_on_a_gpu_a_move_of_many_chains_is_one_xla_program(flow, steady, with_gpu, monkeypatch):
    def first_move(self, batch):
        assert batch.density.suits_xla and len(batch.chains.points) == 64
        lower(move, *batch)

    monkeypatch.setattr(Mover, "move", first_move)
    steady = replace(steady, observations=replace(steady.observations, sigma=np.full(4, np.nan)))
    with pytest.raises(Lowered):
        dk.invert(steady if flow == "steady" else under_a_water_table())
