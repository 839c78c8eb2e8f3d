"""The `only` and `exclude` rules that choose a table's rows."""

from collections.abc import Mapping

import numpy as np

from drkrnet_tf.io.problem.columns import find
from drkrnet_tf.io.problem.section import Section, is_finite
from drkrnet_tf.io.tables import Table


def chosen_rows(section: Section, table: Table, columns: Mapping[str, int]) -> np.ndarray:
    """Whether each row meets some rule of `only`, if there is one, and no rule of `exclude`."""
    keep = _meets_any(section, "only", table, columns) if section.listed("only") else np.ones(len(table), bool)
    return keep & ~_meets_any(section, "exclude", table, columns)


def _meets_any(section: Section, key: str, table: Table, columns: Mapping[str, int]) -> np.ndarray:
    items = section.listed(key)
    if not all(isinstance(item, dict | str) and item for item in items):
        raise section.wrong(key, 'names in quotes, or rules such as [{ test = "B5" }, { same = ["pumped", "well"] }]')
    met = np.zeros(len(table), bool)
    for number, item in enumerate(items, 1):
        entries = {"name": item} if isinstance(item, str) else item
        rule = Section(section.path, f"{section.name}.{key}[{number}]", entries, section.notes)
        rows = np.logical_and.reduce([_meets(rule, subject, table, columns) for subject in entries])
        if not rows.any():
            section.notes.append(f"{rule.place()}: this rule matches no row of {table.source}.")
        met |= rows
    return met


def _meets(rule: Section, subject: str, table: Table, columns: Mapping[str, int]) -> np.ndarray:
    def column(name: object) -> int:
        by_role = isinstance(name, str) and name in columns and name not in table.headings
        return columns[str(name)] if by_role else find(rule, subject, table, name)

    if subject == "same":
        if len(pair := rule.listed(subject)) != 2:
            raise rule.wrong(subject, 'two columns, as in ["pumped", "well"]')
        one, other = (_folded(table, column(name)) for name in pair)
        return (one == other) & (one != "")
    index = column(subject)
    if isinstance(rule.get(subject), dict):
        bounds, values = rule.section(subject).allow("above", "below"), table.numbers(index, strict=False)
        low, high = (
            bounds.number(end) if end in bounds else sign * np.inf for end, sign in (("above", -1), ("below", 1))
        )
        return (low < values) & (values < high)
    wanted = rule.listed(subject)
    rows = np.isin(_folded(table, index), [str(value).strip().casefold() for value in wanted])
    if numbers := [float(value) for value in wanted if is_finite(value)]:
        rows |= np.isin(table.numbers(index, strict=False), numbers)
    return rows


def _folded(table: Table, column: int) -> np.ndarray:
    return np.array([text.casefold() for text in table.texts(column)], dtype=object)
