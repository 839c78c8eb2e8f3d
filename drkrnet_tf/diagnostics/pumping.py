"""What the series of a pumping test say of their own errors, and of the model of flow."""

import numpy as np
from scipy import stats

from drkrnet_tf.diagnostics.fit import LINEARISED, NAMED, SURE
from drkrnet_tf.diagnostics.verdict import Check, grade
from drkrnet_tf.errors import listed
from drkrnet_tf.posterior import series_errors as errors
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.noise import lower_inverse
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.pumping import OF_WATER, Series, all_series, in_pumped_well

NOTABLE = 0.05  # a smaller error is not worth a sentence
# The most that an instrument can be off by: a pump's rate as read from its curve, a transducer that is out of
# calibration, and a start that was noted so wrongly that the early times are off by half. Clocks are in e-folds.
INSTRUMENTS = {errors.TEST_GAIN: 0.3, errors.SERIES_GAIN: 0.1, errors.TEST_CLOCK: 0.4, errors.SERIES_CLOCK: 0.4}
BEYOND_STATED = 3.0  # standard deviations; the same for an instrument whose error the user states
FAR_BEYOND = 3.0  # times either limit
MANY = 4  # errors of one kind that differ from zero, from which their spread is judged too
SHARED_P = 1e-3
SHARED_SIZE = 0.02  # of a typical series' largest change; with precise loggers, any model is provably imperfect
LARGE_SHARE, NOTABLE_SHARE = 0.25, 0.1  # of the thickness
WATER_TABLE_STORAGE = 0.01  # a confined aquifer's storativity is smaller
NOT_AS_MODELLED = (
    "The flow may not be as modelled, and T and S may then be biased. Look at the log derivatives in the report. "
    "Leakage needs `leakance`, a water table `specific_yield`, a well its screen's depths, and a river or barrier its "
    "boundary. Several aquifers need a MODFLOW 6 model."
)


def pumping_checks(flow: FlowModel, seen: Observations, mode: Mode) -> list[Check]:
    """Those that apply to a transient problem."""
    series = [one for one in all_series(flow, seen) if one.stages.any()]
    if not series:
        return []
    whitener = lower_inverse(mode.noise.factor(mode.signal()))
    checks = [_check_shape(series, seen, mode, whitener)]
    terms = [term for term in mode.evidence.noise.terms if isinstance(term, errors.Multiples)]
    if terms:
        checks.append(_check_errors(terms, mode, whitener))
    assert flow.storage is not None
    has_water_table = flow.specific_yield is not None or flow.storage[flow.active].mean() >= WATER_TABLE_STORAGE
    if (flow.unconfined or has_water_table) and np.any(flow.thickness[flow.active] != 1):  # 1 is for a field of ln T
        checks.append(_check_thickness(flow, series, seen))
    return checks


def _check_errors(terms: list[errors.Multiples], mode: Mode, whitener: np.ndarray) -> Check:
    """Name each gain and clock that differs from zero. One that no instrument can have hides a wrong model.

    So do many that are each in doubt, if the spread that is estimated for them all is beyond any instrument.
    """
    found = []
    for term in terms:
        patterns = mode.noise.patterns[term.name] @ whitener.T
        size = term.spread(mode.sizes)
        means = size * patterns @ whitener @ mode.innovation
        doubts = SURE * size * np.sqrt(np.clip(1 - np.sum(patterns**2, 1), 1e-12, 1))
        limit = INSTRUMENTS[term.name] if term.sizes else BEYOND_STATED * size
        spread = size if np.sum(np.abs(means) > doubts) >= MANY else 0.0
        for label, mean, doubt in zip(term.labels, means, doubts, strict=True):
            if abs(mean) > max(doubt, NOTABLE if term.sizes else size):
                excess = max(abs(mean) - doubt, spread) / limit
                found.append((excess, _in_words(term.name, label, mean, doubt)))
    worst = max(found)[0] if found else 0.0
    if found:
        sentences = [words for _, words in sorted(found, reverse=True)]
        finding = f"It seems that {listed(sentences, NAMED, '; ')}. "
        finding += "No instrument is that far off." if worst > 1 else "The samples allow for this."
    else:
        finding = "No rate, sensor or clock seems to be off by more than the readings can tell."
    advice = f"Check those records' units, rates, times and places. {NOT_AS_MODELLED}"
    return Check("errors of the tests", LINEARISED, grade(worst > 1, worst > FAR_BEYOND), finding, advice)


