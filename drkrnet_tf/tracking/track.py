"""Capture zones and travel times, from particles that follow every sample's flow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.choices import require_choice
from drkrnet_tf.diagnostics.supply import check_supply
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.grids import read_field
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.units import read_duration
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.groundwater.particles import Transport, follow
from drkrnet_tf.inversion.ensemble import as_inverted, ensemble_of, matched_samples
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.problem import Problem, misplaced
from drkrnet_tf.problem.pumping import before_schedules
from drkrnet_tf.problem.reading import read_scenario
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.unknowns import room_below_ceiling
from drkrnet_tf.progress import progress_bar
from drkrnet_tf.report.wording import field_symbol
from drkrnet_tf.seeds import require_seed
from drkrnet_tf.storage.folders import claimed
from drkrnet_tf.tracking.result import EVER, RECORD, ZONE_LEVELS, Tracks, spill_columns, track_files
from drkrnet_tf.training.batches import side_by_side

if TYPE_CHECKING:
    from drkrnet_tf.inversion.result import Posterior

InCells = ArrayLike | str | Path  # a number, an array (ny, nx) or a grid file


def track(
    problem: Problem,
    posterior: "Posterior | str | Path",
    porosity: InCells,
    *,
    times: Sequence[float | str] = (),
    wells: Sequence[str] = (),
    spills: Mapping[str, tuple[float, float]] | Sequence[tuple[float, float]] = (),
    scenario: str | Path | None = None,
    porosity_std: float = 0.0,
    thickness: InCells | None = None,
    weak_sinks: str = "share",
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Tracks:
    """Follow the water from every cell, and from each spill, through each sample's steady flow.

    Args:
        problem: What was inverted.
        posterior: Its result, or that result's folder.
        porosity: The effective porosity: a number, an array (ny, nx) or a grid file.
        times: Within which water must reach a well, besides ever: numbers in the problem's unit, or as in "50d".
        wells: The names of those whose capture zones are mapped. By default, all that pump.
        spills: The x and y of each, in a list or by name.
        scenario: A scenario file, whose wells and recharge then hold.
        porosity_std: The standard deviation of ln porosity, which all cells share.
        thickness: Of the aquifer. It is needed if the problem gives neither it nor a base, so its field is ln T.
        weak_sinks: A sink that takes part of a cell's water takes its "share" of particles; or all "pass", or "stop".
        seed: For the porosity and the weak sinks.
        folder: Where to write the maps, polygons, tables, figures and page, if anywhere.
        overwrite: Whether to replace earlier ones there.
        progress: Whether to show how far it has got.
    """
    require_seed(seed)
    require_choice("weak_sinks", weak_sinks)
    if not 0 <= porosity_std < np.inf:
        raise InputError(f"porosity_std is {porosity_std!r}. Give a number of 0 or more, such as 0.3.")
    result = ensemble_of(posterior)
    if result.settings.get("forward") == "simulator" or not problem.has_flow:
        raise InputError(
            "Particles are tracked only in the built-in flow, and this result is a simulator's. Run your own tracker, "
            "such as MODFLOW's PRT, on the realisations from `drkrnet export`."
        )
    problem = as_inverted(problem, result)
    samples, doubts = matched_samples(problem, result)
    notes = list(doubts)
    flow, planned = _steady_flow(problem, scenario, notes)
    pores = _in_cells("porosity", porosity, problem, notes)
    room = room_below_ceiling(pores[flow.active]).min()
    transport = Transport(_pore_depth(problem, pores, thickness, notes), porosity_std, weak_sinks, room)
    durations = dict(sorted((read_duration(time, problem.units) for time in times), key=lambda pair: pair[1]))
    durations[EVER] = np.inf
    places = _places_of(spills, flow)
    names = _pumping_wells((*flow.wells, *planned), wells)
    if not names and not places:
        raise InputError(
            "No well pumps in the problem's steady flow, so there is nothing to capture water. Add one to `wells` "
            "under [flow], or in a --scenario. Or follow a --spill."
        )
    path_bytes = 100 * len(result.samples) * len(places) * sum(flow.grid.shape)
    map_bytes = 8 * len(names) * len(durations) * flow.active.size
    require_memory(path_bytes + map_bytes, "Tracking", "Give fewer spills, wells or times.")

    with claimed(folder, RECORD, overwrite, track_files(names, durations, bool(places))):
        model = SteadyFlows(flow, problem.unknowns, planned)
        points = np.array(list(places.values()), float).reshape(-1, 2)
        rng = np.random.default_rng(seed)
        with progress_bar("tracking", progress) as advance, side_by_side():
            fates = follow(model, samples, transport, names, list(durations.values()), points, rng, advance)
        checks = check_supply(replace(flow, tests=(PumpingTest("planned", planned),)), problem.unknowns, samples)
        notes += [f"{check.finding} {check.advice}" for check in checks if check.verdict != "ok"]
        notes += _open_zones(flow, fates.capture, list(durations))
        site = replace(problem, flow=replace(flow, wells=model.wells, tests=()))
        capture = {name: dict(zip(durations, maps, strict=True)) for name, maps in fates.capture.items()}
        tracks = Tracks(capture, durations, spill_columns(places, fates, durations), fates.paths, tuple(notes), site)
        if folder is not None:
            given = {"porosity": porosity, "thickness": thickness, "scenario": scenario}
            settings: dict = {name: str(value) for name, value in given.items() if value is not None}
            settings |= {"porosity_std": porosity_std, "weak_sinks": weak_sinks, "seed": seed}
            tracks.write(Path(folder), settings, result.diagnostics)
    return tracks


def _steady_flow(problem: Problem, scenario: str | Path | None, notes: list[str]) -> tuple[FlowModel, tuple[Well, ...]]:
    """The flow with the problem's own wells, and the wells that a scenario plans."""
    given = problem.require_flow()
    flow = before_schedules(given)
    if scheduled := [well.name for well in given.wells if well.schedule]:
        notes.append(f"the flow is the steady one before any schedule starts, without the wells {listed(scheduled)}.")
    if "head" not in problem.observations.kind:
        notes.append(
            "no head was read, so the natural flow is only what the problem's boundaries and recharge make it."
        )
    if scenario is None:
        return flow, ()
    change = read_scenario(scenario, replace(problem, flow=flow))
    if change.time is not None:
        raise InputError(f"{scenario}: particles follow steady flow. Remove `time`, and the wells run for ever.")
    notes += change.notes
    kept = tuple(well for well in change.flow.wells if any(well is own for own in flow.wells))
    return replace(change.flow, wells=kept), change.flow.wells[len(kept) :]


