"""Readings in time: schedules, dates, loggers' files, and the grid that is made around the wells."""

from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from scipy.special import exp1

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.flow import Well

TEST = 'tests = [{ name = "T", x = 15, y = 115, pumping = 2 }]'
WELLS = "name,x,y,radius\nP,15,115,0.1\nA,5,105,\nB,35,125,\n"


def series(times, values, place="A,5,105", heading="drawdown"):
    return f"name,x,y,time,{heading}\n" + "".join(f"{place},{t},{v}\n" for t, v in zip(times, values, strict=True))


@pytest.fixture
def transient(read):
    def transient(test="pumping = 2", top="", *, flow="", options="", **changes):
        defaults = {"boundary": "", "table": series([10], [1]), "units": 'time = "s"'}
        top += f'\ntests = [{{ name = "T", x = 15, y = 115, {test} }}]' if test else ""
        return read(top, flow=f"storage = 1e-3\n{flow}", options=f"sigma = 0.01\n{options}", **defaults | changes)

    return transient


@pytest.mark.parametrize("sigma", ["0.002", '"estimate"'])
@pytest.mark.parametrize("clock", ["time", "Messung"])
def test_a_pumping_record_is_refused_under_steady_flow(read, sigma, clock):
    times = np.linspace(10, 3000, 20)
    table = series(times, 0.13 * exp1(50 / times)).replace("time", clock)
    with pytest.raises(InputError, match=r"line 2: the drawdown at 'A' changes .* Give `storage`"):
        read(TEST, table=table, options=f"sigma = {sigma}")


def test_repeats_of_a_steady_reading_are_one_reading_that_is_no_surer(read):
    noise = np.random.default_rng(0).normal(0, 0.1, 300)
    problem = read(table=series(range(300), 10 + noise, heading="head"), options="sigma = 0.15")
    assert_allclose([problem.observations.value, problem.observations.sigma], [[10 + noise.mean()], [0.15]])
    assert "averaged 300 repeated rows" in problem.notes[-1]
    settled = read(TEST, table=series(range(300), 3 + noise), options="sigma = 0.09").observations
    assert_allclose(settled.sigma, [noise.std()])


def test_a_steady_table_may_have_several_columns_of_time(read):
    table = "x,y,Time (s),Time (min),drawdown,sigma\n5,105,60,1,0.1,0.01\n5,105,7200,120,0.9,0.01\n"
    problem = read(TEST, table=table, options='only = { "Time (s)" = { above = 3600 } }')
    assert problem.observations.value.tolist() == [0.9]


def test_a_few_undated_repeats_stay(read):
    problem = read(table="x,y,value,sigma\n5,105,1,1\n5,105,2,1\n")
    assert problem.observations.value.tolist() == [1, 2] and "count as independent" in problem.notes[0]
    assert (
        "several tables have a reading at A, B"
        in read('observations = ["obs.csv", "obs.csv"]', observations=None).notes[0]
    )


@pytest.mark.parametrize(
    ("test", "schedule"),
    [
        ("pumping = 2", ()),
        ("pumping = 2, stop = 60", ((0, -2), (60, 0))),
        ("rate = -2, start = 5", ((5, -2),)),
        ("pumping = [[0, 1], [30, 2]], stop = 60", ((0, -1), (30, -2), (60, 0))),
        ('pumping = "steps.csv"', ((0, -1), (30, -2), (60, 0))),
        ("pumping = 2, start = 2024-05-01 09:00:00, stop = 2024-05-01 09:01:00", ((0, -2), (60, 0))),
    ],
)
def test_schedules(transient, test, schedule):
    (well,) = transient(test, files={"steps.csv": "time,rate\n0,1\n30,2\n60,0\n"}).flow.tests[0].wells
    assert (well.rate, well.schedule) == (-2, schedule)


