"""Factors are checked against the definitions of the units."""

import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats import units
from drkrnet_tf.formats.units import Units, factor, heading_unit

FOOT = 0.3048
US_GALLON = 231 * 0.0254**3
DAY = 86400
SI = Units("m", "s")


@pytest.mark.parametrize(
    ("quantity", "sizes"),
    [
        ("length", {"Head (m a.s.l.)": 1, "head_masl": 1, "Level in m": 1, "s (m)": 1, "Wasserstand [m NHN]": 1}),
        ("length", {"HeadFt": FOOT, "Water Level, feet (LGR S/N: 12, SEN S/N: 12)": FOOT, "Depth (ft) (4711)": FOOT}),
        ("length", {"dd (in)": 0.0254, "dd_inches": 0.0254, "Drawdown[cmH2O]": 0.01, "s (ftH2O)": FOOT}),
        ("length", {"s (centimetres)": 0.01, "DRAWDOWN (MM)": 0.001, "x_km": 1000, "level (ft below TOC)": FOOT}),
        ("time", {"time_min": 60, "timemin": 60, "TimeHours": 3600, "t (d)": DAY, "Seconds": 1, "time [ms]": 0.001}),
        ("time", {"Elapsed (min since start)": 60, "Zeit in min": 60, "t/h": 3600, "time (a)": 365.25 * DAY}),
        ("rate", {"Q (l/s)": 0.001, "Q (litres/sec)": 0.001, "q_lps": 0.001, "Q (L s-1)": 0.001, "q_l_s": 0.001}),
        ("rate", {"Q (m³/day)": 1 / DAY, "q_m3d": 1 / DAY, "Q (kL/day)": 1 / DAY, "Q (cubic metres per day)": 1 / DAY}),
        ("rate", {"Q (ML/d)": 1000 / DAY, "Q (ml/min)": 1e-6 / 60, "Q (m^3/h)": 1 / 3600, "Q (cu ft/s)": FOOT**3}),
        ("rate", {"gpm": US_GALLON / 60, "Q (USgpm)": US_GALLON / 60, "Q (US gal/min)": US_GALLON / 60}),
        ("rate", {"Q (igpm)": 0.00454609 / 60, "Q (imp gal/min)": 0.00454609 / 60, "Q (bbl/d)": 42 * US_GALLON / DAY}),
        ("rate", {"Q (acre-ft/yr)": 43560 * FOOT**3 / 365.25 / DAY, "Q_cfs": FOOT**3}),
        ("conductance", {"cond (m2/d)": 1 / DAY, "C [ft²/s]": FOOT**2}),
        ("speed", {"lnK (m/d)": 1 / DAY, "ln(K) [cm/s]": 0.01}),
    ],
)
def test_a_unit_in_a_heading_has_its_size(quantity, sizes):
    found = {heading: factor(heading_unit(heading, quantity), SI.of(quantity)) for heading in sizes}
    assert found == pytest.approx(sizes, rel=1e-5)


@pytest.mark.parametrize(
    ("quantity", "headings"),
    [
        ("length", ["head", "h", "s", "Easting (UTM)", "x (EPSG:25832)", "drawdown (OW1)", "drawdown (corrected)"]),
        ("length", ["head_min", "drawdown 30 m", "head (-)"]),
        ("time", ["time", "t", "times", "Time OW1s"]),
        ("speed", ["ln(K)", "lnk"]),
    ],
)
def test_a_remark_is_no_unit(quantity, headings):
    assert [heading_unit(heading, quantity) for heading in headings] == [None] * len(headings)


@pytest.mark.parametrize(
    ("quantity", "headings"),
    [
        ("length", ["s (psi)", "Abs Pres, kPa (LGR S/N: 1)", "level_mbar", "s (Ellen)", "s (0.01 ft)", "s (min)"]),
        ("length", ["x (°)", "s (m/s)", "s (OW1) (Zoll)", "s (m2)"]),
        ("rate", ["Q (gal/min)", "rate_gal_min", "Q (MGD)", "Q (ml/d)", "Q (1000 m3/d)", "Q (m3/Tag)", "Q (m3)"]),
        ("rate", ["Q (m3/d/m)", "Q (kg/s)", "Q (10^-3 m3/s)", "Q (l)"]),
        ("time", ["time (Tage)", "time (m)"]),
    ],
)
def test_an_unknown_or_ambiguous_unit_is_refused(quantity, headings):
    for heading in headings:
        with pytest.raises(InputError, match=f"not a clear unit of {quantity}"):
            pytest.fail(f"{heading}: {heading_unit(heading, quantity)}")


def test_every_unit_that_can_be_read_has_a_size():
    lengths = {"mm": 1e-3, "cm": 1e-2, "dm": 0.1, "km": 1e3, "m": 1, "ft": FOOT, "inch": FOOT / 12, "yard": 3 * FOOT}
    times = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY, "week": 7 * DAY, "month": 2629800, "yr": 31557600}
    assert {unit: factor(unit, "m") for unit in units._LENGTHS} == pytest.approx(lengths, rel=1e-12)
    assert {unit: factor(unit, "s") for unit in units._TIMES} == pytest.approx(times, rel=1e-12)
    assert all(factor(f"{unit}/s", "m**3/s") > 0 for unit in units._VOLUMES)
