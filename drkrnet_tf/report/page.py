"""A report: one HTML file that needs nothing else. It is made of sections, whose words are in sections.html."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.wording import counted, kind_name
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import claimed_file

TEMPLATES = Environment(loader=PackageLoader("drkrnet_tf.report"), autoescape=True, undefined=StrictUndefined)
_END = "<!-- more sections -->"
_SECTIONS = re.compile(rf"<!-- sections of result (?P<result>\w*) -->(?P<html>.*){_END}", re.DOTALL)


def section(name: str, *values: object, **named: object) -> str:
    """The HTML of the macro `name` in sections.html. Any text among its arguments stays text."""
    return getattr(TEMPLATES.get_template("sections.html").module, name)(*values, **named)


def write_page(
    path: Path, problem: Problem, diagnostics: Diagnostics | None, *sections: str, appendix: str = ""
) -> None:
    """The page opens with the verdict of the result that it rests on, if there is one, and holds a digest of that."""
    result = hashlib.sha256(repr(diagnostics.predicted_mean).encode()).hexdigest()[:16] if diagnostics else ""
    values = {"title": problem.title, "facts": _facts(problem), "diagnostics": diagnostics, "result": result}
    page = TEMPLATES.get_template("report.html").render(values, sections=sections, appendix=appendix)
    with whole_file(path) as partial:
        partial.write_text(page, encoding="utf-8")


def join_pages(pages: Sequence[Path], out: Path) -> None:
    """Write the first page, with the sections of the others before its appendix."""
    first, *others = map(_sections_in, pages)
    for page, other in zip(pages[1:], others, strict=True):
        if other["result"] not in ("", first["result"]):
            raise InputError(
                f"{page} rests on another result than {pages[0]} does, so that verdict would not be its own. "
                "Name its result's report.html first, or make it again from this result."
            )
    added = "".join(other["html"] for other in others)
    with claimed_file(out), whole_file(out) as partial:
        partial.write_text(first.string.replace(_END, added + _END), encoding="utf-8")


def _sections_in(page: Path) -> re.Match:
    if found := _SECTIONS.search(page.read_text(encoding="utf-8", errors="replace")):
        return found
    raise InputError(
        f"{page} has no sections to join. Name the HTML files that invert, track, design, predict or validate wrote. "
        "If an earlier release wrote this one, run its command again."
    )


def _facts(problem: Problem) -> list[str]:
    active = problem.mesh.active if problem.mesh else problem.active
    facts = [counted(int(active.sum()), "active cell")] if problem.has_cells else []
    for kind, count in Counter(problem.observations.kind.tolist()).items():
        facts.append(counted(count, f"{kind_name(kind) if kind == 'lnk' else kind} reading"))
    if problem.flow.tests:
        facts.append(counted(len(problem.flow.tests), "pumping test"))
    stated = {"lengths": problem.units.length, "times": problem.units.time}
    return facts + [f"{quantity} in {unit}" for quantity, unit in stated.items() if unit]
