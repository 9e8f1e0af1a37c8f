"""The edges' functions as the kernels store them: repeated tables once, and functions of the distance as such."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from _mapinterop_runtime.indices import first_of_equals
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.budget import CACHED_ENTRIES, SOFT_ENTRIES
from mapinterop_solvers._models.formulas import POTTS
from mapinterop_solvers._models.lowered import DERIVED, VALUES32, LoweredModel
from mapinterop_solvers._models.packed import (
    HEAD,
    LONG_ROW,
    SINGLE,
    TABLE,
    aligned_empty,
)
from mapinterop_solvers._models.table_copies import SQUARE, WIDE, fill
from mapinterop_solvers._models.table_summary import LANES
from mapinterop_solvers._models.table_survey import FUNCTION, confirm_twins, survey
from mapinterop_solvers._runtime.slicing import in_slices

# About so many of a table's entries are enough to tell its form.
_FIRST_ENTRIES = 64
_NO_LONG_ROWS = 2**31
_ROWS_OVERRUN = 5  # kernels read tiles and strips whole, and so up to this many rows and a vector past a table


class EdgeFunctions:
    """Gives the edge records their functions, in two steps: `choose_forms`, and `laid_out` for each precision."""

    def __init__(
        self, lowered: LoweredModel, order: Array, first_is_u: Array, fingerprints: Array, lanes: int, threads: int
    ) -> None:
        """Record i is the lowered model's edge `order[i]`. The fingerprints are by factor."""
        self._pools = lowered.pools
        self._lanes = lanes
        self._threads = threads
        self._functions, self._which = _distinct_functions(lowered, order, first_is_u[order], fingerprints)
        checkpoint()

    def choose_forms(self, edges: Array, prefers_tables: bool) -> None:
        """Set `form`, `hard` and `symmetric`, and keep one of each set of equal functions."""
        which = self._which
        lanes = self._lanes
        functions = self._functions
        sizes = self._sizes(_NO_LONG_ROWS)
        parametric = functions["kind"] >= POTTS
        fits = np.maximum(functions["rows"], functions["columns"]) <= lanes
        prefers_tables = prefers_tables and sizes[which].sum() <= SOFT_ENTRIES
        few = bool(sizes[parametric & fits].sum() <= CACHED_ENTRIES or lanes <= 4)
        self._in_slices(
            lambda pool, members: survey(pool, functions, members, lanes, few, LANES),
            np.where(functions["pool"] == DERIVED, sizes, _FIRST_ENTRIES),
        )
        self.digest = digest_of(functions["fingerprint"][which])
        self._undo_rare_distances(which, parametric)
        if prefers_tables:
            functions["form"] = TABLE
        twins = first_of_equals(functions["fingerprint"], *_layout_keys(functions))
        has_twin = twins != np.arange(len(functions))
        self._in_slices(lambda pool, members: confirm_twins(pool, functions, members, twins), sizes * has_twin)
        self._which = self._keep(twins)[which].astype(np.int32)
        self.entries = int(self._sizes(LONG_ROW).sum())
        for field in ("form", "hard", "symmetric"):
            edges[field] = self._functions[field][self._which]

    def laid_out(self, edges: Array, dtype: np.dtype[Any], may_borrow: bool) -> tuple[Array, int]:
        """Set each record's `table`. Returns the array that those count from, and the length of a padded row.

        The model's own float32 tables are borrowed where they lie. The others are copied, and rounded down.
        """
        functions = self._functions
        lender = self._pools[VALUES32]
        is_borrowed = self._borrowable() if may_borrow and dtype == SINGLE else np.zeros(len(functions), bool)
        long_row = _NO_LONG_ROWS if is_borrowed.any() else LONG_ROW
        sizes = self._sizes(long_row) * ~is_borrowed
        strides = self._strides(long_row)
        # Long rows start on a cache line; they come first, so that no gaps are needed for that.
        is_long = (functions["columns"] >= long_row) & (functions["form"] == TABLE)
        long_at = offsets_of(sizes * is_long)
        other_at = offsets_of(sizes * ~is_long)
        overrun = _ROWS_OVERRUN * int(strides.max(initial=0, where=functions["form"] == TABLE)) + 2 * self._lanes
        tables = aligned_empty(int(long_at[-1] + other_at[-1]) + overrun, dtype)
        tables[-overrun:] = 0
        functions["place"] = np.where(is_long, long_at[:-1], long_at[-1] + other_at[:-1])
        self._in_slices(lambda pool, members: fill(pool, functions, members, strides, tables, WIDE, SQUARE), sizes)
        # Kernels check no bounds, so an offset from one array can lead into another.
        lender_at = (lender.ctypes.data - tables.ctypes.data) // SINGLE.itemsize
        edges["table"] = np.where(is_borrowed, lender_at + functions["at"], functions["place"])[self._which]
        return tables, long_row

    def _borrowable(self) -> Array:
        """Tell which functions kernels can read where they lie, among the model's float32 values."""
        functions = self._functions
        lender = self._pools[VALUES32]
        ends = (
            functions["at"]
            + (functions["rows"] + _ROWS_OVERRUN) * functions["columns"].astype(np.int64)
            + 2 * self._lanes
        )
        is_as_stored = (functions["pool"] == VALUES32) & (functions["form"] == TABLE) & ~functions["transposed"]
        return np.asarray(is_as_stored & (ends <= len(lender)) & lender.flags.aligned)

    def _undo_rare_distances(self, which: Array, parametric: Array) -> None:
        """Keep a few tables that happen to depend on the distance as tables, for the faster kernels."""
        functions = self._functions
        is_distance = functions["form"] != TABLE
        if is_distance.any() and not (is_distance & parametric).any():
            entries = np.bincount(which, minlength=len(functions)) * functions["rows"] * functions["columns"]
            if entries[is_distance].sum() < entries.sum() / 4:
                functions["form"] = TABLE

    def _keep(self, first: Array) -> Array:
        """Drop each function whose `first` is another, and return the new index of each."""
        kept = first == np.arange(len(first))
        if not kept.all():
            self._functions = self._functions.take(np.flatnonzero(kept))
        return np.asarray((np.cumsum(kept) - 1)[first])

    def _strides(self, long_row: int) -> Array:
        columns = self._functions["columns"].astype(np.int64)
        return np.asarray(np.where(columns < long_row, columns, columns + self._lanes - 1 & -self._lanes))

    def _sizes(self, long_row: int) -> Array:
        """Count the numbers that each function takes in the kernels' layout."""
        functions = self._functions
        return np.asarray(
            np.where(
                functions["form"] == TABLE, functions["rows"] * self._strides(long_row), HEAD + functions["radius"]
            )
        )

    def _in_slices(self, work: Callable[[Array, Array], None], sizes: Array) -> None:
        """Call `work(pool, members)` on all threads, for the functions whose size is not 0."""
        for index, pool in enumerate(self._pools):
            if len(pool) and len(members := np.flatnonzero((self._functions["pool"] == index) & (sizes > 0))):
                in_slices(lambda some: work(pool, members[some]), sizes[members], self._threads)  # noqa: B023


