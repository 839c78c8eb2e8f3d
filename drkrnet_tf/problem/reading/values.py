"""The values in a table of readings, and their noise, without the rows that other programs mean as something else."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import HUGE, MARKS
from drkrnet_tf.formats.tables.table import MISSING, key
from drkrnet_tf.formats.units import factor
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.pumping import OF_WATER
from drkrnet_tf.problem.reading.bounds import marked, refuse_bounds_beside, with_bounds_apart
from drkrnet_tf.problem.reading.columns import NAMES, PLACE
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import FACIES_EXAMPLE, FaciesLog, ForecastTable, ReadingTable

_UNSET = (*MARKS, 1e10)  # pyEMU gives 1e10 to an observation that has no value yet
# Marks of loggers, well logs, integer files and dry MODFLOW cells, which could also be true readings.
_DOUBTFUL = (
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535, 2**31 - 1),
    *(-99, -99.9, -99.99, -777, -888, -999.25, -6999, -7999, -8888, -9999.9, -9999.99, -999999, -32767, -32768),
    *(-(2**31), -1e10),
)
CLOSENESS = 0.1  # the default sigma, as a share of the least difference between two facies
_TELLING = ("facies", "faciescode", "lithology", "lithofacies", "hydrofacies", "rocktype")


def measured_rows(records: Records, need_values: bool) -> Records:
    """The rows that are measurements. PEST leaves one out by giving it no weight."""
    if need_values and "value" not in records and any(key(heading) in _TELLING for heading in records.table.headings):
        raise records.section.error("", f"the table holds facies. Give the ln K of each, as in {FACIES_EXAMPLE}.")
    if "weight" in records:
        weights = records.numbers("weight", blanks=True)
        records.refuse(weights < 0, "weight", "{} is negative. Give 1 / sigma, or 0 to leave the reading out")
        records = records.without(weights == 0, "with a weight of 0")
    if "obgnme" in records:
        is_penalty = np.array([group.startswith("regul") for group in records.folded("obgnme")])
        records = records.without(is_penalty, "whose PEST group marks regularisation, not a measurement")
    if "value" in records and isinstance(records.section, ReadingTable):
        records = with_bounds_apart(records)
    if need_values:
        is_unread = np.isnan(without_marks(records.written("value"))) & ~marked(records, "dry")
        records = records.without(is_unread, "with no reading")
        refuse_bounds_beside(records)
    return records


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
    is_unit_theirs = cores.all() or records.unit_column("value") is not None
    if cores.any() and is_unit_theirs and "value" not in records.section.scale:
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


def read_sigma(
    section: ForecastTable, records: Records, values: np.ndarray, kinds: np.ndarray, needed: bool
) -> np.ndarray:
    """A level in the problem file outranks a sigma column, which outranks a weight column. NaN is to be estimated."""
    by_weight = "sigma" not in records or (records.is_mapped("weight") and not records.is_mapped("sigma"))
    role = "weight" if by_weight else "sigma"
    if "sigma" in section or "relative_sigma" in section:
        if role in records:
            column = records.table.label(records.column(role))
            records.note(f"the noise is that set in {section.within()}, not that in column {column}.")
        return _level(section, records, values)
    if role not in records:
        if needed and not section.site.is_for_diagnosis:
            raise InputError(
                f"{records.table.source}: the noise is not given. Add a `sigma` or `weight` column, or set "
                f'sigma = 0.01, relative_sigma = 0.05 or sigma = "estimate" in {section.place()}.'
            )
        return np.full(len(records), np.nan)
    numbers = records.written(role) * section.scale.get(role, 1.0)
    is_unusable = (numbers <= 0) | (numbers >= HUGE)
    records.refuse(is_unusable, role, f"a {role} of {{}} cannot be used. Give one above 0, or leave the row out")
    # Errors without a unit are in that of the readings, unless those were converted by `scale`.
    has_unit = "value" in records and "value" not in section.scale and role not in section.scale
    of_readings = np.abs(factors_of(records, "value", kinds)) if has_unit else np.ones(len(records))
    sigma = of_readings / numbers if by_weight else _absolute(records, values, kinds, of_readings)
    if "weight" in records:  # PEST++ takes a standard deviation where there is one, and the weight elsewhere
        sigma = np.where(np.isnan(numbers), of_readings / records.numbers("weight", blanks=True), sigma)
    if "bound" in records and np.isfinite(sigma).any():  # a bound's own is often left empty
        sigma = np.where(np.isnan(sigma) & ~marked(records, ""), np.nanmedian(sigma), sigma)
    if needed:
        records.refuse(np.isnan(sigma), role, "the number is missing. Fill it in, or leave the row out")
    return sigma


def _absolute(records: Records, values: np.ndarray, kinds: np.ndarray, of_readings: np.ndarray) -> np.ndarray:
    """ERT's errors are absolute, relative, or relative with a floor."""
    if "%" in records.heading("sigma") + "".join(records.row_of_units("sigma")):
        raise InputError(
            f"{records.table.source}: column {records.heading('sigma')!r} is a percentage. Give sigma in the unit of "
            f"the readings, or set relative_sigma in {records.section.place()}."
        )
    written = records.written("sigma")
    errors = written * factors_of(records, "sigma", kinds)
    water = np.isin(kinds, OF_WATER)
    own = records.keeping(water).stated_unit("sigma", "length") if water.any() else None
    if own is None and records.unit_column("sigma") is None:
        errors *= of_readings
    elif own and not records.section.site.units.length and "value" in records and not records.section.scale:
        errors *= factor(own, records.stated_unit("value", "length") or own)
    if "error_mode" not in records:
        return errors
    modes = np.array([text.upper() or "ABS" for text in records.texts("error_mode")])
    is_known = np.isin(modes, ("ABS", "REL", "RELMIN"))
    records.refuse(~is_known, "error_mode", "'{}' is not ABS, REL or RELMIN. Correct it")
    floors = np.zeros(len(records))
    if "RELMIN" in modes:
        floors = np.where(modes == "RELMIN", of_readings * records.numbers("error_min", blanks=True), 0.0)
        records.refuse(np.isnan(floors), "error_min", "RELMIN needs the least error. Fill it in")
    return np.where(modes == "ABS", errors, np.maximum(written * np.abs(values), floors))


