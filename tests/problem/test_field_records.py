"""Files as they come from the field. Each gives its right numbers, or is refused with the mend."""
# ruff: noqa: E501  (one case a line)

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import exp1

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.pumping import all_series, merged_steps
from drkrnet_tf.problem.reading import read_problem
from drkrnet_tf.problem.reading.candidates import read_candidates

WELLS = "name,x,y,radius\nPW,0,0,0.1\nA,20,0,\nB,0,35,\nA-deep,20,0,\n"
START = "start = 2025-06-17 08:00:00"
FOOT = 0.3048


@pytest.fixture
def site(tmp_path):
    def site(table, keys="", *, test=f"pumping = 0.004\n{START}", top="", sigma="sigma = 0.005", **files):
        tests = '[tests]\nfile = "tests.csv"' if "tests" in files else f'[[tests]]\nname = "PW"\n{test}'
        problem = (
            f'{top}\nwells = "wells.csv"\nunits = {{ length = "m", time = "s" }}\nflow = {{ storage = 1e-3 }}\n'
            f'{tests}\n[observations]\nfile = "readings.csv"\n{sigma}\n{keys}\n'
        )
        (tmp_path / "problem.toml").write_text(problem)
        for name, text in ({"wells": WELLS, "readings": table} | files).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        return read_problem(tmp_path / "problem.toml")

    return site


def read_as(problem):
    return np.array([problem.observations.detail("time"), problem.observations.value])


def schedule(problem):
    return problem.flow.tests[0].wells[0].schedule


# Units


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("well,time (min),drawdown (cm)\nA,2,10\nA,4,25", ""),
        ("well,time,drawdown\n,min,cm\nA,2,10\nA,4,25", ""),
        ("well,time,drawdown\n-,[min],[cm]\nA,2,10\nA,4,25", ""),
        ("well,time,drawdown\n#,min,cm\nA,2,10\nA,4,25", ""),
        (",min,cm\nwell,time,drawdown\nA,2,10\nA,4,25", ""),
        ("well,time,drawdown\n,,cm\nA,120,10\nA,240,25", ""),
        ("well time drawdown\n(min) (cm)\nA 2 10\nA 4 25", ""),
        ("# time in minutes, drawdown in cm\nwell,time,drawdown\nA,2,10\nA,4,25", ""),
        ("Units: cm\nTime unit: min\nwell,time,drawdown\nA,2,10\nA,4,25", ""),
        ("Units: cm, m3/d and minutes\nwell,time,drawdown\nA,2,10\nA,4,25", ""),
        ("well,time,time unit,drawdown,unit\nA,2,min,10,cm\nA,240,s,250,mm", ""),
        ("well,elapsed,elapsed_unit,drawdown,drawdown_units\nA,2,min,10,cm\nA,240,s,250,mm", ""),
        ("well,time,drawdown\nA,2,10\nA,4,25", 'units = { time = "min", value = "cm" }'),
        ("well,time (min),drawdown (cm)\nA,2,10\nA,4,25", "scale = { time = 60, value = 0.01 }"),
        ("well,time (min),drawdown (cm)\nA,2,-10\nA,4,-25", "scale = { value = -1 }"),
        ("well,time (min),drawdown (kPa)\nA,2,1\nA,4,2.5", "scale = { value = 0.1 }"),
        ("well,time (min),drawdown (cm)\nA,2,5\nA,4,12.5", 'scale = { value = 0.02 }\nunits = { value = "m" }'),
        ("time,drawdown,well\npump started late,,\n120,0.1,A\n240,0.25,A", ""),
    ],
)
def test_units_are_converted_once_wherever_they_stand(site, table, keys):
    assert_allclose(read_as(site(table, keys)), [[120, 240], [0.1, 0.25]])


@pytest.mark.parametrize("errors", ["sigma\nA,60,10,0.5", "sigma (mm)\nA,60,10,5", "weight\nA,60,10,2"])
def test_errors_follow_the_unit_of_their_readings(site, errors):
    assert_allclose(site(f"well,time,drawdown (cm),{errors}", sigma="").observations.sigma, [0.005])


