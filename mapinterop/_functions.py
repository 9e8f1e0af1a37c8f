"""Cost functions that stay as parameters until somebody needs a table."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from mapinterop._errors import ModelError
from mapinterop._limits import MAX_TABLE_ORDER, limits

_CELLS_AT_ONCE = 2**18


class Function(ABC):
    """A cost given by a formula. Subclass it and define `costs` to add your own."""

    @abstractmethod
    def costs(self, labels: NDArray[np.int64]) -> NDArray[np.float64]:
        """The cost of each row of `labels`, which has one column per variable of the scope."""

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        """A number that no cost is below. Solvers fall back on it where the table is too large to build."""
        return -math.inf

    def table(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """All costs, for variables with these label counts."""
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


@dataclass(frozen=True)
class Potts(Function):
    """Costs `equal` if all labels agree and `weight` otherwise, for a scope of any order.

    >>> Potts(2.0).table((2, 2)).tolist()
    [[0.0, 2.0], [2.0, 0.0]]
    """

    weight: float = 1.0
    equal: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if not (self.weight > -math.inf and self.equal > -math.inf):
            raise ModelError(f"{self}: NaN and -inf are no costs; use +inf to forbid")

    def costs(self, labels: NDArray[np.int64]) -> NDArray[np.float64]:
        return potts_costs(labels, self.weight, self.equal)


@dataclass(frozen=True)
class _Distance(Function):
    weight: float = 1.0
    cap: float = math.inf
    _power: ClassVar[int]

    def __post_init__(self) -> None:
        if not (math.isfinite(self.weight) and self.cap > -math.inf):
            raise ModelError(f"{self}: the weight must be finite, and the cap a number or +inf")

    def costs(self, labels: NDArray[np.int64]) -> NDArray[np.float64]:
        return distance_costs(labels, self._power, self.weight, self.cap)


class TruncatedLinear(_Distance):
    """`weight * min(|s - t|, cap)` on a pair of labels; with no cap, plain linear."""

    _power = 1


class TruncatedQuadratic(_Distance):
    """`weight * min((s - t)**2, cap)` on a pair of labels; with no cap, plain quadratic."""

    _power = 2
