"""The solver `kbest`.

`auto` finds the best labeling, and changes to it a first list. That list's last energy is a ceiling: message passing
rules out all that cannot be below it, and a walk through what is left finds every labeling that is.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from math import inf

import numpy as np

from mapinterop import FactorGraph, Ranking
from mapinterop.plugin import Settings
from mapinterop_solvers._auto.solver import Auto
from mapinterop_solvers._dual.rules.trws import TRWS
from mapinterop_solvers._dual.warm_start import messages_to
from mapinterop_solvers._exact.buckets import Buckets
from mapinterop_solvers._exact.ordering import STOP, Order, Planner, elimination_work
from mapinterop_solvers._exact.proof import ENTRY_TIME, MOST_NEIGHBOURS, elimination_fits, largest_table
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.restriction import can_restrict
from mapinterop_solvers._models.tabular import arrays_of, fits_tabular, numbers_in_problem, tabular_of, tabulated
from mapinterop_solvers._moves.solvers import at_least_one
from mapinterop_solvers._presolve.reduced import Reduced
from mapinterop_solvers._primal.anytime import OPTIMAL_GAP, AnytimeSolver
from mapinterop_solvers._primal.slices import STEP, advance
from mapinterop_solvers._ranking.shortlist import Shortlist
from mapinterop_solvers._ranking.walk import Walk

_FIRST_ROUND, _PATIENCE = 5e7, 2e10  # nanoseconds; without a time limit, no round is longer
_ROUNDING = 2.0**-46  # of the sizes of the terms
_ORDERS_TRIED = 3


class KBest(AnytimeSolver):
    """The `k` best labelings, in `Result.ranking`: `auto`, and then a search below the last one's energy."""

    judges_progress = True
    _ends_at_proof = _needs_packing = False
    _is_complete = False

    def __init__(self, model: FactorGraph, settings: Settings, *, k: int = 10) -> None:
        self._k: int = at_least_one("k", k)
        self._list: Shortlist | None = None
        super().__init__(model, settings)

    def _set_up(self) -> None:
        self._list, self._rng = (
            Shortlist(self.problem, self.incumbent, self._k),
            np.random.default_rng(self.settings.seed),
        )
        self._error = 0.0  # that moving messages into the costs may have made
        self._work = self._phases(self._list)

    def _step(self) -> None:
        assert self._list is not None
        self.converged = advance(self._work, STEP) < STEP
        ceiling = self._list.ceiling
        self._is_complete |= ceiling < inf and ceiling - self.incumbent.bound <= self._tie(ceiling)
        self.converged |= self._is_complete or self.incumbent.bound == inf

    def close(self) -> None:
        if self._list is not None:
            self._work.close()

    def _tie(self, ceiling: float) -> float:
        """Energies that are this near count as equal."""
        return 2 * self._error + _ROUNDING * (self.problem.scale.size + self.incumbent.excess(ceiling))

    def _phases(self, shortlist: Shortlist) -> Generator[float, None, None]:
        yield from self._find_the_best()
        yield from shortlist.spread(self._rng)
        if self._k == 1 and self._is_within(OPTIMAL_GAP):
            self._is_complete = True
            return
        lowered = self.problem.lowered()
        if not fits_tabular(lowered) or (model := tabulated(tabular_of(lowered), lowered.budget)) is None:
            return
        stage, self._tables = Reduced(model, self.incumbent.labeling), lowered.budget
        for length in (_FIRST_ROUND * 4**k for k in itertools.count()):
            if length > _PATIENCE and self.settings.time_limit == inf:
                return
            order = self._order(stage)
            if order is None or not elimination_fits(stage.model, order, length, self._tables):
                yield from self._prune(stage, shortlist.ceiling, length)
                order = None if stage.is_infeasible else self._order(stage)
            if stage.is_infeasible or (
                order is not None and (yield from self._search(stage, order, shortlist, length))
            ):
                self._is_complete = True
                self.incumbent.prove(self.incumbent.energy)
                return
            if order is None and (length > _PATIENCE or shortlist.ceiling == inf):
                return

    def _find_the_best(self) -> Iterator[float]:
        """It gets up to half of the time."""
        settings = replace(self.settings, time_limit=self.settings.time_limit / 2, state=None)
        with closing(Auto(self.problem, settings)) as auto:
            while True:
                try:
                    auto.step()
                finally:
                    self.incumbent.offer(auto.incumbent.labeling)
                    self.incumbent.raise_bound(auto.incumbent.bound)
                if auto.proved or auto.converged or settings.seconds_left <= 0:
                    break
                yield STEP
            auto.finish()
            self.incumbent.offer(auto.incumbent.labeling)

    def _order(self, stage: Reduced) -> Order | None:
        model, planner = stage.model, Planner(stage.model)
        everything = np.arange(len(model.labels))
        orders = (planner.order(everything, 2.0**400, STOP, self._rng, MOST_NEIGHBOURS) for _ in range(_ORDERS_TRIED))
        whole = [order for order in orders if len(order.variables) == len(everything)]
        return min(whole, key=lambda order: elimination_work(model, order), default=None)

    def _prune(self, stage: Reduced, ceiling: float, length: float) -> Iterator[float]:
        model = stage.model
        if not can_restrict(model):
            return
        settings = replace(self.settings, start=None, state=None, dtype=np.dtype(np.float64))
        with closing(TRWS(Problem(arrays_of(model)), settings)) as dual:
            earlier = -inf
            for iteration in range(10 + int(length / max(dual.iteration_time, 1e5))):
                dual.step()
                yield dual.iteration_time + 5e4
                if iteration % 20 == 19:
                    if not dual.bound - earlier > 1e-3 * (
                        min(ceiling, dual.energy + self.problem.scale.typical) - dual.bound
                    ):
                        break
                    earlier = dual.bound
            state = dual.state()
        messages = np.zeros(model.labels[model.variables].sum())
        if state is not None and dual.bound < inf:
            found = messages_to(
                state._replace(unit=state.unit * dual.problem.units.unit), model, numbers_in_problem(model)
            )
            error = _ROUNDING * float(np.abs(found).max(initial=0)) * len(model.variables)
            # Messages from huge penalties would take the digits of the other costs.
            if error <= 1e-8 * max(self.problem.scale.typical, self.incumbent.excess(self.incumbent.bound)):
                messages, self._error = found, self._error + error
        stage.prune(messages, ceiling + self._tie(ceiling))
        stage.remove_dead_ends(dominance=False)
        yield 60.0 * len(model.values)

    def _search(
        self, stage: Reduced, order: Order, shortlist: Shortlist, length: float
    ) -> Generator[float, None, bool]:
        """Says whether it has found all. After exact elimination it always does."""
        model, is_exact = stage.model, elimination_fits(stage.model, order, length, self._tables)
        if len(model.labels) == 0:
            shortlist.offer(stage.lift(stage.labeling))
            return True
        buckets = Buckets(model)
        most_entries = inf if is_exact else largest_table(model, order, length, self._tables)
        buckets.begin(order, stage.labeling, most_entries=most_entries)
        while not buckets.advance(STEP / ENTRY_TIME):
            yield STEP
        walk, left = Walk(model, buckets), inf if is_exact else length
        while not walk.has_ended and left > 0:
            ceiling = shortlist.ceiling
            found = walk.advance(ceiling - self._tie(ceiling) if ceiling < inf else inf, STEP / 2)
            for labeling in found:
                shortlist.offer(stage.lift(labeling))
            left -= walk.time
            yield walk.time + len(found) * shortlist.offer_time
        return walk.has_ended

    def ranking(self) -> Ranking:
        shortlist = self._list or Shortlist(self.problem, self.incumbent, self._k)
        if self.incumbent.bound < inf:
            shortlist.offer(self.incumbent.labeling)
        labelings = shortlist.labelings()
        energies = np.array([self._energy_of(labeling) for labeling in labelings], np.float64)
        order = np.lexsort((*labelings.T[::-1], (labelings != self.labeling).any(axis=1), energies))
        is_proved = self._is_complete or self.incumbent.bound == inf
        bound = self.bound if not is_proved else float(energies.max()) if len(energies) == self._k else inf
        return Ranking(labelings=labelings[order], energies=energies[order], bound=bound, proved=is_proved)
