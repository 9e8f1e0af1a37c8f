"""Variable elimination by buckets (Dechter), and its relaxation to mini-buckets with matched min-marginals."""

from __future__ import annotations

from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import greater, lesser
from _mapinterop_runtime.signatures import Float64s, Int64s, Width
from mapinterop.plugin import Array
from mapinterop_solvers._exact.ordering import Order
from mapinterop_solvers._models.tabular import TabularModel
from mapinterop_solvers._runtime.vectors import Span, get, span

FIXED, KEPT = -1, 2**30  # ranks of variables that are not eliminated

# A function over the free variables: a factor with its fixed variables' labels folded into `at`, or a message.
# `bucket` is the rank of its first variable, and `source` that of the bucket that made it, or -1.
_PIECE = np.dtype([(name, "i8") for name in ("at", "axes", "axes_end", "source", "bucket", "next", "group")])
_AXIS = np.dtype([("variable", "i8"), ("stride", "i8")])
_PIECES, _AXES, _USED, _DONE, _WORK = range(5)
_BLOCK = 256  # cells whose offsets are worked out once for a whole table
_MOST_AXES = 64
_LANES = (True,) * 4


class Pieces(NamedTuple):
    order: Int64s
    ranks: Int64s
    pieces: Annotated[Array, _PIECE]
    axes: Annotated[Array, _AXIS]
    heads: Int64s  # of each bucket's list of pieces
    messages: Float64s
    counters: Int64s
    lanes: Annotated[tuple[bool, ...], Width(len(_LANES))]


class _Workspace(NamedTuple):
    marks: Int64s  # by variable: its place in `scope`, or -1
    scope: Int64s
    members: Int64s
    bases: Int64s
    strides: Int64s  # _MOST_AXES for each member
    digits: Int64s
    offsets: Int64s
    sums: Float64s
    shifts: Float64s


class Buckets:
    """Eliminates variables in steps. One object serves many eliminations on its model, one after the other."""

    def __init__(self, model: TabularModel) -> None:
        self._model, self._growth = model, 1
        self._ranks, self._marks = np.full(len(model.labels), FIXED), np.full(len(model.labels), -1)
        self._degrees, self._most_labels = np.diff(model.slots_at), int(model.labels.max(initial=1))
        self._axes = np.bincount(model.variables, np.diff(model.scope_at)[model.owners], len(model.labels))
        self._order = np.empty(0, np.int64)

    def begin(self, order: Order, labeling: Array, keep_others: bool = False, most_entries: float = inf) -> None:
        """Variables outside the order are fixed to `labeling`, or kept. Tables past `most_entries` are split."""
        self._ranks[self._order] = FIXED
        if keep_others:
            self._ranks[:] = KEPT
        self._order, self._plan = order.variables, (order, labeling, keep_others, most_entries)
        self._ranks[order.variables] = np.arange(len(order.variables))
        count, growth = len(order.variables), self._growth
        factors = int(self._degrees[order.variables].sum())
        labels = self._model.labels[order.variables]
        is_split = order.entries * np.maximum(labels, 2) > most_entries
        entries = np.where(is_split, 2.0 * growth * most_entries / labels, order.entries).sum()
        pieces = factors + count + 8 * growth * int(is_split.sum())
        axes = int(self._axes[order.variables].sum()) + len(order.contexts) + (pieces - factors - count) * 24 * growth
        self.state = Pieces(
            order=order.variables,
            ranks=self._ranks,
            pieces=np.empty(pieces, _PIECE),
            axes=np.empty(axes, _AXIS),
            heads=np.full(count, -1),
            messages=np.empty(int(entries) + (growth - 1) * 4096),
            counters=np.zeros(5, np.int64),
            lanes=_LANES,
        )
        # Many pieces in a bucket and many labels seldom come together, so only the growth provides for both.
        members = min(pieces, max(256, 2 * int(self._degrees[order.variables].max(initial=0))) * growth)
        block = max(_BLOCK, self._most_labels)
        cells = min(members * block, members * _BLOCK + 8 * block * growth)
        self._workspace = _Workspace(
            marks=self._marks,
            scope=np.empty(2 * _MOST_AXES, np.int64),
            members=np.empty(members, np.int64),
            bases=np.empty(members, np.int64),
            strides=np.empty(members * _MOST_AXES, np.int64),
            digits=np.zeros(_MOST_AXES, np.int64),
            offsets=np.empty(cells, np.int64),
            sums=np.empty(block),
            shifts=np.empty(cells + block),
        )
        _fill_buckets(self._model, self.state, labeling)

    def advance(self, work: float = inf) -> bool:
        """Eliminate until about so many table entries have been read, and say whether all is done."""
        while not _eliminate(self._model, self.state, self._workspace, float(self._plan[3]), float(self.work + work)):
            self._marks[:], self._growth = -1, 2 * self._growth
            self.begin(*self._plan)
        return bool(self.state.counters[_DONE] == len(self._order))

    @property
    def work(self) -> int:
        return int(self.state.counters[_WORK])

    @property
    def pieces(self) -> Array:
        return self.state.pieces[: self.state.counters[_PIECES]]

    @property
    def messages(self) -> Array:
        return self.state.messages[: self.state.counters[_USED]]

    def constants(self) -> tuple[Array, Array]:
        """The messages without variables, whose sum is the least cost of the factors used; and who sent each."""
        ends = self.pieces[self.pieces["axes"] == self.pieces["axes_end"]]
        return self.messages[ends["at"]], self._order[ends["source"]]

    def decode(self, labeling: Array) -> None:
        """Give the eliminated variables their best labels. On a tie a variable keeps the label it has."""
        _decode(self._model, self.state, labeling, self._workspace.sums)


