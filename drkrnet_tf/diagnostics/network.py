"""Could an amortised network be trusted with these readings, and what became of its draws?"""

from dataclasses import replace

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics, grade
from drkrnet_tf.inference.completion.real_runs import EMULATOR_ERROR
from drkrnet_tf.inference.inversion import Inferred

CORRECTIONS = {
    "amortised": "Importance weights corrected them.",
    "metropolis": "Chains with a Metropolis test corrected them.",
}
REPLACED = "Weights could not correct them, so the recipe's own sampler drew the samples."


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
        residuals = inferred.found.task.values - predicted
        misfits = inferred.found.mode.noise.without(EMULATOR_ERROR).chi_square(residuals)
        finding = (
            f"Its uncorrected draws have a median chi-square of {np.median(np.nan_to_num(misfits, nan=np.inf)):,.2f}. "
            f"{CORRECTIONS.get(inferred.draws.method, REPLACED)}"
        )
    advice = "Check their units and places, and that the prior and the network's noise suit the site."
    check = Check("amortised", "the network, through the exact model", grade(strangeness > 1), finding, advice)
    return replace(diagnostics, checks=[*diagnostics.checks, check])
