"""All the checks of one inversion, gathered into its diagnostics."""

from collections.abc import Mapping

import numpy as np

from drkrnet_tf.diagnostics.fit import judge_fit
from drkrnet_tf.diagnostics.plausibility import check_plausibility
from drkrnet_tf.diagnostics.pumping import pumping_checks, response_checks
from drkrnet_tf.diagnostics.sampling import judge_sampling
from drkrnet_tf.diagnostics.sizes import check_sizes
from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.inference.inversion import Inferred
from drkrnet_tf.inference.noise.covariance import Noise
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.problem import Problem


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
    sampling = judge_sampling(inferred.found, inferred.draws)
    fit = judge_fit(problem, inferred.found, _typical_noise(inferred, sizes), predicted)
    checks: list[Check] = [*sampling.checks, *fit.checks]
    if isinstance(problem.flow, FlowModel) and problem.is_transient:
        checks += pumping_checks(problem.flow, problem.observations, inferred.found.mode)
        checks += response_checks(inferred.found.mode, predicted)
    if sizes:
        checks.append(check_sizes(sizes, are_carried=inferred.draws.whole is not None))
    if from_prior is not None:
        seen = problem.observations
        checks.append(check_plausibility(seen, from_prior, seen.sigma, problem.flow.tests))
    return Diagnostics(checks, **sampling.figures, **fit.figures)


def _typical_noise(inferred: Inferred, sizes: Mapping[str, np.ndarray]) -> Noise:
    """Where each sample has its own sizes, their root mean square gives the samples as a whole a chi-square of 1."""
    mode, whole = inferred.found.mode, inferred.draws.whole
    if whole is None or not sizes:
        return mode.noise
    typical = {name: float(np.sqrt(np.mean(draws**2))) for name, draws in sizes.items()}
    return mode.evidence.noise.at(typical, mode.evidence.predicted)
