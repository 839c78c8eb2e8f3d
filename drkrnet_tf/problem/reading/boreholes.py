"""The [wells] table, which places every well that other tables only name."""

import numpy as np

from drkrnet_tf.formats.tables.headings import key
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, RADII
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import ProblemFile, WellTable
from drkrnet_tf.problem.reading.site import Borehole

_ROLES = {"name": NAMES, **PLACE, "radius": RADII, "distance": ("dist", "radialdistance")}


def read_boreholes(document: ProblemFile) -> dict[str, Borehole]:
    """The wells, by their names in lower case."""
    boreholes: dict[str, Borehole] = {}
    for section in document.wells:
        records = read_records(section, _ROLES, ("x", "y"), narrowest=1)
        names = records.texts("name")
        x, y = _along_a_line(records) if "distance" in records and not records.has_places else records.places()
        radii = read_radii(section, records)
        for row, name in enumerate(names):
            borehole = Borehole(name, float(x[row]), float(y[row]), float(radii[row]))
            if not name or boreholes.setdefault(name.casefold(), borehole)[1:] != borehole[1:]:
                fault = "{} has another place or radius in an earlier row" if name else "the well has no name"
                records.refuse(np.arange(len(names)) == row, "name", f"{fault}. Give each well its own name")
        if any(key(heading) in ("rate", "pumping", "q") for heading in records.table.headings):
            records.note("[wells] only places the wells. To run one, name it in `wells` under [flow], or in [tests].")
    return boreholes


def read_radii(section: WellTable, records: Records) -> np.ndarray:
    """From the table's column, or else from the section's key."""
    if "radius" not in records:
        return np.full(len(records), section.radius)
    radii = records.numbers("radius", blanks=True)
    records.refuse(radii < 0, "radius", "{} is negative. Give a radius of 0 or more")
    return np.where(np.isnan(radii), section.radius, radii)


def _along_a_line(records: Records) -> tuple[np.ndarray, np.ndarray]:
    distances = records.numbers("distance")
    records.refuse(distances < 0, "distance", "{} is negative. Give the distance from the pumped well, or x and y")
    records.section.site.is_radial = True
    records.note(
        "the wells have distances and no x and y, so they are put on a line from the pumped one. That is exact for a "
        "uniform aquifer. A map would show nothing about directions."
    )
    return distances, np.zeros(len(records))
