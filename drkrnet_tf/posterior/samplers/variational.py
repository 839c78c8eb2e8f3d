"""Flows as the latent posterior: KRnet (the paper's Algorithm 3), and an amortised network's weighted draws."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.groundwater.linear_solver import unwatched
from drkrnet_tf.krnet.fitting import fresh_noise, reverse_kl
from drkrnet_tf.krnet.flow import KRnet, log_normal
from drkrnet_tf.posterior.density import Target
from drkrnet_tf.posterior.importance import RELIABLE_K, smooth
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.seams import Draws, SearchResult
from drkrnet_tf.posterior.task import Proposal
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.seeds import Stream, new_seed
from drkrnet_tf.training.batches import BATCH, MAX_THREADS, in_batches
from drkrnet_tf.training.checkpoint import WARM_UP, Schedule
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.monitor import Monitor

WINDOWS = (8, 20, 30)  # steps over which the loss is averaged; a further round follows only if Pareto k is high
HOPELESS_SPREAD = 10.0  # of the log ratios; one more round would not bring Pareto k down

HOPELESS_FIRST_SPREAD = 2.5  # of a first batch's log weights

LEAST_EFFECTIVE = 0.1  # the share of the draws that must count


class FlowSource(NamedTuple):
    """A fitted flow, with the weights that it had then, and the map from its w to z."""

    map: Callable[..., tuple[tf.Tensor, tf.Tensor]]
    weights: tf.Tensor
    centre: tf.Tensor
    root: tf.Tensor

    def pull(self, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """w, and the log-determinant."""
        return self.map(noise, weights=self.weights)

    def __call__(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        return self.centre + self.pull(tf.random.stateless_normal((count, self.centre.shape[0]), seed))[0] @ self.root


class Variational:
    """The flow's weights are the one thing in an inversion that changes, so threads take turns to train them."""

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self._recipe = recipe
        self._settings = settings = recipe.krnet
        self.flow = KRnet(
            prior.dimension,
            blocks=settings.blocks or max(2, round(prior.dimension**0.5)),
            depth=settings.depth,
            width=settings.width,
            rotation=settings.rotation,
            nonlinear=settings.nonlinear,
        )
        self._trainer = Trainer("krnet", self._loss, [self.flow.weights])
        self._compiled_draw = tf.function(self._draw, autograph=False)
        self._pull = self.flow.pull  # one object, so that compiled functions know it again
        self._training = threading.Lock()

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self._settings, Stream.KRNET.of(seed)
        target = Target.of(search.task, search.mode, self._recipe.gaussian_start)
        trace: list[float] = []
        with self._training:
            self.flow.reset()
            for window in WINDOWS if settings.until_level else WINDOWS[:1]:
                trace += self._train(target, window, new_seed(rng), monitor)
                noise = rng.standard_normal((settings.draws, self.flow.dimension))
                rows = in_batches(partial(self._compiled_draw, target), noise, target.model.model.batch)
                points, log_ratios = rows[:, :-1], rows[:, -1]
                if not np.isfinite(points).all() or np.isfinite(log_ratios).mean() < 0.5:
                    raise NumericalError(
                        "The fitted flow gives fields that cannot be solved. Check the prior and the units."
                    )
                importance = smooth(log_ratios)
                if importance.pareto_k < RELIABLE_K or np.nanstd(log_ratios) > HOPELESS_SPREAD:
                    break
            source = self._source(target)
        weights = importance.weights if self._recipe.resample and importance.pareto_k < RELIABLE_K else None
        return Draws("krnet", points[None], trace, importance, weights, source=source if weights is None else None)

    def fit(self, target: Target, seed: int, monitor: Monitor) -> FlowSource:
        """One round of training, without weighing any draws."""
        with self._training:
            self.flow.reset()
            self._train(target, WINDOWS[1], seed, monitor)
            return self._source(target)

    def _source(self, target: Target) -> FlowSource:
        return FlowSource(self._pull, tf.constant(self.flow.weights.numpy()), target.centre, target.root)

    def _loss(self, noise: tf.Tensor, seed: tf.Tensor, target: Target) -> dict[str, tf.Tensor]:
        def log_prob(w: tf.Tensor) -> tf.Tensor:
            values, gradients = self._tangents(target, unwatched(w), seed)
            return values + tf.reduce_sum(gradients * (w - tf.stop_gradient(w)), 1)

        return reverse_kl(self.flow, log_prob, noise, not self._settings.fixed_draws)

    def _tangents(self, target: Target, w: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The log-density and its gradient. These solves are nearly all of a step's work, so the cores share them."""

        def of_part(part: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
            points, own_seed = part
            with tf.GradientTape() as tape:
                tape.watch(points)
                log_prob = target.log_prob(points, own_seed if self._settings.decoder_draw else None)
            return log_prob, tape.gradient(log_prob, points)

        model, count = target.model.model, w.shape[0]
        size = max(divisor for divisor in range(1, model.batch + 1) if count % divisor == 0)
        parts = tf.reshape(w, [-1, size, w.shape[1]]), tf.random.split(seed, count // size)
        threads = MAX_THREADS if model.is_reentrant and target.prior.is_linear else 1  # see `side_by_side`
        values, gradients = tf.map_fn(
            of_part, parts, fn_output_signature=(tf.float32,) * 2, parallel_iterations=threads
        )
        return tf.reshape(values, [count]), tf.reshape(gradients, w.shape)

    def _draw(self, target: Target, noise: tf.Tensor) -> tf.Tensor:
        """Each row is z, and then the log of target over flow there."""
        w, log_det = self.flow.pull(noise)
        return tf.concat([target.latent(w), (target.log_prob(w) - log_normal(noise) + log_det)[:, None]], 1)

    def _train(self, target: Target, window: int, seed: int, monitor: Monitor) -> list[float]:
        settings = self._settings
        noise = fresh_noise(settings.batch_size, self.flow.dimension, seed)
        schedule = Schedule(settings.batch_size, settings.learning_rate, settings.steps, settings.minutes)
        cycle = (settings.fixed_draws or 0) // settings.batch_size

        def batch(step: int) -> np.ndarray:
            return noise(step % cycle if cycle else step)

        train = partial(self._trainer.run, batch, seed=seed, given=(target,), monitor=monitor)
        if not settings.fixed_draws:
            pace = partial(until_level, window) if settings.until_level else None
            return train(replace(schedule, clip=10.0), pace=pace).figures["loss"]
        try:
            return train(replace(schedule, decay=False)).figures["loss"]
        except NumericalError as error:
            raise NumericalError(
                "KRnet diverged. The paper's learning rate can throw it to fields that cannot be solved. "
                "Use the default recipe, or --method pcn; if those fail too, check the prior and the units."
            ) from error


def until_level(window: int, figures: dict[str, list[float]]) -> float:
    """Hold the full rate until a window's mean loss is no lower than the last one's, then anneal for half as long."""
    losses = np.array(figures["loss"])
    windows = losses[: len(losses) // window * window].reshape(-1, window)
    fall, doubt = -np.diff(windows.mean(1)), windows[1:].std(1) / np.sqrt(window / 2)
    level = np.flatnonzero(fall < np.maximum(doubt, 0.1))
    if not len(level):
        return WARM_UP * min(1.0, len(losses) / 5)
    return WARM_UP + 2 * (len(losses) / ((level[0] + 2) * window) - 1)


class ImportanceSampler:
    """Weighs `count` draws of an amortised network against the posterior."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._log_likelihood = tf.function(_log_likelihood, autograph=False)

    def run(self, search: SearchResult, proposal: Proposal, seed: int) -> Draws | None:
        """None where the weights are too uneven to use."""
        log_likelihood = partial(self._log_likelihood, Target.of(search.task, search.mode, whitened=False))
        points = proposal.draw(self._count, Stream.PROPOSALS.of(seed))
        log_ratios = proposal.log_ratio(points)
        if not np.std(in_batches(log_likelihood, points[:BATCH]) - log_ratios[:BATCH]) < HOPELESS_FIRST_SPREAD:
            return None
        importance = smooth(in_batches(log_likelihood, points) - log_ratios)
        if importance.pareto_k >= RELIABLE_K or importance.effective_size < LEAST_EFFECTIVE * len(points):
            return None
        return Draws("amortised", points[None].astype(np.float32), [], importance, importance.weights)


def _log_likelihood(target: Target, latent: tf.Tensor) -> tf.Tensor:
    return target.log_prob(latent) - log_normal(latent)
