"""What a sample of the unknowns does to the values of a model."""

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.unknowns import LEVELS, LNK, NO_ZONE, Unknown
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.blanks import NO_DATA, NO_PERIOD, VALUE, Blanks, blank_values
from drkrnet_tf.simulators.mf6.model import ARRAYS, Model, Package
from drkrnet_tf.simulators.simulator import refusal

_SIGNED = ("q", "recharge", "rate", "inflow")  # besides LEVELS, all that may be shifted
_PLANNED = ("wel", "maw", "rch")  # packages in which a changed model's additions are exact
STRESSES = "model_stresses"  # in a result's settings: for each unknown of those, the packages and cells that it had


@dataclass(frozen=True, eq=False)
class Reach:
    """The values that one unknown acts on: their blanks, periods, layers, flat cells in a layer, and numbers."""

    blanks: np.ndarray
    periods: np.ndarray
    layers: np.ndarray
    cells: np.ndarray
    given: np.ndarray

    def positions(self, unknown: Unknown, layer_size: int) -> np.ndarray:
        """Each value's place in a flat sample of the unknown, or NO_ZONE."""
        if unknown.zones is not None:
            return unknown.zones.ravel()[self.cells]
        if unknown.varies == "cell":
            is_layered = unknown.mask is not None and unknown.mask.size > layer_size
            return self.layers * layer_size + self.cells if is_layered else self.cells
        return {"uniform": np.zeros_like(self.blanks), "layer": self.layers, "period": self.periods}[unknown.varies]


