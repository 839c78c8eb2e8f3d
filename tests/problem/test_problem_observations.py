import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.observations import NO_TEST

TESTS = 'tests = [{ name = "T1", x = 15, y = 115, rate = -2 }, { name = "T2", x = 35, y = 115, rate = -1 }]'


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("Well ID,Easting (m),NORTHING [m],Water level (m a.s.l.),Std. dev.", ""),
        ("name,x_m,y_m,head_m,sigma_m", ""),
        ("a,b,c,d,e", 'columns = { name = "A", x = "b", y = 3, value = "d", sigma = "e" }'),
        ("", ""),
        ("", "columns = { name = 1, x = 2, y = 3, value = 4, sigma = 5 }"),
    ],
)
def test_columns_are_found_by_heading_mapping_or_position(read, header, options):
    found = read(table=f"{header}\nA,5,105,1.5,0.1\n", options=options).observations
    assert (found.names, found.kind[0], found.test[0]) == (("A",), "head", NO_TEST)
    assert_array_equal([found.x, found.y, found.value, found.sigma], [[5], [105], [1.5], [0.1]])


@pytest.mark.parametrize(
    ("options", "sigma"),
    [
        ("", [0.5, 0.25]),
        ("sigma = 0.3", [0.3, 0.3]),
        ("relative_sigma = 0.1", [0.4, 0.4]),
        ("sigma = 0.3\nrelative_sigma = 0.1", [0.5, 0.5]),
        ('sigma = "estimate"', [np.nan, np.nan]),
    ],
)
def test_noise(read, options, sigma):
    problem = read(table="x,y,value,weight\n5,105,4,2\n5,105,9,0\n5,105,-4,4\n", options=options)
    assert_allclose(problem.observations.sigma, sigma)
    assert "weight of 0 (line 3)" in problem.notes[0]


@pytest.mark.parametrize("mark", ["", "NA", "#N/A", "-", "-9999", "1e30", "Dry", "0.0"])
def test_a_missing_reading_is_skipped_and_reported(read, mark):
    problem = read(table=f"x,y,value,sigma\n5,105,{mark},\n5,115,2,0.1\n", options='missing = ["dry", 0]')
    assert problem.observations.y.tolist() == [115]
    assert "obs.csv: left out 1 row with no reading (line 2)" in problem.notes[0]


def test_points_alone(read):
    found = read(table="x,y\n5,105\n", need_values=False).observations
    assert np.isnan([found.value, found.sigma]).all()
    found = read(table="x,y,value,sigma\n5,105,,0.1\n5,105,2,\n", need_values=False).observations
    assert_array_equal([found.value, found.sigma], [[np.nan, 2], [0.1, np.nan]])


@pytest.mark.parametrize(
    ("rules", "names"),
    [
        ('exclude = ["a", "C"]', "B"),
        ('exclude = [{ layer = 2, well = ["A", "B"] }]', "AC"),
        ('exclude = { same = ["well", "pumped"] }', "BC"),
        ("only = { value = { above = 1 } }\nexclude = { value = 3 }", "B"),
    ],
)
def test_rules_choose_rows(read, rules, names):
    table = "well,pumped,Layer,x,y,value,sigma\nA,A,1,5,105,1,1\nB,A,2.0,5,105,2,1\nC,A,2,5,105,3,1\n"
    assert read(table=table, options=rules).observations.names == tuple(names)


def test_a_rule_that_matches_nothing_is_reported(read):
    assert "exclude[1]: this rule matches no row" in read(options='exclude = ["Z"]').notes[0]


def test_kinds_and_tests_over_several_tables(read):
    files = {
        "mixed.csv": "x,y,value,sigma,Type,test\n5,105,1,1,Head,\n5,105,1,1,drawdown,t2\n5,105,1,1,head,T2\n",
        "cores.csv": "x,y,ln(K),sigma,type\n5,105,-9,1,core\n",
    }
    problem = read(TESTS + '\nobservations = ["mixed.csv", "cores.csv"]', observations=None, files=files)
    assert problem.observations.kind.tolist() == ["head", "drawdown", "head", "lnk"]
    assert problem.observations.names == ("obs1", "obs2", "obs3", "obs4")
    assert [test.name for test in problem.flow.tests] == ["T2"]
    assert problem.observations.test.tolist() == [NO_TEST, 0, 0, NO_TEST]
    assert "left out test 'T1'" in problem.notes[0]


def test_tests_from_a_table_with_several_wells_each(read):
    files = {"t.csv": "test,x,y,rate\n1,5,105,-1\n1,15,105,-2\n2,5,105,-3\n1,5,105,-1\n"}
    problem = read('tests = "t.csv"', table="x,y,drawdown,sigma,test\n5,115,1,1,2\n5,115,1,1,1\n", files=files)
    assert [[well.rate for well in test.wells] for test in problem.flow.tests] == [[-1, -2], [-3]]
    assert problem.observations.test.tolist() == [1, 0]


