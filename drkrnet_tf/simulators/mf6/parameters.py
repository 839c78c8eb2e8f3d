"""What a sample of the unknowns does to the values of a model."""

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.unknowns import LEVELS, LNK, NO_ZONE, Unknown
from drkrnet_tf.simulators.mf6.arrays import NO_DATA, GridData
from drkrnet_tf.simulators.mf6.blanks import NO_PERIOD, VALUE, Blanks, blank_values
from drkrnet_tf.simulators.mf6.model import ARRAYS, Model, Package, conductivities, models_of
from drkrnet_tf.simulators.simulator import refusal

_SIGNED = (
    "q",
    "recharge",
    "rate",
    "inflow",
    "smassrate",
    "senerrate",
    "temp",
    "temperature",
)  # besides LEVELS, all that may be shifted
_SHARES = ("sy", "ss", "cg_theta", "thts", "porosity", "volfrac")  # of a volume, which have a ceiling
_PLANNED = ("wel", "maw", "rch")  # packages in which a changed model's additions are exact
STRESSES = "model_stresses"  # in a result's settings: for each unknown of those, the packages and cells that it had

Target = tuple[Package, str]  # and one of its variables


@dataclass(frozen=True, eq=False)
class Reach:
    """The values that one unknown acts on: their blanks, periods, layers, flat cells in a layer, and `_shares`."""

    blanks: np.ndarray
    periods: np.ndarray
    layers: np.ndarray
    cells: np.ndarray
    shares: np.ndarray

    def positions(self, unknown: Unknown, layer_size: int) -> np.ndarray:
        """Each value's place in a flat sample of the unknown, or NO_ZONE."""
        if unknown.zones is not None:
            return unknown.zones.ravel()[self.cells]
        if unknown.varies == "cell":
            is_layered = unknown.mask is not None and unknown.mask.size > layer_size
            return self.layers * layer_size + self.cells if is_layered else self.cells
        return {"uniform": np.zeros_like(self.blanks), "layer": self.layers, "period": self.periods}[unknown.varies]


