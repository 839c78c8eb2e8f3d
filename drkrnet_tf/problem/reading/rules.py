"""The `only` and `exclude` rules that choose a table's rows."""

from collections.abc import Mapping

import numpy as np

from drkrnet_tf.formats.tables import Table
from drkrnet_tf.problem.reading.columns import find
from drkrnet_tf.problem.reading.keys import cannot_use, is_finite
from drkrnet_tf.problem.reading.schema import Bounds, TableKeys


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
                one, other = (_folded(table, column(place, name)) for name in condition)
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
    rows = np.isin(_folded(table, column), [str(value).strip().casefold() for value in condition])
    if numbers := [value for value in condition if is_finite(value)]:
        rows |= np.isin(table.numbers(column, strict=False), np.array(numbers, float))
    return rows


def _folded(table: Table, column: int) -> np.ndarray:
    return np.array([text.casefold() for text in table.texts(column)], dtype=object)
