"""All the checks of one inversion, gathered into its diagnostics."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from drkrnet_tf.diagnostics.fit import judge_fit
from drkrnet_tf.diagnostics.plausibility import check_plausibility
from drkrnet_tf.diagnostics.pumping import pumping_checks
from drkrnet_tf.diagnostics.rivals import rival_checks
from drkrnet_tf.diagnostics.sampling import judge_sampling, other_methods
from drkrnet_tf.diagnostics.verdict import Check, Diagnostics, grade
from drkrnet_tf.errors import listed
from drkrnet_tf.posterior.blunders import LIKELY
from drkrnet_tf.posterior.inversion import Inferred
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem

WIDEST_HELD = 2.0  # the ratio of the 90% interval's ends, up to which a size may be held at one value


def _check_sizes(sizes: Mapping[str, np.ndarray], are_carried: bool, others: str) -> Check:
    """`sizes` holds posterior draws by name. Unless they `are_carried`, each sample has the likeliest ones."""
    quantiles = {name: np.quantile(draws, [0.05, 0.5, 0.95]) for name, draws in sizes.items()}
    found = [f"{name} {middle:.2g} ({low:.2g} to {high:.2g})" for name, (low, middle, high) in quantiles.items()]
    finding = f"Medians and 90% intervals: {listed(found, joint='; ')}. "
    finding += "The samples allow for this doubt." if are_carried else "This method holds each at its likeliest value."
    are_loose = any(high > WIDEST_HELD * low for low, _, high in quantiles.values())
    advice = "The error bars omit that doubt. Give these sizes as numbers." + others
    subject = "the final samples" if are_carried else "the evidence of the linearised problem"
    return Check("estimated sizes", subject, grade(are_loose and not are_carried), finding, advice)


def diagnose(
    problem: Problem,
    inferred: Inferred,
    predicted: np.ndarray,
    sizes: Mapping[str, np.ndarray],
    from_prior: np.ndarray | None,
) -> Diagnostics:
    """Run every check that applies.

    Args:
        problem: What was inverted.
        inferred: What the inversion left.
        predicted: The readings of the first samples through the exact model, in the user's units.
        sizes: Posterior draws of whatever sizes were estimated.
        from_prior: With sizes, the readings of draws from the prior, since a size could hide a gross mistake.
    """
    sampling = judge_sampling(inferred.search, inferred.draws)
    fit = judge_fit(problem, inferred.search, inferred.draws, _typical_noise(inferred, sizes), predicted)
    checks: list[Check] = [*sampling.checks, *fit.checks]
    if isinstance(problem.flow, FlowModel) and problem.is_transient:
        checks += pumping_checks(problem.flow, problem.observations, inferred.search.mode)
        checks += rival_checks(problem.flow, problem.observations, predicted)
    if sizes:
        others = other_methods(inferred.search, inferred.draws)
        checks.append(_check_sizes(sizes, inferred.draws.whole is not None, others))
    if from_prior is not None:
        seen = problem.observations
        checks.append(check_plausibility(seen, from_prior, seen.sigma, problem.flow.tests))
    return Diagnostics(checks, **sampling.figures, **fit.figures)


def without_blunders(seen: Observations, found: Diagnostics) -> Observations:
    """With what the model predicts in place of each likely blunder, for drawing the errors that readings share."""
    is_blunder = np.array(found.blunder_chances or 0.0) >= LIKELY
    return replace(seen, value=np.where(is_blunder, found.predicted_mean, seen.value))


def _typical_noise(inferred: Inferred, sizes: Mapping[str, np.ndarray]) -> Noise:
    """Where each sample has its own sizes, their root mean square gives the samples as a whole a chi-square of 1."""
    mode, whole = inferred.search.mode, inferred.draws.whole
    if whole is None or not sizes:
        return mode.noise
    typical = {name: float(np.sqrt(np.mean(draws**2))) for name, draws in sizes.items()}
    return mode.evidence.noise.at(typical, mode.evidence.predicted)
