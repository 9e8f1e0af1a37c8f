"""Function objects, and vectors of them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError, as_opengm_errors
from mapinterop_opengm._api.vectors import RowVector, whole_numbers
from mapinterop_opengm._formulas import BELL_NUMBERS, GeneralisedPotts, Sparse
from mapinterop_opengm._streams import Streams
from mapinterop_opengm._types import Type

_SAME_AS_DEFAULT = 1e-7


def checked_shape(shape: Any) -> tuple[int, ...]:
    counts = tuple(whole_numbers(shape, "a shape's label counts").ravel().tolist())
    if min(counts, default=1) < 1:
        raise OpenGMError(f"every variable needs a label, and the shape {counts} gives one none")
    return counts


class Table:
    """What has a value for each labeling of some variables."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        return len(self.shape)

    ndim = dimension

    def _cell(self, labels: Any) -> tuple[int, ...]:
        cell = tuple(whole_numbers(labels, "labels").ravel().tolist())
        if len(cell) != len(self.shape) or not all(0 <= label < n for label, n in zip(cell, self.shape, strict=True)):
            raise IndexError(f"the labels {cell} do not fit the shape {tuple(self.shape)}")
        return cell

    def _value(self, cell: tuple[int, ...]) -> float:
        return float(self._table()[cell])

    def _table(self) -> Array:
        """It may be the object's own, and is not to be changed."""
        raise NotImplementedError

    def __getitem__(self, labels: Any) -> float:
        return self._value(self._cell(labels))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        with as_opengm_errors():
            return np.array(self._table(), dtype or np.float64)

    def __str__(self) -> str:
        return str(np.asarray(self))


class ShapedFunction(Table):
    """One of the core's functions, with the shape that OpenGM's carry."""

    def __init__(self, shape: Sequence[int], formula: mi.Function) -> None:
        self.shape, self.formula = checked_shape(shape), formula

    def _value(self, cell: tuple[int, ...]) -> float:
        return float(self.formula.costs(np.array(cell, np.int64).reshape(1, len(cell)))[0])

    def _table(self) -> Array:
        return self.formula.table(self.shape)


class PottsFunction(ShapedFunction):
    def __init__(self, shape: Sequence[int], valueEqual: float = 0.0, valueNotEqual: float = 1.0) -> None:
        super().__init__(shape, mi.Potts(float(valueNotEqual), equal=float(valueEqual)))


class PottsNFunction(PottsFunction):
    pass


class TruncatedAbsoluteDifferenceFunction(ShapedFunction):
    def __init__(self, shape: Sequence[int], truncate: float, weight: float = 1.0) -> None:
        super().__init__(shape, mi.TruncatedLinear(float(weight), float(truncate)))


class TruncatedSquaredDifferenceFunction(ShapedFunction):
    def __init__(self, shape: Sequence[int], truncate: float, weight: float = 1.0) -> None:
        super().__init__(shape, mi.TruncatedQuadratic(float(weight), float(truncate)))


class PottsGFunction(ShapedFunction):
    """A value for each partition of the variables, in the order of OpenGM's files."""

    def __init__(self, shape: Sequence[int], values: ArrayLike = ()) -> None:
        counts, given = checked_shape(shape), np.array(list(np.ravel(values)), np.float64)
        if len(counts) >= len(BELL_NUMBERS):
            raise OpenGMError(f"a generalised Potts function has at most {len(BELL_NUMBERS) - 1} variables")
        if len(given) not in (0, needed := BELL_NUMBERS[len(counts)]) or not (given > -np.inf).all():
            raise OpenGMError(f"{len(counts)} variables need {needed} values, and none may be NaN or -inf")
        words, reals = np.array([len(counts), *counts]), given if len(given) else np.zeros(needed)
        super().__init__(counts, GeneralisedPotts(Streams(Type.GENERALISED_POTTS, words, reals), len(counts)))


class ExplicitFunction(Table):
    def __init__(self, shape: Sequence[int] = (), value: ArrayLike = 0.0) -> None:
        self.shape = checked_shape(shape)
        self._values = np.full(self.shape, value, np.float64)

    def _table(self) -> Array:
        return self._values

    def __setitem__(self, labels: Any, value: float) -> None:
        self._values[self._cell(labels)] = value


