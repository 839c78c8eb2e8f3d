"""What `prior train` says of its result."""

from typing import Any


def describe_prior(record: dict[str, Any]) -> str:
    trained = (
        f"Trained on {record['examples']:,} fields of {record['nx']} x {record['ny']} cells, "
        f"for {record['steps']:,} steps. The {record['dimension']} latent variables"
    )
    if not (facies := record["facies"]):
        both = record["unexplained_by_decoder"]
        return (
            f"{trained} leave {record['unexplained_held_out']:.0%} of the variance of {record['held_out']:,} held-out "
            f"fields unexplained ({record['unexplained_training']:.0%} in training); the prior draws that part as a "
            f"Gaussian field.\nThe network leaves {both['network']:.1%} and the best linear map {both['linear']:.1%}. "
            f"The default recipe will use the {'network' if record['decoder'] == 'network' else 'linear map'}."
            + " The network needs more steps to be of use."
            * (both["network"] > 2 * both["linear"])
        )
    found, kinds = record["likeness"], zip(facies["levels"], facies["spreads"], strict=True)
    names = [f"share of ln K = {level:.3g}" + (f" +- {spread:.2g}" if spread else "") for level, spread in kinds]
    rows = dict(zip(names, zip(*found["shares"], strict=True), strict=True))
    rows |= {f"the highest K spans {axis}": found[f"spanning_{axis}"] for axis in "xy"}
    width = max(map(len, rows))
    return "\n".join(
        [
            f"{trained} give the wrong facies in {record['facies_wrong_held_out']:.1%} of held-out cells.",
            f"  {'':{width}}  training   draws",
            *(f"  {name:{width}}  {real:8.1%}  {drawn:6.1%}" for name, (real, drawn) in rows.items()),
            f"Their variograms differ by {found['variogram_gap']:.1%} of the sill at most, "
            f"and their connectivity functions by {found['connectivity_gap']:.2f}.",
        ]
    )
