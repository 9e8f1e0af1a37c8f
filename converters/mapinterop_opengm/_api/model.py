from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mapinterop as mi
from mapinterop.plugin import Array, FactorArrays, Kind, offsets_of
from mapinterop_opengm._api.functions import ShapedFunction

_KINDS: dict[type, Kind] = {
    mi.Potts: Kind.POTTS,
    mi.TruncatedLinear: Kind.LINEAR,
    mi.TruncatedQuadratic: Kind.QUADRATIC,
}


class OpenGMError(RuntimeError, mi.MapinteropError):
    """OpenGM raises RuntimeError, and scripts catch that."""


class Factor:
    def __init__(self, scope: Array, function: ShapedFunction | Array) -> None:
        self.variableIndices, self._function = tuple(scope.tolist()), function
        self.shape, self.numberOfVariables = tuple(function.shape), len(scope)
        self.size = int(np.prod(self.shape, dtype=object))

    def __getitem__(self, labels: ArrayLike) -> float:
        cell = tuple(np.atleast_1d(labels).astype(np.int64).tolist())
        if len(cell) != len(self.shape) or not all(0 <= label < n for label, n in zip(cell, self.shape, strict=True)):
            raise IndexError(f"the labels {cell} do not fit a factor of shape {self.shape}")
        return float(self._function[cell])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._function, dtype or np.float64)


class GraphicalModel:
    """Functions, and factors that use them. Values are summed by an "adder" and multiplied by a "multiplier"."""

    def __init__(
        self, numberOfLabels: ArrayLike = (), operator: str = "adder", reserveNumFactorsPerVariable: int = 0
    ) -> None:
        if operator not in ("adder", "multiplier"):
            raise OpenGMError(f"operator must be 'adder' or 'multiplier', not {operator!r}")
        self.operator = operator
        self._graph: mi.FactorGraph | None = None
        self._take(mi.FactorGraph(numberOfLabels))

    @property
    def numberOfVariables(self) -> int:
        return len(self._counts)

    @property
    def numberOfFactors(self) -> int:
        return len(self._scopes)

    def numberOfLabels(self, variable: int) -> int:
        return int(self._counts[variable])

    def addFunction(self, function: ArrayLike | ShapedFunction) -> int:
        if not isinstance(function, ShapedFunction):
            function = np.array(function, np.float64)
            if not (function > -np.inf).all():
                raise OpenGMError(f"function {len(self._functions)} has a value that is NaN or -inf")
        self._functions.append(function)
        return len(self._functions) - 1

    def addFunctions(self, functions: Any) -> list[int]:
        return [self.addFunction(function) for function in functions]

    def addFactor(self, fid: int, variableIndices: ArrayLike, finalze: bool = True) -> int:
        return self.addFactors([fid], np.atleast_1d(variableIndices)[None])

    def addFactors(self, fids: int | Sequence[int], variableIndices: ArrayLike, finalize: bool = True) -> int:
        """Returns the index of the last factor."""
        given = np.asarray(variableIndices)
        scopes = (given[:, None] if given.ndim == 1 else given).astype(np.int64)
        ids = np.atleast_1d(fids).tolist()
        if scopes.ndim != 2 or len(ids) not in (1, len(scopes)) or not np.array_equal(scopes.ravel(), given.ravel()):
            raise OpenGMError("give one row of variable indices per factor, and one function id for each or for all")
        if ((scopes < 0) | (scopes >= len(self._counts))).any() or (np.diff(scopes, axis=1) <= 0).any():
            raise OpenGMError(
                f"a factor's variable indices must increase, and lie between 0 and {len(self._counts) - 1}"
            )
        ids = ids * (len(scopes) if len(ids) == 1 else 1)
        for fid, scope, shape in zip(ids, scopes, self._counts[scopes].tolist(), strict=True):
            if fid not in range(len(self._functions)):
                raise OpenGMError(f"there is no function {fid!r}; use an id from addFunction")
            if tuple(shape) != self._functions[fid].shape:
                raise OpenGMError(
                    f"variables {scope} need a function of shape {tuple(shape)}, not {self._functions[fid].shape}"
                )
        self._ids += ids
        self._scopes += list(scopes)
        self._graph = None
        return len(self._scopes) - 1

    def finalize(self) -> None:
        """Nothing needs doing here, nor in the two methods below."""

    def reserveFactors(self, count: int) -> None: ...

    def reserveFunctions(self, count: int, kind: str = "explicit") -> None: ...

    def __getitem__(self, index: int) -> Factor:
        return Factor(self._scopes[index], self._functions[self._ids[index]])

    def factors(
        self, order: int | None = None, minOrder: int | None = None, maxOrder: int | None = None
    ) -> Iterator[Factor]:
        for index, scope in enumerate(self._scopes):
            if order in (None, len(scope)) and (minOrder or 0) <= len(scope) <= (
                np.inf if maxOrder is None else maxOrder
            ):
                yield self[index]

    def evaluate(self, labels: ArrayLike) -> float:
        try:
            total = self.toFactorGraph().energy(labels)
        except mi.ModelError as error:
            raise OpenGMError(str(error)) from None
        if self.operator == "adder":
            return total
        arrays, labeling = self.toFactorGraph().arrays, np.asarray(labels, np.int64)
        return float(np.prod([arrays.costs(*group, labeling[group[2]]).prod() for group in arrays.by_order()]))

    def toFactorGraph(self, transform: Callable[[Array], Array] | None = None) -> mi.FactorGraph:
        """The values as they are, or each put through `transform`, as the costs of a `mapinterop.FactorGraph`."""
        if transform is None and self._graph is not None:
            return self._graph
        kinds, pieces, custom = np.zeros(len(self._functions), np.uint8), [], []
        for index, function in enumerate(self._functions):
            formula: Any = getattr(function, "formula", None)
            kind = _KINDS.get(type(formula), Kind.CUSTOM)
            if formula is None or (transform is not None and kind != Kind.POTTS):
                pieces.append(np.ravel(function))
            elif kind == Kind.CUSTOM:
                kinds[index] = kind
                pieces.append(np.empty(0))
                custom.append(formula)
            else:
                kinds[index] = kind
                pieces.append(np.array([formula.weight, formula.equal if kind == Kind.POTTS else formula.cap]))
        at = offsets_of(np.array([len(piece) for piece in pieces], np.int64))[:-1]
        at[kinds == Kind.CUSTOM] = np.arange(len(custom))
        values, ids = np.concatenate([np.empty(0), *pieces]), np.array(self._ids, np.int64)
        graph = mi.FactorGraph.from_arrays(
            FactorArrays(
                label_counts=self._counts,
                scope_at=offsets_of(np.array([len(scope) for scope in self._scopes], np.int64)),
                variables=np.concatenate([np.empty(0, np.int64), *self._scopes]),
                kinds=kinds[ids],
                function_at=at[ids],
                values=values if transform is None else transform(values),
                custom=tuple(custom),
            )
        )
        self._graph = graph if transform is None else self._graph
        return graph

    def _take(self, graph: mi.FactorGraph) -> None:
        arrays = graph.arrays
        self._counts = graph.label_counts
        self._graph = None
        self._functions: list[ShapedFunction | Array] = []
        self._scopes: list[Array] = np.split(arrays.variables.astype(np.int64), arrays.scope_at[1:])[:-1]
        ids = np.empty(graph.num_factors, np.int64)
        for batch in arrays.batches():
            _, firsts, which = np.unique(arrays.function_at[batch.factors], return_index=True, return_inverse=True)
            ids[batch.factors], examples = len(self._functions) + which, batch.factors[firsts]
            if batch.kind <= Kind.TABLE32:
                self._functions += list(arrays.tables(batch._replace(factors=examples)).astype(np.float64))
            else:
                self._functions += [
                    ShapedFunction(batch.shape, arrays.function(batch.kind, at)) for at in arrays.function_at[examples]
                ]
        self._ids: list[int] = ids.tolist()


