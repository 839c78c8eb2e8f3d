"""Write a site with twelve precise heads, its truth and its exact posterior, as a case for tools.score_cases.

The flow and the posterior come from experiments.sparse_maps, which shares no numerical code with the product.
"""

from pathlib import Path

import click
import numpy as np
from scipy.special import softmax

from drkrnet_tf.formats.tables import write_table
from experiments.sparse_maps.aquifer import CELL_SIZE, LEFT_HEAD, RECHARGE, RIGHT_HEAD, SIDE, THICKNESS, WELLS
from experiments.sparse_maps.newton import newton_map
from experiments.sparse_maps.site import LENGTH, PRIOR_MEAN, SEEN, SIGMA, Site


def problem_text(variance: float) -> str:
    return f"""\
[grid]
nx = {SIDE}
ny = {SIDE}
x = [0.0, {SIDE * CELL_SIZE}]
y = [0.0, {SIDE * CELL_SIZE}]

[flow]
thickness = {THICKNESS}
recharge = {RECHARGE}

[flow.boundary]
left = {{ head = {LEFT_HEAD} }}
right = {{ head = {RIGHT_HEAD} }}

[observations]
file = "observations.csv"
sigma = {SIGMA}

[prior]
mean = {PRIOR_MEAN}
variance = {variance}
lengths = {LENGTH}
"""


def write_problem(folder: Path, variance: float, wells: np.ndarray, heads: np.ndarray) -> None:
    """`wells` are the numbers of the cells in which `heads` were read."""
    (folder / "problem.toml").write_text(problem_text(variance), encoding="utf-8")
    y, x = CELL_SIZE * (np.array(np.divmod(wells, SIDE)) + 0.5)
    write_table(folder / "observations.csv", {"x": x, "y": y, "value": heads})


def weighted_posterior(site: Site, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Fields, (draws, cells), and their importance weights."""
    rng = np.random.default_rng([seed, 1])
    rest = site.draw_rest(draws, rng)
    noise = rng.standard_normal((draws, SEEN))
    seen, log_weights = newton_map(site, rest, noise, np.tile(site.mode, (draws, 1)))
    return rest + seen @ site.basis.T, softmax(log_weights)


@click.command(context_settings={"show_default": True})
@click.argument("case", type=click.Path(file_okay=False, path_type=Path))
@click.option("--variance", type=click.FloatRange(0, min_open=True), default=1.0, help="Of ln K.")
@click.option("--draws", type=click.IntRange(2), default=8000, help="For the exact posterior.")
@click.option("--seed", type=click.IntRange(0), default=0)
def main(case: Path, variance: float, draws: int, seed: int) -> None:
    """CASE is the folder to write."""
    site = Site(seed, variance)
    case.mkdir(parents=True, exist_ok=True)
    write_problem(case, variance, WELLS, site.readings)

    fields, weights = weighted_posterior(site, draws, seed)
    mean = weights @ fields
    std = np.sqrt(weights @ (fields - mean) ** 2)
    for name, field in {"truth": site.truth, "reference_mean": mean, "reference_std": std}.items():
        np.save(case / f"{name}.npy", field.reshape(SIDE, SIDE))
    click.echo(f"The exact posterior rests on {1 / np.sum(weights**2):,.0f} effective draws.")


if __name__ == "__main__":
    main()
