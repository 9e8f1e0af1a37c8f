"""Recognising a multicut in a model, and the way from a partition back to labels. Nothing here is stored per label."""

from __future__ import annotations

import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind, windows
from mapinterop_solvers._models.indices import first_of_equals


class CutGraph(NamedTuple):
    """Beyond the floor, a positive edge costs its weight if it is cut, and a negative one as much if it is not."""

    nodes: int
    ends: Array
    weights: Array  # may be infinite
    floor: float

    def energy(self, parts: Array) -> float:
        is_cut = parts[self.ends[:, 0]] != parts[self.ends[:, 1]]
        return self.floor + float(np.abs(self.weights[is_cut == (self.weights > 0)]).sum())


class NotAMulticut(Exception):
    """The message says why."""


def cut_graph(arrays: FactorArrays) -> CutGraph:
    """Tables count too, if they have one cost on the diagonal and one off it."""
    orders, count = np.diff(arrays.scope_at), len(arrays.label_counts)
    for factor in np.flatnonzero((orders > 2) | (arrays.kinds > Kind.POTTS))[:1]:
        raise NotAMulticut(f"{_named(arrays, factor)} is not a Potts function of two variables")
    apart, together = np.empty((2, len(orders)))
    is_formula = arrays.kinds == Kind.POTTS
    apart[is_formula], together[is_formula] = (arrays.values[arrays.function_at[is_formula] + k] for k in (0, 1))
    for batch in arrays.batches(np.flatnonzero(~is_formula)):
        checkpoint()
        distinct, which = np.unique(arrays.function_at[batch.factors], return_inverse=True)
        tables = windows(arrays.pool(batch.kind), math.prod(batch.shape))[distinct]
        is_diagonal = np.eye(*batch.shape, dtype=bool).ravel() if len(batch.shape) == 2 else True
        same, other = tables[:, :1], tables[:, 1:2] if tables.shape[1] > 1 else tables
        fits = (tables == np.where(is_diagonal, same, other)).all(axis=1)
        for factor in batch.factors[~fits[which]][:1]:
            raise NotAMulticut(f"{_named(arrays, factor)} depends on which labels are taken")
        apart[batch.factors], together[batch.factors] = other[which, 0], same[which, 0]
    pairs = np.flatnonzero(orders == 2)
    ends = np.sort(arrays.scopes(pairs, 2), axis=1).astype(np.int64)
    firsts, which = np.unique(first_of_equals(ends @ [count, 1]) if len(pairs) else pairs, return_inverse=True)
    constant, cut, joined = together[orders < 2].sum(), *(np.bincount(which, c[pairs]) for c in (apart, together))
    least = np.minimum(cut, joined)
    weights = np.where(least < inf, cut, 0.0) - np.where(least < inf, joined, 0.0)
    return CutGraph(count, ends[firsts][weights != 0], weights[weights != 0], float(constant + least.sum()))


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
    keys = np.unique(np.concatenate([ends @ [count, 1], ends @ [1, count]]))
    owners, others = np.divmod(keys, count)
    at, colours = np.searchsorted(owners, np.arange(count + 1)), np.full(count, -1)
    for part in np.argsort(-np.diff(at), kind="stable").tolist():
        checkpoint()
        taken = set(colours[others[at[part] : at[part + 1]]].tolist())
        colours[part] = next(colour for colour in range(count) if colour not in taken)
    return colours
