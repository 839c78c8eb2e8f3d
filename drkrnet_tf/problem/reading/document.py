"""Parse a TOML file, hold it against its schema, and explain the slips that people make in one."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.text import read_text
from drkrnet_tf.problem.reading.keys import Fault, Keys, cannot_use
from drkrnet_tf.problem.reading.site import Site

_MENDS = {
    r"^```": "Remove this line.",
    r"[\u201c\u201d\u2018\u2019]": "Use straight quotes.",
    r'"[^"]*\\': "Write paths with / in place of \\.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point.",
    r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)\s*($|[,\]}e])": "Put a digit on each side of the decimal point.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[A-Za-z]": "Put quotes around text.",
    r"\{[^}]*$": "Keep each { ... } on one line.",
}


_Schema = TypeVar("_Schema", bound=Keys)


def read_document(path: str | Path, schema: type[_Schema]) -> _Schema:
    """The file's keys, checked by `schema`. The first fault is raised as an InputError."""
    path = Path(path)
    written = _parse(path)
    try:
        document = schema.model_validate(written, context=path)
    except ValidationError as error:
        name, message = _explain(error, written)
        raise InputError(f"{path}, {name}: {message}" if name else f"{path}: {message}") from None
    document.settle(Site(path), "", written)
    return document


def _explain(error: ValidationError, written: Any) -> tuple[str, str]:
    """The dotted name of the first fault's place, and what is wrong there."""
    first = error.errors()[0]
    steps = list(first["loc"])
    if isinstance(fault := first.get("ctx", {}).get("error"), Fault):
        message = str(fault)
        steps += [fault.key] if fault.key else []
    elif first["type"] == "missing":
        message = f"`{steps.pop()}` is missing. Add it."
    else:  # plain values explain themselves, which leaves the keys that hold a table of the user's own names
        message = cannot_use(first["input"], "{ key = value }")
    name = ""
    for step in steps:
        if isinstance(step, str):
            name += f".{step}"
            written = written.get(step) if isinstance(written, dict) else None
        elif isinstance(written, list):  # and not one item that stands for a list
            name += f"[{step + 1}]"
            written = written[step]
    return name.removeprefix("."), message


def _parse(path: Path) -> dict[str, Any]:
    # Text pasted from a web page or a word processor brings these with it.
    text = re.sub(r"(?m)^[^\"'\n]+", lambda bare: bare[0].replace("\xa0", " ").replace("\u2212", "-"), read_text(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        reason, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        number = min(int(match[1]), len(lines)) if (match := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[number - 1].strip()[:200]
        raise InputError(
            f"{path}, line {number}: this is not valid TOML ({reason}): `{line}`. {_mend(reason, line)}"
        ) from error


def _mend(reason: str, line: str) -> str:
    if "overwrite" in reason and (repeated := re.match(r"\[(\[[^]]+])]", line)):
        return f"Give the earlier {repeated[1]} double brackets too."
    if "overwrite" in reason or "twice" in reason:
        return "Give each key once. A section that is repeated takes double brackets, as in [[flow.wells]]."
    mends = (mend for pattern, mend in _MENDS.items() if re.search(pattern, line))
    return next(mends, "Write `key = value` or `[section]` on each line, and close every quote and bracket.")
