"""The region graph of a tightened relaxation, with smoothed block-coordinate ascent on its dual.

A region is a table on a set of variables. It is linked to regions on subsets, its children, and sends them messages
(Sontag et al., 2008). A region's table holds its own costs, plus the messages from its parents, less those to its
children. This reparametrisation leaves every labeling's energy as it is, so the sum of the tables' minima is a bound.
"""

from __future__ import annotations

import math
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.indices import order_by, ragged_range
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import DUAL_BOUND_ERROR, moving_error
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array, group_rows, offsets_of

# The work of visiting one link, in table entries.
_LINK_WORK = 8
# A child is decided if its best cell leads by this many temperatures in every parent. It is then updated less often,
# down to once in `_LONGEST_SKIP + 1` sweeps.
_DECIDED = 4.0
_LONGEST_SKIP = 7
# An entry that is this many temperatures above the least does not count in a soft minimum.
_NEGLIGIBLE = 12.0


class _Graph(NamedTuple):
    """The regions and their links, as the kernels read them."""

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
    skip_masks: Int64s  # by child: 2^k - 1 if it is updated in every 2^k-th sweep only


class Regions:
    """Tables, links and messages. Region v is variable v's unary. Regions and links are added, never removed."""

    def __init__(self, model: TabularModel) -> None:
        """Make a region of each factor, and link it to its variables. The model is one that `Restriction` made."""
        self.labels = model.labels
        self.scope_at = model.scope_at
        self.variables = model.variables
        sizes = sizes_of(model.labels, model.scope_at, model.variables).astype(np.int64)
        self._costs = model.values[ragged_range(model.table_at, sizes)]
        self.table_at = offsets_of(sizes)
        self.values = self._costs.copy()
        self._messages = np.empty(0)
        self._parents, self._children, self._map_at = np.empty((3, 0), np.int64)
        self._maps = np.empty(0, np.int32)
        self._known_maps = dict[tuple[int, ...], int]()
        self._graph: _Graph | None = None
        self._turn = 0
        slots = np.arange(len(model.labels), len(model.variables))
        self.link(model.owners[slots], model.variables[slots])

    @property
    def orders(self) -> Array:
        """The number of variables in each region."""
        return np.diff(self.scope_at)

    def scopes(self, regions: Array, order: int) -> Array:
        """Return the variables of regions that all have this order, one row for each."""
        return np.asarray(self.variables[self.scope_at[regions, None] + np.arange(order)])

    def add(self, scopes: Array) -> Array:
        """Add regions of one order without costs, and return their numbers."""
        first = len(self.table_at) - 1
        sizes = self.labels[scopes].prod(axis=1)
        self.scope_at = np.append(self.scope_at, self.scope_at[-1] + scopes.shape[1] * np.arange(1, len(scopes) + 1))
        self.variables = np.append(self.variables, scopes)
        self.table_at = np.append(self.table_at, self.table_at[-1] + np.cumsum(sizes))
        self._costs, self.values = (np.append(old, np.zeros(sizes.sum())) for old in (self._costs, self.values))
        self._graph = None
        return first + np.arange(len(scopes))

    def link(self, parents: Array, children: Array) -> None:
        """Link each parent to the child at the same index, with a message of zero."""
        map_at = np.empty(len(parents), np.int64)
        orders = self.orders
        for (order, child_order), some in group_rows(np.column_stack([orders[parents], orders[children]])):
            outer = self.scopes(parents[some], order)
            inner = self.scopes(children[some], child_order)
            axes = (inner[:, :, None] == outer[:, None, :]).argmax(axis=2)
            for key, alike in group_rows(np.column_stack([self.labels[outer], axes])):
                map_at[some[alike]] = self._map_for(key[:order], key[order:])
        self._parents = np.append(self._parents, parents)
        self._children = np.append(self._children, children)
        self._map_at = np.append(self._map_at, map_at)
        self._graph = None
        self._messages = np.append(self._messages, np.zeros(np.diff(self.table_at)[children].sum()))

    def _map_for(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> int:
        """Return where the map from a parent's cells to its child's starts. Links of the same shape share one."""
        if (key := (*shape, -1, *axes)) not in self._known_maps:
            labels = np.unravel_index(np.arange(math.prod(shape)), shape)
            cells = np.ravel_multi_index([labels[axis] for axis in axes], [shape[axis] for axis in axes])
            self._known_maps[key] = len(self._maps)
            self._maps = np.append(self._maps, cells.astype(np.int32))
        return self._known_maps[key]

    @property
    def graph(self) -> _Graph:
        """The kernels' view, which is made anew after regions or links were added."""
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
                skip_masks=np.zeros(len(sizes), np.int64),
                buffer=np.empty(int((sizes * (counts + 1) * (counts > 0)).max(initial=0))),
            )
            self.work = int(sizes[self._parents].sum()) + _LINK_WORK * len(self._parents)  # of a whole sweep
        return self._graph

    def sweep(self, temperature: float) -> int:
        """Let each child in turn average its table with its parents' soft min-marginals. Returns the work."""
        self._turn += 1
        return _sweep(self.graph, temperature, self._turn)

    def renew_tables(self) -> Array:
        """Make the tables anew from the messages, so that no rounding errors pile up.

        Returns the magnitude of each entry's terms, to which its rounding error is proportional.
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

    def fractions(self, temperature: float) -> Array:
        """Return each entry's probability within its region at this temperature: a fractional labeling."""
        sizes = np.diff(self.table_at)
        starts = self.table_at[:-1]
        with np.errstate(over="ignore"):
            weights = np.exp((np.repeat(np.minimum.reduceat(self.values, starts), sizes) - self.values) / temperature)
        return np.asarray(weights / np.repeat(np.add.reduceat(weights, starts), sizes))

    def as_model(self) -> TabularModel:
        """Return the reparametrised model, whose energies are those of the original up to rounding."""
        return make_tabular(self.labels, self.scope_at, self.variables, self.table_at[:-1], self.values.copy())


