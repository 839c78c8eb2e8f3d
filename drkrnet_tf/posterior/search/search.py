"""The search seam."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from drkrnet_tf.posterior.draws import Draws
from drkrnet_tf.posterior.evidence import SizeDraws
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.task import Stream, Task
from drkrnet_tf.training.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Found:
    """The best `mode`, and the `task` with its models made ready for sampling there.

    `reason` says why the mode has its error model. A search from many starts also leaves its `chains`.
    `bend` is `Mode.bend` for trial samples, where the samples are to rest on the linearisation.
    """

    task: Task
    mode: Mode
    reason: str
    chains: Draws | None = None
    bend: float | None = None

    @cached_property
    def sizes(self) -> SizeDraws:
        """The posterior of whatever sizes are estimated."""
        return self.mode.evidence.draws(self.mode.sizes, Stream.SIZES.of(0))


class Search(Protocol):
    def run(self, task: Task, seed: int, monitor: Monitor) -> Found: ...
