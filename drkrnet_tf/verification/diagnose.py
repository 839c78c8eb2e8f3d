"""Which classical model explains a pumping test? The best one is written as a problem file of its own."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from drkrnet_tf.diagnostics.classical import AQUIFER, IMAGES, MOST_READINGS, Fit, fit_models, is_open, of_well, usable
from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.problem.flow import Well
from drkrnet_tf.problem.observations import SCREEN_DEPTHS
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.file import GUESSED_THICKNESS, read_pumping_tests
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.verification.diagnosis import RECORD, Diagnosis

OUTPUTS = ("models.csv", "diagnosis.png", "diagnosis.html", "problem.toml", "fitted_readings.csv")
FEWEST_READINGS = 6
PRIOR_STD = 2.0  # of each logarithm in the problem file, about its fitted value


def diagnose(problem: Problem | str | Path, *, folder: str | Path | None = None, overwrite: bool = False) -> Diagnosis:
    """Fit the classical models to the drawdowns of pumping or slug tests, and rank them.

    Args:
        problem: A transient problem, or a problem file, which then needs only its wells, tests and readings.
        folder: Where to write the ranking, its figure and page, and the best model's problem file, if anywhere.
        overwrite: Whether to replace a finished result there.
    """
    if not isinstance(problem, Problem):
        problem = read_pumping_tests(problem)
    seen = problem.observations
    is_used = usable(problem.require_flow(), seen) if problem.is_transient else np.zeros(len(seen), bool)
    if np.count_nonzero(seen.value[is_used]) < FEWEST_READINGS:
        raise InputError(
            f"diagnose needs {FEWEST_READINGS} or more drawdowns other than 0, each with its time in one of the "
            f'[[tests]]. If the table holds levels, set kind = "drawdown" and reads = "level" in [observations].'
        )
    flow = problem.require_flow()
    lowers = np.array([-sum(well.rate + well.slug for well in test.wells) for test in flow.tests])
    if np.mean(seen.value[is_used] * lowers[seen.test[is_used]] < 0) > 0.75:
        raise InputError(
            "The drawdowns have the wrong sign for the wells. A well that takes water out has a positive `pumping`, "
            'or a negative `rate` or `slug`. For a table\'s positive rates, set columns = { pumping = "rate" }.'
        )
    with claimed(folder, RECORD, overwrite, OUTPUTS):
        fits = fit_models(flow, seen[is_used])
        diagnosis = Diagnosis(replace(problem, observations=seen[is_used]), fits, _notes(problem, is_used))
        if folder is not None:
            with whole_folder(Path(folder), RECORD) as partial:
                diagnosis.write(partial)
                _write_problem(partial, problem, fits[0])
    return diagnosis


def _notes(problem: Problem, is_used: np.ndarray) -> tuple[str, ...]:
    flow = problem.require_flow()
    notes = []
    if not is_used.all():
        notes.append(f"{np.sum(~is_used):,} reading(s) were not fitted, as they are bounds or no drawdowns in a test.")
    if is_used.sum() > MOST_READINGS:
        notes.append(f"an even choice of {MOST_READINGS} of the {is_used.sum():,} readings was fitted.")
    if not is_open(flow):
        notes.append("the problem's own boundaries were left aside, and the aquifer taken to go on without end.")
    if not flow.has_thickness:
        notes.append("without a `thickness` in [flow], K and Kz/Kh cannot be given.")
    return tuple(notes)


def _write_problem(folder: Path, problem: Problem, fit: Fit) -> None:
    """The tests and their drawdowns, in a uniform aquifer whose priors are wide about the fitted values."""
    flow = fit.model.flow
    values = {name: float(batch[0]) for name, batch in fit.model.values(fit.vector[None]).items()}
    seen = problem.observations[problem.observations.kind == "drawdown"]
    has_sigma = np.isfinite(seen.sigma).all()
    signs = np.array(["<", "", ">"])[seen.side + 1]
    columns: dict[str, Any] = {"test": [flow.tests[test].name for test in seen.test], "name": seen.names}
    columns |= {"x": seen.x, "y": seen.y, "time": seen.detail("time")}
    columns["drawdown"] = [f"{sign}{value}" if sign else value for sign, value in zip(signs, seen.value, strict=True)]
    columns |= {key: seen.details[key] for key in SCREEN_DEPTHS if key in seen.details}
    write_table(folder / "fitted_readings.csv", columns | ({"sigma": seen.sigma} if has_sigma else {}))

    thickness = float(flow.thickness[flow.active].mean())
    scheduled = [well for well in flow.wells if well.schedule]
    tests = [
        {"name": test.name, "unknown_offset": test.unknown_offset}
        | {"wells": [_well_keys(well, values) for well in (*test.wells, *scheduled)]}
        for index, test in enumerate(flow.tests)
        if index in seen.test
    ]
    readings = {"file": "fitted_readings.csv", "decimal": ".", "bins_per_decade": 0}
    document = {
        "title": f"{problem.title or 'A pumping test'}: {fit.model.name}",
        "units": {key: unit for key, unit in asdict(problem.units).items() if unit},
        "grid": {"crs": flow.grid.crs} if flow.grid.crs else {},
        "flow": _flow_keys(fit, values, thickness),
        "tests": tests,
        "observations": readings | ({} if has_sigma else {"sigma": "estimate"}),
        "instruments": {key: error for key, error in asdict(problem.instruments).items() if error is not None},
        "prior": {"mean": _rounded(np.log(values["transmissivity"] / thickness)), "mean_std": PRIOR_STD, "variance": 0},
        "unknowns": [{"name": key, "scales": key, "std": PRIOR_STD} for key in AQUIFER if key in values],
    }
    remarks = ["Written by `drkrnet diagnose`. Each prior is wide about the value that was fitted."]
    if fit.model.name in IMAGES:
        remarks.append("The boundary's place is taken as exact. It takes three wells, not in line, to tell its side.")
    if fit.model.name == "unconfined" and not flow.has_thickness:
        remarks.append("No thickness was given. This one is a stand-in, so K and the anisotropy mean nothing alone.")
    remarks += [GUESSED_THICKNESS for note in problem.notes if GUESSED_THICKNESS in note]
    text = tomli_w.dumps({key: value for key, value in document.items() if value})
    (folder / "problem.toml").write_text("".join(f"# {line}\n" for line in remarks) + text, encoding="utf-8")


def _flow_keys(fit: Fit, values: dict[str, float], thickness: float) -> dict[str, Any]:
    model = fit.model
    keys: dict[str, Any] = {key: _rounded(values[key]) for key in AQUIFER if key in values}
    if model.flow.has_thickness or model.name == "unconfined":
        keys = {"thickness": thickness, **keys}
    if model.flow.unconfined:
        keys["unconfined"] = True
    if model.name in IMAGES:
        (normal,), (reach,) = model.boundary(model.values(fit.vector[None]))
        nearest = model.places[0] + (reach - normal @ model.places[0]) * normal
        along = values["gap"] * np.array([-normal[1], normal[0]])
        keys[model.name.replace(" ", "_")] = [(nearest - along).tolist(), (nearest + along).tolist()]
    return keys


def _well_keys(well: Well, values: dict[str, float]) -> dict[str, Any]:
    keys: dict[str, Any] = {"name": well.name, "x": well.x, "y": well.y}
    keys |= {"radius": well.radius, "casing_radius": well.casing_radius}
    if well.screen:
        keys |= zip(SCREEN_DEPTHS, well.screen, strict=True)
    for key in ("skin", "loss"):
        if value := values.get(of_well(key, well), getattr(well, key)):
            keys[key] = _rounded(value)
    if well.slug:
        return keys | {"slug": well.slug, "start": well.schedule[0][0] if well.schedule else 0.0}
    is_constant = well.schedule in ((), ((0, well.rate),))
    return keys | {"rate": well.rate if is_constant else well.schedule}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