def _distinct_functions(
    lowered: LoweredModel, order: Array, transposed: Array, fingerprints: Array
) -> tuple[Array, Array]:
    """Make a record for each function in each shape and direction that it is used in, and give each edge's."""
    source = lowered.edges
    counts = lowered.label_counts.astype(np.int32)
    first = counts[source.first[order]]
    second = counts[source.second[order]]
    columns = {
        "at": source.at[order],
        "fingerprint": fingerprints[source.factors[order]],
        "kind": source.kinds[order],
        "pool": source.pools[order],
        "rows": np.where(transposed, second, first),
        "columns": np.where(transposed, first, second),
        "transposed": transposed,
    }
    twins = first_of_equals(columns["at"], *_layout_keys(columns))
    leads = twins == np.arange(len(twins))
    records = np.zeros(np.count_nonzero(leads), FUNCTION)
    for name, column in columns.items():
        records[name] = column if len(records) == len(twins) else column[leads]
    return records, (np.cumsum(leads) - 1)[twins]


def _layout_keys(functions: Any) -> tuple[Array, Array]:
    """Encode the shape, the pool, the kind and the direction, in which two functions must agree to be one."""
    return functions["rows"].astype(np.int64) << 32 | functions["columns"], functions["pool"] * 16 + functions[
        "kind"
    ] * 2 + functions["transposed"]


def digest_of(values: Array) -> int:
    """Compute a quick hash of an array. It tells costs apart, and is no guard against a forger."""
    words = values.view(f"u{values.itemsize}")
    return hash((int(words.sum()), int(words[::2].sum()), int(words[::3].sum()), int(words[::7].sum())))
