"""Every key of a problem file and of a scenario file. `docs/problem-file.md` says what they mean."""
# ruff: noqa: RUF012  (pydantic copies a mutable default for each section)

from collections.abc import Callable
from datetime import date, datetime
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, Strict, StrictInt, StrictStr, ValidationInfo, WrapValidator

from drkrnet_tf.fields.covariance import MODELS, GaussianField
from drkrnet_tf.formats.dates import ORDERS, read_zone
from drkrnet_tf.formats.units import METRES, SECONDS, symbol
from drkrnet_tf.problem.flow import FlowModel, Padding
from drkrnet_tf.problem.observations import KINDS
from drkrnet_tf.problem.reading.keys import Fault, File, Keys, Text, alternatives, is_finite, one_of, such_that, wanted

_LARGEST_LOG = 80  # exp overflows float32 beyond 88
FACIES_EXAMPLE = "facies = { sand = -6.0, clay = -11.0 }"

# Plain values

_Item = TypeVar("_Item")
_FINITE = such_that(is_finite, "a number")
_BOTH = BeforeValidator(lambda value: [value, value] if is_finite(value) else value)
_TWO = "two numbers in brackets, as in [10.0, 25.0]"

Number = Annotated[float, _FINITE, wanted("a number")]
Positive = Annotated[float, Field(gt=0), _FINITE, wanted("a number above 0")]
NotNegative = Annotated[float, Field(ge=0), _FINITE, wanted("a number of 0 or more")]
Whole = Annotated[int, Field(ge=0), _FINITE, wanted("a whole number of 0 or more")]
Count = Annotated[int, Field(ge=1), _FINITE, wanted("a whole number of 1 or more")]
Pair = Annotated[tuple[Number, Number], wanted(_TWO)]
Range = Annotated[tuple[Number, Number], _BOTH, wanted(f"a number, or {_TWO}")]
Sizes = Annotated[tuple[Positive, Positive], _BOTH, wanted(f"a number above 0, or {_TWO}")]
Flag = Annotated[bool, Field(strict=True), wanted("true or false, without quotes")]
Estimate = Annotated[Literal["estimate"], BeforeValidator(lambda word: str(word).strip().lower())]
# A list, for which one item may stand.
Several = Annotated[list[_Item], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]


