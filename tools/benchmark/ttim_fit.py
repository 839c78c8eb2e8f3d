"""TTim's least-squares fit of a confined aquifer, as its own notebook on Oude Korendijk makes it."""

import sys
from pathlib import Path

import pandas as pd
import ttim

DAY = 86_400.0


def fitted_transmissivity(site: Path) -> float:
    """In square metres a second. `site` is a folder as for `tools.pumping_sites`."""
    (test,) = pd.read_csv(site / "tests.csv").itertuples()
    distances = pd.read_csv(site / "wells.csv", index_col="name")["distance"]
    model = ttim.ModelMaq(kaq=60, z=[test.aquifer_thickness, 0], Saq=1e-4, tmin=1e-5, tmax=1)
    ttim.Well(model, 0, 0, rw=0.2, tsandQ=[(0, test.rate * DAY)])
    model.solve(silent=True)
    fit = ttim.Calibrate(model)
    fit.set_parameter(name="kaq", layers=0, initial=10)
    fit.set_parameter(name="Saq", layers=0, initial=1e-4)
    for name, rows in pd.read_csv(site / "drawdowns.csv").groupby("well"):
        fit.series(name, distances[name], 0, 0, rows["time"].to_numpy() / DAY, -rows["drawdown"].to_numpy())
    fit.fit(report=False, printdot=False)
    return fit.parameters["optimal"].iloc[0] * test.aquifer_thickness / DAY


if __name__ == "__main__":
    fitted_transmissivity(Path(sys.argv[1]))
