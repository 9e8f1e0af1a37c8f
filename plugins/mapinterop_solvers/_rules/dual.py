"""Ascent on the dual of a model with sums: MPLP++ on the tables, beside a Lagrange multiplier for each sum.

For an assignment this is a factor for each label (Zhang et al., 2016; Swoboda et al., 2017). The multipliers see soft
minima, whose temperature falls over a run of iterations. Each run is longer than the one before.
"""

from __future__ import annotations

import math
from math import inf

import numpy as np

from _mapinterop_runtime.precision import SUM_ERROR
from mapinterop.plugin import offsets_of
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.tabular import expanded_sizes
from mapinterop_solvers._rules.dual_state import DualState, Reparametrisation
from mapinterop_solvers._rules.messages import certify, update_tables
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.multipliers import update_sums
from mapinterop_solvers._rules.sums import residuals_at

# The first run has so many iterations, and each later one so many times those of the one before.
_FIRST_RUN_ITERATIONS = 20
_RUN_GROWTH = 3

# Over a run the temperature falls by e to this power, to about 1e-8 of the first. It falls slowly while it is high.
_COOLING_EXPONENT = 18.0
_COOLING_POWER = 2.0

# The bound is worked out after every so many iterations, since that takes a third of an iteration's time.
_ITERATIONS_PER_BOUND = 4

# Estimates of an iteration's time.
_NS_PER_CALL = 4e4
_NS_PER_TABLE_ENTRY = 1.2
_NS_PER_MESSAGE_LABEL = 15.0
_NS_PER_SUM_ENTRY = 60.0


class RuleDual:
    """The messages and multipliers of one model.

    Attributes:
        bound: The best bound so far.
        best: The reparametrisation that gave it. It is replaced and never changed, so other threads may read it.
        runs: The number of runs that have ended.
        last_gain: By how much the last of those has raised the bound.
        iteration_ns: The estimated time of an iteration.
    """

    def __init__(self, model: RuleModel, typical_cost: float) -> None:
        tables = model.tables
        count = len(tables.labels)
        widths = tables.labels[tables.variables]
        widths[:count] = 0
        message_at = offsets_of(widths)
        orders = np.diff(tables.scope_at)
        sizes = expanded_sizes(tables)
        self._model = model
        self._state = DualState(
            unaries=model.unaries().copy(),
            beliefs=np.empty(tables.label_at[-1]),
            message_at=message_at,
            messages=np.zeros(message_at[-1]),
            multipliers=np.zeros(len(model.sums.records)),
            soft_minima=np.empty(count),
            rests=np.empty(len(model.sums.term_owners)),
            minima=np.empty(tables.labels.max(initial=0)),
            offers=np.empty(np.diff(message_at[tables.scope_at]).max(initial=0)),
            offsets=np.empty(int(sizes[orders > 2].max(initial=0))),
        )
        entries = (sizes * orders * (orders - 1))[tables.kinds == TABLE].sum() + 4 * sizes[tables.kinds != TABLE].sum()
        self.iteration_ns: float = (
            _NS_PER_CALL + _NS_PER_TABLE_ENTRY * float(entries) + _NS_PER_MESSAGE_LABEL * message_at[-1]
        )
        self.iteration_ns += (
            _NS_PER_SUM_ENTRY * len(model.sums.entry_cells) + _NS_PER_MESSAGE_LABEL * tables.label_at[-1]
        )
        self.bound = -inf
        self.runs = 0
        self.last_gain = inf
        self._first_temperature = typical_cost
        self._iteration = 0
        self._certify()
        self._bound_before_run = self.bound

    @property
    def run_iterations(self) -> int:
        """The length of the present run."""
        return int(_FIRST_RUN_ITERATIONS * _RUN_GROWTH**self.runs)

    @property
    def has_ended_run(self) -> bool:
        """Whether the last iteration was the last of its run, so that the messages are at their best."""
        return self._iteration == 0

    def iterate(self) -> None:
        """Update every table and every sum once."""
        is_backward = self._iteration % 2 == 1
        self._iteration += 1
        cooling = _COOLING_EXPONENT * (self._iteration / self.run_iterations) ** _COOLING_POWER
        update_tables(self._model.tables, self._state, is_backward)
        update_sums(self._model, self._state, self._first_temperature * math.exp(-cooling), is_backward)
        is_last = self._iteration == self.run_iterations
        if is_last or self._iteration % _ITERATIONS_PER_BOUND == 1:
            self._certify()
        if is_last:
            self.runs += 1
            self.last_gain = self.bound - self._bound_before_run if self.bound < inf else 0.0
            self._bound_before_run = self.bound
            self._iteration = 0

    def _certify(self) -> None:
        """Work out the bound of the present messages, and keep their reparametrisation if it is the best."""
        state = self._state
        result = Reparametrisation(
            costs=np.empty(len(state.beliefs)),
            message_at=state.message_at,
            messages=np.empty(len(state.messages)),
            floors=np.empty(len(self._model.tables.kinds)),
            multipliers=state.multipliers.copy(),
        )
        certify(self._model, state, result)
        terms = np.append(result.floors, residuals_at(self._model.sums.records, state.multipliers))
        with np.errstate(over="ignore", invalid="ignore"):
            bound = inf if terms.max() == inf else float(terms.sum() - SUM_ERROR * np.abs(terms).sum())
        if bound >= self.bound:
            self.bound = bound
            self.best = result
