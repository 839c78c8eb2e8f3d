"""Runs in which a step did not converge. Under CONTINUE, MODFLOW carries on, and its budgets tell how far off it is."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from drkrnet_tf.simulators.mf6.files import Files, model_files
from drkrnet_tf.simulators.processes import RunFailed

MOST_DISCREPANCY = 1.0  # percent

# For each step, a model's listing has its packages' budgets and its own, then the time, and then any failure.
_END_OF_STEP = "TIME SUMMARY AT END OF TIME STEP"
_FAILURE = re.compile(r"FAILED TO MEET SOLVER CONVERGENCE CRITERIA IN (TIME STEP \d+ OF STRESS PERIOD \d+)")
_OF_RATES = re.compile(r"PERCENT DISCREPANCY = *\S+ +PERCENT DISCREPANCY = *(\S+)")  # the first is cumulative


def listing_files(files: Files) -> list[Path]:
    """Where each model's listing is written."""
    stated = {name: files.settings(name).get("LIST") for name in model_files(files)}
    return [Path(line.word(1)) if line else Path(name).with_suffix(".lst") for name, line in stated.items()]


def has_converged() -> bool:
    """Whether the run in the working folder did, in every step."""
    return b"did not converge for stress period" not in Path("mfsim.lst").read_bytes()


def require_closed_budgets(listings: list[Path]) -> None:
    """Fail a run that has not converged, unless every budget closes in the steps where it did not."""
    found = [pair for path in listings for pair in _discrepancies(path.read_text("latin-1"))]
    if not found:
        raise RunFailed("A step did not converge, and no listing has its budget.")
    for step, percent in found:
        if not abs(percent) <= MOST_DISCREPANCY:
            raise RunFailed(
                f"{step.capitalize()} did not converge, and its budget is off by {percent:g}%, "
                f"where {MOST_DISCREPANCY:g}% is allowed."
            )


def _discrepancies(listing: str) -> Iterator[tuple[str, float]]:
    """Those of each step that failed, with the step's name."""
    for budgets, after in pairwise(listing.split(_END_OF_STEP)):
        if failure := _FAILURE.search(after):
            yield from ((failure[1], float(percent)) for percent in _OF_RATES.findall(budgets))
