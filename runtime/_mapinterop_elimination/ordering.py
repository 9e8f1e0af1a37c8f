"""Elimination orders, by the greedy rule of least fill-in, weighted by the numbers of labels.

The largest context of an order is its induced width. The least of those over all orders is the treewidth, which is
NP-hard to find. So ties are broken at random, and callers try several orders.
"""

from __future__ import annotations

import math
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.arrays import Array, offsets_of
from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int64s

# What to do when every variable that is left would make too large a table: end the order, or fix a bulky variable.
STOP, FIX = range(2)

_ARC = np.dtype([("to", "i4"), ("next", "i4")])
_NODE = np.dtype(
    [("arcs", "i8"), ("degree", "i8"), ("bits", "f8"), ("width", "f8"), ("key", "f8"), ("gone", "?"), ("kept", "?")],
    align=True,
)
# The counters: the arcs and the heap entries in use, and whether an array was too short.
_ARCS, _HEAP, _FULL = range(3)
# The key of a variable that may not be eliminated is at least this.
_TOO_WIDE = 1e15
# With more neighbours than this, counting the fill-in takes too long, and the table's size stands in for it.
_MOST_NEIGHBOURS_COUNTED = 40
# After a step that adds so many arcs, the neighbours' neighbours are rated again too.
_MUCH_FILL_ARCS = 30
# The variables of a factor with more than this many are never eliminated.
_WIDEST_FACTOR = 64
# A graph that fills in beyond this many arcs is given up.
_MOST_ARCS = 2**23


class Order(NamedTuple):
    """The variables to eliminate, in turn, and the context of each: the neighbours that it has by then."""

    variables: Int64s
    context_at: Int64s
    contexts: Int64s
    entries: Float64s  # of each one's message

    def restricted(self, is_kept: Array) -> Order:
        """Keep the steps of a mask, which must cover whole connected components."""
        context_sizes = np.diff(self.context_at)
        contexts = self.contexts[np.repeat(is_kept, context_sizes)]
        return Order(self.variables[is_kept], offsets_of(context_sizes[is_kept]), contexts, self.entries[is_kept])

    def followed_by(self, later: Order) -> Order:
        """Join this order and one for other variables."""
        return Order(
            variables=np.append(self.variables, later.variables),
            context_at=np.append(self.context_at, self.context_at[-1] + later.context_at[1:]),
            contexts=np.append(self.contexts, later.contexts),
            entries=np.append(self.entries, later.entries),
        )


class _Graph(NamedTuple):
    """Linked lists from which removed nodes drop out lazily, and a hash set of the pairs."""

    nodes: Annotated[Array, _NODE]  # `width` is the log of the label count, and `bits` sums it over the neighbours
    arcs: Annotated[Array, _ARC]
    pairs: Int64s
    heap: Heap
    around: Int64s
    noise: Float64s
    counters: Int64s


def elimination_work(model: TabularModel, order: Order) -> float:
    """Estimate how many table entries an elimination in this order reads."""
    with np.errstate(over="ignore"):
        return 3.0 * float((order.entries * model.labels[order.variables]).sum())


