"""Tables of factors over their free variables, with the others' labels fixed."""

from __future__ import annotations

import math
import warnings

import numpy as np

from _mapinterop_runtime.clock import working_clock
from _mapinterop_runtime.stopping import checkpoint, seconds_left
from mapinterop import MapinteropWarning, OptionError
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._models.units import LARGEST_COST

FREE = -1

_ENTRIES_AT_ONCE = 2**20
# A custom function may take any time. So it first gets so many cells, and then twice as many while calls are short.
_FIRST_CELLS = 2**8
_SLICE_SECONDS = 0.02
# One shape of custom function may take this share of the time that is left.
_TIME_SHARE = 0.3


def table_slices(arrays: FactorArrays, kind: Kind, factors: Array, shape: tuple[int, ...], labels: Array) -> Array:
    """Slice stored tables of one shape at their fixed labels. Each row of `labels` has FREE on the same axes."""
    pool = arrays.pool(kind)
    free = labels[0] == FREE
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    starts = arrays.function_at[factors] + labels.clip(min=0) @ strides
    cells = np.zeros(1, np.int64)
    for count, stride in zip(np.array(shape)[free], strides[free], strict=True):
        cells = (cells[:, None] + stride * np.arange(count)).ravel()
    tables = np.empty((len(factors), len(cells)))
    step = 1 + _ENTRIES_AT_ONCE // len(cells)
    for first in range(0, len(factors), step):
        checkpoint()
        tables[first : first + step] = pool[starts[first : first + step, None] + cells]
    return tables


def custom_slices(arrays: FactorArrays, factors: Array, scopes: Array, labels: Array) -> Array | None:
    """Tabulate custom functions likewise. Returns None as soon as it is plain that they would take too long."""
    free = np.flatnonzero(labels[0] == FREE)
    shape = tuple(arrays.label_counts[scopes[0, free]].tolist())
    size = math.prod(shape)
    began = working_clock()
    costs = np.empty(len(factors) * size)
    done = 0
    step = _FIRST_CELLS
    allowed = _TIME_SHARE * seconds_left()
    while done < len(costs):
        checkpoint()
        started = working_clock()
        (rows, cells) = np.divmod(np.arange(done, min(len(costs), done + step)), size)
        some = labels[rows]
        for axis, count in zip(free[::-1], shape[::-1], strict=True):
            cells, some[:, axis] = np.divmod(cells, count)
        costs[done : done + step] = arrays.costs(Kind.CUSTOM, factors[rows], scopes[rows], some)
        done = done + len(rows)
        now = working_clock()
        if now - began > _SLICE_SECONDS and (now - began) * (len(costs) - done) / done > allowed:
            return None
        if now - started < _SLICE_SECONDS / 2 and step * len(labels[0]) < _ENTRIES_AT_ONCE:
            step *= 2
    return _capped(costs).reshape(len(factors), size)


def _capped(costs: Array) -> Array:
    """Cap a custom function's costs so that sums cannot overflow. They are known too late for a change of units."""
    cap = LARGEST_COST[costs.dtype]
    if costs.min() < -cap:
        raise OptionError(f"a function has the cost {costs.min():g}, which would overflow in sums; scale it down")
    if costs.max() > cap and (huge := (costs > cap) & (costs < np.inf)).any():
        message = f"a function has costs above {cap:g}, which count as that much in the bound; use +inf to forbid"
        warnings.warn(message, MapinteropWarning, stacklevel=2)
        costs[huge] = cap
    return costs
