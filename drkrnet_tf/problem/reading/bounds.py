"""Readings that are bounds: `<10.2`, `>3`, a dry well, and PEST's inequalities."""

import re
from dataclasses import replace

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.problem.flow import FlowModel, NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.reading.keys import Keys
from drkrnet_tf.problem.reading.records import Records

_SIGN = re.compile(r"([<>\u2264\u2265])=?\s*(?=[-+\u2212.,\d])")
_DRY = re.compile(r"(well )?(dry|trocken)\W*$", re.IGNORECASE)
_MARKS = {"<": "below", "\u2264": "below", ">": "above", "\u2265": "above"}
# PEST++ and pyEMU take the values in groups whose names start so as bounds. A sign names the side that is penalised.
PEST_GROUPS = {"below": ("l_", "less", ">@"), "above": ("g_", "greater", "<@")}
_BESIDE = re.compile(r"[<>\u2264\u2265]=?( ?[\d.,]+)?$|(well )?(dry|trocken|flowing)\W*$", re.IGNORECASE)
_IN_REMARK = re.compile(r"\b(dry|flowing)\b(?! (season|weather|year|period|spell))|[:,] ?[<>]$", re.IGNORECASE)
_REMARKS = re.compile(r"remark|comment|note|status|flag|qual|_cd", re.IGNORECASE)


def with_bounds_apart(records: Records) -> Records:
    """With bare numbers as values, and a further column, `bound`, that says below, above or dry if any row does."""
    texts = records.texts("value")
    missing = {str(mark).casefold() for mark in records.section.missing}
    parted = {text: ("", text) if text.casefold() in missing else _parted(text) for text in set(texts)}
    marks = np.array([parted[text][0] for text in texts], object)
    if "obgnme" in records:
        for mark, starts in PEST_GROUPS.items():
            marks[[group.startswith(starts) for group in records.folded("obgnme")]] = mark
    if not any(marks):
        return records
    cells = records.table.cells.copy()
    cells[:, records.column("value")] = [parted[text][1] for text in texts]
    return replace(records, table=replace(records.table, cells=cells)).with_column("bound", marks.tolist())


def _parted(text: str) -> tuple[str, str]:
    if sign := _SIGN.match(text):
        return _MARKS[sign[1]], text[sign.end() :]
    return ("dry", "") if _DRY.match(text) else ("", text)


def marked(records: Records, mark: str) -> np.ndarray:
    return records.folded("bound") == mark if "bound" in records else np.zeros(len(records), bool)


def refuse_bounds_beside(records: Records) -> None:
    """A level beside the word `dry`, or a `<`, may be where the water was not. Or it may be another column's."""
    records = records.keeping(marked(records, "")) if "bound" in records else records
    table = records.table
    if not len(table):
        return
    for column in records.spare_columns(lambda heading, _: not re.search("season|weather|period", heading.lower())):
        texts = table.texts(column)
        is_remark = _REMARKS.search(table.label(column))
        words = dict.fromkeys(texts)
        marks = [text for text in words if _BESIDE.match(text) or (is_remark and _IN_REMARK.search(text))]
        if marks:
            raise InputError(
                f"{table.place(texts.index(marks[0]), column)}: {marks[0][:40]!r} may make the reading a bound. "
                "If so, write it in the reading's own cell, as in <10.2 or dry. Or leave such rows out with exclude = "
                f"[{{ {table.label(column)} = {marks[:5]} }}] in {records.section.place()}, or reword the remark."
            )


def with_sides(records: Records, seen: Observations) -> Observations:
    """A dry well's head lies below its `screen_bottom`. Without that, its value is left to `with_dry_wells`."""
    if "bound" not in records:
        return seen
    dry = marked(records, "dry")
    is_head = seen.kind == "head"
    mend = "Write the bound as a number, as in <10.2"
    records.refuse(dry & ~is_head & (seen.kind != "drawdown"), "value", f"only a head or drawdown is dry. {mend}")
    sides = marked(records, "above").astype(int) - marked(records, "below")
    if records.section.scale.get("value", 1) < 0:
        sides = -sides
    sides[dry] = np.where(is_head[dry], -1, 1)
    values = seen.value
    if (dry & is_head).any() and "screen_bottom" in records:
        units = {records.stated_unit(role, "length") for role in ("value", "screen_bottom")}
        is_unclear = len(units) > 1 and not records.section.site.units.length
        records.refuse(dry & is_unclear, "value", f"the screen's bottom may be in another unit than the heads. {mend}")
        values = np.where(dry & is_head, records.optional_numbers("screen_bottom"), values)
    return replace(seen, value=values, sides=tuple(sides.tolist()))


def with_dry_wells(document: Keys, flow: FlowModel | NoFlow, seen: Observations, places: list[str]) -> Observations:
    """With the bottom of the screen, or else the aquifer's base, as the bound of each dry well that has none yet."""
    dry = (seen.side != 0) & np.isnan(seen.value)
    if not dry.any():
        return seen
    values = seen.value
    if isinstance(flow, FlowModel):
        cells = flow.grid.cell_of(seen.x, seen.y)
        thickness = flow.thickness[cells] if flow.has_thickness else np.nan
        depths = seen.detail("screen_bottom_depth")
        height = np.nan_to_num(thickness - depths)  # of the screen's bottom above the base
        base = np.nan if flow.base is None else flow.base[cells]
        values = np.where(dry, np.where(seen.kind == "head", base + height, thickness - height), values)
        if names := list(dict.fromkeys(seen[dry & np.isnan(depths)].names)):
            document.note("", f"{listed(names, 5)} fell dry, and with no screen given, that means down to the base.")
    for row in np.flatnonzero(dry & np.isnan(values)):
        level = "the elevation of its `screen_bottom` in a column, or `base` in [flow]"
        mend = level if seen.kind[row] == "head" else "`thickness` in [flow], and its `screen_bottom_depth`"
        raise InputError(
            f"{places[row]}: {seen.names[row]!r} is dry, and nothing says how deep it is. Give {mend}. "
            'Or write the bound, as in <10.2, or leave it out with missing = ["dry"].'
        )
    floors, shares = np.array([noise or (np.nan, np.nan) for noise in seen.relative]).T
    sigma = np.where(dry & np.isnan(seen.sigma), np.hypot(floors, shares * values), seen.sigma)
    return replace(seen, value=values, sigma=sigma)
