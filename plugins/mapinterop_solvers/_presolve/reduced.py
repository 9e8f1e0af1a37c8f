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
from mapinterop_solvers._presolve.ties import Substitution, ties_of

# Presolve goes round again if less than this share of the labels is left.
_WORTH_ANOTHER_ROUND = 0.97
# Estimates of time.
_DEAD_END_NS_PER_ENTRY = 20.0
_ELIMINATION_NS_PER_ENTRY = 10.0


class Reduction(Protocol):
    """One step to a smaller `model`. `lift` takes a labeling of that back, and `project` takes one there."""

    model: TabularModel

    def lift(self, labeling: Array) -> Array: ...

    def project(self, labeling: Array) -> Array: ...


class ReducedModel:
    """The current model, the best labeling known for it, and the way back to the first.

    Its energies may differ from the first model's by `error`, which must be taken off any bound that comes from it.
    """

    def __init__(self, model: TabularModel, labeling: Array) -> None:
        self.model = model
        self.labeling = labeling.copy()
        self.is_infeasible = False
        self.error = 0.0
        self._is_compact = False  # made by `Restriction`
        self._steps: list[Reduction] = []
        self._components: Components | None = None

    @property
    def depth(self) -> int:
        """The number of reductions so far."""
        return len(self._steps)

    def lift(self, labeling: Array, to_depth: int = 0) -> Array:
        """Carry a labeling of the current model back, to the model after so many reductions."""
        for step in reversed(self._steps[to_depth:]):
            labeling = step.lift(labeling)
        return labeling

    @property
    def last_step(self) -> Reduction | None:
        return self._steps[-1] if self._steps else None

    def project(self, labeling: Array, from_depth: int = 0) -> Array:
        """Carry a labeling of the model after so many reductions forward, to the current one."""
        for step in self._steps[from_depth:]:
            labeling = step.project(labeling)
        return labeling

    def apply(self, step: Reduction) -> None:
        """Go on with the model of one more reduction."""
        self.model = step.model
        self.labeling = step.project(self.labeling)
        self._steps.append(step)
        if isinstance(step, NewCosts):
            self.error += step.error
        self._components = None
        self._is_compact = isinstance(step, Restriction)

    def __copy__(self) -> ReducedModel:
        twin = ReducedModel(self.model, self.labeling)
        twin._is_compact = self._is_compact
        twin._steps = list(self._steps)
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
            labels = self.model.label_at[-1]
            entries = len(self.model.values)
            self.remove_dead_ends()
            yield _DEAD_END_NS_PER_ENTRY * entries
            if not self.is_infeasible:
                self.merge_ties()
                self.eliminate_low_degrees(rng)
                yield _ELIMINATION_NS_PER_ENTRY * len(self.model.values)
            if not 0 < self.model.label_at[-1] < _WORTH_ANOTHER_ROUND * labels:
                return

    def prune(self, messages: Array, ceiling: float | None = None) -> None:
        """Move a message for each slot into the costs, and forbid what the gap rules out. It needs tables.

        Given a ceiling on the first model's energies, every labeling below it is kept.
        """
        self.apply(reparametrised(self.model, messages))
        self._compact()
        self.model = pruned(self.model, self.labeling, None if ceiling is None else ceiling + self.error)

    def remove_dead_ends(self, dominance: bool = True) -> None:
        """Remove unsupported and dominated labels, and variables with one label left, evidence among them."""
        alive = living_labels(self.model, self.labeling, dominance)
        if not np.logical_or.reduceat(alive, self.model.label_at[:-1]).all():
            self.is_infeasible = True
            return
        shrinks = not alive.all() or self.model.labels.min(initial=2) == 1
        if shrinks and is_worth_a_copy(len(self.model.values), 1 - alive.mean()):
            self.apply(Restriction(self.model, alive))

    def fix_persistent(self) -> float:
        """Fix the labels of a binary model that its roof dual proves, and return that bound."""
        from mapinterop_solvers._cuts.binary import BinaryModel

        problem = Problem(arrays_of(self.model))
        binary = BinaryModel(problem)
        incumbent = Incumbent(problem)
        incumbent.offer(self.labeling)
        binary.cut(binary.energy(incumbent), incumbent)
        if binary.persistent is not None and binary.persistent.any() and can_restrict(self.model):
            alive = ~np.repeat(binary.persistent, self.model.labels)
            alive[self.model.label_at[:-1] + binary.labeling] = True
            self.labeling = binary.labeling
            self.apply(Restriction(self.model, alive))
        return problem.units.bound(incumbent.bound) - self.error

    def merge_ties(self) -> None:
        """Let one variable stand for all that are tied to it one to one."""
        ties = ties_of(self.model)
        if ties is None:
            return
        share_removed = float(np.mean(ties.leaders != np.arange(len(ties.leaders))))
        if is_worth_a_copy(len(self.model.values), share_removed):
            self.apply(Substitution(self.model, ties))
            self._compact()

    def eliminate_low_degrees(self, rng: np.random.Generator) -> None:
        order = low_degree_order(self.model, rng)
        if order is not None and is_worth_a_copy(len(self.model.values), len(order.variables) / len(self.labeling)):
            self.apply(Elimination(self.model, order))
            self._compact()

    def _compact(self) -> None:
        """Merge the factors on each scope, and give each a table of its own."""
        if not self._is_compact:
            self.apply(Restriction(self.model, np.ones(self.model.label_at[-1], bool)))
