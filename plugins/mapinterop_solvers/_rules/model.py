"""Making the form of a problem that has rules: its tables and those of the rules, and the rules' sums."""

from __future__ import annotations

import dataclasses
from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import Function, ModelError, Potts, Rule, Sparse
from mapinterop.plugin import Array, FactorArrays, Formulation, Kind, SumBlock, group_rows, offsets_of
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.lowering import lower
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.rescaled import Rescaled
from mapinterop_solvers._models.rule_widths import summed_factors
from mapinterop_solvers._models.tabular import arrays_of, cost_of, factor_costs, tabular_of
from mapinterop_solvers._rules.conflicts import merged_conflicts
from mapinterop_solvers._rules.parity import implied_by_parities
from mapinterop_solvers._rules.recognition import Recognised
from mapinterop_solvers._rules.sums import (
    Sums,
    add_up,
    cost_of_sum,
    costs_at,
    count_living,
    has_whole_costs,
    make_sums,
    values_of,
)


class RuleModel(NamedTuple):
    """Tables and sums, as kernels take them.

    The problem's variables come first, and then the hidden ones. Factor v of the tables is variable v's unary, and the
    next is a constant. The others are tables, or formulas on two variables.
    """

    tables: TabularModel
    sums: Sums

    def energy(self, labeling: Array) -> float:
        values = values_of(self.sums, self.tables.label_at, labeling)
        with np.errstate(over="ignore"):
            return float(factor_costs(self.tables, labeling).sum() + costs_at(self.sums.records, values).sum())

    def unaries(self) -> Array:
        """Give the cost of each cell."""
        return _unaries_of(self.tables)

    def living_labels(self) -> Array:
        """Count the labels of each variable that its unary does not forbid."""
        return count_living(self.unaries() < inf, self.tables.label_at)

    def constant(self) -> float:
        return float(self.tables.values[self.tables.table_at[len(self.tables.labels)]])

    def entries(self) -> int:
        """Count the numbers that one pass over the model reads."""
        return len(self.tables.values) + len(self.tables.variables) + len(self.sums.entry_cells)


@dataclasses.dataclass(frozen=True)
class Formulated:
    """A problem as a `RuleModel`. A labeling's least energy over the hidden variables is at most the problem's.

    Attributes:
        model: The tables and sums.
        visible: The number of the problem's own variables.
        is_complete: No custom function is left out, so that this least energy is the problem's but for rounding.
        is_bounded: Any function that is left out has a least cost, and so the model's bounds hold for the problem.
        has_whole_costs: Every energy is a whole number.
        replaced_share: The share of the problem's factors on several variables that recognised rules have replaced.
    """

    model: RuleModel
    visible: int
    is_complete: bool
    is_bounded: bool
    has_whole_costs: bool
    replaced_share: float


def formulated(problem: Problem, recognised: Recognised | None = None) -> Formulated:
    """State a problem in tables and sums. Given what is `recognised` in it, forbidden pairs and parities count too."""
    arrays = problem.arrays
    orders = np.diff(arrays.scope_at)
    parts = _Parts(arrays.label_counts)
    stated = np.append(summed_factors(arrays), np.flatnonzero((arrays.kinds == Kind.POTTS) & (orders > 2)))
    for kind, factors, scopes in arrays.by_order(stated):
        for (at,), rows in group_rows(arrays.function_at[factors, None]):
            parts.add(arrays.function(kind, at), scopes[rows])
    replaced = stated[:0]
    if recognised is not None:
        replaced, constant = recognised.replaced()
        parts.constant += constant
        for rule, scopes in recognised.rules():
            parts.add(rule, scopes)

    kept = parts.joined_with(arrays, np.append(stated, replaced))
    lowered = lower(kept, TableBudget.for_model(kept))
    is_bounded = lowered.constant > -inf
    constant = parts.constant + (lowered.constant if is_bounded else 0.0)
    tables = tabular_of(dataclasses.replace(lowered, constant=constant))
    needless = len(replaced)
    if recognised is not None:
        implied = implied_by_parities(tables)
        parts.blocks += implied
        needless += len(implied)
        if (conflicts := merged_conflicts(tables)) is not None:
            parts.blocks.append(conflicts.sums)
            tables = _without(tables, conflicts.replaced, conflicts.constant)
            needless += len(conflicts.replaced)
    sums = make_sums(parts.blocks, tables.label_at, _unaries_of(tables) < inf)
    return Formulated(
        model=RuleModel(tables, sums),
        visible=problem.num_variables,
        is_complete=lowered.left_out == 0,
        is_bounded=is_bounded,
        has_whole_costs=arrays_of(tables).has_whole_costs() and has_whole_costs(sums.records),
        replaced_share=needless / max(1, int(np.count_nonzero(orders > 1))),
    )


@inline
def energy_of(model: RuleModel, labeling: Array, values: Array) -> float:
    """Add up a labeling's energy in a kernel. `values` gets the value of each sum."""
    add_up(model.sums, model.tables.label_at, labeling, values)
    energy = 0.0
    for owner in range(len(values)):
        energy += cost_of_sum(model.sums.records[owner], values[owner])
    for factor in range(len(model.tables.kinds)):
        energy += cost_of(model.tables, factor, labeling)
    return energy


def _unaries_of(tables: TabularModel) -> Array:
    first = tables.table_at[0]
    return tables.values[first : first + tables.label_at[-1]]


