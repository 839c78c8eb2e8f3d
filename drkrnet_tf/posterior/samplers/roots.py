"""Solving many small nonlinear systems at once. Each member drops out as soon as it is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

CLOSED = 0.01  # chi-square per reading that a solution may leave
NEARLY_CLOSED, PATIENCE = 0.4, 6  # the same where there are no slopes to finish with, after so many steps
LONGEST_STEP = 0.75  # in standard deviations of the prior, as an rms over the readings
SECANTS = 6  # that are remembered
SECANT_STEPS, NEWTON_STEPS = 16, 30
SHORTEST = 0.01  # a step that has been halved to less than this share leads nowhere

# (members, their changes) -> the linear step that each still needs, and the chi-square that it leaves
Remainder = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# (members, their changes) -> minus the derivative of that step, (members, size, size)
Slopes = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(eq=False)
class Roots:
    """The best `changes` so far, with their `remainders` and `misfits`. The slope is near the identity."""

    remainder: Remainder
    changes: np.ndarray
    remainders: np.ndarray
    misfits: np.ndarray
    tolerance: float = CLOSED

    @classmethod
    def starting_at(cls, remainder: Remainder, start: np.ndarray) -> "Roots":
        return cls(remainder, start.copy(), *remainder(np.arange(len(start)), start))

    @property
    def solved(self) -> np.ndarray:
        return self.misfits < self.tolerance

    def by_secants(self, alone: bool = False) -> None:
        """Anderson's method: within the span of the last few steps the slope is known, and elsewhere taken as 1.

        `alone` is for systems too large for Newton's steps to follow. Their slope is often nearly singular in a few
        directions. So all steps are remembered, one that fails does not shorten the next, and in the end a small gap
        is left to the readings' errors. The check of the samples' misfit sees it.
        """
        count, size = self.changes.shape
        memory = SECANT_STEPS if alone else SECANTS
        steps, falls = np.zeros((2, count, memory, size))
        lengths = np.ones(count)
        for iteration in range(SECANT_STEPS):
            if alone and iteration == PATIENCE:
                self.tolerance = NEARLY_CLOSED
            members = self._open(lengths)
            if not len(members):
                break
            remainders = self.remainders[members]
            shares = np.einsum("mr,mrs->ms", remainders, np.linalg.pinv(falls[members], rcond=1e-4 if alone else 1e-3))
            step = remainders + np.einsum("ms,msr->mr", shares, steps[members] - falls[members])
            step, reached, _ = self._attempt(members, step, lengths)
            if alone:
                lengths[members[np.isfinite(reached).all(1)]] = 1
            steps[members, iteration % memory] = step
            falls[members, iteration % memory] = np.where(np.isfinite(reached), remainders - reached, step)

    def by_newton(self, slopes_at: Slopes) -> None:
        """Damped Newton steps, for the members that are left."""
        count, size = self.changes.shape
        directions = np.zeros((count, size))
        lengths = np.ones(count)
        has_moved = np.ones(count, bool)
        for _ in range(NEWTON_STEPS):
            members = self._open(lengths)
            if not len(members):
                break
            moved = members[has_moved[members]]
            if len(moved):
                inverses = np.linalg.pinv(np.nan_to_num(slopes_at(moved, self.changes[moved])))
                directions[moved] = np.einsum("mij,mj->mi", inverses, self.remainders[moved])
            has_moved[members] = self._attempt(members, directions[members], lengths)[2]

    def _open(self, lengths: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~self.solved & np.isfinite(self.misfits) & (lengths > SHORTEST))

    def _attempt(self, members: np.ndarray, step: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take the steps that leave less to do, and adapt `lengths`. Gives the steps, what they left, and who moved."""
        rms = np.sqrt(np.mean(step**2, 1))
        step = step * (lengths[members] * LONGEST_STEP / rms.clip(LONGEST_STEP))[:, None]
        reached, misfits = self.remainder(members, self.changes[members] + step)
        better = np.sum(reached**2, 1) < np.sum(self.remainders[members] ** 2, 1)
        better |= misfits < CLOSED
        moved = members[better]
        self.changes[moved] += step[better]
        self.remainders[moved] = reached[better]
        self.misfits[moved] = misfits[better]
        lengths[members] = np.where(better, np.minimum(1, 2 * lengths[members]), lengths[members] / 2)
        return step, reached, better
