import pytest

from drkrnet_tf.errors import InputError


@pytest.mark.parametrize(
    ("table", "facies"),
    [
        (
            "Borehole,x,y,Lithology\nA,5,105,Coarse  Sand\nB,25,115,CLAY\nC,15,115,n/a\n",
            '"coarse sand" = -6, clay = -11',
        ),
        ("x;y;facies\n5;105;1,0\n25;115;0\n15;115;\n", "1 = -6, 0 = -11"),
        ("x,y,value\n5,105,none\n25,115,255\n15,115,-\n", "none = -6, 255 = -11"),
    ],
)
def test_a_facies_is_a_close_reading_of_its_ln_k(read, table, facies):
    problem = read(table=table, options=f"facies = {{ {facies} }}")
    seen = problem.observations
    assert (list(seen.value), list(seen.sigma), list(seen.kind)) == ([-6, -11], [0.5, 0.5], ["lnk", "lnk"])
    assert any("1 row with no facies" in note for note in problem.notes)


def test_sigma_may_be_given(read):
    options = 'kind = "facies"\nfacies = { sand = 3 }\nsigma = 0.8'
    assert read(table="x,y,facies\n5,105,sand\n", options=options).observations.sigma[0] == 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("facies = { sand = 3, clay = 0 }", r"line 3.*'silt' is none of sand, clay"),
        ("sigma = 0.1", "holds facies. Give the ln K of each"),
        ("[[observations]]", r"Give the earlier \[observations\] double brackets"),
        ('kind = "facies"', "give each facies' ln K"),
        ('facies = ["sand"]', "give each facies' ln K"),
        ('facies = { sand = "high" }', "Give a number"),
        ('kind = "head"\nfacies = { sand = 3 }', "'head' is not known"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(table="x,y,facies\n5,105,sand\n25,115,silt\n", options=options)
