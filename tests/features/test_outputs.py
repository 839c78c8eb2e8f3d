"""Every command's output: it takes the place of no file of the user's, and it can be handed on."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import drkrnet_tf as dk
from drkrnet_tf.storage import folders

GRID = "[grid]\nnx = 8\nny = 4\nx = [0.0, 80.0]\ny = [0.0, 40.0]\n"
READINGS = '[observations]\nfile = "heads.csv"\nsigma = 0.05\n'
FLOW = """
[flow]
thickness = 5.0
boundary = { left = { head = 1.0 }, right = { head = 0.0 } }
wells = [{ name = "P 1", x = 45.0, y = 25.0, rate = -0.1 }]

[forecasts]
file = "forecasts.csv"
"""
SCENARIO = 'points = [{ name = "A", x = 25.0, y = 15.0 }]\nthreshold = { quantity = "head", below = 0.7 }\n'
KEY = "--licence-key=SECRET"
COMMANDS = {
    "prior": "prior train @fields.npy --scale lnk --steps 20 --dimension 4",
    "result": "invert @problem.toml --prior @prior --samples 120 --steps 40",
    "outside": "invert @outside.toml --prior @prior --samples 40 --steps 40 --runs 48 --field-file field.txt",
    "prediction": "predict @problem.toml @result @scenario.toml",
    "design": "design @problem.toml @result --count 2",
    "tracks": "track @problem.toml @result --porosity @pores.npy --scenario @scenario.toml --time 50 --spill 15 15",
    "calibration": "calibrate @problem.toml --prior @prior --truths 2",
    "validation": "validate @problem.toml --prior @prior --hold-out well --folds 2 --samples 40",
    "network": "amortise @problem.toml --prior @prior --steps 20",
    "surrogate": "surrogate train @problem.toml --prior @prior --steps 2",
}
FOR_THE_USER_ALONE = ("runs", "logs")


def arguments(site, name):
    """Each path is absolute."""
    words = [site / word[1:] if word[0] == "@" else word for word in COMMANDS[name].split()]
    return [*words, "--command", f"sh {site / 'run.sh'} {KEY}"] if name == "outside" else words


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("client")
    (folder / "problem.toml").write_text(GRID + READINGS + FLOW)
    (folder / "outside.toml").write_text(GRID + READINGS)
    (folder / "scenario.toml").write_text(SCENARIO)
    (folder / "heads.csv").write_text(
        "name,x,y,value\nR1,15,5,0.8\nR2,35,35,0.5\nR3,55,15,0.3\nR4,65,25,0.2\nR5,5,5,\n"
    )
    (folder / "forecasts.csv").write_text("name,x,y,owner\nHouse,25,25,Council\n")
    (folder / "run.sh").write_text("""awk '{ print "R" NR "," $1 }' field.txt > predictions.csv\n""")
    noise = np.random.default_rng(0).standard_normal((80, 4, 8))
    np.save(folder / "fields.npy", 3 * ndimage.gaussian_filter(noise, (0, 1, 1)).astype(np.float32))
    np.save(folder / "pores.npy", np.full((4, 8), 0.2))
    return folder


@pytest.fixture(scope="module")
def announced(site, drkrnet):
    """Runs every command. Gives the files that each one looked out for when it claimed its folder."""
    found = {name: set() for name in COMMANDS}
    require_own = folders._require_own

    def noting(folder, record, outputs):
        if not (folder / folders.PARTIAL).exists():
            found[folder.name] |= {record, *outputs}
        require_own(folder, record, outputs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folders, "_require_own", noting)
        for name in COMMANDS:
            drkrnet(*arguments(site, name), "--out", site / name)
    return found


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_looks_out_for_each_of_its_files_before_it_starts(site, announced, name):
    written = {file for file in files_in(site / name) if Path(file).parts[0] not in FOR_THE_USER_ALONE}
    assert len(written) > 1
    assert written <= announced[name]


@pytest.mark.parametrize("name", COMMANDS)
def test_no_byte_of_an_output_names_a_folder_or_an_argument(site, announced, name):
    secrets = [word.encode() for word in (site.name, KEY, str(Path(dk.__file__).parent), "site-packages")]
    assert [file for file, content in files_in(site / name).items() if any(word in content for word in secrets)] == []


def test_the_pages_of_all_the_commands_join_into_one_report(site, announced, drkrnet, tmp_path):
    names = ["result/report", "prediction/prediction", "tracks/tracking", "design/design", "validation/validation"]
    pages = [site / f"{name}.html" for name in names]
    drkrnet("report", *pages, "--out", tmp_path / "client.html")
    joined = (tmp_path / "client.html").read_text(encoding="utf-8")
    starts = [heading.split()[0] for heading in re.findall("<h2>(.*)</h2>", joined)]
    assert starts[-5:] == ["Prediction", "Capture", "Where", "Does", "Appendix:"]
    assert joined.count("<img") == sum(page.read_text(encoding="utf-8").count("<img") for page in pages)
    other = site / "outside/report.html"
    assert "another result" in drkrnet("report", other, pages[2], "--out", tmp_path / "wrong.html", fails=True)


def test_notes_name_files_as_the_problem_file_does(site, announced):
    notes = json.loads((site / "result/summary.json").read_text())["notes"]
    assert any(note.startswith("heads.csv: ") for note in notes)


def test_a_design_finds_the_prior_beside_its_result(site, announced):
    notes = json.loads((site / "design/design.json").read_text())["notes"]
    assert not [note for note in notes if "--prior" in note]


@pytest.mark.parametrize("name", ["prior", "network", "result"])
def test_no_example_is_saved(site, announced, name):
    examples = [field.tobytes() for field in np.load(site / "fields.npy")]
    assert not any(example in content for content in files_in(site / name).values() for example in examples)


def test_a_prior_without_examples_is_calibrated_on_its_draws_and_says_so(site, announced):
    record = json.loads((site / "calibration/calibration.json").read_text())
    assert len(record["truths"]) == 2
    assert record["settings"]["truths"] == "draws of the prior"
    assert set(files_in(site / "calibration")) == {"calibration.json", "calibration.png"}


def test_an_inversion_into_the_problems_folder_leaves_its_forecasts(site, announced, drkrnet):
    before = files_in(site)
    assert "forecasts.csv: in the way" in drkrnet(*arguments(site, "result"), "--out", site, "--overwrite", fails=True)
    assert files_in(site) == before


@pytest.mark.parametrize("command", ["check", "solve"])
def test_check_and_solve_replace_only_their_own_file(site, drkrnet, tmp_path, command):
    out = tmp_path / "out"
    words = [command, site / "problem.toml", "--out", out]
    words += ["--no-draws"] if command == "check" else [site / "pores.npy", "--scale", "k"]
    drkrnet(*words)
    drkrnet(*words)
    out.write_text("mine")
    assert "in the way" in drkrnet(*words, fails=True)
    assert out.read_text() == "mine"


def test_what_commands_import_before_they_load_tensorflow_does_not_import_it():
    modules = "cli.trial verification.check export.export prediction.models report.site formats.examples"
    imports = "".join(f"import drkrnet_tf.{name}\n" for name in modules.split())
    subprocess.run([sys.executable, "-c", f"{imports}import sys\nassert 'tensorflow' not in sys.modules"], check=True)
