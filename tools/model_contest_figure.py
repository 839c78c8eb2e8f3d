"""Draw CRPS against runs, from the scores that tools.model_contest has left in a folder."""

from pathlib import Path

import click
import pandas as pd
from matplotlib.figure import Figure

from drkrnet_tf.report.style import save_figure

METHODS = {"drkrnet": "DR-KRnet", "plain": "ES-MDA", "localised": "ES-MDA, localised"}
SCORES = {"head_crps": "CRPS of heads (m)", "flow_crps": "CRPS of flows (m³/d)"}


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("cases", nargs=-1, required=True)
def main(folder: Path, cases: tuple[str, ...]) -> None:
    """Write FOLDER/crps_against_runs.png. Where ES-MDA was run with several numbers of steps, its best score counts."""
    table = pd.concat(map(pd.read_csv, folder.glob("scores-*.csv")))
    best = table.groupby(["case", "method", "runs"]).min()
    figure = Figure((4 * len(cases), 5.5), layout="constrained")
    panels = figure.subplots(len(SCORES), len(cases), sharex=True, squeeze=False)
    for row, (score, label) in zip(panels, SCORES.items(), strict=True):
        for axes, case in zip(row, cases, strict=True):
            for method, name in METHODS.items():
                axes.plot(best.loc[case, method][score], "o-", label=name)
            axes.set(title=case, xscale="log", ylabel=label, ylim=(0, 1.1 * best.loc[case][score].max()))
            budgets = best.loc[case].index.unique("runs")
            axes.set_xticks(budgets, map(str, budgets))
            axes.minorticks_off()
            axes.grid(alpha=0.2)
    figure.supxlabel("runs of MODFLOW", fontsize="medium")
    panels[0, 0].legend()
    save_figure(figure, folder / "crps_against_runs.png")


if __name__ == "__main__":
    main()
