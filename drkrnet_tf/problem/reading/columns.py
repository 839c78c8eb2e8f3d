"""Which column of a table plays which role, which rows are chosen, and which unused columns would matter."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables import Table
from drkrnet_tf.formats.tables.table import is_number, key, spelling
from drkrnet_tf.formats.units import is_unit
from drkrnet_tf.problem.reading.keys import Keys, cannot_use, is_finite, suggestion
from drkrnet_tf.problem.reading.schema import Bounds, TableKeys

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


def chosen_rows(section: TableKeys, table: Table, columns: Mapping[str, int]) -> np.ndarray:
    """Whether each row meets some rule of `only`, if there is one, and no rule of `exclude`."""
    keep = _meets_any(section, "only", table, columns) if section.only else np.ones(len(table), bool)
    return keep & ~_meets_any(section, "exclude", table, columns)


def _meets_any(section: TableKeys, key: str, table: Table, columns: Mapping[str, int]) -> np.ndarray:
    def column(place: str, name: object) -> int:
        by_role = isinstance(name, str) and name in columns and name not in table.headings
        return columns[str(name)] if by_role else find(section, place, table, name)

    met = np.zeros(len(table), bool)
    for number, rule in enumerate(getattr(section, key), 1):
        rows = np.ones(len(table), bool)
        for subject, condition in rule.items():
            place = f"{key}[{number}].{subject}"
            if subject != "same":
                rows &= _meets(table, column(place, subject), condition)
            elif isinstance(condition, list) and len(condition) == 2:
                one, other = (table.folded(column(place, name)) for name in condition)
                rows &= (one == other) & (one != "")
            else:
                raise section.error(place, cannot_use(condition, 'two columns, as in ["pumped", "well"]'))
        if not rows.any():
            section.note(f"{key}[{number}]", f"this rule matches no row of {table.source}.")
        met |= rows
    return met


def _meets(table: Table, column: int, condition: Bounds | list[object]) -> np.ndarray:
    if isinstance(condition, Bounds):
        values = table.numbers(column, strict=False)
        return (condition.above < values) & (values < condition.below)
    rows = np.isin(table.folded(column), [str(value).strip().casefold() for value in condition])
    if numbers := [value for value in condition if is_finite(value)]:
        rows |= np.isin(table.numbers(column, strict=False), np.array(numbers, float))
    return rows


_TIMES = ("time", "date", "elapsed", "totim", "duration", "start", "stop", "zeit", "datum", "fecha", "temps")
_TIME_WORDS = "s sec secs second seconds min mins minute minutes h hr hrs hour hours d day days yr year years".split()  # noqa: SIM905
_LONG_TIME_WORDS = {word for word in _TIME_WORDS if len(word) > 2} - {"min"}
_WHOLE_AQUIFER = "every row is taken to stand for the whole of one aquifer"
# Parts of a heading that show its subject, and what is assumed in its place.
_SUBJECTS = {
    ("layer", "aquifer", "depth", "screen", "interval"): _WHOLE_AQUIFER,
    ("period", "kper", "season"): "every row is taken to hold at once",
    ("flag", "qualifier", "quality", "status", "censor", "lessthan", "greaterthan"): "every row counts as it stands",
}


def with_units(*words: str) -> tuple[str, ...]:
    """The words, and each as it reads in a heading such as `time_min`."""
    return (*words, *(word + unit for word in words for unit in _TIME_WORDS))


def is_about_time(heading: str) -> bool:
    word = key(heading)
    return word.startswith(_TIMES) or word.endswith(("time", "date")) or word in ("t", "month", *_LONG_TIME_WORDS)


def unused_notes(table: Table, used: Collection[int], user: str, is_transient: bool, has_depths: bool) -> list[str]:
    """A note on each telling column that is not among those `used` by the section called `user`.

    `has_depths` says that one of those used gives a layer or a screen.
    """
    notes = []
    for column, heading in enumerate(table.headings):
        consequence = None if column in used else _consequence(table, column, is_transient)
        if consequence and not (has_depths and consequence == _WHOLE_AQUIFER):
            notes.append(f"{table.source}: column {heading!r} is not used by `{user}`: {consequence}.")
    return notes


def _consequence(table: Table, column: int, is_transient: bool) -> str | None:
    word = key(table.headings[column])
    if is_about_time(word):
        return "if it should be, name its role in `columns`" if is_transient else "the rows are taken as steady"
    if word in ("unit", "units", "uom") and not any(map(is_unit, set(table.texts(column)))):
        return "it names no unit of measure"
    if "thickness" in word:
        return "the aquifer's thickness is that in [flow]"
    for parts, assumption in _SUBJECTS.items():
        if any(part in word for part in parts) and len(set(table.texts(column))) > 1:
            return assumption
    return None
