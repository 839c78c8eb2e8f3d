import json
import signal
import socket
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.training.devices import distribute, read_cluster

pytestmark = pytest.mark.xdist_group("processes")
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="a process cannot signal itself there")


@pytest.fixture
def workers(start, tmp_path):
    """Starts two workers on loopback, each with a folder of its own, as if they shared no disk."""

    def workers(second=None, **options):
        with ExitStack() as stack:
            sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
            cluster = {"worker": [f"127.0.0.1:{free.getsockname()[1]}" for free in sockets]}
        tasks = [json.dumps({"cluster": cluster, "task": {"type": "worker", "index": i}}) for i in range(2)]
        return [
            start(tmp_path / f"worker{i}", environment={"TF_CONFIG": tasks[i]}, **options | (own or {}))
            for i, own in enumerate((None, second))
        ]

    return workers


def test_two_logical_devices_take_the_same_steps_as_one_even_with_an_odd_batch(start):
    one, two = start(rows=7).result, start(rows=7, devices=2).result
    np.testing.assert_allclose(two["loss"], one["loss"], rtol=1e-5)
    np.testing.assert_allclose(two["weights"], one["weights"], atol=1e-5)


def test_each_device_normalises_its_own_share_of_the_batch(start):
    one, two = (start(rows=4000, batch_norm=True, devices=count).result["weights"] for count in (1, 2))
    assert 1e-4 < np.abs(two - one).max() < 0.1


def test_a_batch_too_small_to_share_is_refused(start):
    run = start(rows=1, devices=2)
    assert run.wait() == 1 and "A batch of 1 cannot be shared among 2" in run.printed


@needs_signals
def test_two_workers_stop_together_resume_from_the_chief_and_match_one_process(start, workers, tmp_path):
    chief, other = workers(second={"stop": (4, signal.SIGTERM)})
    assert (chief.wait(), other.wait()) == (130, 143) and chief.steps[-1] == other.steps[-1] == 4
    chief, other = workers()
    np.testing.assert_array_equal(chief.result["weights"], other.result["weights"])
    np.testing.assert_allclose(chief.result["weights"], start().result["weights"], atol=1e-5)
    assert len(other.result["loss"]) == 12 - 5 and not (tmp_path / "worker1").exists()


def test_workers_agree_on_when_the_minutes_are_up(workers):
    chief, other = workers(steps=None, minutes=0.02, second={"pause": 0.02})
    np.testing.assert_array_equal(chief.result["weights"], other.result["weights"])


def test_workers_with_different_settings_are_refused(workers):
    for run in workers(second={"steps": 13}):
        assert run.wait() == 1 and "different examples or settings" in run.printed


def test_a_worker_says_so_when_another_is_killed(workers):
    _, other = workers(steps=10_000, kill=(4, 0), second={"kill": None})
    assert other.wait() == 1 and "Another worker has stopped" in other.printed


@pytest.mark.parametrize(
    ("cluster", "task", "words"),
    [
        ([], {}, "not JSON with a cluster"),
        ({"worker": ["a:1", "b:1"]}, {"type": "worker", "index": 2}, "not in its cluster"),
        ({"worker": ["a:1", "b:1"]}, {}, "not in its cluster"),
        ({"worker": ["a:1", "b"]}, {"type": "worker"}, "not HOST:PORT"),
        ({"worker": ["a:1", "a:1"]}, {"type": "worker"}, "one address"),
        ({"worker": ["a:1"], "ps": ["b:1"]}, {"type": "worker"}, "may list only"),
    ],
)
def test_a_faulty_tf_config_is_named(cluster, task, words):
    with pytest.raises(InputError, match=words):
        read_cluster(json.dumps({"cluster": cluster, "task": task}))


def test_a_lone_worker_is_no_cluster():
    assert read_cluster(None) == read_cluster('{"cluster": {"worker": ["a:1"]}, "task": {"type": "worker"}}') == []


def test_devices_must_be_chosen_before_tensorflow_is_used():
    tf.zeros(1)
    with pytest.raises(InputError, match="Call distribute first"):
        distribute(2)