@inline
def table_of(model: TabularModel, b: Pieces, piece: Any) -> Span:
    return span(model.values, piece.at, b.lanes) if piece.source < 0 else span(b.messages, piece.at, b.lanes)


@inline
def add_costs(
    model: TabularModel, b: Pieces, index: int, variable: int, labeling: Array, costs: Array, first: int
) -> None:
    """Add the piece's cost for each label of the variable, with the others as in `labeling`."""
    piece, cell, stride = b.pieces[index], 0, 0
    for k in range(piece.axes, piece.axes_end):
        axis = b.axes[k]
        if axis.variable == variable:
            stride = axis.stride
        else:
            cell += axis.stride * labeling[axis.variable]
    table = table_of(model, b, piece)
    for label in range(model.labels[variable]):
        costs[first + label] += get(table, cell + label * stride)


@inline
def _file(b: Pieces, at: int, axes_end: int, source: int) -> None:
    """Make a piece of the axes written last, and put it in the bucket of its first variable."""
    index = b.counters[_PIECES]
    piece, bucket = b.pieces[index], KEPT
    piece.at, piece.axes, piece.axes_end, piece.source = at, b.counters[_AXES], axes_end, source
    for k in range(piece.axes, axes_end):
        bucket = lesser(bucket, b.ranks[b.axes[k].variable])
    piece.bucket, piece.group = bucket, -1
    if bucket != KEPT:
        piece.next, b.heads[bucket] = b.heads[bucket], index
    b.counters[_PIECES], b.counters[_AXES] = index + 1, axes_end


@stored_kernel
def _fill_buckets(model: TabularModel, b: Pieces, labeling: Int64s) -> None:
    for rank in range(len(b.order)):
        for k in range(model.slots_at[b.order[rank]], model.slots_at[b.order[rank] + 1]):
            factor = model.owners[model.slots[k]]
            at, end, is_first = model.table_at[factor], b.counters[_AXES], True
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                variable = model.variables[slot]
                if b.ranks[variable] == FIXED:
                    at += model.strides[slot] * labeling[variable]
                else:
                    b.axes[end].variable, b.axes[end].stride, end = variable, model.strides[slot], end + 1
                    is_first &= b.ranks[variable] >= rank
            if is_first:
                _file(b, at, end, -1)


