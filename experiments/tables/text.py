"""The tables in Markdown."""

from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.examples.paper import PAPER_PROBLEMS
from drkrnet_tf.fields.statistics import relative_error
from drkrnet_tf.storage.records import read_record
from experiments.markdown import spread, table
from experiments.tables.networks import surrogate_folder
from experiments.tables.rows import Row
from experiments.tables.runs import results

TITLES = {"table1": "Table 1: test problem 1", "table2": "Table 2: test problem 2", "ablation": "Ablation"}


def inversions(name: str, rows: list[Row], truths: int, out: Path) -> str:
    """Columns that no row fills are left out."""
    paper = PAPER_PROBLEMS[rows[0].problem]
    errors = [relative_error(np.array(paper.models[0].mean), paper.truths(1, seed)[0]) for seed in range(truths)]
    lines = [{"method": "the prior mean", "d": "", "error": spread(errors, ".3f")}]
    lines += [_line(row, results(row, truths, out)) for row in rows]
    order = "method", "d", "error", "paper", "minutes", "paper's minutes", "accepted", "paper's rate"
    columns = [key for key in (*order, "CRPS", "coverage", "χ²", "ok") if len({one.get(key, "") for one in lines}) > 1]
    return f"## {TITLES[name]}\n\n{table(lines, columns)}"


def _line(row: Row, tried: list[dict[str, Any]]) -> dict[str, str]:
    runs = [run for run in tried if "failure" not in run]
    failures = f" ({len(tried) - len(runs)} failed)" * (len(runs) < len(tried))
    line = {"method": row.method.label + failures, "d": str(row.dimension)}
    if not runs:
        return line

    def each(key: str) -> list[float]:
        return [run[key] for run in runs]

    line["error"] = spread(each("error"), ".3f")
    line |= {"minutes": spread(each("cpu_minutes"), ".2f"), "CRPS": f"{np.mean(each('crps')):.3f}"}
    line |= {"coverage": f"{np.mean(each('coverage90')):.2f}", "χ²": f"{np.median(each('chi_square')):,.1f}"}
    line["ok"] = f"{sum(run['verdict'] == 'ok' for run in runs)}/{len(tried)}"
    if runs[0]["acceptance_rate"] is not None:
        line["accepted"] = spread(100 * np.array(each("acceptance_rate")), ".0f") + "%"
    if row.printed:
        error, minutes, rate = row.printed
        line |= {"paper": f"{error:.3f}", "paper's minutes": f"{minutes:.2f}"}
        line["paper's rate"] = f"{rate:.0%}" if rate else ""
    return line


def surrogates(kinds: list[tuple[str, str]], out: Path) -> str:
    lines = []
    for architecture, loss in kinds:
        record = read_record(surrogate_folder(architecture, loss, out) / "surrogate.json", "surrogate")["training"]
        lines.append({"architecture": architecture, "loss": loss, "steps": f"{record['steps']:,}"})
        lines[-1]["error in head"] = f"{record['relative_head_error']:.1%}"
    return f"## Surrogates\n\n{table(lines)}"
