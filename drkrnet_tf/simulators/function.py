"""A NumPy function as the simulator."""

import inspect
import sys
import sysconfig
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.simulators.simulator import Blocks, Simulator
from drkrnet_tf.simulators.workers import packed


class PythonModel(Simulator):
    """It runs in worker processes, each time in an empty folder.

    Args:
        function: Maps a field to one number for each reading, in their order, and then one for each forecast. If the
            problem has further unknowns, it is given a dict of them all in place of the field, which is "lnk" there.
        adjoint: `adjoint(field, weights)` gives the gradient of `weights @ function(field)`, shaped like the field.
        version: Any text. Kept runs are then used again until it changes. Without one, other code or results count.
    """

    advice = "Mend that. The function runs in an empty folder, so it must open any files by absolute paths."

    def __init__(
        self,
        function: Callable[[Any], ArrayLike],
        adjoint: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None,
        *,
        version: str | None = None,
    ) -> None:
        if not callable(function) or not (adjoint is None or callable(adjoint)):
            raise InputError("A PythonModel takes functions. Give each one itself, without calling it.")
        self._function, self._adjoint, self._version = function, adjoint, version
        self.has_adjoint = adjoint is not None
        self.has_version = version is not None

    def __str__(self) -> str:
        return f"the Python function {getattr(self._function, '__name__', type(self._function).__name__)}"

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        return np.asarray(self._function(dict(unknowns) if self.unknowns else unknowns[LNK]))

    def adjoint(self, field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        assert self._adjoint is not None
        return np.asarray(self._adjoint(field, weights))

    def own_identity(self) -> list[object]:
        if self._version is not None:
            return [self._version]
        sources = _own_sources([self._function, self._adjoint])
        return [packed((self._function, self._adjoint)), *sources]


def _own_sources(things: list[object]) -> list[Path]:
    """The files of the user's modules that these things come from, and of those that they import in turn."""
    libraries = [Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]]
    seen: set[ModuleType] = set()
    paths = []
    while things:
        thing = things.pop()
        thing = thing.func if isinstance(thing, partial) else thing
        module = thing if isinstance(thing, ModuleType) else sys.modules.get(str(getattr(thing, "__module__", "")))
        if module is None or module in seen:
            continue
        seen.add(module)
        path = Path(vars(module).get("__file__") or "")
        if module.__name__ != "__main__":  # what a script defines is packed by value, and its other lines do not count
            installed = {"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, libraries))
            if installed or not path.is_file():
                continue
            paths.append(path)
        things += [value for value in vars(module).values() if inspect.ismodule(value) or callable(value)]
    return sorted(paths)
