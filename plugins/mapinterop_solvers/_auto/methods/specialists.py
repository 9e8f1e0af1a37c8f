"""Local searches for one structure each. The first that recognises the model gets most of the time for labelings."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Generator
from functools import partial
from math import inf
from typing import ClassVar, TypeAlias

from mapinterop.plugin import FactorArrays
from mapinterop_solvers._auto.context import Context
from mapinterop_solvers._auto.method import RegularMethod
from mapinterop_solvers._auto.methods.presolve import is_presolve_costly, presolve_ns
from mapinterop_solvers._auto.schedule import Schedule
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._primal.specialist import SpecialistMaker

# Most models are proved before the solve has lasted this long, and would only be delayed.
_STARTING_NS = 1e8
# Once it has lasted this long, the main thread searches too.
_HELPING_FROM_NS = 6e8
# It then searches for this share of the time that it has given to other methods; or for the larger one while
# the labelings improve, unless some method is on its way to a proof.
_USUAL_SHARE = 0.25
_SHARE_IF_GAINING = 1.0
# The specialists start afresh on a reduced model with at most this share of the labels.
_WORTH_A_RESTART = 0.5
# On a large model they come before presolve, unless the gap is below this share of the energy's excess.
_WIDE_GAP_SHARE = 0.05
# A turn this short only looks for the structure.
_LEAST_TURN_NS = 1.0

# Estimates of time.
_REGION_NS_PER_ENTRY = 8.0
_PACKING_NS_PER_FACTOR = 1000.0

Recognition: TypeAlias = Generator[float, None, SpecialistMaker | None]


class SpecialistSearch(RegularMethod):
    """Starts specialists on the other threads, and then runs one of its own in each round.

    Attributes:
        share: The part of the other threads' time that they take from the general local search.
    """

    sets_the_pace = False
    share: ClassVar[float] = 0.85

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._labels_at_last_try = inf
        self._last_round = -1
        self._elapsed_at_last_round_ns = 0.0
        self._energy_at_last_round = inf

    @abstractmethod
    def _recognise(self, reduced: ReducedModel | None) -> Recognition:
        """Prepare what all threads share of this model, or else of the problem. Returns None without the structure."""

    def suits(self) -> bool:
        context = self.context
        is_taken = context.specialists is not None and context.specialists.name != self.name
        return not (is_taken or context.searches_rules)

    def budget_ns(self, schedule: Schedule) -> float:
        """Return a share of the time since it was last asked, once a round."""
        if schedule.elapsed_ns < _STARTING_NS or schedule.round == self._last_round:
            return 0.0
        context = self.context
        others_ns = schedule.elapsed_ns - self._elapsed_at_last_round_ns
        has_gained = context.incumbent.energy < self._energy_at_last_round
        self._last_round = schedule.round
        self._elapsed_at_last_round_ns = schedule.elapsed_ns
        self._energy_at_last_round = context.incumbent.energy
        if context.reductions.current is None and is_presolve_costly(context) and self._is_gap_wide:
            # Little else will happen for a long time, and the other threads get no more slices than this one.
            return max(others_ns, presolve_ns(context))
        if schedule.elapsed_ns < _HELPING_FROM_NS:
            return _LEAST_TURN_NS
        has_leader = schedule.leader is not None or schedule.regular_method_leads
        return others_ns * (_SHARE_IF_GAINING if has_gained and not has_leader else _USUAL_SHARE)

    def run(self, budget_ns: float) -> Work:
        context = self.context
        current = context.reductions.current
        if current is not None and context.reductions.size[1] <= _WORTH_A_RESTART * self._labels_at_last_try:
            self._labels_at_last_try = context.reductions.size[1]
            yield from self._start(current)
        is_another_model = current is None or current.depth > 0
        if context.specialists is None and self.record.turns == 0 and is_another_model:
            # Presolve can hide a structure, as when it eliminates a variable between two conflicts.
            yield from self._start(None)
            if context.specialists is not None:
                self._labels_at_last_try = context.reductions.size[1]
        if context.specialists is not None and budget_ns > _LEAST_TURN_NS:
            yield from context.specialists.search_on_this_thread(budget_ns)

    @property
    def _is_gap_wide(self) -> bool:
        incumbent = self.context.incumbent
        return incumbent.gap >= _WIDE_GAP_SHARE * incumbent.excess(incumbent.energy)

    def _start(self, reduced: ReducedModel | None) -> Work:
        from mapinterop_solvers._auto.specialists import Specialists

        make = yield from self._recognise(reduced)
        if make is not None:
            self.context.replace_specialists(Specialists(self.context, self.name, self.share, make, reduced))

    def _arrays_of(self, reduced: ReducedModel | None) -> FactorArrays:
        return self.context.problem.arrays if reduced is None else arrays_of(reduced.model)


class PackingSearch(SpecialistSearch):
    """Anneals independent sets in the graph of conflicts."""

    name = "packing search"

    def _recognise(self, reduced: ReducedModel | None) -> Recognition:
        from mapinterop_solvers._independent_sets.graph import conflict_graph
        from mapinterop_solvers._independent_sets.search import IndependentSetSearch

        arrays = self._arrays_of(reduced)
        graph = conflict_graph(arrays)
        if graph is None:
            return None
        yield _PACKING_NS_PER_FACTOR * len(arrays.kinds)
        return partial(IndependentSetSearch, graph)


class SpinSearch(SpecialistSearch):
    """Anneals and recombines replicas of a binary quadratic model."""

    name = "spin search"

    def _recognise(self, reduced: ReducedModel | None) -> Recognition:
        from mapinterop_solvers._spins import search, system

        spins = system.spin_system(self._arrays_of(reduced))
        if spins is None:
            return None
        yield spins.spent_ns
        return partial(search.SpinSearch, spins)


class RegionSearch(SpecialistSearch):
    """Anneals regions of a tree decomposition, on pairwise tables that are too dense for exact re-solving."""

    name = "region search"
    share = 0.6

    def _recognise(self, reduced: ReducedModel | None) -> Recognition:
        from mapinterop_solvers._regions import search

        if reduced is None or not search.has_dense_pairs(reduced.model):
            return None
        problem = search.RegionProblem(reduced.model, reduced.labeling, self.context.rng)
        yield _REGION_NS_PER_ENTRY * len(problem.tables.rows)
        return partial(search.RegionSearch, problem)
