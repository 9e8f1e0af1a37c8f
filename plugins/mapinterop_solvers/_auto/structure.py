"""The recognisers. Each names a structure of the problem, once, for all methods that ask.

Each test starts with something cheap, so that only a model that passes it pays for the rest and for its imports.
"""

from __future__ import annotations

from functools import cached_property
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import median
from mapinterop.plugin import Array, FactorArrays, Kind, has_many_labels
from mapinterop_solvers._models.components import ProblemComponents
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.rule_widths import WIDE_TABLE_ENTRIES, has_wide_rules, needs_sums
from mapinterop_solvers._models.table_summary import FORBIDS
from mapinterop_solvers._models.tabular import expanded_sizes

if TYPE_CHECKING:
    from mapinterop_solvers._multicut.graph import CutGraph
    from mapinterop_solvers._rules.recognition import Recognised

# A structure is guessed from about so many factors. A wrong guess costs time, and never a wrong answer.
_SAMPLED_FACTORS = 64
# A model is like a Potts model if at least this share of its pairs prefer equal labels.
_ATTRACTIVE_SHARE = 0.9
# A table is like a clause if more than this share of its entries have its least cost.
_FREE_ENTRIES_SHARE = 0.55
# A model is sparse with fewer factors for each variable than this. On denser ones MPLP++ is ahead of TRW-S.
_DENSE_DEGREE = 10
# MPLP++ is also ahead if some variable has more than so many times the median number of labels.
_UNLIKE_LABELS_FACTOR = 3
# In a model of at least so many variables, the order is no guide if neighbours are typically this share of all apart.
_SCATTERED_VARIABLES = 256
_SCATTERED_SHARE = 0.125


