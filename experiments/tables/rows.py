"""What each table holds, and what the paper printed there."""

from dataclasses import dataclass, replace
from typing import Any

from drkrnet_tf.examples.paper import PAPER_PROBLEMS
from drkrnet_tf.posterior.recipes import RECIPES
from experiments.methods import METHODS, Method

PAPER, DEFAULT = RECIPES["paper"], RECIPES["default"]


@dataclass(frozen=True)
class Row:
    """A method on a test problem. Rows of one `key` share their runs, and `network` asks for the VAE's decoder.

    `printed` is the paper's error, minutes and acceptance rate.
    """

    key: str
    problem: str
    dimension: int
    method: Method
    network: bool = False
    printed: tuple[float, float, float | None] | None = None


def _row(problem: str, method: str, dimension: int | None = None, printed: Any = None) -> Row:
    dimension = dimension or PAPER_PROBLEMS[problem].dimension
    return Row(f"{problem}-d{dimension}-{method}", problem, dimension, METHODS[method], printed=printed)


def _ablation() -> list[Row]:
    """Each row keeps the changes above it, so the last change gives the default recipe.

    The flow comes first, since the paper's training throws it to fields that the solver cannot solve.
    """
    changes: list[tuple[str, str, dict[str, Any]]] = [
        ("flow", "the default's small flow and training", {"krnet": DEFAULT.krnet, "samples": DEFAULT.samples}),
        ("solver", "the solver in place of the surrogate", {"forward": "solver"}),
        ("linear", "the linear prior in place of the VAE", {"printed_prior": False}),
        ("start", "a Gaussian start", {"gaussian_start": True}),
        ("sampled", "the sampled error model, and completion", {"error_model": "sampled"}),
        ("integrated", "the integrated error model in its place", {"error_model": DEFAULT.error_model}),
    ]
    rows, recipe, last = [_row("tp2", "paper_krnet")], PAPER, _row("tp2", "default_krnet")
    for key, label, change in changes:
        recipe = replace(recipe, name="ablation", **change)
        rows.append(Row(f"tp2-ablation-{key}", "tp2", last.dimension, Method(f"+ {label}", recipe)))
    return [
        *rows,
        replace(last, method=Method("+ resampling: the default recipe", DEFAULT)),
        Row("tp2-ablation-vae", "tp2", last.dimension, Method("the default, with the VAE's decoder", DEFAULT), True),
    ]


TABLES = {
    "table1": [
        _row("tp1", "paper_krnet", printed=(0.3914, 1.9608, None)),
        _row("tp1", "paper_pcn", printed=(0.4014, 5.2224, 0.3064)),
        _row("tp1", "default_krnet"),
        _row("tp1", "default_pcn"),
    ],
    "table2": [
        _row("tp2", "paper_krnet", 36, (0.3854, 1.9842, None)),
        _row("tp2", "paper_krnet", 64, (0.4206, 2.6844, None)),
        _row("tp2", "paper_pcn", 36, (2.9391, 4.9152, 0.2564)),
        _row("tp2", "paper_pcn", 64, (2.0616, 5.4462, 0.2407)),
        _row("tp2", "paper_pcn", 128, (2.0760, 5.1006, 0.2797)),
        _row("tp2", "paper_pcn", 256, (2.6581, 4.824, 0.305)),
        _row("tp2", "paper_pcn", 512, (2.2229, 5.388, 0.318)),
        _row("tp2", "default_krnet"),
        _row("tp2", "default_pcn"),
    ],
    "ablation": _ablation(),
}
