"""Columns that would change what a row means, and that the problem does not use."""

from collections.abc import Collection

from drkrnet_tf.formats.tables import Table
from drkrnet_tf.formats.tables.headings import key
from drkrnet_tf.formats.units import is_unit

_TIMES = ("time", "date", "elapsed", "totim", "duration", "start", "stop", "zeit", "datum", "fecha", "temps")
TIME_WORDS: tuple[str, ...] = (
    "s",
    "sec",
    "secs",
    "second",
    "seconds",
    "min",
    "mins",
    "minute",
    "minutes",
    "h",
    "hr",
    "hrs",
    "hour",
    "hours",
)
TIME_WORDS += ("d", "day", "days", "yr", "year", "years")
_LONG_TIME_WORDS = {word for word in TIME_WORDS if len(word) > 2} - {"min"}
_WHOLE_AQUIFER = "every row is taken to stand for the whole of one aquifer"
# Parts of a heading that show its subject, and what is assumed in its place.
_SUBJECTS = {
    ("layer", "aquifer", "depth", "screen", "interval"): _WHOLE_AQUIFER,
    ("period", "kper", "season"): "every row is taken to hold at once",
    ("flag", "qualifier", "quality", "status", "censor", "lessthan", "greaterthan"): "every row counts as it stands",
}


def with_units(*words: str) -> tuple[str, ...]:
    """The words, and each as it reads in a heading such as `time_min`."""
    return (*words, *(word + unit for word in words for unit in TIME_WORDS))


def is_about_time(heading: str) -> bool:
    word = key(heading)
    return word.startswith(_TIMES) or word.endswith(("time", "date")) or word in ("t", "month", *_LONG_TIME_WORDS)


def unused_notes(table: Table, used: Collection[int], user: str, is_transient: bool, has_depths: bool) -> list[str]:
    """A note on each telling column that is not among those `used` by the section called `user`.

    `has_depths` says that one of those used gives a layer or a screen.
    """
    notes = []
    for column, heading in enumerate(table.headings):
        consequence = None if column in used else _consequence(table, column, is_transient)
        if consequence and not (has_depths and consequence == _WHOLE_AQUIFER):
            notes.append(f"{table.source}: column {heading!r} is not used by `{user}`: {consequence}.")
    return notes


def _consequence(table: Table, column: int, is_transient: bool) -> str | None:
    word = key(table.headings[column])
    if is_about_time(word):
        return "if it should be, name its role in `columns`" if is_transient else "the rows are taken as steady"
    if word in ("unit", "units", "uom") and not any(map(is_unit, set(table.texts(column)))):
        return "it names no unit of measure"
    if "thickness" in word:
        return "the aquifer's thickness is that in [flow]"
    for parts, assumption in _SUBJECTS.items():
        if any(part in word for part in parts) and len(set(table.texts(column))) > 1:
            return assumption
    return None
