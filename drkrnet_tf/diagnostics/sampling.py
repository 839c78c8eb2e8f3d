"""Did the sampler do its job? Weights are judged by their tail, and chains by how well they agree."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from scipy.special import logsumexp

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics, grade
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.posterior.emulation import EMULATOR_ERROR
from drkrnet_tf.posterior.importance import HANDFUL, RELIABLE_K, Importance
from drkrnet_tf.posterior.inversion import Inferred
from drkrnet_tf.posterior.mode import MOST_NONLINEARITY
from drkrnet_tf.posterior.samplers.exact import FEWEST_EFFECTIVE, LOOSEST_R_HAT, Convergence
from drkrnet_tf.posterior.samplers.whole import pilot_shift
from drkrnet_tf.posterior.seams import Draws, SearchResult
from drkrnet_tf.priors.joint import JointPrior

STATES = 8  # of each chain
APART = 8.0  # two modes differ by this many times the variance within a chain, in mean square

CORRECTIONS = {
    "amortised": "Importance weights corrected them.",
    "metropolis": "Chains with a Metropolis test corrected them.",
}
REPLACED = "Weights could not correct them, so the recipe's own sampler drew the samples."

MINOR_MODE = 0.1
STILL_FALLING = 10.0
LOOSE_R_HAT = 2.0  # with dozens of chains, the samples spread even where each chain moves little
MOST_SHIFT = 0.4
LATENT, WHOLE = "the latent posterior", "the posterior of all the unknowns"


@dataclass(frozen=True)
class Starts:
    """`shares` are those of the chains that ended in each mode, falling. R-hat and the size are pooled over cells.

    `fall` is that of the mean energy, from the first third of the kept steps to the last.
    """

    chains: int
    shares: list[float]
    r_hat: float
    effective_size: float
    fall: float


def _compare_starts(prior: JointPrior, chains: Draws) -> Starts:
    steps = chains.points.shape[1]
    chosen = chains.points[:, np.linspace(0, steps - 1, STATES).astype(int)]
    rows = prior.decoded(chosen.reshape(-1, prior.dimension))[:, prior.layout.mask]
    means, variances = moments(rows.reshape(len(chosen), STATES, -1).swapaxes(0, 1))  # of each chain
    within = max(variances.mean() * STATES / (STATES - 1), 1e-30)
    between = max(means.var(0, ddof=1).mean(), 1e-30)
    tree = hierarchy.linkage(pdist(means, "sqeuclidean") / (means.shape[1] * within), "average")
    sizes = np.bincount(hierarchy.fcluster(tree, APART, "distance"))[1:]
    total = within * (STATES - 1) / STATES + between
    shares = sorted((sizes / len(means)).tolist(), reverse=True)
    first, _, last = map(np.nanmean, np.array_split(chains.trace[-steps:], 3))
    r_hat = float(np.sqrt(total / within))
    effective_size = float(len(means) * total / between)
    return Starts(len(means), shares, r_hat, effective_size, float(first - last))


class Findings(NamedTuple):
    """Some checks, and the `figures` behind them, which are fields of Diagnostics."""

    checks: list[Check]
    figures: dict[str, Any]


def judge_sampling(search: SearchResult, draws: Draws) -> Findings:
    from_search = search.chains is not None and draws.method == search.chains.method
    others = other_methods(search, draws)
    checks: list[Check] = []
    figures: dict[str, Any] = {"trace": np.nan_to_num(draws.trace).tolist(), "acceptance_rate": draws.acceptance_rate}
    if importance := draws.importance:
        checks.append(check_weights(importance, draws.whole is not None, others))
        figures |= {"pareto_k": importance.pareto_k, "effective_sample_size": importance.effective_size}
        figures |= {"log_evidence": importance.log_mean, "resampled": draws.weights is not None}
    whole = draws.whole
    found = whole.convergence if whole else None
    if whole is None and not (importance or from_search):
        found = Convergence.of(draws.points)
    if found:
        checks.append(check_chains(found, is_whole=whole is not None))
        figures |= {"r_hat": found.r_hat, "effective_sample_size": found.least}
    if whole is None and search.nonlinearity is not None:
        checks.append(_check_linearisation(search.nonlinearity))
    if whole and whole.convergence:
        figures["log_evidence"] = search.sizes.log_evidence
    if whole and whole.pilot is not None:
        checks.append(_check_pilot(whole.pilot, len(search.task.data)))
        evidence = float(logsumexp(whole.pilot) - np.log(len(whole.pilot)))
        figures["log_evidence"] = evidence if np.isfinite(evidence) else None
        figures["effective_sample_size"] = float(len(whole.rows))
    if search.chains is not None:
        starts = _compare_starts(search.task.prior, search.chains)
        checks.append(check_starts(starts, all_sampled=from_search))
        figures = {"r_hat": starts.r_hat, "effective_sample_size": starts.effective_size} | figures
        figures["mode_shares"] = starts.shares
        if importance:
            figures["r_hat"] = None
    return Findings(checks, figures)


def other_methods(search: SearchResult, draws: Draws) -> str:
    """A sentence on the other samplers that this problem allows, if there are any. It begins with a space."""
    options = []
    if search.mode.error.kind == "integrated" and draws.method != "newton":
        options.append("--method newton")
    if not search.task.prior.sizes and search.chains is None and draws.method != "hmc":
        options.append("--recipe thorough")
    return f" Compare with {', or with '.join(options)}." if options else ""


def check_weights(importance: Importance, is_whole: bool, others: str = "") -> Check:
    k, size = importance.pareto_k, importance.effective_size
    finding = (
        f"Pareto k is {k:.2f} (it should be below {RELIABLE_K}), and the effective sample size is {size:,.0f} of "
        f"{len(importance.weights):,}."
    )
    verdict = grade(k >= RELIABLE_K or size < 50, k >= 1.5 or size < HANDFUL)
    advice = "The sampler fell short: a few draws outweigh the rest."
    if verdict != "unreliable":
        advice += " If all else is ok, try more --samples."
    if is_whole:
        return Check("Newton map", WHOLE, verdict, finding, advice + others)
    return Check("KRnet", LATENT, verdict, finding, advice + others)


def _check_linearisation(nonlinearity: float) -> Check:
    finding = (
        f"Their readings stray from the linearised model's by {nonlinearity:.2f} of the prior's spread (it should be "
        f"{MOST_NONLINEARITY} or less)."
    )
    advice = "This method falls short here, not your inputs: its error bars are too narrow. Use --method newton."
    return Check("linearisation", "trial samples", grade(nonlinearity > MOST_NONLINEARITY), finding, advice)


def _check_pilot(log_weights: np.ndarray, readings: int) -> Check:
    solved = log_weights[np.isfinite(log_weights)]
    advice = (
        "If all else is ok, the sampler fell short, and not your inputs: the model is far from linear, and the "
        "readings are too many to weigh. Test the error bars with `drkrnet calibrate`."
    )
    if len(solved) < len(log_weights) / 2:
        finding = f"Only {len(solved)} of {len(log_weights)} proposals could be weighed."
        return Check("Newton map", WHOLE, "warning", finding, advice)
    shift = pilot_shift(solved, readings)
    finding = (
        f"The samples are not weighed. By {len(solved)} proposals that were, weights would move what a typical reading "
        f"tells by up to {shift:.2f} standard deviations (it should be below {MOST_SHIFT})."
    )
    return Check("Newton map", WHOLE, grade(shift >= MOST_SHIFT, shift >= 3 * MOST_SHIFT), finding, advice)


def check_chains(found: Convergence, is_whole: bool) -> Check:
    """Chains on the whole posterior are many and short, so each has a mean of its own even where all is well."""
    limit = LOOSEST_R_HAT if is_whole else 1.05
    finding = (
        f"R-hat is {found.r_hat:.3f} (it should be below {limit}), and the least effective sample size is "
        f"{found.least:,.0f} (it should be {FEWEST_EFFECTIVE} or more)."
    )
    advice = f"The chains have not mixed. Give them more --steps{' or --minutes' if is_whole else ''}."
    verdict = grade(
        found.r_hat >= limit or found.least < FEWEST_EFFECTIVE, found.r_hat >= limit + 0.25 or found.least < HANDFUL
    )
    return Check("chains", WHOLE if is_whole else LATENT, verdict, finding, advice)


def check_starts(starts: Starts, all_sampled: bool) -> Check:
    """Without `all_sampled`, the samples come from another sampler, which starts at the best mode."""
    modes = [f"{share:.0%}" for share in starts.shares if share >= MINOR_MODE]
    mixing = f"R-hat of the fields is {starts.r_hat:.2f}"
    if starts.shares[0] > 1 - MINOR_MODE or len(modes) == 1:
        finding = f"{starts.shares[0]:.0%} of {starts.chains} starts end in one mode. {mixing} (it should be below 2)."
        if falling := starts.fall > STILL_FALLING:
            finding += f" Their negative log posterior fell by {starts.fall:,.0f} while they were sampled."
        advice = "The chains have not settled, so the spread is rough. Give them more --steps."
        return Check("starts", LATENT, grade(starts.r_hat >= LOOSE_R_HAT or falling, False), finding, advice)
    where = f"modes that hold {', '.join(modes)} of them" if modes else "many separate modes"
    advice = (
        "The samples hold them all, but these shares are only rough probabilities. Look at several samples, not the "
        "mean. Readings where they differ would decide between them."
        if all_sampled
        else "This method samples only one of them. Use --method tempered."
    )
    finding = f"The {starts.chains} starts disagree: they end in {where}. {mixing}."
    return Check("starts", LATENT, grade(True, not all_sampled), finding, advice)


def with_network(
    diagnostics: Diagnostics, inferred: Inferred, strangeness: float, predicted: np.ndarray
) -> Diagnostics:
    """`predicted` holds the readings of some uncorrected draws, through the exact model. Strange readings have none."""
    if strangeness > 1:
        finding = (
            f"The readings are unlike any that it was trained on: {strangeness:,.3g} times as far out as the furthest. "
            "It was not used."
        )
    else:
        residuals = inferred.search.task.values - predicted
        misfits = inferred.search.mode.noise.without(EMULATOR_ERROR).chi_square(residuals)
        finding = (
            f"Its uncorrected draws have a median chi-square of {np.median(np.nan_to_num(misfits, nan=np.inf)):,.2f}. "
            f"{CORRECTIONS.get(inferred.draws.method, REPLACED)}"
        )
    advice = "Check their units and places, and that the prior and the network's noise suit the site."
    check = Check("amortised", "the network, through the exact model", grade(strangeness > 1), finding, advice)
    return replace(diagnostics, checks=[*diagnostics.checks, check])
