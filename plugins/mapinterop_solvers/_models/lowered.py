"""A model sorted into one unary per variable, edges and cliques. The packed and the tabular form are made from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mapinterop.plugin import Array, FactorArrays
from mapinterop_solvers._models.budget import TableBudget

# Where an edge's numbers are: among the model's float64 or float32 values, or among those that the lowering made.
VALUES, VALUES32, DERIVED = range(3)


class Edges(NamedTuple):
    """The factors on two variables. A table has an axis for `first` and one for `second`.

    `pools` and `at` say where an edge's numbers are, and `factors` which of the model's factors it came from.
    """

    first: Array
    second: Array
    kinds: Array  # a table or one of the formulas
    pools: Array
    at: Array
    factors: Array


class Cliques(NamedTuple):
    """Factors of three or more variables. For a Potts function, `tables` has its two parameters."""

    scope_at: Array
    variables: Array
    potts: Array
    at: Array
    factors: Array
    tables: Array


@dataclass(frozen=True, eq=False)
class LoweredModel:
    """A model as one unary per variable, edges and cliques.

    Its energies are the model's, except that a factor that is left out counts only with its least cost, in `constant`.
    """

    arrays: FactorArrays
    constant: float
    unary_at: Array
    unaries: Array
    edges: Edges
    cliques: Cliques
    derived: Array
    left_out: int  # custom functions that are too large for tables
    budget: TableBudget  # what is left of it

    @property
    def label_counts(self) -> Array:
        return self.arrays.label_counts

    @property
    def pools(self) -> tuple[Array, Array, Array]:
        return self.arrays.values, self.arrays.values32, self.derived


class Pool:
    """Tables that the lowering makes, in float64."""

    def __init__(self) -> None:
        self._pieces = [np.empty(0)]
        self._size = 0

    def add(self, tables: Array) -> Array:
        """Store tables that lie along axis 0, and return where each starts."""
        self._pieces.append(tables.astype(np.float64, copy=False).ravel())
        self._size += tables.size
        return np.asarray(self._size - tables[0].size * np.arange(len(tables), 0, -1))

    def whole(self) -> Array:
        """Join all tables so far into one array."""
        filled = [piece for piece in self._pieces if len(piece)]
        self._pieces = filled if len(filled) == 1 else [np.concatenate(self._pieces)]
        return self._pieces[0]