def _read_as(choose: Callable[[Any], type[Keys] | None]) -> WrapValidator:
    """Validate a value as the section that `choose` picks, if any, so that only that one's faults are told."""

    def check(value: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
        section = choose(value)
        return validate(value) if section is None else section.model_validate(value, context=info.context)

    return WrapValidator(check)


def _section(section: type[Keys]) -> Callable[[Any], type[Keys] | None]:
    """For a key that holds a plain value, or else a section or a file's name. A number in quotes is no name."""

    def choose(value: Any) -> type[Keys] | None:
        is_name = isinstance(value, str) and "file" in section.model_fields and value.strip("0123456789+-.,eE ")
        return section if isinstance(value, dict) or is_name else None

    return choose


def _table_or(table: type[Keys], written: type[Keys]) -> Callable[[Any], type[Keys]]:
    """For entries that are listed in a file, or else written out."""
    return lambda value: table if isinstance(value, str) or (isinstance(value, dict) and "file" in value) else written


def _has_keys(value: Any) -> bool:
    return isinstance(value, dict) and bool(value)


# Files


class GridFile(Keys):
    file: File
    variable: Text | None = None
    layer: Annotated[Whole | StrictStr, wanted("a whole number of 0 or more")] | None = None
    scale: Number = 1.0


Values = Annotated[Number | GridFile, wanted("a grid file's name or a number"), _read_as(_section(GridFile))]


class Bounds(Keys):
    above: Number = -float("inf")
    below: Number = float("inf")


_ZONE = 'a time zone such as "Europe/Berlin", or "UTC+1" for a clock that is never changed'
_RULES = 'names in quotes, or rules such as [{ test = "B5" }, { same = ["pumped", "well"] }]'
_NAME_AS_RULE = BeforeValidator(lambda rule: {"name": rule} if rule and isinstance(rule, str) else rule)
Zone = Annotated[Text, such_that(lambda text: read_zone(str(text)), _ZONE)]
Condition = Annotated[Several[Any] | Bounds, _read_as(_section(Bounds))]
Rule = Annotated[dict[str, Condition], such_that(_has_keys, _RULES), _NAME_AS_RULE]
Column = Annotated[StrictInt | StrictStr, wanted("a column's heading in quotes, or its position from 1")]


class TableKeys(Keys):
    file: File
    sheet: Text | None = None
    layer: Text | None = None
    columns: dict[str, Column] = {}
    exclude: Several[Rule] = []
    only: Several[Rule] = []
    units: dict[str, Text] = {}
    scale: dict[str, Number] = {}
    missing: Several[Any] = []
    decimal: Annotated[Text, one_of((".", ","))] | None = None
    dates: Annotated[Text, one_of(ORDERS)] | None = None
    time_zone: Zone = ""


class Written(Keys):
    """An entry that could have come from a file. The key is listed so that a misspelling of it is recognised."""

    file: None = None


# The grid and its cells


class GridKeys(Keys):
    crs: Text | None = None
    nx: Count | None = None
    ny: Count | None = None
    layers: Count | None = None
    x: Pair | None = None
    y: Pair | None = None
    origin: Pair = (0.0, 0.0)
    cell: Sizes | None = None


Line = Annotated[list[Pair], Field(min_length=2), wanted("two or more points, as in [[0.0, 10.0], [50.0, 25.0]]")]
Straight = Annotated[tuple[Pair, Pair], wanted("two points, as in [[0.0, 10.0], [50.0, 25.0]]")]
CellValues = Annotated[
    Number | Pair | GridFile,
    wanted("a grid file's name, a number, or two numbers for the ends of a line"),
    _read_as(_section(GridFile)),
]
ListedValues = Annotated[Number | Pair, wanted("a number, or two numbers for the ends of a line")]


class Region(Written):
    x: Range | None = None
    y: Range | None = None
    line: Line | None = None

    _line_or_x = alternatives("line", "x")
    _line_or_y = alternatives("line", "y")


class FixedHeadRegion(Region):
    head: CellValues


class FixedHeadTable(TableKeys):
    head: ListedValues | None = None


class RiverRegion(Region):
    stage: CellValues
    conductance: CellValues
    bottom: CellValues | None = None


class RiverTable(TableKeys):
    stage: ListedValues | None = None
    conductance: ListedValues | None = None
    bottom: ListedValues | None = None


# Wells and tests


def _date(value: Any) -> Any:
    """A day alone, or a date in quotes, serves too."""
    return datetime.fromisoformat(str(value)) if isinstance(value, str | date) else value


Date = Annotated[datetime, Strict(), BeforeValidator(_date)]
Time = Annotated[Number | Date, wanted("a number, or a date as in 2024-05-01 09:00:00")]
_STEPS = "steps as in [[0, 0.5], [600, 0.8]], a file's name, or a number"
Rates = Annotated[
    Number | Annotated[list[tuple[Time, Number]], Field(min_length=1)] | TableKeys,
    wanted(_STEPS),
    _read_as(_section(TableKeys)),
]
Pumping = Annotated[
    NotNegative | Annotated[list[tuple[Time, NotNegative]], Field(min_length=1)] | TableKeys,
    wanted(f"{_STEPS} of 0 or more"),
    _read_as(_section(TableKeys)),
]


class Build(Keys):
    """How a well is built. Beside a table's name, these hold for the rows that have no value of their own."""

    radius: NotNegative = 0.0
    casing_radius: NotNegative = 0.0
    screen_top_depth: Number | None = None
    screen_bottom_depth: Number | None = None
    skin: Number = 0.0
    loss: NotNegative = 0.0


class WellKeys(Build, Written):
    name: Text | None = None
    well: Text | None = None
    x: Number | None = None
    y: Number | None = None
    rate: Rates | None = None
    pumping: Pumping | None = None
    slug: Number | None = None
    start: Time | None = None
    stop: Time | None = None

    _one_rate = alternatives("rate", "pumping", "slug", needed=True)
    _slug_or_stop = alternatives("slug", "stop")


class WellTable(Build, TableKeys):
    pass


Wells = Several[Annotated[WellKeys | WellTable, _read_as(_table_or(WellTable, WellKeys))]]


class OneWellTest(WellKeys):
    wells: None = None  # so that a misspelling of it is recognised
    unknown_offset: Flag = False


class ManyWellTest(Keys):
    name: Text | None = None
    wells: Wells
    unknown_offset: Flag = False


class TestTable(WellTable):
    unknown_offset: Flag = False


def _kind_of_test(value: Any) -> type[Keys]:
    written = ManyWellTest if isinstance(value, dict) and "wells" in value else OneWellTest
    return _table_or(TestTable, written)(value)


# The flow

SideValues = Annotated[
    Number | list[Number] | TableKeys, wanted("a list, a file's name or a number"), _read_as(_section(TableKeys))
]


class SideKeys(Keys):
    head: SideValues | None = None
    flux: SideValues | None = None

    _head_or_flux = alternatives("head", "flux")


Side = Annotated[SideKeys, such_that(_has_keys, "{ head = ... } or { flux = ... }; no flow is { flux = 0.0 }")]


class BoundaryKeys(Keys):
    left: Side | None = None
    right: Side | None = None
    bottom: Side | None = None
    top: Side | None = None


class PaddingKeys(Keys):
    cells: Whole | None = None
    growth: Annotated[Number, Field(ge=1, le=10), wanted("a number from 1 to 10")] = Padding.growth


def _padding(value: Any) -> Any:
    """True leaves everything to the defaults, and a number counts the rings."""
    if isinstance(value, bool):
        return {} if value else {"cells": 0}
    return value if isinstance(value, dict) else {"cells": value}


class FlowKeys(Keys):
    boundary: BoundaryKeys = Field(default_factory=BoundaryKeys)
    recharge: Values = 0.0
    source: Values = 0.0
    thickness: Values = 1.0
    storage: Values | None = None
    specific_yield: Values | None = None
    anisotropy: Positive = FlowModel.anisotropy
    drainage_time: NotNegative = FlowModel.drainage_time
    drainage_spread: NotNegative = FlowModel.drainage_spread
    lag: NotNegative = FlowModel.lag
    leakance: Values | None = None
    leakage_head: Values | None = None
    barrier: Straight | None = None
    recharge_boundary: Straight | None = None
    unconfined: Flag = False
    base: Values | None = None
    active: Values = 1.0
    idomain: Values = 1.0
    inactive: Several[Annotated[Region | TableKeys, _read_as(_table_or(TableKeys, Region))]] = []
    fixed_heads: Several[
        Annotated[FixedHeadRegion | FixedHeadTable, _read_as(_table_or(FixedHeadTable, FixedHeadRegion))]
    ] = []
    rivers: Several[Annotated[RiverRegion | RiverTable, _read_as(_table_or(RiverTable, RiverRegion))]] = []
    wells: Wells = []
    padding: Annotated[PaddingKeys, BeforeValidator(_padding)] = Field(default_factory=PaddingKeys)

    _one_recharge = alternatives("recharge", "source")
    _one_edge = alternatives("barrier", "recharge_boundary")
    _one_outline = alternatives("active", "idomain")


# Readings


class ForecastTable(TableKeys):
    screen_top_depth: Number | None = None
    screen_bottom_depth: Number | None = None
    kind: Annotated[Text, one_of(KINDS)] | None = None
    test: Text | None = None
    time: Number | None = None
    group: Text | None = None
    sigma: Annotated[Positive | Estimate, wanted('"estimate" or a number above 0')] | None = None


class ReadingTable(ForecastTable):
    name: Text | None = None
    x: Number | None = None
    y: Number | None = None
    reads: Annotated[Text, one_of(("level", "depth", "drawdown"))] | None = None
    static_level: Number | None = None
    relative_sigma: Annotated[Positive, Field(le=1), wanted("a number that is a fraction: 5% is 0.05")] | None = None
    bins_per_decade: Whole | None = None
    skip_first: NotNegative = 0.0
    facies: None = None  # so that a misspelling of it is recognised


def _levels(levels: Any) -> Any:
    if not _has_keys(levels):
        raise Fault(f"give each facies' ln K as the prior has it, as in {FACIES_EXAMPLE}.")
    return levels


class FaciesLog(TableKeys):
    kind: Annotated[Text, one_of(("facies",))] = "facies"
    facies: Annotated[dict[str, Number], BeforeValidator(_levels)] = Field({}, validate_default=True)
    sigma: Positive | None = None


def _kind_of_readings(value: Any) -> type[Keys]:
    is_log = isinstance(value, dict) and ("facies" in value or str(value.get("kind")).strip().lower() == "facies")
    return FaciesLog if is_log else ReadingTable


# What is unknown

Spread = Annotated[NotNegative | Estimate, wanted('"estimate" or a number of 0 or more')]


class CovarianceKeys(Keys):
    mean_std: NotNegative = 0.0
    lengths: Annotated[Sizes | Estimate, wanted('"estimate", or one or two numbers above 0')] | None = None
    model: Annotated[Text, one_of(MODELS)] = GaussianField.model
    angle: Number = 0.0


class PriorKeys(CovarianceKeys):
    mean: Annotated[
        Number, Field(ge=-_LARGEST_LOG, le=_LARGEST_LOG), wanted("a number that is the mean of ln K, not of K")
    ]
    variance: Spread


class UnknownKeys(CovarianceKeys):
    name: Text
    scales: Several[Text] = []
    shifts: Several[Text] = []
    varies: Annotated[Text, one_of(("uniform", "zone", "cell", "layer", "period"))] = "uniform"
    zones: GridFile | None = None
    std: Spread = 0.0
    bounds: Pair | None = None
    prior: File | None = None
    layers: Several[Count] = []
    periods: Count | None = None
    layer_correlation: Annotated[Number, Field(ge=0, lt=1), wanted("a number from 0 to below 1")] = 0.0

    _one_target = alternatives("scales", "shifts", needed=True)
    _one_prior = alternatives("std", "prior", needed=True)


Share = Annotated[NotNegative, Field(le=1), wanted("a number that is a fraction: 5% is 0.05")]


class InstrumentKeys(Keys):
    rate_error: Share | None = None
    sensor_error: Share | None = None
    clock_error: NotNegative | None = None


class UnitKeys(Keys):
    length: Annotated[Text, AfterValidator(symbol), one_of(METRES)] | None = None
    time: Annotated[Text, AfterValidator(symbol), one_of(SECONDS)] | None = None


def _places_wells(value: Any) -> Any:
    if isinstance(value, dict) and ("rate" in value or "pumping" in value):
        raise Fault("[wells] names a table of the wells' places. A well that runs belongs in [[flow.wells]].")
    return value


class ProblemFile(Keys):
    title: Text = ""
    start: Annotated[Date, wanted("a date, as in 2024-05-01 09:00:00")] | None = None
    time_zone: Zone = ""
    units: UnitKeys = Field(default_factory=UnitKeys)
    grid: GridKeys = Field(default_factory=GridKeys)
    wells: Several[Annotated[WellTable, BeforeValidator(_places_wells)]] = []
    flow: FlowKeys = Field(default_factory=FlowKeys)
    tests: Several[Annotated[OneWellTest | ManyWellTest | TestTable, _read_as(_kind_of_test)]] = []
    observations: Several[Annotated[ReadingTable | FaciesLog, _read_as(_kind_of_readings)]] = []
    forecasts: Several[ForecastTable] = []
    derived: Annotated[dict[str, Text], wanted('a [derived] section of formulas, as in rise = "a - b"')] = {}
    instruments: InstrumentKeys = Field(default_factory=InstrumentKeys)
    prior: PriorKeys | None = None
    unknowns: Several[UnknownKeys] = []


# A scenario


class ChangedWell(Written):
    name: Text
    rate: Number | None = None
    pumping: NotNegative | None = None
    radius: NotNegative = 0.0
    x: None = None  # so that a misspelling of these is recognised
    y: None = None

    _one_rate = alternatives("rate", "pumping", needed=True)


def _kind_of_change(value: Any) -> type[Keys]:
    if isinstance(value, dict) and ("start" in value or "stop" in value):
        raise Fault("a scenario is steady. For drawdown in time, add a test to the problem, and [forecasts] of it.")
    is_placed = isinstance(value, dict) and ("x" in value or "y" in value)
    return _table_or(WellTable, WellKeys if is_placed else ChangedWell)(value)


class PointKeys(Written):
    name: Text = ""
    x: Number
    y: Number


class ThresholdKeys(Keys):
    quantity: Annotated[Text, one_of(("head", "drawdown"))]
    below: Number | None = None
    above: Number | None = None

    _one_level = alternatives("below", "above", needed=True)


class ScenarioFile(Keys):
    title: Text = ""
    time: Positive | None = None
    wells: Several[Annotated[WellKeys | ChangedWell | WellTable, _read_as(_kind_of_change)]] = []
    recharge: Values = 0.0
    points: Several[Annotated[PointKeys | TableKeys, _read_as(_table_or(TableKeys, PointKeys))]] = []
    threshold: ThresholdKeys | None = None
