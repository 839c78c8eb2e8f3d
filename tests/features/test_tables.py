import json
import shutil
from contextlib import nullcontext
from dataclasses import asdict, replace
from itertools import pairwise
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from click.testing import CliRunner

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.examples.paper import PAPER_PROBLEMS
from drkrnet_tf.learning import priors
from drkrnet_tf.posterior.recipes import RECIPES, choose_recipe
from experiments.methods import Method
from experiments.tables import runs
from experiments.tables.__main__ import main
from experiments.tables.rows import TABLES, Row


def test_the_ablation_leads_from_the_papers_recipe_to_the_default_by_one_change_a_row():
    """The number of samples goes with the flow, and the settings of unused samplers do not count."""
    ignored = {"name": "", "samples": 0, "pcn": None}
    recipes = [asdict(replace(row.method.recipe, **ignored)) for row in TABLES["ablation"][:-1]]
    assert [recipes[0], recipes[-1]] == [asdict(replace(RECIPES[name], **ignored)) for name in ("paper", "default")]
    assert all(sum(a[key] != b[key] for key in a) == 1 for a, b in pairwise(recipes))


@pytest.mark.xdist_group("tiny")
def test_the_command_does_only_what_is_missing(tiny, tiny_paper, tmp_path, monkeypatch):
    method = Method("Brief", choose_recipe("default", "pcn", error_model="none", samples=64, steps=40))
    monkeypatch.setitem(TABLES, "table1", [Row("brief", "tp1", 6, method, printed=(0.4014, 5.2224, 0.3064))])
    monkeypatch.setitem(PAPER_PROBLEMS, "tp1", tiny_paper)
    monkeypatch.setattr(priors, "SHIPPED", tmp_path)
    monkeypatch.setattr(runs, "worker_pool", lambda *_, **__: nullcontext(SimpleNamespace(imap_unordered=map)))
    shutil.copytree(tiny / "prior", tmp_path / "tp1")

    def run(*options):
        return CliRunner().invoke(main, ["--out", str(tmp_path), "--only", "table1", *options], catch_exceptions=False)

    assert "1 of 1: brief, seed 0" in run("--truths", "1").output
    assert "1 of 1: brief, seed 1" in run("--truths", "2").output
    errors = [json.loads(path.read_text())["error"] for path in tmp_path.glob("inversions/*")]
    row = (tmp_path / "tables.md").read_text(encoding="utf-8").split("| Brief")[1]
    assert f"| {np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f} | 0.401 " in row and "| 31% " in row
    monkeypatch.setattr("experiments.methods.follow_recipe", Mock(side_effect=NumericalError("Diverged.")))
    printed = run("--truths", "3").output
    assert "Brief (1 failed)" in printed and f"| {np.mean(errors):.3f} ± " in printed
    assert "begun with --prior-steps 2500" in run("--prior-steps", "9").output