def _without(tables: TabularModel, factors: Array, constant: float) -> TabularModel:
    """Drop these factors, and add to the constant in their place."""
    is_kept = np.ones(len(tables.kinds), bool)
    is_kept[factors] = False
    tables.values[tables.table_at[len(tables.labels)]] += constant
    return make_tabular(
        labels=tables.labels,
        scope_at=offsets_of(np.diff(tables.scope_at)[is_kept]),
        variables=tables.variables[is_kept[tables.owners]],
        table_at=tables.table_at[is_kept],
        values=tables.values,
        kinds=tables.kinds[is_kept],
    )


class _Parts:
    """The hidden variables, tables and sums of all rules so far, with the model's numbers for their variables."""

    def __init__(self, label_counts: Array) -> None:
        self._label_counts = label_counts
        self._hidden = [label_counts[:0]]
        self._variables = len(label_counts)
        self._tables: list[tuple[Array, Array]] = []
        self.blocks: list[SumBlock] = []
        self.constant = 0.0

    def add(self, function: Function, scopes: Array) -> None:
        """Add a rule or a Potts function for each of these scopes. It is formulated once for each shape."""
        unit = 1.0
        while isinstance(function, Rescaled):
            self.constant -= len(scopes) * function.shift / unit
            unit *= function.unit
            function = function.function
        for shape, rows in group_rows(self._label_counts[scopes]):
            checkpoint()
            formulation = Formulation(shape)
            if isinstance(function, Rule):
                function.formulate(formulation)
            else:
                assert isinstance(function, Potts)
                _formulate_potts(function, formulation)
            _check(function, formulation)
            self._add_copies(formulation, scopes[rows], unit)

    def _add_copies(self, formulation: Formulation, scopes: Array, unit: float) -> None:
        """Add one rule's formulation for each of these scopes, each time with hidden variables of its own."""
        count = len(scopes)
        hidden = self._variables + np.arange(count * len(formulation.hidden)).reshape(count, -1)
        numbers = np.hstack([scopes, hidden])
        self._variables += hidden.size
        self._hidden.append(np.tile(np.array(formulation.hidden, np.int64), count))
        for variables, table in formulation.tables:
            if variables:
                self._tables.append((numbers[:, variables], table.ravel() / unit))
            else:
                self.constant += count * float(table) / unit
        for block in formulation.blocks:
            copies = SumBlock(
                owners=(len(block.low) * np.arange(count)[:, None] + block.owners).ravel(),
                variables=numbers[:, block.variables].ravel(),
                labels=np.tile(block.labels, count),
                weights=np.tile(block.weights, count),
                low=np.tile(block.low, count),
                high=np.tile(block.high, count),
                slope=np.tile(block.slope / unit, count),
                curvature=np.tile(block.curvature / unit, count),
                is_noisy=block.is_noisy,
            )
            self.blocks.append(copies)

    def joined_with(self, arrays: FactorArrays, dropped: Array) -> FactorArrays:
        """Make the arrays of the rules' tables, and of all factors of the problem but the dropped ones."""
        is_kept = np.ones(len(arrays.kinds), bool)
        is_kept[dropped] = False
        orders = np.diff(arrays.scope_at)
        counts = np.array([len(scopes) for scopes, _ in self._tables], np.int64)
        new_orders = np.array([scopes.shape[1] for scopes, _ in self._tables], np.int64).repeat(counts)
        table_at = len(arrays.values) + offsets_of(np.array([len(table) for _, table in self._tables], np.int64))
        scopes = [arrays.variables[is_kept.repeat(orders)], *(scopes.ravel() for scopes, _ in self._tables)]
        values = arrays.values
        if self._tables:
            values = np.concatenate([values, *(table for _, table in self._tables)])
        return dataclasses.replace(
            arrays,
            label_counts=np.concatenate([self._label_counts, *self._hidden]),
            scope_at=offsets_of(np.append(orders[is_kept], new_orders)),
            variables=np.concatenate(scopes).astype(np.int32),
            kinds=np.append(arrays.kinds[is_kept], np.full(len(new_orders), Kind.TABLE, np.uint8)),
            function_at=np.append(arrays.function_at[is_kept], table_at[:-1].repeat(counts)),
            values=values,
        )


def _check(function: Function, formulation: Formulation) -> None:
    """Refuse a formulation that would lead a kernel outside its arrays. It may come from a user's own rule."""
    counts = np.array([*formulation.shape, *formulation.hidden], np.int64)
    is_sound = bool((counts > 0).all())
    for variables, _ in formulation.tables:
        is_sound &= min(variables, default=0) >= 0 and len(set(variables)) == len(variables)
    for block in formulation.blocks:
        has_variable = (block.variables >= 0) & (block.variables < len(counts)) & (block.owners >= 0)
        is_sound &= bool(has_variable.all() and ((block.labels >= 0) & (block.labels < counts[block.variables])).all())
        is_sound &= bool(((block.slope >= 0) & (block.low <= block.high)).all())
    if not is_sound:
        raise ModelError(
            f"the formulation of {type(function).__name__} has an unknown variable or label, an empty range, "
            "or a negative penalty; correct its method `formulate`"
        )


def _formulate_potts(potts: Potts, formulation: Formulation) -> None:
    """State a Potts function of three variables or more, which is the table that lists the labelings of one label."""
    rows = np.arange(min(formulation.shape))[:, None].repeat(len(formulation.shape), axis=1)
    Sparse(rows, potts.equal, potts.weight).formulate(formulation)
