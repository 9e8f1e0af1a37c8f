"""Rules that a problem states as tables: those that are mostly one value, and cliques of variables that must differ."""

from __future__ import annotations

import math
from functools import cached_property
from math import inf

import numpy as np

from _mapinterop_runtime.arrays import sizes_of
from _mapinterop_runtime.stopping import Stopped, checkpoint
from mapinterop import AllDifferent, Rule, Sparse
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, has_many_labels
from mapinterop_solvers._models.rule_widths import WIDE_TABLE_ENTRIES, has_wide_rules
from mapinterop_solvers._rules.cliques import clique_cover, make_graph
from mapinterop_solvers._rules.conflicts import are_plain_conflicts

# A wide table is taken as `Sparse` if that makes it so many times smaller.
_SPARSE_FACTOR = 16

# The usual cost of a table is taken from about so many entries. An odd stride meets every label of the last axes.
_SAMPLED_ENTRIES = 64

# A model's conflicts are judged from about so many factors. One with fewer is solved quickly in any form.
_SAMPLED_FACTORS = 64

# The sums should have a turn before the tables if they stand for so many entries; or if there is a clique of so many
# variables, and this share of the factors forbid equal labels.
_LEADING_ENTRIES = 2**20
_LEADING_CLIQUE = 6
_LEADING_SHARE = 0.5


