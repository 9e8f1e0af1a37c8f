"""How a model lies in memory for the kernels.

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
from _mapinterop_runtime.signatures import Float64s, OneOf, Width
from mapinterop.plugin import Array
from mapinterop_solvers._simd.vectors import Span, padded, span_like

NODE = np.dtype([("at", "i8"), ("labels", "i4"), ("links", "i4")], align=True)
# `message` counts whole vectors, here and below. `hard` says that some entry is +inf.
EDGE = np.dtype(
    [("table", "i8"), ("message", "u4"), ("u", "i4"), ("v", "i4"), ("form", "u1"), ("hard", "?"), ("symmetric", "?")],
    align=True,
)
CLIQUE = np.dtype([("table", "i8"), ("slots", "i4"), ("order", "i4"), ("potts", "?"), ("hard", "?")], align=True)
SLOT = np.dtype([("message", "u4"), ("room", "u4"), ("node", "i4"), ("clique", "i4")])
# A factor as one of its nodes sees it. `end` is 2 * edge for u, 2 * edge + 1 for v, or ~slot. A node's links are
# sorted by `other`: the neighbour or, for a clique, an earlier node, the node itself or a later one, as the node comes
# last, in between or first in it.
LINK = np.dtype([("message", "u4"), ("other", "i4"), ("end", "i4")])

# The forms of an edge's function. All but a table are bands: the cost depends on |s - t| alone; see _bands.
TABLE, BAND, BAND_WITH_CHEAP_FAR, LINEAR_BAND, QUADRATIC_BAND = range(5)
LONG_ROW = 128  # rows this long are padded to whole vectors, so that no load straddles two cache lines

SCRATCH_ROOMS = 8  # the second half belongs to the bands
_CACHE_LINE = 64

# Kernels are compiled for two precisions, for two widths of vectors, and with and without code for bands and cliques.
Reals: TypeAlias = Annotated[Array, OneOf("precision", np.float32, np.float64)]
Lanes: TypeAlias = Annotated[tuple[bool, ...], OneOf("lanes", Width(4), Width(16))]


class Packed(NamedTuple):
    """`nodes` has one more entry than there are nodes, to end the last node's costs and links."""

    lanes: Lanes  # as long as a vector
    nodes: Annotated[Array, NODE]
    links: Annotated[Array, LINK]
    edges: Annotated[Array, EDGE]
    tables: Reals  # rounded down, so that a bound on them holds for the model
    unaries: Float64s  # float64
    beliefs: Reals
    messages: Reals
    slack: float  # the relative error of summing a node's messages in float64
    # These are None for a model of pairwise tables alone, whose kernels are faster without the other code.
    has_bands: Annotated[bool | None, OneOf("factors", None, bool)]
    cliques: Annotated[Any, OneOf("factors", None, CLIQUE)]
    slots: Annotated[Any, OneOf("factors", None, SLOT)]
    clique_tables: Annotated[Any, OneOf("factors", None, np.float64)]  # float64


class Scratch(NamedTuple):
    """One thread's working space."""

    vectors: Reals  # in the kernels' precision: SCRATCH_ROOMS rooms, each a vector more than the largest node
    reals: Float64s  # float64


def aligned_zeros(size: int, dtype: DTypeLike) -> Array:
    spare = np.zeros(size + 2 * _CACHE_LINE // np.dtype(dtype).itemsize, dtype)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size]


@inline
def row_stride(columns: int, like: Span) -> int:
    return columns if columns < LONG_ROW else padded(columns, like)


@inline
def scratch_span(scratch: Scratch, room: int, like: Span) -> Span:
    return span_like(scratch.vectors, like) + room * (len(scratch.vectors) // SCRATCH_ROOMS)