class Targets:
    """The values that the unknowns change, and the `followers` of K. It puts blanks in their place.

    `reaches` has those of each unknown, and `stresses` is what a result keeps of them.
    """

    def __init__(self, model: Model, unknowns: Sequence[Unknown], has_field: bool) -> None:
        self.blanks = Blanks(model.files)
        self.values: dict[Target, np.ndarray] = {}
        self.stresses: dict[str, dict[str, Any]] = {}
        self.notes: list[str] = []
        self._model = model
        # A result without that record was fitted with K22 and K33 held, and with a type's name meaning all of the type.
        self.is_early = "model_fingerprint" in model.result and STRESSES not in model.result
        self._packages_of = cache(model.packages_of)
        targets = {unknown.name: self._targets(unknown) for unknown in unknowns}
        ways: dict[Package, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for name in model.conductivities if has_field else ():
            ways[model.package("npf")][name].add("cell")
        for unknown in unknowns:
            for package, variable in targets[unknown.name]:
                ways[package][variable] |= {unknown.varies, "layer"} if unknown.layers else {unknown.varies}
        with_k = [package for package, own in ways.items() if package.kind == "npf" and "k" in own]
        following = [(npf, name) for npf in with_k for name in conductivities(model.files, npf.file)[1:]]
        self.followers = [] if self.is_early else following
        for package, name in self.followers:
            ways[package][name].add("cell")
        for package, own in ways.items():
            for variable, parts in blank_values(model, self.blanks, package, own).items():
                self.values[package, variable] = np.concatenate([np.empty(0, VALUE), *parts])
        self.reaches = {unknown.name: self._reach(unknown, targets[unknown.name]) for unknown in unknowns}

    def _reach(self, unknown: Unknown, targets: list[Target]) -> Reach:
        parts = {target: self._acted_on(unknown, *target) for target in targets}
        if planned := {target: part for target, part in parts.items() if target[0].kind in _PLANNED}:
            parts |= self._calibrated(unknown, planned)
        values = np.concatenate(list(parts.values()))
        cells = np.concatenate([self._cells(package, part) for (package, _), part in parts.items()])
        shares = np.concatenate([_shares(*target, part) for target, part in parts.items()])
        layers, rows, columns = np.unravel_index(cells.clip(0), self._model.cells.shape)
        _, row_count, column_count = self._model.cells.shape
        in_layer = (row_count - 1 - rows) * column_count + columns
        return Reach(values["blank"], values["period"], layers, in_layer, shares)

    def _cells(self, package: Package, values: np.ndarray) -> np.ndarray:
        """Where these values lie in the chosen model. Those of a model with other cells lie in none."""
        return values["cell"] if package.cells is self._model.cells else np.full(len(values), NO_CELL)

    def _acted_on(self, unknown: Unknown, package: Package, variable: str) -> np.ndarray:
        values = self.values[package, variable]
        target = f"{package.prefix}{package.kind}.{variable}"
        used = (values["cell"] == NO_CELL) | package.cells.active.flat[values["cell"]]
        used &= values["given"] != NO_DATA
        if unknown.is_factor:
            used &= values["given"] != 0
        if unknown.varies == "period" and (values["period"] == NO_PERIOD).any():
            raise refusal(unknown, f"{target} is the same in all periods. Choose another `varies`")
        cells = self._cells(package, values)
        if unknown.varies in ("cell", "zone", "layer") or unknown.layers:
            if len(cells) and (cells == NO_CELL).all():
                fault = f"{target} lies in no one cell of the flow model"
                raise refusal(unknown, f'{fault}. Let it be "uniform" or by "period", in all layers')
            used &= cells != NO_CELL
        if unknown.layers:
            used &= np.isin(cells // package.cells.active[0].size, unknown.layers)
        return values[used]

    def _calibrated(self, unknown: Unknown, parts: dict[Target, np.ndarray]) -> dict[Target, np.ndarray]:
        """The values in the packages and cells that the result's model had. It records these `parts` in turn."""
        labels = [package.label for package, _ in parts]
        places = [self._cells(package, part) for (package, _), part in parts.items()]
        cells = np.concatenate(places)
        has_cell = np.isin(np.arange(self._model.cells.active.size), cells) | (NO_CELL in cells)
        own = {"packages": labels, "cells": zlib.compress(has_cell.tobytes()).hex()}
        self.stresses[unknown.name] = own
        known = self._model.result.get(STRESSES, {}).get(unknown.name, own)
        had_cell = np.frombuffer(zlib.decompress(bytes.fromhex(known["cells"])), bool)
        is_new_cell = has_cell & ~had_cell if had_cell.size == has_cell.size else np.zeros_like(has_cell)
        if self.is_early:
            self.notes.append(f"{unknown.target} acts on anything new too. Invert again to have what is planned exact.")
        are_renamed = not set(known["packages"]).issubset(labels)
        kept = {}
        for label, cells, (target, part) in zip(labels, places, parts.items(), strict=True):
            is_new_package = label not in known["packages"] and not are_renamed
            is_new = is_new_package | (is_new_cell[cells] & (cells != NO_CELL))
            if is_new.any():
                what = label if is_new_package else f"{len(set(cells[is_new])):,} cell(s) of {label}"
                self.notes.append(f"{unknown.target} is taken as exact in {what}, which the calibrated model lacked.")
            kept[target] = part[~is_new]
        return kept

    def _targets(self, unknown: Unknown) -> list[Target]:
        return list(dict.fromkeys(found for target in unknown.targets for found in self._named(unknown, target)))

    def _named(self, unknown: Unknown, target: str) -> list[Target]:
        """Without a model's name, a target lies in the chosen flow model, or in the transport that it drives."""
        model = self._model
        word, _, variable = target.rpartition(".")
        owner, dot, rest = word.partition(".")
        if dot and owner in models_of(model.files):
            word = rest
            packages = self._packages_of(owner)
        else:
            packages = model.packages
            if not any(one.answers_to(word) and variable in one.variables() for one in packages):
                packages = [*packages, *(one for name in model.coupled for one in self._packages_of(name))]
        found = [one for one in packages if one.answers_to(word) and variable in one.variables()]
        by_name = [one for one in found if one.name == word]
        if 0 < len(by_name) < len(found) and not self.is_early:
            found = by_name
            self.notes.append(f"{word} is a type, and one package's name. Only that is meant. For all, write {word}6.")
        if not found:
            named = [one for one in packages if one.answers_to(word)] or packages
            known = dict.fromkeys(f"{one.kind}.{name}" for one in named for name in one.variables())
            raise refusal(unknown, f"the model has no {target}. {suggestion(target, known)[:-1]}")
        for package in found:
            if package.kind in ARRAYS and variable.upper() not in GridData(model.files, package.file):
                raise refusal(unknown, f"the model does not give {target}. Add it to {package.file}")
        is_concentration = variable == "strt" and owner in model.coupled
        if unknown.is_factor and variable in LEVELS and not is_concentration:
            raise refusal(unknown, f'a height cannot be scaled. Write shifts = "{target}"')
        if not unknown.is_factor and variable not in (*LEVELS, *_SIGNED):
            raise refusal(unknown, f'a shift could make {variable} negative. Write scales = "{target}"')
        return [(package, variable) for package in found]


def _shares(package: Package, variable: str, values: np.ndarray) -> np.ndarray:
    """The share of a volume that each value stands for, or else 0. SS times a cell's thickness is its storativity."""
    if variable not in _SHARES:
        return np.zeros(len(values))
    if variable == "ss" and "STORAGECOEFFICIENT" not in package.options:
        return values["given"] * (package.cells.tops - package.cells.bottoms).flat[values["cell"]]
    return values["given"]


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
        self._cells = model.cells
        blanks = {target: values["blank"] for target, values in targets.values.items()}
        self._array_blanks = {name: own for (one, name), own in blanks.items() if one.kind in ARRAYS and not one.prefix}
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
        is_scaled = np.zeros_like(has_field)
        for unknown in sorted(unknowns, key=lambda one: not one.is_factor):  # a shift is not scaled
            reach = targets.reaches[unknown.name]
            positions = reach.positions(unknown, k[0].size)
            zoned = positions != NO_ZONE
            self._effects.append((unknown.name, unknown.is_factor, reach.blanks[zoned], positions[zoned]))
            is_reached[reach.blanks[zoned]] = True
            layers_of_k = reach.layers[np.isin(reach.blanks, self._array_blanks.get("k", ()))]
            if has_field[layers_of_k].any():
                raise refusal(unknown, "the [prior] is of K in that layer too. Give it other `layers`")
            is_scaled[layers_of_k] = True
        self.layers_of_k = np.flatnonzero(has_field | is_scaled)
        self.scales_k = bool(is_scaled.any())
        self._followers = []  # the blanks of K22 and K33 that have no unknown of their own, and those of their K
        for npf, name in targets.followers:
            own, of_k = blanks[npf, name], blanks[npf, "k"]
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
        blanks = self._array_blanks.get(name)
        return self._arrays[name] if blanks is None else self._cells.arranged(numbers[blanks])
