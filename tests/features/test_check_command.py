import pytest

PROBLEM = """
[grid]
nx = 10
ny = 6
cell = 40.0

[flow]
thickness = {thickness}
boundary = {{ left = {{ head = 54.0 }}, right = {{ head = 50.0 }} }}

[observations]
file = "levels.csv"
sigma = "estimate"

[prior]
mean = -8.0
variance = 0.5
lengths = 100.0
"""


def written(folder, levels, thickness=8):
    rows = [f"B{i},{50 + 100 * i},{60 + 40 * i},{level}" for i, level in enumerate(levels)]
    (folder / "levels.csv").write_text("\n".join(["name,x,y,water level", *rows]))
    (folder / "problem.toml").write_text(PROBLEM.format(thickness=thickness))
    return folder / "problem.toml"


def test_sound_heads_are_well_posed(drkrnet, tmp_path):
    assert drkrnet("check", written(tmp_path, [53.4, 52.7, 51.4, 50.6])).endswith("The problem is well posed.\n")


def test_depths_to_water_end_in_a_warning(drkrnet, tmp_path):
    printed = drkrnet("check", written(tmp_path, [3.6, 4.3, 5.6, 6.4]))
    assert "B0 reads 3.6, against 5" in printed
    assert "well posed" not in printed
    assert printed.splitlines()[-1].startswith("Warning")


@pytest.mark.parametrize(("thickness", "field"), [(8, "ln K"), (1, "ln T")])
def test_without_draws_nothing_is_claimed_and_the_field_has_its_name(drkrnet, tmp_path, thickness, field):
    printed = drkrnet("check", written(tmp_path, [3.6, 4.3, 5.6, 6.4], thickness), "--no-draws")
    assert f"Prior:     {field} from -9.41 to -6.59" in printed
    assert "well posed" not in printed
