"""Variable elimination in NumPy for many rows of evidence at once: sums in the log domain first, and then minima.

It is planned once for a set of observed variables. On small problems that answers sooner than a solver can set up.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from mapinterop._arrays import Array

Scope = tuple[int, ...]
_MOST_AXES = 50
BEYOND_ANY_MEMORY = 2.0**45  # entries


class TooLarge(Exception):
    def __init__(self, entries: float, is_all: bool) -> None:
        """Unless it `is_all`, planning stopped at so many."""
        self.entries, self.is_all = entries, is_all


class _Bucket(NamedTuple):
    variable: int
    sums: bool
    members: list[tuple[int, Scope]]  # a piece, and the shape in which it broadcasts over `variable` and `context`
    context: Scope


class Plan:
    """A piece is a table with a first axis for the rows, and then its free variables in the order of elimination."""

    def __init__(
        self,
        counts: Sequence[int],
        scopes: Sequence[Scope],
        table_of: Callable[[int], Array],
        summed: Collection[int],
        minimised: Collection[int],
        most_entries: tuple[float, float],
        other_entries: float,
    ) -> None:
        """Other variables are observed. The two `most_entries` are for the tables of the sums and of the minima.

        Sums that need more, with the `other_entries` of their inputs, raise `TooLarge` before any table is made.
        Minima that need more are left undone.
        """
        free = {*summed, *minimised}
        neighbours: dict[int, set[int]] = {variable: set() for variable in free}
        for scope in scopes:
            for variable in free.intersection(scope):
                neighbours[variable].update(free.intersection(scope) - {variable})
        sum_order, needed = _greedy_order(neighbours, counts, summed, BEYOND_ANY_MEMORY)
        if len(sum_order) < len(summed) or needed + other_entries > most_entries[0]:
            raise TooLarge(needed + other_entries, is_all=len(sum_order) == len(summed))
        min_order: list[int] = []
        if most_entries[1] >= 0:
            min_order, _ = _greedy_order(neighbours, counts, minimised, most_entries[1])
        self.is_complete = len(min_order) == len(minimised) and most_entries[1] >= 0
        order = sum_order + min_order * self.is_complete
        rank = {variable: place for place, variable in enumerate([*order, *sorted(free.difference(order))])}

        self._inputs: list[tuple[list[int], Array]] = []
        self._scopes: list[Scope] = []
        for scope, table in zip(scopes, map(table_of, range(len(scopes))), strict=True):
            observed, own = [v for v in scope if v not in free], sorted(free.intersection(scope), key=rank.__getitem__)
            self._inputs.append((observed, table.transpose([scope.index(v) for v in (*observed, *own)])))
            self._scopes.append(tuple(own))
        waiting: dict[int | None, list[int]] = {}
        for piece, scope in enumerate(self._scopes):
            waiting.setdefault(scope[0] if scope else None, []).append(piece)
        self._buckets: list[_Bucket] = []
        self.entries = sum(math.prod(counts[v] for v in scope) for scope in self._scopes) + 1
        for variable in order:
            pieces = waiting.pop(variable, [])
            axes = sorted({variable}.union(*(self._scopes[piece] for piece in pieces)), key=rank.__getitem__)
            members = [(piece, (-1, *(counts[v] if v in self._scopes[piece] else 1 for v in axes))) for piece in pieces]
            self._buckets.append(_Bucket(variable, variable in summed, members, tuple(axes[1:])))
            waiting.setdefault(axes[1] if axes[1:] else None, []).append(len(self._scopes))
            self._scopes.append(tuple(axes[1:]))
            self.entries += math.prod(counts[v] for v in axes)
        self._left, self._counts = list(itertools.chain(*waiting.values())), counts

    def run(self, labelings: Array) -> list[tuple[Scope, Array]]:
        """Returns the pieces left over. If the plan is complete those are constants, and `labelings` is filled in."""
        columns = list(labelings.T)
        pieces = [
            table[tuple(columns[v] for v in observed)] if observed else table[None] for observed, table in self._inputs
        ]
        choices = []
        for variable, sums, members, context in self._buckets:
            total = np.zeros((1, self._counts[variable], *[1] * len(context)))
            for piece, shape in members:
                total, pieces[piece] = total + pieces[piece].reshape(shape), total[:0]
            least = total.min(axis=1)
            if sums:
                floor = np.where(least < np.inf, least, 0.0)
                with np.errstate(divide="ignore"):
                    least = floor - np.log(np.exp(floor[:, None] - total).sum(axis=1))
            else:
                choices.append((variable, context, total.argmin(axis=1).astype(np.min_scalar_type(total.shape[1]))))
            pieces.append(least)
        rows = np.arange(len(labelings))
        for variable, context, best in reversed(choices):
            columns[variable][:] = best[(rows if len(best) > 1 else 0, *(columns[v] for v in context))]
        return [(self._scopes[piece], pieces[piece]) for piece in self._left]


def _greedy_order(
    neighbours: dict[int, set[int]], counts: Sequence[int], variables: Collection[int], most_entries: float
) -> tuple[list[int], float]:
    """By least fill-in, weighted by label counts, until the tables pass `most_entries`. Also returns their entries.

    It takes the variables out of `neighbours`.
    """

    def rating(variable: int) -> tuple[float, float, int]:
        around = neighbours[variable]
        if len(around) > _MOST_AXES:
            return math.inf, 2.0**_MOST_AXES, variable
        fill = sum(counts[a] * counts[b] for a, b in itertools.combinations(around, 2) if b not in neighbours[a])
        return fill, counts[variable] * math.prod(float(counts[v]) for v in around), variable

    ratings = {variable: rating(variable) for variable in variables}
    heap, order, total = sorted(ratings.values()), [], 0.0
    while ratings:
        _, entries, variable = entry = heapq.heappop(heap)
        if ratings.get(variable) != entry:
            continue
        if (total := total + entries) > most_entries:
            break
        order.append(variable)
        del ratings[variable]
        around = neighbours.pop(variable)
        for other in around:
            neighbours[other] |= around
            neighbours[other] -= {other, variable}
        for other in around & ratings.keys():
            ratings[other] = rating(other)
            heapq.heappush(heap, ratings[other])
    return order, min(total, 1e300)
