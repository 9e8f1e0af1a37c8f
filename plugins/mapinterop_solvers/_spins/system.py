"""A binary pairwise model as a cut problem, without the variables that can be eliminated exactly."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.indices import inverse
from _mapinterop_runtime.precision import GENEROUS_ERROR
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays
from mapinterop_solvers._cuts.choice import Choice
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._schedules.breadth_first import breadth_first_ranks
from mapinterop_solvers._spins.minors import Minor

# A linear term is dropped if it is below this share of its variable's edges. Moved messages leave such crumbs.
_NEGLIGIBLE_SHARE = 1000 * GENEROUS_ERROR


def spin_system(arrays: FactorArrays) -> SpinSystem | None:
    """Restate a model that is binary and pairwise, with finite costs. Returns None for any other."""
    if arrays.label_counts.max(initial=0) != 2 or np.diff(arrays.scope_at).max(initial=0) != 2 or arrays.custom:
        return None
    for batch in arrays.batches(np.flatnonzero(np.diff(arrays.scope_at))):
        checkpoint()
        if (arrays.tables(batch) == inf).any():
            return None
    return SpinSystem(arrays)


class SpinSystem:
    """The graph whose lightest cut is a best labeling. Many threads may use it at once.

    One more node stands for the label 0, and a variable's linear term is its edge to that (Hammer, 1965).

    Attributes:
        graph: What is left of that graph after exact reductions.
        spent_ns: The estimated time that making it took.
    """

    def __init__(self, arrays: FactorArrays) -> None:
        count = len(arrays.label_counts)
        self._ones = arrays.label_counts - 1
        energy = Choice(arrays).energy(np.zeros(count, np.int64), self._ones, inf).merged()
        pairs = np.column_stack([energy.first, energy.second])
        sizes = WeightedGraph(count, pairs, energy.weights).sums_by_node(np.abs(energy.weights))
        biased = np.flatnonzero(np.abs(energy.linear) > _NEGLIGIBLE_SHARE * sizes)
        ends = np.concatenate([pairs, np.column_stack([biased, np.full(len(biased), count)])])
        self._minor = Minor(WeightedGraph(count + 1, ends, np.append(energy.weights, energy.linear[biased])))
        core = self._minor.remainder()
        # Sweeps are fastest if each node has as many arcs as the last, lies near it, and is not its neighbour.
        degrees = np.bincount(core.ends.ravel(), minlength=core.nodes)
        self._order = np.lexsort((breadth_first_ranks(core.nodes, core.ends), degrees))
        self._places = inverse(self._order).astype(np.int64)
        self.graph = core._replace(ends=self._places[core.ends])
        self.spent_ns = 2 * self._minor.spent_ns

    def spins_of(self, labeling: Array) -> Array:
        return np.asarray(np.append(labeling > 0, False)[self._minor.is_left][self._order])

    def labeling_of(self, spins: Array) -> Array:
        whole = self._minor.lift(spins[self._places])
        return np.asarray((whole[:-1] != whole[-1]) * self._ones)
