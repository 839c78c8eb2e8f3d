"""The benchmark, stated and solved as a user would: with their own prior and forward model."""

from typing import Any

import numpy as np
import tensorflow as tf

import drkrnet_tf as dk
from experiments.aristoff_bangerth.poisson import BLOCKS, Poisson

SIGMA = 0.05
PRIOR_STD = 2.0
PRIOR_MEAN = PRIOR_STD**2  # the published density is one in theta; in ln theta, the factor theta shifts its centre
FLOW_SAMPLES, AVERAGED = 10_000, 256_000


def ln_theta(latent: tf.Tensor) -> tf.Tensor:
    return tf.reshape(PRIOR_MEAN + PRIOR_STD * latent, [-1, BLOCKS, BLOCKS])


class Benchmark:
    def __init__(self, x: np.ndarray, y: np.ndarray, z_hat: np.ndarray) -> None:
        self.problem = dk.make_problem(dk.Grid(BLOCKS, BLOCKS), x, y, z_hat, SIGMA, title="Aristoff and Bangerth")
        self.prior = dk.FunctionPrior(ln_theta, dimension=BLOCKS**2)
        poisson = Poisson(x, y)

        def deflection(fields: tf.Tensor) -> tf.Tensor:
            return poisson(tf.exp(tf.cast(fields, tf.float64)))

        self.model = dk.TensorFlowModel(deflection)

    def invert(self, method: str, minutes: float, seed: int) -> Any:
        """The flow alone is asked for more samples, since the draws that are averaged grow with them."""
        return dk.invert(
            self.problem,
            self.prior,
            simulator=self.model,
            recipe="thorough",
            method=method,
            minutes=minutes,
            samples=FLOW_SAMPLES if method == "krnet" else None,
            seed=seed,
            progress=True,
        )


def theta_mean(posterior: Any) -> np.ndarray:
    """With x running fastest. Rare large values carry the means, so far more draws are averaged than are saved."""
    return np.exp(posterior.sample(AVERAGED), dtype=float).mean(0).ravel()
