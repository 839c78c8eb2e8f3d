"""Sharing each batch among devices or machines, through tf.distribute."""

import json
import os
import re
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.storage.atomic import handled

_EXAMPLE = '{"cluster": {"worker": ["first:2222", "second:2222"]}, "task": {"type": "worker", "index": 0}}'
_strategy: tf.distribute.Strategy | None = None


def distribute(devices: int | None = None) -> None:
    """Share later training among several devices or machines. Call it before anything else uses TensorFlow.

    Args:
        devices: how many GPUs to use, or logical CPU devices where there is none. Without it, the workers are those
            in `TF_CONFIG`, if there are any.
    """
    global _strategy
    cluster = read_cluster(os.environ.get("TF_CONFIG"))
    if cluster and devices is not None:
        raise InputError("TF_CONFIG names several workers, and each uses all the GPUs it sees. Leave out --devices.")
    if devices is not None and devices < 1:
        raise InputError(f"The number of devices is {devices}. Give 1 or more.")
    try:
        if cluster:
            with handled(signal.SIG_DFL):  # no Python handler would run while this waits for the others
                _strategy = tf.distribute.MultiWorkerMirroredStrategy()
        else:
            _strategy = _mirrored(devices) if devices and devices > 1 else None
    except RuntimeError as error:
        raise InputError("TensorFlow is in use already. Call distribute first, and once.") from error
    except (ValueError, tf.errors.OpError) as error:
        if not cluster:
            raise
        raise InputError(
            f"The workers in TF_CONFIG could not meet ({str(error).splitlines()[0]}). "
            "Check that each is running, and that its port is free and can be reached."
        ) from error


def read_cluster(text: str | None) -> list[str]:
    """The workers' addresses in TF_CONFIG, or none where there is only this one.

    TensorFlow answers a faulty one with a traceback, or by waiting for ever.
    """
    try:
        config = json.loads(text or "{}")
        cluster, task = config.get("cluster", {}), config.get("task", {})
        addresses = [address for job in cluster.values() for address in job]
        kind, index = task.get("type"), int(task.get("index", 0))
        listed = 0 <= index < len(cluster.get(kind, ()))
    except (ValueError, TypeError, AttributeError) as error:
        raise _refusal("is not JSON with a cluster and a task") from error
    if len(addresses) < 2:
        return []
    if set(cluster) - {"chief", "worker"} or len(cluster.get("chief", ())) > 1:
        raise _refusal('may list only "worker" tasks and one "chief"')
    if not all(re.fullmatch(r".+:\d{1,5}", str(address)) for address in addresses):
        raise _refusal("has an address that is not HOST:PORT")
    if len(set(addresses)) < len(addresses):
        raise _refusal("gives two workers one address")
    if not listed:
        raise _refusal(f"gives this process a task that is not in its cluster ({kind} {index})")
    return addresses


def _refusal(fault: str) -> InputError:
    return InputError(f"TF_CONFIG {fault}. Unset it, or write it like this: {_EXAMPLE}")


def _mirrored(count: int) -> tf.distribute.Strategy:
    kind = "GPU" if tf.config.get_visible_devices("GPU") else "CPU"
    cpu = tf.config.list_physical_devices("CPU")[0]
    if kind == "CPU" and len(tf.config.get_logical_device_configuration(cpu) or ()) < count:
        tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * count)
    found = tf.config.list_logical_devices(kind)
    if len(found) < count:
        raise InputError(f"{count} devices are asked for, but TensorFlow sees {len(found)} GPU(s). Ask for fewer.")
    return tf.distribute.MirroredStrategy(found[:count])


def mirrored() -> AbstractContextManager:
    """Variables made in the block have a copy on each device, and a `Trainer` of them shares its batches out."""
    return _strategy.scope() if _strategy else nullcontext()


def is_chief() -> bool:
    """Whether this is the worker that writes files."""
    return _strategy is None or _strategy.extended.should_checkpoint


def normal_rows(shape: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Standard normal noise for a loss's batch. Each example gets the same row however the batch is shared out."""
    replica, count = _place()
    if count == 1:
        return tf.random.stateless_normal(shape, seed)
    return tf.random.stateless_normal(tf.concat([[count * shape[0]], shape[1:]], 0), seed)[replica::count]


def _place() -> tuple[int, int]:
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return 0, 1
    return int(tf.get_static_value(context.replica_id_in_sync_group)), context.num_replicas_in_sync


class Replicas:
    """The copies of a model that train in step with each other. Ordinary variables have one."""

    def __init__(self, variable: tf.Variable) -> None:
        self.strategy = getattr(variable, "distribute_strategy", None) or tf.distribute.get_strategy()
        self.count = self.strategy.num_replicas_in_sync
        self._local = len(self.strategy.extended.worker_devices) if self.count > 1 else 1
        self.workers = self.count // self._local
        self._total = tf.function(self._add_up, autograph=False)

    def scope(self) -> AbstractContextManager:
        return self.strategy.scope() if self.count > 1 else nullcontext()

    def mean(self, function: Callable[[tf.Tensor], Any], batch: tf.Tensor) -> Any:
        """`function(batch)`, which must give a nest of means over rows. Of n replicas, each takes every nth row."""
        if self.count == 1:
            return function(batch)
        if (size := batch.shape[0]) < self.count:
            raise InputError(f"A batch of {size} cannot be shared among {self.count} devices. Use fewer.")
        example: list[Any] = []

        def share() -> tf.Tensor:
            rows = batch[_place()[0] :: self.count]
            example[:] = [function(rows)]
            return rows.shape[0] / size * tf.concat([tf.reshape(t, [-1]) for t in tf.nest.flatten(example)], 0)

        packed = self.strategy.reduce("SUM", self.strategy.run(share), axis=None)  # one exchange for all the tensors
        shapes = [tensor.shape for tensor in tf.nest.flatten(example)]
        parts = tf.split(packed, [shape.num_elements() for shape in shapes])
        return tf.nest.pack_sequence_as(example[0], list(map(tf.reshape, parts, shapes)))

    def total(self, values: Any) -> np.ndarray:
        """The sum of an array over the workers, which must all ask for it."""
        values = np.asarray(values, np.float64)
        return self._total(tf.constant(values)).numpy() if self.workers > 1 else values

    def from_chief(self, values: Any) -> np.ndarray:
        return self.total(values if is_chief() or self.workers == 1 else np.zeros_like(values))

    def _add_up(self, values: tf.Tensor) -> tf.Tensor:
        once = self.strategy.run(lambda: tf.zeros_like(values) if _place()[0] % self._local else tf.identity(values))
        return self.strategy.reduce("SUM", once, axis=None)

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Turn the loss of another worker into a message for the user."""
        try:
            yield
        except tf.errors.OpError as error:
            if self.workers == 1 or isinstance(error, tf.errors.ResourceExhaustedError):
                raise
            raise NumericalError(
                f"Another worker has stopped or cannot be reached ({type(error).__name__}); its own output says why. "
                "Repeat the command on every worker to resume."
            ) from error
