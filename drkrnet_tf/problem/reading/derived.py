"""The [derived] section. Python's parser takes each formula apart, and nothing in it is ever run."""

import ast
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.derived import WHOLE_PERIOD, Formula, Term
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.reading.keys import is_finite, suggestion
from drkrnet_tf.problem.reading.schema import ProblemFile
from drkrnet_tf.problem.reading.times import elapsed, written_moment

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, np.ufunc] = {"ln": np.log, "log10": np.log10, "abs": np.absolute}
_SETTINGS = ("x", "y", "layer", "screen_top", "screen_bottom", "time", "date", "mean")
_GRAMMAR = (
    "Use outputs, numbers, + - * /, brackets, ln(), log10() and abs(). "
    "Put a name in single quotes unless it is one word, as in 'MW-1' - mw2(layer=3)."
)


def read_derived(document: ProblemFile, asked: Observations) -> dict[str, Formula]:
    """The formulas by their names in lower case. `asked` are the readings and the forecasts."""
    used = {name.casefold() for name in asked[asked.kind == "output"].names}
    formulas = {}
    for name, text in document.derived.items():
        key = f"derived.{name}"
        if name.casefold() in formulas:
            raise document.error(key, "an earlier formula has this name, in other letters. Choose another.")
        if name.casefold() not in used:
            document.note(key, 'this is not used, since no reading or forecast of kind "output" has its name.')
        with document.blamed(key):
            formulas[name.casefold()] = _formula(document, text)
    return formulas


def _formula(document: ProblemFile, text: str) -> Formula:
    try:
        tree = ast.parse(" ".join(text.splitlines()).strip(), mode="eval")
        formula = Formula(text, tuple(_steps(document, tree.body)))
    except (RecursionError, MemoryError) as error:
        raise InputError("the formula is too long. Group its terms in brackets, a few hundred in each.") from error
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"{text[:60]!r} cannot be read. {_GRAMMAR}") from error
    has_comment = any("#" in unquoted for unquoted in text.split("'")[::2])
    if not formula.terms or has_comment:
        raise InputError(f"{text[:60]!r} is no formula of outputs. {_GRAMMAR}")
    return formula


def _steps(document: ProblemFile, node: ast.expr) -> Iterator[float | Term | np.ufunc]:
    match node:
        case ast.Constant(value=int(number) | float(number)) if is_finite(number):
            yield float(number)
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            yield Term(name, {})
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            yield from _steps(document, operand)
            yield _OPERATORS[type(op)]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            yield from _steps(document, left)
            yield from _steps(document, right)
            yield _OPERATORS[type(op)]
        case ast.Call(ast.Name(id=name), [operand], []) if name in _FUNCTIONS:
            yield from _steps(document, operand)
            yield _FUNCTIONS[name]
        case ast.Call(ast.Name(id=name) | ast.Constant(value=str(name)), [], keywords):
            yield _term(document, name, {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in keywords})
        case _:
            raise InputError(f"{ast.unparse(node)[:60]!r} cannot be used. {_GRAMMAR}")


def _term(document: ProblemFile, name: str, written: dict[str, object]) -> Term:
    is_placed = "x" in written or "y" in written
    if is_placed and not (name in ("head", "drawdown") and {"x", "y"} <= written.keys()):
        raise InputError(f"{name!r} cannot be read at that place. Write head(x=..., y=...), or the same for drawdown.")
    if {"time", "date"} <= written.keys():
        raise InputError(f"{name!r} has a time and a date. Remove one of them.")
    settings: dict[str, float] = {}
    for key, value in written.items():
        if key not in _SETTINGS:
            raise InputError(f"an output has no setting {key!r}. {suggestion(key, _SETTINGS)}")
        if key == "date":
            settings |= _dated(document, value)
        elif key == "mean" and value == "period":
            settings[key] = WHOLE_PERIOD
        elif isinstance(value, int | float) and is_finite(value) and (key != "mean" or value > 0):
            settings[key] = float(value)
        else:
            wanted = "a length of time above 0, or 'period'" if key == "mean" else "a number"
            raise InputError(f"the {key} of {name!r} cannot be {value!r}. Give {wanted}.")
    return Term(name, settings)


def _dated(document: ProblemFile, text: object) -> dict[str, float]:
    """A time if the problem has a start. Otherwise the model may have one to count the date from."""
    try:
        date = datetime.fromisoformat(str(text))
    except ValueError as error:
        raise InputError(f"{text!r} is no date. Write it in single quotes, as in date='2024-01-31'.") from error
    moment = written_moment(date, document.site)
    if moment and document.site.start:
        return {"time": float(elapsed(document, moment, document.site.start))}
    return {"time": np.nan, "date": date.replace(tzinfo=UTC).timestamp()}