@stored_kernel
def _eliminate(model: TabularModel, b: Pieces, workspace: _Workspace, most_entries: float, most_work: float) -> bool:
    """False if an array was too short."""
    work = 0
    while b.counters[_DONE] < len(b.order) and b.counters[_WORK] < most_work:
        rank, work_before = b.counters[_DONE], b.counters[_WORK]
        labels = model.labels[b.order[rank]]
        groups = _partition(model, b, workspace, rank, most_entries)
        if (groups + 1) * labels > len(workspace.shifts):
            return False
        for k in range(groups * labels):
            workspace.shifts[k] = inf if groups > 1 else 0.0
        for matching in range(1 if groups > 1 else 0, -1, -1):
            for group in range(groups):
                if not _combine(model, b, workspace, rank, group, matching):
                    return False
            for label in range(labels if matching else 0):
                mean = 0.0
                for group in range(groups):
                    mean += workspace.shifts[group * labels + label] / groups
                for k in range(label, groups * labels, labels):
                    workspace.shifts[k] = mean - workspace.shifts[k] if mean < inf else inf
        b.counters[_DONE] += 1
        work = paced(work + 100 + b.counters[_WORK] - work_before)
    return True


@inline
def _mark(b: Pieces, workspace: _Workspace, piece: Any, count: int) -> int:
    for k in range(piece.axes, piece.axes_end):
        if workspace.marks[b.axes[k].variable] < 0:
            workspace.marks[b.axes[k].variable], workspace.scope[count], count = count, b.axes[k].variable, count + 1
    return count


@inline
def _partition(model: TabularModel, b: Pieces, workspace: _Workspace, rank: int, most_entries: float) -> int:
    """Fill one group after another, each time with the widest piece that still fits."""
    groups, count, entries, work = 0, 0, 1.0, 0
    while True:
        best, best_entries, left, index = -1, 0.0, False, b.heads[rank]
        while index >= 0:
            piece, grown = b.pieces[index], entries
            if most_entries == inf:
                piece.group = 0
            if piece.group < 0:
                for k in range(piece.axes, piece.axes_end):
                    grown *= (
                        greater(model.labels[b.axes[k].variable], 2) if workspace.marks[b.axes[k].variable] < 0 else 1
                    )
                if count and grown == entries:
                    piece.group = groups
                else:
                    left = True
                    if (grown <= most_entries or count == 0) and (
                        best < 0 or piece.axes_end - piece.axes > b.pieces[best].axes_end - b.pieces[best].axes
                    ):
                        best, best_entries = index, grown
            index, work = piece.next, paced(work + 4)
        if best >= 0:
            b.pieces[best].group, entries, count = groups, best_entries, _mark(b, workspace, b.pieces[best], count)
            continue
        for k in range(count):
            workspace.marks[workspace.scope[k]] = -1
        groups, count, entries = groups + 1, 0, 1.0
        if not left:
            return groups