class Planner:
    """Finds elimination orders for one model, or for any part of it."""

    def __init__(self, model: TabularModel, kept: Array | None = None) -> None:
        """Variables that are `kept` are never eliminated, nor are those in a factor too wide for any table."""
        self._model = model
        self._local = np.full(len(model.labels), -1)
        orders = np.diff(model.scope_at)[model.owners]
        self._links = np.bincount(model.variables, (orders - 1) * (orders <= _WIDEST_FACTOR), len(model.labels))
        self._kept = np.zeros(len(model.labels), bool) if kept is None else kept.copy()
        self._kept[model.variables[orders > _WIDEST_FACTOR]] = True

    def order(
        self, free: Array, most_entries: float, then: int, rng: np.random.Generator, most_neighbours: int = 2**30
    ) -> Order:
        """Order as many of the `free` variables as the limits allow, with all others fixed.

        Args:
            free: The variables.
            most_entries: The largest table, over a variable and its neighbours.
            then: STOP or FIX. With FIX, variables that are left out are to be fixed too; contexts may still name them.
            rng: It breaks ties.
            most_neighbours: The largest context.
        """
        count = len(free)
        capacity = 2 * int(np.minimum(self._links[free], count).sum()) + 16 * count + 64
        noise = rng.random(count)
        most_bits = math.log2(most_entries) + 1e-9
        self._local[free] = np.arange(count)
        while True:
            graph = self._empty_graph(free, noise, capacity)
            planned = Order(
                variables=np.empty(count, np.int64),
                context_at=np.zeros(count + 1, np.int64),
                contexts=np.empty(capacity, np.int64),
                entries=np.empty(count),
            )
            length = _plan(self._model, free, self._local, graph, most_bits, most_neighbours, then, planned)
            if length >= 0 or capacity >= _MOST_ARCS:
                break
            capacity = min(4 * capacity, _MOST_ARCS)
        self._local[free] = -1

        length = max(length, 0)
        with np.errstate(over="ignore"):
            entries = np.exp2(planned.entries[:length]).round()
        contexts = free[planned.contexts[: planned.context_at[length]]]
        return Order(free[planned.variables[:length]], planned.context_at[: length + 1], contexts, entries)

    def _empty_graph(self, free: Array, noise: Array, capacity: int) -> _Graph:
        nodes = np.zeros(len(free), _NODE)
        # A variable with one label counts as two, so that a table's size also limits its number of axes.
        nodes["width"] = np.log2(np.maximum(self._model.labels[free], 2))
        nodes["kept"] = self._kept[free]
        return _Graph(
            nodes=nodes,
            arcs=np.empty(capacity, _ARC),
            pairs=np.zeros(1 << capacity.bit_length(), np.int64),
            heap=np.empty(capacity, ENTRY),
            around=np.empty(2 * len(free), np.int64),
            noise=noise,
            counters=np.array([1, 0, 0]),
        )


@stored_kernel
def _plan(
    model: TabularModel,
    free: Int64s,
    local: Int64s,
    graph: _Graph,
    most_bits: float,
    most_neighbours: int,
    then: int,
    out: Order,
) -> int:
    """Write a min-fill order into `out`, with its sizes in bits. Returns its length, or -1 if an array was too short.

    `around` lists the nodes whose keys are out of date. The heap keeps their old entries, which are passed over.
    """
    work = _build_graph(model, free, local, graph)
    length = 0
    changed = len(free)
    for node in range(changed):
        graph.around[node] = node
    while not graph.counters[_FULL]:
        for k in range(changed):
            _rate(graph, graph.around[k], most_bits, most_neighbours)
            counted = minimum(graph.nodes[graph.around[k]].degree, _MOST_NEIGHBOURS_COUNTED)
            work = paced(work + 64 + 4 * counted * counted)
        changed = 0
        if graph.counters[_HEAP] == 0:
            break
        key, node, graph.counters[_HEAP] = pop(graph.heap, graph.counters[_HEAP])
        if graph.nodes[node].gone or key != graph.nodes[node].key:
            continue
        if key >= _TOO_WIDE and then == STOP:
            break

        arcs_before = graph.counters[_ARCS]
        if key >= _TOO_WIDE:
            node = _bulkiest_near(graph, node)
        changed = _neighbours(graph, node, 0)
        if key < _TOO_WIDE:
            _append_and_fill_in(graph, node, changed, out, length)
            length += 1
        graph.nodes[node].gone = True
        for k in range(changed):
            graph.nodes[graph.around[k]].degree -= 1
            graph.nodes[graph.around[k]].bits -= graph.nodes[node].width

        if then == STOP and graph.counters[_ARCS] > arcs_before + _MUCH_FILL_ARCS:
            # Nodes with the same neighbours have lost their fill-in, and each of those neighbours leads to them.
            for k in range(len(graph.nodes), len(graph.nodes) + _neighbours(graph, graph.around[0], len(graph.nodes))):
                if graph.pairs[_find(graph, node, graph.around[k])[0]] == 0:
                    graph.around[changed] = graph.around[k]
                    changed += 1
    return -1 if graph.counters[_FULL] else length


@inline
def _build_graph(model: TabularModel, free: Array, local: Array, graph: _Graph) -> int:
    """Connect each two free variables that share a factor. Returns the work since the last checkpoint."""
    work = 0
    for node in range(len(free)):
        for k in range(model.slots_at[free[node]], model.slots_at[free[node] + 1]):
            factor = model.owners[model.slots[k]]
            order = model.scope_at[factor + 1] - model.scope_at[factor]
            work = paced(work + 32 * minimum(order, _WIDEST_FACTOR))
            if order <= _WIDEST_FACTOR:
                for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                    if local[model.variables[slot]] > node:
                        _connect(graph, node, local[model.variables[slot]])
    return work


