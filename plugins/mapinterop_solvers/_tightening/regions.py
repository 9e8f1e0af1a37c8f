"""A dual over regions: tables on sets of variables, each linked to some on subsets, to which it sends messages.

A region's table holds its own costs, plus the messages from its parents, less those to its children. Any messages
leave every labeling's energy as it is, so the sum of the tables' minima is a bound.
"""

from __future__ import annotations

import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.indices import order_by, ragged_range, sizes_of
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import DUAL_BOUND_ERROR, moving_error
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array, group_rows, offsets_of

_LINK_WORK = 8  # entries
_DECIDED, _LONGEST_REST = 4.0, 7  # temperatures of a lead; sweeps
_NEGLIGIBLE = 12.0  # temperatures above the least, from which an entry does not count in a soft minimum


class _Graph(NamedTuple):
    table_at: Int64s
    values: Float64s
    links_at: Int64s  # by child
    links: Int64s
    parents: Int64s  # by link, like the next two
    map_at: Int64s
    message_at: Int64s
    maps: Int32s  # for each cell of a parent, the child's cell
    messages: Float64s
    buffer: Float64s
    rests: Int64s  # by child: the sweeps between its updates, which grow while its parents clearly agree


class Regions:
    """Region v is variable v's unary. `scopes` and the links only grow."""

    def __init__(self, model: TabularModel) -> None:
        """For a model that `Restriction` made, with tables only. Each factor is linked to its variables."""
        self.labels, self.scope_at, self.variables = model.labels, model.scope_at, model.variables
        sizes = sizes_of(model.labels, model.scope_at, model.variables).astype(np.int64)
        self._costs, self.table_at = model.values[ragged_range(model.table_at, sizes)], offsets_of(sizes)
        self.values, self._messages = self._costs.copy(), np.empty(0)
        self._parents, self._children, self._map_at = np.empty((3, 0), np.int64)
        self._maps, self._known_maps = np.empty(0, np.int32), dict[tuple[int, ...], int]()
        self._graph: _Graph | None = None
        self._turn = 0
        slots = np.arange(len(model.labels), len(model.variables))
        self.link(model.owners[slots], model.variables[slots])

    @property
    def orders(self) -> Array:
        return np.diff(self.scope_at)

    def scopes(self, regions: Array, order: int) -> Array:
        return np.asarray(self.variables[self.scope_at[regions, None] + np.arange(order)])

    def add(self, scopes: Array) -> Array:
        """New regions without costs, of one order. Returns their numbers."""
        first, sizes = len(self.table_at) - 1, self.labels[scopes].prod(axis=1)
        self.scope_at = np.append(self.scope_at, self.scope_at[-1] + scopes.shape[1] * np.arange(1, len(scopes) + 1))
        self.variables = np.append(self.variables, scopes)
        self.table_at = np.append(self.table_at, self.table_at[-1] + np.cumsum(sizes))
        self._costs, self.values = (np.append(old, np.zeros(sizes.sum())) for old in (self._costs, self.values))
        self._graph = None
        return first + np.arange(len(scopes))

    def link(self, parents: Array, children: Array) -> None:
        map_at, orders = np.empty(len(parents), np.int64), self.orders
        for (order, child_order), some in group_rows(np.column_stack([orders[parents], orders[children]])):
            outer, inner = self.scopes(parents[some], order), self.scopes(children[some], child_order)
            axes = (inner[:, :, None] == outer[:, None, :]).argmax(axis=2)
            for key, alike in group_rows(np.column_stack([self.labels[outer], axes])):
                map_at[some[alike]] = self._map_for(key[:order], key[order:])
        self._parents, self._children = np.append(self._parents, parents), np.append(self._children, children)
        self._map_at, self._graph = np.append(self._map_at, map_at), None
        self._messages = np.append(self._messages, np.zeros(np.diff(self.table_at)[children].sum()))

    def _map_for(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> int:
        if (key := (*shape, -1, *axes)) not in self._known_maps:
            labels = np.unravel_index(np.arange(math.prod(shape)), shape)
            cells = np.ravel_multi_index([labels[axis] for axis in axes], [shape[axis] for axis in axes])
            self._known_maps[key], self._maps = len(self._maps), np.append(self._maps, cells.astype(np.int32))
        return self._known_maps[key]

    @property
    def graph(self) -> _Graph:
        if self._graph is None:
            sizes = np.diff(self.table_at)
            counts = np.bincount(self._children, minlength=len(sizes))
            self._graph = _Graph(
                table_at=self.table_at,
                values=self.values,
                links_at=offsets_of(counts),
                links=order_by(self._children, len(sizes)),
                parents=self._parents,
                map_at=self._map_at,
                message_at=offsets_of(sizes[self._children]),
                maps=self._maps,
                messages=self._messages,
                rests=np.zeros(len(sizes), np.int64),
                buffer=np.empty(int((sizes * (counts + 1) * (counts > 0)).max(initial=0))),
            )
            self.work = int(sizes[self._parents].sum()) + _LINK_WORK * len(self._parents)  # of a whole sweep
        return self._graph

    def sweep(self, temperature: float) -> int:
        """Each child in turn levels its table with its parents' marginals, unless it rests. Returns the work."""
        self._turn += 1
        return _sweep(self.graph, temperature, self._turn)

    def renew_tables(self) -> Array:
        """Make the tables anew from the messages, so that no rounding errors pile up.

        Returns the magnitude of each entry's terms, which its error is a share of.
        """
        self.values[:] = np.where(self.values == inf, inf, self._costs)
        sizes = np.abs(self._costs)
        _apply_messages(self.graph, sizes)
        return sizes

    def moving_error(self) -> float:
        """Bound the difference between the energies of freshly made tables and those of the first."""
        return moving_error(self._messages, self.graph.message_at[:-1])

    def bound(self) -> float:
        """Add up the minima of freshly made tables, less their rounding errors."""
        sizes = self.renew_tables()
        minima = np.minimum.reduceat(
            self.values - DUAL_BOUND_ERROR * np.where(self.values < inf, sizes, 0), self.table_at[:-1]
        )
        return float(minima.sum())

    def shares(self, temperature: float) -> Array:
        """How likely each entry is within its region, at this temperature."""
        sizes, starts = np.diff(self.table_at), self.table_at[:-1]
        with np.errstate(over="ignore"):
            weights = np.exp((np.repeat(np.minimum.reduceat(self.values, starts), sizes) - self.values) / temperature)
        return np.asarray(weights / np.repeat(np.add.reduceat(weights, starts), sizes))

    def as_model(self) -> TabularModel:
        """With the energies of the first, up to rounding."""
        return make_tabular(self.labels, self.scope_at, self.variables, self.table_at[:-1], self.values.copy())


@stored_kernel
def _sweep(g: _Graph, temperature: float, turn: int) -> int:
    """An entry that a parent cannot support becomes +inf in the child and in all its parents. Returns the work."""
    work, pace = len(g.rests) // 4, 0
    for step in range(len(g.rests)):
        child = step if turn & 1 else len(g.rests) - 1 - step
        first, count = g.links_at[child], g.links_at[child + 1] - g.links_at[child]
        if count == 0 or (turn + child) & g.rests[child]:
            continue
        at, size, read, best = g.table_at[child], g.table_at[child + 1] - g.table_at[child], 0, 0
        for k in range(count):
            read += _LINK_WORK + _marginalise(g, g.links[first + k], size, (k + 1) * size, temperature)
        work, pace = work + read, paced(pace + 8 * read)
        for cell in range(size):
            total = g.values[at + cell]
            for k in range(count):
                total += g.buffer[(k + 1) * size + cell]
            g.values[at + cell] = total / (count + 1)
            best = cell if g.values[at + cell] < g.values[at + best] else best
        lead = inf  # of the best cell, in the parent where that is least
        for k in range(count):
            link, own = g.links[first + k], (k + 1) * size
            top = g.buffer[own + best]
            for cell in range(size):
                lead = minimum(lead, g.buffer[own + cell] - top) if cell != best else lead
                sent = g.buffer[own + cell] - g.values[at + cell] if g.values[at + cell] < inf else -inf
                g.buffer[own + cell] = sent
                g.messages[g.message_at[link] + cell] += sent if sent > -inf else 0.0
            start, shift = g.table_at[g.parents[link]], g.map_at[link] - g.table_at[g.parents[link]]
            for cell in range(start, g.table_at[g.parents[link] + 1]):
                g.values[cell] -= g.buffer[own + g.maps[shift + cell]]
        g.rests[child] = minimum(2 * g.rests[child] + 1, _LONGEST_REST) if lead > _DECIDED * temperature else 0
    return work


@inline
def _marginalise(g: _Graph, link: int, size: int, out: int, temperature: float) -> int:
    """The parent's soft minimum for each cell of the child. The buffer's first piece is for the sums."""
    start, end = g.table_at[g.parents[link]], g.table_at[g.parents[link] + 1]
    shift, coldness = g.map_at[link] - start, 1 / temperature
    for cell in range(size):
        g.buffer[out + cell], g.buffer[cell] = inf, 0.0
    for cell in range(start, end):
        g.buffer[out + g.maps[shift + cell]] = minimum(g.buffer[out + g.maps[shift + cell]], g.values[cell])
    if temperature > 0:
        for cell in range(start, end):
            excess = (g.values[cell] - g.buffer[out + g.maps[shift + cell]]) * coldness
            if excess < _NEGLIGIBLE:
                g.buffer[g.maps[shift + cell]] += math.exp(-excess) if excess > 0 else 1.0
        for cell in range(size):
            if g.buffer[cell] > 1:
                g.buffer[out + cell] -= temperature * math.log(g.buffer[cell])
    return end - start  # type: ignore[no-any-return]


@stored_kernel
def _apply_messages(g: _Graph, sizes: Float64s) -> None:
    """`sizes` sums the magnitudes of each entry's partial sums, which its rounding error is a share of."""
    work = 0
    for child in range(len(g.table_at) - 1):
        for k in range(g.links_at[child], g.links_at[child + 1]):
            link, at = g.links[k], g.table_at[child]
            start, end, message = g.table_at[g.parents[link]], g.table_at[g.parents[link] + 1], g.message_at[link]
            for cell in range(at, g.table_at[child + 1]):
                g.values[cell] += g.messages[message + cell - at]
                sizes[cell] += 0.125 * abs(g.values[cell])
            for cell in range(start, end):
                g.values[cell] -= g.messages[message + g.maps[g.map_at[link] + cell - start]]
                sizes[cell] += 0.125 * abs(g.values[cell])
            work = paced(work + 4 * (end - start))
