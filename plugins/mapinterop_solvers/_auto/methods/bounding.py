"""The base of the methods that work on a reduced model with a bound of their own, stronger than the messages'."""

from __future__ import annotations

from abc import abstractmethod
from math import inf
from typing import ClassVar

from _mapinterop_elimination.tabular import TabularModel
from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.dual import Dual
from mapinterop_solvers._auto.method import Method
from mapinterop_solvers._auto.reductions import has_shrunk
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._models.model_incumbent import ModelIncumbent
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work

# A method that is gaining gives up its work only for a model with at most this share of the labels.
WORTH_LOSING_A_LEAD = 0.5


class BoundingMethod(Method):
    """Runs one long search on the model that was current at first, a turn at a time.

    Attributes:
        reduced: That model, or None if the problem has no tabular form.
        is_exact: Given enough time, it would close any gap.
        follows_reductions: It starts afresh on a smaller model.
    """

    is_exact: ClassVar[bool] = True
    follows_reductions: ClassVar[bool] = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.reduced = context.reductions.current
        self._shortest_turn_ns = inf
        self._own: ModelIncumbent | None = None
        self._work: Work | None = None
        first_small = context.reductions.first_small
        if not self.follows_reductions and first_small is not None:
            self._shortest_turn_ns = self._shortest_turn_ns_on(first_small.model)
        if self._shortest_turn_ns < inf:
            self.reduced = first_small
        elif self.reduced is not None:
            self._shortest_turn_ns = self._shortest_turn_ns_on(self.reduced.model)

    @abstractmethod
    def _shortest_turn_ns_on(self, model: TabularModel) -> float:
        """Estimate the time without which it would get nowhere. It is infinite if the model does not suit it."""

    @abstractmethod
    def _begin(self, own: ModelIncumbent, dual: Dual) -> Work:
        """Set up the search, which reports to `own` and ends when it can do no more."""

    def suits(self) -> bool:
        return self._shortest_turn_ns < inf and self.context.current_dual is not None

    def shortest_turn_ns(self) -> float:
        return self._shortest_turn_ns

    @property
    def bound(self) -> float:
        return -inf if self._own is None else max(self._own.bound, self.context.problem.scale.floor)

    def is_outdated(self, schedule: Schedule) -> bool:
        current = self.context.reductions.current
        if current is None or self.reduced is None or current is self.reduced:
            return False
        if not self.follows_reductions and self._shortest_turn_ns < inf:
            return False
        return has_shrunk(current, self.reduced, WORTH_LOSING_A_LEAD if schedule.is_gaining(self) else 1.0)

    def run(self, budget_ns: float) -> Work:
        context = self.context
        best = context.incumbent
        reduced = self.reduced
        assert reduced is not None
        if self._own is None or self._work is None:
            assert context.current_dual is not None
            self._own = ModelIncumbent(reduced.model, context.reductions.best_labeling(reduced))
            self._work = self._begin(self._own, context.current_dual)
        own = self._own

        known_energy = inf
        for slice_ns in self._one_turn_of(self._work, budget_ns):
            if best.energy < known_energy or own.energy < best.energy:
                self._exchange(own, reduced)
                known_energy = best.energy
            best.raise_bound(own.bound - reduced.error)
            if own.hint is not None and context.searchers is not None:
                context.searchers.hint(own.hint, reduced)
            own.hint = None
            yield slice_ns
        self._exchange(own, reduced)
        best.prove(own.bound - reduced.error)

    def _exchange(self, own: ModelIncumbent, reduced: ReducedModel) -> None:
        """Pass its labeling on if that is the best, and take over the best one with the margin that goes with it."""
        context = self.context
        if own.energy < context.incumbent.energy:
            context.reductions.offer(own.labeling, reduced)
        hint = own.hint
        own.offer(context.reductions.best_labeling(reduced))
        own.hint = hint  # Only the method's own roundings are news to local search.
        own.margin = context.margin()
