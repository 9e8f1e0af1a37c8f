"""Recognising a multicut in a model, and the way from a partition back to labels. Nothing here is stored per label."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._models.indices import distinct, first_of_equals
from mapinterop_solvers._models.potts import potts_costs_of
from mapinterop_solvers._multicut.hyperedges import MOST_PARTITIONED, Hyperedges, hyperedges_of


class CutGraph(NamedTuple):
    """Beyond the floor, a positive edge costs its weight if it is cut, and a negative one as much if it is not."""

    nodes: int
    ends: Array
    weights: Array  # may be infinite
    floor: float
    hyperedges: tuple[Hyperedges, ...]

    def energy(self, parts: Array) -> float:
        is_cut = parts[self.ends[:, 0]] != parts[self.ends[:, 1]]
        wider = sum(some.energy(is_cut) for some in self.hyperedges)
        return self.floor + float(np.abs(self.weights[is_cut == (self.weights > 0)]).sum()) + wider


class NotAMulticut(Exception):
    """The message says why."""


def cut_graph(arrays: FactorArrays) -> CutGraph:
    """Tables count too, if their costs depend only on which labels are equal."""
    orders, count = np.diff(arrays.scope_at), len(arrays.label_counts)
    is_wide = (orders > 2) | (arrays.kinds == Kind.CUSTOM)
    small, groups = np.flatnonzero(~is_wide), []
    apart, together = potts_costs_of(arrays, small)
    for factor in small[np.isnan(apart)][:1]:
        raise NotAMulticut(f"{_named(arrays, factor)} depends on which labels are taken")
    for others, group in hyperedges_of(arrays, np.flatnonzero(is_wide)):
        for factor in others[:1]:
            raise NotAMulticut(
                f"{_named(arrays, factor)} is not a Potts function, nor one that compares the labels of up to "
                f"{MOST_PARTITIONED} variables with as many labels"
            )
        groups.append(group)
    is_pair = orders[small] == 2
    pieces = [arrays.scopes(small[is_pair], 2), *(group.pairs.reshape(-1, 2) for group in groups)]
    ends = np.sort(np.concatenate(pieces), axis=1).astype(np.int64)
    firsts, which = np.unique(first_of_equals(ends @ [count, 1]) if len(ends) else small[:0], return_inverse=True)
    own, *wider = np.split(which, np.cumsum([len(piece) for piece in pieces])[:-1])
    cut, joined = (np.bincount(own, costs[is_pair], len(firsts)) for costs in (apart, together))
    least = np.minimum(cut, joined)
    weights = np.where(least < inf, cut, 0.0) - np.where(least < inf, joined, 0.0)
    is_kept, floor = weights != 0, float(together[~is_pair].sum() + least.sum())
    is_kept[which[len(own) :]] = True
    numbers, hyperedges = np.cumsum(is_kept) - 1, []
    for group, edges in zip(groups, wider, strict=True):
        least = group.costs.min(axis=1, keepdims=True)
        floor, excess = floor + float(least.sum()), group.costs - np.where(least < inf, least, 0)
        hyperedges.append(Hyperedges(numbers[edges].reshape(len(excess), -1), group.cases, excess))
    return CutGraph(count, ends[firsts][is_kept], weights[is_kept], floor, tuple(hyperedges))


def _named(arrays: FactorArrays, factor: int) -> str:
    scope = arrays.variables[arrays.scope_at[factor] : arrays.scope_at[factor + 1]].tolist()
    return (
        f"the factor on variable{'s' * (len(scope) > 1)} {', '.join(map(str, scope[:3]))}{', ...' * (len(scope) > 3)}"
    )


def labeling_of(parts: Array, graph: CutGraph, label_counts: Array) -> Array:
    """A label of its own for each part. If there are too few, parts that do not touch share them, where they can."""
    parts = np.unique(parts, return_inverse=True)[1]
    allowed = np.full(parts.max(initial=-1) + 1, label_counts.max(initial=0))
    np.minimum.at(allowed, parts, label_counts)
    labels = np.argsort(np.argsort(allowed, kind="stable"))
    if (labels >= allowed).any():
        labels = _colours(parts[graph.ends], len(allowed)) % allowed
    return np.asarray(labels[parts])


def _colours(ends: Array, count: int) -> Array:
    """Greedily, from the part with the most neighbours down."""
    keys = distinct(np.concatenate([ends @ [count, 1], ends @ [1, count]]))
    owners, others = np.divmod(keys, count)
    at, colours = np.searchsorted(owners, np.arange(count + 1)), np.full(count, -1)
    for part in np.argsort(-np.diff(at), kind="stable").tolist():
        checkpoint()
        taken = set(colours[others[at[part] : at[part + 1]]].tolist())
        colours[part] = next(colour for colour in range(count) if colour not in taken)
    return colours
