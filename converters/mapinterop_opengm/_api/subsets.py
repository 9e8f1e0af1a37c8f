"""Questions about many factors at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError
from mapinterop_opengm._api.factors import Factor
from mapinterop_opengm._api.vectors import indices_below, whole_numbers

if TYPE_CHECKING:
    from mapinterop_opengm._api.model import GraphicalModel


class FactorSubset:
    def __init__(self, gm: GraphicalModel, factorIndices: Any = None) -> None:
        given = np.arange(gm.numberOfFactors) if factorIndices is None else factorIndices
        self.gm, self.factorIndices = gm, indices_below(gm.numberOfFactors, given, "factor indices").astype(np.uint64)

    def __len__(self) -> int:
        return len(self.factorIndices)

    def numberOfVariables(self) -> Array:
        return np.asarray(self.gm._factors.orders[self.factorIndices], np.uint64)

    def isSubmodular(self) -> Array:
        return self.mapScalarReturning(Factor.isSubmodular, bool)

    def mapScalarReturning(self, function: Callable[[Factor], Any], dtype: DTypeLike) -> Array:
        return np.array([function(self.gm[index]) for index in self.factorIndices.tolist()], dtype)

    def factorsWithOrder(self, order: int) -> Array:
        return np.asarray(self.factorIndices[self.numberOfVariables() == order])

    def fullIncluedFactors(self, vis: Any) -> Array:
        """Those whose scopes lie within these variables."""
        factors, is_reaching_out = self.gm._factors, np.zeros(self.gm.numberOfFactors, bool)
        inside = indices_below(self.gm.numberOfVariables, vis, "variable indices")
        is_reaching_out[factors.owners[~np.isin(factors.variables.all, inside)]] = True
        return np.asarray(self.factorIndices[~is_reaching_out[self.factorIndices]])

    def variableIndices(self) -> Array:
        orders, factors = self.numberOfVariables(), self.gm._factors
        if len(np.unique(orders)) > 1:
            raise OpenGMError("the factors differ in their orders; take those of one, with factorsWithOrder")
        places = factors.scope_at.all[self.factorIndices, None] + np.arange(int(orders.max(initial=0)))
        return np.asarray(factors.variables.all[places], np.uint64)

    def numberOfLabels(self) -> Array:
        return np.asarray(self.gm._factors.label_counts[self.variableIndices()], np.uint64)

    def gmLabelsToFactorLabels(self, labels: Any) -> Array:
        return np.asarray(self.gm._labeling(labels)[self.variableIndices()], np.uint64)

    def evaluate(self, labels: Any) -> Array:
        """For a row of labels each, one row for all, or a labeling of the model."""
        given, counts = whole_numbers(labels, "labels"), self.numberOfLabels().astype(np.int64)
        if given.ndim == 1 and len(given) != counts.shape[1]:
            given = self.gmLabelsToFactorLabels(given).astype(np.int64)
        fits = given.shape in (counts.shape, counts.shape[1:], (1, counts.shape[1]))
        if not fits or ((given < 0) | (given >= counts)).any():
            raise OpenGMError(f"give valid labels in the shape {counts.shape}, or one such row for all")
        rows, arrays = np.broadcast_to(given, counts.shape), self.gm._snapshot()
        factors, scopes, values = self.factorIndices.astype(np.int64), self.variableIndices(), np.empty(len(self))
        for kind in np.unique(arrays.kinds[factors]):
            some = arrays.kinds[factors] == kind
            values[some] = arrays.costs(kind, factors[some], scopes[some], rows[some])
        return values
