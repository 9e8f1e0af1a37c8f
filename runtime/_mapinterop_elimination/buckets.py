"""Bucket elimination (Dechter, 1999), and its relaxation to mini-buckets (Dechter and Rish, 2003).

Each factor goes into the bucket of its first variable in the order. Eliminating a variable adds up its bucket's
functions, and minimises or sums over its labels. The result is a message, which goes into a later bucket. A bucket
whose table would be too large is split into mini-buckets, whose min-marginals are matched first (Ihler et al., 2012).
The constants that are left in the end are then only a lower bound.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination import bucket_kernels as kernels
from _mapinterop_elimination.bucket_kernels import BLOCK_CELLS, FIXED, KEPT, MOST_AXES, BucketState, Workspace
from _mapinterop_elimination.ordering import Order
from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.arrays import Array, offsets_of, sizes_of
from _mapinterop_runtime.indices import ragged_range

# Guesses at what a bucket needs. If one is too low, the elimination starts again with twice as much.
_MINI_BUCKETS_PER_SPLIT = 8
_AXES_PER_MINI_BUCKET = 24
_FUNCTIONS_PER_BUCKET = 256


class Tables(NamedTuple):
    """Some tables in C order, one after the other, with their scopes."""

    scope_at: Array
    variables: Array
    table_at: Array
    values: Array


class Buckets:
    """Eliminates variables in steps. One object serves many eliminations on its model, one after the other.

    Attributes:
        state: The buckets and their messages, for kernels that search with them.
    """

    state: BucketState

    def __init__(self, model: TabularModel) -> None:
        self._model = model
        self._growth = 1
        self._ranks = np.full(len(model.labels), FIXED)
        self._places = np.full(len(model.labels), -1)
        self._degrees = np.diff(model.slots_at)
        self._most_labels = int(model.labels.max(initial=1))
        self._axes = np.bincount(model.variables, np.diff(model.scope_at)[model.owners], len(model.labels))
        self._ranked = np.empty(0, np.int64)

    def begin(
        self, order: Order, labeling: Array, kept: Array | None = None, most_entries: float = inf, summed: int = 0
    ) -> None:
        """Fill the buckets for a new elimination.

        Args:
            order: The variables to eliminate.
            labeling: The labels of the variables that are fixed: all that are neither eliminated nor kept.
            kept: Variables that stay in the messages.
            most_entries: A bucket with a larger table is split into mini-buckets.
            summed: The first so many variables are summed out in the log domain. No bucket of theirs may be split.
        """
        self._ranks[self._ranked] = FIXED
        self._ranked = order.variables
        if kept is not None:
            self._ranks[kept] = KEPT
            self._ranked = np.append(order.variables, kept)
        self._ranks[order.variables] = np.arange(len(order.variables))
        self._arguments = (order, labeling, kept, most_entries, summed)
        self._most_entries = float(most_entries)
        self._allocate(order, summed)
        kernels.fill_buckets(self._model, self.state, labeling)

    def advance(self, work: float = inf) -> bool:
        """Eliminate until about so many table entries have been read, and tell whether all is done."""
        work = float(work)
        while not kernels.eliminate(self._model, self.state, self._workspace, self._most_entries, self.work + work):
            self._begin_again_with_more_memory()
        return bool(self.state.progress["eliminated"][0] == len(self.state.order))

    def decode(self, labeling: Array) -> None:
        """Give the minimised variables their best labels. On a tie a variable keeps the label it has."""
        kernels.decode(self._model, self.state, labeling, self._workspace.sums)

    def solve_rows(self, labelings: Array) -> Array:
        """Eliminate and decode for each row of fixed labels, in place, and return the energies. Nothing may be kept.

        Messages that depend on no fixed variable are computed only once.
        """
        energies = np.empty(len(labelings))
        labeling = np.empty(len(self._ranks), np.int64)
        while not kernels.solve_rows(self._model, self.state, self._workspace, labelings, labeling, energies):
            self._begin_again_with_more_memory()
        return energies

    @property
    def work(self) -> int:
        """The table entries that have been read."""
        return int(self.state.progress["work"][0])

    @property
    def functions(self) -> Array:
        """The records of the factors in the buckets, and of the messages so far."""
        return self.state.functions[: self.state.progress["functions"][0]]

    def constants(self) -> Array:
        """List the messages without variables. Their sum is the least cost of the factors in the buckets."""
        functions = self.functions
        is_constant = functions["axes"] == functions["axes_end"]
        return np.asarray(self.state.messages[functions["at"][is_constant]])

    def remaining_messages(self) -> Tables:
        """List the messages that have only kept variables, or none. They stand for all the factors in the buckets."""
        functions = self.functions
        remaining = functions[functions["bucket"] == KEPT]
        orders = remaining["axes_end"] - remaining["axes"]
        # A message's first axis is its fastest, so its scope is listed backwards.
        last_and_first = np.repeat(remaining["axes"] + remaining["axes_end"] - 1, orders)
        variables = self.state.axes["variable"][last_and_first - ragged_range(remaining["axes"], orders)]
        scope_at = offsets_of(orders)
        sizes = sizes_of(self._model.labels, scope_at, variables).astype(np.int64)
        values = self.state.messages[ragged_range(remaining["at"], sizes)]
        return Tables(scope_at, variables, offsets_of(sizes)[:-1], values)

    def _begin_again_with_more_memory(self) -> None:
        self._places[:] = -1
        self._growth *= 2
        self.begin(*self._arguments)

    def _allocate(self, order: Order, summed: int) -> None:
        """Make the arrays. Without mini-buckets, the sizes of the state are exact."""
        growth = self._growth
        count = len(order.variables)
        degrees = self._degrees[order.variables]
        labels = self._model.labels[order.variables]
        is_split = order.entries * np.maximum(labels, 2) > self._most_entries
        entries = np.where(is_split, 2.0 * growth * self._most_entries / labels, order.entries).sum()
        mini_buckets = _MINI_BUCKETS_PER_SPLIT * growth * int(is_split.sum())
        functions = int(degrees.sum()) + count + mini_buckets
        axes = int(self._axes[order.variables].sum()) + len(order.contexts)
        self.state = BucketState(
            order=order.variables,
            summed=summed,
            ranks=self._ranks,
            functions=np.empty(functions, kernels.FUNCTION),
            axes=np.empty(axes + mini_buckets * _AXES_PER_MINI_BUCKET * growth, kernels.AXIS),
            heads=np.full(count, -1),
            is_stale=np.ones(count, bool),
            messages=np.empty(int(entries) + (growth - 1) * 4096),
            progress=np.zeros(1, kernels.PROGRESS),
        )
        # Many functions in a bucket and many labels seldom come together, so only the growth provides for both.
        members = min(functions, max(_FUNCTIONS_PER_BUCKET, 2 * int(degrees.max(initial=0))) * growth)
        block = max(BLOCK_CELLS, self._most_labels)
        cells = min(members * block, members * BLOCK_CELLS + 8 * block * growth)
        self._workspace = Workspace(
            places=self._places,
            scope=np.empty(2 * MOST_AXES, np.int64),
            members=np.empty(members, np.int64),
            bases=np.empty(members, np.int64),
            strides=np.empty(members * MOST_AXES, np.int64),
            digits=np.zeros(MOST_AXES, np.int64),
            offsets=np.empty(cells, np.int64),
            sums=np.empty(block),
            shifts=np.empty(cells + block),
        )
