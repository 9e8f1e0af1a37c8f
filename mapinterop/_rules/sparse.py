"""A table of which only the exceptions are listed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from _mapinterop_runtime.arrays import Array
from mapinterop._rules.formulation import Formulation
from mapinterop._rules.rule import BuiltInRule, LabelFinder, Rule, is_number

# Up to so many rows are compared with a labeling one by one. More are searched in sorted order.
_FEW_ROWS = 4


@dataclass(frozen=True, eq=False, init=False)
class Sparse(BuiltInRule):
    """Listed labelings have costs of their own, and all others the default. A clause is one row.

    Args:
        labelings: Rows with a label for each variable of the scope, by numbers or names.
        costs: A cost for each row, or one for all. They are kept as `listed_costs`.
        default: The cost of every other labeling. With +inf, only the listed ones are allowed.

    Raises:
        ModelError: The rows differ in length or repeat, or a cost is NaN or -inf.

    >>> Sparse([[0, 0]], [math.inf]).table((2, 2)).tolist()  # the clause "x or y"
    [[inf, 0.0], [0.0, 0.0]]
    """

    labelings: Array
    listed_costs: Array
    default: float

    def __init__(self, labelings: Any, costs: Any, default: float = 0.0) -> None:
        self._set("labelings", self._checked_labelings(labelings))
        count = len(self.labelings)
        self._set("listed_costs", self._real_array([costs] * count if isinstance(costs, Real) else costs, "costs", 1))
        self._set("default", default)
        if self._number("default") == -math.inf:
            raise self._error("the default must be a number, or +inf to forbid")
        if len(self.listed_costs) != count:
            raise self._error(f"{count} labelings came with {len(self.listed_costs)} costs; give one each")
        if count > 1 and not self.names_labels:
            keys, order = self._sorted_keys
            repeats = np.flatnonzero(keys[1:] == keys[:-1])
            if len(repeats):
                raise self._error(f"the rows {order[repeats[0]]} and {order[repeats[0] + 1]} are the same; keep one")

    def _checked_labelings(self, given: Any) -> Array:
        """Make an array of rows: of int64, or of objects if some label is a name."""
        try:
            rows = np.array(given)
            if rows.dtype.kind not in "iubf":
                rows = np.array(given, object)
        except ValueError:
            rows = np.array(None)
        if rows.shape == (0,):
            rows = rows.reshape(0, 0)
        if rows.ndim != 2:
            raise self._error("labelings must be rows of equal length; write one row as [[0, 1]]")
        if rows.dtype == object and not all(map(is_number, rows.flat)):
            return rows
        if not ((rows >= 0) & (rows < 2**31)).all() or (rows != rows.astype(np.int64)).any():
            raise self._error("labelings must hold labels: whole numbers from 0, or names")
        return rows.astype(np.int64)

    def parameters(self) -> dict[str, Any]:
        return {"labelings": self.labelings.tolist(), "costs": self.listed_costs.tolist(), "default": self.default}

    @property
    def names_labels(self) -> bool:
        return bool(self.labelings.dtype == object)

    def numbered(self, shape: tuple[int, ...], find: LabelFinder) -> Rule:
        self._check_order(shape)
        rows = self.labelings.copy()
        for (row, position), label in np.ndenumerate(self.labelings):
            rows[row, position] = label if is_number(label) else find(position, label)
            if rows[row, position] is None:
                raise self._error(f"row {row} has {label!r} at position {position}, whose variable has no such label")
        return Sparse(rows, self.listed_costs, self.default)

    def check(self, shape: tuple[int, ...]) -> None:
        self._check_order(shape)
        if len(self.labelings) and (self.labelings >= shape).any():
            row, position = np.argwhere(self.labelings >= shape)[0]
            raise self._error(
                f"row {row} has the label {self.labelings[row, position]} at position {position}, "
                f"whose variable has the labels 0 to {shape[position] - 1}"
            )

    def _check_order(self, shape: tuple[int, ...]) -> None:
        if len(self.labelings) and self.labelings.shape[1] != len(shape):
            raise self._error(f"its rows have {self.labelings.shape[1]} labels, and the scope {len(shape)} variables")

    def costs(self, labels: Array) -> Array:
        costs = np.full(len(labels), self.default)
        if len(self.labelings) <= _FEW_ROWS:
            for row, cost in zip(self.labelings, self.listed_costs, strict=True):
                costs[(labels == row).all(axis=1)] = cost
            return costs
        keys, order = self._sorted_keys
        wanted = _keys_of(labels)
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, self.listed_costs[order[places]], costs)

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        return float(self.listed_costs.min(initial=self.default))

    def formulate(self, formulation: Formulation) -> None:
        """Add a clause for each row above the default, and a hidden choice among the rows below it."""
        is_dear = self.listed_costs > self.default
        if is_dear.any():
            # A labeling is a listed row if it agrees with that in more than all but one of its variables.
            owners, positions = np.indices(self.labelings[is_dear].shape).reshape(2, -1)
            formulation.add_sums(
                positions,
                self.labelings[is_dear].ravel(),
                owners=owners,
                high=len(formulation.shape) - 1,
                penalty=self.listed_costs[is_dear] - self.default,
            )
        is_cheap = self.listed_costs < self.default
        if is_cheap.any():
            self._formulate_choice(formulation, self.labelings[is_cheap], self.listed_costs[is_cheap])
        else:
            formulation.add_table([], self.default)

    def _formulate_choice(self, formulation: Formulation, rows: Array, costs: Array) -> None:
        """Hide a variable that picks one of the rows below the default, or none. A row that is picked must hold."""
        must_pick = self.default == math.inf
        choice = formulation.add_hidden(costs if must_pick else np.append(costs, self.default))
        for position, count in enumerate(formulation.shape):
            labels, owners = np.unique(rows[:, position], return_inverse=True)
            formulation.add_sums(
                np.repeat([choice, position], [len(rows), len(labels)]),
                np.append(np.arange(len(rows)), labels),
                np.repeat([1.0, -1.0], [len(rows), len(labels)]),
                owners=np.append(owners, np.arange(len(labels))),
                low=0 if must_pick else -math.inf,
                high=0,
            )
            if must_pick:
                formulation.add_table([position], np.where(np.isin(np.arange(count), labels), 0.0, math.inf))

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        """The rows' keys in ascending order, and the row that each belongs to."""
        keys = _keys_of(self.labelings)
        order = np.argsort(keys, kind="stable")
        return keys[order], order


def _keys_of(rows: Array) -> Array:
    """Turn each row into one string of bytes, which NumPy can sort and search."""
    padded = np.ones((len(rows), rows.shape[1] + 1), np.int32)  # With one more column, no key is empty.
    padded[:, :-1] = rows
    return padded.view(f"S{padded.itemsize * padded.shape[1]}").ravel()
