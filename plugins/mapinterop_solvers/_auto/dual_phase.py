"""Raising the bound with whichever rule is making progress."""

from __future__ import annotations

import dataclasses
from collections.abc import Generator, Iterator
from math import inf
from typing import Any

import numpy as np

from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._auto import tuning
from mapinterop_solvers._auto.shared import Shared
from mapinterop_solvers._dual.ascent import DualAscent
from mapinterop_solvers._dual.rules.soft import SoftHandshake
from mapinterop_solvers._dual.rules.trws import TRWS
from mapinterop_solvers._dual.warm_start import messages_to
from mapinterop_solvers._models.indices import cheapest_of_each, median
from mapinterop_solvers._models.packed import DOUBLE
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of, numbers_in_problem
from mapinterop_solvers._models.units import Units
from mapinterop_solvers._presolve.pruning import movable
from mapinterop_solvers._presolve.reduced import Reduced
from mapinterop_solvers._schedules.nodes import input_levels


class DualPhase:
    """It works on the core as that was when the phase was made, and goes on from one `run` to the next."""

    def __init__(self, shared: Shared, threads: int, state: object) -> None:
        """`state` has messages for the whole problem."""
        core, settings = shared.core, shared.settings
        self._shared = shared
        self.stage = core if core is not None and core.depth else None
        self._problem = shared.problem if self.stage is None else Problem(arrays_of(self.stage.model))
        self._units = Units() if self.stage is None else self._problem.units
        dtype = settings.dtype or (None if shared.is_large else DOUBLE)
        state = state if self.stage is None else None
        self._settings = dataclasses.replace(settings, threads=threads, dtype=dtype, start=None, state=state)
        self.solver: DualAscent = (
            TRWS(self._problem, self._settings)
            if _suits_trws(self._problem) and (settings.device != "cuda" or _has_wide_wavefronts(self._problem))
            else SoftHandshake(self._problem, self._settings, steps=0)
        )
        self._settings = dataclasses.replace(self._settings, state=None)
        self.has_annealed = False
        self.is_slow = False  # plain iterations have nearly stopped gaining
        self._is_cooling = self._is_stuck = False
        self._last_offered: Array | None = None
        self._iterations = self._run_forever()

    @property
    def is_current(self) -> bool:
        core = self._shared.core
        return self.stage is core or (self.stage is None and core is not None and core.depth == 0)

    @property
    def bound(self) -> float:
        error = 0.0 if self.stage is None else self.stage.error
        return self._units.bound(self.solver.incumbent.bound) - error

    @property
    def wants_every_core(self) -> bool:
        """On a large dense model, the first annealing is worth more than any search."""
        return self._shared.is_large and isinstance(self.solver, SoftHandshake) and not self.has_annealed

    def warm_up(self, length: float) -> Iterator[float]:
        """For this long, and on for as long as that closes the gap fast."""
        gaps: list[float] = []
        while not self._is_decided:
            time = next(self._iterations)
            yield time
            gaps.append(self.solver.incumbent.gap)
            is_fast = len(gaps) < tuning.WINDOW or gaps[-1] < tuning.FAST * gaps[-tuning.WINDOW]
            if (length := length - time) <= 0 and not is_fast:
                self.solver.round_now()
                break
        self.exchange()

    def run(self, length: float) -> Iterator[float]:
        """It does not end while cooling, since the messages are then no good for pruning."""
        if self._is_stuck and self._shared.core is not None:
            return
        length = max(length, max(tuning.LEAST_ITERATIONS, 2 * self._patience) * self.solver.iteration_time)
        while (length > 0 or self._is_cooling) and not self._is_decided:
            time = next(self._iterations)
            length -= time
            yield time
        self.exchange()

    def exchange(self) -> None:
        """Pass the bound and any new labeling on, and take a better labeling over: annealing goes by the gap."""
        own, shared = self.solver.incumbent, self._shared
        shared.incumbent.raise_bound(self.bound)
        if own.labeling is not self._last_offered:
            shared.offer(self.stage, own.labeling)
        if self.is_current and shared.incumbent.energy < self._units.energy(own.energy):
            own.offer(shared.incumbent.labeling if self.stage is None else self.stage.labeling)
        self._last_offered = own.labeling

    def preferred_labeling(self, stage: Reduced) -> Array:
        """Each variable's best label by its reparametrised costs, for a stage that leads to this one."""
        unaries, counts = self.solver.unaries(), self._problem.arrays.label_counts
        assert unaries is not None
        labeling = cheapest_of_each(unaries, offsets_of(counts))
        return stage.project(labeling) if self.stage is None else self._shared.moved(labeling, self.stage, stage)

    def messages(self) -> Array:
        """Give a message for each slot of the core, which must be this phase's, that is safe to move into its costs."""
        shared, state = self._shared, self.solver.state()
        assert state is not None
        assert shared.core is not None
        model = shared.core.model
        factors = numbers_in_problem(model) if shared.core.depth else shared.origins
        messages = messages_to(state._replace(unit=self._units.unit), model, factors)
        return movable(model, messages, shared.rounding_tolerance(shared.core))

    @property
    def _is_decided(self) -> bool:
        own = self.solver.incumbent
        return own.bound == inf or own.gap <= self._shared.allowed_gap(self._settings.target_gap) / self._units.unit

    @property
    def _patience(self) -> int:
        """Iterations before anything else is tried."""
        return tuning.TRWS_PATIENCE if isinstance(self.solver, TRWS) else 0

    def _run_forever(self) -> Iterator[float]:
        is_long = self.solver.iteration_time > tuning.LONG_ITERATION
        steps, trws_rate = tuning.FIRST_ANNEALING * 2 // 5 if is_long else tuning.FIRST_ANNEALING, 0.0
        window = tuning.WINDOW // 4 if is_long and not isinstance(self.solver, TRWS) else tuning.WINDOW
        while True:
            rate, window = (yield from self._climb(window, self._patience)), tuning.WINDOW
            self.is_slow = True
            if isinstance(self.solver, TRWS):
                self.solver.round_now()  # this may close the gap, and in any case sets the first temperature
                yield self.solver.iteration_time
                trws_rate = rate
                self._switch(SoftHandshake, steps=0)
                yield tuning.SWITCH_COST * self.solver.iteration_time
            solver, before, spent = self.solver, self.solver.incumbent.bound, 0.0
            assert isinstance(solver, SoftHandshake)
            solver.anneal(steps)
            while solver.is_cooling:
                time = tuning.SOFT_COST * self._step()
                self._is_cooling, spent = solver.is_cooling, spent + time
                yield time
            self.has_annealed, steps = True, tuning.ANNEALING_GROWTH * steps
            gain, gap = solver.incumbent.bound - before, solver.incumbent.gap
            is_long_run = steps > tuning.ANNEALING_GROWTH * tuning.FIRST_ANNEALING
            self._is_stuck = is_long_run and gain < tuning.STUCK * gap < inf and not self._shared.is_large
            if gain / spent < trws_rate:
                self._switch(TRWS)
                yield from self._climb(window, least=steps)

    def _climb(self, window: int, least: int) -> Generator[float, None, float]:
        """Plain iterations until they are slow. Returns their last gain per nanosecond."""
        bounds: list[float] = []
        while True:
            time = self._step()
            bounds.append(self.solver.incumbent.bound)
            yield time
            if len(bounds) > max(window, least):
                gain, gap = bounds[-1] - bounds[-1 - window], self.solver.incumbent.gap
                if not gain > tuning.SLOW * (gap if gap < inf else bounds[-1] - bounds[0]):
                    return gain / (window * time)

    def _step(self) -> float:
        before = self.solver.oracle_calls
        try:
            self.solver.step()
        finally:
            self._shared.oracle_calls += self.solver.oracle_calls - before
        return tuning.DOUBLE_COST * self.solver.iteration_time + tuning.PYTHON_TIME

    def _switch(self, kind: type[DualAscent], **options: Any) -> None:
        """The old solver's tables go before the new one's are made."""
        self.exchange()
        old, state = self.solver.incumbent, self.solver.state()
        self.solver.release()
        self.solver = kind(self._problem, dataclasses.replace(self._settings, state=state), **options)
        self.solver.settings = self._settings  # without the old messages
        self.solver.incumbent.offer(old.labeling, old.energy)
        self.solver.incumbent.raise_bound(old.bound)
        self._last_offered = self.solver.incumbent.labeling


def _suits_trws(problem: Problem) -> bool:
    """TRW-S carries news across a sparse graph in one pass. With many neighbours or unlike nodes, MPLP++ is ahead."""
    counts, orders = problem.arrays.label_counts, np.diff(problem.arrays.scope_at)
    is_sparse = orders[orders > 1].sum() < tuning.DENSE_DEGREE * len(counts)
    return bool(is_sparse and counts.max() <= tuning.UNLIKE_LABELS * median(counts))


def _has_wide_wavefronts(problem: Problem) -> bool:
    """On a GPU each takes four launches in an iteration, however few its edges; a sparse graph has few matchings."""
    lowered = problem.lowered(keep_single_labels=True)
    return len(lowered.edges.first) >= tuning.WIDE_WAVEFRONT * (1 + int(input_levels(lowered).max(initial=0)))
