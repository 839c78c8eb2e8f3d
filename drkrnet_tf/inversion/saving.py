"""One way to save and load priors, surrogates, amortised networks and results."""

from collections.abc import Callable
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.inversion.amortised import Amortised, read_amortised, write_amortised
from drkrnet_tf.inversion.files import read_result, write_result
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.learning.priors import locate
from drkrnet_tf.priors.files import read_prior, write_prior
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.storage.folders import claimed, finish_moving, whole_folder
from drkrnet_tf.storage.records import reading
from drkrnet_tf.surrogate.surrogate import Surrogate, read_surrogate, write_surrogate

Saved = LearnedPrior | Surrogate | Posterior | Amortised
_KINDS: tuple[tuple[type, str, Callable, Callable], ...] = (
    (Posterior, "summary.json", write_result, read_result),
    (LearnedPrior, "prior.json", write_prior, read_prior),
    (Surrogate, "surrogate.json", write_surrogate, read_surrogate),
    (Amortised, "amortised.json", write_amortised, read_amortised),
)


def save(thing: Saved, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write a trained prior, surrogate or amortised network, or a posterior, to `folder`, whole or not at all.

    Args:
        thing: What to write.
        folder: Its other files are kept.
        overwrite: Whether to replace one that is there already.
    """
    for kind, record, write, _ in _KINDS:
        if isinstance(thing, kind):
            with claimed(folder, record, overwrite), whole_folder(Path(folder), record) as partial:
                write(thing, partial)
            return
    raise InputError(
        f"A {type(thing).__name__} cannot be saved. Give a trained prior, a surrogate or a posterior, or what "
        "`amortise` returns."
    )


def load(folder: str | Path) -> Saved:
    """Open a prior, a surrogate, an amortised network or a posterior.

    Args:
        folder: What `save` or a command wrote, or the shipped prior "tp1", "tp2" or "channels".
    """
    path = locate(folder)
    finish_moving(path)
    for _, record, _, read in _KINDS:
        if (path / record).exists():
            with reading(path / record):
                return read(path)
    records = ", ".join(record for _, record, _, _ in _KINDS)
    raise InputError(f"{folder} holds none of {records}. Name the folder of a result, prior or surrogate.")


def posterior_of(result: Posterior | str | Path) -> Posterior:
    """`result` is a posterior or its folder."""
    posterior = result if isinstance(result, Posterior) else load(Path(result))
    if not isinstance(posterior, Posterior):
        raise InputError(f"{result} is not the result of an inversion. Name the folder that `drkrnet invert` wrote.")
    return posterior
