"""The part of a pairwise model that the linear relaxation leaves undecided (CombiLP: Savchynskyy et al., 2013).

Take any messages and any region of variables. A factor within the region keeps its costs. Every other gives its
messages to its variables, and counts with the least that it has left. The region's optimum, with the messages that it
has received, and those least costs add up to a true bound. If the region's best labels attain all those least costs
too, they are optimal. Wherever they do not, the region grows (Haller, Swoboda and Savchynskyy, 2018).
"""

from __future__ import annotations

import dataclasses
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import ragged_range
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SUM_ERROR, moving_error
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, FactorArrays, Kind, offsets_of
from mapinterop_solvers._dual.warm_start import Messages, messages_for
from mapinterop_solvers._models.components import roots_of
from mapinterop_solvers._models.energy import Factors, cost_at, factors_of, summed_unary_tables
from mapinterop_solvers._models.formulas import TABLE32
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.subproblems import subproblem

# Estimates of time.
_NS_PER_MESSAGE_ENTRY = 10.0
_NS_PER_TABLE_ENTRY = 1.5
_NS_PER_PAIR = 200.0


class Slacks(NamedTuple):
    """By how much a labeling misses the least reparametrised cost of each variable, and of each pair."""

    of_variables: Array
    of_pairs: Array


def is_pairwise(arrays: FactorArrays) -> bool:
    """Tell whether a model has only tables on one variable, and tables or formulas on two."""
    orders = np.diff(arrays.scope_at)
    return not arrays.custom and orders.max(initial=0) == 2 and bool((arrays.kinds[orders < 2] <= Kind.TABLE32).all())


class Reparametrisation:
    """A pairwise problem with a message from each pair to each of its variables.

    Attributes:
        ends: The variables of each pair, in a row.
        error: What moving the messages may have changed any energy by.
        spent_ns: The estimated time that making it took.
        pass_ns: That of finding a region and making its model.
    """

    def __init__(self, problem: Problem, state: Messages) -> None:
        self._problem = problem
        arrays = problem.arrays
        self._pairs = np.flatnonzero(np.diff(arrays.scope_at) == 2)
        self.ends = arrays.scopes(self._pairs, 2).astype(np.int64)
        self._label_at = offsets_of(arrays.label_counts)
        self._messages, self._message_at, received = messages_for(
            state, arrays.label_counts, self.ends.ravel(), np.repeat(self._pairs, 2)
        )
        self._beliefs = summed_unary_tables(arrays, self._label_at) + received
        self._least_beliefs = np.minimum.reduceat(self._beliefs, self._label_at[:-1])
        self._least_costs = self._send(2 * np.arange(len(self._pairs)), 0.0)
        entries = float(arrays.label_counts[self.ends].prod(axis=1).sum())
        self.spent_ns = _NS_PER_MESSAGE_ENTRY * len(self._messages) + _NS_PER_TABLE_ENTRY * entries
        self.pass_ns = _NS_PER_PAIR * len(self._pairs)
        size = np.abs(self._least_beliefs).sum() + np.abs(self._least_costs).sum()
        self.error = moving_error(self._messages, self._message_at[:-1]) + SUM_ERROR * float(size)

    def slacks(self, labeling: Array) -> Slacks:
        sent = self._messages[self._message_at[:-1] + labeling[self.ends.ravel()]]
        costs = self._problem.energy.by_factor(labeling)[self._pairs] - sent[0::2] - sent[1::2]
        return Slacks(self._beliefs[self._label_at[:-1] + labeling] - self._least_beliefs, costs - self._least_costs)

    def stiffen(self, region: Array, most: float) -> None:
        """Let each pair that leaves a region send it all that it can, up to a most for each label.

        Otherwise the labels along the boundary could change almost for free, and the region would grow for long.
        """
        is_inside = region[self.ends]
        slots = np.flatnonzero(is_inside & ~is_inside[:, ::-1])
        self._send(slots, most)
        self.error += SUM_ERROR * most * len(slots)

    def _send(self, slots: Array, most: float) -> Array:
        """Move the excess of each slot's min-marginal to its variable, and return the least cost that stays."""
        arrays = self._problem.arrays
        dual = _Dual(self._pairs, self._label_at, self._beliefs, self._message_at, self._messages)
        least_costs = np.empty(len(slots))
        _send_min_marginals(factors_of(arrays), dual, slots, most, np.empty(arrays.label_counts.max()), least_costs)
        return least_costs

    def is_inner(self, region: Array) -> Array:
        """Tell for each pair whether both its variables are in a mask."""
        return np.asarray(region[self.ends[:, 0]] & region[self.ends[:, 1]])

    def grown(self, region: Array) -> Array:
        """Add all neighbours to a mask of variables."""
        larger = region.copy()
        larger[self.ends[region[self.ends[:, 0]] | region[self.ends[:, 1]]]] = True
        return larger

    def components_with(self, region: Array, seeds: Array) -> Array:
        """Keep those connected components of a region that have a variable of another mask."""
        roots = roots_of(len(region), self.ends[self.is_inner(region)])
        return np.asarray(region & (np.bincount(roots, seeds, len(region)) > 0)[roots])

    def bound_beside(self, is_open: Array, is_solved: Array, labeling: Array) -> float:
        """Add up the bound of all but the open components of a region. The labeling is optimal in the solved ones."""
        slacks = self.slacks(labeling)
        least = self._least_beliefs[~is_open].sum() + self._least_costs[~self.is_inner(is_open)].sum()
        unavoidable = slacks.of_variables[is_solved].sum() + slacks.of_pairs[self.is_inner(is_solved)].sum()
        return float(least + (1 - SUM_ERROR) * unavoidable) - self.error

    def model_of(self, region: Array) -> FactorArrays:
        """Make the model of a region, whose unaries include the messages from the pairs that leave it."""
        arrays = self._problem.arrays
        variables = np.flatnonzero(region)
        is_inner = self.is_inner(region)
        inner = subproblem(arrays, variables, self._pairs[is_inner], own_values=True)

        # The beliefs have the messages of the inner pairs too, which take those back.
        counts = inner.label_counts
        unary_at = offsets_of(counts)
        slots = np.flatnonzero(np.repeat(is_inner, 2))
        sizes = counts[inner.variables]
        taken_back = self._messages[ragged_range(self._message_at[slots], sizes)]
        unaries = self._beliefs[ragged_range(self._label_at[variables], counts)]
        unaries -= np.bincount(ragged_range(unary_at[inner.variables], sizes), taken_back, len(unaries))
        return dataclasses.replace(
            inner,
            scope_at=np.append(inner.scope_at, inner.scope_at[-1] + 1 + np.arange(len(counts))),
            variables=np.append(inner.variables, np.arange(len(counts), dtype=np.int32)),
            kinds=np.append(inner.kinds, np.full(len(counts), Kind.TABLE, np.uint8)),
            function_at=np.append(inner.function_at, len(inner.values) + unary_at[:-1]),
            values=np.append(inner.values, unaries),
        )


