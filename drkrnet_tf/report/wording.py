"""The names and numbers that the report, the figures and the terminal share."""

import numpy as np

from drkrnet_tf.formats.units import SECONDS, Units
from drkrnet_tf.problem.flow import SIDES, FlowModel, NoFlow
from drkrnet_tf.problem.observations import KINDS
from drkrnet_tf.problem.unknowns import SHIFTED, Unknown

QUANTITIES = {"K": "Hydraulic conductivity", "T": "Transmissivity", "S": "Storativity", "Sy": "Specific yield"}
TARGETS = {
    "recharge": "recharge",
    "storage": "storativity",
    "specific_yield": "specific yield",
    "anisotropy": "ratio Kz / Kh",
    "drainage_time": "water table's delay",
    "drainage_spread": "spread of the water table's delays",
    "leakance": "leakance",
    "rivers.conductance": "river conductance",
    "rivers.stage": "river stage",
    "wells.rate": "wells' rates",
    "wells.skin": "skin",
    "wells.loss": "well loss",
    "wells.casing": "casing's area",
    "wells.lag": "time lag",
    "fixed_heads": "fixed heads",
    **{f"boundary.{side}": f"head on the {side} side" for side in SIDES},
}
UNITS = {
    "K": "{length}/{time}",
    "T": "{length}²/{time}",
    **dict.fromkeys(("time", "drainage_time", "wells.lag"), "{time}"),
    "area": "{length}²",
    "inflow": "{length}²/{time}",
    "recharge": "{length}/{time}",
    "leakance": "1/{time}",
    "rivers.conductance": "{length}²/{time}",
    "wells.rate": "{length}³/{time}",
    **dict.fromkeys(("length", "head", "drawdown", *SHIFTED), "{length}"),
    "wells.skin": "",
}


def unit_of(quantity: str, units: Units) -> str:
    """Such as "m/s", for a key of UNITS. It is empty for any other, or if the problem does not state its units."""
    pattern = UNITS.get(quantity, "")
    if ("{length}" in pattern and not units.length) or ("{time}" in pattern and not units.time):
        return ""
    return pattern.format(length=units.length, time=units.time)


def with_unit(value: str, quantity: str, units: Units) -> str:
    """Such as "12 m"."""
    return f"{value} {unit_of(quantity, units)}".strip()


def labelled(label: str, quantity: str, units: Units) -> str:
    """Such as "Head (m)"."""
    unit = unit_of(quantity, units)
    return f"{label} ({unit})".strip() if unit else label


def field_symbol(flow: FlowModel | NoFlow) -> str:
    """T where the thickness is 1, since the field is then the logarithm of transmissivity, and otherwise K."""
    if not isinstance(flow, FlowModel) or flow.has_steady_water_table:
        return "K"
    return "T" if np.all(flow.thickness[flow.active] == 1) else "K"


def kind_name(kind: str) -> str:
    """A kind of reading as a heading. The name of a user's own group stays as it is."""
    return "ln K" if kind == "lnk" else kind.capitalize() if kind in KINDS else str(kind)


def effect_of(unknown: Unknown) -> str:
    """Such as "factor on the recharge"."""
    target = " and ".join(TARGETS.get(target, target) for target in unknown.targets)
    return f"factor on the {target}" if unknown.is_factor else f"shift of the {target}"


def number(value: float, spec: str = ".3g") -> str:
    """`value` in the format `spec`. A general format gives 1260 and 4.8e-04, and not 1.26e+03 and 0.00048."""
    if not np.isfinite(value):
        return "n/a"
    text = f"{value:z{spec}}"
    rounded = float(text) if spec.endswith("g") else 0.0
    if 0 < abs(rounded) < 1e-3:
        return np.format_float_scientific(rounded, trim="-")
    if 1 <= abs(rounded) < 1e6:
        return np.format_float_positional(rounded, trim="-")
    return text


def resolving(step: float) -> str:
    """A format that shows a tenth of `step`, so that heads of 312 m keep their millimetres."""
    if not 0 < step < np.inf:
        return ".6g"
    return f".{max(0, 1 - int(np.floor(np.log10(step))))}f"


def span(values: np.ndarray, spec: str = ".3g") -> str:
    """The least and the greatest of `values`, or one number if they look the same."""
    return " to ".join(dict.fromkeys(number(value, spec) for value in (np.min(values), np.max(values))))


def duration_in_words(time: float, units: Units) -> str:
    """Such as "3.5 yr", in the largest unit of which there is at least one. Without units, it is a bare number."""
    if units.time is None:
        return number(time)
    seconds = time * SECONDS[units.time]
    unit = max((unit for unit, size in SECONDS.items() if size <= seconds), key=SECONDS.__getitem__, default="s")
    return f"{number(seconds / SECONDS[unit])} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