class Targets:
    """The values that the unknowns change, and the conductivities that follow K. It puts blanks in their place.

    `reaches` has those of each unknown, and `stresses` is what a result keeps of them.
    """

    def __init__(self, model: Model, unknowns: Sequence[Unknown], has_field: bool) -> None:
        self.blanks = Blanks(model.files)
        self.values: dict[tuple[Package, str], np.ndarray] = {}
        self.stresses: dict[str, dict[str, Any]] = {}
        self.notes: list[str] = []
        self._model = model
        # A result without that record was fitted with K22 and K33 held, and with a type's name meaning all of the type.
        self.is_early = "model_fingerprint" in model.result and STRESSES not in model.result
        npf = model.package("npf")
        ways: dict[Package, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for name in model.conductivities if has_field else ():
            ways[npf][name].add("cell")
        for unknown in unknowns:
            for package, variable in self._targets(unknown):
                if package.kind in ARRAYS and variable.upper() not in GridData(model.files, package.file):
                    raise refusal(unknown, f"the model does not give {unknown.target}. Add it to {package.file}")
                ways[package][variable] |= {unknown.varies, "layer"} if unknown.layers else {unknown.varies}
        for name in model.conductivities if "k" in ways.get(npf, ()) and not self.is_early else ():
            ways[npf][name].add("cell")
        for package, own in ways.items():
            for variable, parts in blank_values(model, self.blanks, package, own).items():
                self.values[package, variable] = np.concatenate([np.empty(0, VALUE), *parts])
        self.reaches = {unknown.name: self._reach(unknown) for unknown in unknowns}

    def _reach(self, unknown: Unknown) -> Reach:
        targets = self._targets(unknown)
        values = np.concatenate([self.values[target] for target in targets])
        cells, periods = values["cell"], values["period"]
        layers, rows, columns = np.unravel_index(cells.clip(0), self._model.cells.shape)
        is_active = (cells == NO_CELL) | self._model.cells.active[layers, rows, columns]
        used = is_active & (values["given"] != NO_DATA)
        if unknown.is_factor:
            used &= values["given"] != 0
        if unknown.varies == "period" and (periods == NO_PERIOD).any():
            raise refusal(unknown, f"{unknown.target} is the same in all periods. Choose another `varies`")
        if unknown.varies in ("cell", "zone", "layer") or unknown.layers:
            if len(cells) and (cells == NO_CELL).all():
                raise refusal(unknown, f'{unknown.target} lies in no one cell. Let it be "uniform" or by "period"')
            used &= cells != NO_CELL
        if unknown.layers:
            used &= np.isin(layers, unknown.layers)
        if targets[0][0].kind in _PLANNED:
            used &= self._calibrated(unknown, targets, cells[used])
        _, row_count, column_count = self._model.cells.shape
        in_layer = (row_count - 1 - rows) * column_count + columns
        return Reach(values["blank"][used], periods[used], layers[used], in_layer[used], values["given"][used])

    def _calibrated(self, unknown: Unknown, targets: list[tuple[Package, str]], cells: np.ndarray) -> np.ndarray:
        """Which values lie in the packages and cells that the result's model had. It records these `cells` in turn."""
        labels = [package.label for package, _ in targets]
        has_cell = np.isin(np.arange(self._model.cells.active.size), cells) | (NO_CELL in cells)
        own = {"packages": labels, "cells": zlib.compress(has_cell.tobytes()).hex()}
        self.stresses[unknown.name] = own
        known = self._model.result.get(STRESSES, {}).get(unknown.name, own)
        had_cell = np.frombuffer(zlib.decompress(bytes.fromhex(known["cells"])), bool)
        is_new_cell = has_cell & ~had_cell if had_cell.size == has_cell.size else np.zeros_like(has_cell)
        if self.is_early:
            self.notes.append(f"{unknown.target} acts on anything new too. Invert again to have what is planned exact.")
        are_renamed = not set(known["packages"]).issubset(labels)
        parts = []
        for label, target in zip(labels, targets, strict=True):
            places = self.values[target]["cell"]
            is_new_package = label not in known["packages"] and not are_renamed
            is_new = is_new_package | (is_new_cell[places] & (places != NO_CELL))
            if is_new.any():
                what = label if is_new_package else f"{len(set(places[is_new])):,} cell(s) of {label}"
                self.notes.append(f"{unknown.target} is taken as exact in {what}, which the calibrated model lacked.")
            parts.append(~is_new)
        return np.concatenate(parts)

    def _targets(self, unknown: Unknown) -> list[tuple[Package, str]]:
        word, _, variable = unknown.target.rpartition(".")
        packages = self._model.packages
        found = [(one, variable) for one in packages if one.answers_to(word) and variable in one.variables()]
        by_name = [(one, variable) for one, _ in found if one.name == word]
        if 0 < len(by_name) < len(found) and not self.is_early:
            found = by_name
            self.notes.append(f"{word} is a type, and one package's name. Only that is meant. For all, write {word}6.")
        if not found:
            named = [one for one in packages if one.answers_to(word)] or packages
            known = dict.fromkeys(f"{one.kind}.{name}" for one in named for name in one.variables())
            raise refusal(unknown, f"the model has no {unknown.target}. {suggestion(unknown.target, known)[:-1]}")
        if unknown.is_factor and variable in LEVELS:
            raise refusal(unknown, f'a height cannot be scaled. Write shifts = "{unknown.target}"')
        if not unknown.is_factor and variable not in (*LEVELS, *_SIGNED):
            raise refusal(unknown, f'a shift could make {variable} negative. Write scales = "{unknown.target}"')
        return found


class Parameterisation:
    """Gives the numbers for a model's blanks. `field` marks the cells, in MODFLOW's order, whose ln K is a block."""

    def __init__(self, model: Model, unknowns: Sequence[Unknown], field: np.ndarray | None) -> None:
        targets = Targets(model, unknowns, has_field=field is not None)
        self.blanks = targets.blanks
        self.given = np.zeros(self.blanks.count)
        for values in targets.values.values():
            self.given[values["blank"]] = values["given"]
        self.stresses = targets.stresses
        self.notes = list(dict.fromkeys(targets.notes))
        self._arrays = {"k": model.conductivities["k"], "strt": model.starting_heads}
        self._array_blanks = {
            name: values["blank"] for (one, name), values in targets.values.items() if one.kind in ARRAYS
        }
        self._field = field
        self._ratios = []  # K22 and K33 keep theirs to the field's K
        k = self._arrays["k"]
        has_field = np.zeros(len(k), bool)  # by layer
        if field is not None:
            has_field[:] = field.any((1, 2))
            for name, array in model.conductivities.items():
                ratios = np.divide(array, k, out=np.ones(array.shape), where=k > 0)
                self._ratios.append((self._array_blanks[name][field.ravel()], ratios[field]))
        self._effects = []
        is_reached = np.zeros(self.blanks.count, bool)
        varied = has_field.copy()
        for unknown in sorted(unknowns, key=lambda one: not one.is_factor):  # a shift is not scaled
            reach = targets.reaches[unknown.name]
            positions = reach.positions(unknown, k[0].size)
            zoned = positions != NO_ZONE
            self._effects.append((unknown.name, unknown.is_factor, reach.blanks[zoned], positions[zoned]))
            is_reached[reach.blanks[zoned]] = True
            if unknown.target.endswith(".k"):
                if has_field[reach.layers].any():
                    raise refusal(unknown, "the [prior] is of K in that layer too. Give it other `layers`")
                varied[reach.layers] = True
        self.layers_of_k = np.flatnonzero(varied)
        self._followers = []  # the blanks of K22 and K33 that have no unknown of their own, and those of their K
        for name in model.conductivities.keys() - {"k"} if "k" in self._array_blanks and not targets.is_early else ():
            own, of_k = self._array_blanks[name], self._array_blanks["k"]
            follows = is_reached[of_k] & ~is_reached[own]
            self._followers.append((own[follows], of_k[follows]))

    def numbers(self, unknowns: Mapping[str, np.ndarray]) -> np.ndarray:
        """For one sample."""
        numbers = self.given.copy()
        for blanks, ratios in self._ratios:
            assert self._field is not None
            numbers[blanks] = ratios * np.exp(unknowns[LNK][::-1], dtype=float)[self._field.any(0)]
        for name, is_factor, blanks, positions in self._effects:
            sample = np.nan_to_num(np.ravel(unknowns[name]).astype(float))
            if is_factor:
                numbers[blanks] *= np.exp(sample)[positions]
            else:
                numbers[blanks] += sample[positions]
        for own, of_k in self._followers:
            numbers[own] *= numbers[of_k] / self.given[of_k]
        return numbers

    def array(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """The array "k" or "strt" with these numbers in the blanks, in MODFLOW's order."""
        given = self._arrays[name]
        return numbers[self._array_blanks[name]].reshape(given.shape) if name in self._array_blanks else given
