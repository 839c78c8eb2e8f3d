"""What one inversion is asked. Like all that passes from stage to stage, it never changes."""

from dataclasses import dataclass, replace

import numpy as np

from drkrnet_tf.inference.noise.model import NoiseModel
from drkrnet_tf.inference.proposal import Proposal
from drkrnet_tf.models.forward import Forward
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.sizes import first_guesses


@dataclass(frozen=True, eq=False)
class Task:
    """`model` stands in the likelihood, and `exact` completes the samples. They differ only for a surrogate.

    `values` are the readings in the user's units. Both models measure their predictions from `datum`.
    A `proposal` is an amortised network's guess at the answer.
    """

    prior: JointPrior
    model: Forward
    exact: Forward
    values: np.ndarray
    datum: np.ndarray
    noise: NoiseModel
    proposal: Proposal | None = None

    @property
    def data(self) -> np.ndarray:
        return self.values - self.datum

    @property
    def has_one_model(self) -> bool:
        return self.model.model is self.exact.model

    def first_sizes(self) -> dict[str, float]:
        return first_guesses((*self.prior.sizes, *self.noise.sizes))

    def near(self, row: np.ndarray) -> "Task":
        """The same task, with models that are quickest for unknowns like `row`."""
        exact = self.exact.near(row)
        return replace(self, model=exact if self.has_one_model else self.model.near(row), exact=exact)

    def roughened(self) -> "Task":
        return replace(self, model=self.model.roughened(), exact=self.exact.roughened())