def test_ln_k_in_another_unit_is_shifted(site):
    seen = site("well,time,kind,value,unit\nA,60,drawdown,10,cm\nB,,lnk,2,m/d").observations
    assert_allclose(seen.value, [0.1, 2 - np.log(86400)])


# Time


@pytest.mark.parametrize(
    ("columns", "first", "second", "settings"),
    [
        ("date,time", "17.06.2025,08.10.00", "17.06.2025,20.10.00", {}),
        ("date,time,AM/PM", "2025-06-17,08:10,AM", "2025-06-17,08:10,PM", {}),
        ("date,time,ms", "6/17/25,08:09:59 am,1000", "6/17/25,8:10:00 p.m.,0", {}),
        ("date,time", "45825,08:10", "45825,20:10", {}),
        ("date,time", "20250617,08:10", "20250617,20:10", {}),
        ("date,time", "2025-06-17 00:00:00,08:10", "2025-06-17 00:00:00,20:10", {}),
        ("date", "25/06/17 08:10", "25/06/17 20:10", {"keys": 'dates = "year first"'}),
        ("date", "17/06/98 08:10", "17/06/98 20:10", {"test": "pumping = 1\nstart = 1998-06-17 08:00:00"}),
        ("date", "2025-06-17 12:00", "2025-06-17 24:00", {"test": "pumping = 1\nstart = 2025-06-17 11:50:00"}),
        ("date", "2025-06-17 08:10 CEST", "2025-06-17 20:10 CEST", {}),
        ("date", "2025-06-17 08:10 GMT+2", "6/17/2025 1:10:00 PM -05:00", {"test": f"pumping = 1\n{START}+02:00"}),
        ("date (UTC)", "2025-06-17 06:10", "2025-06-17 18:10", {"top": 'time_zone = "Europe/Berlin"'}),
        ("date", "2025-06-17 07:10", "2025-06-17 19:10", {"top": 'time_zone = "Europe/Berlin"', "keys": 'time_zone = "UTC+1"'}),
        ("date,utc offset", "2025-06-17 09:10,1", "2025-06-17 15:10,-5", {"top": 'time_zone = "UTC"'}),
        ("date,seconds", "2025-06-17 08:10:00,900", "2025-06-17 20:10:00,44100", {}),
        ("date,time", "2025-06-17 08:10:00,00:15:00", "2025-06-17 20:10:00,12:15:00", {}),
        ("date,time", "2025-06-17,600", "2025-06-17,43800", {}),
    ],
)  # fmt: skip
def test_times_count_from_the_start(site, columns, first, second, settings):
    problem = site(f"well,{columns},drawdown\nA,{first},0.1\nA,{second},0.2\n", **settings)
    assert_allclose(read_as(problem)[0], [600, 43800])


def over_night(day, clocks, zones=None):
    rows = (f"A,{day} {clock},{zones[n] if zones else ''},{0.1 + n / 1000}" for n, clock in enumerate(clocks.split()))
    return "well,datetime,tz_cd,drawdown\n" + "\n".join(rows)


@pytest.mark.parametrize(
    ("day", "clocks"), [("2025-11-02", "00:30 01:00 01:30 01:00 01:30 02:00"), ("2025-03-09", "00:30 01:00 01:30 03:00 03:30 04:00")]
)  # fmt: skip
def test_summer_time_is_asked_about_and_then_counted_rightly(site, day, clocks):
    test = f"pumping = 1\nstart = {day} 00:00:00"
    with pytest.raises(InputError, match=r"line 5.*summer time.*time_zone"):
        site(over_night(day, clocks), test=test)
    problem = site(over_night(day, clocks), test=test, top='time_zone = "America/New_York"')
    assert_allclose(read_as(problem)[0], 1800 * np.arange(1, 7))


