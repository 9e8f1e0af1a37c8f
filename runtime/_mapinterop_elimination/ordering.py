"""Elimination orders, by the greedy rule of least fill-in."""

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

# What to do when every variable left would make too large a table.
STOP, FIX = range(2)

_ARC = np.dtype([("to", "i4"), ("next", "i4")])
_NODE = np.dtype(
    [("arcs", "i8"), ("degree", "i8"), ("bits", "f8"), ("width", "f8"), ("key", "f8"), ("gone", "?"), ("kept", "?")],
    align=True,
)
_ARCS, _HEAP, _FULL = range(3)
_TOO_WIDE = 1e15  # keys from here on
_MOST_NEIGHBOURS_COUNTED = 40
_MUCH_FILL = 30  # arcs
_WIDEST_FACTOR = 64
_MOST_ARCS = 2**23  # a graph that fills in beyond this is given up


class Order(NamedTuple):
    """The variables to eliminate, in turn, and the neighbours that each has by then."""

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
    """About how many table entries get read."""
    with np.errstate(over="ignore"):
        return 3.0 * float((order.entries * model.labels[order.variables]).sum())


class Planner:
    def __init__(self, model: TabularModel, kept: Array | None = None) -> None:
        """Variables that are `kept` are never eliminated, nor are those in a factor too wide for any table."""
        self._model, self._local = model, np.full(len(model.labels), -1)
        orders = np.diff(model.scope_at)[model.owners]
        self._links = np.bincount(model.variables, (orders - 1) * (orders <= _WIDEST_FACTOR), len(model.labels))
        self._kept = np.zeros(len(model.labels), bool) if kept is None else kept.copy()
        self._kept[model.variables[orders > _WIDEST_FACTOR]] = True

    def order(
        self, free: Array, most_entries: float, then: int, rng: np.random.Generator, most_neighbours: int = 2**30
    ) -> Order:
        """Over the `free` variables, with the others fixed. A variable's table covers itself and its neighbours.

        With FIX, variables that are left out of the order are to be fixed too; contexts may still name them.
        """
        count = len(free)
        capacity = 2 * int(np.minimum(self._links[free], count).sum()) + 16 * count + 64
        noise, widths = rng.random(count), np.log2(np.maximum(self._model.labels[free], 2))  # so that few axes fit
        self._local[free] = np.arange(count)
        found = -1
        while found < 0:
            graph = _Graph(
                nodes=np.zeros(count, _NODE),
                arcs=np.empty(capacity, _ARC),
                pairs=np.zeros(1 << capacity.bit_length(), np.int64),
                heap=np.empty(capacity, ENTRY),
                around=np.empty(2 * count, np.int64),
                noise=noise,
                counters=np.array([1, 0, 0]),
            )
            graph.nodes["width"], graph.nodes["kept"] = widths, self._kept[free]
            out = Order(
                np.empty(count, np.int64), np.zeros(count + 1, np.int64), np.empty(capacity, np.int64), np.empty(count)
            )
            found = _plan(
                self._model, free, self._local, graph, math.log2(most_entries) + 1e-9, most_neighbours, then, out
            )
            found, capacity = max(found, 0) if capacity >= _MOST_ARCS else found, min(4 * capacity, _MOST_ARCS)
        self._local[free] = -1
        contexts = free[out.contexts[: out.context_at[found]]]
        with np.errstate(over="ignore"):
            return Order(
                free[out.variables[:found]], out.context_at[: found + 1], contexts, np.exp2(out.entries[:found]).round()
            )


