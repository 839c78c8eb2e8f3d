"""The standard deviation of each reading's noise."""

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables.headings import unit
from drkrnet_tf.problem.reading.columns import Roles
from drkrnet_tf.problem.reading.records import Records
from drkrnet_tf.problem.reading.schema import ForecastTable, ReadingTable

ERROR_ROLES: Roles = {"error_mode": (), "error_min": ()}  # as ERT has them


def read_sigma(section: ForecastTable, records: Records, values: np.ndarray, needed: bool) -> np.ndarray:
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
    numbers = records.numbers(role, blanks=True)
    records.refuse(numbers <= 0, role, f"a {role} of {{}} cannot be used. Give one above 0, or leave the row out")
    sigma = 1 / numbers if by_weight else _absolute(records, numbers, values)
    if "weight" in records:  # PEST++ takes a standard deviation where there is one, and the weight elsewhere
        sigma = np.where(np.isnan(numbers), 1 / records.numbers("weight", blanks=True), sigma)
    if needed:
        records.refuse(np.isnan(sigma), role, "the number is missing. Fill it in, or leave the row out")
    return sigma


def _absolute(records: Records, errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """ERT's errors are absolute, relative, or relative with a floor."""
    _require_one_unit(records)
    if "error_mode" not in records:
        return errors
    modes = np.array([text.upper() or "ABS" for text in records.texts("error_mode")])
    records.refuse(
        ~np.isin(modes, ("ABS", "REL", "RELMIN")), "error_mode", "'{}' is not ABS, REL or RELMIN. Correct it"
    )
    floors = np.zeros(len(records))
    if "RELMIN" in modes:
        floors = np.where(modes == "RELMIN", records.numbers("error_min", blanks=True), 0.0)
        records.refuse(np.isnan(floors), "error_min", "RELMIN needs the least error. Fill it in")
    shares = errors / (records.section.scale.get("sigma") or 1.0)  # a share has no unit to convert
    return np.where(modes == "ABS", errors, np.maximum(shares * np.abs(values), floors))


def _level(section: ForecastTable, records: Records, values: np.ndarray) -> np.ndarray:
    relative = section.relative_sigma if isinstance(section, ReadingTable) else None
    if section.sigma == "estimate":
        if relative:
            raise section.error("", '`relative_sigma` and sigma = "estimate" are alternatives. Remove one of them.')
        return np.full(len(records), np.nan)
    if relative is None:
        return np.full(len(records), section.sigma)
    return np.hypot(section.sigma or 0.0, relative * values)


def _require_one_unit(records: Records) -> None:
    own, readings = unit(records.heading("sigma")), unit(records.heading("value"))
    if own == "%":
        raise InputError(
            f"{records.table.source}: column {records.heading('sigma')!r} is a percentage. Give sigma in the unit of "
            f"the readings, or set relative_sigma in {records.section.place()}."
        )
    if own and readings and own != readings and not {"sigma", "value"} & set(records.section.scale):
        raise InputError(
            f"{records.table.source}: the readings are in {readings} and sigma is in {own}. Convert one of them in "
            f"{records.section.place()}, as in scale = {{ sigma = 0.001 }}."
        )