def test_a_column_of_zones_spans_the_change_unless_a_stop_could_be_in_either(site):
    table = over_night("2025-11-02", "01:00 01:30 01:00", ["EDT", "EDT", "EST"])
    test = "pumping = 1\nstart = 2025-11-02 00:00:00"
    assert_allclose(read_as(site(table, test=test))[0], [3600, 5400, 7200])
    with pytest.raises(InputError, match="time zone changes"):
        site(table, test=f"{test}\nstop = 2025-11-02 05:00:00")


# Refusals


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("well,time,drawdown (psi)\nA,60,1", "", "'psi' is not a clear unit of length.*units = "),
        ("well,time,drawdown\n,Minuten,m\nA,60,1\nA,90,1", "", "'Minuten' is not a clear unit of time"),
        ("well,time,drawdown (m)\n,s,ft\nA,60,1\nA,90,1", "", "said to be in ft and m"),
        ("well,time,drawdown (ft)\nA,60,1", "scale = { value = 3.28 }", "a scale of 0.3048 converts"),
        ("well,date,time,drawdown\nA,2025-06-17,09:00,1\nA,2025-06-18,,2", "", "line 3.*needs its time"),
        ("well,date (UTC),drawdown\nA,2025-06-17 09:00,1", "", "time zone in both or neither"),
        ("well,date,drawdown\nA,2025-06-17 09:00 GMT+2,1", "", "time zone in both or neither"),
        ("well,date,drawdown\nA,2025-06-17 09:00 IST,1", "", "IST' is not a time"),
        ("well,date,tz,drawdown\nA,2025-06-17 09:00,IST,1", "", "the time zone 'IST' is not known"),
        ("well,date,drawdown\nA,25/06/17 09:00,1", "", "the year may come first"),
        ("well,date,drawdown\nA,25/06/17 09:00,1\nA,,2", "", "line 2.*the year may come first"),
        ("well,x,y,time,drawdown\nA,20,0,60,1", "y = 35", "y: the table has places of its own"),
        ("well,time,drawdown\nA,45825.4,1\nA,45825.5,2", "", "45825.4 may be a date"),
        ("well,time,drawdown\nA,1750150800,1", "", "1750150800 may be a date"),
        ("well,date,time,drawdown\nA,2025-06-17,0.4,1", "", "0.4 may be a date"),
        ("well,date,time,drawdown\nA,2025-06-17,0910,1", "", "0910 may be a time of day"),
        ("well,day,time,drawdown\nA,1,09:10:00,1", "", "may be a time of day"),
        ("well,time,drawdown\nA,60,0.1\nA,120,0.3\nA,60,0.2", "", "line 4.*'A' has another reading at 60"),
        ("well,time,drawdown\nA,10,0.1\nA,50,0.3\nA,90,0.4\nA,130,0.5\nA,20,0.4\nA,60,0.1\nA,100,0.05\nA,140,0", "", "line 6.*runs backwards"),
        ("well,time,drawdown,remark\nA,60,1,\nA,90,2,well ran dry at noon", "", "line 3.*a bound.*exclude"),
        ("well,time,q,drawdown\nA,60,>,1", "", "line 2.*a bound"),
        ("well,time,level\nA,60,4.9\nA,90,4.8", "", "'A' has none from before pumping.*static_level"),
        ("well,time,level\nA,0,4.9\nB,0,4.8", "static_level = 5", "for a table of one well"),
        ("well,time,drawdown\nA,60,1\nA,90,1\nB,60,1", 'name = "A"', "several wells"),
        ("Date,Time,Abs Pres (kPa)\n2025-06-17,07:00,101", 'name = "A"\ncolumns = { value = 3 }', "'kPa' is not a clear"),
    ],
)  # fmt: skip
def test_what_could_be_misread_is_refused(site, table, keys, message):
    with pytest.raises(InputError, match=message):
        site(table, keys)


