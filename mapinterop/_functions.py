"""Cost functions that stay as parameters until somebody needs a table."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar, SupportsFloat

import numpy as np
from numpy.typing import NDArray

from _mapinterop_runtime.arrays import MAX_TABLE_ORDER
from mapinterop._errors import ModelError
from mapinterop._limits import limits

# A table is filled in pieces of this many entries, since listing their labels takes far more memory than the costs.
_CELLS_AT_ONCE = 2**18


class Function(ABC):
    """A cost given by a formula. Subclass it and define `costs` to add your own.

    Attributes:
        compares_labels_only: Set it if the cost depends only on which labels are equal. Multicut solvers then take it.

    >>> class Parity(Function):
    ...     def costs(self, labels):
    ...         return labels.sum(axis=1) % 2
    >>> Parity().table((2, 2)).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    compares_labels_only: ClassVar[bool] = False

    @abstractmethod
    def costs(self, labels: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the cost of each row of `labels`, which has one column for each variable of the scope.

        A cost is a finite number, or +inf to forbid.
        """

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        """Return a number that no cost is below. Solvers fall back on it where the table is too large to build."""
        return -math.inf

    def table(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """Return all costs as a table, for variables with these label counts.

        Raises:
            ModelError: The table would exceed `limits`, or `costs` gave NaN, -inf or the wrong number of costs.
        """
        size = math.prod(shape)
        if size > limits.get("entries") or len(shape) > MAX_TABLE_ORDER:
            raise ModelError(
                f"{type(self).__name__} over {len(shape)} variables is too large for a table; "
                f"split it into smaller factors, or {limits.mend('entries')}"
            )
        table = np.empty(size)
        for first in range(0, size, _CELLS_AT_ONCE):
            cells = np.arange(first, min(size, first + _CELLS_AT_ONCE))
            labels = np.column_stack(np.unravel_index(cells, shape)) if shape else np.empty((1, 0), np.int64)
            table[cells] = checked_costs(self, labels)
        return table.reshape(shape)


def checked_costs(function: Function, labels: NDArray[np.int64]) -> NDArray[np.float64]:
    """Call a function's `costs`, which may be a user's code, and validate what it returns."""
    with np.errstate(all="ignore"):
        costs = np.asarray(function.costs(labels), dtype=np.float64)
    if costs.shape != (len(labels),) or not (costs > -np.inf).all():
        raise ModelError(f"{type(function).__name__} must give one cost per labeling, and never NaN or -inf")
    return costs


def potts_costs(labels: NDArray[np.int64], weight: Any, equal: Any) -> NDArray[np.float64]:
    return np.asarray(np.where((labels == labels[:, :1]).all(axis=1), equal, weight), np.float64)


def distance_costs(labels: NDArray[np.int64], power: int, weight: Any, cap: Any) -> NDArray[np.float64]:
    distance = np.abs(labels[:, 0] - labels[:, 1]).astype(np.float64)
    return np.asarray(weight * np.minimum(distance**power, cap))


class _Parametric(Function):
    """A formula of two parameters. For `add_factors`, each may be a sequence with a value per factor."""

    def _take_sequences(self, *names: str) -> None:
        """Validate these parameters, and make each a float or a read-only float64 array."""
        for name in names:
            if not isinstance(given := getattr(self, name), Real):
                try:
                    values = np.asarray(given)
                except ValueError:
                    values = np.asarray(None)
                if values.ndim == 0 and isinstance(given, SupportsFloat):
                    values = np.asarray(float(given))
                if values.ndim > 1 or values.dtype.kind not in "fiub":
                    raise ModelError(f"the {name} of {type(self).__name__} must be a number, or one number per factor")
                values = values.astype(np.float64)
                values.flags.writeable = False
                object.__setattr__(self, name, values if values.ndim else float(values))

    def _require(self, holds: Any, need: str) -> None:
        """Raise a `ModelError` unless a condition holds, which is one boolean or an array with one for each factor."""
        if holds is True or np.all(holds):
            return
        if np.ndim(holds) == 0:
            raise ModelError(f"{self}: {need}")
        raise ModelError(f"entry {np.argmin(holds)} of {type(self).__name__}: {need}")

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, parameter.name) for parameter in fields(self))  # type: ignore[arg-type]
        return tuple(tuple(value.tolist()) if isinstance(value, np.ndarray) else value for value in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Parametric) and type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def table(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        if is_per_factor(self):
            raise ModelError(f"this {type(self).__name__} has a value per factor; use `model.table(factor)`")
        return super().table(shape)


def is_per_factor(function: Function) -> bool:
    """Tell whether a function has a parameter with a value for each of several factors."""
    parameters = (getattr(function, name, 0) for name in ("weight", "equal", "cap"))
    return isinstance(function, _Parametric) and any(isinstance(value, np.ndarray) for value in parameters)


@dataclass(frozen=True, eq=False)
class Potts(_Parametric):
    """Costs `equal` if all labels agree and `weight` otherwise, for a scope of any order.

    Args:
        weight: The cost if some labels differ. For `add_factors`, it may be a sequence with a value for each factor.
        equal: The cost if all labels are equal, likewise.

    Raises:
        ModelError: A cost is NaN or -inf.

    >>> Potts(2.0).table((2, 2)).tolist()
    [[0.0, 2.0], [2.0, 0.0]]
    """

    weight: Any = 1.0
    equal: Any = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self._take_sequences("weight", "equal")
        for cost in (self.weight, self.equal):
            self._require(cost > -math.inf, "NaN and -inf are no costs; use +inf to forbid")

    def costs(self, labels: NDArray[np.int64]) -> NDArray[np.float64]:
        return potts_costs(labels, self.weight, self.equal)

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        if type(self).costs is not Potts.costs:
            return -math.inf  # a subclass with other costs
        return float(min(np.min(self.weight), np.min(self.equal)))


@dataclass(frozen=True, eq=False)
class _Distance(_Parametric):
    weight: Any = 1.0
    cap: Any = math.inf
    _power: ClassVar[int]

    def __post_init__(self) -> None:
        self._take_sequences("weight", "cap")
        for holds in (abs(self.weight) < math.inf, self.cap > -math.inf):
            self._require(holds, "the weight must be finite, and the cap a number or +inf")

    def costs(self, labels: NDArray[np.int64]) -> NDArray[np.float64]:
        return distance_costs(labels, self._power, self.weight, self.cap)

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        if type(self).costs is not _Distance.costs:
            return -math.inf
        nearest = np.array([[0, 0]])
        farthest = np.array([[0, max(shape) - 1]])
        return float(min(self.costs(nearest).min(), self.costs(farthest).min()))


class TruncatedLinear(_Distance):
    """Costs `weight * min(|s - t|, cap)` on a pair of labels s and t.

    Args:
        weight: A finite number. For `add_factors`, it may be a sequence with a value for each factor.
        cap: The distance from which the cost stays the same, likewise. By default there is none.

    Raises:
        ModelError: The weight is not finite, or the cap is NaN or -inf.

    >>> TruncatedLinear(10, cap=2).table((1, 4)).tolist()
    [[0.0, 10.0, 20.0, 20.0]]
    """

    _power = 1


class TruncatedQuadratic(_Distance):
    """Costs `weight * min((s - t)**2, cap)` on a pair of labels s and t.

    Its arguments and errors are those of `TruncatedLinear`. The cap applies to the squared distance.

    >>> TruncatedQuadratic(10, cap=5).table((1, 4)).tolist()
    [[0.0, 10.0, 40.0, 50.0]]
    """

    _power = 2
