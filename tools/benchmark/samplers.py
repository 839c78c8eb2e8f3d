"""The time to 1,000 effective samples of one latent posterior, without compiling and without completing the fields."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from drkrnet_tf.examples.paper import PAPER_PROBLEMS, draw_problem
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.inversion.stages import prepare
from drkrnet_tf.posterior.recipes import MIN_STEPS, NUTS, ChainSettings, Recipe, choose_recipe
from drkrnet_tf.posterior.samplers.chains import Nuts, Pcn
from drkrnet_tf.posterior.samplers.exact import Convergence
from drkrnet_tf.posterior.seams import SearchResult
from drkrnet_tf.startup import usable_cores
from drkrnet_tf.training.monitor import Monitor
from tools.benchmark.timing import Row, ratio, timed

WANTED = 1000
WORK = "1,000 effective samples"


def _chains(
    kind: type[Pcn | Nuts], search: SearchResult, recipe: Recipe, settings: ChainSettings
) -> tuple[float, float]:
    """Seconds and R-hat. Each core has chains of its own. The warm-up counts whole, and the rest as far as needed."""
    brief, cores = replace(settings, steps=MIN_STEPS), usable_cores()
    sampler = kind(search.task.prior, replace(recipe, pcn=brief, nuts=brief))
    sampler.run(search, 0, Monitor())
    sampler.recipe = replace(recipe, pcn=settings, nuts=settings)
    with ThreadPoolExecutor(cores) as pool:
        seconds, draws = timed(lambda: list(pool.map(lambda seed: sampler.run(search, seed, Monitor()), range(cores))))
    r_hats, sizes, _ = zip(*(Convergence.of(part.points) for part in draws), strict=True)
    return seconds * (1 - settings.kept + settings.kept * WANTED / sum(sizes)), max(r_hats)


def measure(truths: int) -> Iterator[Row]:
    problems = [draw_problem(PAPER_PROBLEMS["tp2"], 100 + number)[0] for number in range(truths)]
    first, recipe = problems[0], choose_recipe("default", samples=2000)
    stages = prepare(first, "tp2", recipe, Darcy(first.require_flow(), first.observations))
    stages.inversion.run(task_for(stages, first), 1, Monitor())
    rows = []
    for problem in problems:
        inferred = stages.inversion.run(task_for(stages, problem), 0, Monitor())
        search, importance = inferred.search, inferred.draws.importance
        assert importance is not None
        row = [(inferred.timings["sampler"] * max(1.0, WANTED / importance.effective_size), 1.0)]
        row.append(_chains(Nuts, search, recipe, replace(NUTS, steps=150, kept=0.7)))
        row.append(_chains(Pcn, search, recipe, ChainSettings(16, 2000, 0.9)))
        row.append(_chains(Pcn, search, replace(recipe, gaussian_start=False), ChainSettings(16, 3000, 0.5)))
        rows.append(row)
    seconds, r_hats = np.mean(rows, 0)[:, 0], np.max(rows, 0)[:, 1]
    for i, peer in enumerate(("NUTS, whitened", "pCN about the Gaussian approximation", "pCN about the prior"), 1):
        yield ratio(WORK, peer, seconds[0], seconds[i], r_hat=r_hats[i])
