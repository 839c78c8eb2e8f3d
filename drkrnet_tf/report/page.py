"""The report of one inversion: a single HTML file that needs nothing else. Its words are in templates/report.html."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.errors import listed
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import assumptions, estimates, tables
from drkrnet_tf.report.estimates import Further
from drkrnet_tf.report.tables import outlier_indices, worst_first
from drkrnet_tf.report.water import Water
from drkrnet_tf.report.wording import KIND_NAMES, QUANTITIES, counted, field_symbol

TEMPLATES = Environment(
    loader=PackageLoader("drkrnet_tf.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
MOST_OUTLIERS = 20


@dataclass(frozen=True)
class Picture:
    """A PNG, with its natural size on the page."""

    base64: str
    width: int
    height: int
    description: str
    caption: str


Pictures = dict[str, list[Picture]]


def render_report(
    problem: Problem,
    samples: np.ndarray,
    diagnostics: Diagnostics,
    settings: Mapping[str, Any],
    further: Further,
    water: Water | None,
    pictures: Pictures,
) -> str:
    """The page, to be written as UTF-8.

    Args:
        problem: What was inverted.
        samples: The posterior's fields of ln K, (count, ny, nx).
        diagnostics: The checks, and the figures behind them.
        settings: How it was inverted. They are all listed, and "prior" also says what was assumed.
        further: The samples of the problem's other unknowns, estimated sizes and forecasts.
        water: The heads and the water budget, if the flow has any.
        pictures: Both lots that pictures.py draws.
    """
    symbol = field_symbol(problem.flow)
    field = f"ln {symbol}"
    is_outlier = np.isin(worst_first(diagnostics)[: tables.MOST_ROWS], outlier_indices(problem, diagnostics))
    return TEMPLATES.get_template("report.html").render(
        **pictures,
        problem=problem,
        diagnostics=diagnostics,
        title=problem.title or "Inversion report",
        quantity=QUANTITIES[symbol],
        field=field,
        facts=_facts(problem, len(samples)),
        typical=estimates.typical_values(problem, samples, further.unknowns),
        unknowns=estimates.unknown_table(problem, further.unknowns),
        sizes=estimates.size_table(further.sizes),
        forecasts=estimates.forecast_table(problem, further),
        model=assumptions.model_in_words(problem, settings),
        held_fixed=assumptions.held_fixed(problem, settings),
        water=water,
        fit_tiles=tables.fit_tiles(problem, diagnostics),
        misfits=tables.misfit_table(problem, diagnostics),
        outlier_names=listed(diagnostics.outliers, MOST_OUTLIERS),
        outlier_rows=np.flatnonzero(is_outlier).tolist(),
        offsets=tables.offset_table(diagnostics.offsets),
        readings=tables.observation_table(problem, diagnostics),
        sampler_tiles=tables.sampler_tiles(diagnostics, len(shown_trace(diagnostics, settings))),
        is_proposed=settings.get("method") == "metropolis",
        settings=tables.settings_table(settings),
    )


def shown_trace(diagnostics: Diagnostics, settings: Mapping[str, Any]) -> list[float]:
    """The Newton map has none, since its draws are independent."""
    return [] if settings.get("method") == "newton" else diagnostics.trace


def _facts(problem: Problem, draws: int) -> list[str]:
    facts = [f"{problem.grid.nx} by {problem.grid.ny} cells"]
    for kind, count in Counter(problem.observations.kind.tolist()).items():
        facts.append(counted(count, f"{KIND_NAMES[kind] if kind == 'lnk' else kind} reading"))
    if problem.flow.tests:
        facts.append(counted(len(problem.flow.tests), "pumping test"))
    facts.append(counted(draws, "posterior sample"))
    stated = {"lengths": problem.units.length, "times": problem.units.time}
    return facts + [f"{quantity} in {unit}" for quantity, unit in stated.items() if unit]
