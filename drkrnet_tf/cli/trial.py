"""What `check` prints and tries: the problem, and its readings beside draws of the prior or one run of a simulator."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import click
import numpy as np

from drkrnet_tf.cli.common import passing_runs, show_notes
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.inversion.predictors import SimulatorSource, opened
from drkrnet_tf.problem.parameters import Parameters, parameters_in
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.estimates import prior_interval
from drkrnet_tf.report.parameters import parameter_table
from drkrnet_tf.report.tables import MOST_ROWS, group_table
from drkrnet_tf.report.wording import counted, effect_of, field_symbol
from drkrnet_tf.startup import load_tensorflow

if TYPE_CHECKING:
    from drkrnet_tf.priors.prior import Prior
    from drkrnet_tf.simulators.pest.model import PestModel

LARGEST_EXPONENT = 700  # of a float
SHOWN_READINGS = 6
FAR = 10  # times the span of the readings


def describe(problem: Problem, prior_name: str | None) -> None:
    """Print what was read, so that a user sees whether it is in their units."""
    readings = problem.observations
    if problem.has_cells:
        click.echo(f"Grid:      {_cells(problem)}")
    if problem.has_flow:
        click.echo(f"Wells:     {len(problem.flow.wells)} always running; {len(problem.flow.tests)} pumping test(s)")
    for group, count in Counter(readings.groups.tolist()).items():
        values = readings.value[readings.groups == group]
        click.echo(f"Readings:  {count:,} of {group}, from {values.min():g} to {values.max():g}")
    if problem.has_field:
        click.echo(f"Prior:     {prior_name or _gaussian_prior(problem)}")
    for unknown in problem.unknowns:
        if isinstance(unknown, Parameters):
            click.echo(f"Unknown:   {counted(len(unknown.names), 'adjustable parameter')}. Beforehand:")
            click.echo(parameter_table(unknown).as_text(MOST_ROWS))
            continue
        extents = {"uniform": "", "zone": f" in {counted(len(unknown.zone_names), 'zone')}", "cell": " in each cell"}
        extents["well"] = f" in {counted(len(unknown.zone_names), 'well')}"
        if unknown.mask is not None and unknown.varies != "uniform":
            extents[unknown.varies] = f" in {counted(int(unknown.mask.sum()), unknown.varies)}"
        meaning = f"a {effect_of(unknown)}{extents[unknown.varies]}"
        click.echo(f"Unknown:   {unknown.name}, {meaning}; beforehand {prior_interval(unknown)}")
    if problem.forecasts:
        click.echo(f"Forecasts: {len(problem.forecasts):,}")


def _cells(problem: Problem) -> str:
    grid = problem.grid
    mesh = problem.mesh
    even = f"{grid.nx} x {grid.ny} cells of {grid.dx:g} x {grid.dy:g}"
    if mesh is None:
        return f"{even}; {problem.active.sum():,} active"
    plan = even if mesh.is_even else f"{' x '.join(map(str, mesh.plan[::-1]))} uneven cells"
    turned = f", turned by {mesh.angle:g} degrees" if mesh.angle else ""
    return f"{counted(len(mesh.active), 'layer')} of {plan}{turned}; {mesh.active.sum():,} active"


def _gaussian_prior(problem: Problem) -> str:
    model = problem.prior
    if model is None:
        return "none here, so give --prior"
    symbol = field_symbol(problem.flow)
    if model.variance is None:
        return f"ln {symbol} about {model.mean:.3g}, with a variance that is to be estimated"
    reach = 2 * math.sqrt(model.variance + model.mean_std**2)
    low, high = model.mean - reach, model.mean + reach
    least, most = (math.exp(min(value, LARGEST_EXPONENT)) for value in (low, high))
    return f"ln {symbol} from {low:.3g} to {high:.3g}, so {symbol} from {least:.2g} to {most:.2g} (95%)"


def open_prior(problem: Problem, name: str | None) -> "Prior":
    """The prior of that name, or else the problem's own, once it has been held against the problem."""
    load_tensorflow()
    from drkrnet_tf.learning.priors import prior_for, require_known_facies

    prior = prior_for(problem, name)
    require_known_facies(problem, prior)
    return prior


def try_draws(problem: Problem, named_prior: "Prior | None") -> None:
    """Compare the readings with draws of the prior, and end with the conclusion."""
    prior = named_prior or open_prior(problem, None)
    from drkrnet_tf.verification.check import compare_with_prior

    found = compare_with_prior(problem, prior)
    click.echo(found.finding)
    if found.verdict == "ok":
        click.echo("The problem is well posed.")
    else:
        click.echo(found.advice)
        click.echo("Warning: the readings and the problem disagree. Find out why before you invert.")


def try_once(
    problem: Problem, named_prior: "Prior | None", simulator: SimulatorSource, options: dict[str, Any]
) -> None:
    """Run the simulator on the centre of the prior, and show some readings and each group's misfit."""
    centre = [np.zeros(unknown.shape(problem.grid.shape)) for unknown in problem.unknowns]
    if problem.has_field:
        field = np.full(problem.grid.shape, problem.prior.mean if problem.prior else 0.0)
        if named_prior:
            field = np.nan_to_num(named_prior.decoded(np.zeros((1, named_prior.dimension)))[0])
        click.echo(f"Trying the simulator on a field with a mean ln K of {field[problem.active].mean():.3g}.")
        sample = np.concatenate([field, *centre], None) if centre else field
    else:
        click.echo("Trying the model as it is given, with every factor 1 and every shift 0.")
        sample = np.concatenate(centre, None)
    seen = problem.observations
    with passing_runs(options) as runs, opened(problem, simulator, runs, False) as model:
        show_notes(getattr(model, "notes", ()))
        started = time.perf_counter()
        predicted = model.predict(sample[None])[0, : len(seen)]
    for i in spread_out(np.arange(len(seen)), SHOWN_READINGS):
        click.echo(f"  {seen.names[i]}: {predicted[i]:.6g} predicted, {seen.value[i]:.6g} observed")
    click.echo(f"It predicted all {len(seen):,} readings in {time.perf_counter() - started:.2g} s, start-up included.")
    click.echo(f"Before calibration:\n{group_table(problem, seen.sigma, predicted).as_text(MOST_ROWS)}")
    show_notes(tuple(_gross_misses(problem, predicted)))
    if parameters_in(problem.unknowns):
        click.echo(f"Phi is {np.sum((seen.misfit(predicted) / seen.sigma) ** 2):.6g}, with 1 / sigma as the weights.")
        show_notes(tuple(filter(None, [cast("PestModel", simulator).doubt_of_weights(lambda: predicted)])))


def _gross_misses(problem: Problem, predicted: np.ndarray) -> Iterator[str]:
    """A model as its maker gave it should come closer than a uniform field need."""
    seen = problem.observations
    groups = seen.groups
    for group in dict.fromkeys(groups.tolist()):
        own = groups == group
        miss = np.median(np.abs(predicted - seen.value)[own])
        span = np.ptp(seen.value[own])
        reach = np.fmax(FAR * span if problem.has_field else span, FAR * seen.sigma[own].max())
        if reach and miss > reach and (span or not problem.has_field):
            first = "the prior's mean, and the units of K and" if problem.has_field else "the sign, datum and units"
            yield (
                f"a gross misfit: the readings of group {group} span {span:.3g}, and are typically missed by "
                f"{miss:.3g}. Check {first} of the readings."
            )