def _in_words(term: str, label: str, amount: float, doubt: float) -> str:
    share = f"{abs(amount):.0%} (+-{doubt:.0%})"
    if term == errors.TEST_GAIN:
        return f"the rate of {label} was {share} {'higher' if amount > 0 else 'lower'} than stated"
    if term == errors.SERIES_GAIN:
        return f"{label} reads {share} too {'much' if amount > 0 else 'little'}"
    if term == errors.TIMING:
        return f"the clock of {label} is {abs(amount):.2g} (+-{doubt:.2g}) {'behind' if amount > 0 else 'ahead'}"
    return f"{label} responds {np.exp(abs(amount)):.2g} times too {'early' if amount > 0 else 'late'}"


def _check_shape(series: list[Series], seen: Observations, mode: Mode, whitener: np.ndarray) -> Check:
    """Do the series leave the model's curves together? Errors of their own would not, but a wrong model would.

    This is the score test for a departure that all share, in each e-fold of time and each stage of the pumping.
    """
    rows = np.concatenate([one.rows[one.stages > 0] for one in series])
    slots = np.concatenate([np.column_stack([one.stages, np.log(one.elapsed) // 1])[one.stages > 0] for one in series])
    slot_of = np.unique(slots, axis=0, return_inverse=True)[1]
    shapes = np.zeros((len(seen), slot_of.max() + 1))
    shapes[rows, slot_of] = np.where(seen.kind[rows] == "head", -1, 1)
    whitened = whitener @ shapes
    departures, _, rank, _ = np.linalg.lstsq(whitened, whitener @ mode.innovation)
    p_value = float(stats.chi2.sf(np.sum((whitened @ departures) ** 2), rank))
    size = float(np.std(departures[slot_of])) / errors.typical_change(series, seen.kind, seen.value)
    is_wrong = p_value < SHARED_P and size > SHARED_SIZE
    if is_wrong:
        finding = (
            f"The series leave the model's curves together, by {size:.0%} of a typical drawdown "
            f"(p {f'= {p_value:.1g}' if p_value > 1e-12 else '< 1e-12'}). No error of a single series explains that."
        )
    else:
        finding = "The series share no notable departure from the model's curves."
    advice = f"{NOT_AS_MODELLED} If only early readings are off, leave them out with `skip_first`."
    return Check("shape of the curves", LINEARISED, grade(is_wrong), finding, advice)


def _check_thickness(flow: FlowModel, series: list[Series], seen: Observations) -> Check:
    """A pumped well's own level does not count, since it is lower than the water table beside it."""
    outside = np.isin(seen.kind, OF_WATER) & ~in_pumped_well(flow, seen)
    changes = np.abs(errors.change_by_pumping(series, seen.kind, seen.value))
    in_series = np.isin(np.arange(len(seen)), np.concatenate([one.rows for one in series]))
    shares = np.where(outside & in_series, changes / flow.thickness[flow.grid.cell_of(seen.x, seen.y)], 0.0)
    worst = int(shares.argmax())
    finding = f"Outside the pumped wells, drawdown reaches {shares[worst]:.0%} of the thickness"
    finding += f", at {seen.names[worst]}." if shares[worst] else "."
    if flow.unconfined:
        limit = LARGE_SHARE
        advice = "That is past where Jacob's correction holds. Leave out the largest drawdowns, or use MODFLOW 6."
    else:
        limit = NOTABLE_SHARE
        advice = "Under a water table, that lessens T. Set unconfined = true, for Jacob's correction."
    return Check("saturated thickness", "the readings", grade(shares[worst] > limit), finding, advice)
