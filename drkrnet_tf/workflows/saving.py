"""One way to save and load priors, surrogates and results."""

from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.inference.posterior import Posterior
from drkrnet_tf.physics.surrogate import Surrogate
from drkrnet_tf.physics.surrogate_files import read_surrogate, write_surrogate
from drkrnet_tf.priors.files import read_prior, write_prior
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.workflows.priors import locate
from drkrnet_tf.workflows.result_files import read_result, write_result

Saved = LearnedPrior | Surrogate | Posterior


def save(thing: Saved, folder: str | Path) -> None:
    """Write a trained prior, a surrogate or a posterior to `folder`, with its SavedModel."""
    if isinstance(thing, LearnedPrior):
        write_prior(thing, Path(folder))
    elif isinstance(thing, Surrogate):
        write_surrogate(thing, Path(folder))
    elif isinstance(thing, Posterior):
        write_result(thing, Path(folder))
    else:
        raise InputError(f"A {type(thing).__name__} cannot be saved. Give a trained prior, a surrogate or a posterior.")


def load(folder: str | Path) -> Saved:
    """What `save` wrote to `folder`, or the shipped prior "tp1" or "tp2"."""
    path = locate(folder)
    readers = {"summary.json": read_result, "prior.json": read_prior, "surrogate.json": read_surrogate}
    for name, reader in readers.items():
        if (path / name).exists():
            return reader(path)  # type: ignore[return-value]
    raise InputError(f"{folder} holds none of {', '.join(readers)}. Name the folder of a result, prior or surrogate.")
