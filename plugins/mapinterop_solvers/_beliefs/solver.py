"""The solver `bp`. A node gives each of its factors its whole belief, where the dual rules give a part."""

from __future__ import annotations

from dataclasses import replace
from math import inf
from numbers import Real

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each
from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Settings, offsets_of
from mapinterop_solvers._beliefs.damping import Mixing, mix
from mapinterop_solvers._beliefs.factor_beliefs import FactorBeliefs
from mapinterop_solvers._beliefs.forest import edge_appearances, forest_levels
from mapinterop_solvers._beliefs.forest_cover import forest_weights
from mapinterop_solvers._beliefs.variable_messages import VariableMessages, send_to_factors
from mapinterop_solvers._dual.node_solver import NodeSolver
from mapinterop_solvers._dual.warm_start import Messages, factors_by_link, messages_of
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import DOUBLE, aligned_zeros
from mapinterop_solvers._models.units import LARGEST_COST
from mapinterop_solvers._runtime.slicing import in_slices
from mapinterop_solvers._schedules.nodes import LinkRanges, Sweep, input_levels
from mapinterop_solvers._schedules.sends import NOTHING_MORE

# It ends after so many iterations with neither a better labeling nor a smaller change of the messages.
_PATIENCE_ITERATIONS = 100


class BeliefPropagation(NodeSolver):
    """Min-sum belief propagation, plain or tree-reweighted: exact on forests, and elsewhere without a bound."""

    devices = ("cpu",)
    judges_progress = True
    _gives_bounds = False
    _takes_rules = False
    _least_change_so_far = inf
    _last_energy = inf
    _idle_iterations = 0
    _factor_weights: Array | None = None
    _outgoing: VariableMessages | None = None

    def __init__(
        self,
        model: FactorGraph,
        settings: Settings,
        *,
        damping: float = 0.5,
        reweighted: bool | str = False,
        sequential: bool = False,
        least_change: float | None = None,
        damps_both: bool = False,
    ) -> None:
        if not (isinstance(damping, Real) and 0 <= damping < 1):
            raise OptionError(f"damping is the old message's share, from 0 to below 1, not {damping!r}")
        if not (least_change is None or (isinstance(least_change, Real) and least_change >= 0)):
            raise OptionError(f"least_change must be a number of at least 0, not {least_change!r}")
        if reweighted not in (True, False, "forests"):
            raise OptionError(
                f"reweighted must be True or False, or 'forests' for OpenGM's weights, not {reweighted!r}"
            )
        if sequential and (damps_both or reweighted == "forests"):
            raise OptionError("damps_both and reweighted='forests' need parallel updates; drop sequential")
        for name, given in (("sequential", sequential), ("damps_both", damps_both)):
            if given not in (True, False):
                raise OptionError(f"{name} must be True or False, not {given!r}")
        self._damping: float = float(damping)
        self._least_change: float | None = least_change
        self._reweighting: bool | str = reweighted
        self._damps_both: bool = damps_both and damping > 0
        self._is_sequential: bool = sequential
        super().__init__(model, settings)

    def _levels_of(self, lowered: LoweredModel) -> Array:
        levels = forest_levels(lowered)
        count = len(lowered.label_counts)
        self._is_forest = levels is not None
        is_uniform = self._reweighting not in (False, "forests")
        self._weights = edge_appearances(lowered) if is_uniform else np.ones(count)
        if self._reweighting == "forests" and levels is None:
            self._factor_weights = forest_weights(self.problem.arrays)
        if levels is not None:
            self.settings = replace(self.settings, dtype=self.settings.dtype or DOUBLE, state=None)
            return levels
        # A Potts clique keeps sums from one of its nodes to the next, so its nodes must not be visited at once.
        is_ordered = self._is_sequential or lowered.cliques.potts.any()
        return input_levels(lowered) if is_ordered else np.zeros(count, np.int64)

    def _sweeps(self, links: LinkRanges) -> list[Sweep]:
        first, first_later, after_earlier, end = links
        parts = 1 / self._weights[self._packing.variables]
        if self._is_forest:
            # On the way up a node gives only to its parent's factor, and so the minima add up to a bound.
            upwards = Sweep(first, first_later, parts)
            return [upwards, Sweep(first_later, end, parts, is_backward=True, gives_bound=False)]
        if self._is_sequential:
            forwards = Sweep(first, after_earlier, parts, gives_bound=False)
            return [forwards, Sweep(first_later, end, parts, is_backward=True, gives_bound=False)]
        return [Sweep(first, end, parts, gives_bound=False)]

    def _set_up(self) -> None:
        super()._set_up()
        self.may_lose_by_state = False
        if self._is_forest:
            self._rounder.reverse_order()
        elif self.incumbent.bound < inf:
            self._double_messages()

    def _double_messages(self) -> None:
        """Make room for a second set of messages.

        The first half is what nodes read. In parallel, they write the second; in sequence, it keeps the old messages.
        """
        packing = self._packing
        plan = self._plan
        size = len(self._packing.packed.messages)
        both = aligned_zeros(2 * size, packing.packed.messages.dtype)
        both[:size] = both[size:] = packing.packed.messages
        packing.packed = p = packing.packed._replace(messages=both)
        new = both[:size]
        old = both[size:]
        if not self._is_sequential:
            plan.visits["then"] = NOTHING_MORE
            new, old = old, new
            plan.sends["message"] += size // len(p.lanes)
        cap = min(2.0 * packing.largest_cost * (1 + len(self.problem.arrays.kinds)), LARGEST_COST[both.dtype])
        weights = self._weights[packing.variables]
        self._mixing = Mixing(p.lanes, p.nodes, p.links, p.unaries, p.beliefs, p.shares, new, old, weights, cap)
        self._entries = np.diff(p.nodes["links"]) * np.diff(p.nodes["at"])
        self._mix(0.0)
        if self._damps_both or self._factor_weights is not None:
            self._keep_variable_messages(old)
        self._renew_engine()

    def _keep_variable_messages(self, from_factors: Array) -> None:
        """Make room for the messages from variables. They start at 0, or from the factors' after a warm start."""
        packed = self._packing.packed
        weights = np.ones(len(packed.links))
        if self._factor_weights is not None:
            weights = self._factor_weights[factors_by_link(messages_of(self._packing))]
        to_factors = np.zeros_like(from_factors)
        self._outgoing = VariableMessages(
            len(packed.lanes), packed.nodes, packed.links, packed.shares, weights, from_factors, to_factors
        )
        self._undisguised = from_factors.copy()
        if self._has_other_messages:
            send_to_factors(self._outgoing, 0, len(self._entries), 0.0)
            from_factors[:] = self._undisguised

    def _iterate(self) -> float:
        outgoing = self._outgoing
        if outgoing is None:
            return super()._iterate()
        damping = self._damping if self._damps_both else 0.0
        self._undisguised[:] = outgoing.from_factors
        try:
            in_slices(
                lambda some: send_to_factors(outgoing, some.start, some.stop, damping), self._entries, self._threads
            )
            return super()._iterate()
        finally:
            outgoing.from_factors[:] = self._undisguised

    def _finish(self) -> None:
        super()._finish()
        if self._outgoing is not None and (beliefs := self.unaries()) is not None:
            # Each variable's best label by itself is OpenGM's answer, and sequential rounding can end up worse.
            self._rounder.polish(cheapest_of_each(beliefs, offsets_of(self.problem.arrays.label_counts)))

    def _mix(self, damping: float) -> float:
        """Damp the new messages, and return the largest change."""
        if (sums := self._packing.packed.potts_sums) is not None:
            sums[:] = 0
        if self._threads == 1:
            return mix(self._mixing, 0, len(self._entries), damping)
        entries = self._entries
        threads = self._threads
        return max(in_slices(lambda some: mix(self._mixing, some.start, some.stop, damping), entries, threads))

    def _step(self) -> None:
        is_first = self.oracle_calls == 0
        bound = self._iterate()
        if self._is_forest:
            self.incumbent.raise_bound(bound if self._packing.is_bounded else -inf)
            self._round_if_due(is_first=True)
            self.converged = True
            return
        change = self._mix(self._damping)
        self._round_if_due(is_first)
        is_gain = change < self._least_change_so_far or self.incumbent.energy < self._last_energy
        self._idle_iterations = 0 if is_gain else self._idle_iterations + 1
        self._least_change_so_far = min(change, self._least_change_so_far)
        self._last_energy = self.incumbent.energy
        if self._least_change is not None:
            self.converged = change * self._units.unit < self._least_change
        if tolerance := self.settings.tolerance:
            self.converged |= (
                change < tolerance * self.problem.scale.typical or self._idle_iterations >= _PATIENCE_ITERATIONS
            )

    def unaries(self) -> Array | None:
        """Return each variable's min-marginals, less their least."""
        if not self._is_set_up or self.incumbent.bound == inf:
            return None
        beliefs = self._packing.by_variable(self._packing.packed.beliefs)
        counts = self.problem.arrays.label_counts
        least = np.minimum.reduceat(beliefs, np.cumsum(counts) - counts)
        with np.errstate(over="ignore"):
            return np.asarray(self._units.unit * (beliefs - np.repeat(least, counts)))

    def factor_marginals(self) -> FactorBeliefs | None:
        state = self.state()
        beliefs = self.unaries()
        if state is None or beliefs is None:
            return None
        return FactorBeliefs(self.model, state, beliefs, self._weights, self._factor_weights)

    def state(self) -> Messages | None:
        state = super().state()
        return None if state is None else state._replace(shares=None, course=None)
