"""How long and how fast to train."""

from dataclasses import dataclass

WARM_UP = 0.03


@dataclass(frozen=True)
class Schedule:
    """Train until `steps` are taken or `minutes` are spent, whichever comes first.

    With `decay`, the rate rises to `learning_rate` and then falls linearly to zero. `clip` bounds the gradient's
    norm. A budget in minutes makes the result depend on the machine's speed; a number of steps does not.
    """

    batch_size: int
    learning_rate: float
    steps: int | None = None
    minutes: float | None = None
    decay: bool = True
    clip: float | None = None

    def __post_init__(self) -> None:
        if self.steps is None and self.minutes is None:
            raise ValueError("a schedule needs a number of steps or of minutes")

    def progress(self, step: int, seconds: float) -> float:
        return share_spent(step, self.steps, seconds, self.minutes)

    def rate(self, progress: float) -> float:
        if not self.decay:
            return self.learning_rate
        return self.learning_rate * min(0.02 + progress / WARM_UP, 1 - progress)


def share_spent(step: int, steps: int | None, seconds: float, minutes: float | None) -> float:
    """Of a budget in steps or minutes, whichever is nearer its end."""
    return max(step / steps if steps else 0.0, seconds / (60 * minutes) if minutes else 0.0)
