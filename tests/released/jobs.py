"""The jobs that the release ran or began, and what is read from all that it stored.

`make.py` calls these with the release, and the tests call them with today's code. Paths are relative to the fixtures.
"""

from dataclasses import asdict
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main

ARCHIVE = Path(__file__).with_name("stored.tar.xz")
SECOND_ARCHIVE = Path(__file__).with_name("second.tar.xz")
LATER_RESULTS = ("sizes-result", "pumping-result", "modflow-result")
INVERT_MODFLOW = (
    "invert valley/problem.toml --modflow6 valley/model --out modflow-result --overwrite "
    "--runs 48 --workers 1 --samples 40 --steps 40"
)
PROBLEMS = ("site", "box", "padded", "outside")
PRIORS = ("linear-prior", "network-prior", "facies-prior")
RESULTS = {"site-result": "site", "facies-result": "box", "outside-result": "outside"}
EXPORTS = ("esri", "gslib", "modflow")
STEPS = 30
BUDGET = 48


def drkrnet(command: str) -> str:
    """Run a command whose words hold no spaces, and return what it printed."""
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def train_prior(folder, decoder="network"):
    fields = np.load("fields.npy")
    return dk.train_prior(fields, dimension=4, decoder=decoder, steps=STEPS, seed=1, folder=folder, progress=True)


def train_surrogate(folder):
    problem = dk.read_problem("box.toml")
    return dk.train_surrogate(problem, np.load("fields.npy"), steps=STEPS, seed=1, folder=folder, progress=True)


def amortise(folder):
    return dk.amortise(dk.read_problem("box.toml"), steps=STEPS, seed=1, folder=folder, progress=True)


def row_means(lnk):
    """The outside simulator: one mildly nonlinear reading for each row of cells."""
    return np.exp(lnk / 4).mean(1)


def invert_outside():
    simulator = dk.PythonModel(row_means, version="1")
    runs = dk.Runs(budget=BUDGET, folder="runs", workers=1)
    return dk.invert(dk.read_problem("outside.toml"), simulator=simulator, runs=runs, samples=40, steps=40, seed=2)


def simulate_by_command():
    simulator = dk.CommandModel("sh run.sh", "template", field_file="field.txt", scale="k")
    runs = dk.Runs(folder="command-runs", workers=1)
    return dk.simulate(dk.read_problem("outside.toml"), np.load("fields.npy")[:3], simulator, runs=runs)


def read_problem(name):
    problem = dk.read_problem(f"{name}.toml")
    seen = problem.observations
    found = {"grid": repr(problem.grid), "title": problem.title, "names": seen.names, "kind": seen.kind}
    found |= {"x": seen.x, "y": seen.y, "value": seen.value, "sigma": seen.sigma}
    if name != "outside":
        found["readings"] = dk.simulate(problem, np.load("fields.npy")[:2])
    return found


def read_prior(folder):
    prior = dk.load(folder)
    return {"record": prior.record, "dimension": prior.dimension, "sample": prior.sample(3, seed=5)}


def read_surrogate(folder):
    surrogate = dk.load(folder)
    return {"record": surrogate.record, "heads": surrogate.heads(np.load("fields.npy")[:3])}


def read_result(posterior):
    found = {name: getattr(posterior, name) for name in ("samples", "mean", "std", "maps", "settings", "timings")}
    found["grid"] = repr(posterior.grid)
    found["diagnostics"] = asdict(posterior.diagnostics)
    found["verdict"] = posterior.diagnostics.verdict
    found["sample"] = posterior.sample(3, seed=5)
    return found


def read_further(posterior):
    """With the unknowns, sizes and forecasts that the first release did not have."""
    names = ("unknowns", "sizes", "predicted", "forecast_samples", "forecast_readings")
    found = {name: getattr(posterior, name) for name in (*names, "mean", "std", "settings")}
    found["diagnostics"] = asdict(posterior.diagnostics)
    found["drawn"] = posterior.model().sample_unknowns(2, 5)
    return found


def read_network(folder):
    network = dk.load(folder)
    readings = dk.read_problem("box.toml").observations.value.astype(np.float32)
    return {"record": network.record, "drawn": network.model.sample_unknowns(readings, 3, 5)}


def predict(result):
    prediction = dk.predict(dk.read_problem(f"{RESULTS[result]}.toml"), result, "scenario.toml")
    return {name: getattr(prediction, name) for name in ("points", "maps", "threshold", "notes")}


def export(result, file_format, out):
    """The numbers in each file that is written."""
    drkrnet(f"export {result} --out {out} --format {file_format} --quantile 0.1 --quantile 0.9 --realisations 2")
    files = [path for path in Path(out).iterdir() if path.suffix != ".json"]
    return {path.name: [float(word) for word in path.read_text().split() if _is_number(word)] for path in files}


def _is_number(word):
    return word.lstrip("-")[:1].isdigit()


def call_decoder(model, dimension=4):
    latent = np.eye(dimension, dtype=np.float32)
    found = {"decode": model.decode(latent), "draw": model.draw(latent, np.array([0, 1], np.int64))}
    if hasattr(model, "mean_and_std"):
        found["mean_and_std"] = model.mean_and_std(latent)
    return found


def plain(thing):
    """As dicts, lists, numbers and text, which JSON can hold."""
    if isinstance(thing, dict):
        return {key: plain(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [plain(value) for value in thing]
    return np.asarray(thing).tolist()
