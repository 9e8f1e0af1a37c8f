"""A tabular model after a chain of reductions, each of which keeps the optimum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from mapinterop.plugin import Array
from mapinterop_solvers._exact.dead_ends import living_labels
from mapinterop_solvers._models.budget import is_worth_a_copy
from mapinterop_solvers._models.components import Components
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.restriction import Restriction, can_restrict
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._presolve.low_degrees import Elimination, low_degree_order
from mapinterop_solvers._presolve.pruning import NewCosts, pruned, reparametrised

_WORTH_ANOTHER_ROUND = 0.97  # of the labels left


class Reduction(Protocol):
    model: TabularModel

    def lift(self, labeling: Array) -> Array: ...

    def project(self, labeling: Array) -> Array: ...


class ReducedModel:
    """The current model, the best labeling known for it, and the way back to the first.

    Its energies may differ from the first model's by `error`, which must be taken off any bound that comes from it.
    """

    def __init__(self, model: TabularModel, labeling: Array) -> None:
        self.model, self.labeling, self.is_infeasible = model, labeling.copy(), False
        self.error = 0.0
        self._is_compact = False  # made by `Restriction`
        self._steps: list[Reduction] = []
        self._components: Components | None = None

    @property
    def depth(self) -> int:
        return len(self._steps)

    def lift(self, labeling: Array, to_depth: int = 0) -> Array:
        for step in reversed(self._steps[to_depth:]):
            labeling = step.lift(labeling)
        return labeling

    @property
    def last_step(self) -> Reduction | None:
        return self._steps[-1] if self._steps else None

    def project(self, labeling: Array, from_depth: int = 0) -> Array:
        for step in self._steps[from_depth:]:
            labeling = step.project(labeling)
        return labeling

    def apply(self, step: Reduction) -> None:
        self.model, self.labeling = step.model, step.project(self.labeling)
        self._steps.append(step)
        if isinstance(step, NewCosts):
            self.error += step.error
        self._components, self._is_compact = None, isinstance(step, Restriction)

    def __copy__(self) -> ReducedModel:
        twin = ReducedModel(self.model, self.labeling)
        twin._is_compact, twin._steps = self._is_compact, list(self._steps)
        twin.error = self.error
        return twin

    def merge(self, labeling: Array) -> None:
        """Take the labeling in each component where it is no worse."""
        if not np.array_equal(labeling, self.labeling):
            self._components = self._components or Components(self.model)
            self.labeling = self._components.better(self.model, self.labeling, labeling)

    def presolve(self, rng: np.random.Generator) -> Iterator[float]:
        """Reduce until that gains little. Yields its time in nanoseconds, by estimate."""
        while can_restrict(self.model) and not self.is_infeasible:
            labels, entries = self.model.label_at[-1], len(self.model.values)
            self.remove_dead_ends()
            yield 20.0 * entries
            if not self.is_infeasible:
                self.eliminate_low_degrees(rng)
                yield 10.0 * len(self.model.values)
            if not 0 < self.model.label_at[-1] < _WORTH_ANOTHER_ROUND * labels:
                return

    def prune(self, messages: Array, ceiling: float | None = None) -> None:
        """For a model of tables: move a message for each slot into the costs, and forbid what the gap rules out.

        Given a ceiling on the first model's energies, every labeling below it is kept.
        """
        self.apply(reparametrised(self.model, messages))
        self._compact()
        self.model = pruned(self.model, self.labeling, None if ceiling is None else ceiling + self.error)

    def remove_dead_ends(self, dominance: bool = True) -> None:
        """Also removes variables with one label left, evidence among them."""
        alive = living_labels(self.model, self.labeling, dominance)
        if not np.logical_or.reduceat(alive, self.model.label_at[:-1]).all():
            self.is_infeasible = True
            return
        shrinks = not alive.all() or self.model.labels.min(initial=2) == 1
        if shrinks and is_worth_a_copy(len(self.model.values), 1 - alive.mean()):
            self.apply(Restriction(self.model, alive))

    def fix_persistent(self) -> float:
        """For a binary model: fix the labels that its roof dual proves. Returns that bound."""
        from mapinterop_solvers._cuts.binary import BinaryModel

        problem = Problem(arrays_of(self.model))
        binary, incumbent = BinaryModel(problem), Incumbent(problem)
        incumbent.offer(self.labeling)
        binary.cut(binary.energy(incumbent), incumbent)
        if binary.persistent is not None and binary.persistent.any() and can_restrict(self.model):
            alive = ~np.repeat(binary.persistent, self.model.labels)
            alive[self.model.label_at[:-1] + binary.labeling] = True
            self.labeling = binary.labeling
            self.apply(Restriction(self.model, alive))
        return problem.units.bound(incumbent.bound) - self.error

    def eliminate_low_degrees(self, rng: np.random.Generator) -> None:
        order = low_degree_order(self.model, rng)
        if order is not None and is_worth_a_copy(len(self.model.values), len(order.variables) / len(self.labeling)):
            self.apply(Elimination(self.model, order))
            self._compact()

    def _compact(self) -> None:
        if not self._is_compact:
            self.apply(Restriction(self.model, np.ones(self.model.label_at[-1], bool)))
