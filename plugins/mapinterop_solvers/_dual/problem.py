"""A model sorted into what message passing needs: one unary per variable, edges and cliques. Energies are unchanged."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, MapinteropWarning
from mapinterop.plugin import Array, Batch, FactorArrays, Kind, group_rows, offsets_of

DERIVED = Kind.CUSTOM  # as an edge's kind: a table in `Problem.derived`

_EXPANSION_BUDGET = 2**27  # table entries, for all cliques that are formulas
_LARGEST_REWRITE = 2**16  # entries; a larger parametric function is not worth a table just to merge or slice it


class Edges(NamedTuple):
    """A table has an axis for `first` and one for `second`. `factors` says where in the model each came from."""

    first: Array
    second: Array
    kinds: Array
    at: Array
    factors: Array


class Cliques(NamedTuple):
    scope_at: Array
    variables: Array
    potts: Array
    at: Array
    factors: Array
    tables: Array


@dataclass(frozen=True)
class Problem:
    """`constant` includes the least cost of any factor too large to take part, so bounds hold for the model."""

    arrays: FactorArrays
    constant: float
    unary_at: Array
    unaries: Array
    edges: Edges
    cliques: Cliques
    derived: Array

    @property
    def label_counts(self) -> Array:
        return self.arrays.label_counts


def sort_factors(model: FactorGraph, keep_single_labels: bool = False) -> Problem:
    """Factors on the same pair are merged, and variables with one possible label are taken out of their factors."""
    with np.errstate(over="ignore"):
        return _Sorter(model.arrays, keep_single_labels).problem()


def ragged_range(starts: Array, sizes: Array) -> Array:
    """The ranges of these sizes from these starts, one after the other."""
    offsets = offsets_of(sizes)
    return np.asarray(np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1]))


def first_of_equals(*keys: Array) -> Array:
    """For each position, the first position where all keys are the same as there."""
    order = np.lexsort(keys)
    opens = np.zeros(len(order), bool)
    opens[:1] = True
    for key in keys:
        opens[1:] |= np.diff(key[order]) != 0
    first = np.empty(len(order), np.int64)
    first[order] = order[opens][np.cumsum(opens) - 1]
    return first


class _Pool:
    def __init__(self) -> None:
        self._pieces = [np.empty(0)]
        self._size = 0

    def add(self, tables: Array) -> Array:
        """Store tables that lie along axis 0, and return where each starts."""
        self._pieces.append(tables.astype(np.float64, copy=False).ravel())
        self._size += tables.size
        return np.asarray(self._size - tables[0].size * np.arange(len(tables), 0, -1))

    def whole(self) -> Array:
        self._pieces = [np.concatenate(self._pieces)]
        self._pieces[0].flags.writeable = False
        return self._pieces[0]


class _Sorter:
    def __init__(self, arrays: FactorArrays, keep_single_labels: bool) -> None:
        self._arrays, self._counts = arrays, arrays.label_counts
        self._constant = 0.0
        self._unary_at = offsets_of(self._counts)
        self._unaries = np.zeros(self._unary_at[-1])
        self._derived, self._clique_tables = _Pool(), _Pool()
        self._edges = [Edges(*(np.empty(0, dtype) for dtype in ("i4", "i4", "u1", "i8", "i4")))]
        self._cliques: list[tuple[Array, bool, Array, Array]] = []
        self._budget, self._left_out = _EXPANSION_BUDGET, 0

        orders = np.diff(arrays.scope_at)
        for batch in arrays.batches(np.flatnonzero(orders < 2)):
            self._add_tables(batch.factors, batch.scopes, arrays.tables(batch))
        fixed = self._fixed_labels(keep_single_labels)
        for kind, factors, scopes in arrays.by_order(np.flatnonzero(orders >= 2)):
            sliced = (fixed[scopes] >= 0).any(axis=1)
            if kind > Kind.TABLE32 and sliced.any():
                sliced &= np.where(fixed[scopes] < 0, self._counts[scopes], 1.0).prod(axis=1) <= _LARGEST_REWRITE
            self._add_slices(kind, factors[sliced], scopes[sliced], fixed)
            self._add_whole(kind, factors[~sliced], scopes[~sliced])
        if self._left_out:
            message = (
                f"{self._left_out} factors are too large for tables, so they count in the energy but do not guide the "
                "search, and the bound takes their least cost; split them to get better answers"
            )
            warnings.warn(message, MapinteropWarning, stacklevel=2)

    def problem(self) -> Problem:
        edges = Edges(*map(np.concatenate, zip(*self._edges, strict=True)))
        self._edges.clear()
        edges = self._merged(edges)
        nothing = [np.empty(0, np.int64)]
        orders = np.concatenate(nothing + [np.full(len(scopes), scopes.shape[1]) for scopes, *_ in self._cliques])
        cliques = Cliques(
            scope_at=offsets_of(orders),
            variables=np.concatenate(nothing + [scopes.ravel() for scopes, *_ in self._cliques]),
            potts=np.concatenate(nothing + [np.full(len(at), potts) for _, potts, at, _ in self._cliques]),
            at=np.concatenate(nothing + [at for _, _, at, _ in self._cliques]),
            factors=np.concatenate(nothing + [factors for *_, factors in self._cliques]),
            tables=self._clique_tables.whole(),
        )
        return Problem(
            self._arrays, self._constant, self._unary_at, self._unaries, edges, cliques, self._derived.whole()
        )

    def _fixed_labels(self, keep_single_labels: bool) -> Array:
        """The only label that a variable's unary allows, or -1."""
        allowed, starts = self._unaries < np.inf, self._unary_at[:-1]
        is_fixed = np.add.reduceat(allowed, starts, dtype=np.int64) == 1
        if keep_single_labels:
            is_fixed &= self._counts > 1
        fixed = np.full(len(starts), -1)
        fixed[is_fixed] = np.flatnonzero(allowed & np.repeat(is_fixed, self._counts)) - starts[is_fixed]
        return fixed

    def _add_tables(self, factors: Array, scopes: Array, tables: Array) -> None:
        order = scopes.shape[1]
        if order == 0:
            self._constant += float(tables.sum(dtype=np.float64))
        elif order == 1:
            cells = self._unary_at[scopes] + np.arange(tables.shape[1])
            np.add.at(self._unaries, cells.ravel(), tables.ravel().astype(np.float64, copy=False))
        elif order == 2:
            self._add_edges(factors, scopes, DERIVED, self._derived.add(tables))
        else:
            self._cliques.append((scopes, False, self._clique_tables.add(tables), factors))

    def _add_edges(self, factors: Array, scopes: Array, kind: Kind, at: Array) -> None:
        self._edges.append(Edges(scopes[:, 0], scopes[:, 1], np.full(len(at), kind, "u1"), at, factors.astype("i4")))

    def _add_slices(self, kind: Kind, factors: Array, scopes: Array, fixed: Array) -> None:
        order, one_free = scopes.shape[1], (fixed[scopes] < 0).sum(axis=1) == 1
        self._add_unary_slices(kind, factors[one_free], scopes[one_free], fixed)
        factors, scopes = factors[~one_free], scopes[~one_free]
        for key, rows in group_rows(np.where(fixed[scopes] < 0, self._counts[scopes], 0)):
            free = np.flatnonzero(key)
            shape = tuple(key[axis] for axis in free)
            size = math.prod(shape)
            for some in np.array_split(rows, min(len(rows), 1 + len(rows) * size * order // 2**22)):
                labels = np.repeat(fixed[scopes[some], None], size, axis=2).transpose(0, 2, 1).copy()
                labels[:, :, free] = np.indices(shape).reshape(len(shape), size).T
                each = np.repeat(some, size)
                costs = self._arrays.costs(kind, factors[each], scopes[each], labels.reshape(-1, order))
                self._add_tables(factors[some], scopes[some][:, free], costs.reshape(-1, *shape))

    def _add_unary_slices(self, kind: Kind, factors: Array, scopes: Array, fixed: Array) -> None:
        """The usual case, in one go for all label counts."""
        free = scopes[fixed[scopes] < 0]
        each = np.repeat(np.arange(len(free)), self._counts[free])
        own_labels, labels = ragged_range(np.zeros_like(free), self._counts[free]), fixed[scopes][each]
        labels[labels < 0] = own_labels
        costs = self._arrays.costs(kind, factors[each], scopes[each], labels)
        np.add.at(self._unaries, self._unary_at[free][each] + own_labels, costs)

    def _add_whole(self, kind: Kind, factors: Array, scopes: Array) -> None:
        arrays, at = self._arrays, self._arrays.function_at[factors]
        if len(factors) == 0:
            return
        if scopes.shape[1] == 2 and kind != Kind.CUSTOM:
            self._add_edges(factors, scopes, kind, at)
        elif kind == Kind.POTTS:
            self._cliques.append((scopes, True, self._clique_tables.add(arrays.values[at[:, None] + [0, 1]]), factors))
        else:
            for shape, rows in group_rows(self._counts[scopes]):
                self._add_shared_tables(Batch(factors[rows], scopes[rows], kind, shape))

    def _add_shared_tables(self, batch: Batch) -> None:
        distinct, firsts, which = np.unique(
            self._arrays.function_at[batch.factors], return_index=True, return_inverse=True
        )
        if batch.kind == Kind.CUSTOM and len(batch.shape) > 2:
            if (entries := len(distinct) * math.prod(batch.shape)) > self._budget or len(batch.shape) > 60:
                least = np.array([self._arrays.custom[at].lower_bound(batch.shape) for at in distinct])
                self._constant += -math.inf if least.min() == -math.inf else float(least[which].sum())
                self._left_out += len(which)
                return
            self._budget -= entries
        tables = self._arrays.tables(batch._replace(factors=batch.factors[firsts]))
        if len(batch.shape) == 2:
            self._add_edges(batch.factors, batch.scopes, DERIVED, self._derived.add(tables)[which])
        else:
            self._cliques.append((batch.scopes, False, self._clique_tables.add(tables)[which], batch.factors))

    def _merged(self, edges: Edges) -> Edges:
        """One edge for each pair, which gives a tighter relaxation than several."""
        pairs = np.minimum(edges.first, edges.second).astype(np.int64) << 32 | np.maximum(edges.first, edges.second)
        if (np.diff(np.sort(pairs)) != 0).all():
            return edges
        sizes = self._counts[edges.first] * self._counts[edges.second]
        stays_apart = (sizes > _LARGEST_REWRITE) & (edges.kinds > Kind.TABLE32) & (edges.kinds != DERIVED)
        leader = first_of_equals(np.where(stays_apart, -1 - np.arange(len(pairs)), pairs))
        members = np.flatnonzero(np.bincount(leader, minlength=len(leader))[leader] > 1)
        flipped = edges.first != edges.first[leader]
        derived = self._derived.whole()
        ends = np.column_stack([edges.first, edges.second])
        for shape, rows in group_rows(self._counts[ends[leader[members]]]):
            some = members[rows]
            leaders, which = np.unique(leader[some], return_inverse=True)
            sums = np.zeros((len(leaders), *shape))
            for (kind, flip), alike in group_rows(np.column_stack([edges.kinds[some], flipped[some]])):
                stored, parts = shape[::-1] if flip else shape, some[alike]
                if kind == DERIVED:
                    tables = derived[edges.at[parts, None] + np.arange(math.prod(shape))].reshape(-1, *stored)
                else:
                    tables = self._arrays.tables(Batch(edges.factors[parts], ends[parts], Kind(kind), stored))
                np.add.at(sums, which[alike], tables.transpose(0, 2, 1) if flip else tables)
            edges.kinds[leaders], edges.at[leaders] = DERIVED, self._derived.add(sums)
        return Edges(*(column[leader == np.arange(len(leader))] for column in edges))