def test_three_tables_are_joined_by_the_wells_name(transient):
    files = {
        "wells.csv": WELLS,
        "tests.csv": "test,well,pumping,start,stop\n1,p,1,2024-05-01 09:00,2024-05-01 10:00\n"
        "1,p,2,2024-05-01 10:00,2024-05-01 11:00\n2,B,3,2024-06-01 12:00,\n",
        "f.csv": "well,test,time\nA,2,500\n",
    }
    table = "test,well,Date,Time,drawdown\n1,a,2024-05-01,09:10:00,1\n1,P,2024-05-01,11:30,2\n2,P,2024-06-02,12:00,3\n"
    problem = transient("", 'wells = "wells.csv"\ntests = "tests.csv"\nforecasts = "f.csv"', table=table, files=files)
    first, second = problem.flow.tests
    assert first.wells == (Well("p", 15, 115, -2, 0.1, ((0, -1), (3600, -2), (7200, 0)), casing_radius=0.1),)
    assert second.wells == (Well("B", 35, 125, -3, 0, ((0, -3),)),)
    seen = problem.observations
    assert (seen.x.tolist(), seen.detail("time").tolist()) == ([5, 15, 15], [600, 9000, 86400])
    assert (problem.forecasts.kind[0], problem.forecasts.detail("time")[0]) == ("drawdown", 500)
    with pytest.raises(InputError, match=r"line 2, column 'well': \[wells\] has no well 'A1'. Did you mean `A`"):
        transient("", 'wells = "wells.csv"\ntests = "tests.csv"', table=table.replace(",a,", ",A1,"), files=files)


@pytest.mark.parametrize("forecasts", ["well,kind\nB,head\nP,head\n", "Well\nB\nP\n"])
def test_rows_that_name_their_wells_may_have_a_title_or_no_numbers(read, forecasts):
    files = {"wells.csv": WELLS, "f.csv": forecasts}
    table = "Mill field,\nwell,head\nA,1.5\n"
    problem = read('wells = "wells.csv"\nforecasts = "f.csv"', table=table, options="sigma = 1", files=files)
    assert (problem.observations.x.tolist(), problem.forecasts.x.tolist()) == ([5], [35, 15])


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ("2024-05-02T13:30:00", ""),
        ("2024/05/02 13:30", ""),
        ("02.05.2024 13:30:00", 'dates = "day first"'),
        ("5/2/24 1:30:00 PM", 'dates = "month first"'),
        ("2 May 2024 13:30", ""),
        ("02-May-24 13:30", ""),
        ('"May 2, 2024 1:30 pm"', ""),
        ("45414.5625", ""),
    ],
)
def test_dates_count_from_the_start(transient, written, options):
    table = series([written], [1]).replace("time", "Timestamp")
    problem = transient(top="start = 2024-05-01 12:00:00", table=table, options=options, units='time = "h"')
    assert problem.observations.detail("time").tolist() == [25.5]


def test_time_zones_durations_and_workbooks(transient, tmp_path):
    def times(*written, **changes):
        return transient(table=series(written, [1] * len(written)), **changes).observations.detail("time").tolist()

    assert times("2024-05-01T11:00:00+02:00", "2024-05-01T10:00:00Z", top="start = 2024-05-01T08:00:00Z") == [
        3600,
        7200,
    ]
    assert times("13/05/2024", "01/06/2024", top="start = 2024-05-12", units='time = "d"') == [1, 20]
    assert times("0:00:30", "26:00:00") == [30, 93600]
    book = openpyxl.Workbook()
    for row in (
        ["x", "y", "time", "drawdown"],
        [5, 105, datetime(2024, 5, 2), 1],
        [5, 105, datetime(2024, 5, 2, 6), 1],
    ):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    problem = transient(top="start = 2024-05-01", units='time = "d"', observations='file = "book.xlsx"')
    assert problem.observations.detail("time").tolist() == [1, 1.25]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"table": "x,y,drawdown\n5,105,1\n"}, "no column for `time`"),
        ({"table": series([10, ""], [1, 1])}, "line 3.*needs its time"),
        ({"table": series(["01/02/2024 10:00"], [1])}, "line 2.*01/02/2024 10:00, the day and the month.*dates = "),
        ({"table": series(["13/02/2024", "02/13/2024"], [1, 1])}, "line 3.*not a date with the day first"),
        ({"table": series(["2024-05-01", "soon"], [1, 1])}, "line 3.*'soon' is not a time"),
        ({"table": series(["2024-05-01"], [1])}, "dates need a start"),
        ({"table": series(["2024-05-02"], [1]), "top": "start = 2024-05-01", "units": None}, r"Add \[units\]"),
        ({"table": series(["2024-05-02T10:00Z"], [1]), "top": "start = 2024-05-01"}, "time zone in both"),
        ({"table": series(["10:30"], [1])}, "not a clear time"),
        ({"table": series(["10:30:00"], [1]), "top": "start = 2024-05-01"}, "time of day"),
        ({"table": series([10], [1], "T,15,115")}, "Give its `radius`"),
        ({"test": "pumping = 2, start = 9, stop = 5"}, "stops before it starts"),
        ({"test": "pumping = [[0, 1], [0, 2]]"}, "overlaps"),
        ({"test": "pumping = 2, start = 60"}, "no rows are left .* before pumping"),
        ({"flow": "unconfined = true"}, "Give `thickness`"),
        ({"flow": "leakance = -1"}, "no usable leakance"),
        ({"flow": "leakance = 1", "table": "x,y,head\n5,105,1\n"}, "`leakage_head`"),
        ({"grid": None, "boundary": "left = { head = 1 }"}, r"no \[grid\]"),
    ],
)
def test_faults_in_a_transient_problem(transient, changes, message):
    with pytest.raises(InputError, match=message):
        transient(**changes)


