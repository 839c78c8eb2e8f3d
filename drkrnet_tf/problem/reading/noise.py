"""The standard deviation of each reading's noise."""

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import HUGE
from drkrnet_tf.formats.units import factor
from drkrnet_tf.problem.pumping import OF_WATER
from drkrnet_tf.problem.reading.columns import Roles
from drkrnet_tf.problem.reading.records import Records
from drkrnet_tf.problem.reading.schema import ForecastTable, ReadingTable
from drkrnet_tf.problem.reading.values import factors_of

ERROR_ROLES: Roles = {"error_mode": (), "error_min": ()}  # as ERT has them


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
        if needed:
            raise InputError(
                f"{records.table.source}: the noise is not given. Add a `sigma` or `weight` column, or set "
                f'sigma = 0.01, relative_sigma = 0.05 or sigma = "estimate" in {section.place()}.'
            )
        return np.full(len(records), np.nan)
    numbers = records.written(role) * section.scale.get(role, 1.0)
    records.refuse(
        (numbers <= 0) | (numbers >= HUGE),
        role,
        f"a {role} of {{}} cannot be used. Give one above 0, or leave the row out",
    )
    # Errors without a unit are in that of the readings, unless those were converted by `scale`.
    has_unit = "value" in records and "value" not in section.scale and role not in section.scale
    of_readings = np.abs(factors_of(records, "value", kinds)) if has_unit else np.ones(len(records))
    sigma = of_readings / numbers if by_weight else _absolute(records, values, kinds, of_readings)
    if "weight" in records:  # PEST++ takes a standard deviation where there is one, and the weight elsewhere
        sigma = np.where(np.isnan(numbers), of_readings / records.numbers("weight", blanks=True), sigma)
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
    records.refuse(
        ~np.isin(modes, ("ABS", "REL", "RELMIN")), "error_mode", "'{}' is not ABS, REL or RELMIN. Correct it"
    )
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
