"""The loop, on a least-squares problem whose answer is known."""

import numpy as np
import pytest
import tensorflow as tf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.storage.records import FORMAT_VERSION, read_arrays, write_arrays
from drkrnet_tf.training.batches import BATCH, in_batches, seeded_batches, side_by_side
from drkrnet_tf.training.checkpoint import Checkpoint, Schedule
from drkrnet_tf.training.loop import MAX_BAD_STEPS, Trainer
from drkrnet_tf.training.monitor import Monitor

CENTRE = np.float32([1, -2, 0.5])


def batches(step):
    return CENTRE + 0.1 * np.random.default_rng(step).standard_normal((8, 3), np.float32)


def centre_finder():
    """A trainer whose loss draws random numbers and keeps a count, as dropout and batch norm would."""
    centre, calls = tf.Variable(tf.zeros(3)), tf.Variable(0.0, trainable=False)

    def loss(batch, seed):
        calls.assign_add(1.0)
        misfit = batch - centre + 0.1 * tf.random.stateless_normal([3], seed)
        return {"loss": tf.reduce_mean(misfit**2), "calls": calls.read_value()}

    return Trainer("toy", loss, [centre, calls]), centre, calls


@pytest.fixture(scope="module")
def traced():
    return centre_finder()


@pytest.fixture
def toy(traced):
    trainer, centre, calls = traced
    centre.assign(tf.zeros(3))
    calls.assign(0.0)
    return trainer, centre


def test_training_finds_the_minimum(toy):
    trainer, centre = toy
    history = trainer.run(batches, Schedule(8, 0.1, 150))
    np.testing.assert_allclose(centre, CENTRE, atol=0.08)
    assert (history.steps, history.skipped, history.figures["calls"]) == (150, 0, list(range(1, 151)))


def test_a_resumed_run_equals_an_unbroken_one(toy, tmp_path):
    def interrupted(step):
        if step == 13:
            raise KeyboardInterrupt
        return batches(step)

    schedule, checkpoint = Schedule(8, 0.1, 30), Checkpoint(tmp_path, "job", interval=0)
    unbroken = toy[0].run(batches, schedule, seed=5)
    with pytest.raises(KeyboardInterrupt):
        centre_finder()[0].run(interrupted, schedule, seed=5, checkpoint=checkpoint)
    trainer, centre, _ = centre_finder()
    resumed = trainer.run(batches, schedule, seed=5, checkpoint=checkpoint)
    assert resumed.steps == 30
    assert resumed.figures == {key: values[13:] for key, values in unbroken.figures.items()}
    np.testing.assert_array_equal(centre, toy[1])

    centre.assign(tf.zeros(3))  # a finished run only restores its weights
    assert trainer.run(batches, schedule, seed=5, checkpoint=checkpoint).figures == {"loss": []}
    np.testing.assert_array_equal(centre, toy[1])
    with pytest.raises(InputError, match="other examples or settings"):
        trainer.run(batches, schedule, checkpoint=Checkpoint(tmp_path, "another job"))


def test_each_stage_has_its_own_checkpoint_and_a_damaged_or_newer_one_is_refused(tmp_path):
    checkpoint, variable = Checkpoint(tmp_path, "job"), tf.Variable(1.0)
    checkpoint.save("first", [variable], 7, 2.5)
    assert [checkpoint.restore(stage, [variable]) for stage in ("first", "second")] == [(7, 2.5), (0, 0)]
    path = checkpoint.path("first")
    write_arrays(path, read_arrays(path) | {"format_version": FORMAT_VERSION + 1})
    with pytest.raises(InputError, match=r"checkpoint-first\.npz has format version"):
        checkpoint.restore("first", [variable])
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match=r"checkpoint-first\.npz is damaged.*delete it"):
        checkpoint.restore("first", [variable])