def _level(section: ForecastTable, records: Records, values: np.ndarray) -> np.ndarray:
    relative = section.relative_sigma if isinstance(section, ReadingTable) else None
    if section.sigma == "estimate":
        if relative:
            raise section.error("", '`relative_sigma` and sigma = "estimate" are alternatives. Remove one of them.')
        return np.full(len(records), np.nan)
    if relative is None:
        return np.full(len(records), section.sigma)
    return np.hypot(section.sigma or 0.0, relative * values)


def read_facies(section: FaciesLog, earlier: int) -> tuple[Observations, Records]:
    """Readings of ln K, and their rows. `earlier` counts the readings of other tables."""
    records = read_records(section, {"name": NAMES, **PLACE, "value": (*_TELLING, "unit", "code")}, ("x", "y", "value"))
    levels = {_label(name): level for name, level in section.facies.items()}
    blanks = {_label(str(mark)) for mark in (*MISSING, *section.missing)} - levels.keys()
    records = records.without(np.array([_label(text) in blanks for text in records.texts("value")]), "with no facies")
    values = np.array([levels.get(_label(text), np.nan) for text in records.texts("value")])
    known = ", ".join(section.facies)
    records.refuse(np.isnan(values), "value", f"'{{}}' is none of {known}. Add it to `facies` in {section.place()}")
    gaps = np.diff(np.unique(list(levels.values())))
    sigma = np.full(len(records), section.sigma or CLOSENESS * min(gaps, default=1.0))
    points = Observations.heads_at(records.names("obs", earlier), *records.places())
    return replace(points, value=values, sigma=sigma, kind=np.full(len(records), "lnk")), records


def _label(text: str) -> str:
    """A spreadsheet may write the code 1 as 1.0 or 1,0."""
    try:
        return f"{float(text.replace(',', '.')):.15g}"
    except ValueError:
        return " ".join(text.casefold().split())
