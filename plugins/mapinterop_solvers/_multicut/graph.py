"""Recognising a multicut in a model, and the way from a partition back to labels. Nothing here is stored per label."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct, first_of_equals
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._models.potts import potts_costs_of
from mapinterop_solvers._multicut.hyperedges import MOST_PARTITIONED, Hyperedges, hyperedges_of

_MOST_OBSERVED_LABELS = 2**11  # Each two of them need an edge that keeps them apart.


class CutGraph(NamedTuple):
    """A multicut problem as a weighted graph.

    The energy is `floor`, plus the weight of each positive edge that is cut, plus the magnitude of each negative edge
    that is not, plus the hyperedges' costs.
    """

    nodes: int
    ends: Array
    weights: Array  # may be infinite
    floor: float
    hyperedges: tuple[Hyperedges, ...]
    pins: Array  # A row for each observed variable has it and its label. Infinite edges hold them together or apart.

    @property
    def edges(self) -> WeightedGraph:
        return WeightedGraph(self.nodes, self.ends, self.weights)

    def energy(self, parts: Array) -> float:
        """Return the energy of a partition, given as each node's part."""
        is_cut = self.edges.is_cut(parts)
        wider = sum(some.energy(is_cut) for some in self.hyperedges)
        return self.floor + float(np.abs(self.weights[is_cut == (self.weights > 0)]).sum()) + wider


class NotAMulticut(Exception):
    """The model is no multicut problem. The message says why."""


class Terms(NamedTuple):
    """A multicut's factors, before those on the same pair are merged."""

    pairs: Array
    apart: Array  # each pair's cost if its labels differ
    together: Array
    constant: float
    groups: list[Hyperedges]
    pins: Array


def is_multicut(arrays: FactorArrays) -> bool:
    """Tell whether the model's energy depends only on which labels are equal."""
    try:
        terms_of(arrays)
    except NotAMulticut:
        return False
    return True


def terms_of(arrays: FactorArrays) -> Terms:
    """Read a model's factors as a multicut's, or raise `NotAMulticut`.

    Tables count too, if their costs depend only on which labels are equal; and so does evidence.
    """
    orders = np.diff(arrays.scope_at)
    is_wide = (orders > 2) | (arrays.kinds == Kind.CUSTOM)
    small = np.flatnonzero(~is_wide)
    apart, together = potts_costs_of(arrays, small)
    is_potts = ~np.isnan(apart)
    pins, pinned_costs = _pins_of(arrays, small[~is_potts])
    groups = []
    for misfits, group in hyperedges_of(arrays, np.flatnonzero(is_wide)):
        if len(misfits):
            raise NotAMulticut(
                f"{_named(arrays, misfits[0])} is not a Potts function, nor one that compares the labels of up to "
                f"{MOST_PARTITIONED} variables with as many labels"
            )
        groups.append(group)
    is_pair = is_potts & (orders[small] == 2)
    held, parted = _pairs_for_pins(pins)
    return Terms(
        pairs=np.concatenate([arrays.scopes(small[is_pair], 2), held, parted]),
        apart=np.concatenate([apart[is_pair], np.full(len(held), inf), np.zeros(len(parted))]),
        together=np.concatenate([together[is_pair], np.zeros(len(held)), np.full(len(parted), inf)]),
        constant=float(together[is_potts & ~is_pair].sum()) + pinned_costs,
        groups=groups,
        pins=pins,
    )


def _pins_of(arrays: FactorArrays, factors: Array) -> tuple[Array, float]:
    """Read unaries that allow one label each, as rows of a variable and that label. Also returns what those cost."""
    rows = [np.empty((0, 2), np.int64)]
    costs = 0.0
    for batch in arrays.batches(factors):
        checkpoint()
        if len(batch.shape) != 1:
            raise NotAMulticut(f"{_named(arrays, batch.factors[0])} depends on which labels are taken")
        tables = arrays.tables(batch)
        others = batch.factors[np.count_nonzero(tables < inf, axis=1) != 1]
        if len(others):
            raise NotAMulticut(f"{_named(arrays, others[0])} depends on which labels are taken")
        rows.append(np.column_stack([batch.scopes[:, 0], tables.argmin(axis=1)]))
        costs += float(tables.min(axis=1).sum(dtype=np.float64))
    pins = np.unique(np.concatenate(rows), axis=0)
    if len(distinct(pins[:, 0])) < len(pins):
        raise NotAMulticut("two factors hold one variable to different labels")
    if len(distinct(pins[:, 1])) > _MOST_OBSERVED_LABELS:
        raise NotAMulticut(f"more than {_MOST_OBSERVED_LABELS:,} different labels are observed")
    return pins, costs


