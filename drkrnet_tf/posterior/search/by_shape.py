"""A proposal can show that a posterior has several modes, which the search for one would never learn."""

from dataclasses import dataclass

from drkrnet_tf.posterior.search.gauss_newton import SingleMode
from drkrnet_tf.posterior.search.search import Found, Search
from drkrnet_tf.posterior.task import Stream, Task, is_nearly_gaussian
from drkrnet_tf.training.monitor import Monitor


@dataclass(frozen=True)
class ByShape:
    """`proposed` starts chains from a task's proposal. A search for one mode keeps those that are nearly Gaussian."""

    usual: Search
    proposed: Search

    def run(self, task: Task, seed: int, monitor: Monitor) -> Found:
        search = self.proposed if self._needs_chains(task, seed) else self.usual
        return search.run(task, seed, monitor)

    def _needs_chains(self, task: Task, seed: int) -> bool:
        if task.proposal is None:
            return False
        if not isinstance(self.usual, SingleMode):
            return True
        return not is_nearly_gaussian(task.proposal, task.prior.dimension, Stream.PROPOSALS.of(seed))