@inline
def _append_and_fill_in(graph: _Graph, node: int, neighbours: int, out: Order, place: int) -> None:
    """Put the node at this place of the order, and connect all its neighbours, which are listed in `around`."""
    first = out.context_at[place]
    out.variables[place] = node
    out.entries[place] = graph.nodes[node].bits
    out.context_at[place + 1] = first + neighbours
    for k in range(neighbours):
        out.contexts[first + k] = graph.around[k]
        for j in range(k):
            _connect(graph, graph.around[j], graph.around[k])


@inline
def _bulkiest_near(graph: _Graph, node: int) -> int:
    """Choose the node to fix: of this one and its neighbours, the one with the largest table, up to some noise."""
    bulkiest = node
    for k in range(_neighbours(graph, node, 0)):
        if _bulk(graph, graph.around[k]) > _bulk(graph, bulkiest):
            bulkiest = graph.around[k]
    return bulkiest


@inline
def _bulk(graph: _Graph, node: int) -> float:
    return graph.nodes[node].bits * (1.0 + 0.5 * graph.noise[node])  # type: ignore[no-any-return]


@inline
def _find(graph: _Graph, a: int, b: int) -> tuple[int, int]:
    """Look a pair up in the hash set. Returns its place, or else the free place for it; and its code."""
    code = (minimum(a, b) << 32) + maximum(a, b)
    at = (code * 0x5851F42D4C957F2D >> 33) & (len(graph.pairs) - 1)
    while graph.pairs[at] != 0 and graph.pairs[at] != code:
        at = (at + 1) & (len(graph.pairs) - 1)
    return at, code


@inline
def _connect(graph: _Graph, a: int, b: int) -> None:
    """Add an arc each way between two nodes, unless they have those already."""
    at, code = _find(graph, a, b)
    if graph.counters[_ARCS] + 2 > len(graph.arcs):
        graph.counters[_FULL] = 1
    elif graph.pairs[at] == 0:
        graph.pairs[at] = code
        for _ in range(2):
            arc = graph.arcs[graph.counters[_ARCS]]
            node = graph.nodes[a]
            arc.to = b
            arc.next = node.arcs
            node.arcs = graph.counters[_ARCS]
            node.degree += 1
            node.bits += graph.nodes[b].width
            graph.counters[_ARCS] += 1
            a, b = b, a


@inline
def _neighbours(graph: _Graph, a: int, first: int) -> int:
    """List a node's neighbours in `around` from `first` on, and count them. Arcs to removed nodes are unlinked."""
    count = 0
    arc = graph.nodes[a].arcs
    previous = 0
    while arc:
        following = int(graph.arcs[arc].next)
        if not graph.nodes[graph.arcs[arc].to].gone:
            graph.around[first + count] = graph.arcs[arc].to
            count += 1
            previous = arc
        elif previous:
            graph.arcs[previous].next = following
        else:
            graph.nodes[a].arcs = following
        arc = following
    return count


@inline
def _rate(graph: _Graph, a: int, most_bits: float, most_neighbours: int) -> None:
    """Give a node its key, which is the weighted fill-in of eliminating it now, and put it on the heap."""
    node = graph.nodes[a]
    first = len(graph.nodes)
    if node.kept or node.degree > most_neighbours or (node.degree > 0 and node.bits + node.width > most_bits):
        key = _TOO_WIDE + node.bits + graph.noise[a]
    elif node.degree > _MOST_NEIGHBOURS_COUNTED:
        key = node.bits * node.bits
    else:
        key = 0.02 * node.bits + 0.5 * graph.noise[a]
        for k in range(first, first + _neighbours(graph, a, first)):
            for j in range(first, k):
                if graph.pairs[_find(graph, graph.around[j], graph.around[k])[0]] == 0:
                    key += graph.nodes[graph.around[j]].width * graph.nodes[graph.around[k]].width
    node.key = key
    if graph.counters[_HEAP] == len(graph.heap):
        graph.counters[_FULL] = 1
    else:
        graph.counters[_HEAP] = push(graph.heap, graph.counters[_HEAP], key, a)
