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
    """Iterated conditional modes on a packed model.

    Costs above `ceiling` count as that much. +inf could not be subtracted again, and this way conflicts get repaired.
    """

    def __init__(self, packed: Packed, ceiling: float) -> None:
        self.ceiling = ceiling
        self._local = aligned_zeros(len(packed.unaries), np.float64)
        self.labeling: Array = np.zeros(len(packed.nodes) - 1, np.int64)  # whole and valid, even after a stop
        self._is_current = False  # `_local` goes with `labeling`

    def polish(self, packed: Packed, start: Array, workspace: Workspace) -> float:
        """Make `labeling` one that no single change improves. Returns how many passes over the factors that took."""
        degrees = np.diff(packed.nodes["links"])
        afresh = not self._is_current or bool(degrees[self.labeling != start].sum() > len(packed.links) // 4)
        if afresh:
            self._local[:] = packed.unaries
            self.labeling[:] = start
        self._is_current = False
        touched = descend(packed, self._local, self.labeling, start, afresh, self.ceiling, workspace)
        self._is_current = True
        return int(afresh) + 3 * touched / max(1, len(packed.links))


@stored_kernel
def descend(
    packed: Packed,
    local: Float64s,
    labeling: Int64s,
    start: Int64s,
    afresh: bool,
    ceiling: float,
    workspace: Workspace,
) -> int:
    """Move `labeling` to `start`, and then downhill. Returns the number of links of the nodes that moved."""
    if afresh:
        _add_all_factors(packed, local, labeling, ceiling, workspace)
    touched = 0
    for sweep in range(_MOST_SWEEPS):
        moved = sweep == 0
        for index in range(len(labeling)):
            node = packed.nodes[index]
            old = labeling[index]
            costs = span(local, node.at, packed.lanes)
            new = best_label(costs, node.labels) if sweep else start[index]
            # The margin keeps rounding errors in the running sums from moving a node back and forth.
            if new != old and (sweep == 0 or get(costs, new) + 1e-12 * abs(get(costs, new)) < get(costs, old)):
                _move(packed, local, index, labeling, new, ceiling, workspace)
                moved = True
                touched = touched + packed.nodes[index + 1].links - node.links
        spend(workspace, 2 * len(local))
        if not moved:
            break
    return touched


@inline
def _add(local: Span, labels: int, costs: Span, sign: float, ceiling: float) -> None:
    """Add or subtract a factor's costs, capped by the ceiling, to a node's local costs."""
    j = 0
    while j < labels:
        local[j] += sign * minimum(convert(costs[j], local), ceiling)
        j += width(local)


@inline
def _add_all_factors(packed: Packed, local: Array, labeling: Array, ceiling: float, workspace: Workspace) -> None:
    """Add each factor's costs, given the labeling, to the local costs of each of its nodes."""
    spare = buffer_of(workspace, 0, span(packed.tables, 0, packed.lanes))
    for index in range(len(packed.edges)):
        record = packed.edges[index]
        edge = edge_of(packed, record)
        upcoming = packed.edges[minimum(index + _EDGES_AHEAD, len(packed.edges) - 1)]
        _prefetch_costs(packed, upcoming, 1, labeling[upcoming.u])
        spend(workspace, 16 + edge.rows + edge.columns)
        costs = costs_given(edge, 0, labeling[record.v], spare)
        _add(span(local, packed.nodes[record.u].at, packed.lanes), edge.columns, costs, 1.0, ceiling)
        costs = costs_given(edge, 1, labeling[record.u], spare)
        _add(span(local, packed.nodes[record.v].at, packed.lanes), edge.rows, costs, 1.0, ceiling)
    _add_all_cliques(packed, local, labeling, ceiling, workspace)


@only_with("cliques")
def _add_all_cliques(packed: Packed, local: Array, labeling: Array, ceiling: float, workspace: Workspace) -> None:
    for index in range(len(packed.cliques)):
        _add_clique(packed, packed.cliques[index].slots, -1, local, labeling, 1.0, ceiling, workspace)


@inline
def _prefetch_costs(packed: Packed, edge: Any, for_v: int, label: int) -> None:
    """Prefetch the start of the column or row that `costs_given` reads."""
    table = span(packed.tables, edge.table, packed.lanes)
    columns = packed.nodes[edge.u].labels
    stride = row_stride(columns, packed.long_row, table)
    if for_v:
        for t in range(minimum(packed.nodes[edge.v].labels, 32)):
            prefetch(table, t * stride + label)
    else:
        prefetch(table, label * stride)
        prefetch(table, label * stride + columns - 1)


@inline
def _move(
    packed: Packed, local: Array, index: int, labeling: Array, new: int, ceiling: float, workspace: Workspace
) -> None:
    """Give the node a new label, and its neighbours' labels their new costs."""
    node = packed.nodes[index]
    end = packed.nodes[index + 1].links
    old = labeling[index]
    spare = buffer_of(workspace, 0, span(packed.tables, 0, packed.lanes))
    for k in range(node.links, end):
        link = packed.links[k]
        upcoming = packed.links[minimum(k + _EDGES_AHEAD, end - 1)].end
        prefetch_item(packed.edges, packed.links[minimum(k + 3 * _EDGES_AHEAD, end - 1)].end >> 1)
        for arriving in range(2):
            label, sign = (new, 1.0) if arriving else (old, -1.0)
            labeling[index] = label
            if upcoming >= 0:
                _prefetch_costs(packed, packed.edges[upcoming >> 1], 1 - (upcoming & 1), label)
            if link.end < 0:
                _add_clique(packed, ~link.end, index, local, labeling, sign, ceiling, workspace)
            else:
                other = packed.nodes[link.other]
                costs = link_costs(packed, other, node, link.end ^ 1, label, spare)
                _add(span(local, other.at, packed.lanes), other.labels, costs, sign, ceiling)
    labeling[index] = new
    spend(workspace, (end - node.links) * (64 + 4 * node.labels))


@only_with("cliques")
def _add_clique(
    packed: Packed,
    any_slot: int,
    skipped: int,
    local: Array,
    labeling: Array,
    sign: float,
    ceiling: float,
    workspace: Workspace,
) -> None:
    """Add the clique's costs to the labels of each of its nodes but one, given the others' labels."""
    clique = packed.cliques[packed.slots[any_slot].clique]
    spend(workspace, 2 * clique.order if clique.potts else 4 * clique.order * clique.order * clique.agreeable)
    if clique.potts:
        _add_potts_clique(packed, clique, skipped, local, labeling, sign, ceiling)
        return
    for slot in range(clique.slots, clique.slots + clique.order):
        index = packed.slots[slot].node
        if index != skipped:
            costs = span(local, packed.nodes[index].at, packed.lanes)
            label = labeling[index]
            for s in range(packed.nodes[index].labels):
                labeling[index] = s
                put(costs, s, get(costs, s) + sign * minimum(table_cost(packed, clique, labeling), ceiling))
            labeling[index] = label


@inline
def _node_at(slots: Array, slot: int) -> int:
    return int(slots[slot].node)


@inline
def _add_potts_clique(
    packed: Packed, clique: Any, skipped: int, local: Array, labeling: Array, sign: float, ceiling: float
) -> None:
    """Add a Potts clique's costs. Only differences between labels matter, and it makes none unless all others agree."""
    first = int(clique.slots)
    end = clique.slots + clique.order
    odd, common = odd_one_out(_node_at, packed.slots, first, end, labeling)
    if odd != SEVERAL_DIFFER:
        change = minimum(packed.clique_tables[clique.table + 1], ceiling) - minimum(
            packed.clique_tables[clique.table], ceiling
        )
        if odd != ALL_AGREE:
            first = odd
            end = odd + 1
        for slot in range(first, end):
            node = packed.nodes[packed.slots[slot].node]
            if packed.slots[slot].node != skipped and common < node.labels:
                local[node.at + common] += sign * change
