from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Array


class ShapedFunction:
    """One of the core's functions, with the shape that OpenGM's carry."""

    def __init__(self, shape: Sequence[int], formula: mi.Function) -> None:
        self.shape, self.formula = tuple(int(count) for count in shape), formula

    def __getitem__(self, labels: Sequence[int]) -> float:
        return float(self.formula.costs(np.array([labels], np.int64).reshape(1, -1))[0])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.formula.table(self.shape).astype(dtype or np.float64)


class PottsFunction(ShapedFunction):
    def __init__(self, shape: Sequence[int], valueEqual: float = 0.0, valueNotEqual: float = 1.0) -> None:
        super().__init__(shape, mi.Potts(valueNotEqual, equal=valueEqual))


class PottsNFunction(PottsFunction):
    pass


class TruncatedAbsoluteDifferenceFunction(ShapedFunction):
    def __init__(self, shape: Sequence[int], truncate: float, weight: float) -> None:
        super().__init__(shape, mi.TruncatedLinear(weight, truncate))


class TruncatedSquaredDifferenceFunction(ShapedFunction):
    def __init__(self, shape: Sequence[int], truncate: float, weight: float) -> None:
        super().__init__(shape, mi.TruncatedQuadratic(weight, truncate))


def pottsFunction(shape: Sequence[int], valueEqual: float = 0.0, valueNotEqual: float = 1.0) -> PottsFunction:
    return (PottsFunction if len(shape) == 2 else PottsNFunction)(shape, valueEqual, valueNotEqual)


def differenceFunction(
    shape: Sequence[int], norm: float = 2, weight: float = 1.0, truncate: float | None = None
) -> ShapedFunction | Array:
    """`weight * min(abs(x0 - x1) ** norm, truncate)`; a table unless the norm is 1 or 2."""
    cap = math.inf if truncate is None else truncate
    if norm in (1, 2):
        return (TruncatedAbsoluteDifferenceFunction if norm == 1 else TruncatedSquaredDifferenceFunction)(
            shape, cap, weight
        )
    return np.asarray(weight * np.minimum(mi.TruncatedLinear().table(tuple(shape)) ** norm, cap))
