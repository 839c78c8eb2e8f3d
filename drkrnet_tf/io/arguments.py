"""The small notations of the command line. Light to import, so that `--help` stays quick."""

import math
import re

from drkrnet_tf.errors import InputError

_MAX_LAYER = 10**6


def parse_values(text: str) -> dict[float, float]:
    """`"0=0,255=3"`: each raw value, and the ln K that it stands for."""
    mapping: dict[float, float] = {}
    for pair in _items(text, "="):
        try:
            raw, lnk = map(float, pair.split("="))
        except ValueError:
            raw = lnk = math.nan
        if not (math.isfinite(raw) and math.isfinite(lnk)):
            raise InputError(
                f"--values: {pair!r} is not VALUE=LNK. Write pairs such as 0=-2.5,255=3, with decimal points."
            )
        if mapping.setdefault(raw, lnk) != lnk:
            raise InputError(f"--values: {raw:g} is given twice. Give each value one ln K.")
    return mapping


def parse_layers(text: str) -> list[int]:
    """`"35-72,80"`: layers counted from 0, with both ends of a range, in the order given and each once."""
    layers: dict[int, None] = {}
    for item in _items(text.replace("\N{EN DASH}", "-"), "-"):
        match = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", item)
        if not match:
            raise InputError(f"--layers: {item!r} is not a layer or a range. Write, for example, 35-72,80.")
        first, last = int(match[1]), int(match[2] or match[1])
        if last < first:
            raise InputError(f"--layers: the range {item} runs backwards. Write {last}-{first}.")
        if last > _MAX_LAYER:
            raise InputError(f"--layers: {last} is past the limit of {_MAX_LAYER:,}. Name layers that the file has.")
        layers.update(dict.fromkeys(range(first, last + 1)))
    return list(layers)


def parse_size(text: str) -> tuple[int, int]:
    """`"64"` or `"100x60"`, which is NXxNY, as (ny, nx)."""
    match = re.fullmatch(r"\s*0*([1-9]\d{0,8})\s*(?:[xX\N{MULTIPLICATION SIGN}]\s*0*([1-9]\d{0,8})\s*)?", text)
    if not match:
        raise InputError(f"{text!r} is not a size in cells. Write N for a square, or NXxNY, such as 64 or 100x60.")
    return int(match[2] or match[1]), int(match[1])


def _items(text: str, joint: str) -> list[str]:
    """The items of a list, with no spaces around `joint`. An empty list gives one empty item, to be refused."""
    return re.findall(r"[^,;\s]+", re.sub(rf"\s*{joint}\s*", joint, text)) or [""]