@stored_kernel
def _plan(
    model: TabularModel,
    free: Int64s,
    local: Int64s,
    g: _Graph,
    most_bits: float,
    most_neighbours: int,
    then: int,
    out: Order,
) -> int:
    """Returns the length of the order, or -1 if the arrays were too short."""
    work = 0
    for a in range(len(free)):
        for k in range(model.slots_at[free[a]], model.slots_at[free[a] + 1]):
            factor = model.owners[model.slots[k]]
            order = model.scope_at[factor + 1] - model.scope_at[factor]
            work = paced(work + 32 * minimum(order, _WIDEST_FACTOR))
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1] if order <= _WIDEST_FACTOR else 0):
                if local[model.variables[slot]] > a:
                    _connect(g, a, local[model.variables[slot]])
    found, changed = 0, len(free)
    for a in range(changed):
        g.around[a] = a
    while not g.counters[_FULL]:
        for k in range(changed):
            _rate(g, g.around[k], most_bits, most_neighbours)
            counted = minimum(g.nodes[g.around[k]].degree, _MOST_NEIGHBOURS_COUNTED)
            work = paced(work + 64 + 4 * counted * counted)
        changed = 0
        if g.counters[_HEAP] == 0:
            break
        key, a, g.counters[_HEAP] = pop(g.heap, g.counters[_HEAP])
        if g.nodes[a].gone or key != g.nodes[a].key:
            continue
        if key >= _TOO_WIDE and then == STOP:
            break
        changed, arcs = _neighbours(g, a, 0), g.counters[_ARCS]
        if key >= _TOO_WIDE:
            stuck = a
            for k in range(changed):
                a = g.around[k] if _bulk(g, g.around[k]) > _bulk(g, a) else a
            changed = _neighbours(g, a, 0) if a != stuck else changed
        else:
            out.variables[found], out.entries[found], first = a, g.nodes[a].bits, out.context_at[found]
            for k in range(changed):
                out.contexts[first + k] = g.around[k]
                for j in range(k):
                    _connect(g, g.around[j], g.around[k])
            found += 1
            out.context_at[found] = first + changed
        g.nodes[a].gone = True
        for k in range(changed):
            g.nodes[g.around[k]].degree -= 1
            g.nodes[g.around[k]].bits -= g.nodes[a].width
        if then == STOP and g.counters[_ARCS] > arcs + _MUCH_FILL:
            # Nodes with the neighbours of `a` have lost their fill-in, and each of those neighbours leads to them.
            for k in range(len(g.nodes), len(g.nodes) + _neighbours(g, g.around[0], len(g.nodes))):
                if g.pairs[_find(g, a, g.around[k])[0]] == 0:
                    g.around[changed], changed = g.around[k], changed + 1
    return -1 if g.counters[_FULL] else found


@inline
def _bulk(g: _Graph, a: int) -> float:
    return g.nodes[a].bits * (1.0 + 0.5 * g.noise[a])  # type: ignore[no-any-return]


@inline
def _find(g: _Graph, a: int, b: int) -> tuple[int, int]:
    """The pair's place in the set, and its code."""
    code = (minimum(a, b) << 32) + maximum(a, b)
    at = (code * 0x5851F42D4C957F2D >> 33) & (len(g.pairs) - 1)
    while g.pairs[at] != 0 and g.pairs[at] != code:
        at = (at + 1) & (len(g.pairs) - 1)
    return at, code


@inline
def _connect(g: _Graph, a: int, b: int) -> None:
    at, code = _find(g, a, b)
    if g.counters[_ARCS] + 2 > len(g.arcs):
        g.counters[_FULL] = 1
    elif g.pairs[at] == 0:
        g.pairs[at] = code
        for _ in range(2):
            arc, node = g.arcs[g.counters[_ARCS]], g.nodes[a]
            arc.to, arc.next, node.arcs = b, node.arcs, g.counters[_ARCS]
            node.degree, node.bits = node.degree + 1, node.bits + g.nodes[b].width
            g.counters[_ARCS] += 1
            a, b = b, a


@inline
def _neighbours(g: _Graph, a: int, first: int) -> int:
    """List them in `around` from `first` on."""
    count, arc, previous = 0, g.nodes[a].arcs, 0
    while arc:
        following = int(g.arcs[arc].next)
        if not g.nodes[g.arcs[arc].to].gone:
            g.around[first + count], count, previous = g.arcs[arc].to, count + 1, arc
        elif previous:
            g.arcs[previous].next = following
        else:
            g.nodes[a].arcs = following
        arc = following
    return count


@inline
def _rate(g: _Graph, a: int, most_bits: float, most_neighbours: int) -> None:
    node, first = g.nodes[a], len(g.nodes)
    if node.kept or node.degree > most_neighbours or (node.degree > 0 and node.bits + node.width > most_bits):
        key = _TOO_WIDE + node.bits + g.noise[a]
    elif node.degree > _MOST_NEIGHBOURS_COUNTED:
        key = node.bits * node.bits
    else:
        key = 0.02 * node.bits + 0.5 * g.noise[a]
        for k in range(first, first + _neighbours(g, a, first)):
            for j in range(first, k):
                if g.pairs[_find(g, g.around[j], g.around[k])[0]] == 0:
                    key += g.nodes[g.around[j]].width * g.nodes[g.around[k]].width
    node.key = key
    if g.counters[_HEAP] == len(g.heap):
        g.counters[_FULL] = 1
    else:
        g.counters[_HEAP] = push(g.heap, g.counters[_HEAP], key, a)