def test_the_mend_for_a_bound_works_and_other_remarks_pass(site):
    table = "well,time,drawdown,remark\nA,60,1,dry weather\nA,90,2,dry"
    assert len(site(table, "exclude = [{ 'remark' = ['dry'] }]").observations) == 1


@pytest.mark.parametrize("headings", ["X,Y", "lon,lat"])
def test_degrees_are_not_metres(site, headings):
    wells = f"name,{headings}\nPW,7.1,50.7\nA,7.1003,50.7\n"
    with pytest.raises(InputError, match=r"seem to be degrees|no column for `x`"):
        site("well,time,drawdown\nA,60,1", wells=wells)


# Wells and rates


def test_piezometers_at_one_place_are_two_series(site):
    rows = [
        f"{name},{time},{share * np.log(time)}" for name, share in (("A", 1), ("A-deep", 0.2)) for time in range(2, 400)
    ]
    problem = site("well,time,drawdown\n" + "\n".join(rows))
    seen = problem.observations
    series = all_series(problem.flow, seen)
    assert [one.name for one in series] == ["A", "A-deep"]
    assert_allclose(seen.value[series[1].rows], 0.2 * np.log(seen.detail("time")[series[1].rows]))


def test_names_that_label_rows_do_not_split_a_series(site):
    problem = site("obsnme,x,y,time,drawdown\n" + "".join(f"a_{time},20,0,{time},1\n" for time in range(1, 400)))
    assert len(all_series(problem.flow, problem.observations)) == 1 and len(problem.observations) < 15


@pytest.mark.parametrize(
    "rates",
    [
        "start,end,rate\n0,600,0.002\n600,1500,0.004",
        "from (min),to (min),Q (l/s)\n10,25,4\n0,10,2",
        "time,duration,rate\n0,600,0.002\n600,900,0.004",
        "start,end,duration,rate\n0,600,,0.002\n600,,900,0.004",
        "well,time,rate\nPW,0,0.002\nB,100,0.009\npw,600,0.004\nPW,1500,0",
        "test,time,rate\nOld,0,0.009\nPW,0,0.002\nPW,600,0.004\nPW,1500,0",
        "date,start,stop,pumping (m3/h)\n2025-06-17,08:00,08:10,7.2\n2025-06-17,08:10,08:25,14.4",
    ],
)
def test_every_column_of_a_rate_table_counts(site, rates):
    problem = site("well,time,drawdown\nA,60,1", test='pumping = "rates.csv"', rates=rates)
    assert_allclose(schedule(problem), [(0, -0.002), (600, -0.004), (1500, 0)])


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ("well,time,rate\nA,0,1\nB,0,2\nB,60,0", "no row is of 'PW'.*only = "),
        ("well,time,rate\nB,0,2", "no row is of 'PW'"),
        ("time,rate\n0,1\n60,9999\n120,1", "line 3.*9999 marks a gap"),
        ("time,rate\n0,1\n60,-9999\n120,1", "line 3.*-9999 marks a gap"),
        ("time,duration,rate\n0,-600,1", "line 2.*-600 is negative"),
        ("time,rate (gallons/min)\n0,80", "'gallons/min' is not a clear unit"),
    ],
)
def test_faults_in_a_rate_table(site, rates, message):
    with pytest.raises(InputError, match=message):
        site("well,time,drawdown\nA,60,1", test='pumping = "rates.csv"', rates=rates)


@pytest.mark.parametrize(
    "tests",
    [
        "well,pumping,date,start,stop\nPW,1,2025-06-17,08:00:00,10:00:00",
        "well,pumping,start date,start time,end date,end time\nPW,1,2025-06-17,08:00,2025-06-17,10:00",
        "well,pumping,start date,duration (h)\nPW,1,2025-06-17 08:00,2",
    ],
)
def test_a_tests_day_and_hours_may_have_columns_of_their_own(site, tests):
    problem = site("well,date,drawdown\nA,2025-06-17 08:10,1", tests=tests)
    assert (schedule(problem), read_as(problem)[0]) == (((0, -1), (7200, 0)), [600])


