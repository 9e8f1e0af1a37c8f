"""The packed model: how a model lies in memory for message passing.

Node u has a vector of costs padded with +inf to whole SIMD vectors; a forbidden label looks just like padding, and its
messages stay 0. Edge (u, v) has a table with a row for each label of v, so that u's labels lie along the vector lanes,
and two messages, first the one to u. A clique is a factor of three or more variables, with a slot and a
message for each.

The reparametrised costs are `unary + sum of messages` for a node, and `table - its messages` for a factor.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s, OneOf, Width
from mapinterop.plugin import Array
from mapinterop_solvers._runtime.vectors import Span, padded, span_like, vector_span

NODE = np.dtype([("at", "i8"), ("labels", "i4"), ("links", "i4")], align=True)
# `message` counts whole vectors, here and below. `hard` says that some entry is +inf.
EDGE = np.dtype(
    [("table", "i8"), ("message", "u4"), ("u", "i4"), ("v", "i4"), ("form", "u1"), ("hard", "?"), ("symmetric", "?")],
    align=True,
)
# A Potts clique has its partial sums from `sums` on, and for the rules that update nodes, its slots in their order.
# `agreeable` counts the labels that all of a clique's nodes have.
CLIQUE = np.dtype(
    [
        ("table", "i8"),
        ("sums", "i8"),
        ("slots", "i4"),
        ("order", "i4"),
        ("agreeable", "i4"),
        ("potts", "?"),
        ("hard", "?"),
    ],
    align=True,
)
SUMMARY_HEAD = 3  # a Potts clique has this many partial sums for each slot, and one for each agreeable label
SLOT = np.dtype([("message", "u4"), ("buffer", "u4"), ("node", "i4"), ("clique", "i4")])
# A factor as one of its nodes sees it. `end` is 2 * edge for u, 2 * edge + 1 for v, or ~slot. A node's links are
# sorted by `other`: the neighbour or, for a clique, an earlier node, the node itself or a later one, as the node comes
# last, in between or first in it.
LINK = np.dtype([("message", "u4"), ("other", "i4"), ("end", "i4")])

# The forms of an edge's function. In all but a table, the cost depends on |s - t| alone.
TABLE, DISTANCE, DISTANCE_WITH_CHEAP_FAR, LINEAR_DISTANCE, QUADRATIC_DISTANCE = range(5)
# A distance function is constant from some radius on. It is stored as the radius, that cost, and the nearer ones.
HEAD = 2
LONG_ROW = 128  # in copies, rows this long are padded to whole vectors, so that no load straddles two cache lines

BUFFERS = 8  # the second half belongs to the distance functions
INPUTS, OUTPUTS = range(2)  # the banks
SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)
_CACHE_LINE = 64

# Kernels are compiled for two precisions, for two widths of vectors, and with and without distances and cliques.
Reals: TypeAlias = Annotated[Array, OneOf("precision", np.float32, np.float64)]
Lanes: TypeAlias = Annotated[tuple[bool, ...], OneOf("lanes", Width(4), Width(16))]


class Packed(NamedTuple):
    """`nodes` has one more entry than there are nodes, to end the last node's costs and links."""

    lanes: Lanes  # as long as a vector
    nodes: Annotated[Array, NODE]
    links: Annotated[Array, LINK]
    edges: Annotated[Array, EDGE]
    tables: Reals  # rounded down, so that a bound on them holds for the model. Borrowed ones lie outside this array.
    long_row: int  # rows this long are padded to whole vectors
    unaries: Float64s
    beliefs: Reals
    messages: Reals
    shares: Reals  # lie like the beliefs: what each node gives its factors. Empty but for the rules that update nodes.
    slack: float  # the relative error of summing a node's messages in float64
    # These are None for a model of pairwise tables alone, whose kernels are faster without the other code.
    has_distances: Annotated[bool | None, OneOf("factors", None, bool)]
    cliques: Annotated[Any, OneOf("factors", None, CLIQUE)]
    slots: Annotated[Any, OneOf("factors", None, SLOT)]
    clique_tables: Annotated[Any, OneOf("factors", None, np.float64)]
    potts_sums: Annotated[Any, OneOf("factors", None, np.float64)]


class Workspace(NamedTuple):
    """One thread's own memory."""

    vectors: Reals  # in the kernels' precision: BUFFERS buffers, each a vector more than the largest node
    reals: Float64s  # for a clique, two banks with a buffer for each slot, and then sums
    work: Int64s  # one number: how much the thread has done since its last checkpoint


class Edge(NamedTuple):
    """An edge's function as kernels pass it on. It has a row for each label of v, and a column for each of u."""

    has_distances: bool | None  # as in `Packed`
    form: int
    table: Span
    rows: int
    columns: int
    stride: int


def aligned_zeros(size: int, dtype: DTypeLike) -> Array:
    """Allocate zeros that start on a cache line."""
    return _aligned(np.zeros(size + 2 * _CACHE_LINE // np.dtype(dtype).itemsize, dtype), size)


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    return _aligned(np.empty(size + 2 * _CACHE_LINE // np.dtype(dtype).itemsize, dtype), size)


def _aligned(spare: Array, size: int) -> Array:
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size]


def aligned_copy(values: Array, dtype: np.dtype[Any]) -> Array:
    copy = aligned_empty(len(values), dtype)
    copy[:] = values
    return copy


@inline
def row_stride(columns: int, long_row: int, like: Span) -> int:
    """Give the distance between a table's rows. Long ones are padded to whole vectors."""
    return columns if columns < long_row else padded(columns, like)


@inline
def buffer_of(workspace: Workspace, buffer: int, like: Span) -> Span:
    """Give one of the thread's BUFFERS buffers, each of which holds any node's costs."""
    return span_like(workspace.vectors, like) + buffer * (len(workspace.vectors) // BUFFERS)


@inline
def slot_buffer(packed: Packed, clique: Any, slot: int, bank: int, workspace: Workspace) -> Span:
    """Give the thread's float64 buffer for one slot of a clique, in the bank INPUTS or OUTPUTS."""
    first = int(packed.slots[clique.slots].buffer)
    end = int(packed.slots[clique.slots + clique.order].buffer)
    return vector_span(workspace.reals, bank * (end - first) + int(packed.slots[slot].buffer) - first, packed.lanes)


@inline
def slot_labels(packed: Packed, slot: int) -> int:
    return int(packed.nodes[packed.slots[slot].node].labels)


@inline
def spend(workspace: Workspace, work: int) -> None:
    """Count work, in table entries or the like, and pass a checkpoint when one is due."""
    workspace.work[0] = paced(workspace.work[0] + work)