class _Dual(NamedTuple):
    pairs: Int64s
    label_at: Int64s
    beliefs: Float64s
    message_at: Int64s  # by slot, of which each pair has two
    messages: Float64s


@stored_kernel
def _send_min_marginals(
    model: Factors, dual: _Dual, slots: Int64s, most: float, minima: Float64s, least_costs: Float64s
) -> None:
    """Do the work of `_send`. Labels that the unaries forbid do not count."""
    work = 0
    for k in range(len(slots)):
        slot = slots[k]
        factor = dual.pairs[slot >> 1]
        own = model.variables[model.scope_at[factor] + (slot & 1)]
        other = model.variables[model.scope_at[factor] + 1 - (slot & 1)]
        count = model.label_counts[own]
        own_stride = 1 if slot & 1 else model.label_counts[other]
        other_stride = count if slot & 1 else 1
        is_table = model.kinds[factor] <= TABLE32
        for label in range(count):
            minima[label] = inf
        for given in range(model.label_counts[other]):
            if dual.beliefs[dual.label_at[other] + given] < inf:
                sent = dual.messages[dual.message_at[slot ^ 1] + given]
                for label in range(count):
                    cell = given * other_stride + label * own_stride if is_table else abs(given - label)
                    minima[label] = minimum(minima[label], cost_at(model, factor, cell) - sent)
            work = paced(work + 2 * count)
        least = inf
        for label in range(count):
            minima[label] -= dual.messages[dual.message_at[slot] + label]
            if dual.beliefs[dual.label_at[own] + label] < inf:
                least = minimum(least, minima[label])
        least_costs[k] = least
        for label in range(count):
            if minima[label] > least:
                excess = minimum(minima[label] - least, most)
                dual.messages[dual.message_at[slot] + label] += excess
                dual.beliefs[dual.label_at[own] + label] += excess
