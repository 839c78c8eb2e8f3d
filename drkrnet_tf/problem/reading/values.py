"""The values in a table of readings, without the rows that other programs mean as something else."""

import numpy as np

from drkrnet_tf.fields.grid import HUGE, MARKS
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


def measured_values(records: Records) -> np.ndarray:
    """The readings, with NaN for an empty cell or a placeholder."""
    values = records.numbers("value", blanks=True)
    written = values / (records.section.scale.get("value", 1.0) or 1.0)
    unset = _among(written, _UNSET) | (np.abs(written) >= HUGE)
    doubtful = _among(written, _DOUBTFUL)
    others = written[np.isfinite(written) & ~unset & ~doubtful]
    if others.size:
        gap = np.maximum(others.min() - written, written - others.max())
        unset |= doubtful & (gap > np.maximum(3 * np.ptp(others), np.abs(written) / 2))
    return np.where(unset, np.nan, values)


def _among(values: np.ndarray, marks: tuple[float, ...]) -> np.ndarray:
    """In single precision, as many programs hold them."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(marks, np.float32))
