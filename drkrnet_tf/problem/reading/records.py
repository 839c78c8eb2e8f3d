"""A table that a problem file names, with its columns known by their roles."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.grid import HUGE, MARKS
from drkrnet_tf.formats.tables import Table, read_table
from drkrnet_tf.formats.tables.table import lines_in_words
from drkrnet_tf.problem.reading.columns import Roles, assign
from drkrnet_tf.problem.reading.keys import is_finite, nearest, suggestion
from drkrnet_tf.problem.reading.rules import chosen_rows
from drkrnet_tf.problem.reading.schema import TableKeys
from drkrnet_tf.problem.reading.units import factor
from drkrnet_tf.problem.reading.unused import unused_notes
from drkrnet_tf.problem.reading.vectors import is_vector, point_places, read_features


@dataclass(frozen=True, eq=False)
class Records:
    section: TableKeys
    table: Table
    columns: dict[str, int]
    shapes: np.ndarray | None = None  # each row's geometry, if the file is a map

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def heading(self, role: str) -> str:
        return self.table.headings[self.columns[role]] if self.table.headings and role in self else ""

    def is_mapped(self, role: str) -> bool:
        return role in self.section.columns

    def column(self, role: str) -> int:
        if role not in self:
            headings = [heading for heading in self.table.headings if heading]
            example = f'"{nearest(role, headings) or "HEADING"}"' if headings else "POSITION"
            raise InputError(
                f"{self.table.source}: there is no column for `{role}`"
                + (f" among {', '.join(headings[:30])}" if headings else f" among its {self.table.width} columns")
                + f". Add one, or name it in {self.section.place()} with columns = {{ {role} = {example} }}."
            )
        return self.columns[role]

    def texts(self, role: str) -> list[str]:
        return self.table.texts(self.column(role))

    def numbers(self, role: str, *, blanks: bool = False) -> np.ndarray:
        """The role's numbers, scaled as the problem file asks. With `blanks`, an empty cell is NaN."""
        missing = self.section.missing
        values = self.table.numbers(self.column(role), [str(mark) for mark in missing])
        values[np.isin(values, [float(mark) for mark in missing if is_finite(mark)])] = np.nan
        if not blanks:
            self.refuse(np.isnan(values), role, "the number is missing. Fill it in, or leave the row out")
        if role not in ("value", "x", "y", "time", "weight"):
            self.refuse(np.abs(values) >= HUGE, role, "{} marks a missing number. Fill it in, or list it in `missing`")
            if marks := sorted(set(values[np.isin(values, MARKS)].tolist())):
                self.note(f"the {role} {listed(marks)} is taken as it stands. If it marks a gap, fill it in.")
        return values * self.section.scale.get(role, 1.0)

    @property
    def has_places(self) -> bool:
        return self.shapes is not None or "x" in self or "y" in self

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y of each row: from its point on a map, its columns, or the [wells] table by its name."""
        if self.shapes is not None:
            return point_places(self.shapes, self.table)
        boreholes = self.section.site.boreholes
        if self.has_places or not boreholes:
            return self.numbers("x"), self.numbers("y")
        names, index = self.labels("name")
        for number, name in enumerate(names):
            if name.casefold() not in boreholes:
                mend = suggestion(name, [borehole.name for borehole in boreholes.values()])
                self.refuse(index == number, "name", f"[wells] has no well '{{}}'. {mend[:-1]}")
        found = [boreholes[name.casefold()] for name in names]
        return np.array([well.x for well in found])[index], np.array([well.y for well in found])[index]

    def labels(self, role: str) -> tuple[list[str], np.ndarray]:
        """The role's distinct texts, and the index of each row's among them."""
        numbers: dict[str, int] = {}
        index = np.array([numbers.setdefault(text, len(numbers)) for text in self.texts(role)])
        return list(numbers), index

    def require_units(self, *roles: str) -> None:
        """Refuse a column whose heading names another unit than [units] does, unless `scale` converts it."""
        for role in roles:
            needed = factor(self.heading(role), role, self.section.site.units)
            given = self.section.scale.get(role)
            if needed is None or np.isclose(abs(given or 1.0), needed, rtol=0.01, atol=0):
                continue
            mend = f"Convert it with scale = {{ {role} = {needed:.10g} }} in {self.section.place()}."
            if given is None:
                raise InputError(f"{self.table.source}: column {self.heading(role)!r} is not in the [units]. {mend}")
            self.note(f"a scale of {given:g} does not bring column {self.heading(role)!r} to the [units]. {mend}")

    def note(self, message: str) -> None:
        self.section.site.notes.append(f"{self.table.source}: {message}")

    def refuse(self, faulty: np.ndarray, role: str, message: str) -> None:
        """Stop at the first faulty row. `{}` in the message stands for its cell."""
        if faulty.any():
            row, column = int(np.argmax(faulty)), self.column(role)
            cell = self.table.cells[row, column][:40]
            raise InputError(f"{self.table.place(row, column)}: {message.replace('{}', cell)}.")

    def without(self, dropped: np.ndarray, reason: str) -> "Records":
        """The other rows. The user is told which are dropped, and why."""
        if not dropped.any():
            return self
        if dropped.all():
            raise InputError(
                f"{self.table.source}: no rows are left after leaving out those {reason}. "
                f"Check the table, and its settings in {self.section.place()}."
            )
        lines = self.table.lines[dropped].tolist()
        count = f"{len(lines):,} row{'s' * (len(lines) > 1)}"
        self.note(f"left out {count} {reason} ({lines_in_words(lines)}).")
        return self.keeping(~dropped)

    def keeping(self, kept: np.ndarray) -> "Records":
        return replace(self, table=self.table.keeping(kept), shapes=None if self.shapes is None else self.shapes[kept])


def read_records(
    section: TableKeys,
    roles: Roles,
    order: Sequence[str],
    *,
    narrowest: int = 2,
    idle: Collection[str] = (),
    names: Collection[str] = (),
) -> Records:
    """The rows that `section` chooses from its file.

    Args:
        section: the keys that name the file.
        roles: the columns to look for.
        order: the roles in a table without a header.
        narrowest: the fewest numbers in a row of data that holds its own place.
        idle: the roles that the keys may name, but that this problem has no use for.
        names: a row that holds one of these is data, though it may have no number.
    """
    for key, given in (("columns", section.columns), ("scale", section.scale)):
        for role in given:
            if role not in roles:
                raise section.error(f"{key}.{role}", f"unknown key. {suggestion(role, roles)}")
    site = section.site
    shapes = None
    if is_vector(section.file):
        with section.blamed():
            table, shapes = read_features(section.file, section.layer, site)
    elif section.layer is not None:
        raise section.error("layer", "this chooses a GeoPackage's layer. For a table's rows, use only = { layer = 2 }.")
    else:
        table = _read_table(section, roles, narrowest, names)
    site.notes.extend(table.notes)
    sought = {role: headings for role, headings in roles.items() if role not in idle}
    records = Records(section, table, assign(section, table, sought, order), shapes)
    records = records.without(~chosen_rows(section, table, records.columns), f"by the rules in {section.within()}")
    records.require_units(*(role for role in records.columns if role not in ("value", "sigma", *idle)))
    used = [column for role, column in records.columns.items() if role not in idle]
    has_depths = any(role in records and role not in idle for role in ("layer", "screen_top"))
    site.notes.extend(unused_notes(records.table, used, section.within(), site.is_transient, has_depths))
    return records


def _read_table(section: TableKeys, roles: Roles, narrowest: int, names: Collection[str]) -> Table:
    mapped = [heading for heading in section.columns.values() if isinstance(heading, str)]
    expected = [*roles, *mapped, *(alias for aliases in roles.values() for alias in aliases)]
    narrowest = 1 if section.site.boreholes else narrowest  # a row may then name its well in place of x and y
    return read_table(
        section.file, expected, sheet=section.sheet, decimal=section.decimal, narrowest=narrowest, names=names
    )
