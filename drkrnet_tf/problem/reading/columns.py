"""Which column of a table plays which role."""

from collections.abc import Mapping, Sequence

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables import Table
from drkrnet_tf.formats.tables.headings import key, spelling
from drkrnet_tf.formats.tables.numbers import is_number
from drkrnet_tf.problem.reading.keys import Keys, suggestion
from drkrnet_tf.problem.reading.schema import TableKeys

# For each role, the headings that are taken for it. The role's own name outranks the others.
Roles = Mapping[str, Sequence[str]]

PLACE: Roles = {
    "x": ("easting", "east", "xcoord", "xcoordinate", "coordx", "pointx", "utmx", "xutm", "utme", "rechtswert"),
    "y": ("northing", "north", "ycoord", "ycoordinate", "coordy", "pointy", "utmy", "yutm", "utmn", "hochwert"),
}
NAMES = (
    *("obsname", "targetname", "obsnme", "obswell", "wellname", "wellid", "well", "sensor", "piezometer"),
    *("borehole", "station", "stationid", "siteno", "siteid", "site", "point", "label", "id"),
)
RADII = ("rw", "wellradius")
TESTS = ("testname", "testid", "pumpingtest", "pumptest")


def assign(section: TableKeys, table: Table, roles: Roles, order: Sequence[str]) -> dict[str, int]:
    """The column of each role that has one. A table without a header is taken to be in `order`."""
    columns = {role: find(section, f"columns.{role}", table, wanted) for role, wanted in section.columns.items()}
    if not table.headings:
        return columns or _by_position(section, table, roles, order)
    free = {index: key(heading) for index, heading in enumerate(table.headings) if index not in columns.values()}
    for role in (role for role in roles if role not in columns):
        found = [index for index, word in free.items() if word == spelling(role)]
        found = found or [index for alias in roles[role] for index, word in free.items() if word == alias]
        if role != "name" and len({tuple(table.texts(index)) for index in found}) > 1:
            raise InputError(
                f"{table.source}: columns {table.label(found[0])} and {table.label(found[1])} could both hold the "
                f"{role}. Choose one in {section.place()}, as in columns = {{ {role} = {found[0] + 1} }}."
            )
        if found:
            columns[role] = found[0]
    return columns


def find(section: Keys, place: str, table: Table, wanted: object) -> int:
    """The column that the problem file names by its heading, or by its number from 1."""
    text = str(wanted).strip()
    for form in (str, str.casefold, spelling, key) if isinstance(wanted, str) else ():
        found = [index for index, heading in enumerate(table.headings) if form(heading) == form(text) != ""]
        if form is key and key(text) != spelling(text):  # `head_m` must not find `head_ft`
            break
        if len(found) > 1:
            raise section.error(
                place, f"{table.source} has {len(found)} columns {text!r}. Give a position, such as {found[0] + 1}."
            )
        if found:
            return found[0]
    if text.isdecimal() and len(text) < 6 and 1 <= int(text) <= table.width:
        return int(text) - 1
    mend = suggestion(text, table.headings) if table.headings else f"Give a position from 1 to {table.width}."
    raise section.error(place, f"{table.source} has no column {wanted!r}. {mend}")


def _by_position(section: TableKeys, table: Table, roles: Roles, order: Sequence[str]) -> dict[str, int]:
    first = table.texts(0)
    named = "name" in roles and not any(map(is_number, first))
    order = ["name"] * named + list(order)
    numbered = table.width > 3 and all(text.isdecimal() for text in first) and len(set(first)) == len(first)
    if table.width > len(order) or numbered:  # a first column of whole numbers may be x, or may be names
        example = ", ".join(f"{role} = {number}" for number, role in enumerate(order or roles, 1))
        raise InputError(
            f"{table.source}: the table has {table.width} columns and no header. Add a line of column names, "
            f"or give their positions in {section.place()}, as in columns = {{ {example} }}."
        )
    section.site.notes.append(f"{table.source}: no header; took the columns to be {', '.join(order[: table.width])}.")
    return {role: index for index, role in enumerate(order[: table.width])}