def test_units_and_signs_that_look_wrong_are_reported(read):
    table = "x (m),y (m),drawdown (cm),sigma,test\n5,105,-20,1,T1\n"
    with pytest.raises(InputError, match=r"so the tables are not in one system of units.*add \[units\]"):
        read(TESTS, table=table)
    assert "wrong sign" in " ".join(read(TESTS, table=table, units='length = "m"').notes)
    assert read(TESTS, table=table, options="scale = { value = -0.01 }").observations.value == [0.2]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("x,y,value,sigma\n5,105,1,1\n\n5,105,1,0", "", "line 4, column 'sigma': a sigma of 0"),
        ("x,y,value,sigma\n5,105,1,", "", "line 2, column 'sigma': the number is missing"),
        ("x,y,value,weight\n5,105,1,-1", "", "line 2, column 'weight': -1 is negative"),
        ("x,y,value,sigma\n5,,1,1", "", "line 2, column 'y'"),
        ("x,y,value,sigma\nfive,six,seven,eight\n5,105,1,1\na,b,c,d", "", "line 4, column 'value'"),
        ("x,y,value,sigma\n5,105,,1", "", "no rows are left"),
        ("x,y,value\n5,105,1", "", "noise is not given.*estimate"),
        ("x,y,value\n5,105,0", "relative_sigma = 0.1", "line 2.*floor"),
        ("x,y,vaule,sigma\n5,105,1,1", "", 'no column for `value`.*value = "vaule"'),
        ("5.5,105,\n6.5,105,", "", "no column for `value` among its 2 columns.*value = POSITION"),
        ("x,y,head,drawdown,sigma\n5,105,1,2,1", "", "'head' and 'drawdown' could both"),
        ("x,y,value,value,sigma\n5,105,1,2,1", "", "could both"),
        ("x,y,head_m,sigma\n5,105,1,1", 'columns = { value = "head_ft" }', "no column 'head_ft'.*`head_m`"),
        ("1,5,105,1.5\n2,5,105,1.5", "", "no header"),
        ("name,x,y,value,sigma\nMW9,5,99,1,1", "", "line 2: sensor 'MW9' .* outside the grid"),
        ("x,y,value,sigma,kind\n5,105,1,1,flow", "", "line 2, column 'kind'"),
        ("x,y,value,sigma,kind\n5,105,1,1,lnk", 'kind = "head"', "line 2, column 'kind'.*only = "),
        ("x,y,value,sigma,test\n5,105,1,1,T2", 'test = "T1"', "line 2, column 'test'.*only = "),
        ("x,y,K (m/s),sigma\n5,105,1,1", "columns = { value = 3 }", "Convert it"),
        ("x,y,drawdown,sigma\n5,105,1,1", "", "line 2: a drawdown needs the pumping test"),
        ("x,y,drawdown,sigma,test\n5,105,1,1,T3", "", "line 2, column 'test': there is no test 'T3'.*T1, T2"),
    ],
)
def test_faults_in_a_table_are_refused(read, table, options, message):
    with pytest.raises(InputError, match=r"obs\.csv.*" + message):
        read(TESTS, table=table, options=options)


def test_pest_groups_mark_bounds_and_a_weight_fills_in_for_a_sigma(read):
    table = """obsnme,x,y,obsval,weight,obgnme,standard_deviation
        a,5,105,8,1,heads,0.05
        b,15,105,9,1,less_than_ground,
        c,25,105,1,1,G_pump,
        d,35,105,7,5,gauges,
        e,35,115,0,1,regul_k,
    """
    problem = read(table=table)
    assert (problem.observations.sides, problem.observations.sigma.tolist()) == ((0, -1, 1, 0), [0.05, 1, 1, 0.2])
    assert "PEST group marks regularisation" in problem.notes[0] and "line 6" in problem.notes[0]


def test_ert_errors_may_be_relative(read):
    header = "x,y,value,error,error_mode,error_min\n"
    rows = "5,105,-20,0.1,ABS,\n15,105,-20,0.1,rel,\n25,105,-20,0.1,RELMIN,3\n35,105,-20,0.1,,\n"
    assert_allclose(read(table=header + rows).observations.sigma, [0.1, 2, 3, 0.1])
    for row, message in (("5,105,1,1,RELMIN,", "least error"), ("5,105,1,1,PERCENT,", "not ABS")):
        with pytest.raises(InputError, match=f"line 2.*{message}"):
            read(table=header + row)


@pytest.mark.parametrize(
    ("others", "odd", "kept"),
    [
        (12, 1e10, False),
        (12, -888, False),
        (12, 999.99, False),
        (12, -32768, False),
        (997, 999, True),
        (-97, -99, True),
    ],
)
def test_a_placeholder_is_no_reading_unless_the_others_are_like_it(read, others, odd, kept):
    problem = read(table=f"x,y,value,sigma\n5,105,{others},1\n15,105,{odd},1\n25,105,{others + 0.1},1\n")
    assert (odd in problem.observations.value, bool(problem.notes)) == (kept, not kept)


@pytest.mark.parametrize(
    "heading", ["Time (s)", "sample_date", "Layer", "Screen depth", "Quality flag", "Unit", "kper"]
)
def test_a_column_that_changes_a_rows_meaning_is_not_dropped_in_silence(read, heading):
    (note,) = read(table=f"x,y,value,sigma,Owner,{heading}\n5,105,1,1,a,1\n15,105,1,1,b,2\n").notes
    assert f"column {heading!r} is not used" in note


def test_the_limit_on_readings(read):
    table = "x,y,value,sigma\n" + "".join(f"{n / 1000},105,1,1\n" for n in range(10_000))
    assert len(read(table=table).observations) == 10_000
    with pytest.raises(InputError, match="10,001 readings are more than the limit"):
        read(table=table + "15,105,1,1\n")
