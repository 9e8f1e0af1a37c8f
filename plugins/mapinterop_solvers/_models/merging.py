"""One edge for each pair of variables where that is affordable, which gives a tighter relaxation than several."""

from __future__ import annotations

import math

import numpy as np

from _mapinterop_runtime.indices import first_of_equals
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, windows
from mapinterop_solvers._models.budget import SMALL_TABLE, TableBudget
from mapinterop_solvers._models.lowered import DERIVED, Edges, Pool

_ENTRIES_AT_ONCE = 2**20


def merged(edges: Edges, arrays: FactorArrays, derived: Pool, budget: TableBudget) -> Edges:
    """Merge the edges on each pair of variables. New tables and formulas go into `derived`."""
    pairs = _pairs(edges)
    if (pairs[1:] > pairs[:-1]).all() or (np.diff(np.sort(pairs)) != 0).all():
        return edges
    checkpoint()
    return _summed_into_tables(_with_like_formulas_summed(edges, arrays, derived), arrays, derived, budget)


def _pairs(edges: Edges) -> Array:
    """Give each edge a code that is the same for all edges on its pair."""
    return np.asarray(
        np.minimum(edges.first, edges.second).astype(np.int64) << 32 | np.maximum(edges.first, edges.second)
    )


def _with_twins(leader: Array) -> Array:
    """List the edges that have their leader in common with another."""
    return np.flatnonzero(np.bincount(leader, minlength=len(leader))[leader] > 1)


def _leaders_only(edges: Edges, leader: Array) -> Edges:
    leads = leader == np.arange(len(leader))
    return Edges(*(column[leads] for column in edges))


def _with_like_formulas_summed(edges: Edges, arrays: FactorArrays, derived: Pool) -> Edges:
    """Add up a pair's Potts functions, and its distance functions of one kind and cap."""
    formulas = np.flatnonzero(edges.kinds != Kind.TABLE)
    leader = np.arange(len(edges.kinds))
    if len(formulas) == 0:
        return edges
    (weights, others) = windows(arrays.values, 2)[edges.at[formulas]].T
    kinds = edges.kinds[formulas]
    caps = np.where(kinds == Kind.POTTS, 0.0, others)
    first = first_of_equals(_pairs(edges)[formulas], kinds, caps.view(np.int64))
    if len(members := _with_twins(first)):
        leaders = members[first[members] == members]
        seconds = np.where(kinds[leaders] == Kind.POTTS, np.bincount(first, others)[leaders], caps[leaders])
        edges.at[formulas[leaders]] = derived.add(np.column_stack([np.bincount(first, weights)[leaders], seconds]))
        edges.pools[formulas[leaders]] = DERIVED
        leader[formulas] = formulas[first]
    return _leaders_only(edges, leader)


def _summed_into_tables(edges: Edges, arrays: FactorArrays, derived: Pool, budget: TableBudget) -> Edges:
    """Add up all edges of a pair that has a table anyway. Unlike formulas stay apart, unless small."""
    leader = first_of_equals(_pairs(edges))
    ends = np.column_stack([edges.first, edges.second])
    members = _with_twins(leader)
    sources = (arrays.values, arrays.values32, derived.whole())
    has_table = np.bincount(leader, edges.kinds == Kind.TABLE, len(leader)) > 0
    flipped = edges.first != edges.first[leader]
    final_leader = np.arange(len(leader))
    for shape, rows in group_rows(arrays.label_counts[ends[leader[members]]]):
        size = math.prod(shape)
        some = members[rows][has_table[leader[members[rows]]] | (size <= SMALL_TABLE)]
        leaders, which = np.unique(leader[some], return_inverse=True)
        if len(some) == 0 or not budget.take(len(leaders) * size):
            continue
        sums = np.zeros(len(leaders) * size)
        step = 1 + _ENTRIES_AT_ONCE // size
        for (kind, pool, flip), alike in group_rows(
            np.column_stack([edges.kinds[some], edges.pools[some], flipped[some]])
        ):
            for part in np.array_split(alike, 1 + (len(alike) - 1) // step):
                checkpoint()
                tables = _tables(Kind(kind), sources[pool], edges.at[some[part]], shape[::-1] if flip else shape)
                cells = size * which[part, None] + np.arange(size)
                np.add.at(sums, cells.ravel(), (tables.transpose(0, 2, 1) if flip else tables).astype(float).ravel())
        edges.kinds[leaders] = Kind.TABLE
        edges.pools[leaders] = DERIVED
        edges.at[leaders] = derived.add(sums.reshape(-1, size))
        final_leader[some] = leader[some]
    return _leaders_only(edges, final_leader)


def _tables(kind: Kind, pool: Array, at: Array, shape: tuple[int, ...]) -> Array:
    """Give the table of each of these edges, which have one kind and shape."""
    if kind == Kind.TABLE:
        return np.asarray(windows(pool, math.prod(shape))[at]).reshape(-1, *shape)
    weight = pool[at, None, None]
    other = pool[at + 1, None, None]
    distance = np.abs(np.subtract.outer(*map(np.arange, shape))).astype(np.float64)
    if kind == Kind.POTTS:
        return np.where(distance > 0, weight, other)
    return np.asarray(weight * np.minimum(distance if kind == Kind.LINEAR else distance * distance, other))
