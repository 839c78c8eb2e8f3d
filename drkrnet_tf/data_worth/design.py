"""Where to measure next: the candidates that would most narrow the forecasts, or else the field."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

import numpy as np

from drkrnet_tf.data_worth.prospects import Prospects, Request, blocks_of, run_prospects, solver_prospects
from drkrnet_tf.data_worth.result import OUTPUTS, RECORD, Design, Ranking
from drkrnet_tf.data_worth.variances import Knowledge, choose, condensed
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.saving import posterior_of
from drkrnet_tf.learning.priors import PriorSource
from drkrnet_tf.posterior.task import Stream
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.storage.folders import claimed
from drkrnet_tf.training.batches import side_by_side
from drkrnet_tf.training.jobs import require_seed

MOST_USED = 0.5  # of the samples' degrees of freedom


def design(
    problem: Problem,
    posterior: Posterior | str | Path | None = None,
    candidates: str | Path | None = None,
    *,
    count: int = 5,
    forecasts: Sequence[str] = (),
    field: bool = False,
    sigma: float | None = None,
    spacing: float = 0.0,
    prior: PriorSource = None,
    samples: int | None = None,
    thin: bool = True,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
) -> Design:
    """Choose candidates one by one, each for what it adds to those before it, and for its cost if it has one.

    Args:
        problem: Its [forecasts] are what should be narrowed, each in proportion. Without any, ln K is.
        posterior: Its result, or that result's folder. Without one, the samples are the prior's, and the problem's
            readings count as planned.
        candidates: A table of wells, cores and pumping tests. Without one, a well is tried in every cell. For a
            simulator's result, they are cores, or name rows of the problem's [forecasts].
        count: How many to choose.
        forecasts: The names of those that count. By default, all do.
        field: Narrow ln K, even though there are forecasts.
        sigma: The noise of a new reading, where the table gives none. By default, that of the readings of its kind.
        spacing: The least distance between two that are chosen.
        prior: As in `invert`. By default, the one that the result names, or else the problem's.
        samples: How many to use. By default, all of the result's, or 2,000 of the prior.
        thin: Whether to find what each of the problem's own readings is worth, too.
        seed: Fixes every random draw.
        folder: Where to write the tables, the map and their figure, if anywhere.
        overwrite: Whether to replace earlier ones there.
    """
    require_seed(seed)
    if not isinstance(count, Integral) or count < 1 or not 0 <= spacing < np.inf:
        raise InputError(f"count is {count!r} and spacing is {spacing!r}. Give 1 or more, and 0 or more.")
    request = Request(candidates, [forecasts] if isinstance(forecasts, str) else forecasts, field, sigma, samples)
    result = None if posterior is None else posterior_of(posterior)
    with claimed(folder, RECORD, overwrite, OUTPUTS), side_by_side():
        if result is not None and "simulator" in result.settings:
            prospects = run_prospects(problem, result, request)
        else:
            prospects = solver_prospects(problem, result, prior, request, seed)
        ranking, doubts = _rank(prospects, count, spacing, Stream.DESIGN.of(seed))
        network = None
        if thin and prospects.network:
            network = prospects.network(prospects.targets.scales / np.sqrt(ranking.variances.sum()))
        notes = (*prospects.offered.notes, *prospects.notes, *prospects.targets.notes, *doubts)
        found = Design.of(prospects, ranking, network, notes)
        if folder is not None:
            found.write(Path(folder), {"samples": len(prospects.readings), "spacing": spacing, "seed": int(seed)})
    return found


def _rank(prospects: Prospects, count: int, spacing: float, rng: np.random.Generator) -> tuple[Ranking, list[str]]:
    """With notes on whatever the samples are too few to show."""
    offered, readings, targets = prospects.offered, prospects.readings, prospects.targets
    blocks = blocks_of([candidate.readings for candidate in offered.each])
    knowledge = Knowledge.of(readings, targets.values if targets.forecasts else condensed(targets.values))
    if (planned := np.arange(sum(map(len, blocks)), readings.shape[1])).size:
        knowledge = knowledge.after(planned)
    costs = np.array([candidate.cost for candidate in offered.each])
    places = np.array([(candidate.x, candidate.y) for candidate in offered.each])
    chosen = choose(knowledge, blocks, costs, places, count, spacing)
    ranking = Ranking(knowledge.variances(), knowledge.gains(blocks), chosen)

    notes = []
    if len(chosen) < count:
        notes.append(f"only {len(chosen)} could be chosen, of the {count} that were asked for.")
    totals = np.array([ranking.variances.sum(), *(choice.variances.sum() for choice in chosen)])
    is_doubtful = 1 - totals[1:] / totals[:-1] <= knowledge.gain_by_chance(blocks, rng)
    if doubtful := [offered.each[choice.block].name for choice, flag in zip(chosen, is_doubtful, strict=True) if flag]:
        notes.append(
            f"with {len(readings):,} samples, chance alone would give some candidate the gain of "
            f"{listed(doubtful)}. They add little or nothing, and more samples may choose others."
        )
    if chosen[-1].freedom < (1 - MOST_USED) * len(readings):
        notes.append("the samples are too few for so many readings, so the reductions are rough. Use more --samples.")
    return ranking, notes
