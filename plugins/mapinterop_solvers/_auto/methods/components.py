"""Solving the connected components that are easy, before anything else is done with the model."""

from __future__ import annotations

from math import inf

from mapinterop.plugin import Array, Kind
from mapinterop_solvers._auto.method import OpeningMethod
from mapinterop_solvers._exact.forests import has_quick_messages, solve_forest
from mapinterop_solvers._exact.small_components import eliminate_components, enumerate_components
from mapinterop_solvers._models.components import ProblemComponents
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.subproblems import subproblem
from mapinterop_solvers._primal.slices import Work

# A component with at most 2 to this power of labelings is enumerated. That takes less time than finding an order.
_TINY_BITS = 8
# Other components are eliminated in batches of about so many slots, whose tabular form takes some tens of megabytes.
# A model that is smaller than one batch is left to presolve, which does the same and more.
_BATCH_SLOTS = 2**18
# Splitting copies the model, and loses a warm start. So at least this share of its slots must be in easy components.
_WORTH_SPLITTING = 0.03


class EasyComponents(OpeningMethod):
    """Solves trees by dynamic programming, tiny components by enumeration, and narrow ones by elimination.

    The other methods go on with the components that are left, as one problem.
    """

    name = "components"

    def run(self, budget_ns: float) -> Work:
        context = self.context
        arrays = context.problem.arrays
        components = context.structure.components
        is_tree = components.is_tree.copy()
        if is_tree.any():
            is_tree &= ~components.has_any(~has_quick_messages(arrays))
        is_tiny = ~is_tree & (components.bits <= _TINY_BITS) & ~components.has_any(arrays.kinds == Kind.CUSTOM)
        is_batched = ~is_tree & ~is_tiny & (components.slots <= _BATCH_SLOTS) & (len(arrays.variables) > _BATCH_SLOTS)
        if not _is_worth_splitting(components, is_tree | is_tiny | is_batched):
            return

        labeling = context.incumbent.labeling.copy()
        for is_chosen, solve in ((is_tree, solve_forest), (is_tiny, enumerate_components)):
            if is_chosen.any():
                variables, factors = components.members(is_chosen)
                labeling[variables] = solve(subproblem(arrays, variables, factors))
        is_solved = is_tree | is_tiny
        # The time that elimination takes is hard to foresee, so it stops when half of what is left has gone.
        seconds_to_leave = context.settings.seconds_left / 2
        for variables, factors in components.batches(is_batched, _BATCH_SLOTS):
            if context.settings.seconds_left < seconds_to_leave:
                break
            batch = subproblem(arrays, variables, factors, own_values=True)
            labels, is_optimal, batch_ns = eliminate_components(batch, context.rng)
            labeling[variables[is_optimal]] = labels[is_optimal]
            is_solved[components.of_variable[variables[is_optimal]]] = True
            yield batch_ns
        self._split_off(components, is_solved, labeling)

    def _split_off(self, components: ProblemComponents, is_solved: Array, labeling: Array) -> None:
        """Take the solved components out of the problem. The labeling is optimal on them."""
        context = self.context
        problem = context.problem
        costs = problem.energy.by_factor(labeling)
        energy = float(costs.sum() if is_solved.all() else costs[is_solved[components.of_factor]].sum())
        if is_solved.all() or energy == inf:
            context.incumbent.offer(labeling, energy)
            context.incumbent.prove(energy)
            context.is_finished = True
        elif _is_worth_splitting(components, is_solved):
            variables, factors = components.members(~is_solved)
            # A copy of the values pays only if it leaves most of them behind.
            is_small_part = 2 * len(factors) < len(problem.arrays.kinds)
            rest = subproblem(problem.arrays, variables, factors, own_values=is_small_part)
            context.reductions.split_off(labeling, energy, variables, Problem(rest, keeps_units=True))


def _is_worth_splitting(components: ProblemComponents, is_easy: Array) -> bool:
    return bool(is_easy.all() or components.slots[is_easy].sum() > _WORTH_SPLITTING * components.slots.sum())
