"""Facies seen in wells. Each is a close reading of that facies' ln K."""

import numpy as np

from drkrnet_tf.formats.tables.headings import key
from drkrnet_tf.formats.tables.numbers import MISSING
from drkrnet_tf.problem.reading.columns import NAMES, PLACE, Roles
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import FACIES_EXAMPLE, FaciesLog

CLOSENESS = 0.1  # the default sigma, as a share of the least difference between two facies
_TELLING = ("facies", "faciescode", "lithology", "lithofacies", "hydrofacies", "rocktype")
_HEADINGS = (*_TELLING, "unit", "code")


def refuse_unmapped_log(records: Records) -> None:
    """A table with no readings, but with a column of facies, lacks only their ln K."""
    if "value" not in records and any(key(heading) in _TELLING for heading in records.table.headings):
        raise records.section.error("", f"the table holds facies. Give the ln K of each, as in {FACIES_EXAMPLE}.")


def read_facies_log(section: FaciesLog) -> Records:
    roles: Roles = {"name": NAMES, **PLACE, "value": _HEADINGS}
    records = read_records(section, roles, ("x", "y", "value"))
    blanks = {_label(str(mark)) for mark in (*MISSING, *section.missing)} - _levels(section).keys()
    return records.without(np.isin(list(map(_label, records.texts("value"))), list(blanks)), "with no facies")


def facies_readings(section: FaciesLog, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """ln K, and its sigma."""
    levels = _levels(section)
    values = np.array([levels.get(_label(text), np.nan) for text in records.texts("value")])
    known = ", ".join(section.facies)
    records.refuse(np.isnan(values), "value", f"'{{}}' is none of {known}. Add it to `facies` in {section.place()}")
    gaps = np.diff(np.unique(list(levels.values())))
    return values, np.full(len(values), section.sigma or CLOSENESS * min(gaps, default=1.0))


def _levels(section: FaciesLog) -> dict[str, float]:
    return {_label(name): level for name, level in section.facies.items()}


def _label(text: str) -> str:
    """A spreadsheet may write the code 1 as 1.0 or 1,0."""
    try:
        return f"{float(text.replace(',', '.')):.15g}"
    except ValueError:
        return " ".join(text.casefold().split())
