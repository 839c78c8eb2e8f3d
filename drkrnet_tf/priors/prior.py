"""The prior seam, hyperparameters, and a prior that a user writes as a function."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.priors.residual import NoResidual, Residual
from drkrnet_tf.training.batches import BATCH, in_batches, seeded_batches

Hyperparameters = Mapping[str, float]  # a value for each size, by its name

GRAM_CELLS = 2048  # that are turned to float64 at once


@dataclass(frozen=True)
class Hyperparameter:
    """A variance, length or level of noise that is estimated from the readings. Results call these `sizes`.

    Its prior is log-normal, with a median of `typical` and a standard deviation of `e_folds` in the logarithm.
    `name` is what users see. The search starts from `first_guess`, or else from the median.
    """

    name: str
    typical: float
    e_folds: float = 1.0
    first_guess: float | None = None


def first_guesses(sizes: Iterable[Hyperparameter]) -> dict[str, float]:
    return {size.name: size.first_guess or size.typical for size in sizes}


def draw_sizes(sizes: Iterable[Hyperparameter], rng: np.random.Generator) -> dict[str, float]:
    """One draw from their priors."""
    return {size.name: size.typical * rng.lognormal(0, size.e_folds) for size in sizes}


class Prior(tf.Module):
    """A field is `decode(z)`, for a standard normal z, plus what that leaves out.

    `known` marks the cells that the prior describes. `record` says how it was made, and `folder` where it was
    loaded from. `facies` is None for a continuous field. With `is_whole`, `decode` leaves nothing out.

    A new kind of prior needs only `decode`. Where there are `sizes` to estimate, the covariance of what is left out
    is a sum of fixed terms, whose `weights` depend on them. Otherwise it is one term, the `residual`.
    What is left out is also `coloured` white noise, of `white_size` numbers.
    """

    facies: Facies | None = None
    sizes: tuple[Hyperparameter, ...] = ()
    terms = 1
    is_linear = False  # whether `decode` is

    def __init__(self, dimension: int, known: np.ndarray, residual: Residual | None, record: dict[str, Any]) -> None:
        super().__init__()
        self.dimension = dimension
        self.known = known
        self.residual = residual or NoResidual(known.shape)
        self.white_size = self.residual.white_size
        self.is_whole = residual is None
        self.record = self._no_dependency(record)
        self.folder: Path | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape[0], self.known.shape[1]

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        """(batch, dimension) -> (batch, ny, nx)."""
        raise NotImplementedError

    def decode_with_blur(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Also how undecided each field's facies are. A code that no example has tends to decode to a blur."""
        return self.decode(latent), tf.zeros_like(latent[:, 0])

    def to_code(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The coordinates in which fields change most smoothly, and the log-determinant of the map to them."""
        return latent, tf.zeros_like(latent[:, 0])

    def from_code(self, code: tf.Tensor) -> tf.Tensor:
        return code

    def decoded(self, latent: np.ndarray) -> np.ndarray:
        """The same, for any number of vectors in NumPy."""
        return in_batches(self._decode, latent)

    @tf.function(autograph=False)
    def _decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self.decode(latent)

    def leftover(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """A draw of what `decode` leaves out."""
        return self.residual.draw(tf.shape(latent)[0], seed)

    def weights(self, sizes: Hyperparameters, ops: ModuleType = np) -> np.ndarray:
        """`ops` is NumPy, or TensorFlow's copy of it. Sizes that are columns give a row of weights for each value."""
        return np.ones(self.terms)

    def coloured(self, white: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """What is left out, as a linear map of (batch, white_size) standard normal numbers. Each has its `weights`."""
        return self.residual.coloured(white)

    def covariance_times(self, fields: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """The covariance of what is left out, times each of a batch of fields."""
        return self.residual.apply(fields)

    def grams(self, rows: np.ndarray) -> np.ndarray:
        """J C J^T for each term C, as (terms, readings, readings). The `rows` of J are shaped like fields."""
        return gram(rows, in_batches(self.residual.apply, rows))[None]

    def weighted_whole(self, latent: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Whole fields, given the terms' weights."""
        return self.whole(latent, seed)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Whole fields, (count, ny, nx), with NaN in cells that the prior does not describe."""
        latent = np.random.default_rng([seed, 2]).standard_normal((count, self.dimension))
        return np.where(self.known, seeded_batches(self.whole, latent, seed), np.nan)

    def truths(self, count: int, seed: int) -> np.ndarray:
        """Up to `count` fields of the kind that the prior stands for, which it has not been fitted to."""
        return self.sample(count, seed)

    @tf.function(autograph=False)
    def whole(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self.decode(latent) + self.leftover(latent, seed)


def gram(rows: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """J C J^T in float64, from the rows of J and of J C."""
    rows, cross = rows.reshape(len(rows), -1), cross.reshape(len(rows), -1)
    product = np.zeros((len(rows), len(rows)))
    for start in range(0, rows.shape[1], GRAM_CELLS):
        cells = np.s_[:, start : start + GRAM_CELLS]
        product += rows[cells].astype(float) @ cross[cells].T.astype(float)
    product = (product + product.T) / 2
    product[np.diag_indices_from(product)] *= 1 + 1e-5  # covers float32's rounding in J C
    return product


class FunctionPrior(Prior):
    """A prior of your own. Its fields are the whole prior: nothing is left out.

    Args:
        decode: a TensorFlow function from standard normal vectors, (batch, dimension), to fields, (batch, ny, nx).
        dimension: the length of those vectors.
    """

    def __init__(self, decode: Callable[[tf.Tensor], tf.Tensor], dimension: int) -> None:
        if not isinstance(dimension, Integral) or dimension < 2:
            raise InputError(f"The prior's dimension is {dimension!r}. Give a whole number of 2 or more.")
        function = tf.function(lambda z: tf.cast(decode(z), tf.float32))
        latent = tf.zeros((BATCH, dimension))
        fields = function(latent).numpy()
        if fields.ndim != 3 or len(fields) != BATCH or not np.isfinite(fields).all():
            raise InputError(
                f"For latent vectors {latent.shape}, the prior gave shape {fields.shape}. "
                f"Return finite fields of shape ({BATCH}, ny, nx)."
            )
        super().__init__(int(dimension), np.ones(fields.shape[1:], bool), None, {"kind": "function"})
        self._function: Callable = function
        self._state = list(function.get_concrete_function(latent).variables)  # to be saved with the posterior

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._function(latent)
