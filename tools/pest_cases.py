"""Write the control files that docs/from-pest.md gives figures for.

python -m tools.pest_cases freyberg MODEL CASE DIR    by pyEMU's PstFrom, with the prior of CASE/problem.toml
python -m tools.pest_cases large DIR                  a linear model with very many parameters and readings
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import click
import numpy as np
import pandas as pd

SIGMAS = 4  # from a multiplier's first value to each bound, so that the bounds hardly count
LARGE_MODEL = """import numpy as np

field = np.log(np.loadtxt("field.txt"))
means = field.reshape({readings}, -1).mean(1)
sums = np.cumsum(means - means.mean()) * 100 / len(means)
np.savetxt("heads.txt", [*(means.mean() + sums), means[: len(means) // 3].mean()], "%.6f")
"""


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("model", type=Path)
@click.argument("case", type=Path)
@click.argument("folder", type=Path)
def freyberg(model: Path, case: Path, folder: Path) -> None:
    import flopy
    import pyemu

    simulation = flopy.mf6.MFSimulation.load(sim_ws=model, verbosity_level=0)
    with tempfile.TemporaryDirectory() as scratch:
        simulation.set_sim_path(scratch)
        simulation.simulation_data.max_columns_of_data = simulation.get_model().modelgrid.ncol
        simulation.set_all_data_external()
        simulation.write_simulation(silent=True)
        simulation.run_simulation(silent=True)
        grid = simulation.get_model().modelgrid
        builder = pyemu.utils.PstFrom(
            scratch, folder, spatial_reference=grid, zero_based=False, echo=False, chunk_len=99
        )
    for unknown in tomllib.loads((case / "problem.toml").read_text())["unknowns"]:
        package, variable = unknown["scales"].split(".")
        reach = np.exp(SIGMAS * unknown["std"])
        how: dict = {"par_type": "constant", "lower_bound": 1 / reach, "upper_bound": reach}
        if unknown["varies"] == "cell":
            variogram = pyemu.geostats.ExpVario(1.0, unknown["lengths"])
            how |= {"par_type": "grid", "geostruct": pyemu.geostats.GeoStruct(variograms=variogram, transform="log")}
        if package == "wel":
            variable = "stress_period_data"
            how |= {"index_cols": [0, 1, 2], "use_cols": [3]}
        for path in sorted(folder.glob(f"*.{package}_{variable}_*.txt")):
            name = unknown["name"] + path.stem.rpartition("_")[2]
            builder.add_parameters(path.name, par_name_base=name, pargp=name, **how)
    names = {}
    for file in ("heads.csv", "sfr.csv"):
        columns = list(pd.read_csv(folder / file))[1:]
        added = builder.add_observations(file, index_cols="time", use_cols=columns, prefix=file[:-4])
        for name in added.obsnme:
            column, _, time = name.partition("usecol:")[2].partition("_time:")
            names[column, float(time)] = name
    builder.mod_sys_cmds.append("mf6")
    pst = builder.build_pst(folder / "case.pst", version=2)
    pst.observation_data["weight"] = 0.0
    for row in pd.read_csv(case / "observations.csv").itertuples():
        pst.observation_data.loc[names[row.name, row.time], ["obsval", "weight"]] = row.value, 1 / row.sigma
    forecasts = [names[row.name, row.time] for row in pd.read_csv(case / "forecasts.csv").itertuples()]
    builder.build_prior("coo", str(folder / "prior.jcb"), sigma_range=2 * SIGMAS)
    pst.pestpp_options |= {"forecasts": ",".join(forecasts), "parcov": "prior.jcb"}
    pst.write(folder / "case.pst", version=2)


@main.command()
@click.argument("folder", type=Path)
@click.option("--parameters", default=100_000)
@click.option("--readings", default=5000)
def large(folder: Path, parameters: int, readings: int) -> None:
    """The heads are running sums along a line of independent cells. It prints the true value of the forecast."""
    rng = np.random.default_rng(0)
    folder.mkdir(parents=True)
    (folder / "model.py").write_text(LARGE_MODEL.format(readings=readings))
    np.savetxt(folder / "field.txt", np.exp(rng.normal(0, np.log(10) / 4, parameters)))
    subprocess.run([sys.executable, "model.py"], cwd=folder, check=True)
    *heads, truth = np.loadtxt(folder / "heads.txt")
    sigma = np.std(heads) / 2
    cells = [f"k{index}" for index in range(parameters)]
    wells = [f"h{index}" for index in range(readings)]
    (folder / "field.tpl").write_text("ptf ~\n" + "".join(f"~{name:14}~\n" for name in cells))
    (folder / "heads.ins").write_text("pif ~\n" + "".join(f"l1 !{name}!\n" for name in [*wells, "third"]))
    lines = ["pcf version=2", "* control data keyword", "forecasts third", "par_sigma_range 8", "* parameter data"]
    lines += [f"{name} log factor 1 0.1 10 k 1 0" for name in cells]
    lines += ["* observation data", "third 0 0 forecast"]
    lines += [f"{name} {rng.normal(head, sigma)} {1 / sigma} heads" for name, head in zip(wells, heads, strict=True)]
    lines += ["* model command line", "python model.py", "* model input", "field.tpl field.txt"]
    lines += ["* model output", "heads.ins heads.txt"]
    (folder / "case.pst").write_text("\n".join(lines))
    click.echo(truth)


if __name__ == "__main__":
    main()