@pytest.mark.parametrize(("steps", "stop"), [(5, 5), (1000, MAX_BAD_STEPS)])
def test_a_loss_that_stays_non_finite_is_an_error(toy, steps, stop):
    with pytest.raises(NumericalError, match=rf"toy loss is not finite \(step {stop}\)"):
        toy[0].run(lambda step: batches(step) * np.nan, Schedule(8, 0.1, steps))


def test_a_few_bad_batches_are_skipped_and_counted(toy):
    history = toy[0].run(lambda step: batches(step) * (np.inf if step % 50 == 3 else 1), Schedule(8, 0.1, 150))
    assert (history.skipped, len(history.figures["loss"])) == (3, 147)
    np.testing.assert_allclose(toy[1], CENTRE, atol=0.08)


def test_a_budget_in_minutes_ends_the_run(toy):
    history = toy[0].run(batches, Schedule(8, 0.1, steps=20_000, minutes=0.005))
    assert history.steps < 20_000
    assert 0.3 <= history.seconds < 10


def test_pace_can_end_the_run_early(toy):
    assert toy[0].run(batches, Schedule(8, 0.1, 100), pace=lambda figures: len(figures["loss"]) / 20).steps == 20


def test_the_rate_warms_up_and_decays_to_zero_unless_told_not_to():
    rates = [Schedule(8, 2.0, 10).rate(done) for done in (0, 0.03, 0.5, 1)]
    np.testing.assert_allclose(rates, [0.04, 1.94, 1, 0])
    assert Schedule(8, 2.0, 10, decay=False).rate(0.9) == 2
    with pytest.raises(ValueError, match="steps or of minutes"):
        Schedule(8, 2.0)


def test_tensorboard_gets_scalars_and_images_with_north_up(toy, tmp_path):
    fields = np.float32([[[0, 0, 0], [4, 4, 4]], [[2, 2, 2], [2, 2, 2]]])
    monitor = Monitor(logs=tmp_path)
    history = toy[0].run(batches, Schedule(8, 0.1, 30), monitor=monitor, pictures=lambda: {"fields": fields})
    events = EventAccumulator(str(tmp_path / "toy")).Reload()
    plugins = {tag: events.SummaryMetadata(tag).plugin_data.plugin_name for tag in events.Tags()["tensors"]}
    assert plugins == {"toy/loss": "scalars", "toy/calls": "scalars", "toy/fields": "images"}
    logged = {event.step: float(tf.make_ndarray(event.tensor_proto)) for event in events.Tensors("toy/loss")}
    assert logged == pytest.approx({end: np.mean(history.figures["loss"][end - 10 : end]) for end in (10, 20, 30)})
    _, _, *images = tf.make_ndarray(events.Tensors("toy/fields")[-1].tensor_proto)
    np.testing.assert_allclose([tf.io.decode_png(image)[:, 0, 0] for image in images], [[255, 0], [127, 127]], atol=1)


@pytest.mark.parametrize("count", [1, BATCH, 2 * BATCH + 5])
def test_any_number_of_rows_goes_through_one_trace(count):
    rows, triple = np.arange(2.0 * count).reshape(count, 2), tf.function(lambda a: 3 * a, autograph=False)
    with side_by_side():
        np.testing.assert_array_equal(in_batches(triple, rows), 3 * rows)
    assert triple.experimental_get_tracing_count() == 1


def test_threads_change_no_seeded_draw():
    def noise(batch, seed):
        return tf.random.stateless_normal(batch.shape, seed)

    alone = seeded_batches(noise, np.zeros(9 * BATCH), 4)
    with side_by_side():
        assert np.array_equal(seeded_batches(noise, np.zeros(9 * BATCH), 4), alone) and len(set(alone)) == len(alone)


def test_seeded_batches_repeat_but_differ_from_each_other():
    def draws(seed):
        return seeded_batches(
            lambda batch, key: tf.random.stateless_normal(batch.shape, key), np.zeros(2 * BATCH), seed
        )

    np.testing.assert_array_equal(draws(0), draws(0))
    assert len(np.unique([draws(0), draws(1)])) == 4 * BATCH
