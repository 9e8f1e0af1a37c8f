"""The one lowering of a model's factors. Potts and distance functions stay formulas, with evidence too."""

from __future__ import annotations

import math
import warnings

import numpy as np

from _mapinterop_runtime.arrays import MAX_TABLE_ORDER
from _mapinterop_runtime.indices import first_of_equals, ragged_range
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import MapinteropWarning
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, offsets_of, windows
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.energy import add_table_slices, factors_of, summed_unary_tables
from mapinterop_solvers._models.lowered import DERIVED, VALUES, VALUES32, Cliques, Edges, LoweredModel, Pool
from mapinterop_solvers._models.merging import merged
from mapinterop_solvers._models.rule_widths import rule_in
from mapinterop_solvers._models.slices import FREE, custom_slices, table_slices

_LABELS_AT_ONCE = 2**21


def lower(
    arrays: FactorArrays, budget: TableBudget, keep_single_labels: bool = False, warns: bool = True
) -> LoweredModel:
    """Sort a model's factors into unaries, edges and cliques. Every factor must have a variable.

    Factors on the same pair are merged, and variables with one possible label are taken out of their factors. With
    `keep_single_labels`, a variable that has only one label at all stays in them.
    """
    with np.errstate(over="ignore"):
        lowered = _Lowering(arrays, budget).run(keep_single_labels)
    if lowered.left_out and warns:
        has_rules = any(rule_in(function) is not None for function in arrays.custom)
        mend = (
            "the solver auto takes rules in full"
            if has_rules
            else "split them or state them as rules for better answers"
        )
        message = (
            f"{lowered.left_out} factors are too large for tables, so only local search takes them into account, and "
            f"the bound takes their least cost; {mend}"
        )
        warnings.warn(message, MapinteropWarning, stacklevel=2)
    return lowered


