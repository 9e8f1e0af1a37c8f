"""The roof dual of a whole model whose variables have at most two allowed labels."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.precision import SUM_ERROR
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._cuts.choice import Choice
from mapinterop_solvers._cuts.fusion import cap_for
from mapinterop_solvers._cuts.max_flow import MaxFlow
from mapinterop_solvers._cuts.quadratic import Quadratic
from mapinterop_solvers._cuts.roof_dual import minimise, roof_bound
from mapinterop_solvers._models.energy import summed_unary_tables
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.scale import measure

# Another cut follows if the cap has fallen below this share of what it was.
_WORTH_ANOTHER_CUT = 2.0**-10
# A rounding error of this share of an energy's excess is far less than "optimal" allows.
_NEGLIGIBLE_SHARE = 2.0**-26


class BinaryModel:
    """A problem as one choice between two labelings, for graph cuts.

    Attributes:
        wide_variables: Those with more than two allowed labels. If there are any, nothing else here may be used.
        labeling: The last cut's.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._choice = Choice(problem.arrays)
        label_at = offsets_of(counts := problem.arrays.label_counts)
        is_allowed = summed_unary_tables(problem.arrays, label_at) < inf
        self._zeros = np.zeros(len(counts), np.int64)
        self._ones = counts - 1
        if not is_allowed.all():
            allowed = np.append(np.flatnonzero(is_allowed), 0)
            firsts = np.searchsorted(allowed[:-1], label_at)
            counts = np.diff(firsts)
            self._zeros = np.where(counts > 0, allowed[firsts[:-1]] - label_at[:-1], 0)
            self._ones = np.where(counts > 0, allowed[firsts[1:] - 1] - label_at[:-1], 0)
        self.wide_variables = np.flatnonzero(counts > 2)
        self.persistent: Array | None = None  # where the last cut's labeling agrees with an optimum
        self.labeling = self._zeros
        self._cap = inf

    @property
    def left_out(self) -> Array:
        return self._choice.left_out

    def energy(self, incumbent: Incumbent) -> Quadratic:
        """Make the quadratic energy, with costs capped a little above the incumbent's gap."""
        self._cap = cap_for(self._problem, incumbent.energy)
        return self._choice.energy(self._zeros, self._ones, self._cap, with_fixed=True)

    def cut(self, energy: Quadratic, incumbent: Incumbent, most_ns: float = inf, strong: bool = False) -> bool:
        """Improve the incumbent's labeling and bound. Says whether another cap would now give more."""
        problem = self._problem
        count = self._problem.num_variables
        if energy.constant == inf:
            incumbent.raise_bound(inf)
            return False
        partial = minimise(energy, MaxFlow(most_ns), strong)
        values = partial.values[:count]
        persistent = partial.persistent[:count]
        self.labeling = np.where(values, self._ones, self._zeros)
        if not persistent.all():
            is_allowed = (incumbent.labeling == self._zeros) | (incumbent.labeling == self._ones)
            self.labeling = np.where(persistent | ~is_allowed, self.labeling, incumbent.labeling)
        incumbent.offer(self.labeling)
        bound = roof_bound(energy, partial) - SUM_ERROR * energy.size
        if len(self.left_out):
            least = measure(problem.arrays, problem.energy)[1][self.left_out]
            incumbent.raise_bound(bound + float(least.sum()) if problem.scale.floor > -inf else -inf)
            self.persistent = np.zeros(count, bool)
            return False
        # No labeling without a forbidden entry costs half of the widest cap more than the floor.
        is_infeasible = incumbent.energy == inf and bound - problem.scale.floor > 0.75 * self._cap
        incumbent.prove(inf if is_infeasible and self._knows_all_costs else bound)
        is_cap_safe = self._knows_all_costs or incumbent.energy - problem.scale.floor < self._cap
        # A wide cap can take the digits of the ordinary costs, and the cut then decides nothing about those.
        at_stake = max(bound - problem.scale.floor, problem.scale.typical)
        is_precise = SUM_ERROR * energy.size <= _NEGLIGIBLE_SHARE * at_stake
        self.persistent = (persistent & (is_cap_safe and is_precise)) | (self._zeros == self._ones)
        cap = cap_for(problem, incumbent.energy)
        return cap < _WORTH_ANOTHER_CUT * self._cap or (cap > self._cap and not is_cap_safe)

    @property
    def _knows_all_costs(self) -> bool:
        """Whether the scale's largest cost is known to be that, and the widest cap was not cut short."""
        problem = self._problem
        return not problem.arrays.custom and self._cap >= 4 * problem.scale.largest * len(problem.arrays.kinds)
