"""Models on grids and volumes, and their scopes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mapinterop import MapinteropWarning
from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError
from mapinterop_opengm._api.function_makers import pottsFunctions
from mapinterop_opengm._api.model import GraphicalModel
from mapinterop_opengm._api.vectors import IndexVectorVector, whole_numbers


def _cells(shape: Sequence[int], is_c_order: bool) -> Array:
    return np.arange(np.prod(shape, dtype=np.int64)).reshape(shape, order="C" if is_c_order else "F")


def _edges(cells: Array, axes: Sequence[int], walk: Literal["C", "F"] = "C") -> Array:
    """Cell by cell, its edges to the next along these axes. A cell of -1 is none."""
    ends: Array = np.full((cells.size, len(axes), 2), -1)
    for k, axis in enumerate(axes):
        following = np.full(cells.shape, -1)
        np.moveaxis(following, axis, 0)[:-1] = np.moveaxis(cells, axis, 0)[1:]
        ends[:, k, 0], ends[:, k, 1] = cells.ravel(walk), following.ravel(walk)
    ends = ends.reshape(-1, 2)
    return np.asarray(ends[(ends[:, 0] >= 0) & (ends[:, 1] >= 0)], np.uint64)


def gridVis(shape: Sequence[int], numpyOrder: bool = True) -> Array:
    if len(shape) != 2:
        raise OpenGMError(f"the grid must have two sides, not {len(shape)}; see secondOrderGridVis3D")
    return _edges(_cells(shape, numpyOrder), (0, 1))


def secondOrderGridVis(dimX: int, dimY: int, numpyOrder: bool = True) -> IndexVectorVector:
    return IndexVectorVector.of_rows(_edges(_cells((dimX, dimY), numpyOrder), (0, 1) if numpyOrder else (1, 0)))


def secondOrderGridVis3D(dimX: int, dimY: int, dimZ: int, numpyOrder: bool = True) -> IndexVectorVector:
    axes = (0, 1, 2) if numpyOrder else (2, 1, 0)
    return IndexVectorVector.of_rows(_edges(_cells((dimX, dimY, dimZ), numpyOrder), axes))


def _checked_unaries(unaries: ArrayLike, sides: int) -> Array:
    tables = np.asarray(unaries, np.float64)
    if tables.ndim != sides + 1:
        raise OpenGMError(f"unaries must have {sides} sides and then the labels, not the shape {tables.shape}")
    return tables


def _grid(tables: Array, regularizer: Any, order: str, operator: str) -> GraphicalModel:
    *sides, labels = tables.shape
    if order != "numpy" and sides != sides[::-1]:
        message = (
            f"with order={order!r} OpenGM numbers only the edges anew, so they do not fit these unaries; use 'numpy'"
        )
        warnings.warn(message, MapinteropWarning, stacklevel=3)
    gm = GraphicalModel(np.full(tables.size // labels, labels), operator)
    gm.addFactors(gm.addFunctions(tables.reshape(-1, labels)), np.arange(gm.numberOfVariables))
    axes = range(len(sides)) if order == "numpy" else range(len(sides) - 1, -1, -1)
    gm.addFactors(gm.addFunction(regularizer), _edges(_cells(sides, order == "numpy"), axes))
    return gm


def grid2d2Order(unaries: ArrayLike, regularizer: Any, order: str = "numpy", operator: str = "adder") -> GraphicalModel:
    """The unaries are numbered in C order, whatever `order` is."""
    return _grid(_checked_unaries(unaries, 2), regularizer, order, operator)


def grid3d2Order(unaries: ArrayLike, regularizer: Any, order: str = "numpy", operator: str = "adder") -> GraphicalModel:
    return _grid(_checked_unaries(unaries, 3), regularizer, order, operator)


def _potts_volume(tables: Array, regularizer: ArrayLike, cells: Array, operator: str) -> GraphicalModel:
    weights, labels = np.asarray(regularizer, np.float64), tables.shape[-1]
    if not weights.shape == cells.shape == tables.shape[:-1]:
        raise OpenGMError(f"the regularizer, and any mask, must have the shape {tables.shape[:-1]}")
    is_used = cells.T >= 0
    variables, by_variable = cells.T[is_used], np.empty(np.count_nonzero(is_used))
    by_variable[variables] = weights.T[is_used]
    gm, edges = GraphicalModel(np.full(len(variables), labels), operator), _edges(cells, (0, 1, 2), "F")
    gm.addFactors(gm.addFunctions(tables.transpose(2, 1, 0, 3)[is_used]), variables)
    means = ((by_variable[edges[:, 0]] + by_variable[edges[:, 1]]) / 2).astype(np.float32)
    gm.addFactors(gm.addFunctions(pottsFunctions([labels, labels], 0.0, means)), edges)
    return gm


def pottsModel3d(
    unaries: ArrayLike, regularizer: ArrayLike, order: str = "numpy", operator: str = "adder"
) -> GraphicalModel:
    """An edge's weight is the mean of its two cells' in `regularizer`."""
    tables = _checked_unaries(unaries, 3)
    return _potts_volume(tables, regularizer, _cells(tables.shape[:-1], order == "numpy"), operator)


def pottsModel3dMasked(
    unaries: ArrayLike, regularizer: ArrayLike, mask: ArrayLike, operator: str = "adder"
) -> GraphicalModel:
    """On the cells where the mask is 1, which are numbered with x fastest."""
    is_inside = np.asarray(mask).T == 1
    cells = np.where(is_inside, np.cumsum(is_inside).reshape(is_inside.shape) - 1, -1).T
    return _potts_volume(_checked_unaries(unaries, 3), regularizer, cells, operator)


def makeMaskedState(mask: ArrayLike, arg: ArrayLike, labelIdx: int) -> Array:
    is_inside, labels = np.asarray(mask) == 1, whole_numbers(arg, "labels")
    if len(labels) != is_inside.sum():
        raise OpenGMError(f"the mask has {is_inside.sum()} cells, and the labeling {len(labels)} labels")
    volume = np.full(is_inside.shape, labelIdx, np.uint32)
    volume.T[is_inside.T] = labels
    return volume


def getStartingPointMasked(imgArg: ArrayLike, mask: ArrayLike) -> Array:
    return np.asarray(np.asarray(imgArg).T[np.asarray(mask).T == 1], np.uint64)