class Recognised:
    """The rules found among some factors. Each kind is looked for when it is first asked for."""

    def __init__(self, arrays: FactorArrays) -> None:
        self._arrays = arrays
        self._orders = np.diff(arrays.scope_at)

    @property
    def leads(self) -> bool:
        """Whether the model is so much better as rules that methods for those should come first."""
        entries = sum(
            math.prod(self._arrays.label_counts[scopes[0]].tolist()) * len(scopes) for _, _, scopes in self.sparse
        )
        if entries >= _LEADING_ENTRIES:
            return True
        if len(self._inequalities[0]) < _LEADING_SHARE * np.count_nonzero(self._orders > 1):
            return False
        return max(map(len, self.cliques), default=0) >= _LEADING_CLIQUE

    @property
    def is_mostly_conflicts(self) -> bool:
        """Whether most of a sample of the factors on several variables are pairs that only forbid a few labelings."""
        arrays = self._arrays
        factors = np.flatnonzero(self._orders > 1)
        sample = factors[:: 1 + len(factors) // _SAMPLED_FACTORS]
        conflicts = 0
        for batch in arrays.batches(sample[(self._orders[sample] == 2) & (arrays.kinds[sample] <= Kind.TABLE32)]):
            conflicts += int(np.count_nonzero(are_plain_conflicts(arrays.tables(batch))))
        return len(factors) >= _SAMPLED_FACTORS and conflicts >= _LEADING_SHARE * len(sample)

    def rules(self) -> list[tuple[Rule, Array]]:
        """List each rule with its scopes, a row each."""
        found: list[tuple[Rule, Array]] = [(rule, scopes) for rule, _, scopes in self.sparse]
        for (_,), members in group_rows(np.array([len(clique) for clique in self.cliques], np.int64)[:, None]):
            found.append((AllDifferent(), np.array([self.cliques[k] for k in members])))
        return found

    def replaced(self) -> tuple[Array, float]:
        """List the factors that the rules make needless, and add up what those cost wherever the rules hold."""
        factors, other_costs = self._inequalities
        count = len(self._arrays.label_counts)
        covered = [(clique[:, None] * count + clique).ravel() for clique in self.cliques]
        is_covered = np.isin(
            self._arrays.scopes(factors, 2) @ np.array([count, 1]), np.concatenate([factors[:0], *covered])
        )
        is_needless = is_covered & (other_costs < inf)
        needless = np.concatenate([factors[is_needless], *(own for _, own, _ in self.sparse)])
        return needless, float(other_costs[is_needless].sum())

    @cached_property
    def sparse(self) -> list[tuple[Sparse, Array, Array]]:
        """Each table that is mostly one value as a rule, with its factors and their scopes."""
        arrays = self._arrays
        is_wide = (arrays.kinds <= Kind.TABLE32) & (self._orders > 2)
        if is_wide.any():
            is_wide &= sizes_of(arrays.label_counts, arrays.scope_at, arrays.variables) >= WIDE_TABLE_ENTRIES
        found = []
        for kind, factors, scopes in arrays.by_order(np.flatnonzero(is_wide)):
            for (at, *shape), rows in group_rows(
                np.column_stack([arrays.function_at[factors], arrays.label_counts[scopes]])
            ):
                checkpoint()
                if (rule := _as_sparse(arrays.pool(kind)[at : at + math.prod(shape)], shape)) is not None:
                    found.append((rule, factors[rows], scopes[rows]))
        return found

    @cached_property
    def cliques(self) -> list[Array]:
        """Sets of three variables or more, each two of which have a factor that forbids equal labels."""
        edges = self._arrays.scopes(self._inequalities[0], 2).astype(np.int64)
        if len(edges) < 3:
            return []
        clique_at, members = clique_cover(make_graph(len(self._arrays.label_counts), edges, edges[:0]))
        return [np.sort(members[clique_at[k] : clique_at[k + 1]]) for k in np.flatnonzero(np.diff(clique_at) > 2)]

    @cached_property
    def _inequalities(self) -> tuple[Array, Array]:
        """The pairs that forbid equal labels. Each comes with its cost for all others, or +inf if that varies."""
        arrays = self._arrays
        pairs = np.flatnonzero((self._orders == 2) & (arrays.kinds <= Kind.POTTS))
        found = [(pairs[:0], np.empty(0))]
        for kind, factors, scopes in arrays.by_order(pairs):
            factors = factors[arrays.costs(kind, factors, scopes, np.zeros_like(scopes)) == inf]
            if kind == Kind.POTTS:
                found.append((factors, arrays.values[arrays.function_at[factors]]))
                continue
            for batch in arrays.batches(factors):
                checkpoint()
                _, firsts, which = np.unique(arrays.function_at[batch.factors], return_index=True, return_inverse=True)
                tables = arrays.tables(batch._replace(factors=batch.factors[firsts]))
                is_diagonal = np.eye(batch.shape[0], batch.shape[1]) > 0
                others = tables[:, ~is_diagonal]
                least = others.min(axis=1, initial=inf).astype(np.float64)
                other_costs = np.where(others.max(axis=1, initial=-inf) == least, least, inf)
                is_inequality = (tables[:, is_diagonal] == inf).all(axis=1)[which]
                found.append((batch.factors[is_inequality], other_costs[which][is_inequality]))
        factors, other_costs = map(np.concatenate, zip(*found, strict=True))
        return factors, other_costs


def _as_sparse(table: Array, shape: list[int]) -> Sparse | None:
    """Make the rule for a flat table, or return None if it has too many exceptions from its usual cost."""
    sample = np.sort(table[:: len(table) // _SAMPLED_ENTRIES | 1])
    default = sample[len(sample) // 2]
    if np.mean(sample != default) > 1 / 4:
        return None
    cells = np.flatnonzero(table != default)
    if len(cells) * len(shape) * _SPARSE_FACTOR > len(table):
        return None
    return Sparse(np.column_stack(np.unravel_index(cells, shape)), table[cells], float(default))


def is_better_as_sums(arrays: FactorArrays) -> bool:
    """Tell whether an exact method should take a model as tables and sums: for its rules, given or recognised."""
    if has_wide_rules(arrays):
        return True
    recognised = Recognised(arrays)
    try:
        return not has_many_labels(arrays.label_counts) and (recognised.is_mostly_conflicts or recognised.leads)
    except Stopped:
        return False  # The solver that is then made meets the same stop, and leaves an answer.
