"""Exact re-solving of some variables with the rest fixed. It never makes a labeling worse."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import FIX, Planner
from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import median
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.tabular import tabulated

# So many variables are re-solved at once.
NEIGHBOURHOOD = 500
_MOST_LABELS = 128  # with more, re-solving even a tree takes longer than many iterations
_DENSE_BITS = 48  # a variable whose neighbours have this many bits of labels together is fixed by nearly any re-solving


def neighbourhoods_for(model: TabularModel, tables: TableBudget, rng: np.random.Generator) -> Neighbourhoods | None:
    """Prepare exact re-solving, with formulas as tables. Returns None for a dense model, or many labels."""
    gains = len(model.labels) and neighbour_bits(model) < _DENSE_BITS and median(model.labels) <= _MOST_LABELS
    expanded = tabulated(model, tables) if gains else None
    return None if expanded is None else Neighbourhoods(expanded, rng)


def neighbour_bits(model: TabularModel) -> float:
    """Measure how many bits of labels the neighbours of a variable have together, on average."""
    widths = np.log2(model.labels)[model.variables]
    return float((np.bincount(model.owners, widths)[model.owners] - widths).sum()) / len(model.labels)


def around(model: TabularModel, centre: int, size: int, rng: np.random.Generator) -> Array:
    """List the variables nearest to one, by a breadth-first search that takes them in a partly random order."""
    found = np.empty(min(size, len(model.labels)), np.int64)
    return found[: _grow(model, centre, rng.random(len(found)), np.zeros(len(model.labels), bool), found)]


class Neighbourhoods:
    """Large-neighbourhood search on a model of tables, with bucket elimination for each neighbourhood."""

    def __init__(self, model: TabularModel, rng: np.random.Generator) -> None:
        self.model = model
        self._rng = rng
        self._planner = Planner(model)
        self._buckets = Buckets(model)
        self._degrees = np.diff(model.slots_at)
        self._least_table = int(median(model.labels)) ** 2

    def improve(self, labeling: Array, most_entries: float) -> Iterator[float]:
        """Re-solve neighbourhoods until each variable has been near the middle of one, or there have been many."""
        pending = np.ones(len(labeling), bool)
        centres = (centre for centre in self._rng.permutation(len(labeling)).tolist() if pending[centre])
        for centre in itertools.islice(centres, 10 + 4 * len(labeling) // NEIGHBOURHOOD):
            free = around(self.model, centre, NEIGHBOURHOOD, self._rng)
            is_whole = len(free) < NEIGHBOURHOOD
            pending[free if is_whole else free[: 3 * len(free) // 4]] = False
            # Each try fixes other variables, which matters where no other neighbourhood overlaps this one.
            tries = 3 if is_whole else 1
            for _ in range(tries):
                yield self.resolve(labeling, free, most_entries)

    def resolve(self, labeling: Array, free: Array, most_entries: float) -> float:
        """Set as many of the variables to their best labels as tables of this size allow. Returns the nanoseconds."""
        order = self._planner.order(free, max(most_entries, self._least_table), FIX, self._rng)
        self._buckets.begin(order, labeling)
        self._buckets.advance()
        if np.isfinite(self._buckets.constants()).all():
            self._buckets.decode(labeling)
        return 300_000 + 1.5 * self._buckets.work + 600.0 * (len(order.contexts) + int(self._degrees[free].sum()))


@stored_kernel
def _grow(model: TabularModel, centre: int, noise: Float64s, seen: Bools, found: Int64s) -> int:
    """Do the search of `around`, and return how many variables it has found."""
    found[0] = centre
    seen[centre] = True
    count = 1
    done = 0
    while done < count < len(found):
        pick = done + int(noise[done] * (count - done))
        found[done], found[pick] = found[pick], found[done]
        for k in range(model.slots_at[found[done]], model.slots_at[found[done] + 1]):
            factor = model.owners[model.slots[k]]
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                if count < len(found) and not seen[model.variables[slot]]:
                    found[count] = model.variables[slot]
                    seen[model.variables[slot]] = True
                    count += 1
        done += 1
    return count