def saveGm(gm: GraphicalModel, f: str | os.PathLike[str], d: str = "gm") -> None:
    mi.write(gm.toFactorGraph(), f, format="opengm", group=None if d == "gm" else d)


def loadGraphicalModel(gm: GraphicalModel, file: str | os.PathLike[str], dataset: str) -> None:
    gm._take(mi.read(file, format="opengm", group=dataset))


def loadGm(f: str | os.PathLike[str], d: str = "gm", operator: str = "adder") -> GraphicalModel:
    gm = GraphicalModel(operator=operator)
    loadGraphicalModel(gm, f, d)
    return gm


def secondOrderGridVis(dimX: int, dimY: int, numpyOrder: bool = True) -> Array:
    """Cell by cell, the edge to the next row and the edge to the next column."""
    cells = np.arange(dimX * dimY).reshape((dimX, dimY), order="C" if numpyOrder else "F")
    ends = np.full((dimX, dimY, 2), -1)
    ends[:-1, :, 0], ends[:, :-1, 1] = cells[1:], cells[:, 1:]
    return np.column_stack([np.repeat(cells.ravel(), 2), ends.ravel()])[ends.ravel() >= 0].astype(np.uint64)


def grid2d2Order(
    unaries: ArrayLike, regularizer: ArrayLike | ShapedFunction, order: str = "numpy", operator: str = "adder"
) -> GraphicalModel:
    tables = np.asarray(unaries, np.float64)
    if tables.ndim != 3:
        raise OpenGMError(f"unaries must have the shape (rows, columns, labels), not {tables.shape}")
    rows, columns, labels = tables.shape
    gm = GraphicalModel([labels] * (rows * columns), operator)
    by_variable = (tables if order == "numpy" else tables.transpose(1, 0, 2)).reshape(-1, labels)
    gm.addFactors(gm.addFunctions(by_variable), np.arange(rows * columns))
    gm.addFactors(gm.addFunction(regularizer), secondOrderGridVis(rows, columns, order == "numpy"))
    return gm
