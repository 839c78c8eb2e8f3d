"""Would another classical model explain a pumping test far better than the one that the problem states?

Fields, gains and clocks can take up a wrong model unseen. So uniform aquifers are compared, which cannot.
"""

import numpy as np

from drkrnet_tf.diagnostics.classical import IMAGES, fit_models, is_open, usable
from drkrnet_tf.diagnostics.verdict import Check, grade
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations

FEWEST_READINGS, MOST_READINGS = 12, 150
CLEAR_ODDS = 10.0  # the logarithm of the odds for a rival that is far better
BETTER_MISFIT, FAR_BETTER_MISFIT = 0.7, 0.4  # of the stated model's
BESIDE_A_MAP = 2.0  # times the inversion's misfit; a rival with more only mimics a pattern that the map has found
NOTABLE_MISFIT = 0.02  # of the readings' rms; with precise loggers, any model is provably imperfect
_IN_WORDS = {
    "confined": "A confined aquifer",
    "leaky": "Leakage through an aquitard",
    "unconfined": "A water table",
    "barrier": "A barrier",
    "recharge boundary": "A recharge boundary",
}


def rival_checks(flow: FlowModel, seen: Observations, predicted: np.ndarray) -> list[Check]:
    """There is none unless the flow is one of the classical models, apart from its fields.

    `predicted` are the samples' readings through the aquifer alone, (samples, readings).
    """
    stated = _stated_model(flow)
    if stated is None or not is_open(flow):
        return []
    is_used = usable(flow, seen)
    seen = seen[is_used]
    if np.count_nonzero(seen.value) < FEWEST_READINGS:
        return []
    fits = fit_models(flow, seen, MOST_READINGS)
    best = fits[0]
    own = next((fit for fit in fits if fit.model.name == stated), best)
    is_clear = best.log_evidence - own.log_evidence > CLEAR_ODDS
    is_clear &= own.misfit > NOTABLE_MISFIT * np.sqrt(np.mean(seen.value**2))
    inverted = np.sqrt(np.mean(seen.misfit(predicted.mean(0)[is_used]) ** 2))
    # A map may rightly show what looks like a boundary to a uniform aquifer, but never a water table or leakage.
    is_clear &= best.misfit < (1 if best.model.name in IMAGES else BESIDE_A_MAP) * inverted
    ratio = best.misfit / own.misfit
    verdict = grade(
        is_clear and ratio < BETTER_MISFIT,
        is_clear and ratio < FAR_BETTER_MISFIT and best.misfit < BETTER_MISFIT * inverted,
    )
    finding = f"No classical model explains these readings far better than the inversion's {stated} one."
    if verdict != "ok":
        finding = (
            f"{_IN_WORDS[best.model.name]} explains these readings far better: in a uniform aquifer, it leaves an rms "
            f"misfit of {best.misfit:.2g}, against {own.misfit:.2g} for the {stated} model."
        )
    advice = "T and S are then biased. Run `drkrnet diagnose`, and take [flow] from the problem file that it writes."
    return [Check("choice of model", "uniform aquifers, fitted to the readings", verdict, finding, advice)]


def _stated_model(flow: FlowModel) -> str | None:
    features = {"leaky": flow.leakance is not None, "unconfined": flow.specific_yield is not None}
    if flow.edge:
        features["barrier" if flow.edge.sign > 0 else "recharge boundary"] = True
    names = [name for name, is_there in features.items() if is_there] or ["confined"]
    return names[0] if len(names) == 1 else None
