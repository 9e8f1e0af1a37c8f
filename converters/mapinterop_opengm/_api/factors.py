"""A model's factors, and the tables of their own that arithmetic on them gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError
from mapinterop_opengm._api.functions import ShapedFunction, Table
from mapinterop_opengm._api.store import Factors
from mapinterop_opengm._api.vectors import IndexSequence, Indices, indices_below, whole_numbers
from mapinterop_opengm._model_classes import depends_on_equality

_TOLERANCE = 1e-6  # OpenGM's, for telling functions of the distance


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return lambda own, other: _combined(ufunc, own, other), lambda own, other: _combined(ufunc, other, own)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    def reduce(self: _Scoped, variableIndices: Sequence[int] | None = None) -> float | IndependentFactor:
        """Over the whole table; or over these variables of the model, which gives an `IndependentFactor`."""
        if variableIndices is None:
            return float(ufunc.reduce(self._table(), axis=None))
        is_gone = np.isin(self.variableIndices, whole_numbers(variableIndices, "variable indices"))
        table = ufunc.reduce(self._table(), axis=tuple(np.flatnonzero(is_gone).tolist()))
        return IndependentFactor(np.array(self.variableIndices)[~is_gone], table)

    return reduce


class _Scoped(Table):
    variableIndices: IndexSequence
    __array_priority__ = 1  # so that a NumPy number on the left leaves the arithmetic to it

    @property
    def numberOfVariables(self) -> int:
        return len(self.shape)

    def numberOfLabels(self, position: int) -> int:
        return self.shape[position]

    def copyValues(self) -> Array:
        return np.asarray(self).ravel(order="F")

    def copyValuesSwitchedOrder(self) -> Array:
        return np.asarray(self).ravel()

    def subFactor(self, fixedVars: Sequence[int], fixedVarsLabels: Sequence[int]) -> Array:
        """`fixedVars` are positions in the scope. No axis of length 1 is left."""
        positions = indices_below(len(self.shape), fixedVars, "positions in the scope").tolist()
        labels = whole_numbers(fixedVarsLabels, "labels").ravel().tolist()
        fixed = dict(zip(positions, labels, strict=False))
        if len(positions) != len(labels) or not all(0 <= label < self.shape[k] for k, label in fixed.items()):
            raise OpenGMError(f"give a label of the shape {tuple(self.shape)} for each position; {labels} is not that")
        return np.array(self._table()[tuple(fixed.get(k, slice(None)) for k in range(len(self.shape)))]).squeeze()

    def asIndependentFactor(self) -> IndependentFactor:
        return IndependentFactor(self.variableIndices, self._table())

    def __str__(self) -> str:
        scope, shape = ("".join(f"{number}," for number in some) for some in (self.variableIndices, self.shape))
        return f"Vi=({scope}) Shape=({shape})"

    min, max, sum, product = map(_reduction, (np.minimum, np.maximum, np.add, np.multiply))
    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)


def _in_place(operation: Callable[..., Any]) -> Callable[..., Any]:
    def apply(self: IndependentFactor, other: Any) -> IndependentFactor:
        vars(self).update(vars(operation(self, other)))
        return self

    return apply


class IndependentFactor(_Scoped):
    def __init__(self, variableIndices: ArrayLike = (), values: ArrayLike = 0.0) -> None:
        self._values = np.array(values, np.float64)
        self.variableIndices = IndexSequence(whole_numbers(variableIndices, "variable indices").tolist())
        self.shape = Indices(self._values.shape)

    def _table(self) -> Array:
        return self._values

    minInplace, maxInplace = _in_place(_Scoped.min), _in_place(_Scoped.max)
    sumInplace, productInplace = _in_place(_Scoped.sum), _in_place(_Scoped.product)
    __iadd__, __isub__ = _in_place(_Scoped.__add__), _in_place(_Scoped.__sub__)
    __imul__, __itruediv__ = _in_place(_Scoped.__mul__), _in_place(_Scoped.__truediv__)


def _combined(ufunc: np.ufunc, left: Any, right: Any) -> IndependentFactor:
    both = [one if isinstance(one, _Scoped) else IndependentFactor((), float(one)) for one in (left, right)]
    counts: dict[int, int] = {}
    for one in both:
        for variable, count in zip(one.variableIndices, one.shape, strict=True):
            if counts.setdefault(variable, count) != count:
                raise OpenGMError(
                    f"variable {variable} has {counts[variable]} labels in one factor, {count} in the other"
                )
    scope = sorted(counts)
    tables = (one._table().reshape([counts[v] if v in one.variableIndices else 1 for v in scope]) for one in both)
    with np.errstate(all="ignore"):
        return IndependentFactor(scope, ufunc(*tables))


class Factor(_Scoped):
    def __init__(self, factors: Factors, index: int) -> None:
        self._functions, self._number = factors.functions, int(factors.numbers.all[index])
        self.variableIndices = IndexSequence(factors.scope(index).tolist())
        self.shape = Indices(self._functions.shape(self._number))

    @property
    def functionType(self) -> int:
        return int(self._functions.records.all["type"][self._number])

    @property
    def functionIndex(self) -> int:
        return int(self._functions.records.all["index"][self._number])

    @cached_property
    def _function(self) -> Any:
        function = self._functions.function(self._number)
        return ShapedFunction(self.shape, function) if isinstance(function, mi.Function) else function

    def _value(self, cell: tuple[int, ...]) -> float:
        return float(self._function[cell])

    def _table(self) -> Array:
        return np.asarray(self._function)

    def isPotts(self) -> bool:
        if self.size <= 2 or type(getattr(self._function, "formula", None)) is mi.Potts:
            return True
        table, agrees = self._table(), mi.Potts().table(self.shape) == 0
        return len(np.unique(table[agrees])) <= 1 and len(np.unique(table[~agrees])) <= 1

    def isGeneralizedPotts(self) -> bool:
        formula = getattr(self._function, "formula", None)
        is_known = formula is not None and (type(formula) is mi.Potts or formula.compares_labels_only)
        return is_known or bool(depends_on_equality(self._table()[None])[0])

    def isSubmodular(self) -> bool:
        if len(self.shape) <= 1:
            return True
        if self.shape != (2, 2):
            raise OpenGMError(f"submodularity is defined for unaries and 2 x 2 tables, not for the shape {self.shape}")
        return self[0, 0] + self[1, 1] <= self[0, 1] + self[1, 0]

    def isAbsoluteDifference(self) -> bool:
        return self._is_distance(1, is_capped=False)

    def isSquaredDifference(self) -> bool:
        return self._is_distance(2, is_capped=False)

    def isTruncatedAbsoluteDifference(self) -> bool:
        return self._is_distance(1, is_capped=True)

    def isTruncatedSquaredDifference(self) -> bool:
        return self._is_distance(2, is_capped=True)

    def _is_distance(self, power: int, is_capped: bool) -> bool:
        if len(self.shape) != 2:
            return False
        table = self._table() if self.shape[0] > 1 else self._table().T
        weight, cap = table[min(1, len(table) - 1), 0], table[-1, 0] if is_capped else np.inf
        with np.errstate(invalid="ignore"):
            expected = np.minimum(weight * mi.TruncatedLinear().table(table.shape) ** power, cap)
        return bool(np.allclose(table, expected, rtol=0, atol=_TOLERANCE))
