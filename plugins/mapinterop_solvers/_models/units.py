"""Bringing a model's costs into the range that the solvers work in, by an exact change of units and of origin."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import NamedTuple

import numpy as np

from mapinterop import Function
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, windows
from mapinterop_solvers._models.rescaled import Rescaled
from mapinterop_solvers._models.scale import CostScale

# The one cap on costs: sums must not overflow. A model with larger ones changes its units, or goes on in float64.
LARGEST_COST = {np.dtype(np.float32): 1e30, np.dtype(np.float64): 1e290}

# If all costs are below this, they are scaled up, so that they do not underflow in float32.
_SMALLEST_SCALE = 2.0**-40
# Each factor's least cost is subtracted if those are, on average, over so many times the typical excess.
_LARGEST_OFFSET_FACTOR = 2.0**10


class Units(NamedTuple):
    """The way from a solver's energies to the model's: `constant + unit * (offset + the solver's energy)`."""

    constant: float = 0.0
    unit: float = 1.0  # a power of two
    offset: float = 0.0

    def energy(self, own: float) -> float:
        """Convert one of the solver's energies to the model's."""
        return own if math.isinf(own) else self.constant + self.unit * (self.offset + own)

    def bound(self, own: float) -> float:
        """Convert one of the solver's bounds. Overflow proves nothing, so only +inf becomes +inf."""
        return own if math.isinf(own) else min(self.energy(own), sys.float_info.max)

    def unaries(self, own: Array, own_constant: float, label_counts: Array) -> Array:
        """Convert reparametrised unaries in place. All constants go to the first variable."""
        if self.unit != 1:
            with np.errstate(over="ignore"):
                own *= self.unit
        if len(own) and math.isfinite(constant := self.energy(own_constant)):
            own[: label_counts[0]] += constant
        return own


def without_constants(arrays: FactorArrays) -> tuple[FactorArrays, float]:
    """Split a model into the factors that have variables, and the sum of the others."""
    is_constant = arrays.scope_at[1:] == arrays.scope_at[:-1]
    if not is_constant.any():
        return arrays, 0.0
    groups = arrays.by_order(np.flatnonzero(is_constant))
    costs = np.concatenate([arrays.costs(kind, factors, scopes, scopes) for kind, factors, scopes in groups])
    with_variables = dataclasses.replace(
        arrays,
        scope_at=arrays.scope_at[np.append(~is_constant, True)],
        kinds=arrays.kinds[~is_constant],
        function_at=arrays.function_at[~is_constant],
    )
    with np.errstate(over="ignore"):
        return with_variables, math.inf if costs.max() == math.inf else float(costs.sum())


def unit_for(scale: CostScale) -> float:
    """Choose the power of two to divide the costs by. It is 1 unless they are extreme."""
    if scale.largest > LARGEST_COST[np.dtype(np.float64)]:
        return 2.0**64  # no more than is needed, so that small costs beside the large ones keep their digits
    return math.ldexp(1.0, math.frexp(scale.largest)[1]) if 0 < scale.largest < _SMALLEST_SCALE else 1.0


def offsets_dominate(scale: CostScale, factors: int) -> bool:
    """Tell whether the factors' least costs are so large that the differences would lose precision."""
    return scale.size > _LARGEST_OFFSET_FACTOR * scale.typical * factors


def rescaled(arrays: FactorArrays, least: Array, unit: float) -> tuple[FactorArrays, float]:
    """Subtract each function's least cost, and divide by the unit. Also returns what was subtracted, in that unit."""
    pieces = [np.empty(0)]
    size = 0
    custom = list[Function]()
    function_at = np.empty_like(arrays.function_at)
    shifts = least / unit
    for kind, factors, scopes in arrays.by_order():
        for shape, rows in group_rows(arrays.label_counts[scopes]):
            some = factors[rows]
            distinct, firsts, which = np.unique(arrays.function_at[some], return_index=True, return_inverse=True)
            shift = shifts[some[firsts]] * (kind not in (Kind.LINEAR, Kind.QUADRATIC))
            shifts[some] = shift[which]
            if kind == Kind.CUSTOM:
                function_at[some] = len(custom) + which
                custom += [Rescaled(arrays.custom[at], unit, by) for at, by in zip(distinct, shift, strict=True)]
                continue
            numbers = windows(arrays.pool(kind), math.prod(shape) if kind <= Kind.TABLE32 else 2)[distinct]
            numbers = numbers.astype(np.float64, copy=False)
            costs = numbers[:, :1] if kind in (Kind.LINEAR, Kind.QUADRATIC) else numbers  # a cap is no cost
            costs /= unit
            costs -= shift[:, None]
            function_at[some] = size + numbers.shape[1] * which
            pieces.append(numbers.ravel())
            size += numbers.size
    changed = dataclasses.replace(
        arrays,
        kinds=np.where(arrays.kinds == Kind.TABLE32, np.uint8(Kind.TABLE), arrays.kinds),
        function_at=function_at,
        values=np.concatenate(pieces),
        values32=np.empty(0, np.float32),
        custom=tuple(custom),
    )
    return changed, float(shifts.sum())