class PythonFunction(Table):
    """A model takes its table when it is added."""

    def __init__(self, function: Callable[[list[int]], float], shape: Sequence[int]) -> None:
        self._function, self.shape = function, checked_shape(shape)

    def _value(self, cell: tuple[int, ...]) -> float:
        return float(self._function(list(cell)))

    def _table(self) -> Array:
        return np.fromiter(map(self._value, np.ndindex(self.shape)), np.float64, self.size).reshape(self.shape)


class SparseFunction(Table):
    """`container` has the values by key, which counts the labelings with the first index fastest."""

    def __init__(self, shape: Sequence[int] = (), defaultValue: float = 0.0) -> None:
        self.shape, self.defaultValue, self.container = checked_shape(shape), float(defaultValue), dict[int, float]()

    def coordinateToKey(self, coordinate: Any) -> int:
        return sum(label * math.prod(self.shape[:axis]) for axis, label in enumerate(self._cell(coordinate)))

    def keyToCoordinate(self, key: int, out: Any = None) -> Any:
        if not 0 <= key < self.size:
            raise IndexError(f"the key {key} does not fit the shape {self.shape}")
        out = np.empty(len(self.shape), np.uint64) if out is None else out
        out[:] = [int(key) // math.prod(self.shape[:axis]) % count for axis, count in enumerate(self.shape)]
        return out

    def assignDense(self, array: ArrayLike, defaultValue: float) -> None:
        table = np.asarray(array, np.float64)
        self.shape, self.defaultValue, values = table.shape, float(defaultValue), table.ravel(order="F")
        keys = np.flatnonzero(~np.isclose(values, self.defaultValue, rtol=0, atol=_SAME_AS_DEFAULT))
        self.container = dict(zip(keys.tolist(), values[keys].tolist(), strict=True))

    def __setitem__(self, labels: Any, value: float) -> None:
        try:
            key = self.coordinateToKey(labels)
        except IndexError as error:
            warnings.warn(f"{error}; the entry is dropped", mi.MapinteropWarning, stacklevel=2)
            return
        if not math.isclose(value, self.defaultValue, rel_tol=0, abs_tol=_SAME_AS_DEFAULT):
            self.container[key] = float(value)

    def _value(self, cell: tuple[int, ...]) -> float:
        return self.container.get(self.coordinateToKey(cell), self.defaultValue)

    def _table(self) -> Array:
        return self.frozen().formula.table(self.shape)

    def frozen(self) -> ShapedFunction:
        """As it is now."""
        words = np.array([len(self.shape), *self.shape, len(self.container), *self.container], np.int64)
        reals = np.array([self.defaultValue, *self.container.values()])
        with as_opengm_errors():
            return ShapedFunction(self.shape, Sparse(Streams(Type.SPARSE, words, reals), len(self.shape)))


class PottsFunctionVector(RowVector):
    """As long as the longest of the arrays; a shorter one repeats its last entry."""

    def __init__(
        self, numberOfLabels1: Any = (), numberOfLabels2: Any = (), valueEqual: Any = (), valueNotEqual: Any = ()
    ) -> None:
        super().__init__()
        counts = [whole_numbers(given, "label counts") for given in (numberOfLabels1, numberOfLabels2)]
        columns = [np.asarray(given, np.float64).ravel() for given in (*counts, valueEqual, valueNotEqual)]
        if min(map(len, columns)):
            length = max(map(len, columns))
            self.rows = np.column_stack([np.pad(column, (0, length - len(column)), "edge") for column in columns])

    def _item(self, row: Array) -> PottsFunction:
        return PottsFunction(row[:2].tolist(), *row[2:])


class ExplicitFunctionVector(list[ExplicitFunction]):
    pass


class PottsNFunctionVector(list[PottsNFunction]):
    pass


class PottsGFunctionVector(list[PottsGFunction]):
    pass


class TruncatedAbsoluteDifferenceFunctionVector(list[TruncatedAbsoluteDifferenceFunction]):
    pass


class TruncatedSquaredDifferenceFunctionVector(list[TruncatedSquaredDifferenceFunction]):
    pass


class SparseFunctionVector(list[SparseFunction]):
    pass


class PythonFunctionVector(list[PythonFunction]):
    pass
