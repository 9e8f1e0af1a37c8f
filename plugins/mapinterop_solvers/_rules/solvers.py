"""What the built-in solvers become on a model with wide rules. `Solver.class_for` leads here."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from contextlib import suppress
from math import inf
from typing import Any

import numpy as np

from mapinterop import FactorGraph, MapinteropWarning
from mapinterop.plugin import Array, Settings, Stopped, checkpoint
from mapinterop_solvers._primal.anytime import AnytimeSolver
from mapinterop_solvers._primal.options import at_least_one, checked_temperatures
from mapinterop_solvers._primal.slices import STEP_NS, Work, advance
from mapinterop_solvers._rules.model import formulated
from mapinterop_solvers._rules.recognition import Recognised
from mapinterop_solvers._rules.workbench import RuleIncumbent, Workbench

# The first rounding may run into so many dead ends, and each that finds nothing lets the next have so many times more.
_FIRST_FAILURES = 100
_FAILURES_GROWTH = 4

# Message passing has converged when a run raises the bound by less than this share of its rise so far, and at the
# latest after so many runs.
_STALLED_SHARE = 1e-3
_MOST_RUNS = 5

# The handshake minimises over each table so many times.
_PASSES_PER_TABLE = 3

# These options only say where an iteration ends. OpenGM's interface sets them itself, so they get no warning.
_OPTIONS_OF_PACE = frozenset({"one_sweep", "always_round"})

# A rounded labeling is polished by so many sweeps of moves, at this temperature in typical costs.
_POLISHING_SWEEPS = 4
_POLISHING_HEAT = 1e-3

# Beside an exact method, local search gets this share of the time.
_SEARCHING_SHARE = 0.15

# Local search has converged after so many steps without a gain, or so many times the steps until its last gain.
_PATIENCE_STEPS = 10
_PATIENCE_FACTOR = 2


class RuleSolver(AnytimeSolver):
    """A solver on the tables and sums of a model."""

    judges_progress = True
    _needs_packing = False
    _recognises = False

    def __init__(self, model: FactorGraph, settings: Settings) -> None:
        self._rng = np.random.default_rng(settings.seed)
        super().__init__(model, settings)

    def _set_up(self) -> None:
        recognised = Recognised(self.problem.arrays) if self._recognises else None
        self._bench = Workbench(
            self.problem, self.incumbent, formulated(self.problem, recognised), self.margin, self._gives_bounds
        )
        self._bench.report()


class RuleAscent(RuleSolver):
    """Message passing: MPLP++ on the tables, a multiplier for each sum, and rounding with propagation."""

    def __init__(self, model: FactorGraph, settings: Settings, **options: Any) -> None:
        """The options are those of the solver that it stands for. It has one schedule and one update, so uses none."""
        unused = sorted(options.keys() - _OPTIONS_OF_PACE)
        if unused:
            message = f"on a model with wide rules, message passing does not use {' and '.join(unused)}; leave that out"
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        super().__init__(model, settings)

    def _set_up(self) -> None:
        super()._set_up()
        self._failures = _FIRST_FAILURES
        self._iterations = 0
        self._is_rounded = False
        self._first_bound = self._bench.dual.bound

    def _step(self) -> None:
        bench = self._bench
        dual = bench.dual
        tables, sums = bench.formulated.model
        table_count = len(tables.kinds) - len(tables.labels) - 1  # without the unaries and the constant
        try:
            bench.iterate()
            self._iterations += 1
            self._is_rounded = False
            self.oracle_calls += _PASSES_PER_TABLE * table_count + len(sums.records)
            if dual.has_ended_run or self._iterations == 1:
                self._round()
        finally:
            self._bench.report()
        if dual.has_ended_run and self.settings.tolerance > 0:
            has_stalled = (
                dual.last_gain <= _STALLED_SHARE * (dual.bound - self._first_bound) and bench.best.energy < inf
            )
            self.converged = dual.runs >= _MOST_RUNS or (dual.runs > 1 and has_stalled)

    def _round(self) -> None:
        """Offer the first labelings of a search from the messages, and polish the best."""
        bench = self._bench
        self._is_rounded = True
        advance(bench.descend(self._failures), inf)
        if bench.best.energy == inf:
            self._failures *= _FAILURES_GROWTH
        if not bench.best.is_settled:
            searcher = bench.new_searcher(self._rng)
            temperature = _POLISHING_HEAT * bench.typical_cost
            advance(searcher.anneal(_POLISHING_SWEEPS, temperature, temperature), inf)
            bench.exchange_with(searcher)

    def _finish(self) -> None:
        if not (self._is_rounded or self.proved):
            with suppress(Stopped):
                self._round()
            self._bench.report()

    def unaries(self) -> Array | None:
        if not self._is_set_up:
            return None
        counts = self.problem.arrays.label_counts
        dual = self._bench.dual
        return self._units.unaries(dual.best.costs[: counts.sum()].copy(), dual.bound, counts)


class RuleLocalSearch(RuleSolver):
    """Moves that keep the rules satisfied, from a labeling that propagation has found."""

    _gives_bounds = False

    @abstractmethod
    def _moves(self) -> Work:
        """Run `self._searcher` for ever."""

    def _set_up(self) -> None:
        super()._set_up()
        if self._bench.best.energy == inf:
            advance(self._bench.descend(_FIRST_FAILURES), inf)
        self._searcher = self._bench.new_searcher(self._rng)
        self._work = self._moves()
        self._steps = 0
        self._steps_at_last_gain = 0
        self._bench.report()

    def _step(self) -> None:
        before = self.incumbent.energy
        try:
            advance(self._work, STEP_NS)
        finally:
            self._bench.exchange_with(self._searcher)
            self._bench.report()
        self._steps += 1
        if self.incumbent.energy < before:
            self._steps_at_last_gain = self._steps
        patience = max(_PATIENCE_STEPS, _PATIENCE_FACTOR * self._steps_at_last_gain)
        self.converged = self._steps - self._steps_at_last_gain >= patience and self.settings.tolerance > 0


class RuleAnnealing(RuleLocalSearch):
    """Simulated annealing by ejection chains."""

    def __init__(
        self,
        model: FactorGraph,
        settings: Settings,
        *,
        sweeps: int | None = None,
        hottest: float | None = None,
        coldest: float | None = None,
    ) -> None:
        self._sweeps = None if sweeps is None else at_least_one("sweeps", sweeps)
        self._temperatures = checked_temperatures(hottest, coldest)
        super().__init__(model, settings)

    def _moves(self) -> Work:
        hottest, coldest = (given and given / self._units.unit for given in self._temperatures)
        return self._searcher.anneal_for_ever(self._sweeps, hottest, coldest)


class RuleNeighbourhoods(RuleLocalSearch):
    """Large neighbourhood search, with annealing in between."""

    def _moves(self) -> Work:
        return self._searcher.run()


class ExactRuleSolver(RuleSolver):
    """Runs one exact method, which a subclass gives, with a little local search beside it."""

    _recognises = True

    @abstractmethod
    def _method(self, own: RuleIncumbent) -> Work:
        """Begin the method, which yields its estimated nanoseconds, and ends when it can do no more."""

    def _set_up(self) -> None:
        super()._set_up()
        bench = self._bench
        bench.best.raise_bound(bench.dual.bound)
        bench.report()
        self._own = bench.new_incumbent()
        self._work = self._method(self._own)
        self._searcher = bench.new_searcher(self._rng)
        self._moves = self._searcher.run()

    def _step(self) -> None:
        bench = self._bench
        spent_ns = 0.0
        try:
            while spent_ns < STEP_NS and not self.converged:
                checkpoint()
                bench.share_with(self._own)
                slice_ns = next(self._work, None)
                self.converged = slice_ns is None
                spent_ns += slice_ns or 0
            if not self.converged:
                bench.exchange_with(self._searcher)
                advance(self._moves, _SEARCHING_SHARE * spent_ns)
                bench.exchange_with(self._searcher)
        finally:
            bench.share_with(self._own)
