"""A table that a problem file names, with its columns known by their roles."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import HUGE, MARKS
from drkrnet_tf.formats.tables import Table, read_table
from drkrnet_tf.formats.tables.table import distinct, key, lines_in_words, spelling
from drkrnet_tf.formats.units import factor, heading_unit, is_unit, read_unit
from drkrnet_tf.problem.reading.columns import Roles, assign, chosen_rows, unused_notes
from drkrnet_tf.problem.reading.keys import is_finite, nearest, suggestion
from drkrnet_tf.problem.reading.schema import TableKeys
from drkrnet_tf.problem.reading.vectors import is_vector, point_places, read_features

# What the numbers of each role are, where they have a unit. That of readings depends on their kind.
_LENGTHS: tuple[str, ...] = ("x", "y", "distance", "radius", "head", "stage", "bottom", "screen_top", "screen_bottom")
_LENGTHS += ("casing_radius", "screen_top_depth", "screen_bottom_depth", "slug")
_QUANTITIES = dict.fromkeys(_LENGTHS, "length") | dict.fromkeys(("time", "start", "stop", "duration"), "time")
_QUANTITIES |= {"rate": "rate", "pumping": "rate", "conductance": "conductance", "flux": "conductance"}
_EXAMPLES = {"length": "cm", "time": "min", "rate": "US gal/min", "conductance": "m2/d", "speed": "m/s"}
_MEASURED = ("value", "sigma", "rate", "pumping", "head", "stage")  # what a unit for a whole row or table is of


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

    def texts(self, role: str, *, optional: bool = False) -> list[str]:
        """An `optional` column that is absent is taken to be empty."""
        return [""] * len(self) if optional and role not in self else self.table.texts(self.column(role))

    def folded(self, role: str) -> np.ndarray:
        return self.table.folded(self.column(role))

    def names(self, stem: str, earlier: int = 0) -> tuple[str, ...]:
        """Rows without a name are called `stem` and a number, which follows on from the `earlier` ones."""
        written = self.texts("name", optional=True)
        return tuple(name or f"{stem}{number}" for number, name in enumerate(written, earlier + 1))

    def written(self, role: str) -> np.ndarray:
        """The role's numbers as they stand, with NaN for those that are missing."""
        missing = self.section.missing
        values = self.table.numbers(self.column(role), [str(mark) for mark in missing])
        values[np.isin(values, [float(mark) for mark in missing if is_finite(mark)])] = np.nan
        return values

    def numbers(self, role: str, *, blanks: bool = False) -> np.ndarray:
        """The role's numbers in the problem's units. With `blanks`, an empty cell is NaN."""
        values = self.written(role)
        if not blanks:
            self.refuse(np.isnan(values), role, "the number is missing. Fill it in, or leave the row out")
        if role not in ("x", "y", "time", "weight"):
            is_mark = np.isin(values, MARKS) | (np.abs(values) >= HUGE)
            self.refuse(is_mark, role, "{} marks a missing number. Fill it in, or leave the row out with `exclude`")
        return values * self.factors(role, _QUANTITIES.get(role))

    def optional_numbers(self, role: str) -> np.ndarray:
        """With NaN for empty cells, or throughout if there is no such column."""
        return self.numbers(role, blanks=True) if role in self else np.full(len(self), np.nan)

    def factors(self, role: str, quantity: str | None) -> np.ndarray:
        """For each row, what brings the role's number to the problem's units: `scale`, or else its unit's factor."""
        if quantity is None:
            return np.full(len(self), self.section.scale.get(role, 1.0))
        return self.by_unit_cell(role, lambda cell: self._factor(role, quantity, cell))

    def by_unit_cell(self, role: str, read: Callable[[str], object]) -> np.ndarray:
        """For each row, what `read` makes of its cell in the role's column of units, or of "" if there is none."""
        column = self.unit_column(role)
        texts, index = ([""], np.zeros(len(self), int)) if column is None else distinct(self.table.texts(column))
        return np.array([read(text) for text in texts])[index]

    def unit_column(self, role: str) -> int | None:
        """It is headed as in `drawdown_unit`, or just `unit`, which may also hold the names of strata."""
        subjects = [spelling(role), key(self.heading(role)) or role, *([""] if role in _MEASURED else [])]
        headings = [subject + word for subject in subjects for word in ("unit", "units", "uom")]
        columns = self.spare_columns(lambda heading, _: key(heading) in headings)
        return next((column for column in columns if any(map(is_unit, set(self.table.texts(column))))), None)

    def stated_unit(self, role: str, quantity: str, in_row: str = "") -> str | None:
        """By the key `units`, or else by all that the table says, which must agree."""
        mend = f'Give its unit as in units = {{ {role} = "{_EXAMPLES[quantity]}" }} in {self.section.place()}'
        try:
            if role in self.section.units:
                return read_unit(self.section.units[role], quantity)
            texts = [in_row, *self.row_of_units(role), *self.table.legends(self.column(role))]
            found = {heading_unit(self.heading(role), quantity), *(read_unit(text, quantity) for text in texts)}
            found = found - {None} or {read_unit(text, quantity, strict=False) for text in self._in_preamble(role)}
        except InputError as error:
            if role in self.section.scale and role not in self.section.units:
                return None
            fault = f"{self.table.source}, column {self.table.label(self.column(role))}: {error}"
            raise InputError(f"{fault}. {mend}, or what converts it as in scale = {{ {role} = 0.1 }}.") from error
        if len(found := found - {None}) > 1:
            units = " and ".join(sorted(map(str, found)))
            raise InputError(f"{self.table.source}: column {self.heading(role)!r} is said to be in {units}. {mend}.")
        return found.pop() if found else None

    def row_of_units(self, role: str) -> tuple[str, ...]:
        return self.table.units[self.column(role) :][:1]

    def _in_preamble(self, role: str) -> list[str]:
        """The word after `time in` or `drawdowns (`. Else those after `Units:` that could be the role's."""
        name = re.escape(key(self.heading(role)) or role)
        preamble = self.table.preamble
        words = re.findall(rf"(?i)\b{name}s?(?: are| is)?(?: in | ?[(\[]| units?\W+)([^\s,;)\]]+)", preamble)
        if not any(map(is_unit, words)) and role in (*_MEASURED, "time") and role != "sigma":
            lines = re.findall(r"(?im)^\W*(?:all \w+ (?:are )?in |units?\W+)(.*)", preamble)
            words = re.findall(r"[^\s,;]+", " ".join(lines).replace(" in ", " "))
        if role not in ("rate", "pumping"):
            words = [word for word in words if "/" not in word]
        return [word.rstrip(".") for word in words if not re.match("(?i)°|deg|%", word)]

    def _factor(self, role: str, quantity: str, in_row: str) -> float:
        site = self.section.site
        scale = self.section.scale.get(role, 1.0)
        is_scaled = role in self.section.scale
        if (unit := self.stated_unit(role, quantity, in_row)) is None:
            return scale
        column = f"column {self.table.label(self.column(role))} is in {unit.replace('**', '')}"
        if (wanted := site.units.of(quantity)) is None:
            if site.has_flow and not is_scaled:
                site.fitting_units = [units for units in site.fitting_units if units.of(quantity) == unit]
            if not site.fitting_units:
                raise InputError(
                    f"{self.table.source}: {column}, so the tables are not in one system of units. To have them "
                    f'converted, add [units] to {site.path}, as in length = "m" and time = "s".'
                )
            return scale
        needed = factor(unit, wanted)
        if needed == 1 or (is_scaled and np.isclose(abs(scale), needed, rtol=0.01, atol=0)):
            return scale
        if is_scaled and scale != -1:
            raise self.section.error(
                f"scale.{role}",
                f"{column}, which a scale of {needed:.6g} converts, and not one of {scale:g}. Remove this, and it is "
                f'converted. To keep it, add units = {{ {role} = "{wanted.replace("**", "")}" }}.',
            )
        self.note(f"{column}, and was converted to {wanted.replace('**', '')}.")
        return needed * scale

    def spare_columns(self, is_wanted: Callable[[str, str], object] = lambda *_: True) -> list[int]:
        """The columns without a role whose heading and first cell are wanted."""
        headings = self.table.headings or ("",) * self.table.width
        spare = (column for column in range(self.table.width) if column not in self.columns.values())
        return [column for column in spare if is_wanted(headings[column], self.table.cells[0, column])]

    def with_constant(self, role: str, value: str | float) -> "Records":
        """With one more column, which is the same in every row."""
        return self.with_column(role, [value if isinstance(value, str) else f"{value:.17e}"] * len(self))

    def with_column(self, role: str, texts: Sequence[str]) -> "Records":
        table = self.table
        cells = np.column_stack([table.cells, np.array(texts, object)])
        wider = replace(table, cells=cells, headings=table.headings and (*table.headings, ""))
        return replace(self, table=wider).with_role(role, table.width)

    def with_role(self, role: str, column: int) -> "Records":
        return replace(self, columns=self.columns | {role: column})

    @property
    def has_times(self) -> bool:
        return "time" in self or "date" in self

    @property
    def has_places(self) -> bool:
        return self.shapes is not None or "x" in self or "y" in self

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y of each row: from its point on a map, its columns, or the [wells] table by its name."""
        if self.shapes is not None:
            return point_places(self.shapes, self.table)
        boreholes = self.section.site.boreholes
        if self.has_places or not boreholes:
            return self._refusing_degrees(self.numbers("x"), self.numbers("y"))
        names, index = distinct(self.texts("name"))
        for number, name in enumerate(names):
            if name.casefold() not in boreholes:
                mend = suggestion(name, [borehole.name for borehole in boreholes.values()])
                self.refuse(index == number, "name", f"[wells] has no well '{{}}'. {mend[:-1]}")
        found = [boreholes[name.casefold()] for name in names]
        return np.array([well.x for well in found])[index], np.array([well.y for well in found])[index]

    def places_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The other rows need none, and have NaN."""
        x, y = np.full((2, len(self)), np.nan)
        if rows.any():
            x[rows], y[rows] = self.keeping(rows).places()
        return x, y

    def _refusing_degrees(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes and latitudes are told by their headings, or by a site that would be a hand's breadth across."""
        site = self.section.site
        in_range = np.abs([x, y]).max() <= 180 and not self.stated_unit("x", "length") and "x" not in self.section.scale
        is_tiny = 0 < np.ptp([x, y], axis=1).max() < 0.2 and np.abs(y).min() > 1
        is_named = key(self.heading("x")).startswith(("lon", "lng", "lat"))
        if in_range and (is_named or (is_tiny and (site.crs or site.units.length in ("m", "ft")))):
            raise InputError(
                f"{self.table.source}: x and y seem to be degrees, and flow needs lengths. Project them, or give the "
                'points as a map with `crs` in [grid]. If they are lengths, name their unit as in units = { x = "m" }.'
            )
        return x, y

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
        if kept.all():
            return self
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
    for name, given in (("columns", section.columns), ("scale", section.scale), ("units", section.units)):
        for role in given:
            if role not in roles:
                raise section.error(f"{name}.{role}", f"unknown key. {suggestion(role, roles)}")
    site = section.site
    shapes = None
    if is_vector(section.file):
        with section.blamed():
            table, shapes = read_features(section.file, section.layer, site)
    elif section.layer is not None:
        raise section.error("layer", "this chooses a GeoPackage's layer. For a table's rows, use only = { layer = 2 }.")
    else:
        mapped = [heading for heading in section.columns.values() if isinstance(heading, str)]
        expected = [*roles, *mapped, *(alias for aliases in roles.values() for alias in aliases)]
        narrowest = 1 if site.boreholes else narrowest  # a row may then name its well in place of x and y
        table = read_table(
            section.file, expected, sheet=section.sheet, decimal=section.decimal, narrowest=narrowest, names=names
        )
    site.notes.extend(table.notes)
    sought = {role: headings for role, headings in roles.items() if role not in idle}
    records = Records(section, table, assign(section, table, sought, order), shapes)
    records = records.without(~chosen_rows(section, table, records.columns), f"by the rules in {section.within()}")
    used = [column for role, column in records.columns.items() if role not in idle]
    has_depths = any(role in records and role not in idle for role in ("layer", "screen_top", "screen_top_depth"))
    site.notes.extend(unused_notes(records.table, used, section.within(), site.is_transient, has_depths))
    return records