class _Lowering:
    """The growing parts of one lowered model."""

    def __init__(self, arrays: FactorArrays, budget: TableBudget) -> None:
        self._arrays = arrays
        self._counts = arrays.label_counts
        self._budget = budget
        self._constant = 0.0
        self._left_out = 0
        self._unary_at = offsets_of(self._counts)
        self._unaries = summed_unary_tables(arrays, self._unary_at)
        self._derived = Pool()
        self._clique_tables = Pool()
        self._edges = [Edges(*(np.empty(0, dtype) for dtype in ("i4", "i4", "u1", "u1", "i8", "i4")))]
        self._cliques: list[tuple[Array, bool, Array, Array]] = []

    def run(self, keep_single_labels: bool) -> LoweredModel:
        """Sum up the unaries, fix the variables with one label unless told to keep them, and sort the other factors."""
        arrays = self._arrays
        orders = np.diff(self._arrays.scope_at)
        for batch in arrays.batches(np.flatnonzero((orders == 1) & (arrays.kinds > Kind.TABLE32))):
            checkpoint()
            self._add_tables(batch.factors, batch.scopes, arrays.tables(batch), slice(None))
        self._fixed = fixed = self._fixed_labels(keep_single_labels)
        any_fixed = (fixed != FREE).any()
        for kind, factors, scopes in arrays.by_order(np.flatnonzero(orders > 1)):
            checkpoint()
            if kind == Kind.CUSTOM or any_fixed:
                self._add(kind, factors, scopes, fixed[scopes])
            else:
                self._add_whole(kind, factors, scopes)
        edges = Edges(*map(np.concatenate, zip(*self._edges, strict=True)))
        self._edges.clear()
        edges = merged(edges, arrays, self._derived, self._budget)
        return LoweredModel(
            arrays=arrays,
            constant=self._constant,
            unary_at=self._unary_at,
            unaries=self._unaries,
            edges=edges,
            cliques=self._joined_cliques(),
            derived=self._derived.whole(),
            left_out=self._left_out,
            budget=self._budget,
        )

    def _fixed_labels(self, keep_single_labels: bool) -> Array:
        """Find each variable's label if its unary allows only one, and else FREE."""
        allowed = self._unaries < np.inf
        starts = self._unary_at[:-1]
        is_fixed = (self._counts if allowed.all() else np.add.reduceat(allowed, starts, dtype=np.int64)) == 1
        if keep_single_labels:
            is_fixed &= self._counts > 1
        fixed = np.full(len(starts), FREE)
        if is_fixed.any():
            fixed[is_fixed] = np.flatnonzero(allowed & np.repeat(is_fixed, self._counts)) - starts[is_fixed]
        return fixed

    def _add(self, kind: Kind, factors: Array, scopes: Array, labels: Array) -> None:
        """Add factors of one kind and order, each in the way that its free variables allow. `labels` has the fixed."""
        free_counts = np.count_nonzero(labels == FREE, axis=1)
        has_few_free = free_counts <= 1
        self._add_unaries_and_constants(kind, factors[has_few_free], scopes[has_few_free], labels[has_few_free])
        stays_whole = ~has_few_free & (kind != Kind.CUSTOM) & ((free_counts == scopes.shape[1]) | (kind > Kind.TABLE32))
        self._add_whole(kind, factors[stays_whole], scopes[stays_whole])
        factors, scopes, labels = (column[~has_few_free & ~stays_whole] for column in (factors, scopes, labels))
        for _, rows in group_rows(self._counts[scopes] * np.where(labels == FREE, 1, -1)):
            self._add_slices(kind, factors[rows], scopes[rows], labels[rows])

    def _add_unaries_and_constants(self, kind: Kind, factors: Array, scopes: Array, labels: Array) -> None:
        """Add factors with at most one free variable, in one go for all label counts."""
        has_free = (labels == FREE).any(axis=1)
        self._constant += float(self._arrays.costs(kind, *(c[~has_free] for c in (factors, scopes, labels))).sum())
        factors = factors[has_free]
        scopes = scopes[has_free]
        labels = labels[has_free]
        if kind <= Kind.TABLE32:
            add_table_slices(factors_of(self._arrays), factors, self._fixed, self._unary_at, self._unaries)
            return
        variables = scopes[labels == FREE]
        step = 1 + _LABELS_AT_ONCE // (scopes.shape[1] * int(self._counts[variables].max(initial=1)))
        for first in range(0, len(factors), step):
            checkpoint()
            counts = self._counts[variables[first : first + step]]
            factor_of_label = first + np.repeat(np.arange(len(counts)), counts)
            own_labels = ragged_range(np.zeros_like(counts), counts)
            filled = np.where(labels[factor_of_label] == FREE, own_labels[:, None], labels[factor_of_label])
            costs = self._arrays.costs(kind, factors[factor_of_label], scopes[factor_of_label], filled)
            np.add.at(self._unaries, self._unary_at[variables[factor_of_label]] + own_labels, costs)

    def _add_whole(self, kind: Kind, factors: Array, scopes: Array) -> None:
        """Add tables and formulas as they are. A fixed variable in one is held to its label by its unary."""
        arrays = self._arrays
        at = self._arrays.function_at[factors]
        if len(factors) == 0:
            return
        if scopes.shape[1] == 2:
            is_narrow = kind == Kind.TABLE32
            self._add_edges(factors, scopes, Kind.TABLE if is_narrow else kind, VALUES32 if is_narrow else VALUES, at)
        elif kind == Kind.POTTS:
            self._cliques.append((scopes, True, self._clique_tables.add(windows(arrays.values, 2)[at]), factors))
        else:
            for shape, rows in group_rows(self._counts[scopes]):
                distinct, which = np.unique(at[rows], return_inverse=True)
                tables = windows(arrays.pool(kind), math.prod(shape))[distinct]
                self._add_tables(factors[rows], scopes[rows], tables, which)

    def _add_slices(self, kind: Kind, factors: Array, scopes: Array, labels: Array) -> None:
        """Make tables over the free variables, for factors of one shape with those on the same axes.

        Equal slices are made once. If the tables do not fit, a custom function is left out, and any other stays whole.
        """
        free = labels[0] == FREE
        shape = tuple(self._counts[scopes[0]].tolist())
        equals = first_of_equals(self._arrays.function_at[factors], *labels[:, ~free].T)
        firsts, which = np.unique(equals, return_inverse=True)
        entries = len(firsts) * float(self._counts[scopes[0, free]].prod(dtype=np.float64))
        tables = None
        if free.sum() <= MAX_TABLE_ORDER and self._budget.allows(entries):
            if kind == Kind.CUSTOM:
                tables = custom_slices(self._arrays, factors[firsts], scopes[firsts], labels[firsts])
            else:
                tables = table_slices(self._arrays, kind, factors[firsts], shape, labels[firsts])
        if tables is not None:
            self._budget.take(entries)
            self._add_tables(factors, scopes[:, free], tables, which)
        elif kind == Kind.CUSTOM:
            least = np.array(
                [self._arrays.custom[at].lower_bound(shape) for at in self._arrays.function_at[factors[firsts]]]
            )
            self._constant += -math.inf if least.min() == -math.inf else float(least[which].sum())
            self._left_out += len(factors)
        else:
            self._add_whole(kind, factors, scopes)

    def _add_tables(self, factors: Array, scopes: Array, tables: Array, which: Array | slice) -> None:
        """Add new tables as unaries, edges or cliques. `which` picks each factor's table."""
        if scopes.shape[1] == 1:
            cells = self._unary_at[scopes] + np.arange(tables.shape[1])
            np.add.at(self._unaries, cells.ravel(), tables[which].ravel().astype(np.float64, copy=False))
        elif scopes.shape[1] == 2:
            self._add_edges(factors, scopes, Kind.TABLE, DERIVED, self._derived.add(tables)[which])
        else:
            self._cliques.append((scopes, False, self._clique_tables.add(tables)[which], factors))

    def _add_edges(self, factors: Array, scopes: Array, kind: Kind, pool: int, at: Array) -> None:
        kinds = np.full(len(at), kind, "u1")
        pools = np.full(len(at), pool, "u1")
        self._edges.append(Edges(scopes[:, 0], scopes[:, 1], kinds, pools, at, factors.astype("i4")))

    def _joined_cliques(self) -> Cliques:
        nothing = [np.empty(0, np.int64)]
        groups = self._cliques
        return Cliques(
            scope_at=offsets_of(np.concatenate(nothing + [np.full(len(s), s.shape[1]) for s, *_ in groups])),
            variables=np.concatenate(nothing + [scopes.ravel() for scopes, *_ in groups]),
            potts=np.concatenate([np.empty(0, bool)] + [np.full(len(at), potts) for _, potts, at, _ in groups]),
            at=np.concatenate(nothing + [at for _, _, at, _ in groups]),
            factors=np.concatenate(nothing + [factors for *_, factors in groups]),
            tables=self._clique_tables.whole(),
        )
