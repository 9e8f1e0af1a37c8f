"""The solver `kbest`.

`auto` finds the best labeling, and changes to it a first list. That list's last energy is a ceiling: message passing
rules out all that cannot be below it, and a walk through what is left finds every labeling that is.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from math import inf

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Order, Planner, elimination_work
from _mapinterop_runtime.precision import GENEROUS_ERROR, SEARCH_ERROR
from _mapinterop_runtime.stopping import Stopped, checkpoint
from mapinterop import FactorGraph, Ranking
from mapinterop.plugin import Journal, Settings, has_many_labels
from mapinterop_solvers._auto.solver import Auto
from mapinterop_solvers._dual.rules.trws import TRWS
from mapinterop_solvers._dual.warm_start import messages_to
from mapinterop_solvers._exact.proof import MOST_NEIGHBOURS, NS_PER_ENTRY, elimination_fits, largest_table
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.restriction import can_restrict
from mapinterop_solvers._models.rule_widths import needs_sums
from mapinterop_solvers._models.tabular import arrays_of, fits_tabular, numbers_in_problem, tabular_of, tabulated
from mapinterop_solvers._multicut.graph import NotAMulticut, Terms, is_multicut, terms_of
from mapinterop_solvers._presolve.pruning import movable
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.options import at_least_one
from mapinterop_solvers._primal.slices import STEP_NS, advance
from mapinterop_solvers._ranking.relabelings import relabelings
from mapinterop_solvers._ranking.shortlist import Shortlist
from mapinterop_solvers._ranking.walk import Walk

# Each round of pruning and search is four times as long as the last. Without a time limit, none is past the patience.
_FIRST_ROUND_NS = 5e7
_PATIENCE_NS = 2e10
_ORDERS_TRIED = 3
# Making, keeping and sorting a relabeling takes this long for each of its labels.
_LISTING_SECONDS_PER_LABEL = 2e-8
# One moving of messages into the costs may lose this share of the bound's excess.
_ROUNDING_SHARE = 1e-11


class KBest(AnytimeSolver):
    """The `k` best labelings, in `Result.ranking`: `auto`, and then a search below the last one's energy."""

    judges_progress = True
    ends_at_proof = _needs_packing = False
    _is_complete = False
    _multicut: Terms | None = None  # only for one with very many labels

    @classmethod
    def takes_many_labels(cls, model: FactorGraph) -> bool:
        return is_multicut(model.arrays)

    def __init__(self, model: FactorGraph, settings: Settings, *, k: int = 10, until_proved: bool = False) -> None:
        """With `until_proved`, it does not give up on a proof of the list, even without a time limit."""
        self._until_proved = bool(until_proved)
        self._k: int = at_least_one("k", k)
        self._list: Shortlist | None = None
        super().__init__(model, settings)

    def _set_up(self) -> None:
        self._list = Shortlist(self.problem, self.incumbent, self._k)
        self._rng = np.random.default_rng(self.settings.seed)
        self._error = 0.0  # that moving messages into the costs may have made
        arrays = self.problem.arrays
        is_whole = self._units.unit == 1 and arrays.has_whole_costs()
        self._least_step = 1.0 if is_whole else 0.0  # between two energies that differ
        if has_many_labels(arrays.label_counts):
            with suppress(NotAMulticut):
                self._multicut = terms_of(arrays)
        self._work = self._list_the_best(self._list) if self._multicut is None else self._partition(self._list)

    def _step(self) -> None:
        assert self._list is not None
        self.converged = advance(self._work, STEP_NS) < STEP_NS
        self._is_complete |= self._has_all(self._list)
        self.converged |= self._is_complete or self.incumbent.bound == inf

    def _has_all(self, shortlist: Shortlist) -> bool:
        """Tell whether the bound alone shows that no labeling is below the list's last. No relative gap counts."""
        ceiling = shortlist.ceiling
        return ceiling < inf and ceiling - self.incumbent.bound <= self._tie(ceiling)

    def close(self) -> None:
        if self._list is not None:
            self._work.close()

    def _tie(self, ceiling: float) -> float:
        """Give the distance within which two energies count as equal."""
        rounding = 2 * self._error + SEARCH_ERROR * (self.problem.scale.size + self.incumbent.excess(ceiling))
        return max(rounding, 0.5 * self._least_step)

    def _partition(self, shortlist: Shortlist) -> Generator[float, None, None]:
        """Solve a multicut that has too many labels for the other phases. The search gets nearly all of the time."""
        listing_seconds = _LISTING_SECONDS_PER_LABEL * self._k * self.problem.num_variables
        time_limit = max(self.settings.time_limit / 2, self.settings.time_limit - listing_seconds)
        yield from self._find_the_best(time_limit)
        if replace(self.settings, time_limit=time_limit).seconds_left <= 0:
            raise Stopped  # It was the time limit that ended the search, and `_finish` makes the list.
        self._list_relabelings(shortlist)

    def _list_relabelings(self, shortlist: Shortlist) -> None:
        """List the best partition under several names. They are the best labelings if it is optimal."""
        assert self._multicut is not None
        best = self.incumbent.labeling
        shortlist.offer(best, self.incumbent.energy)
        energy = None  # They all have the same.
        for labeling in itertools.islice(relabelings(best, self._multicut, self.problem.arrays.label_counts), self._k):
            checkpoint()
            if energy is None:
                energy = self.problem.energy(labeling)
            shortlist.offer(labeling, energy)

    def _finish(self) -> None:
        if self._multicut is not None and self._list is not None and not self.converged:
            self._list_relabelings(self._list)

    def _list_the_best(self, shortlist: Shortlist) -> Generator[float, None, None]:
        """Find a first list, and then prune and search below its last energy, in rounds of growing length."""
        yield from self._find_the_best(self.settings.time_limit / 2)
        if needs_sums(self.problem.arrays):
            yield from self._list_with_rules(shortlist)
            return
        yield from shortlist.spread(self._rng)
        if self._has_all(shortlist):
            return
        lowered = self.problem.lowered()
        if not fits_tabular(lowered) or (model := tabulated(tabular_of(lowered), lowered.budget)) is None:
            return
        reduced = ReducedModel(model, self.incumbent.labeling)
        self._tables = lowered.budget
        for round_ns in (_FIRST_ROUND_NS * 4**k for k in itertools.count()):
            if round_ns > _PATIENCE_NS and self.settings.time_limit == inf and not self._until_proved:
                return
            order = self._order(reduced)
            if order is None or not elimination_fits(reduced.model, order, round_ns, self._tables):
                yield from self._prune(reduced, shortlist.ceiling, round_ns)
                order = None if reduced.is_infeasible else self._order(reduced)
            if reduced.is_infeasible or (
                order is not None and (yield from self._search(reduced, order, shortlist, round_ns))
            ):
                self._is_complete = True
                self.incumbent.prove(self.incumbent.energy)
                return
            if order is None and (round_ns > _PATIENCE_NS or shortlist.ceiling == inf):
                return

    def _list_with_rules(self, shortlist: Shortlist) -> Iterator[float]:
        """List the best labelings by search on tables and sums. Without a time limit, it gives up after a while."""
        from mapinterop_solvers._ranking.rule_listing import list_by_search

        shortlist.offer(self.incumbent.labeling)
        listing = list_by_search(self.problem, self.incumbent, shortlist, self._tie)
        left_ns = inf if self.settings.time_limit < inf or self._until_proved else _PATIENCE_NS
        while left_ns > 0:
            try:
                slice_ns = next(listing)
            except StopIteration as end:
                if end.value:
                    self._is_complete = True
                    self.incumbent.prove(self.incumbent.energy)
                return
            left_ns -= slice_ns
            yield slice_ns

    def _find_the_best(self, time_limit: float) -> Iterator[float]:
        """Run `auto`. For a list of one, its proof is the list's, and so must leave no gap but that of rounding."""
        gap = min(self.settings.target_gap, GENEROUS_ERROR) if self._k == 1 else self.settings.target_gap
        settings = replace(self.settings, time_limit=time_limit, target_gap=gap, state=None, journal=Journal())
        with closing(Auto(self.problem, settings, until_proved=self._until_proved)) as auto:
            while True:
                try:
                    auto.step()
                finally:
                    self.incumbent.offer(auto.incumbent.labeling)
                    self.incumbent.raise_bound(auto.incumbent.bound)
                if auto.proved or auto.converged or settings.seconds_left <= 0:
                    break
                yield STEP_NS
            auto.finish()
            self.incumbent.offer(auto.incumbent.labeling)

    def _order(self, reduced: ReducedModel) -> Order | None:
        """Find the cheapest of some orders of all variables, or return None if the model is too wide."""
        model = reduced.model
        planner = Planner(reduced.model)
        everything = np.arange(len(model.labels))
        orders = (planner.order(everything, 2.0**400, STOP, self._rng, MOST_NEIGHBOURS) for _ in range(_ORDERS_TRIED))
        whole = [order for order in orders if len(order.variables) == len(everything)]
        return min(whole, key=lambda order: elimination_work(model, order), default=None)

    def _prune(self, reduced: ReducedModel, ceiling: float, budget_ns: float) -> Iterator[float]:
        """Pass messages for about this long, and then remove the labels that no labeling below the ceiling has."""
        model = reduced.model
        if not can_restrict(model):
            return
        settings = replace(self.settings, start=None, state=None, dtype=np.dtype(np.float64))
        with closing(TRWS(Problem(arrays_of(model)), settings)) as dual:
            earlier = -inf
            for iteration in range(10 + int(budget_ns / max(dual.iteration_ns, 1e5))):
                dual.step()
                yield dual.iteration_ns + 5e4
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
            # Energies within the error count as equal, so messages from huge penalties must not make that large.
            tolerance = _ROUNDING_SHARE * self.incumbent.excess(self.incumbent.bound)
            messages = movable(model, found, tolerance)
        reduced.prune(messages, ceiling + self._tie(ceiling))
        self._error = reduced.error
        reduced.remove_dead_ends(dominance=False)
        yield 60.0 * len(model.values)

    def _search(
        self, reduced: ReducedModel, order: Order, shortlist: Shortlist, budget_ns: float
    ) -> Generator[float, None, bool]:
        """Walk below the list's last energy, and tell whether all is found. After exact elimination it always is."""
        model = reduced.model
        is_exact = elimination_fits(reduced.model, order, budget_ns, self._tables)
        if len(model.labels) == 0:
            shortlist.offer(reduced.lift(reduced.labeling))
            return True
        buckets = Buckets(model)
        most_entries = inf if is_exact else largest_table(model, order, budget_ns, self._tables)
        buckets.begin(order, reduced.labeling, most_entries=most_entries)
        while not buckets.advance(STEP_NS / NS_PER_ENTRY):
            yield STEP_NS
        walk = Walk(model, buckets)
        left_ns = inf if is_exact else budget_ns
        while not walk.has_ended and left_ns > 0:
            ceiling = shortlist.ceiling
            found = walk.advance(ceiling - self._tie(ceiling) if ceiling < inf else inf, STEP_NS / 2)
            for labeling in found:
                shortlist.offer(reduced.lift(labeling))
            left_ns -= walk.spent_ns
            yield walk.spent_ns + len(found) * shortlist.offer_ns
        return walk.has_ended

    def ranking(self) -> Ranking:
        shortlist = self._list or Shortlist(self.problem, self.incumbent, self._k)
        if self.incumbent.bound < inf:
            shortlist.offer(self.incumbent.labeling)
        labelings = shortlist.labelings()
        energies = shortlist.energies()
        if not self.problem.is_as_given:
            energies = np.array([self.recomputed_energy(labeling) for labeling in labelings], np.float64)
        # Of equal energies, the result's own labeling comes first, and the others in the order of their labels.
        as_bytes = [labeling.astype(">i8").tobytes() for labeling in labelings]
        is_other = (labelings != self.labeling).any(axis=1)
        order = sorted(range(len(labelings)), key=lambda row: (energies[row], is_other[row], as_bytes[row]))
        is_proved = self._is_complete or self.incumbent.bound == inf
        bound = self.bound if not is_proved else float(energies.max()) if len(energies) == self._k else inf
        return Ranking(labelings=labelings[order], energies=energies[order], bound=bound, proved=is_proved)