class Structure:
    """What kind of model a problem is. Each property is worked out when it is first asked for."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._arrays = problem.arrays

    @cached_property
    def components(self) -> ProblemComponents:
        """The connected components, and which of them are trees."""
        return ProblemComponents(self._arrays)

    @cached_property
    def has_many_labels(self) -> bool:
        """Whether any method that takes memory for each label is out of the question."""
        return has_many_labels(self._arrays.label_counts)

    @cached_property
    def multicut(self) -> CutGraph | None:
        """The signed graph, if the model is a correlation clustering problem."""
        arrays = self._arrays
        if arrays.label_counts.max(initial=0) <= 2:
            return None
        has_label_per_node = self.has_many_labels or arrays.label_counts.min() >= self.problem.num_variables
        if not has_label_per_node and (arrays.kinds.max(initial=0) > Kind.POTTS or self._orders.max(initial=0) > 2):
            return None
        if self._first_table_tells_labels_apart():
            return None
        from mapinterop_solvers._multicut.graph import NotAMulticut, cut_graph

        try:
            graph = cut_graph(arrays)
        except NotAMulticut:
            return None
        if len(graph.pins) and not has_label_per_node:
            return None  # This is a segmentation from seeds, at which expansion and message passing are better.
        return graph

    @cached_property
    def has_binary_pairs(self) -> bool:
        """Whether it is binary and pairwise."""
        return bool(self._arrays.label_counts.max(initial=0) == 2 and self._orders.max(initial=0) == 2)

    @cached_property
    def seems_submodular(self) -> bool:
        """Whether the model is binary, and a sample of its pairs is submodular. The graph cut checks all of them."""
        arrays = self._arrays
        if arrays.label_counts.max(initial=0) != 2 or arrays.custom:
            return False
        if ((self._orders > 2) & (arrays.kinds != Kind.POTTS)).any():
            return False
        neither, only_second, only_first, both = _sampled_corners(arrays, 0, 1).T
        slack = 1e-9 * self.problem.scale.typical
        return len(both) > 0 and not (neither + both > only_first + only_second + slack).any()

    @cached_property
    def is_potts_like(self) -> bool:
        """Whether nearly all factors are on one or two variables, and the pairs prefer equal labels among many."""
        arrays = self._arrays
        if arrays.label_counts.max(initial=0) <= 2:
            return False
        corners = np.concatenate([_sampled_corners(arrays, 0, 1), _sampled_corners(arrays, 1, 2)])
        if len(corners) == 0:
            return False
        is_attractive = corners[:, [0, 3]].max(axis=1) <= corners[:, [1, 2]].min(axis=1)
        is_wide_table = (self._orders > 2) & (arrays.kinds <= Kind.TABLE32)
        return bool(is_attractive.mean() >= _ATTRACTIVE_SHARE and is_wide_table.mean() <= 1 - _ATTRACTIVE_SHARE)

    @cached_property
    def needs_sums(self) -> bool:
        """Whether it has rules that are too wide for tables, so that only the methods for rules can work on it."""
        return needs_sums(self._arrays)

    @cached_property
    def recognised(self) -> Recognised:
        """The rules that its tables stand for."""
        from mapinterop_solvers._rules.recognition import Recognised

        return Recognised(self._arrays)

    @cached_property
    def rules_lead(self) -> bool:
        """Whether it is mainly a model of rules, given or recognised, so that the methods for those come first."""
        if has_wide_rules(self._arrays):
            return True
        if self.has_many_labels:
            return False
        arrays = self._arrays
        sample = np.arange(0, len(arrays.kinds), 1 + len(arrays.kinds) // _SAMPLED_FACTORS)
        stored_entries = len(arrays.values) + len(arrays.values32)
        has_wide_tables = (self._orders[sample] > 2).any() and stored_entries > WIDE_TABLE_ENTRIES
        has_inequalities = (_sampled_corners(arrays, 0, 1)[:, [0, 3]] == inf).all(axis=1).any()
        return bool(has_wide_tables or has_inequalities) and self.recognised.leads

    @cached_property
    def forbids_entries(self) -> bool:
        """Whether some table forbids an entry, or some Potts function equal labels. Rules may then be recognised."""
        arrays = self._arrays
        potts_at = arrays.function_at[arrays.kinds == Kind.POTTS]
        return bool((self.problem.fingerprints & FORBIDS).any() or (arrays.values[potts_at + 1] == inf).any())

    @cached_property
    def is_sparse_and_even(self) -> bool:
        """Whether its variables have few neighbours and about as many labels each, as those of a grid do."""
        counts = self._arrays.label_counts
        is_sparse = self._orders[self._orders > 1].sum() < _DENSE_DEGREE * len(counts)
        return bool(is_sparse and counts.max() <= _UNLIKE_LABELS_FACTOR * median(counts))

    @cached_property
    def is_scattered(self) -> bool:
        """Whether it is large, and the numbers of neighbouring variables are about as far apart as any."""
        arrays = self._arrays
        factors = np.flatnonzero(self._orders == 2)
        if len(arrays.label_counts) < _SCATTERED_VARIABLES or len(factors) == 0:
            return False
        first, second = arrays.scopes(factors[:: 1 + len(factors) // _SAMPLED_FACTORS], 2).T
        return median(np.abs(first - second)) > _SCATTERED_SHARE * len(arrays.label_counts)

    @property
    def _orders(self) -> Array:
        return np.diff(self._arrays.scope_at)

    def _first_table_tells_labels_apart(self) -> bool:
        """Rule out most models as multicuts by one row of a table. A unary's forbidden entries may be evidence."""
        arrays = self._arrays
        tables = np.flatnonzero(arrays.kinds <= Kind.TABLE32)
        if len(tables) == 0:
            return False
        factor = tables[0]
        scope = arrays.variables[arrays.scope_at[factor] : arrays.scope_at[factor + 1]]
        if len(scope) > 2:
            return not self.has_many_labels  # One row says nothing here, and only a last resort is worth the full test.
        first_row = arrays.pool(arrays.kinds[factor])[arrays.function_at[factor] :][: arrays.label_counts[scope[-1]]]
        must_be_equal = first_row[first_row < inf] if len(scope) == 1 else first_row[1:]
        return bool((must_be_equal != must_be_equal[:1]).any())


def is_like_clauses(model: TabularModel) -> bool:
    """Tell whether a model has forbidden entries, or tables on several variables that mostly cost their least."""
    wide_tables = np.flatnonzero((np.diff(model.scope_at) > 1) & (model.kinds == TABLE))
    if len(wide_tables) == 0:
        return False
    if (model.values == inf).any():
        return True
    sample = wide_tables[:: 1 + len(wide_tables) // _SAMPLED_FACTORS]
    sizes = expanded_sizes(model)[sample].astype(np.int64)
    tables = [model.values[at : at + size] for at, size in zip(model.table_at[sample], sizes, strict=True)]
    return bool(np.mean([np.mean(table == table.min()) for table in tables]) > _FREE_ENTRIES_SHARE)


def _sampled_corners(arrays: FactorArrays, low: int, high: int) -> Array:
    """For a sample of the pairs, list their costs at the labels (low, low), (low, high), (high, low), (high, high)."""
    step = 1 + len(arrays.kinds) // _SAMPLED_FACTORS
    factors = np.arange(len(arrays.kinds) - 1, -1, -step)
    factors = factors[arrays.scope_at[factors + 1] - arrays.scope_at[factors] == 2]
    factors = factors[arrays.label_counts[arrays.scopes(factors, 2)].min(axis=1) > high]
    corners = np.array([[low, low], [low, high], [high, low], [high, high]])
    costs = [np.empty(0)]
    for kind, some, scopes in arrays.by_order(factors):
        costs.append(arrays.costs(kind, some.repeat(4), scopes.repeat(4, axis=0), np.tile(corners, (len(some), 1))))
    return np.concatenate(costs).reshape(-1, 4)
