"""A scenario file: changes to a problem's wells and recharge, and what to report about them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from drkrnet_tf.formats.limits import MAX_OBSERVATIONS
from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.observations import Groups
from drkrnet_tf.problem.problem import Problem, misplaced
from drkrnet_tf.problem.reading.builds import with_screens
from drkrnet_tf.problem.reading.columns import NAMES, PLACE
from drkrnet_tf.problem.reading.flow import read_recharge
from drkrnet_tf.problem.reading.keys import read_document, suggestion
from drkrnet_tf.problem.reading.records import read_records
from drkrnet_tf.problem.reading.schema import PointKeys, ScenarioFile, TableKeys, WellKeys, WellTable
from drkrnet_tf.problem.reading.wells import read_wells

Point = tuple[str, float, float]


@dataclass(frozen=True)
class Threshold:
    """The event that `quantity` is below `value`, or else above it."""

    quantity: Literal["head", "drawdown"]
    value: float
    below: bool


@dataclass(frozen=True, eq=False)
class Scenario:
    """A flow set-up without tests, and the points at which to report it. `notes` tell what the reader skipped."""

    flow: FlowModel
    names: tuple[str, ...]
    x: np.ndarray
    y: np.ndarray
    threshold: Threshold | None = None
    title: str = ""
    notes: tuple[str, ...] = ()
    time: float | None = None  # since the wells changed; None is the steady state


def read_scenario(path: str | Path, base: Problem) -> Scenario:
    """Read a scenario file, which `docs/problem-file.md` describes, as changes to `base`."""
    document = read_document(path, ScenarioFile)
    document.site.units = base.units
    document.site.crs = base.grid.crs
    if not document.model_fields_set:
        document.site.notes.append(f"{path}: the file is empty, so the scenario is the problem's own flow.")
    flow = base.require_flow()
    _check_time(document, flow)
    document.site.is_transient = document.time is not None
    document.site.has_thickness = flow.has_thickness
    flow = with_screens(document, replace(flow, wells=_wells(document, flow), tests=()))
    if "recharge" in document:
        flow = replace(flow, recharge=read_recharge(document, flow.grid, flow.active))
    points = [point for section in document.points for point in _points(section, flow)]
    if len(points) > MAX_OBSERVATIONS:
        raise document.error("points", f"{len(points):,} are more than the limit of {MAX_OBSERVATIONS:,}. Give fewer.")
    if not points:  # those of the readings, each place once
        seen = base.observations
        points = [(seen.names[row], seen.x[row], seen.y[row]) for row in Groups.by(seen.x, seen.y).first]
    names, x, y = zip(*points, strict=True)
    names = tuple(name or f"point{number}" for number, name in enumerate(names, 1))
    threshold = None
    if (keys := document.threshold) is not None:
        side = "below" if "below" in keys else "above"
        threshold = Threshold("head" if keys.quantity == "head" else "drawdown", getattr(keys, side), side == "below")
    notes = tuple(document.site.notes)
    return Scenario(flow, names, np.array(x), np.array(y), threshold, document.title, notes, document.time)


def _check_time(document: ScenarioFile, flow: FlowModel) -> None:
    if document.time is None:
        if flow.edge:
            raise document.error("", "the problem's straight boundary acts only in transient flow. Give a `time`.")
        if any(well.schedule for well in flow.wells):
            raise document.error("", "the problem's wells have schedules, so its heads change. Give a `time`.")
    elif flow.storage is None:
        raise document.error(
            "time", "the problem's flow is steady. Give it `storage` and invert again, or remove this."
        )
    elif "recharge" in document:
        raise document.error("recharge", "only wells can change in time. Remove this, or `time` for the steady state.")


def _wells(document: ScenarioFile, flow: FlowModel) -> tuple[Well, ...]:
    """A well takes the place of the problem's wells of that name. Without x and y, it stays where it was."""
    every = [*flow.all_wells, *flow.wells]
    known = {well.name.casefold(): well for well in every}
    changed: list[Well] = []
    for section in document.wells:
        if isinstance(section, WellTable | WellKeys):
            wells = list(read_wells([section], "new", len(changed)))
        elif (well := known.get(section.name.casefold())) is not None:
            radius = section.radius if "radius" in section else well.radius
            rate = -(section.pumping or 0.0) if section.rate is None else section.rate
            wells = [replace(well, rate=rate, radius=radius, schedule=(), slug=0.0)]
        else:
            name = section.name
            names = [well.name for well in known.values()]
            others = f" {suggestion(name, names)}" if names else ""
            raise section.error("name", f"the problem has no well {name!r}. Give `x` and `y` to add it.{others}")
        if fault := misplaced(flow, [well.x for well in wells], [well.y for well in wells]):
            raise section.error("", f"well {wells[fault[0]].name!r} {fault[1]}")
        if twice := {well.name.casefold() for well in changed} & {well.name.casefold() for well in wells}:
            raise section.error("", f"well {min(twice)!r} is given twice. Remove one, or give each its own name.")
        changed += wells
    replaced = {well.name.casefold() for well in changed}
    return (*(well for well in flow.wells if well.name.casefold() not in replaced), *changed)


def _points(section: PointKeys | TableKeys, flow: FlowModel) -> list[Point]:
    if isinstance(section, TableKeys):
        records = read_records(section, {"name": NAMES, **PLACE}, ("x", "y"))
        x, y = (axis.tolist() for axis in records.places())
        if fault := misplaced(flow, x, y):
            raise section.error("", f"{records.table.place(fault[0])}: the point {fault[1]}")
        return list(zip(records.texts("name", optional=True), x, y, strict=True))
    if fault := misplaced(flow, [section.x], [section.y]):
        raise section.error("", f"the point {fault[1]}")
    return [(section.name, section.x, section.y)]
