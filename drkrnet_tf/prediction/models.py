"""A result's samples in the shapes of a model that may have changed, and `write_models`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.inversion.ensemble import Ensemble, Samples, ensemble_of, only_run, require_same_unknowns
from drkrnet_tf.inversion.predictors import SimulatorSource, completed
from drkrnet_tf.problem.parameters import parameters_in
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.seeds import Stream
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.simulator import Simulator
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.storage.records import write_record

if TYPE_CHECKING:
    from drkrnet_tf.inversion.result import Posterior
    from drkrnet_tf.simulators.pest.model import PestModel


def write_models(
    problem: Problem,
    posterior: "Posterior | str | Path",
    simulator: Modflow6,
    folder: str | Path,
    *,
    realisations: int = 10,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """Write the MODFLOW model with the calibrated values in it, as folders that mf6 runs. Returns notes on them.

    Args:
        problem: What was inverted.
        posterior: Its result, or that result's folder.
        simulator: The model, which is only read.
        folder: Where to write `mean`, with the mean of each unknown, and `realisation_0001` and so on.
        realisations: How many of the first samples to write, of those that were run.
        overwrite: Whether to replace models that were written there before.
    """
    if not isinstance(simulator, Modflow6):
        raise InputError("Only a MODFLOW 6 model can be written. Name its folder with --modflow6.")
    result = ensemble_of(posterior)
    if not 0 <= realisations <= len(result.samples):
        raise InputError(f"The result holds {len(result.samples):,} samples. Ask for no more --realisations than that.")
    simulator = simulator.for_result(result.settings)
    bound = simulator.bound(as_calibrated(problem, result, simulator))
    samples, filled_in = carried_over(result, bound)
    notes = ["The mean is smoother than any sample, so it may fit and forecast less well than they do.", *filled_in]
    realisations, fewer = only_run(realisations, result.settings)
    notes += [*fewer, *bound.notes]
    if bound.fingerprint != result.settings.get("model_fingerprint", bound.fingerprint):
        notes.append("This model's files differ from those that were calibrated.")
    models = {"mean": {name: values.mean(0, dtype=float) for name, values in samples.items()}}
    for index in range(realisations):
        models[f"realisation_{index + 1:04}"] = {name: values[index] for name, values in samples.items()}
    outputs = [f"{name}/mfsim.nam" for name in models]
    with claimed(folder, "models.json", overwrite, outputs), whole_folder(Path(folder), "models.json") as partial:
        bound.write_models({partial / name: sample for name, sample in models.items()})
        write_record(partial / "models.json", "set of models", {"realisations": realisations, "notes": notes})
    return tuple(notes)


def as_calibrated(problem: Problem, result: Ensemble, simulator: SimulatorSource) -> Problem:
    """Completed by the simulator, with a field of ln K if the result has one. Other unknowns are refused."""
    has_field = result.settings.get("has_field", True)
    problem = completed(replace(problem, prior=None), simulator, True if has_field else None)
    require_same_unknowns(problem, result.settings)
    return problem


def carried_over(result: Ensemble, simulator: Simulator) -> tuple[Samples, list[str]]:
    """The samples in the shapes that the bound `simulator` takes, and notes on what had to be filled in."""
    if parameters_in(simulator.unknowns):
        return cast("PestModel", simulator).samples_in(result.folder or cast("Posterior", result).tables)
    samples = {}
    notes = []
    if LNK in simulator.masks:
        samples[LNK] = simulator.field_in(result.samples)
        if samples[LNK].shape[1:] != simulator.grid.shape or np.isnan(samples[LNK][0][simulator.active]).any():
            raise InputError("The result is for another grid, or other active cells. Give the model's own result.")
    for number, unknown in enumerate(simulator.unknowns, 1):
        mask = simulator.masks[unknown.name]
        values = result.unknowns[unknown.name]
        if unknown.varies == "period":
            values, new = _for_periods(unknown, values, mask, Stream.FORECASTS.of(result.settings["seed"], number))
            if new:
                notes.append(f"{unknown.name!r} was drawn from its prior in {new} period(s) that are new.")
        if values.shape[1:] != mask.shape:
            raise InputError(
                f"Unknown {unknown.name!r} has the shape {values.shape[1:]} in the result, and {mask.shape} in "
                "this model. Keep the model's cells and layers, and put new boundaries in a package of their own."
            )
        if new := int((np.isnan(values[0]) & mask).sum()):
            notes.append(f"{unknown.target} is held as given in {new:,} new {unknown.varies}(s).")
        samples[unknown.name] = values
    return samples, notes


def _for_periods(
    unknown: Unknown, samples: np.ndarray, mask: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """A period that was not calibrated is drawn given the others, with which it shares a mean. Also their count."""
    known = samples[:, np.isfinite(samples[0])]
    fitted = np.full((len(samples), len(mask)), np.nan)
    fitted[:, : samples.shape[1]] = samples[:, : len(mask)]
    new = mask & np.isnan(fitted[0])
    prior = unknown.prior
    assert isinstance(prior, GaussianField)
    variance = float(known.var()) if prior.variance is None else prior.variance
    weight = prior.mean_std**2 / (variance + known.shape[1] * prior.mean_std**2)
    shared = weight * known.sum(1) + np.sqrt(weight * variance) * rng.standard_normal(len(samples))
    own = np.sqrt(variance) * rng.standard_normal((len(samples), new.sum()))
    fitted[:, new] = unknown.bounded(shared[:, None] + own)
    return fitted, int(new.sum())
