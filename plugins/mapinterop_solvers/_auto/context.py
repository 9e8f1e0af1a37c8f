"""What all methods of one solve work on. Only the main thread touches it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mapinterop.plugin import Settings
from mapinterop_solvers._auto.reductions import Reductions
from mapinterop_solvers._auto.structure import Structure
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP

if TYPE_CHECKING:
    from mapinterop_solvers._auto.dual import Dual
    from mapinterop_solvers._auto.rules import Rules
    from mapinterop_solvers._auto.search_threads import SearchThreads
    from mapinterop_solvers._auto.side_threads import SideThreads
    from mapinterop_solvers._auto.specialists import Specialists
    from mapinterop_solvers._presolve.reduced import ReducedModel

# From so many table entries on, a model no longer fits the caches. Its bound then needs every thread, and float32.
LARGE_ENTRIES = 2**21
# A method that may not end in time, such as a hard maximum flow, gets at most this share of a time limit.
_SHARE_OF_TIME_LIMIT = 0.4
# Moving messages into the costs may lose this share of the gap that counts as optimal, in all.
_ROUNDING_SHARE = 0.05


class Context:
    """The problem with its reductions, and the two things that outlast turns: the messages and the searchers.

    Attributes:
        settings: The arguments of the solve.
        until_proved: Whether to go on after the solve has stalled.
        reductions: The way from the problem to the smallest model so far, and back.
        dual: Message passing, once it has begun. It may be on an earlier model than the current one.
        searchers: Local search on other threads, once there is a labeling to start from.
        specialists: The searchers for the model's structure, if a method has recognised one.
        oracle_calls: Those of all message passing so far.
        is_finished: A method sets this if no further work can gain anything.
    """

    def __init__(
        self,
        problem: Problem,
        incumbent: Incumbent,
        settings: Settings,
        allowed_gap: Callable[[float], float],
        unit: float,
        until_proved: bool,
    ) -> None:
        """`allowed_gap` turns a relative gap into one in the problem's costs, each of which is `unit` of the user's."""
        self._whole_problem = problem
        self._whole_incumbent = incumbent
        self._allowed_gap = allowed_gap
        self._unit = unit
        self._structure = Structure(problem)
        self.settings = settings
        self.until_proved = until_proved
        self.reductions = Reductions(problem, incumbent)
        self.dual: Dual | None = None
        self.searchers: SearchThreads | None = None
        self.specialists: Specialists | None = None
        self._specialists_credit = 0.0  # in slices
        self._rules: Rules | None = None
        self._rule_searchers: SideThreads | None = None
        self.oracle_calls = 0
        self.is_finished = False

    @property
    def problem(self) -> Problem:
        """The problem without the connected components that are solved already."""
        return self.reductions.problem

    @property
    def incumbent(self) -> Incumbent:
        """The best labeling and bound of `problem`. Labelings are best offered through `reductions.offer`."""
        return self.reductions.incumbent

    @property
    def structure(self) -> Structure:
        """What has been recognised in `problem`."""
        if self._structure.problem is not self.problem:
            self._structure = Structure(self.problem)
        return self._structure

    @property
    def is_large(self) -> bool:
        return self.reductions.current is None or self.reductions.entries >= LARGE_ENTRIES

    @property
    def longest_attempt_ns(self) -> float:
        """The time after which a method that may never end must leave the rest of the limit to the others."""
        return _SHARE_OF_TIME_LIMIT * 1e9 * self.settings.time_limit

    @cached_property
    def rng(self) -> np.random.Generator:
        """The random numbers of the main thread."""
        return self.new_rng()

    def new_rng(self) -> np.random.Generator:
        """Make a generator of its own for another thread or a long-lived method."""
        return np.random.default_rng(self._seeds.spawn(1)[0])

    @cached_property
    def _seeds(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.settings.seed)

    def allowed_gap(self, relative_gap: float) -> float:
        """Turn a relative gap into an absolute one. It is 0 while there is no finite labeling."""
        self.reductions.report()
        return self._allowed_gap(relative_gap)

    def margin(self) -> float:
        """Return the gap at which an exact method may stop. It leaves half of what is allowed for rounding."""
        return 0.5 * self.allowed_gap(self.settings.target_gap)

    def rounding_tolerance(self, reduced: ReducedModel) -> float:
        """Find the error that one more change of this model's costs may make, without standing in the way of a proof.

        The gap that a proof needs is measured at the optimum, which may be far below the incumbent. So this goes by
        the least that it can be, between the bound and the energy. Half of what is left is kept for later changes.
        """
        self.reductions.report()
        problem = self._whole_problem
        incumbent = self._whole_incumbent
        least_excess = max(0.0, incumbent.bound - problem.scale.origin)
        low = problem.units.energy(incumbent.bound)
        high = problem.units.energy(incumbent.energy)
        least_magnitude = max(1.0, low, -high) / problem.units.unit
        return 0.5 * max(0.0, _ROUNDING_SHARE * OPTIMAL_GAP * min(least_excess, least_magnitude) - reduced.error)

    @property
    def current_dual(self) -> Dual | None:
        """Message passing, if it is on the current model."""
        return self.dual if self.dual is not None and self.dual.is_current else None

    @property
    def dual_of_whole_model(self) -> Dual | None:
        """Message passing, if it is on the model as the user gave it."""
        is_whole = self.dual is not None and self.dual.reduced is None and self.problem is self._whole_problem
        return self.dual if is_whole else None

    def restart_dual(self) -> Dual:
        """Begin message passing on the current model. The earlier one's threads and tables are released first."""
        from mapinterop_solvers._auto.dual import Dual
        from mapinterop_solvers._dual.warm_start import in_units

        self._close_dual()
        if self.reductions.current is None:
            self.reductions.hold_lowered()
        threads = self.settings.threads if self.is_large else max(1, self.settings.threads - self.search_threads)
        earlier = in_units(self.settings.state, self._unit) if self.problem is self._whole_problem else None
        self.dual = Dual(self, threads, earlier)
        self.reductions.release_lowered()
        return self.dual

    @property
    def rules(self) -> Rules:
        """The problem as tables and sums, which is made when a method first asks for it."""
        if self._rules is None:
            from mapinterop_solvers._auto.rules import Rules

            self._rules = Rules(self)
        return self._rules

    @property
    def searches_rules(self) -> bool:
        """Whether local search is on the tables and sums. On a mere model of tables, it has better moves."""
        structure = self.structure
        return (
            self._rules is not None
            and structure.rules_lead
            and (structure.needs_sums or self._rules.tabu_tables is not None)
        )

    @property
    def side_threads(self) -> list[SideThreads]:
        """The searchers of all kinds."""
        return [some for some in (self._rule_searchers or self.searchers, self.specialists) if some is not None]

    def next_side_threads(self) -> SideThreads | None:
        """Choose the searchers that get the next slice."""
        general = self._rule_searchers or self.searchers
        if general is None or self.specialists is None:
            return general or self.specialists
        self._specialists_credit += self.specialists.share
        if self._specialists_credit <= 0:
            return general
        self._specialists_credit -= 1
        return self.specialists

    def replace_specialists(self, specialists: Specialists | None) -> None:
        """Let these take over, once any earlier ones have ended their slice."""
        if self.specialists is not None:
            self.specialists.close()
            self.specialists.collect()
        self.specialists = specialists

    def update_searchers(self) -> None:
        """Start local search once message passing has rounded a labeling for it, and again when its model changes."""
        if self.searches_rules:
            if self._rule_searchers is None:
                from mapinterop_solvers._auto.rules import RuleSearchThreads

                self._rule_searchers = RuleSearchThreads(self, self.rules, max(1, self.settings.threads - 1))
            return
        searched = self.reductions.searched
        if self.searchers is not None and self.searchers.reduced is not searched:
            self.searchers.close()
            self.searchers = None
        dual = self.current_dual
        if self.searchers is None and searched is not None and dual is not None and dual.leaves_room_for_search:
            from mapinterop_solvers._auto.search_threads import SearchThreads

            self.searchers = SearchThreads(self, searched, self.search_threads)

    @property
    def search_threads(self) -> int:
        """The threads that message passing leaves to local search."""
        return 1 if self.is_large else max(1, self.settings.threads // 2)

    def close(self) -> None:
        self._close_dual()
        for searchers in self.side_threads:
            searchers.close()

    def _close_dual(self) -> None:
        if self.dual is not None:
            self.dual.solver.release()
        self.dual = None
