"""The values in a table of readings, without the rows that other programs mean as something else."""

import re

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import HUGE, MARKS
from drkrnet_tf.problem.pumping import OF_WATER
from drkrnet_tf.problem.reading.columns import Roles
from drkrnet_tf.problem.reading.records import Records

PEST_ROLES: Roles = {"weight": ("wt",), "obgnme": ("obsgroup",)}
# PEST++ takes the values in groups whose names start so as bounds, and PEST those in the last as regularisation.
_NOT_MEASURED = ("l_", "less", "<@", "g_", "greater", ">@", "regul")
_UNSET = (*MARKS, 1e10)  # pyEMU gives 1e10 to an observation that has no value yet
# Marks of loggers, well logs, integer files and dry MODFLOW cells, which could also be true readings.
_DOUBTFUL = (
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535, 2**31 - 1),
    *(-99, -99.9, -99.99, -777, -888, -999.25, -6999, -7999, -8888, -9999.9, -9999.99, -999999, -32767, -32768),
    *(-(2**31), -1e10),
)
_BOUND = re.compile(r"[<>\u2264\u2265]=?( ?[\d.,]+)?$|(well )?(dry|trocken|flowing)\W*$", re.IGNORECASE)
_BOUND_IN_REMARK = re.compile(r"\b(dry|flowing)\b(?! (season|weather|year|period|spell))|[:,] ?[<>]$", re.IGNORECASE)
_REMARKS = re.compile(r"remark|comment|note|status|flag|qual|_cd", re.IGNORECASE)


def measured_rows(records: Records) -> Records:
    """PEST leaves a reading out by giving it no weight, and marks a bound by its group."""
    if "weight" in records:
        weights = records.numbers("weight", blanks=True)
        records.refuse(weights < 0, "weight", "{} is negative. Give 1 / sigma, or 0 to leave the reading out")
        records = records.without(weights == 0, "with a weight of 0")
    if "obgnme" in records:
        bounds = np.array([group.casefold().startswith(_NOT_MEASURED) for group in records.texts("obgnme")])
        records = records.without(bounds, "whose PEST group marks a bound or regularisation, not a measurement")
    return records


def refuse_bounds(records: Records) -> None:
    """A level beside the word `dry`, or a `<`, is where the water was not."""
    table = records.table
    for column in records.spare_columns(lambda heading, _: not re.search("season|weather|period", heading.lower())):
        texts = table.texts(column)
        is_remark = _REMARKS.search(table.label(column))
        marks = [
            text for text in dict.fromkeys(texts) if _BOUND.match(text) or (is_remark and _BOUND_IN_REMARK.search(text))
        ]
        if marks:
            raise InputError(
                f"{table.place(texts.index(marks[0]), column)}: {marks[0][:40]!r} makes the reading a bound, which "
                f"cannot be used. Leave such rows out with exclude = [{{ {table.label(column)} = {marks[:5]} }}] in "
                f"{records.section.place()}, or reword the remark."
            )


def without_marks(written: np.ndarray) -> np.ndarray:
    """The numbers, with NaN for those that stand for none."""
    unset = _among(written, _UNSET) | (np.abs(written) >= HUGE)
    doubtful = _among(written, _DOUBTFUL)
    others = written[np.isfinite(written) & ~unset & ~doubtful]
    if others.size:
        gap = np.maximum(others.min() - written, written - others.max())
        unset |= doubtful & (gap > np.maximum(3 * np.ptp(others), np.abs(written) / 2))
    return np.where(unset, np.nan, written)


def in_units(records: Records, written: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Readings in the problem's units. Those of a simulator's own kinds are only scaled."""
    values = written * factors_of(records, "value", kinds)
    cores = kinds == "lnk"
    if (
        cores.any()
        and "value" not in records.section.scale
        and (cores.all() or records.unit_column("value") is not None)
    ):
        values[cores] += np.log(records.keeping(cores).factors("value", "speed"))
    return values


def factors_of(records: Records, role: str, kinds: np.ndarray) -> np.ndarray:
    """What converts each row's reading, or its sigma."""
    factors = records.factors(role, None)
    if (water := np.isin(kinds, OF_WATER)).any():
        factors[water] = records.keeping(water).factors(role, "length")
    return factors


def _among(values: np.ndarray, marks: tuple[float, ...]) -> np.ndarray:
    """In single precision, as many programs hold them."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(marks, np.float32))
