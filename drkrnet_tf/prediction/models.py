"""A result's samples in a simulator again: written out as models, or run through a changed one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.ensemble import (
    forecast_keys,
    point_columns,
    read_samples,
    read_unknowns,
    require_same_unknowns,
)
from drkrnet_tf.inversion.predictors import SimulatorSource, completed, opened
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.simulators.simulator import Simulator
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.startup import load_tensorflow
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.storage.records import read_array, write_array, write_record

if TYPE_CHECKING:
    from drkrnet_tf.inversion.result import Posterior

UNRUN_SAMPLES = 100  # that are predicted with, of a result whose samples no simulator has run


@dataclass(frozen=True, eq=False)
class _Result:
    """`lnk` and `unknowns` are its samples, of which `forecasts` has those of the first."""

    settings: dict[str, Any]
    lnk: np.ndarray
    unknowns: Mapping[str, np.ndarray]
    forecasts: np.ndarray | None

    @classmethod
    def of(cls, posterior: "Posterior | str | Path") -> "_Result":
        if not isinstance(posterior, str | Path):
            return cls(posterior.settings, posterior.samples, posterior.unknowns, posterior.forecast_samples)
        _, lnk, summary = read_samples(Path(posterior))
        path = Path(posterior, "forecast_samples.npy")
        unknowns = read_unknowns(Path(posterior), summary["settings"])
        return cls(summary["settings"], lnk, unknowns, read_array(path) if path.exists() else None)

    def problem(self, problem: Problem, simulator: SimulatorSource) -> Problem:
        """As the result had it, with a field or without."""
        has_field = self.settings.get("has_field", True)
        problem = completed(replace(problem, prior=None), simulator, True if has_field else None)
        require_same_unknowns(problem, self.settings)
        return problem

    def blocks(self, simulator: Simulator, notes: list[str]) -> dict[str, np.ndarray]:
        """The samples in the shapes that the bound `simulator` takes. `notes` gains what had to be filled in."""
        blocks = {}
        if LNK in simulator.masks:
            blocks[LNK] = simulator.field_in(self.lnk)
            if blocks[LNK].shape[1:] != simulator.grid.shape or np.isnan(blocks[LNK][0][simulator.active]).any():
                raise InputError("The result is for another grid, or other active cells. Give the model's own result.")
        for number, unknown in enumerate(simulator.unknowns):
            mask = simulator.masks[unknown.name]
            samples = self.unknowns[unknown.name]
            if unknown.varies == "period":
                load_tensorflow()
                from drkrnet_tf.posterior.task import Stream

                rng = Stream.FORECASTS.of(self.settings["seed"], 1 + number)
                samples, new = _for_periods(unknown, samples, mask, rng)
                notes += [f"{unknown.name!r} was drawn from its prior in {new} period(s) that are new."] * bool(new)
            if samples.shape[1:] != mask.shape:
                raise InputError(
                    f"Unknown {unknown.name!r} has the shape {samples.shape[1:]} in the result, and {mask.shape} in "
                    "this model. Keep the model's cells and layers, and put new boundaries in a package of their own."
                )
            if new := int((np.isnan(samples[0]) & mask).sum()):
                notes.append(f"{unknown.target} is held as given in {new:,} new {unknown.varies}(s).")
            blocks[unknown.name] = samples
        return blocks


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
    fitted[:, new] = shared[:, None] + np.sqrt(variance) * rng.standard_normal((len(samples), new.sum()))
    return fitted, int(new.sum())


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
        realisations: How many of the first samples to write.
        overwrite: Whether to replace models that were written there before.
    """
    if not isinstance(simulator, Modflow6):
        raise InputError("Only a MODFLOW 6 model can be written. Name its folder with --modflow6.")
    result = _Result.of(posterior)
    if not 0 <= realisations <= len(result.lnk):
        raise InputError(f"The result holds {len(result.lnk):,} samples. Ask for no more --realisations than that.")
    problem = result.problem(problem, simulator)
    bound = simulator.bound(problem)
    notes = ["The mean is smoother than any sample, so it may fit and forecast less well than they do."]
    blocks = result.blocks(bound, notes)
    if bound.fingerprint != result.settings.get("model_fingerprint", bound.fingerprint):
        notes.append("This model's files differ from those that were calibrated.")
    if realisations > (run := result.settings.get("samples_run", 0)):
        notes.append(f"Only the first {run} realisations were run and made to fit. The rest come from the emulator.")
    samples = {"mean": {name: block.mean(0, dtype=float) for name, block in blocks.items()}}
    samples |= {f"realisation_{i + 1:04}": {name: blocks[name][i] for name in blocks} for i in range(realisations)}
    outputs = [f"{name}/mfsim.nam" for name in samples]
    with claimed(folder, "models.json", overwrite, outputs), whole_folder(Path(folder), "models.json") as partial:
        bound.write_models({partial / name: sample for name, sample in samples.items()})
        write_record(partial / "models.json", "set of models", {"realisations": realisations, "notes": notes})
    return tuple(notes)


def forecast_through(
    problem: Problem, posterior: "Posterior | str | Path", simulator: SimulatorSource, runs: Runs | None, progress: bool
) -> tuple[dict[str, Any], np.ndarray, list[str]]:
    """The problem's forecasts in the samples that were run: a table of them, each sample's, and notes."""
    if not problem.forecasts:
        raise InputError("There is nothing to predict. List the outputs and their times in [forecasts].")
    result = _Result.of(posterior)
    problem = result.problem(replace(problem, observations=problem.forecasts, forecasts=None), simulator)
    points = problem.observations
    count = min(result.settings.get("samples_run", UNRUN_SAMPLES), (runs or Runs()).budget)
    with opened(problem, simulator, runs, progress) as runner:
        if not isinstance(runner, Runner):
            raise InputError("A TensorFlowModel gives no forecasts. Call it on the result's samples yourself.")
        notes = [*runner.simulator.notes, *_scaled_changes(problem)]
        blocks = [block[:count] for block in result.blocks(runner.simulator, notes).values()]
        values = runner.predict(np.nan_to_num(np.hstack([block.reshape(len(block), -1) for block in blocks])))
    if failed := int(np.isnan(values).any(1).sum()):
        notes.append(
            f"{failed} of the {len(values)} runs failed, and are left out. They may be the extreme ones, so the "
            f"intervals may be too narrow. {runner.last_failure.reason if runner.last_failure else ''}"
        )
    columns = point_columns(points) | _quantiles("q", values)
    stored = result.settings.get("forecast_keys")
    if result.forecasts is not None and stored == forecast_keys(points):
        columns |= _quantiles("change_q", values - result.forecasts[: len(values)])
    return columns, values, notes


def _scaled_changes(problem: Problem) -> Iterator[str]:
    if targets := [one.target for one in problem.unknowns if one.target in ("wel.q", "maw.rate")]:
        yield (
            f"The factors on {listed(targets)} apply to all that the changed model has there. To keep a planned rate "
            "exact, give it a package of its own, and let the unknown name the old package, as in wel_0.q."
        )


def _quantiles(stem: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{stem}{percent:02}": np.nanpercentile(values, percent, axis=0) for percent in (5, 50, 95)}


def write_forecasts_through(folder: Path, columns: dict[str, Any], values: np.ndarray, notes: list[str]) -> None:
    with whole_folder(folder, "prediction.json") as partial:
        write_table(partial / "forecasts.csv", columns)
        write_array(partial / "forecast_samples.npy", values)
        write_record(partial / "prediction.json", "prediction", {"notes": notes})
