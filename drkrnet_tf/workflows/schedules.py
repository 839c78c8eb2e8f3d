"""The training schedules that a user chooses between."""

from dataclasses import replace

from drkrnet_tf.errors import InputError
from drkrnet_tf.training.schedule import Schedule
from drkrnet_tf.workflows.choices import require_choice

_QUICK = {
    "appendix": Schedule(32, 2e-3, steps=2500, clip=1000.0),
    "compact": Schedule(64, 3e-3, steps=4000, clip=1000.0),
    "surrogate": Schedule(4, 3e-3, steps=3000, clip=0.1),
}
_PAPER_RATES = {"appendix": 1e-4, "compact": 1e-4, "surrogate": 1e-3}
_PAPER_EPOCHS = {"appendix": 200, "compact": 200, "surrogate": 100}
_PAPER_BATCH = 100


def choose_schedule(network: str, name: str, examples: int, steps: int | None, minutes: float | None) -> Schedule:
    """`steps` takes the place of the schedule's length. So does `minutes`, up to the paper's number of epochs."""
    require_choice("schedule", name)
    if not (steps is None or steps >= 1) or not (minutes is None or minutes > 0):
        raise InputError("The number of steps or minutes must be more than 0.")
    paper = Schedule(_PAPER_BATCH, _PAPER_RATES[network], steps=1, decay=False)
    schedule = paper if name == "paper" else _QUICK[network]
    longest = _PAPER_EPOCHS[network] * max(1, examples // schedule.batch_size)
    usual = longest if name == "paper" or minutes else min(longest, schedule.steps or longest)
    return replace(schedule, steps=steps or usual, minutes=minutes)
