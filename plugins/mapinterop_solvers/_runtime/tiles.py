"""A tile is a few rows of a table, one vector wide, held in registers as a tuple of vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from _mapinterop_runtime.intrinsics import (
    INTEGER,
    SPAN,
    TILE,
    VECTOR,
    Emitter,
    first_of,
    intrinsic,
    nothing,
    types,
)
from mapinterop_solvers._runtime.vectors import Span, Vector, lanes_of_register, prefetch

Tile: TypeAlias = Any

# By the lanes of a register: the groups of four lanes that each step of folding picks from two registers.
_ACROSS: dict[int, list[tuple[list[int], list[int]]]] = {
    4: [],
    8: [([0, 3], [1, 2])],
    16: [([0, 1, 4, 5], [2, 3, 6, 7]), ([0, 2, 4, 6], [1, 3, 5, 7])],
}


def _loader(rows: int) -> Callable[[Span, int], Tile]:
    """Make the intrinsic that loads so many rows of a table into a tile."""

    def tile_type(source: Any, _: Any) -> Any:
        return types.UniTuple(types.VectorType(source.dtype, source.lanes), min(rows, source.lanes))

    def load(emit: Emitter, table: Span, stride: Any) -> Tile:
        stride = emit.context.cast(emit.builder, stride, emit.types[1], types.intp)
        starts = [emit.builder.gep(table, [emit.builder.mul(stride, stride.type(t))]) for t in range(len(emit.returns))]
        pointer = emit.result.element.as_pointer()
        loads = [emit.builder.load(emit.builder.bitcast(start, pointer), align=4) for start in starts]
        for row in loads:
            # No kernel writes to a table that it reads, so the compiler may keep or reload a row as it sees fit.
            row.set_metadata("invariant.load", emit.builder.module.add_metadata([]))
        return types.pack_array(emit.builder, loads)

    load.__qualname__ = f"rows_{rows}"  # a kernel's digest tells intrinsics apart by name
    return intrinsic(tile_type, SPAN, INTEGER)(load)  # type: ignore[no-any-return]


# rows_N(table, stride) loads N rows. A table takes the next size up; the spare rows are cancelled by adding +inf.
rows_2, rows_4, rows_7, rows_10, rows_13, rows_16 = map(_loader, (2, 4, 7, 10, 13, 16))


@intrinsic(nothing, SPAN, INTEGER, INTEGER, INTEGER)
def prefetch_third(emit: Emitter, table: Span, rows: Any, stride: Any, third: Any) -> None:
    """Prefetch one of the three thirds of a tile. With constant `rows` and `third`, only the prefetches are left."""
    builder = emit.builder
    step = 4 if emit.types[0].lanes * emit.types[0].dtype.bitwidth <= 128 else 1
    rows, stride, third = (
        emit.context.cast(builder, n, kind, types.intp)
        for n, kind in zip((rows, stride, third), emit.types[1:], strict=True)
    )
    each = builder.sdiv(builder.add(rows, rows.type(3 * step)), rows.type(3 * step))
    for k in range(6):
        row = builder.mul(builder.add(builder.mul(third, each), rows.type(k)), rows.type(step))
        is_due = builder.and_(builder.icmp_signed(">", each, rows.type(k)), builder.icmp_signed("<=", row, rows))
        with builder.if_then(is_due):
            prefetch(emit, table, builder.mul(row, stride))


def _rows(emit: Emitter, tile: Tile) -> list[Vector]:
    return list(types.unpack_tuple(emit.builder, tile))


def _pairwise(combine: Callable[[Any, Any], Any], items: list[Any]) -> list[Any]:
    """Combine the items two by two. An odd one at the end is combined with itself."""
    return [combine(items[k], items[min(k + 1, len(items) - 1)]) for k in range(0, len(items), 2)]


def _splats(emit: Emitter, y: Span, count: int, lanes: int) -> list[Vector]:
    """Load so many numbers, each into all lanes of a vector."""
    return [emit.broadcast(emit.builder.load(emit.builder.gep(y, [types.intp_t(t)])), lanes) for t in range(count)]


def _least(emit: Emitter, rows: list[Vector]) -> Vector:
    """Take the minimum of some vectors lane by lane, as a balanced tree."""
    while len(rows) > 1:
        rows = _pairwise(lambda a, b: a if a is b else emit.least(a, b), rows)
    return rows[0]


@intrinsic(lambda tile, _: tile.dtype, TILE, SPAN)
def column_minima(emit: Emitter, tile: Tile, y: Span) -> Vector:
    """Compute, in lane s, the least `tile[t][s] + y[t]`."""
    terms = _splats(emit, y, len(emit.types[0]), emit.returns.lanes)
    return _least(emit, list(map(emit.builder.fadd, _rows(emit, tile), terms)))


@intrinsic(lambda y: types.UniTuple(types.VectorType(y.dtype, y.lanes), 4), SPAN)
def splats_4(emit: Emitter, y: Span) -> Tile:
    """Make a tile whose row t has `y[t]` in every lane."""
    return types.pack_array(emit.builder, _splats(emit, y, 4, emit.types[0].lanes))


@intrinsic(lambda vector: types.UniTuple(vector, 4), VECTOR)
def first_four(emit: Emitter, vector: Vector) -> Tile:
    """Make a tile whose row t has the vector's lane t in every lane."""
    return types.pack_array(emit.builder, [emit.shuffle(vector, vector, [t] * vector.type.count) for t in range(4)])