@stored_kernel
def _sweep(graph: _Graph, temperature: float, turn: int) -> int:
    """Update every child that is due, forwards on odd turns and backwards on even ones. Returns the work.

    An entry that a parent cannot support becomes +inf in the child and in all its parents.
    """
    work = len(graph.skip_masks) // 4
    pace = 0
    for step in range(len(graph.skip_masks)):
        child = step if turn & 1 else len(graph.skip_masks) - 1 - step
        first = graph.links_at[child]
        count = graph.links_at[child + 1] - graph.links_at[child]
        if count == 0 or (turn + child) & graph.skip_masks[child]:
            continue
        at = graph.table_at[child]
        size = graph.table_at[child + 1] - graph.table_at[child]
        read = 0
        best = 0
        for k in range(count):
            read += _LINK_WORK + _marginalise(graph, graph.links[first + k], size, (k + 1) * size, temperature)
        work += read
        pace = paced(pace + 8 * read)
        for cell in range(size):
            total = graph.values[at + cell]
            for k in range(count):
                total += graph.buffer[(k + 1) * size + cell]
            graph.values[at + cell] = total / (count + 1)
            if graph.values[at + cell] < graph.values[at + best]:
                best = cell

        # This becomes the best cell's margin over the second best, in the parent where that is least.
        lead = inf
        for k in range(count):
            link = graph.links[first + k]
            own = (k + 1) * size
            top = graph.buffer[own + best]
            for cell in range(size):
                if cell != best:
                    lead = minimum(lead, graph.buffer[own + cell] - top)
                sent = graph.buffer[own + cell] - graph.values[at + cell] if graph.values[at + cell] < inf else -inf
                graph.buffer[own + cell] = sent
                graph.messages[graph.message_at[link] + cell] += sent if sent > -inf else 0.0
            start = graph.table_at[graph.parents[link]]
            shift = graph.map_at[link] - graph.table_at[graph.parents[link]]
            for cell in range(start, graph.table_at[graph.parents[link] + 1]):
                graph.values[cell] -= graph.buffer[own + graph.maps[shift + cell]]
        if lead > _DECIDED * temperature:
            graph.skip_masks[child] = minimum(2 * graph.skip_masks[child] + 1, _LONGEST_SKIP)
        else:
            graph.skip_masks[child] = 0
    return work


@inline
def _marginalise(graph: _Graph, link: int, size: int, out: int, temperature: float) -> int:
    """Write the parent's soft minimum for each cell of the child to `buffer[out:]`. Returns the entries read.

    The start of the buffer holds the sums of exponentials.
    """
    start = graph.table_at[graph.parents[link]]
    end = graph.table_at[graph.parents[link] + 1]
    shift = graph.map_at[link] - start
    coldness = 1 / temperature
    for cell in range(size):
        graph.buffer[out + cell] = inf
        graph.buffer[cell] = 0.0
    for cell in range(start, end):
        graph.buffer[out + graph.maps[shift + cell]] = minimum(
            graph.buffer[out + graph.maps[shift + cell]], graph.values[cell]
        )
    if temperature > 0:
        for cell in range(start, end):
            excess = (graph.values[cell] - graph.buffer[out + graph.maps[shift + cell]]) * coldness
            if excess < _NEGLIGIBLE:
                graph.buffer[graph.maps[shift + cell]] += math.exp(-excess) if excess > 0 else 1.0
        for cell in range(size):
            if graph.buffer[cell] > 1:
                graph.buffer[out + cell] -= temperature * math.log(graph.buffer[cell])
    return end - start  # type: ignore[no-any-return]


@stored_kernel
def _apply_messages(graph: _Graph, sizes: Float64s) -> None:
    """Add each message to its child, and subtract it from its parent.

    `sizes` sums the magnitudes of each entry's partial sums, to which its rounding error is proportional.
    """
    work = 0
    for child in range(len(graph.table_at) - 1):
        for k in range(graph.links_at[child], graph.links_at[child + 1]):
            link = graph.links[k]
            at = graph.table_at[child]
            start = graph.table_at[graph.parents[link]]
            end = graph.table_at[graph.parents[link] + 1]
            message = graph.message_at[link]
            for cell in range(at, graph.table_at[child + 1]):
                graph.values[cell] += graph.messages[message + cell - at]
                sizes[cell] += 0.125 * abs(graph.values[cell])
            for cell in range(start, end):
                graph.values[cell] -= graph.messages[message + graph.maps[graph.map_at[link] + cell - start]]
                sizes[cell] += 0.125 * abs(graph.values[cell])
            work = paced(work + 4 * (end - start))
