"""Three ways to train a conditional KRnet on u, the whitened a, given a summary of the rest of the field."""

import numpy as np
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.krnet.fitting import CLIP, reverse_kl
from drkrnet_tf.training.checkpoint import Schedule
from drkrnet_tf.training.loop import Trainer
from experiments.sparse_maps.frame import Frame
from experiments.sparse_maps.newton import newton_map
from experiments.sparse_maps.site import SEEN, SIGMA, log_normal

EXAMPLES = 8192  # draws of the rest
BATCH = 64  # of the reverse KL
RATE = 1.5e-3
WIDENED = 1.5  # the spread of u in simulated pairs


def new_flow(conditions: int) -> dk.KRnet:
    return dk.KRnet(SEEN, blocks=2, depth=4, width=48, rotation=True, coupling="affine", conditions=conditions)


def by_reverse_kl(frame: Frame, steps: int, rng: np.random.Generator) -> dk.KRnet:
    """Fit the exact density of u given the rest, with a solve and an adjoint solve for every draw of every step."""
    site = frame.site
    rest, centre, summary = _examples(frame, rng)
    flow = new_flow(summary.shape[1])

    def value_and_gradient(u: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a = centre[chosen] + frame.scale * u
        aquifer = site.aquifer(rest[chosen], a)
        misfits = site.misfits(aquifer)
        by_a = -a - aquifer.gradients(misfits[:, None] / SIGMA)[:, 0] @ site.basis
        return (log_normal(a) + log_normal(misfits)).astype(np.float32), (frame.scale * by_a).astype(np.float32)

    def loss(chosen: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        @tf.custom_gradient
        def log_density(u: tf.Tensor) -> tuple:
            value, gradient = tf.numpy_function(value_and_gradient, [u, chosen], [tf.float32, tf.float32])
            return value, lambda upstream: tf.ensure_shape(upstream[:, None] * gradient, u.shape)

        noise = tf.random.stateless_normal((BATCH, SEEN), seed)
        return reverse_kl(flow, lambda u, _: log_density(u), noise, conditions=tf.gather(summary, chosen))

    schedule = Schedule(BATCH, RATE, steps, clip=CLIP)
    Trainer("krnet", loss, [flow.weights]).run(lambda _: rng.integers(EXAMPLES, size=BATCH), schedule)
    return flow


def by_simulated_pairs(frame: Frame, steps: int, rng: np.random.Generator) -> dk.KRnet:
    """Draw u widely, simulate noisy readings, and fit u given the summary and those readings by maximum likelihood.

    The readings enter as their distance from the real ones, so at the real ones their 12 conditions are 0.
    """
    samples = []
    conditions = []
    for _ in range(2):  # pairs are cheap, so there are more of them
        rest, centre, summary = _examples(frame, rng)
        u = WIDENED * rng.standard_normal(centre.shape)
        misfits = frame.site.misfits_at(rest, centre + frame.scale * u)
        distance = misfits + rng.standard_normal(misfits.shape)
        samples.append(u)
        conditions.append(np.hstack([summary, distance / WIDENED]))
    flow = new_flow(conditions[0].shape[1])
    given = np.vstack(conditions)
    dk.fit_to_samples(flow, np.vstack(samples), conditions=given, steps=steps, batch_size=128, learning_rate=RATE)
    return flow


def by_newton_solutions(frame: Frame, steps: int, rng: np.random.Generator) -> dk.KRnet:
    """Fit the Newton map's own draws by maximum likelihood."""
    rest, centre, summary = _examples(frame, rng)
    noise = rng.standard_normal(centre.shape)
    a, log_weights = newton_map(frame.site, rest, noise, centre)
    u = (a - centre) / frame.scale
    solved = np.isfinite(log_weights)
    flow = new_flow(summary.shape[1])
    dk.fit_to_samples(flow, u[solved], conditions=summary[solved], steps=steps, batch_size=128, learning_rate=RATE)
    return flow


def _examples(frame: Frame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rest = frame.site.draw_rest(EXAMPLES, rng)
    return rest, *frame.locate(rest)