def _pore_depth(problem: Problem, pores: np.ndarray, thickness: InCells | None, notes: list[str]) -> np.ndarray:
    flow = problem.require_flow()
    if pores[flow.active].max() > 1:
        raise InputError(
            f"The porosity reaches {pores[flow.active].max():g}. Give it as a share, such as 0.25 for 25%."
        )
    if thickness is None and not flow.has_thickness and not flow.has_steady_water_table:
        raise InputError(
            "Travel times grow with the aquifer's thickness, and the problem's [flow] gives none. Give it with "
            "--thickness (in Python, thickness=). There is no need to invert again: the result's field is ln T."
        )
    if thickness is not None and (field_symbol(flow) == "K" or flow.has_steady_water_table):
        raise InputError("The problem gives the aquifer's thickness already, or its base. Leave out --thickness.")
    return pores * (flow.thickness if thickness is None else _in_cells("thickness", thickness, problem, notes))


def _in_cells(name: str, given: InCells, problem: Problem, notes: list[str]) -> np.ndarray:
    flow = problem.flow
    if isinstance(given, str | Path):
        given = read_field(given, flow.grid, notes=notes, length=problem.units.length)
    values = np.asarray(given, float)
    if values.shape not in ((), flow.grid.shape):
        raise InputError(f"The {name} has the shape {values.shape}. Give one number, or an array of {flow.grid.shape}.")
    values = np.broadcast_to(values, flow.grid.shape)
    if faults := np.sum(flow.active & ~(np.isfinite(values) & (values > 0))):
        raise InputError(
            f"The {name} is missing or not above 0 in {faults:,} active cells. Give a positive one in all."
        )
    return values


def _places_of(
    spills: Mapping[str, tuple[float, float]] | Sequence[tuple[float, float]], flow: FlowModel
) -> dict[str, tuple[float, float]]:
    places = dict(spills) if isinstance(spills, Mapping) else {f"spill {i + 1}": one for i, one in enumerate(spills)}
    for name, place in places.items():
        if np.shape(place) != (2,):
            raise InputError(f"The spill {name!r} is at {place!r}. Give its x and y, as in spills=[(120.0, 45.0)].")
        if fault := misplaced(flow, [place[0]], [place[1]]):
            raise InputError(f"The spill {name!r} {fault[1]}")
    return places


def _pumping_wells(wells: Sequence[Well], wanted: Sequence[str]) -> list[str]:
    pumping = {well.name.casefold(): well.name for well in wells if well.rate < 0}
    wanted = [wanted] if isinstance(wanted, str) else wanted
    for name in wanted:
        if name.casefold() not in pumping:
            mend = suggestion(name, pumping.values()) if pumping else "Add it to [flow], or to a --scenario."
            raise InputError(f"No well {name!r} pumps in the steady flow. {mend}")
    return list(dict.fromkeys(pumping[name.casefold()] for name in wanted or pumping))


def _open_zones(flow: FlowModel, capture: Mapping[str, np.ndarray], labels: list[str]) -> Iterator[str]:
    """A note on each zone that meets an edge of the grid which water crosses."""
    edges = {"left": np.s_[:, :, 0], "right": np.s_[:, :, -1], "bottom": np.s_[:, 0], "top": np.s_[:, -1]}
    for name, maps in capture.items():
        for side, edge in edges.items():
            is_open = flow.padding.cells or flow.sides[side].kind == "head" or flow.sides[side].values.any()
            reaches = (maps[edge] >= min(ZONE_LEVELS)).any(1)
            if is_open and reaches.any():
                yield (
                    f"the zone of {name} ({labels[reaches.argmax()]}) meets the grid's {side} side, and may go on "
                    "beyond it."
                )
