"""The messages of one model, and the choice of the rule that updates them.

Plain iterations of TRW-S or MPLP++ run until they gain little. Then soft minima are annealed, which climbs past the
points where coordinate ascent stops, and plain iterations follow again. Each annealing is longer than the one before.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Generator
from math import inf
from typing import TYPE_CHECKING, Any

from _mapinterop_runtime.indices import cheapest_of_each
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._auto.reductions import moved
from mapinterop_solvers._auto.schedule import SLOW_PROGRESS
from mapinterop_solvers._auto.structure import Structure
from mapinterop_solvers._dual.ascent import DualAscent
from mapinterop_solvers._dual.rules.soft import SoftHandshake
from mapinterop_solvers._dual.rules.trws import TRWS
from mapinterop_solvers._dual.warm_start import messages_to
from mapinterop_solvers._models.packed import DOUBLE
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._models.units import Units
from mapinterop_solvers._presolve.pruning import movable
from mapinterop_solvers._presolve.reduced import ReducedModel
from mapinterop_solvers._primal.slices import Work
from mapinterop_solvers._schedules.nodes import input_levels

if TYPE_CHECKING:
    from mapinterop_solvers._auto.context import Context

# Progress is measured over so many iterations, since a bound can rest for a few.
WINDOW_ITERATIONS = 8
# TRW-S gets at least so many iterations, since its labelings go on improving well after its bound has slowed.
_TRWS_ITERATIONS = 60
# The first annealing has so many soft iterations, and each later one so many times those of the one before.
_FIRST_ANNEALING_ITERATIONS = 24
_ANNEALING_GROWTH = 3
# With iterations longer than this, the first window and the first annealing are shorter, to show a good bound soon.
_LONG_ITERATION_NS = 5e6
# An annealing that closes less than this share of the gap shows that the relaxation is solved.
_STUCK_PROGRESS = 1e-4
# A wavefront of so many edges about fills a GPU.
_WIDE_WAVEFRONT_EDGES = 4096

# Estimates of time. The cost model is for float32 and leaves out rounding, so an iteration takes about twice as long.
_ITERATION_FACTOR = 2
_PYTHON_NS_PER_ITERATION = 50_000
_SOFT_ITERATION_FACTOR = 4
_ITERATIONS_PER_SWITCH = 10


class Dual:
    """Message passing on the model that was current when this object was made.

    Attributes:
        reduced: That model; or None for the problem itself, whose messages an earlier solve may have given.
        units: Leads from the energies of the solver's problem back to that model's.
        solver: The rule that runs at present.
        is_slow: Plain iterations have nearly stopped gaining.
        is_cooling: An annealing is under way, during which the messages are no good for pruning.
        is_stuck: Even a long annealing has gained nothing.
    """

    def __init__(self, context: Context, threads: int, earlier_messages: object) -> None:
        self._context = context
        current = context.reductions.current
        self.reduced = current if current is not None and current.depth else None
        if self.reduced is None:
            structure = context.structure
            self.units = Units()
        else:
            structure = Structure(Problem(arrays_of(self.reduced.model)))
            self.units = structure.problem.units
            earlier_messages = None
        self._problem = structure.problem

        dtype = context.settings.dtype or (None if context.is_large else DOUBLE)
        self._settings = dataclasses.replace(context.settings, threads=threads, dtype=dtype, start=None, state=None)
        first_settings = dataclasses.replace(self._settings, state=earlier_messages)
        # TRW-S carries news across a sparse graph in one pass, but only in an order that sweeps across it.
        needs_an_order = self._settings.device != "cuda" and structure.is_sparse_and_even and structure.is_scattered
        self._trws_schedule = "breadth-first" if needs_an_order else None
        self.solver: DualAscent
        if structure.is_sparse_and_even and (first_settings.device != "cuda" or _has_wide_wavefronts(self._problem)):
            self.solver = TRWS(self._problem, first_settings, schedule=self._trws_schedule)
        else:
            self.solver = SoftHandshake(self._problem, first_settings, steps=0)

        self.is_slow = False
        self.is_cooling = False
        self.is_stuck = False
        self._has_annealed = False
        self._last_offered: Array | None = None
        self._iterations = self._iterate_for_ever()

    @property
    def is_current(self) -> bool:
        current = self._context.reductions.current
        return self.reduced is current or (self.reduced is None and current is not None and current.depth == 0)

    @property
    def bound(self) -> float:
        """The bound of these messages, for the problem."""
        error = 0.0 if self.reduced is None else self.reduced.error
        return self.units.bound(self.solver.incumbent.bound) - error

    @property
    def is_decided(self) -> bool:
        """Whether the gap of its own labeling is closed."""
        own = self.solver.incumbent
        return own.bound == inf or own.gap <= self._context.allowed_gap(self._settings.target_gap) / self.units.unit

    @property
    def leaves_room_for_search(self) -> bool:
        """Whether local search should run beside it. On a large dense model, the first annealing is worth more."""
        wants_every_core = self._context.is_large and isinstance(self.solver, SoftHandshake) and not self._has_annealed
        return self.solver.oracle_calls > 0 and not wants_every_core

    @property
    def least_iterations(self) -> int:
        """The iterations that the present rule gets before any other is tried."""
        return _TRWS_ITERATIONS if isinstance(self.solver, TRWS) else 0

    def iterate(self) -> float:
        """Do the next iteration or change of rule, and return its estimated nanoseconds."""
        return next(self._iterations)

    def exchange(self) -> None:
        """Pass the bound and any new labeling on, and take a better labeling over, since annealing goes by the gap."""
        own = self.solver.incumbent
        best = self._context.incumbent
        best.raise_bound(self.bound)
        if own.labeling is not self._last_offered:
            self._context.reductions.offer(own.labeling, self.reduced)
        if self.is_current and best.energy < self.units.energy(own.energy):
            own.offer(best.labeling if self.reduced is None else self.reduced.labeling)
        self._last_offered = own.labeling

    def preferred_labeling(self, reduced: ReducedModel) -> Array:
        """Give each variable its best label by the reparametrised unaries, for a model that leads to this one."""
        unaries = self.solver.unaries()
        assert unaries is not None
        labeling = cheapest_of_each(unaries, offsets_of(self._problem.arrays.label_counts))
        return reduced.project(labeling) if self.reduced is None else moved(labeling, self.reduced, reduced)

    def messages(self) -> Array:
        """Give a message for each slot of the current model, clipped so that it is safe to move into the costs."""
        reductions = self._context.reductions
        current = reductions.current
        state = self.solver.state()
        assert self.is_current
        assert current is not None
        assert state is not None
        messages = messages_to(state._replace(unit=self.units.unit), current.model, reductions.factor_numbers(current))
        return movable(current.model, messages, self._context.rounding_tolerance(current))

    def _iterate_for_ever(self) -> Work:
        """Take turns at plain iterations and annealing. TRW-S comes back if it was gaining faster than annealing."""
        soft_iterations = _FIRST_ANNEALING_ITERATIONS
        window = WINDOW_ITERATIONS
        if self.solver.iteration_ns > _LONG_ITERATION_NS:
            soft_iterations = soft_iterations * 2 // 5
            if not isinstance(self.solver, TRWS):
                window //= 4
        trws_gain_per_ns = 0.0
        while True:
            gain_per_ns = yield from self._iterate_until_slow(window, self.least_iterations)
            window = WINDOW_ITERATIONS
            self.is_slow = True
            if isinstance(self.solver, TRWS):
                trws_gain_per_ns = gain_per_ns
                self.solver.round_now()  # This may close the gap, and in any case sets the first temperature.
                yield self.solver.iteration_ns
                self._switch_to(SoftHandshake, steps=0)
                yield _ITERATIONS_PER_SWITCH * self.solver.iteration_ns

            gain_per_ns = yield from self._anneal(soft_iterations)
            soft_iterations *= _ANNEALING_GROWTH
            if gain_per_ns < trws_gain_per_ns:
                self._switch_to(TRWS, schedule=self._trws_schedule)
                yield from self._iterate_until_slow(window, soft_iterations)

    def _iterate_until_slow(self, window: int, least_iterations: int) -> Generator[float, None, float]:
        """Run plain iterations until they are slow, and return their last gain per nanosecond."""
        bounds: list[float] = []
        while True:
            iteration_ns = self._step()
            bounds.append(self.solver.incumbent.bound)
            yield iteration_ns
            if len(bounds) > max(window, least_iterations):
                gain = bounds[-1] - bounds[-1 - window]
                gap = self.solver.incumbent.gap
                at_stake = gap if gap < inf else bounds[-1] - bounds[0]
                if not gain > SLOW_PROGRESS * at_stake:
                    return gain / (window * iteration_ns)

    def _anneal(self, iterations: int) -> Generator[float, None, float]:
        """Cool the soft minima over so many iterations, and return the gain per nanosecond."""
        solver = self.solver
        assert isinstance(solver, SoftHandshake)
        bound_before = solver.incumbent.bound
        spent_ns = 0.0
        solver.anneal(iterations)
        while solver.is_cooling:
            iteration_ns = _SOFT_ITERATION_FACTOR * self._step()
            self.is_cooling = solver.is_cooling
            spent_ns += iteration_ns
            yield iteration_ns
        self._has_annealed = True
        gain = solver.incumbent.bound - bound_before
        has_gained_nothing = gain < _STUCK_PROGRESS * solver.incumbent.gap < inf
        self.is_stuck = has_gained_nothing and iterations > _FIRST_ANNEALING_ITERATIONS and not self._context.is_large
        return gain / spent_ns

    def _step(self) -> float:
        calls_before = self.solver.oracle_calls
        try:
            self.solver.step()
        finally:
            self._context.oracle_calls += self.solver.oracle_calls - calls_before
        return _ITERATION_FACTOR * self.solver.iteration_ns + _PYTHON_NS_PER_ITERATION

    def _switch_to(self, rule: type[DualAscent], **options: Any) -> None:
        """Hand the messages over to another rule. The old solver's tables go before the new one's are made."""
        self.exchange()
        incumbent = self.solver.incumbent
        messages = self.solver.state()
        self.solver.release()
        self.solver = rule(self._problem, dataclasses.replace(self._settings, state=messages), **options)
        self.solver.settings = self._settings  # These settings do not keep the old messages alive.
        self.solver.incumbent.offer(incumbent.labeling, incumbent.energy)
        self.solver.incumbent.raise_bound(incumbent.bound)
        self._last_offered = self.solver.incumbent.labeling


def _has_wide_wavefronts(problem: Problem) -> bool:
    """Tell whether TRW-S would fill a GPU. A wavefront takes four launches an iteration, however few its edges."""
    lowered = problem.lowered(keep_single_labels=True)
    wavefronts = 1 + int(input_levels(lowered).max(initial=0))
    return len(lowered.edges.first) >= _WIDE_WAVEFRONT_EDGES * wavefronts