@intrinsic(first_of, TILE, TILE)
def sums(emit: Emitter, tile: Tile, other: Tile) -> Tile:
    """Add two tiles."""
    return types.pack_array(emit.builder, list(map(emit.builder.fadd, _rows(emit, tile), _rows(emit, other))))


@intrinsic(lambda tile: tile.dtype, TILE)
def least_row(emit: Emitter, tile: Tile) -> Vector:
    """Take the minimum of a tile's rows, lane by lane."""
    return _least(emit, _rows(emit, tile))


@intrinsic(nothing, SPAN, INTEGER, VECTOR)
def put_four(emit: Emitter, target: Span, at: Any, vector: Vector) -> None:
    """Store the first four lanes."""
    emit.builder.store(emit.shuffle(vector, vector, [0, 1, 2, 3]), emit.address(target, at, 4), align=4)


@intrinsic(first_of, TILE, VECTOR)
def added(emit: Emitter, tile: Tile, x: Vector) -> Tile:
    """Add `x` to each row."""
    return types.pack_array(emit.builder, [emit.builder.fadd(row, x) for row in _rows(emit, tile)])


@intrinsic(first_of, TILE, TILE)
def least_rows(emit: Emitter, tile: Tile, other: Tile) -> Tile:
    """Take the minimum of two tiles."""
    return types.pack_array(emit.builder, list(map(emit.least, _rows(emit, tile), _rows(emit, other))))


@intrinsic(lambda tile: tile.dtype, TILE)
def row_minima(emit: Emitter, tile: Tile) -> Vector:
    """Compute, in lane t, the least lane of row t. Lanes past the rows hold leftovers.

    Rows are folded together in pairs, which takes 3 operations per row where folding each alone takes 8.
    """
    lanes = emit.returns.lanes
    rows = _rows(emit, tile)
    minima = _row_minima(emit, rows, 4)
    available = lanes_of_register(emit, emit.returns.dtype)
    for wide in (8, 16)[: lanes // 8]:
        fits = emit.builder.icmp_signed(">=", available, available.type(wide))
        minima = emit.builder.select(fits, _row_minima(emit, rows, wide), minima)
    return minima


def _row_minima(emit: Emitter, rows: list[Vector], lanes: int) -> Vector:
    """Fold the rows for registers of this many lanes. A row's own registers go first, as that takes no shuffles."""
    whole = rows[0].type.count
    rows = [
        _least(emit, [emit.shuffle(row, row, list(range(first, first + lanes))) for first in range(0, whole, lanes)])
        for row in rows
    ]
    within = [([0, 4, 1, 5], [2, 6, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])]
    steps = [
        [[q + k % 4 + lanes * (k // 4) for q in range(0, lanes, 4) for k in half] for half in step] for step in within
    ]
    steps += [[[4 * quarter + k for quarter in half for k in range(4)] for half in step] for step in _ACROSS[lanes]]
    for picks in steps:
        rows = _pairwise(lambda a, b: emit.least(*(emit.shuffle(a, b, half) for half in picks)), rows)  # noqa: B023
    while rows[0].type.count < whole:
        rows = _pairwise(lambda a, b: emit.shuffle(a, b, list(range(2 * a.type.count))), rows)
    return rows[0]


@intrinsic(first_of, TILE)
def transposed(emit: Emitter, tile: Tile) -> Tile:
    """Transpose four rows of four lanes."""
    rows = _rows(emit, tile)
    for _ in range(2):
        rows = [emit.shuffle(rows[k], rows[k + 2], picks) for k in (0, 1) for picks in ([0, 4, 1, 5], [2, 6, 3, 7])]
    return types.pack_array(emit.builder, rows)