def theis(steps, times, distance):
    moments, rates = np.array(steps).T
    lags = np.clip(times[:, None] - moments, 1e-9, None)
    return exp1(distance**2 * 1e-3 / (4 * 3e-3 * lags)) @ np.diff(rates, prepend=0)


@pytest.mark.parametrize("scatter", [0, 0.01, 0.02])
@pytest.mark.parametrize(
    ("shape", "most"),
    [
        (lambda day: 1 + 0 * day, 1),
        (lambda day: np.floor(1 + 3 * day) * (day < 0.9), 4),
        (lambda day: 1 - 0.2 * np.sqrt(day), 25),
        (lambda day: 1.0 * (np.abs(day - 0.5) > 0.0007), 4),
    ],
)
def test_a_meters_log_becomes_a_few_steps_with_the_same_drawdown(shape, most, scatter):
    times = np.arange(0, 86400, 60.0)
    rates = shape(times / 86400) * (1 + scatter * np.random.default_rng(1).standard_normal(times.size))
    log = list(zip(times, rates, strict=True))
    steps = merged_steps(log)
    assert len(steps) <= most
    pumped = list(zip(times, shape(times / 86400), strict=True))
    for distance in (10, 100):
        exact, merged = (theis(schedule, times[::7] + 30, distance) for schedule in (pumped, steps))
        assert np.abs(merged - exact).max() < (0.01 + scatter) * exact.max()


def test_a_rate_that_really_varies_is_not_merged():
    log = list(enumerate(np.tile([1.0, 1.5, 0.6], 100)))
    assert_allclose(merged_steps(log), log)


# Loggers

MOMENTS = [datetime(2025, 6, 17, 8) + timedelta(minutes=minutes) for minutes in range(-3, 4)]
FALLS = [3, 0, 0, 0, 0.1, 0.15, 0.18]  # the first was logged in the air
LOGGERS = {
    "Solinst": (
        "Serial_number:\n2000002\nProject ID:\nWell\nLocation:\nA\nLEVEL\nUNIT: ft\nOffset: 0.000000 m\nTEMPERATURE\n"
        "UNIT: °C\nDate,Time,ms,LEVEL,TEMPERATURE\n",
        lambda at, fall: f"{at:%m/%d/%Y,%I:%M:%S %p},0,{12 - fall / FOOT:.6f},9.8",
    ),
    "Diver": (
        "Data file for DataLogger.\n======\nDATE       : 18/06/2025\n[Logger settings]\n  Location                =A\n"
        "  Instrument number       =   UTC+2\n[Channel 1]\n  Identification          =WATER HEAD (WC)\n"
        "  Reference level         =400,0 cm\n[Data]\n7\nDate/time;Water head[cm];Temperature[°C]\n",
        lambda at, fall: f"{at:%Y/%m/%d %H:%M:%S};{400 - 100 * fall:.1f};9,80".replace(".", ","),
    ),
    "In-Situ": (
        "Report Date:,6/18/2025 9:00:00 AM\nDevice Properties\nDevice,Level TROLL 700\nSite,A\nSerial Number,300003\n\n"
        "Log Notes:\nDate and Time,Note\n6/17/2025 7:56:00 AM,Manual Start Command\n\nLog Data:\nRecord Count,7\n"
        "Sensors,1\n,1,300003,Pressure/Temp 30 PSIG (21m/69ft)\nTime Zone: Pacific Daylight Time\n\n"
        ",Elapsed Time,SN#: 300003,SN#: 300003,SN#: 300003,\n"
        "Date and Time,Seconds     ,Pressure (PSI),Temperature (C),Depth (ft),\n",
        lambda at, fall: f"{at:%m/%d/%Y %I:%M:%S %p},{(at - MOMENTS[0]).seconds}.000,5.2,9.8,{12 - fall / FOOT:.6f},",
    ),
    "VuSitu": (
        '"Location Name = A"\n"Time Offset = -05:00:00"\n\n'
        '"Date Time","Pressure (psi) (300003)","Level: Depth to Water (m) (300003)"\n',
        lambda at, fall: f'"{at}","5.2","{7 + fall}"',
    ),
    "HOBO": (
        '"Plot Title: A"\n"#","Date Time, GMT-04:00","Abs Pres, kPa (LGR S/N: 4, SEN S/N: 4)","Temp, °C (LGR S/N: 4)",'
        '"Water Level, meters (LGR S/N: 4)","Coupler Attached (LGR S/N: 4)"\n',
        lambda at, fall: f"{at.minute},{at:%m/%d/%y %I:%M:%S %p},140.2,9.8,{4 - fall},",
    ),
    "USGS": (
        "# retrieved: 2025-07-01 10:00:00 EDT\n#\n# Data provided for site A\n"
        "#            TS   parameter     Description\n"
        "#        555555       72019     Depth to water level, feet below land surface\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t555555_72019\t555555_72019_cd\n5s\t15s\t20d\t6s\t14n\t10s\n",
        lambda at, fall: f"USGS\tA\t{at:%Y-%m-%d %H:%M}\tMDT\t{20 + fall / FOOT:.6f}\tP",
    ),
}


