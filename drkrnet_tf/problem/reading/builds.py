"""How wells are built: their radii, screens and losses, from a table's columns, a section's keys and [wells]."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.observations import SCREEN_DEPTHS, Observations
from drkrnet_tf.problem.reading.columns import Roles
from drkrnet_tf.problem.reading.keys import Keys, Site
from drkrnet_tf.problem.reading.records import Records
from drkrnet_tf.problem.reading.schema import Build

SCREENS: Roles = {"screen_top_depth": ("screendepthtop",), "screen_bottom_depth": ("screendepthbottom",)}
BUILD: Roles = {"radius": ("rw", "wellradius"), "casing_radius": ("rc",), **SCREENS, "skin": (), "loss": ()}
_NEARLY = 0.99  # of the thickness, which a screen that spans the aquifer may have once it is rounded


def idle_roles(site: Site) -> list[str]:
    """Only transient flow has a use for more than the radius, and a depth means nothing without the thickness."""
    if not site.is_transient:
        return [role for role in BUILD if role != "radius"]
    return [] if site.has_thickness else list(SCREENS)


def written_build(section: Keys, name: str = "") -> dict[str, float]:
    """What the section's keys give, and then what [wells] has for the well of this name."""
    keys = {key: getattr(section, key) for key in Build.model_fields if key in section}
    for key in keys.keys() & idle_roles(section.site):
        raise section.error(key, f"this needs {'`thickness`' if section.site.is_transient else '`storage`'} in [flow].")
    listed = section.site.boreholes.get(name.casefold())
    return (listed.build if listed else {}) | keys


def listed_builds(records: Records) -> dict[str, np.ndarray]:
    """For each row, with NaN where nothing is given. Its own cells outrank the `written_build` of its well."""
    names, index = np.unique(records.texts("name", optional=True), return_inverse=True)
    written = [written_build(records.section, name) for name in names]
    builds = {}
    for role in (role for role in BUILD if role not in idle_roles(records.section.site)):
        own = records.optional_numbers(role)
        if role == "radius":  # tables have 0 for one that is not known
            own[own == 0] = np.nan
        if role not in ("skin", *SCREENS):
            records.refuse(own < 0, role, f"{{}} is negative. Give a {role} of 0 or more")
        builds[role] = np.where(np.isnan(own), np.array([build.get(role, np.nan) for build in written])[index], own)
    return builds


def build_of_rows(records: Records) -> list[dict[str, float]]:
    builds = listed_builds(records)
    given = {role: values.tolist() for role, values in builds.items() if np.isfinite(values).any()}
    return [
        {role: values[row] for role, values in given.items() if not np.isnan(values[row])}
        for row in range(len(records))
    ]


def sensors_screens(records: Records) -> dict[str, np.ndarray]:
    """The depths of the wells in which these rows were read, if any are given."""
    builds = listed_builds(records)
    return {role: values for role, values in builds.items() if role in SCREENS and np.isfinite(values).any()}


def built_well(site: Site, name: str, x: float, y: float, build: dict[str, float], slug: float = 0.0) -> Well:
    """A well at rest. An end of its screen that is not given lies at the aquifer's, which `with_screens` finds."""
    top, bottom = (build.get(key, end) for key, end in zip(SCREEN_DEPTHS, (0.0, np.inf), strict=True))
    radius = build.get("radius", 0.0)
    return Well(
        name,
        float(x),
        float(y),
        rate=0.0,
        radius=radius,
        screen=(top, bottom) if build.keys() & SCREEN_DEPTHS else None,
        casing_radius=build.get("casing_radius", radius if site.is_transient else 0.0) or (radius if slug else 0.0),
        slug=float(slug),
        skin=build.get("skin", 0.0),
        loss=build.get("loss", 0.0),
    )


def with_screens(document: Keys, flow: FlowModel) -> FlowModel:
    """With every well's screen within the aquifer. Others stay the same objects, by which scenarios know them."""

    def fitted(well: Well) -> Well:
        screen = well.screen and _within(document, flow, well)
        return well if screen == well.screen else replace(well, screen=screen)

    return flow.with_each_well(fitted)


def with_sensors_screens(document: Keys, flow: FlowModel, seen: Observations) -> Observations:
    """With both depths within the aquifer, or both NaN for the whole of it."""
    screens = np.column_stack([seen.detail(key) for key in SCREEN_DEPTHS])
    given = np.flatnonzero(np.isfinite(screens).any(1))
    if not given.size:
        return seen
    for row in given:
        top, bottom = np.where(np.isnan(screens[row]), (0.0, np.inf), screens[row])
        sensor = Well(seen.names[row], seen.x[row], seen.y[row], 0.0, screen=(top, bottom))
        screens[row] = _within(document, flow, sensor) or np.nan
    return replace(seen, details=seen.details | dict(zip(SCREEN_DEPTHS, screens.T, strict=True)))


def _within(document: Keys, flow: FlowModel, well: Well) -> tuple[float, float] | None:
    """The part of a screen that lies in the aquifer, or None if that is the whole."""
    assert well.screen is not None
    top, bottom = well.screen
    thickness = float(flow.thickness[flow.grid.cell_of(well.x, well.y)])
    subject = f"the screen of {well.name!r}, from {top:g} to {bottom:g} deep,"
    mend = "Give depths below the aquifer's top or the first water table"
    if top > bottom:
        raise document.error("", f"{subject} is upside down. {mend}, and not elevations.")
    if top > 0 and _NEARLY * thickness <= bottom - top < np.inf:
        document.note("", f"{subject} is as long as the aquifer is thick, and was taken to span it.")
        return None
    if top > thickness or bottom < 0:
        raise document.error("", f"{subject} misses the aquifer, which is {thickness:g} thick. {mend}.")
    if thickness / _NEARLY < bottom < np.inf:
        document.note("", f"{subject} was cut off at the aquifer's base. {mend}, and not below the ground.")
    return None if top <= 0 and bottom >= thickness else (max(float(top), 0.0), min(float(bottom), thickness))
