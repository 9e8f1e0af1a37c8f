"""Iterated conditional modes, with each label's cost given its neighbours kept up to date from call to call."""

from __future__ import annotations

from typing import Any

import numpy as np

from _mapinterop_runtime.kernels import inline, only_with, stored_kernel
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._factors.clique import table_cost
from mapinterop_solvers._factors.edge import costs_given, edge_of
from mapinterop_solvers._models.formulas import ALL_AGREE, SEVERAL_DIFFER, odd_one_out
from mapinterop_solvers._models.packed import Packed, Workspace, aligned_zeros, buffer_of, row_stride, spend
from mapinterop_solvers._primal.rounding import best_label, link_costs
from mapinterop_solvers._runtime.vectors import Span, convert, get, prefetch, prefetch_item, put, span, width

_MOST_SWEEPS = 50
_EDGES_AHEAD = 6


class Polisher:
    """Costs above `ceiling` count as that much: +inf could not be subtracted again, and so conflicts get repaired."""

    def __init__(self, p: Packed, ceiling: float) -> None:
        self.ceiling = ceiling
        self._local = aligned_zeros(len(p.unaries), np.float64)
        self.labeling: Array = np.zeros(len(p.nodes) - 1, np.int64)  # whole and valid, even after a stop
        self._is_current = False  # `_local` goes with `labeling`

    def polish(self, p: Packed, start: Array, workspace: Workspace) -> float:
        """Make `labeling` one that no single change improves. Returns how many passes over the factors that took."""
        degrees = np.diff(p.nodes["links"])
        afresh = not self._is_current or bool(degrees[self.labeling != start].sum() > len(p.links) // 4)
        if afresh:
            self._local[:], self.labeling[:] = p.unaries, start
        self._is_current = False
        touched = descend(p, self._local, self.labeling, start, afresh, self.ceiling, workspace)
        self._is_current = True
        return afresh + 3 * touched / max(1, len(p.links))


@stored_kernel
def descend(
    p: Packed,
    local: Float64s,
    labeling: Int64s,
    start: Int64s,
    afresh: bool,
    ceiling: float,
    workspace: Workspace,
) -> int:
    """Move `labeling` to `start`, and then downhill. Returns the number of links of the nodes that moved."""
    if afresh:
        _add_all_factors(p, local, labeling, ceiling, workspace)
    touched = 0
    for sweep in range(_MOST_SWEEPS):
        moved = sweep == 0
        for index in range(len(labeling)):
            node, old = p.nodes[index], labeling[index]
            costs = span(local, node.at, p.lanes)
            new = best_label(costs, node.labels) if sweep else start[index]
            # The margin keeps rounding errors in the running sums from moving a node back and forth.
            if new != old and (sweep == 0 or get(costs, new) + 1e-12 * abs(get(costs, new)) < get(costs, old)):
                _move(p, local, index, labeling, new, ceiling, workspace)
                moved, touched = True, touched + p.nodes[index + 1].links - node.links
        spend(workspace, 2 * len(local))
        if not moved:
            break
    return touched


@inline
def _add(local: Span, labels: int, costs: Span, sign: float, ceiling: float) -> None:
    j = 0
    while j < labels:
        local[j], j = local[j] + sign * minimum(convert(costs[j], local), ceiling), j + width(local)


@inline
def _add_all_factors(p: Packed, local: Array, labeling: Array, ceiling: float, workspace: Workspace) -> None:
    spare = buffer_of(workspace, 0, span(p.tables, 0, p.lanes))
    for index in range(len(p.edges)):
        record = p.edges[index]
        edge, upcoming = edge_of(p, record), p.edges[minimum(index + _EDGES_AHEAD, len(p.edges) - 1)]
        _prefetch_costs(p, upcoming, 1, labeling[upcoming.u])
        spend(workspace, 16 + edge.rows + edge.columns)
        costs = costs_given(edge, 0, labeling[record.v], spare)
        _add(span(local, p.nodes[record.u].at, p.lanes), edge.columns, costs, 1.0, ceiling)
        costs = costs_given(edge, 1, labeling[record.u], spare)
        _add(span(local, p.nodes[record.v].at, p.lanes), edge.rows, costs, 1.0, ceiling)
    _add_all_cliques(p, local, labeling, ceiling, workspace)


@only_with("cliques")
def _add_all_cliques(p: Packed, local: Array, labeling: Array, ceiling: float, workspace: Workspace) -> None:
    for index in range(len(p.cliques)):
        _add_clique(p, p.cliques[index].slots, -1, local, labeling, 1.0, ceiling, workspace)


@inline
def _prefetch_costs(p: Packed, edge: Any, for_v: int, label: int) -> None:
    """The start of the column or row that `costs_given` reads."""
    table, columns = span(p.tables, edge.table, p.lanes), p.nodes[edge.u].labels
    stride = row_stride(columns, p.long_row, table)
    if for_v:
        for t in range(minimum(p.nodes[edge.v].labels, 32)):
            prefetch(table, t * stride + label)
    else:
        prefetch(table, label * stride)
        prefetch(table, label * stride + columns - 1)


@inline
def _move(p: Packed, local: Array, index: int, labeling: Array, new: int, ceiling: float, workspace: Workspace) -> None:
    """Give the node a new label, and its neighbours' labels their new costs."""
    node, end, old = p.nodes[index], p.nodes[index + 1].links, labeling[index]
    spare = buffer_of(workspace, 0, span(p.tables, 0, p.lanes))
    for k in range(node.links, end):
        link, upcoming = p.links[k], p.links[minimum(k + _EDGES_AHEAD, end - 1)].end
        prefetch_item(p.edges, p.links[minimum(k + 3 * _EDGES_AHEAD, end - 1)].end >> 1)
        for arriving in range(2):
            label, sign = (new, 1.0) if arriving else (old, -1.0)
            labeling[index] = label
            if upcoming >= 0:
                _prefetch_costs(p, p.edges[upcoming >> 1], 1 - (upcoming & 1), label)
            if link.end < 0:
                _add_clique(p, ~link.end, index, local, labeling, sign, ceiling, workspace)
            else:
                other = p.nodes[link.other]
                costs = link_costs(p, other, node, link.end ^ 1, label, spare)
                _add(span(local, other.at, p.lanes), other.labels, costs, sign, ceiling)
    labeling[index] = new
    spend(workspace, (end - node.links) * (64 + 4 * node.labels))


@only_with("cliques")
def _add_clique(
    p: Packed,
    any_slot: int,
    skipped: int,
    local: Array,
    labeling: Array,
    sign: float,
    ceiling: float,
    workspace: Workspace,
) -> None:
    """Add the clique's costs to the labels of each of its nodes but one, given the others' labels."""
    clique = p.cliques[p.slots[any_slot].clique]
    spend(workspace, 2 * clique.order if clique.potts else 4 * clique.order * clique.order * clique.agreeable)
    if clique.potts:
        _add_potts_clique(p, clique, skipped, local, labeling, sign, ceiling)
        return
    for slot in range(clique.slots, clique.slots + clique.order):
        index = p.slots[slot].node
        if index != skipped:
            costs, label = span(local, p.nodes[index].at, p.lanes), labeling[index]
            for s in range(p.nodes[index].labels):
                labeling[index] = s
                put(costs, s, get(costs, s) + sign * minimum(table_cost(p, clique, labeling), ceiling))
            labeling[index] = label


@inline
def _node_at(slots: Array, slot: int) -> int:
    return int(slots[slot].node)


@inline
def _add_potts_clique(
    p: Packed, clique: Any, skipped: int, local: Array, labeling: Array, sign: float, ceiling: float
) -> None:
    """Only differences between a node's labels matter, and there are none unless all other nodes agree."""
    first, end = int(clique.slots), clique.slots + clique.order
    odd, common = odd_one_out(_node_at, p.slots, first, end, labeling)
    if odd != SEVERAL_DIFFER:
        change = minimum(p.clique_tables[clique.table + 1], ceiling) - minimum(p.clique_tables[clique.table], ceiling)
        for slot in range(first if odd == ALL_AGREE else odd, end if odd == ALL_AGREE else odd + 1):
            node = p.nodes[p.slots[slot].node]
            if p.slots[slot].node != skipped and common < node.labels:
                local[node.at + common] += sign * change
