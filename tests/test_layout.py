"""What docs/architecture.md and the list of the public API promise."""

import ast
import re
from pathlib import Path

import pytest

import drkrnet_tf as dk

ROOT = Path(__file__).parents[1]
LAYERS = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
PACKAGES = sorted(path.parent.name for path in ROOT.glob("drkrnet_tf/*/__init__.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_imports_only_from_those_below_it(package):
    above = (*(f"drkrnet_tf.{name}." for name in LAYERS[: LAYERS.index(package)]), "experiments", "tools")
    paths = (ROOT / "drkrnet_tf" / package).rglob("*.py")
    assert [(path.name, name) for path in paths for name in imported(path) if name.startswith(above)] == []


def test_the_manual_lists_the_public_api_and_all_of_it_exists():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^### `(\w+)`", page, re.MULTILINE))
    assert listed == set(dk.__all__) and all(callable(getattr(dk, name)) for name in listed)


@pytest.mark.parametrize("name", ["benchmark", "poisson"])
def test_the_outside_benchmark_needs_only_the_public_api(name):
    assert not [one for one in imported(ROOT / f"experiments/aristoff_bangerth/{name}.py") if "drkrnet_tf." in one]


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_heading(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
