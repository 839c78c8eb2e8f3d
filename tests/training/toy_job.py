"""A small training job, which the tests run in processes of their own. They set OPTIONS."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from drkrnet_tf.cli.common import Command
from drkrnet_tf.storage.records import write_arrays
from drkrnet_tf.training.checkpoint import Schedule
from drkrnet_tf.training.devices import distribute, mirrored, normal_rows
from drkrnet_tf.training.jobs import training_job
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.networks import seeded


def train(folder, trace, steps=12, minutes=None, rows=7, batch_norm=False, devices=None, pause=0, stop=None, kill=None):
    """The number of each step that begins is added to the file `trace`.

    `stop` is a step, and a signal to get in it. `kill` is a step, and how long after its start SIGKILL comes.
    """
    distribute(devices)
    with seeded(0), mirrored():
        norm = [keras.layers.BatchNormalization(momentum=0.5)] if batch_norm else []
        network = keras.Sequential([keras.Input((3,)), *norm, keras.layers.Dense(3, "tanh")])

    def loss(batch, key):
        noisy = batch + normal_rows(tf.shape(batch), key)
        return {"loss": tf.reduce_mean((network(noisy, training=True) - batch) ** 2)}

    killer = kill and threading.Timer(kill[1], os.kill, (os.getpid(), getattr(signal, "SIGKILL", 9)))

    def batches(step):
        with open(trace, "a") as file:
            print(step, file=file)
        if stop and step == stop[0]:
            os.kill(os.getpid(), stop[1])
        if kill and step == kill[0]:
            killer.start()
        if kill and step > kill[0] + 1:
            killer.join()
        time.sleep(pause)
        return np.random.default_rng(step).standard_normal((rows, 3), np.float32)

    schedule, trainer = Schedule(rows, 0.05, steps, minutes, clip=0.5), Trainer("toy", loss, network.weights)
    with training_job(folder, "toy.npz", (), (schedule,), True, False) as job:
        history = trainer.run(batches, schedule, seed=3, monitor=job.monitor, checkpoint=job.checkpoint)
        weights = np.concatenate([np.ravel(weight.numpy()) for weight in network.weights])
        write_arrays(Path(trace).with_suffix(".npz"), {"weights": weights, "loss": history.figures["loss"]})


if __name__ == "__main__":
    options = dict(globals()["OPTIONS"])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it for jobs in the background
    os.environ.update(options.pop("environment", {}))
    with Path(options["trace"]).with_suffix(".log").open("w", buffering=1) as sys.stderr:
        Command("toy", callback=lambda: train(**options)).main([])
