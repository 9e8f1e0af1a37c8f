"""A model's energy limit, from which labelings are forbidden. Solvers get the model without it."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from mapinterop._graph import FactorGraph
from mapinterop._result import Ranking, Result, Status

_LARGEST_EXACT_LIMIT = 2.0**44  # Up to here, rounding errors are far below the step between whole energies.


class EnergyLimit(NamedTuple):
    """Energies from `limit` on are forbidden. A bound of `refuting_bound` or more shows that all are."""

    limit: float = math.inf
    refuting_bound: float = math.inf

    @classmethod
    def of(cls, model: FactorGraph) -> EnergyLimit:
        """Read a model's limit. With whole costs, a bound above the last whole number below it refutes all."""
        limit = model.energy_limit
        if abs(limit) < _LARGEST_EXACT_LIMIT and model.arrays.has_whole_costs():
            return cls(limit, min(limit, math.ceil(limit) - 0.5))
        return cls(limit, limit)

    def applied_to(self, result: Result) -> Result:
        """Turn a result for the model without the limit into one for the model with it."""
        if self.limit == math.inf:
            return result
        energies = np.where(result.trace.energy < self.limit, result.trace.energy, np.inf)
        changes: dict[str, Any] = {"trace": dataclasses.replace(result.trace, energy=energies)}
        if result.bound >= self.refuting_bound:
            changes |= {"energy": math.inf, "bound": math.inf, "status": Status.INFEASIBLE}
        elif result.energy >= self.limit:
            changes["energy"] = math.inf
        if (ranking := result.ranking) is not None:
            is_allowed = ranking.energies < self.limit
            has_all = ranking.bound >= self.refuting_bound
            changes["ranking"] = Ranking(
                labelings=ranking.labelings[is_allowed],
                energies=ranking.energies[is_allowed],
                bound=math.inf if has_all else ranking.bound,
                proved=ranking.proved or has_all,
            )
        return dataclasses.replace(result, **changes)
