"""What a sample of the unknowns does to the values of a model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.unknowns import LEVELS, LNK, NO_ZONE, Unknown
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.blanks import NO_DATA, NO_PERIOD, VALUE, Blanks, blank_values
from drkrnet_tf.simulators.mf6.model import ARRAYS, Model, Package
from drkrnet_tf.simulators.simulator import refusal

_SIGNED = ("q", "recharge", "rate", "inflow")  # besides LEVELS, all that may be shifted


@dataclass(frozen=True, eq=False)
class Reach:
    """The values that one unknown acts on: their blanks, periods, layers, and flat cells in a layer of a field."""

    blanks: np.ndarray
    periods: np.ndarray
    layers: np.ndarray
    cells: np.ndarray

    def positions(self, unknown: Unknown, layer_size: int) -> np.ndarray:
        """Each value's place in a flat sample of the unknown, or NO_ZONE."""
        if unknown.zones is not None:
            return unknown.zones.ravel()[self.cells]
        if unknown.varies == "cell":
            is_layered = unknown.mask is not None and unknown.mask.size > layer_size
            return self.layers * layer_size + self.cells if is_layered else self.cells
        return {"uniform": np.zeros_like(self.blanks), "layer": self.layers, "period": self.periods}[unknown.varies]


class Targets:
    """The values that the unknowns change, and the conductivities if it `has_field`. It puts blanks in their place."""

    def __init__(self, model: Model, unknowns: Sequence[Unknown], has_field: bool) -> None:
        self.blanks = Blanks(model.files)
        self.values: dict[tuple[Package, str], np.ndarray] = {}
        self._model = model
        ways: dict[Package, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for name in model.conductivities if has_field else ():
            ways[model.package("npf")][name].add("cell")
        for unknown in unknowns:
            for package, variable in self._targets(unknown):
                if package.kind in ARRAYS and variable.upper() not in GridData(model.files, package.file):
                    raise refusal(unknown, f"the model does not give {unknown.target}. Add it to {package.file}")
                ways[package][variable].add(unknown.varies)
        for package, own in ways.items():
            for variable, parts in blank_values(model, self.blanks, package, own).items():
                self.values[package, variable] = np.concatenate([np.empty(0, VALUE), *parts])

    def reach(self, unknown: Unknown) -> Reach:
        values = np.concatenate([self.values[target] for target in self._targets(unknown)])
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
        _, row_count, column_count = self._model.cells.shape
        in_layer = (row_count - 1 - rows) * column_count + columns
        return Reach(values["blank"][used], periods[used], layers[used], in_layer[used])

    def _targets(self, unknown: Unknown) -> list[tuple[Package, str]]:
        word, _, variable = unknown.target.rpartition(".")
        packages = self._model.packages
        found = [(one, variable) for one in packages if one.answers_to(word) and variable in one.variables()]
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
        npf = model.package("npf")
        self._k = model.conductivities["k"]
        self._k_blanks = targets.values[npf, "k"]["blank"] if (npf, "k") in targets.values else None
        self._field = field
        self._ratios = []  # K22 and K33 keep theirs to the field's K
        has_field = np.zeros(len(self._k), bool)  # by layer
        if field is not None:
            has_field[:] = field.any((1, 2))
            for name, array in model.conductivities.items():
                ratios = np.divide(array, self._k, out=np.ones(array.shape), where=self._k > 0)
                self._ratios.append((targets.values[npf, name]["blank"][field.ravel()], ratios[field]))
        self._effects = []
        varied = has_field.copy()
        for unknown in sorted(unknowns, key=lambda one: not one.is_factor):  # a shift is not scaled
            reach = targets.reach(unknown)
            positions = reach.positions(unknown, self._k[0].size)
            zoned = positions != NO_ZONE
            self._effects.append((unknown.name, unknown.is_factor, reach.blanks[zoned], positions[zoned]))
            if self._k_blanks is not None:
                layers = reach.layers[np.isin(reach.blanks, self._k_blanks)]
                if has_field[layers].any():
                    raise refusal(unknown, "the [prior] is of K in that layer too. Give it other `layers`")
                varied[layers] = True
        self.layers_of_k = np.flatnonzero(varied)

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
        return numbers

    def k(self, numbers: np.ndarray) -> np.ndarray:
        """K with these numbers in the blanks, in MODFLOW's order."""
        return self._k if self._k_blanks is None else numbers[self._k_blanks].reshape(self._k.shape)
