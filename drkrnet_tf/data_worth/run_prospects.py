"""The prospects of `design` with an outside simulator, from the runs that its result holds. It is not run again.

A run gave only the problem's readings and forecasts. So a candidate is one of the forecasts, or else a core.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from drkrnet_tf.data_worth.choosing import Knowledge
from drkrnet_tf.data_worth.prospects import Prospects, Request, Targets, noise_of, require_enough, whitened
from drkrnet_tf.data_worth.thinning import Network, sampled_network
from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables import read_table
from drkrnet_tf.inversion.ensemble import typical_sizes
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.problem.candidates import FORECAST
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.candidates import read_forecast_candidates

ENOUGH_SAMPLES = 200  # which give a standard deviation to 5%


def run_prospects(problem: Problem, posterior: Posterior, request: Request) -> Prospects:
    """Forecasts that are candidates are not targets, unless the request names them."""
    if request.candidates is None:
        raise InputError(
            "A simulator's result cannot map the worth of a well, since its runs gave no other heads. Give "
            "--candidates that are cores, or that name rows of the problem's [forecasts]."
        )
    problem = _as_it_was_run(problem, posterior)
    has_plain_cells = problem.grid == posterior.grid and posterior.samples.shape[1:] == problem.grid.shape
    offered = read_forecast_candidates(request.candidates, problem, request.sigma or np.nan, has_plain_cells)
    groups = [candidate.readings for candidate in offered.each]
    joined = Observations.joined(groups)
    is_core = np.isnan(joined.detail(FORECAST))
    columns = joined.detail(FORECAST)[~is_core].astype(int)
    is_asked = request.asked(problem.forecasts)
    if not request.forecasts:
        is_asked[columns] = False

    fields = posterior.samples[: request.samples]
    values = np.empty((len(fields), 0))
    if posterior.forecast_samples is not None and (is_asked.any() or columns.size):
        values = posterior.forecast_samples[: request.samples]
        fields = fields[: len(values)]
    require_enough(len(fields), "Invert with more --runs.")
    predicted = np.empty((len(fields), len(joined)))
    predicted[:, ~is_core] = values[:, columns]
    if is_core.any():
        predicted[:, is_core] = fields[:, *problem.grid.cell_of(joined.x[is_core], joined.y[is_core])]
    if not np.isfinite(predicted).all():
        raise InputError(f"{request.candidates}: a core lies in a cell that the simulator has no K for. Leave it out.")
    sizes = typical_sizes(posterior)
    readings = whitened(problem, groups, predicted, sizes)

    if problem.forecasts and is_asked.any():
        targets = Targets.of_forecasts(problem.forecasts[is_asked], values[:, is_asked])
    elif np.isfinite(fields[0]).any():
        targets = Targets.of_field(fields, np.isfinite(fields[0]))
    else:
        raise InputError(
            "No forecast is left to narrow, and the result has no field of ln K. Name one with --forecast."
        )
    noise = noise_of(problem, problem.observations, problem.observations.value, sizes)
    network, note = _old_readings(posterior, noise, is_asked)
    notes = [note]
    if len(fields) < ENOUGH_SAMPLES:
        notes.append(f"the reductions are rough, from {len(fields)} samples. A larger --runs gives more of them.")
    return Prospects(problem, offered, readings, targets, network, tuple(notes))


def _as_it_was_run(problem: Problem, posterior: Posterior) -> Problem:
    """With the places and times that the simulator gave to the forecasts, of which a table may have only the dates.

    The runs' outputs are found by their rows in the problem's tables, so those must not have changed.
    """
    forecasts, stored = problem.forecasts, _stored_forecasts(posterior)
    is_same = len(posterior.diagnostics.sigma) == len(problem.observations)
    is_same &= (forecasts.names if forecasts else ()) == (stored.names if stored else ())
    if is_same and forecasts and stored:
        given, run = _coordinates(forecasts), _coordinates(stored)
        is_same = bool(np.all(np.isclose(given, run, rtol=1e-12, atol=0) | np.isnan(given) | np.isnan(run)))
        forecasts = replace(forecasts, x=stored.x, y=stored.y, details=forecasts.details | stored.details)
    if not is_same:
        raise InputError(
            "The problem's readings or forecasts are not those that the simulator was run for. Give the problem that "
            "the result came from, or invert again."
        )
    return replace(problem, forecasts=forecasts)


def _coordinates(forecasts: Observations) -> np.ndarray:
    return np.array([forecasts.x, forecasts.y, forecasts.detail("time"), forecasts.detail("date").round()])


def _stored_forecasts(posterior: Posterior) -> Observations | None:
    if posterior.problem is not None:
        return posterior.problem.forecasts
    if posterior.folder is None or not (path := posterior.folder / "forecasts.csv").exists():
        return None
    table = read_table(path, ["name", "x", "y", "kind"])
    column = {heading: index for index, heading in enumerate(table.headings)}
    details = {}
    if "time" in column:
        details["time"] = table.numbers(column["time"])
    if "date" in column:
        dates = np.array(table.texts(column["date"]), "datetime64[s]")
        details["date"] = np.where(np.isnat(dates), np.nan, dates.astype(float))
    names = tuple(table.texts(column["name"]))
    points = Observations.heads_at(names, table.numbers(column["x"]), table.numbers(column["y"]))
    return replace(points, details=details)


def _old_readings(posterior: Posterior, noise: Noise, is_asked: np.ndarray) -> tuple[partial[Network] | None, str]:
    """By the runs from the prior, with a note on how far that can be trusted."""
    runs = posterior.runs
    if runs is None or runs.prior_forecasts is None or not is_asked.any():
        return None, "with a simulator, the old readings are weighed only for forecasts."
    readings = runs.readings[runs.rounds == 0]
    readings = readings[np.isfinite(readings).all(1)]
    forecasts = runs.prior_forecasts[:, is_asked]
    freedom = Knowledge.of(noise.whiten(readings), forecasts).after(np.arange(readings.shape[1])).freedom
    if freedom < len(readings) / 2:
        return None, f"the {len(readings)} runs from the prior are too few to weigh the old readings. Use more --runs."
    note = f"the old readings' worth is rough, from {len(readings)} runs. Chance alone gives each a rise of about "
    return partial(sampled_network, readings, forecasts, noise), f"{note}{0.5 / freedom:.1%}."