@pytest.mark.parametrize("keys", ["", 'kind = "drawdown"\nname = "A"', "x = 20\ny = 0"])
@pytest.mark.parametrize("maker", LOGGERS)
def test_a_loggers_file_is_read_as_it_comes(site, maker, keys):
    preamble, row = LOGGERS[maker]
    problem = site(preamble + "\n".join(map(row, MOMENTS, FALLS)), keys)
    seen = problem.observations
    assert (set(seen.names), set(seen.kind), set(seen.x)) == ({"A"}, {"drawdown"}, {20})
    assert_allclose(read_as(problem), [[60, 120, 180], FALLS[-3:]], atol=1e-6)


def test_levels_take_the_static_level_in_their_own_unit_and_noise_relative_to_the_drawdown(site):
    problem = site(
        "time,depth to water (cm)\n60,510\n120,520", 'name = "A"\nstatic_level = 500', sigma="relative_sigma = 0.1"
    )
    assert_allclose([problem.observations.value, problem.observations.sigma], [[0.1, 0.2], [0.01, 0.02]])


def test_levels_rise_under_injection(site):
    problem = site("well,time,level\nA,0,4\nA,60,4.1\nB,-5,9\nB,60,9.05", test="rate = 0.004")
    assert_allclose(problem.observations.value, [-0.1, -0.05])


# One campaign in many ways

LENGTHS = {"m": 1, "metres": 1, "cm": 0.01, "millimeters": 0.001, "ft": FOOT, "inches": 0.0254, "psi": None}
TIMES = {"s": 1, "min": 60, "hours": 3600, "d": 86400, "Tage": None}
RATES = {"m3/s": 1, "l/s": 0.001, "m³/h": 1 / 3600, "ML/d": 1 / 86.4, "gpm": 0.003785411784 / 60, "gal/min": None}
FORMS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d-%b-%Y %H:%M", "%Y/%m/%d %H.%M.%S"]


def written(rng, columns):
    """A table of (heading, unit, cells), in a random layout."""
    separator = rng.choice([",", ";", "\t"])
    place = rng.choice(["{} ({})", "{} [{}]", "row", "preamble"])
    columns = [columns[n] for n in rng.permutation(len(columns))]
    rows = [[place.format(name, unit) if unit and "{" in place else name for name, unit, _ in columns]]
    if place == "row" and any(unit for _, unit, _ in columns):
        rows.append([unit for _, unit, _ in columns])
    body = [
        [f"{cell:.10g}" if isinstance(cell, float) else cell for cell in row]
        for row in zip(*(c for *_, c in columns), strict=True)
    ]
    rows += body[:: rng.choice([1, -1])]
    above = [f"{name}\nUNIT: {unit}" for name, unit, _ in columns if unit and place == "preamble"]
    return "\n".join(["Campaign of June", *above, *map(separator.join, rows)]) + "\n"


