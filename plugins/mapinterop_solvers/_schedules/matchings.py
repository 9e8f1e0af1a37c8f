"""Covering the factors by matchings: the factors of one level share no variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from _mapinterop_runtime.indices import first_of_equals, ragged_range
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.lowered import LoweredModel

# One pass of the greedy method makes as many matchings as so many 64-bit words have bits.
_WORDS = 8


def scopes_of(lowered: LoweredModel) -> tuple[Array, Array]:
    """List the order of each edge and then each clique, and all their variables in turn."""
    edges = lowered.edges
    cliques = lowered.cliques
    orders = np.concatenate([np.full(len(edges.first), 2), np.diff(cliques.scope_at)])
    return orders, np.concatenate([np.column_stack([edges.first, edges.second]).ravel(), cliques.variables])


def factor_levels(lowered: LoweredModel, name: str) -> Array:
    """Give each edge and then each clique its matching, by the method of this name."""
    edges = lowered.edges
    cliques = lowered.cliques
    orders, variables = scopes_of(lowered)
    sequence = np.argsort(np.concatenate([edges.factors, cliques.factors]), kind="stable")
    return MATCHINGS[name](sequence, offsets_of(orders), variables, len(lowered.label_counts))


def _input_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Give each factor the earliest level that keeps the result of updating them one by one."""
    levels = np.empty(len(sequence), np.int64)
    _stack(sequence, scope_at, variables, np.zeros(num_variables, np.int64), levels)
    return levels


@stored_kernel
def _stack(sequence: Int64s, scope_at: Int64s, variables: Int64s, heights: Int64s, levels: Int64s) -> None:
    """Put each factor one level above the last factor of any of its variables."""
    for place in range(len(sequence)):
        factor = sequence[place]
        level = 0
        for k in range(scope_at[factor], scope_at[factor + 1]):
            level = maximum(level, heights[variables[k]])
        for k in range(scope_at[factor], scope_at[factor + 1]):
            heights[variables[k]] = level + 1
        levels[factor] = level


def greedy_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Cover the factors by repeated greedy matchings, which gives each in turn the first level that is free."""
    levels = np.full(len(sequence), -1)
    first_level = 0
    while len(sequence):
        checkpoint()
        taken = np.zeros((num_variables, _WORDS), np.int64)
        _take_first_free(sequence, scope_at, variables, taken, first_level, levels)
        sequence = sequence[levels[sequence] < 0]
        first_level = first_level + 64 * _WORDS
    return levels


@stored_kernel
def _take_first_free(
    sequence: Int64s, scope_at: Int64s, variables: Int64s, taken: Int64s, base: int, levels: Int64s
) -> None:
    """Give each factor the first of the next levels that none of its variables has taken, if there is one."""
    for place in range(len(sequence)):
        factor = sequence[place]
        for word in range(_WORDS):
            used = 0
            for k in range(scope_at[factor], scope_at[factor + 1]):
                used |= taken[variables[k] * _WORDS + word]
            if used != -1:
                bit = 0
                while used >> bit & 1:
                    bit += 1
                for k in range(scope_at[factor], scope_at[factor + 1]):
                    taken[variables[k] * _WORDS + word] |= 1 << bit
                levels[factor] = base + 64 * word + bit
                break


def _exact_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Cover the edges by repeated maximum matchings. Cliques, and second edges on a pair, follow in greedy ones."""
    import networkx as nx

    class StoppableGraph(nx.Graph):  # type: ignore[misc]
        """One matching can take seconds. networkx asks for neighbours all along, which gives a chance to stop it."""

        def neighbors(self, node: int) -> Any:
            checkpoint()
            return super().neighbors(node)

    graph = StoppableGraph()
    levels = np.full(len(sequence), -1)
    level = 0
    pairs = sequence[np.diff(scope_at)[sequence] == 2]
    ends = variables[ragged_range(scope_at[pairs], np.full(len(pairs), 2))].reshape(-1, 2).tolist()
    graph.add_edges_from((u, v, {"factor": factor}) for (u, v), factor in zip(ends, pairs, strict=True))
    while graph.number_of_edges():
        checkpoint()
        matching = nx.max_weight_matching(graph, maxcardinality=True)
        levels[[graph.edges[pair]["factor"] for pair in matching]] = level
        graph.remove_edges_from(matching)
        level += 1
    return _with_the_rest(levels, sequence, scope_at, variables, num_variables)


def _round_robin_levels(sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Use the rounds of a tournament, as few as a complete graph allows; or greedy matchings, if no more."""
    greedy = greedy_levels(sequence, scope_at, variables, num_variables)
    pairs = sequence[np.diff(scope_at)[sequence] == 2]
    degrees = np.bincount(variables, minlength=num_variables)
    if len(pairs) == 0 or greedy.max() < degrees.max():
        return greedy
    seats = np.cumsum(degrees > 0) - 1
    first = seats[variables[scope_at[pairs]]]
    second = seats[variables[scope_at[pairs] + 1]]
    low = np.minimum(first, second)
    high = np.maximum(first, second)
    rounds = int(seats[-1]) | 1
    # With an even number of seats, the last one meets whichever would have met itself.
    meetings = np.where(high == rounds, 2 * low, low + high) % rounds
    is_first = first_of_equals(low << 32 | high) == np.arange(len(pairs))
    levels = np.full(len(sequence), -1)
    levels[pairs[is_first]] = (np.cumsum(np.bincount(meetings) > 0) - 1)[meetings[is_first]]
    levels = _with_the_rest(levels, sequence, scope_at, variables, num_variables)
    return levels if levels.max() < greedy.max() else greedy


def _with_the_rest(levels: Array, sequence: Array, scope_at: Array, variables: Array, num_variables: int) -> Array:
    """Put the factors without a level into further, greedy matchings."""
    unplaced = sequence[levels[sequence] < 0]
    compact = greedy_levels(np.arange(len(unplaced)), *_subset(scope_at, variables, unplaced), num_variables)
    levels[unplaced] = levels.max(initial=-1) + 1 + compact
    return levels


def _subset(scope_at: Array, variables: Array, factors: Array) -> tuple[Array, Array]:
    orders = np.diff(scope_at)[factors]
    return offsets_of(orders), variables[ragged_range(scope_at[factors], orders)]


MATCHINGS: dict[str, Callable[[Array, Array, Array, int], Array]] = {
    "greedy": greedy_levels,
    "round-robin": _round_robin_levels,
    "exact": _exact_levels,
    "input": _input_levels,
}
