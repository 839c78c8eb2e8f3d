"""A table of the wells, cores and pumping tests that could be added. `docs/decisions.md` describes it."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.tables.table import key
from drkrnet_tf.formats.text import blamed
from drkrnet_tf.problem.candidates import TEST, Candidate, Candidates, Survey
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem, misplaced
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, TESTS, Roles, with_units
from drkrnet_tf.problem.reading.keys import Borehole, Keys, Site, read_document
from drkrnet_tf.problem.reading.observations import SIGMAS, named_tests
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import TableKeys
from drkrnet_tf.problem.reading.times import DATES, times_or_dates

ROLES: Roles = {
    "name": ("candidate", *NAMES),
    **PLACE,
    "kind": ("type", "obstype", "quantity"),
    "sigma": SIGMAS,
    "cost": ("costs", "price"),
    "pumping": ("pumpingrate", "pumprate", "rate", "q", "discharge", "abstraction"),
    "test": TESTS,
    "time": ("duration", *with_units("time", "elapsedtime")),
}
MAX_CANDIDATES = 10_000  # rows
_USUAL = "well"
_KINDS = {"head": "head", "drawdown": "drawdown", "lnk": "lnk", "core": "lnk", TEST: TEST, "pumpingtest": TEST}


class CandidateFile(Keys):
    candidates: TableKeys


def read_candidates(path: str | Path, problem: Problem, sigma: float = np.nan) -> Candidates:
    """Rows of one name are one candidate. `sigma` is for the rows that give none."""
    records = _rows(Path(path), problem, ROLES, problem.is_transient)
    x, y = records.places()
    if fault := misplaced(problem.flow, x, y):
        raise InputError(f"{records.table.place(fault[0])}: the candidate {fault[1]}")
    survey = Survey(problem)
    names, sigmas = records.names("candidate"), _sigmas(records, sigma)
    rates, times = np.abs(records.optional_numbers("pumping")), records.optional_numbers("time")
    mend = "For a new test, give its rate in a `pumping` column."
    tests = named_tests(records, [test.name for test in problem.flow.tests], mend)
    kinds = _kinds(records, survey.usual_kind, rates, tests)
    parts = []
    for row, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        with blamed(records.table.place(row)):
            if times[row] <= 0 and kind in (TEST, "drawdown"):
                raise InputError("nothing is drawn down by that time. Give the time since the test started.")
            if kind != TEST:
                parts.append(survey.reading(name, x[row], y[row], kind, sigmas[row], tests[row], times[row]))
            elif rates[row] > 0:
                parts.append(survey.pumping_test(name, x[row], y[row], rates[row], sigmas[row], times[row]))
            else:
                raise InputError("a test needs its rate. Give it in a `pumping` column.")
    each = _grouped(records, names, kinds, np.column_stack([x, y]), parts)
    return Candidates(each, tuple(survey.tests), tuple(records.section.site.notes))


def read_forecast_candidates(path: str | Path, problem: Problem, sigma: float, allows_cores: bool) -> Candidates:
    """For a simulator: each row is a core, or stands for the forecasts of its name, and of its time if it has one."""
    records = _rows(Path(path), problem, {**ROLES, "date": DATES}, has_times=True)
    names, sigmas = records.names("candidate"), _sigmas(records, sigma)
    clock, moments = times_or_dates(records)
    is_core = np.array([_KINDS.get(key(text)) == "lnk" for text in records.texts("kind", optional=True)])
    records.refuse(is_core & (not allows_cores), "kind", "a core needs the problem's [grid], and ln K in one layer")
    is_pumped = np.abs(records.optional_numbers("pumping")) > 0
    records.refuse(is_pumped, "pumping", "only the built-in flow can run a new test")
    x, y = records.places_of(is_core)
    survey, parts = Survey(problem), []
    for row, name in enumerate(names):
        with blamed(records.table.place(row)):
            if not is_core[row]:
                parts.append(survey.forecasts_named(name, clock, moments[row], sigmas[row]))
            elif fault := misplaced(problem.flow, x[[row]], y[[row]]):
                raise InputError(f"the core {fault[1]}")
            else:
                parts.append(survey.reading(name, x[row], y[row], "lnk", sigmas[row]))
    places = np.array([(part.x[0], part.y[0]) for part in parts])
    each = _grouped(records, names, [str(part.kind[0]) for part in parts], places, parts)
    return Candidates(each, notes=tuple(records.section.site.notes))


def _rows(path: Path, problem: Problem, roles: Roles, has_times: bool) -> Records:
    """`path` is a table or a map, or else a TOML file whose [candidates] name one, with the keys of any table."""
    is_bare = path.suffix.lower() != ".toml"
    if not is_bare:
        section = read_document(path, CandidateFile).candidates
    elif path.is_file():
        section = TableKeys.model_construct(file=path)
        section.settle(Site(Path(f"a TOML file for --candidates that has file = {path.name!r}")), "[candidates]", {})
    else:
        raise InputError(f"{path}: there is no such file. Name the table of candidates.")
    site, seen = section.site, problem.observations
    site.units, site.crs, site.is_transient = problem.units, problem.grid.crs, has_times
    wells = [*problem.flow.wells, *(well for test in problem.flow.tests for well in test.wells)]
    known = [*((well.name, well.x, well.y) for well in wells), *zip(seen.names, seen.x, seen.y, strict=True)]
    site.boreholes = {name.casefold(): Borehole(name, x, y, {}) for name, x, y in known}
    names = [*site.boreholes, *(problem.forecasts.names if problem.forecasts else ())]
    records = read_records(section, roles, ("x", "y"), narrowest=1, idle=() if has_times else ("time",), names=names)
    if len(records) > MAX_CANDIDATES:
        raise InputError(f"{path}: {len(records):,} rows are more than the limit of {MAX_CANDIDATES:,}. Give fewer.")
    return records


def _sigmas(records: Records, usual: float) -> np.ndarray:
    sigmas = np.full(len(records), np.nan)
    if "sigma" in records:
        sigmas = records.written("sigma") * records.factors("sigma", "length")
    records.refuse(sigmas <= 0, "sigma", "a sigma of {} cannot be used. Give one above 0, or leave the cell empty")
    return np.where(np.isnan(sigmas), usual, sigmas)


def _grouped(
    records: Records, names: Sequence[str], kinds: list[str], places: np.ndarray, parts: list[Observations]
) -> tuple[Candidate, ...]:
    """The arguments have an entry for each row. A candidate costs the sum of its rows."""
    rows = defaultdict(list)
    for row, name in enumerate(names):
        rows[normalize("NFKC", name).casefold()].append(row)
    costs = np.nan_to_num(records.optional_numbers("cost"))
    records.refuse(costs < 0, "cost", "a cost of {} cannot be used. Give one above 0")
    each, scattered = [], []
    for own in rows.values():
        cost = costs[own].sum() if "cost" in records else 1.0
        if not cost:
            records.refuse(np.arange(len(names)) == own[0], "cost", "the candidate has no cost. Give one above 0")
        kind = " and ".join(dict.fromkeys(kinds[row] for row in own))
        x, y = places[own[0]]
        each.append(Candidate(names[own[0]], kind, x, y, cost, Observations.joined([parts[i] for i in own])))
        if np.ptp(places[own], axis=0).max() > 0:
            scattered.append(names[own[0]])
    if scattered:
        records.note(f"rows of one name are bought together, though those of {listed(scattered, 5)} lie apart.")
    return tuple(each)


def _kinds(records: Records, usual: str, rates: np.ndarray, tests: np.ndarray) -> list[str]:
    """Where the table does not say, a row with a rate is a test, and one that names a test is a drawdown in it."""
    words = [key(text) or _USUAL for text in records.texts("kind", optional=True)]
    unknown = ~np.isin(words, [_USUAL, *_KINDS])
    records.refuse(unknown, "kind", "'{}' is not a kind of candidate. Write well, head, drawdown, core or test")
    implied = np.select([rates > 0, tests != NO_TEST], [TEST, "drawdown"], usual)
    kinds = np.array([_KINDS.get(word, other) for word, other in zip(words, implied, strict=True)])
    records.refuse((rates > 0) & (kinds != TEST), "pumping", "only a test is pumped. Give it a row of its own")
    is_outside_tests = np.isin(kinds, (TEST, "lnk"))
    records.refuse(is_outside_tests & (tests != NO_TEST), "test", "this row is not read in a test. Empty it")
    return kinds.tolist()
