"""The functions that make function objects or tables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError
from mapinterop_opengm._api.functions import (
    ExplicitFunction,
    PottsFunction,
    PottsFunctionVector,
    PottsNFunction,
    ShapedFunction,
    Table,
    TruncatedAbsoluteDifferenceFunction,
    TruncatedSquaredDifferenceFunction,
    checked_shape,
)


def _pair(shape: Sequence[int]) -> tuple[int, ...]:
    if len(counts := checked_shape(shape)) != 2:
        raise OpenGMError(f"this function is on two variables, so the shape cannot be {counts}")
    return counts


def pottsFunction(shape: Sequence[int], valueEqual: float = 0.0, valueNotEqual: float = 1.0) -> PottsFunction:
    counts = checked_shape(shape)
    return (PottsFunction if len(counts) == 2 else PottsNFunction)(counts, valueEqual, valueNotEqual)


def pottsFunctions(shape: Sequence[int], valueEqual: ArrayLike, valueNotEqual: ArrayLike) -> PottsFunctionVector:
    first, second = _pair(shape)
    return PottsFunctionVector(first, second, valueEqual, valueNotEqual)


def pottsFunctionsGen(
    numberOfLabels1: ArrayLike, numberOfLabels2: ArrayLike, valueEqual: ArrayLike, valueNotEqual: ArrayLike
) -> PottsFunctionVector:
    return PottsFunctionVector(numberOfLabels1, numberOfLabels2, valueEqual, valueNotEqual)


def differenceFunction(
    shape: Sequence[int],
    norm: float = 2,
    weight: float = 1.0,
    truncate: float | None = None,
    dtype: DTypeLike = np.float64,
) -> ShapedFunction | Array:
    """`weight * min(abs(x0 - x1) ** norm, truncate)`; a table unless the norm is 1 or 2."""
    counts = _pair(shape)
    if norm not in (1, 2):
        return relabeledDifferenceFunction(counts, list(map(np.arange, counts)), norm, weight, truncate, dtype)
    kind = TruncatedAbsoluteDifferenceFunction if norm == 1 else TruncatedSquaredDifferenceFunction
    return kind(counts, math.inf if truncate is None else truncate, weight)


def _relabeled(shape: Sequence[int], relabelings: Any) -> tuple[Array, Array]:
    rows, columns = _pair(shape)
    if len(relabelings) != 2 or len(relabelings[0]) < rows or len(relabelings[1]) < columns:
        raise OpenGMError(f"give two relabelings, with {rows} and {columns} entries")
    return np.array(relabelings[0], np.float64)[:rows, None], np.array(relabelings[1], np.float64)[:columns]


def relabeledPottsFunction(
    shape: Sequence[int],
    relabelings: Any,
    valueEqual: float = 0.0,
    valueNotEqual: float = 1.0,
    dtype: DTypeLike = np.float64,
) -> Array:
    return np.where(np.equal(*_relabeled(shape, relabelings)), valueEqual, valueNotEqual).astype(dtype)


def relabeledDifferenceFunction(
    shape: Sequence[int],
    relabelings: Any,
    norm: float = 2,
    weight: float = 1.0,
    truncate: float | None = None,
    dtype: DTypeLike = np.float64,
) -> Array:
    distances = np.abs(np.subtract(*_relabeled(shape, relabelings))) ** norm
    return np.asarray(weight * np.minimum(distances, math.inf if truncate is None else truncate)).astype(dtype)


def labelSumFunction(
    shape: Sequence[int], allowedLabelSum: int, valueForbidden: float = 1.0, valueAllowed: float = 0.0
) -> Array:
    sums = sum(np.indices(checked_shape(shape), sparse=True))
    return np.where(sums == allowedLabelSum, valueAllowed, valueForbidden).astype(np.float64)


def randomFunction(shape: Sequence[int]) -> Array:
    return np.asarray(np.random.rand(*checked_shape(shape)))


def modelViewFunction(factor: Table) -> ExplicitFunction:
    return ExplicitFunction(factor.shape, np.asarray(factor))
