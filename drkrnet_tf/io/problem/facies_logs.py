"""Facies seen in wells. Each is a close reading of that facies' ln K."""

import numpy as np

from drkrnet_tf.io.problem.columns import NAMES, PLACE, Roles
from drkrnet_tf.io.problem.records import TABLE_KEYS, Records, read_records
from drkrnet_tf.io.problem.section import Section
from drkrnet_tf.io.tables.headings import key
from drkrnet_tf.io.tables.numbers import MISSING

CLOSENESS = 0.1  # the default sigma, as a share of the least difference between two facies
_EXAMPLE = "facies = { sand = -6.0, clay = -11.0 }"
_TELLING = ("facies", "faciescode", "lithology", "lithofacies", "hydrofacies", "rocktype")
_HEADINGS = (*_TELLING, "unit", "code")


def is_facies_log(section: Section) -> bool:
    return "facies" in section or section.text("kind", "").lower() == "facies"


def refuse_unmapped_log(records: Records) -> None:
    """A table with no readings, but with a column of facies, lacks only their ln K."""
    if "value" not in records and any(key(heading) in _TELLING for heading in records.table.headings):
        raise records.section.error("", f"the table holds facies. Give the ln K of each, as in {_EXAMPLE}.")


def read_facies_log(section: Section) -> Records:
    section.allow(*TABLE_KEYS, "kind", "facies", "sigma")
    section.choice("kind", ("facies",), "facies")
    if not isinstance(section.entries.get("facies"), dict) or not section.entries["facies"]:
        raise section.error("facies", f"give each facies' ln K as the prior has it, as in {_EXAMPLE}.")
    roles: Roles = {"name": NAMES, **PLACE, "value": _HEADINGS}
    records = read_records(section, roles, ("x", "y", "value"))
    records.column("x"), records.column("y")
    blanks = {_label(str(mark)) for mark in (*MISSING, *section.listed("missing"))} - _levels(section).keys()
    return records.without(np.isin(list(map(_label, records.texts("value"))), list(blanks)), "with no facies")


def facies_readings(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """ln K, and its sigma."""
    section, levels = records.section, _levels(records.section)
    values = np.array([levels.get(_label(text), np.nan) for text in records.texts("value")])
    known = ", ".join(section.section("facies").entries)
    records.refuse(np.isnan(values), "value", f"'{{}}' is none of {known}. Add it to `facies` in {section.place()}")
    gaps = np.diff(np.unique(list(levels.values())))
    return values, np.full(len(values), section.number("sigma", CLOSENESS * min(gaps, default=1.0), above=0))


def _levels(section: Section) -> dict[str, float]:
    table = section.section("facies")
    return {_label(name): table.number(name) for name in table.entries}


def _label(text: str) -> str:
    """A spreadsheet may write the code 1 as 1.0 or 1,0."""
    try:
        return f"{float(text.replace(',', '.')):.15g}"
    except ValueError:
        return " ".join(text.casefold().split())
