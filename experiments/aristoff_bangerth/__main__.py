"""The command."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.cli import common
from drkrnet_tf.startup import load_tensorflow
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import claimed
from drkrnet_tf.storage.records import write_record
from experiments.aristoff_bangerth.published import errors, read_data, read_means
from experiments.markdown import table

LABELS = {"hmc": "HMC through KRnet", "krnet": "KRnet alone", "pcn": "pCN"}


@click.command(cls=common.Command, context_settings={"show_default": True})
@click.option("--data", type=common.FILE, required=True, help="The 169 readings, in columns x, y and z_hat.")
@common.out_folder("For theta_mean.txt, results.json, and the posterior with its report.")
@click.option("--published", type=common.FILE, help="Score against these means, in columns k and mean_theta.")
@click.option("--minutes", type=common.Number(0, min_open=True), default=8.0, help="How long each method samples.")
@click.option("--peers/--no-peers", default=True, help="Also run the flow alone and pCN, for as long.")
@common.seed_option
@common.overwrite_option
def main(
    data: Path, out: Path, published: Path | None, minutes: float, peers: bool, seed: int, overwrite: bool
) -> None:
    """Solve the benchmark of Aristoff and Bangerth, and write the 64 posterior means, x fastest, to theta_mean.txt."""
    readings, reference = read_data(data), read_means(published) if published else None
    with claimed(out, "results.json", overwrite):
        load_tensorflow()
        from drkrnet_tf.inversion.files import versions
        from experiments.aristoff_bangerth.benchmark import Benchmark, theta_mean

        benchmark, rows = Benchmark(*readings), {}
        for method in LABELS if peers else ("hmc",):
            click.echo(f"{LABELS[method]}, for {minutes:g} minutes.", err=True)
            posterior = benchmark.invert(method, minutes, seed)
            means, found = theta_mean(posterior), posterior.diagnostics
            with whole_file(out / ("theta_mean.txt" if method == "hmc" else f"theta_mean_{method}.txt")) as partial:
                np.savetxt(partial, means, "%.8g")
            if method == "hmc":
                dk.save(posterior, out / "posterior", overwrite=True)
            rows[method] = {"seconds": posterior.timings["total"], "verdict": found.verdict, "reasons": found.reasons}
            rows[method] |= {name: getattr(found, name) for name in ("effective_sample_size", "r_hat", "pareto_k")}
            rows[method] |= {} if reference is None else errors(means, reference)
        results = {"problem": "aristoff_bangerth", "seed": seed, "minutes": minutes, "methods": rows}
        write_record(out / "results.json", "experiment", {**results, "versions": versions()})
    click.echo("\n" + table([_line(LABELS[method], row) for method, row in rows.items()]))
    click.echo(f"The means are in {out / 'theta_mean.txt'}. Open {out / 'posterior' / 'report.html'}.")


def _line(label: str, row: dict[str, Any]) -> dict[str, str]:
    line = {"method": label, "minutes": f"{row['seconds'] / 60:.1f}"}
    if "median_factor" in row:
        line["error below 2 (worst)"] = f"{row['median_relative_error']:.2%} ({row['largest_relative_error']:.0%})"
        line["factor from 2 (worst)"] = f"{row['median_factor']:.2f} ({row['largest_factor']:.1f})"
    return {**line, "effective size": f"{row['effective_sample_size']:,.0f}", "verdict": row["verdict"]}


if __name__ == "__main__":
    main()
