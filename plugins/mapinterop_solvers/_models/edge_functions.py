"""The edges' functions as the kernels store them: repeated tables once, and functions of the distance as such."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import Annotated, Any, TypeAlias

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import greater, lesser
from _mapinterop_runtime.signatures import Int64s, OneOf
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.budget import CACHED_ENTRIES, SOFT_ENTRIES
from mapinterop_solvers._models.formulas import POTTS, formula_cost
from mapinterop_solvers._models.indices import first_of_equals
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import (
    DISTANCE,
    DISTANCE_WITH_CHEAP_FAR,
    HEAD,
    LINEAR_DISTANCE,
    LONG_ROW,
    QUADRATIC_DISTANCE,
    TABLE,
    Lanes,
    Reals,
    aligned_zeros,
    row_stride,
)
from mapinterop_solvers._runtime.vectors import span

_FUNCTION = np.dtype(
    [
        ("at", "i8"),
        ("place", "i8"),
        ("rows", "i4"),
        ("columns", "i4"),
        ("radius", "i4"),
        ("kind", "u1"),
        ("pool", "u1"),
        ("transposed", "?"),
        ("form", "u1"),
        ("hard", "?"),
        ("symmetric", "?"),
    ]
)
_Functions: TypeAlias = Annotated[Array, _FUNCTION]
_Pool: TypeAlias = Annotated[Array, OneOf("pool", np.float32, np.float64)]
_PoolBits: TypeAlias = Annotated[Array, OneOf("pool", np.uint32, np.uint64)]
_WIDEST_WINDOW = 48  # beyond this radius, an envelope is faster than trying every distance with vectors
_ROUNDING_STEP = 2.0**-149  # the least float32
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


class EdgeFunctions:
    """Sets `table`, `form` and `hard` of the edge records, and makes the array that they point into."""

    def __init__(
        self, lowered: LoweredModel, edges: Array, order: Array, transposed: Array, lanes: int, prefers_tables: bool
    ) -> None:
        """Record i is the lowered model's edge `order[i]`; `transposed[i]` says that its first variable is u."""
        self._pools, self._lanes = lowered.pools, lanes
        self._functions, which = _distinct_functions(lowered, order, transposed)
        checkpoint()
        parametric = self._functions["kind"] >= POTTS
        fits = np.maximum(self._functions["rows"], self._functions["columns"]) <= lanes
        prefers_tables = prefers_tables and self._sizes()[which].sum() <= SOFT_ENTRIES
        few = self._sizes()[parametric & fits].sum() <= CACHED_ENTRIES or lanes <= 4
        for pool, members in self._by_pool():
            _survey(pool, pool.view(f"u{pool.itemsize}"), self._functions, members, lanes, bool(few))
        self.digest = digest_of(self._functions["place"][which])
        self._undo_rare_distances(which, parametric)
        if prefers_tables:
            self._functions["form"] = TABLE
        twins = first_of_equals(self._functions["place"], *_layout_keys(self._functions))
        for pool, members in self._by_pool():
            _confirm(pool, self._functions, members, twins)
        which = self._keep(twins)[which]

        # Long rows start on a cache line; they come first, so that no gaps are needed for that.
        order = np.argsort((self._functions["columns"] < LONG_ROW) | (self._functions["form"] != TABLE), kind="stable")
        places = offsets_of(self._sizes()[order])
        self._functions["place"][order], self.entries = places[:-1], int(places[-1])
        for field, name in (("table", "place"), ("form", "form"), ("hard", "hard"), ("symmetric", "symmetric")):
            edges[field] = self._functions[name][which]

    def tables(self, dtype: np.dtype[Any]) -> Array:
        """All functions in this precision, rounded down."""
        widest = self._functions["columns"].max(initial=0, where=self._functions["form"] == TABLE)
        tables = aligned_zeros(self.entries + 4 * (int(widest) + self._lanes), dtype)  # strips of rows overrun the last
        for pool, members in self._by_pool():
            _fill(pool, self._functions, members, tables, (True,) * self._lanes)
        return tables

    def _undo_rare_distances(self, which: Array, parametric: Array) -> None:
        """A few tables that happen to depend on the distance alone are not worth the slower kernels."""
        f = self._functions
        is_distance = f["form"] != TABLE
        if is_distance.any() and not (is_distance & parametric).any():
            entries = np.bincount(which, minlength=len(f)) * f["rows"] * f["columns"]
            if entries[is_distance].sum() < entries.sum() / 4:
                f["form"] = TABLE

    def _keep(self, first: Array) -> Array:
        """Drop each function whose `first` is another, and return the new index of each."""
        kept = first == np.arange(len(first))
        if not kept.all():
            self._functions = self._functions[kept]
        return np.asarray((np.cumsum(kept) - 1)[first])

    def _sizes(self) -> Array:
        f = self._functions
        strides = np.where(f["columns"] < LONG_ROW, f["columns"], -(-f["columns"] // self._lanes) * self._lanes)
        return np.where(f["form"] == TABLE, f["rows"].astype(np.int64) * strides, HEAD + f["radius"])

    def _by_pool(self) -> Iterator[tuple[Array, Array]]:
        for index, pool in enumerate(self._pools):
            if len(members := np.flatnonzero(self._functions["pool"] == index)):
                yield pool, members


def _distinct_functions(lowered: LoweredModel, order: Array, transposed: Array) -> tuple[Array, Array]:
    """A record for each function in each shape and direction that it is used in, and each edge's record."""
    source, counts = lowered.edges, lowered.label_counts.astype(np.int32)
    first, second = counts[source.first[order]], counts[source.second[order]]
    columns = {
        "at": source.at[order],
        "kind": source.kinds[order],
        "pool": source.pools[order],
        "rows": np.where(transposed, second, first),
        "columns": np.where(transposed, first, second),
        "transposed": transposed,
    }
    twins = first_of_equals(columns["at"], *_layout_keys(columns))
    leads = twins == np.arange(len(twins))
    functions = np.zeros(np.count_nonzero(leads), _FUNCTION)
    for name, column in columns.items():
        functions[name] = column if len(functions) == len(twins) else column[leads]
    return functions, (np.cumsum(leads) - 1)[twins]


def _layout_keys(f: Any) -> tuple[Array, Array]:
    return f["rows"].astype(np.int64) << 32 | f["columns"], f["pool"] * 16 + f["kind"] * 2 + f["transposed"]


def digest_of(values: Array) -> int:
    """A quick checksum. It tells costs apart, and is no guard against a forger."""
    words = values.view(f"u{values.itemsize}")
    return hash((int(words.sum()), int(words[::2].sum()), int(words[::3].sum()), int(words[::7].sum())))


@inline
def _is_parametric(f: Any) -> bool:
    return f.kind >= POTTS  # type: ignore[no-any-return]


@inline
def _entry(pool: Array, f: Any, row: int, column: int) -> float:
    if not _is_parametric(f):
        return 1.0 * pool[f.at + (column * f.rows + row if f.transposed else row * f.columns + column)]  # type: ignore[no-any-return]
    return formula_cost(int(f.kind), 1.0 * pool[f.at], 1.0 * pool[f.at + 1], abs(row - column))


@inline
def _at_distance(pool: Array, f: Any, distance: int) -> float:
    return _entry(pool, f, 0, distance) if distance < f.columns else _entry(pool, f, distance, 0)


@inline
def _depends_on_distance(pool: Array, f: Any) -> bool:
    for row in range(f.rows):
        for column in range(f.columns):
            if _entry(pool, f, row, column) != _at_distance(pool, f, abs(row - column)):
                return False
    return True


@inline
def _is_symmetric(pool: Array, f: Any) -> bool:
    for row in range(0 if _is_parametric(f) else f.rows):
        for column in range(row):
            if pool[f.at + row * f.rows + column] != pool[f.at + column * f.rows + row]:
                return False
    return True


@inline
def _measure_distance(pool: Array, f: Any) -> None:
    radius = greater(greater(f.rows, f.columns) - 1, 1)
    far = _at_distance(pool, f, lesser(radius, greater(f.rows, f.columns) - 1))
    while radius > 1 and _at_distance(pool, f, radius - 1) == far:
        radius -= 1
    weight = _at_distance(pool, f, 1) if radius > _WIDEST_WINDOW else 0.0
    linear = quadratic = 1e-30 < weight < inf  # a smaller one could lose its digits in float32
    cheap_far, f.hard = False, far == inf
    for distance in range(radius):
        cost = _at_distance(pool, f, distance)
        linear, quadratic = (
            linear & (cost == weight * distance),
            quadratic & (cost == weight * (1.0 * distance * distance)),
        )
        cheap_far, f.hard = cheap_far | (cost > far), f.hard | (cost == inf)
    # An envelope goes on past the radius, which is right only if the far cost is no more than it gives there.
    if not cheap_far and linear and far <= weight * radius:
        f.form = LINEAR_DISTANCE
    elif not cheap_far and quadratic and far <= weight * (1.0 * radius * radius):
        f.form = QUADRATIC_DISTANCE
    else:
        f.form = DISTANCE_WITH_CHEAP_FAR if cheap_far else DISTANCE
    f.radius = radius


@stored_kernel
def _survey(pool: _Pool, bits: _PoolBits, functions: _Functions, members: Int64s, lanes: int, few_small: bool) -> None:
    """Choose each function's form, and leave a hash of its content in `place`."""
    work = 0
    for k in range(len(members)):
        member = members[k]
        f = functions[member]
        fits, parametric = greater(f.rows, f.columns) <= lanes, _is_parametric(f)
        if parametric or (not fits and _depends_on_distance(pool, f)):
            _measure_distance(pool, f)
            slower = f.form <= DISTANCE_WITH_CHEAP_FAR and 2 * f.radius > lesser(f.rows, f.columns)
            if (fits and few_small) if parametric else slower:
                f.form = TABLE
        f.symmetric = f.rows == f.columns and _is_symmetric(pool, f)
        digest, hard = np.uint64(0), False
        for cell in range(2 if parametric else int(f.rows) * f.columns):
            word = np.uint64(bits[f.at + cell])
            digest += (word ^ word >> np.uint64(31)) * (np.uint64(2 * cell + 1) * np.uint64(0x9E3779B97F4A7C15))
            hard |= pool[f.at + cell] == inf
        work = paced(work + (4 * (f.rows + f.columns) if parametric else int(f.rows) * f.columns))
        f.place, f.hard = digest, f.hard if parametric else hard


@stored_kernel
def _confirm(pool: _Pool, functions: _Functions, members: Int64s, twins: Int64s) -> None:
    """Make a function its own twin if it differs from the one with the same hash."""
    for k in range(len(members)):
        member = members[k]
        f, twin_at = functions[member], functions[twins[member]].at
        if twins[member] != member:
            for cell in range(2 if _is_parametric(f) else int(f.rows) * f.columns):
                if pool[f.at + cell] != pool[twin_at + cell]:
                    twins[member] = member


@inline
def _store_below(tables: Array, at: int, cost: float) -> None:
    tables[at] = cost
    # Nearly half of all costs round up, so this is a choice and not a branch. The cap keeps 0 * inf out of it.
    tables[at] = cost - (tables[at] > cost) * (lesser(abs(cost), _LARGEST_SINGLE) * 2.0**-24 + _ROUNDING_STEP)


@stored_kernel
def _fill(pool: _Pool, functions: _Functions, members: Int64s, tables: Reals, lanes: Lanes) -> None:
    work = 0
    for k in range(len(members)):
        f = functions[members[k]]
        rows, columns, place = int(f.rows), int(f.columns), f.place
        if f.form != TABLE:
            tables[place] = f.radius
            for distance in range(f.radius + 1):
                cost = _at_distance(pool, f, lesser(distance, greater(rows, columns) - 1))
                _store_below(tables, place + (HEAD + distance if distance < f.radius else 1), cost)
            continue
        row_step, column_step = (1, rows) if f.transposed else (columns, 1)
        stride, parametric = row_stride(columns, span(tables, 0, lanes)), _is_parametric(f)
        for row in range(rows):
            source, at = f.at + row * row_step, place + row * stride
            end, work = at + columns, paced(work + 2 * columns)
            while at < end and parametric:
                _store_below(tables, at, _entry(pool, f, row, columns - end + at))
                at += 1
            while at < end:
                _store_below(tables, at, 1.0 * pool[source])
                source, at = source + column_step, at + 1
