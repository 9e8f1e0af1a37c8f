"""What a model can be asked about its variables and factors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mapinterop.plugin import Array, group_rows
from mapinterop_opengm._api.errors import OpenGMError
from mapinterop_opengm._api.factors import Factor
from mapinterop_opengm._api.store import Factors
from mapinterop_opengm._api.vectors import IndexSequence, Indices, indices_below, whole_numbers


class Space(Indices):
    """The label counts."""

    @property
    def numberOfVariables(self) -> int:
        return len(self)

    size = numberOfVariables

    def numberOfLabels(self, variable: int) -> int:
        return self[variable]


def _selected(numbers: Array, exactly: int | None, least: int | None, most: int | None) -> Iterator[int]:
    """An exact number together with a limit selects nothing."""
    if exactly is not None:
        least, most = (exactly, exactly) if least is None and most is None else (1, 0)
    yield from np.flatnonzero((numbers >= (least or 0)) & (numbers <= (math.inf if most is None else most))).tolist()


def _components(count: int, ends: Array) -> Array:
    """Numbered from 0, in the order of their first variables."""
    roots = np.arange(count)
    while len(ends := ends[roots[ends[:, 0]] != roots[ends[:, 1]]]):
        np.minimum.at(roots, roots[ends].max(axis=1), roots[ends].min(axis=1))
        while (roots != (higher := roots[roots])).any():
            roots = higher
    return np.asarray(np.unique(roots, return_inverse=True)[1])


class Structure:
    _factors: Factors

    @property
    def numberOfVariables(self) -> int:
        return len(self._factors.label_counts)

    @property
    def numberOfFactors(self) -> int:
        return self._factors.numbers.size

    def numberOfLabels(self, variable: int) -> int:
        return int(self._factors.label_counts[variable])

    def space(self) -> Space:
        return Space(self._factors.label_counts.tolist())

    def __getitem__(self, index: int) -> Factor:
        return Factor(self._factors, range(self.numberOfFactors)[index])

    def variables(
        self, labels: int | None = None, minLabels: int | None = None, maxLabels: int | None = None
    ) -> Iterator[int]:
        return _selected(self._factors.label_counts, labels, minLabels, maxLabels)

    def factorIds(
        self, order: int | None = None, minOrder: int | None = None, maxOrder: int | None = None
    ) -> Iterator[int]:
        return _selected(self._factors.orders, order, minOrder, maxOrder)

    def factors(
        self, order: int | None = None, minOrder: int | None = None, maxOrder: int | None = None
    ) -> Iterator[Factor]:
        return (self[index] for index in self.factorIds(order, minOrder, maxOrder))

    def factorsAndIds(
        self, order: int | None = None, minOrder: int | None = None, maxOrder: int | None = None
    ) -> Iterator[tuple[Factor, int]]:
        return ((self[index], index) for index in self.factorIds(order, minOrder, maxOrder))

    def factorsOfVariable(self, variableIndex: int) -> IndexSequence:
        return IndexSequence(self._factors.of_variable(range(self.numberOfVariables)[variableIndex]).tolist())

    def numberOfFactorsOfVariable(self, variableIndex: int) -> int:
        return len(self.factorsOfVariable(variableIndex))

    def factorOfVariable(self, variableIndex: int, factorIndex: int) -> int:
        return self.factorsOfVariable(variableIndex)[factorIndex]

    def numberOfVariablesOfFactor(self, factorIndex: int) -> int:
        return self[factorIndex].numberOfVariables

    def variableOfFactor(self, factorIndex: int, variableIndex: int) -> int:
        return self[factorIndex].variableIndices[variableIndex]

    def factorIndices(self, variableIndices: Any) -> Array:
        variables = indices_below(self.numberOfVariables, variableIndices, "variable indices").tolist()
        return np.unique(np.concatenate([[], *map(self._factors.of_variable, variables)])).astype(np.uint64)

    def variableIndices(self, factorIndices: Any) -> Array:
        factors = indices_below(self.numberOfFactors, factorIndices, "factor indices").tolist()
        return np.unique(np.concatenate([[], *map(self._factors.scope, factors)])).astype(np.uint64)

    def variablesAdjacency(self) -> list[list[int]]:
        pairs, count = self._pairs(), self.numberOfVariables
        owners, others = np.divmod(np.unique(np.concatenate([pairs @ [count, 1], pairs @ [1, count]])), max(1, count))
        return [some.tolist() for some in np.split(others, np.searchsorted(owners, np.arange(1, count + 1)))[:-1]]

    def isAcyclic(self) -> bool:
        ends = self._chained(np.zeros(self.numberOfVariables, np.int64))
        return len(ends) == self.numberOfVariables - len(np.unique(_components(self.numberOfVariables, ends)))

    def connectedComponentsFromLabels(self, labels: Sequence[int]) -> tuple[Array, int]:
        components = _components(self.numberOfVariables, self._chained(self._labeling(labels)))
        return components.astype(np.uint64), int(components.max(initial=-1)) + 1

    def _chained(self, labeling: Array) -> Array:
        """Enough pairs to join the variables that share a factor and a label."""
        variables, owners = self._factors.variables.all.astype(np.int64), self._factors.owners
        variables = variables[np.lexsort((labeling[variables], owners))]
        joins = (np.diff(owners) == 0) & (np.diff(labeling[variables]) == 0)
        return np.column_stack([variables[:-1][joins], variables[1:][joins]])

    def _pairs(self) -> Array:
        """All that share a factor, with repeats: those of the pairwise factors first."""
        factors, pieces = self._factors, [np.empty((0, 2), np.int64)]
        for (order,), members in group_rows(factors.orders[:, None]):
            places = factors.scope_at.all[members, None, None] + np.column_stack(np.triu_indices(order, 1))
            pieces.append(factors.variables.all[places].reshape(-1, 2))
        return np.concatenate(pieces)

    def _labeling(self, labels: Any) -> Array:
        labeling, counts = whole_numbers(labels, "labels").ravel(), self._factors.label_counts
        if len(labeling) != len(counts):
            raise OpenGMError(f"the model has {len(counts)} variables, and the labeling {len(labeling)} labels")
        for variable in np.flatnonzero((labeling < 0) | (labeling >= counts))[:1]:
            raise OpenGMError(f"variable {variable} has {counts[variable]} labels, and none is {labeling[variable]}")
        return labeling