@pytest.mark.parametrize("seed", range(150))
def test_one_campaign_reads_the_same_in_many_ways_or_is_refused_by_name(site, seed):
    rng = np.random.default_rng(seed)
    length, time, rate = (str(rng.choice(list(units))) for units in (LENGTHS, TIMES, RATES))
    seconds = np.tile([-600.0, 0, 60, 600, 7200, 61200, 90000], 2)
    falls = np.repeat([0.04, 0.01], 7) * np.log1p(seconds.clip(0))

    def clock(seconds):
        if rng.random() < 0.4:
            return [("time", time, seconds / (TIMES[time] or 1))]
        hours = int(rng.choice([2, 2, -5, 0]))
        zone = {2: rng.choice(["", "CEST", "+02:00"]), -5: rng.choice(["GMT-05:00", "EST"]), 0: "UTC"}[hours]
        form = rng.choice(FORMS)
        stamps = [f"{datetime(2025, 6, 17, 6 + hours) + timedelta(seconds=since):{form}}" for since in seconds]
        days, _, clocks = zip(*(stamp.partition(" ") for stamp in stamps), strict=True)
        return [
            [("timestamp", "", [f"{stamp} {zone}".strip() for stamp in stamps])],
            [(f"Date Time {zone}".strip() if zone.startswith(("GMT", "UTC")) else f"Date Time ({zone})", "", stamps)],
            [("date", "", days), ("time", "", clocks), ("time zone", "", [zone] * len(days))],
        ][rng.integers(3)]

    heading, values = [("drawdown", falls), ("level", 6 - falls), ("depth to water", 3 + falls)][rng.integers(3)]
    wells = ("well", "", ["A"] * 7 + ["B"] * 7)
    readings = written(rng, [wells, *clock(seconds), (heading, length, values / (LENGTHS[length] or 1))])
    steps = np.array([(0, 0.002), (3600, 0.004), (86400, 0)])
    rates = written(rng, [*clock(steps[:, 0]), ("rate", rate, steps[:, 1] / (RATES[rate] or 1))])
    settings = {"test": 'pumping = "rates.csv"', "top": f'{START}\ntime_zone = "Europe/Berlin"', "rates": rates}
    if unclear := [unit for unit in ("psi", "Tage", "gal/min") if unit in readings + rates]:
        with pytest.raises(InputError, match=f"'({'|'.join(unclear)})' is not a clear unit"):
            site(readings, **settings)
        return
    problem = site(readings, **settings)
    order = np.lexsort((problem.observations.detail("time"), problem.observations.names))
    assert_allclose(read_as(problem)[:, order], [seconds[seconds > 0], falls[seconds > 0]], rtol=1e-7)
    assert_allclose(schedule(problem), steps * [1, -1], rtol=1e-7, atol=1e-9)


def test_too_many_candidates_are_refused_before_any_is_made(site, tmp_path):
    (tmp_path / "candidates.csv").write_text("x,y\n" + "1e9,1e9\n" * 10_001)
    with pytest.raises(InputError, match="10,001 rows are more than the limit of 10,000"):
        read_candidates(tmp_path / "candidates.csv", site("well,time,drawdown\nA,60,1"))


def test_a_screens_ends_are_compared_in_one_unit(read):
    def screened(row):
        return read(
            table=f"x,y,head,sigma,screen_top (m),screen_bottom (ft)\n5,105,1,1,{row}", **{"flow.boundary": None}
        )

    assert screened("10,20").observations.stated[0].units == {"screen_top": "m", "screen_bottom": "ft"}
    with pytest.raises(InputError, match="-10 lies below the screen's bottom"):
        screened("-10,-20")
