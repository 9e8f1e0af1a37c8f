"""An operator and an accumulator, and the way from a model's values to costs that are summed and minimised."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError, as_opengm_errors, why_not_offered


def defaultAccumulator(gm: Any = None, operator: str | None = None) -> str:
    operator = operator if gm is None else gm.operator
    if operator not in ("adder", "multiplier"):
        raise OpenGMError(f"give a model, or the operator 'adder' or 'multiplier', not {operator!r}")
    return "minimizer" if operator == "adder" else "maximizer"


class Goal(NamedTuple):
    operator: str
    accumulator: str

    @classmethod
    def of(cls, operator: str, accumulator: str | None) -> Goal:
        if accumulator not in (None, "minimizer", "maximizer"):
            unknown = f"accumulator must be 'minimizer' or 'maximizer', not {accumulator!r}"
            raise OpenGMError(why_not_offered(str(accumulator)) or unknown)
        return cls(operator, accumulator or defaultAccumulator(operator=operator))

    @property
    def sign(self) -> int:
        return 1 if self.accumulator == "minimizer" else -1

    def costs_of(self, gm: Any) -> mi.FactorGraph:
        with as_opengm_errors():
            is_plain = self == ("adder", "minimizer") and not gm._factors.functions.has_minus_infinity
            graph: mi.FactorGraph = gm.toFactorGraph(None if is_plain else lambda v: self._costs(v, gm.numberOfFactors))
        return graph

    def _costs(self, values: Array, factors: int) -> Array:
        if self.operator == "multiplier" and (values < 0).any():
            raise OpenGMError("a multiplier model with negative values cannot be solved; its values must be weights")
        with np.errstate(divide="ignore"):
            costs = np.asarray(self.sign * (np.log(values) if self.operator == "multiplier" else values))
        # Such a value decides the matter, as a cost that is below any sum of the others does.
        if (is_decisive := costs == -np.inf).any():
            costs[is_decisive] = -1000 - 2 * factors * np.abs(costs[np.isfinite(costs)]).max(initial=0)
        return costs

    def values(self, energies: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(self.sign * energies) if self.operator == "multiplier" else self.sign * energies

    def bound(self, bound: float) -> float:
        return float(self.sign * bound if bound == -np.inf else self.values(bound))
