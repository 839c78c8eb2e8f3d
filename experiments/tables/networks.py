"""The networks that the tables need beyond the shipped ones. Each is trained once, and resumes if it is cut short."""

from pathlib import Path

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, paper_flow
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.learning.priors import locate
from drkrnet_tf.priors.learned import complete_prior
from drkrnet_tf.problem.problem import Problem
from experiments.networks import prior_data
from experiments.tables.rows import Row

SURROGATE_PROBLEM = PAPER_PROBLEMS["tp1"]


def prior_folder(row: Row, out: Path) -> Path:
    shipped = row.dimension == PAPER_PROBLEMS[row.problem].dimension and not row.network
    return locate(row.problem) if shipped else out / "networks" / f"{row.problem}-d{row.dimension}"


def surrogate_folder(architecture: str, loss: str, out: Path) -> Path:
    return out / "networks" / f"surrogate-{architecture}-{loss}"


def make_prior(row: Row, out: Path, steps: int) -> str:
    """At the shipped dimension, the shipped VAE is kept, and only gets a residual of its own."""
    paper, folder = PAPER_PROBLEMS[row.problem], prior_folder(row, out)
    if row.dimension == paper.dimension:
        shipped = dk.load(row.problem)
        training, held_out = split_examples(prior_data(paper), None, shipped.record["seed"])
        prior = complete_prior(shipped.vae, training, held_out, shipped.record["seed"], shipped.record, "network")
        dk.save(prior, folder)
    else:
        dk.train_prior(prior_data(paper), dimension=row.dimension, decoder="network", steps=steps, folder=folder)
    return folder.name


def make_surrogate(architecture: str, loss: str, out: Path, steps: int) -> str:
    paper, folder = SURROGATE_PROBLEM, surrogate_folder(architecture, loss, out)
    problem = Problem(paper_flow(paper.grid), paper.sensors())
    dk.train_surrogate(problem, prior_data(paper), architecture=architecture, loss=loss, steps=steps, folder=folder)
    return folder.name