def test_a_schedule_needs_storage(read):
    with pytest.raises(InputError, match=r"tests\[1\]: .*Give `storage`"):
        read(TEST.replace("pumping", "stop = 5, pumping"))


def test_a_logger_is_averaged_in_log_time_since_the_last_change(transient):
    def drawdown(t):
        """Linear in the logarithm of the time since the last change, so that a bin's mean is exact."""
        return np.where(t <= 1000, np.log(t.clip(1)), 7 - np.log((t - 1000).clip(1)))

    times = np.arange(-50.0, 2000)
    table = series(times, drawdown(times))
    problem = transient("pumping = 2, stop = 1000", table=table)
    seen = problem.observations
    # Three decades of pumping and its last second, and three of recovery.
    assert ((seen.detail("time") <= 1000).sum(), len(seen)) == (13, 25)
    assert_allclose(seen.value, drawdown(seen.detail("time")), atol=1e-9)
    assert_allclose(seen.sigma, 0.01)
    notes = " ".join(problem.notes)
    assert "left out 51 rows from before pumping" in notes and "averaged 1,999 rows into 25" in notes
    assert "not near 0" not in notes
    assert len(transient("pumping = 2, stop = 1000", table=table, options="bins_per_decade = 0").observations) == 1999
    late = transient("pumping = 2, stop = 1000", table=table, options="skip_first = 100").observations
    assert len(late) == 9
    assert "not near 0 at 'A'" in " ".join(transient(table=series([-5, 10], [0.5, 1])).notes)


def test_hand_readings_and_steady_heads_stay(transient):
    files = {"heads.csv": series([1, 2], [9, 11], heading="head")}
    top = 'observations = [{ file = "obs.csv", sigma = 1 }, { file = "heads.csv", sigma = 2 }]'
    table = series(range(100, 130), range(30))
    seen = transient(top=top, observations=None, boundary="left = { head = 1 }", table=table, files=files).observations
    assert_allclose(seen.detail("time"), [*range(100, 130), np.nan])
    assert seen.value.tolist() == [*range(30), 10]


@pytest.mark.parametrize("places", [[(45, 115), (105, 115)], [(18, 119), (0, 100), (40, 130)], [(15, 117), (15, 150)]])
def test_a_grid_is_made_around_the_wells(transient, places):
    problem = transient(grid=None, table="x,y,time,drawdown\n" + "".join(f"{x},{y},10,1\n" for x, y in places))
    grid = problem.grid
    assert 270 <= grid.nx * grid.ny <= 400 and grid.dx == pytest.approx(grid.dy)
    assert np.abs(grid.x_centres - 15).min() < 1e-9 and "made a grid" in problem.notes[0]


def test_distances_alone_place_the_wells(transient):
    top = 'wells = "w.csv"\ntests = [{ name = "T", well = "P", pumping = 1 }]'
    changes = {"grid": None, "table": "well,time,drawdown\nA,10,1\n", "files": {"w.csv": "name,distance\nP,0\nA,30\n"}}
    problem = transient("", top, **changes)
    assert (problem.observations.x[0], problem.flow.tests[0].wells[0].x) == (30, 0) and "on a line" in problem.notes[0]
    with pytest.raises(InputError, match="'A' is not at 0"):
        transient("", top.replace('"P"', '"A"'), **changes)


def test_padding_reaches_as_far_as_the_longest_test_needs(transient):
    for time in (1e3, 1e5):
        padding = transient(table=series([time], [1]), prior="mean = -2\nmean_std = 1\nvariance = 0").flow.padding
        reach = sum(10 * padding.growth**ring for ring in range(1, padding.cells + 1))
        needed = 2 * np.sqrt(np.exp(-2 + 2 * 1) / 1e-3 * time)
        assert needed <= reach < 3 * needed  # each ring is 2.5 times as wide as the last
