"""docs/api.md and the docstrings are held to the real signatures of the public API."""

import inspect
import re
from pathlib import Path

import pytest

import drkrnet_tf as dk

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^#+ `?([\w ]+)`?\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL))
WITH_ARGUMENTS = [name for name in dk.__all__ if not name.endswith("Error")]


def explained_in(section):
    """The names in the first column of the section's table of arguments."""
    table = re.search(r"^\| argument \|.*\n(\|.*\n)+", SECTIONS[section], re.MULTILINE)[0]
    first_column = "".join(re.findall(r"^\|([^|]*)", table, re.MULTILINE))
    return set(re.findall(r"`(\w+)`", first_column))


def as_written(signature):
    """Without its annotations, and with double quotes."""
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(inspect.Signature(parameters)).replace("'", '"')


def test_each_public_name_has_a_section_and_no_other_name_does():
    assert sorted(re.findall(r"^### `(\w+)`", PAGE, re.MULTILINE)) == sorted(dk.__all__)


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_the_arguments_and_their_defaults_are_the_real_ones(name):
    shown = re.search(rf"`{name}(\([^`]*\))`", SECTIONS[name])[1]
    assert " ".join(shown.split()) == as_written(inspect.signature(getattr(dk, name)))


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_every_argument_is_explained(name):
    real = set(inspect.signature(getattr(dk, name)).parameters)
    assert real - explained_in("Common arguments") <= explained_in(name) <= real


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_the_docstring_explains_the_same_arguments(name):
    thing = getattr(dk, name)
    text = inspect.getdoc(thing) + "\n" + (inspect.getdoc(thing.__init__) if inspect.isclass(thing) else "")
    entries = re.findall(r"^    \**(\w+(?:, \w+)*): ", text.partition("Args:\n")[2].partition("\n\n")[0], re.MULTILINE)
    assert {word for entry in entries for word in entry.split(", ")} == set(inspect.signature(thing).parameters)