def _pairs_for_pins(pins: Array) -> tuple[Array, Array]:
    """List pairs that must be in one part, and pairs that must not. The first variable with a label stands for it."""
    variables, labels = pins.T
    _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
    leaders = variables[firsts]
    held = np.column_stack([leaders[which], variables])
    parted = leaders[np.column_stack(np.triu_indices(len(leaders), 1))]
    return held[held[:, 0] != held[:, 1]], parted


def cut_graph(arrays: FactorArrays) -> CutGraph:
    """Make the graph of a multicut, with one edge for each pair. Raises `NotAMulticut` for any other model."""
    pairs, apart, together, constant, groups, pins = terms_of(arrays)
    count = len(arrays.label_counts)
    pieces = [pairs, *(group.pairs.reshape(-1, 2) for group in groups)]
    ends = np.sort(np.concatenate(pieces), axis=1).astype(np.int64)
    firsts, which = np.unique(first_of_equals(ends @ [count, 1]) if len(ends) else ends[:, 0], return_inverse=True)
    own, *wider = np.split(which, np.cumsum([len(piece) for piece in pieces])[:-1])
    cut, joined = (np.bincount(own, costs, len(firsts)) for costs in (apart, together))

    # The cheaper state of each edge goes into the floor. Edges without a preference are dropped, unless a hyperedge
    # needs them.
    least = np.minimum(cut, joined)
    weights = np.where(least < inf, cut, 0.0) - np.where(least < inf, joined, 0.0)
    is_kept = weights != 0
    floor = constant + float(least.sum())
    is_kept[which[len(own) :]] = True
    numbers = np.cumsum(is_kept) - 1
    hyperedges = []
    for group, edges in zip(groups, wider, strict=True):
        least = group.costs.min(axis=1, keepdims=True)
        floor = floor + float(least.sum())
        excess = group.costs - np.where(least < inf, least, 0)
        hyperedges.append(Hyperedges(numbers[edges].reshape(len(excess), -1), group.cases, excess))
    return CutGraph(count, ends[firsts][is_kept], weights[is_kept], floor, tuple(hyperedges), pins)


def _named(arrays: FactorArrays, factor: int) -> str:
    """Describe a factor by its first variables, for a message."""
    scope = arrays.variables[arrays.scope_at[factor] : arrays.scope_at[factor + 1]].tolist()
    noun = "variables" if len(scope) > 1 else "variable"
    ellipsis = ", ..." if len(scope) > 3 else ""
    return f"the factor on {noun} {', '.join(map(str, scope[:3]))}{ellipsis}"


def labeling_of(parts: Array, graph: CutGraph, label_counts: Array) -> Array:
    """Turn a partition into a labeling that gives each part a label of its own.

    If the labels are too few, parts that do not touch use the same label, where they can.
    """
    parts = np.unique(parts, return_inverse=True)[1]
    allowed = np.full(parts.max(initial=-1) + 1, label_counts.max(initial=0))
    np.minimum.at(allowed, parts, label_counts)
    observed = np.full(len(allowed), -1)
    observed[parts[graph.pins[:, 0]]] = graph.pins[:, 1]
    free = np.flatnonzero(observed < 0)
    unused = np.setdiff1d(np.arange(len(free) + len(graph.pins)), graph.pins[:, 1])
    labels = observed.copy()
    labels[free[np.argsort(allowed[free], kind="stable")]] = unused[: len(free)]
    if (labels >= allowed).any():
        labels = _colours(parts[graph.ends], observed) % allowed
    labeling = np.asarray(labels[parts])
    labeling[graph.pins[:, 0]] = graph.pins[:, 1]
    return labeling


def _colours(ends: Array, observed: Array) -> Array:
    """Colour the parts greedily, from the one with the most neighbours down. Those with an observed label keep it."""
    count = len(observed)
    keys = distinct(np.concatenate([ends @ [count, 1], ends @ [1, count]]))
    owners, others = np.divmod(keys, count)
    at = np.searchsorted(owners, np.arange(count + 1))
    colours = observed.copy()
    order = np.argsort(-np.diff(at), kind="stable")
    for part in order[observed[order] < 0].tolist():
        checkpoint()
        taken = set(colours[others[at[part] : at[part + 1]]].tolist())
        colours[part] = next(colour for colour in range(count) if colour not in taken)
    return colours