@inline
def _combine(model: TabularModel, b: Pieces, workspace: _Workspace, rank: int, group: int, matching: int) -> bool:
    """Sum a group's pieces, and minimise over the variable into a new message; or, if `matching`, over the others."""
    variable, members, index = b.order[rank], 0, b.heads[rank]
    labels, count = model.labels[variable], 1
    workspace.marks[variable], workspace.scope[0] = 0, variable
    while index >= 0:
        if b.pieces[index].group == group:
            if members == len(workspace.members):
                return False
            workspace.members[members], members, count = index, members + 1, _mark(b, workspace, b.pieces[index], count)
        index = b.pieces[index].next

    # Axis 0 is the variable, and is the fastest; so are the next ones, while they fit the block.
    inner, block, size = 1, labels, 1
    for axis in range(1, count):
        size *= model.labels[workspace.scope[axis]]
        if inner == axis and size * labels <= _BLOCK:
            inner, block = axis + 1, size * labels
    first = b.counters[_USED]
    if (
        first + size > len(b.messages)
        or b.counters[_AXES] + count - 1 > len(b.axes)
        or b.counters[_PIECES] == len(b.pieces)
        or members * block > len(workspace.offsets)
    ):
        return False
    for m in range(members):
        piece, cells = b.pieces[workspace.members[m]], 1
        for axis in range(count):
            workspace.strides[m * _MOST_AXES + axis] = 0
        for k in range(piece.axes, piece.axes_end):
            workspace.strides[m * _MOST_AXES + workspace.marks[b.axes[k].variable]] = b.axes[k].stride
        workspace.offsets[m * block], workspace.bases[m] = 0, 0
        for axis in range(inner - 1, -1, -1):
            _add_axis(
                workspace.offsets,
                m * block,
                cells,
                model.labels[workspace.scope[axis]],
                workspace.strides[m * _MOST_AXES + axis],
            )
            cells *= model.labels[workspace.scope[axis]]
    for axis in range(count):
        workspace.marks[workspace.scope[axis]], workspace.digits[axis] = -1, 0

    _sweep(model, b, workspace, members, count, inner, block, size, group * labels, matching)
    b.counters[_WORK] += (size * labels + 20) * (members + 1)
    if not matching:
        stride, end = 1, b.counters[_AXES]
        for axis in range(1, count):
            b.axes[end].variable, b.axes[end].stride, end = workspace.scope[axis], stride, end + 1
            stride *= model.labels[workspace.scope[axis]]
        _file(b, first, end, rank)
        b.counters[_USED] += size
    return True


@inline
def _add_axis(offsets: Array, first: int, count: int, labels: int, stride: int) -> None:
    """Add a fastest axis to the `count` table offsets that start at `offsets[first]`."""
    for cell in range(count - 1, -1, -1):
        base, label = offsets[first + cell], 0
        while label < labels:
            offsets[first + cell * labels + label] = base + label * stride
            label += 1


@inline
def _sweep(
    model: TabularModel,
    b: Pieces,
    workspace: _Workspace,
    members: int,
    count: int,
    inner: int,
    block: int,
    size: int,
    shifts: int,
    matching: int,
) -> None:
    labels, out, work = model.labels[workspace.scope[0]], b.counters[_USED], 0
    for _ in range(size * labels // block):
        work = paced(work + block * (members + 1))
        for cell in range(block):
            workspace.sums[cell] = 0.0
        for m in range(members):
            table, cell = table_of(model, b, b.pieces[workspace.members[m]]) + workspace.bases[m], 0
            while cell < block:
                workspace.sums[cell], cell = (
                    workspace.sums[cell] + get(table, workspace.offsets[m * block + cell]),
                    cell + 1,
                )
        cell = 0
        while cell < block:
            least, label = inf, 0
            while label < labels:
                if matching:
                    workspace.shifts[shifts + label] = lesser(
                        workspace.sums[cell + label], workspace.shifts[shifts + label]
                    )
                else:
                    least = lesser(workspace.sums[cell + label] + workspace.shifts[shifts + label], least)
                label += 1
            b.messages[out], out, cell = least, out + 1, cell + labels
        for axis in range(inner, count):
            workspace.digits[axis] += 1
            wraps = workspace.digits[axis] == model.labels[workspace.scope[axis]]
            for m in range(members):
                workspace.bases[m] += workspace.strides[m * _MOST_AXES + axis] * (
                    1 - workspace.digits[axis] if wraps else 1
                )
            if not wraps:
                break
            workspace.digits[axis] = 0


@stored_kernel
def _decode(model: TabularModel, b: Pieces, labeling: Int64s, costs: Float64s) -> None:
    for rank in range(len(b.order) - 1, -1, -1):
        variable, index = b.order[rank], b.heads[rank]
        for label in range(model.labels[variable]):
            costs[label] = 0.0
        while index >= 0:
            add_costs(model, b, index, variable, labeling, costs, 0)
            index = b.pieces[index].next
        for label in range(model.labels[variable]):
            if costs[label] < costs[labeling[variable]]:
                labeling[variable] = label
