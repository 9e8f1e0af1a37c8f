"""Iterated conditional modes, with each label's cost given its neighbours kept up to date from call to call."""

from __future__ import annotations

from typing import Any

import numpy as np

from _mapinterop_runtime.kernels import inline, kernel, only_with
from _mapinterop_runtime.scalars import lesser
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._dual.cliques import clique_cost
from mapinterop_solvers._dual.edges import costs_given
from mapinterop_solvers._dual.layout import Packed, Scratch, aligned_zeros, row_stride, scratch_span
from mapinterop_solvers._dual.rounding import best_label, link_costs
from mapinterop_solvers._simd.vectors import Span, convert, get, minimum, prefetch, prefetch_item, put, span, width

_MOST_SWEEPS = 50
_EDGES_AHEAD = 6


class Polisher:
    """Costs above `ceiling` count as that much: +inf could not be subtracted again, and so conflicts get repaired."""

    def __init__(self, p: Packed, ceiling: float) -> None:
        self.ceiling = ceiling
        self._local = aligned_zeros(len(p.unaries), np.float64)
        self._labeling: Array | None = None

    def polish(self, p: Packed, labeling: Array, scratch: Scratch) -> tuple[Array, float]:
        """A labeling that no single change improves, and how many passes over the factors that took."""
        degrees = np.diff(p.nodes["links"])
        afresh = self._labeling is None or degrees[self._labeling != labeling].sum() > len(p.links) // 4
        if self._labeling is None or afresh:
            self._local[:], self._labeling = p.unaries, labeling.copy()
        touched = descend(p, self._local, self._labeling, labeling, bool(afresh), self.ceiling, scratch)
        return self._labeling, afresh + 3 * touched / max(1, len(p.links))


@kernel
def descend(
    p: Packed,
    local: Float64s,
    labeling: Int64s,
    start: Int64s,
    afresh: bool,
    ceiling: float,
    scratch: Scratch,
) -> int:
    """Move `labeling` to `start`, and then downhill. Returns the number of links of the nodes that moved."""
    spare = scratch_span(scratch, 0, span(p.tables, 0, p.lanes))
    if afresh:
        _add_all_factors(p, local, labeling, ceiling, spare)
    touched = 0
    for sweep in range(_MOST_SWEEPS):
        moved = sweep == 0
        for index in range(len(labeling)):
            node, old = p.nodes[index], labeling[index]
            costs = span(local, node.at, p.lanes)
            new = best_label(costs, node.labels) if sweep else start[index]
            # The margin keeps rounding errors in the running sums from moving a node back and forth.
            if new != old and (sweep == 0 or get(costs, new) + 1e-12 * abs(get(costs, new)) < get(costs, old)):
                _move(p, local, index, labeling, new, ceiling, spare)
                moved, touched = True, touched + p.nodes[index + 1].links - node.links
        if not moved:
            break
    return touched


@inline
def _add(local: Span, labels: int, costs: Span, sign: float, ceiling: float) -> None:
    j = 0
    while j < labels:
        local[j], j = local[j] + sign * minimum(convert(costs[j], local), ceiling), j + width(local)


@inline
def _add_all_factors(p: Packed, local: Array, labeling: Array, ceiling: float, spare: Span) -> None:
    for index in range(len(p.edges)):
        edge = p.edges[index]
        u, v, table = p.nodes[edge.u], p.nodes[edge.v], span(p.tables, edge.table, p.lanes)
        rows, columns = int(v.labels), int(u.labels)
        upcoming = p.edges[lesser(index + _EDGES_AHEAD, len(p.edges) - 1)]
        _prefetch_costs(p, upcoming, 1, labeling[upcoming.u])
        costs = costs_given(p, edge.form, table, rows, columns, 0, labeling[edge.v], spare)
        _add(span(local, u.at, p.lanes), columns, costs, 1.0, ceiling)
        costs = costs_given(p, edge.form, table, rows, columns, 1, labeling[edge.u], spare)
        _add(span(local, v.at, p.lanes), rows, costs, 1.0, ceiling)
    _add_all_cliques(p, local, labeling, ceiling)


@only_with("cliques")
def _add_all_cliques(p: Packed, local: Array, labeling: Array, ceiling: float) -> None:
    for index in range(len(p.cliques)):
        _add_clique(p, p.cliques[index].slots, -1, local, labeling, 1.0, ceiling)


@inline
def _prefetch_costs(p: Packed, edge: Any, for_v: int, label: int) -> None:
    """The start of the column or row that `costs_given` reads."""
    table, columns = span(p.tables, edge.table, p.lanes), p.nodes[edge.u].labels
    stride = row_stride(columns, table)
    if for_v:
        for t in range(lesser(p.nodes[edge.v].labels, 32)):
            prefetch(table, t * stride + label)
    else:
        prefetch(table, label * stride)
        prefetch(table, label * stride + columns - 1)


@inline
def _move(p: Packed, local: Array, index: int, labeling: Array, new: int, ceiling: float, spare: Span) -> None:
    """Give the node a new label, and its neighbours' labels their new costs."""
    node, end, old = p.nodes[index], p.nodes[index + 1].links, labeling[index]
    for k in range(node.links, end):
        link, upcoming = p.links[k], p.links[lesser(k + _EDGES_AHEAD, end - 1)].end
        prefetch_item(p.edges, p.links[lesser(k + 3 * _EDGES_AHEAD, end - 1)].end >> 1)
        for arriving in range(2):
            label, sign = (new, 1.0) if arriving else (old, -1.0)
            labeling[index] = label
            if upcoming >= 0:
                _prefetch_costs(p, p.edges[upcoming >> 1], 1 - (upcoming & 1), label)
            if link.end < 0:
                _add_clique(p, ~link.end, index, local, labeling, sign, ceiling)
            else:
                other = p.nodes[link.other]
                costs = link_costs(p, other, node, link.end ^ 1, label, spare)
                _add(span(local, other.at, p.lanes), other.labels, costs, sign, ceiling)
    labeling[index] = new


@only_with("cliques")
def _add_clique(
    p: Packed, any_slot: int, skipped: int, local: Array, labeling: Array, sign: float, ceiling: float
) -> None:
    clique = p.cliques[p.slots[any_slot].clique]
    for slot in range(clique.slots, clique.slots + clique.order):
        index = p.slots[slot].node
        if index != skipped:
            costs, label = span(local, p.nodes[index].at, p.lanes), labeling[index]
            for s in range(p.nodes[index].labels):
                labeling[index] = s
                put(costs, s, get(costs, s) + sign * lesser(clique_cost(p, clique, labeling), ceiling))
            labeling[index] = label
