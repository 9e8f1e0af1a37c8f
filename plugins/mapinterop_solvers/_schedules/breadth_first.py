"""An order of the nodes that sweeps across a graph, whatever their numbers are (Cuthill and McKee, 1969)."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.indices import inverse
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Bools, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.graphs import Adjacency, WeightedGraph


def breadth_first_ranks(count: int, ends: Array) -> Array:
    """Give each node's place in a breadth-first search from the far end of its component: on a grid, from a corner."""
    adjacency = WeightedGraph(count, ends, np.zeros(len(ends))).adjacency()
    first_order = np.empty(count, np.int64)
    _search_breadth_first(adjacency, np.arange(count), np.zeros(count, bool), first_order)
    order = np.empty(count, np.int64)
    _search_breadth_first(adjacency, first_order[::-1].copy(), np.zeros(count, bool), order)
    return inverse(order)


@stored_kernel
def _search_breadth_first(graph: Adjacency, starts: Int64s, is_found: Bools, order: Int64s) -> None:
    """List all nodes. Each component is searched from the first of `starts` that is in it."""
    found = 0
    done = 0
    work = 0
    for k in range(len(starts)):
        if not is_found[starts[k]]:
            is_found[starts[k]] = True
            order[found] = starts[k]
            found += 1
        while done < found:
            for arc in range(graph.arc_at[order[done]], graph.arc_at[order[done] + 1]):
                work = paced(work + 8)
                if not is_found[graph.heads[arc]]:
                    is_found[graph.heads[arc]] = True
                    order[found] = graph.heads[arc]
                    found += 1
            done += 1
