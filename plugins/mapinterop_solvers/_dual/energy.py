"""A labeling's energy on the model's own costs, fast enough for a solver's loop."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.scalars import lesser
from _mapinterop_runtime.signatures import Bytes, Float32s, Float64s, Int32s, Int64s
from mapinterop import FactorGraph
from mapinterop.plugin import Array, Kind
from mapinterop_solvers._simd.vectors import prefetch_item

_TABLE, _TABLE32, _POTTS, _LINEAR, _CUSTOM = map(int, (Kind.TABLE, Kind.TABLE32, Kind.POTTS, Kind.LINEAR, Kind.CUSTOM))


class Energy:
    def __init__(self, model: FactorGraph) -> None:
        self._arrays = model.arrays
        self._custom = list(self._arrays.by_order(np.flatnonzero(self._arrays.kinds == Kind.CUSTOM)))
        self._costs = np.zeros(model.num_factors)
        self._look_up(np.empty(0, np.int64), 0)  # loads the kernel

    def __call__(self, labeling: Array) -> float:
        a, costs = self._arrays, self._costs
        self._look_up(labeling, len(costs))
        for kind, factors, scopes in self._custom:
            costs[factors] = a.costs(kind, factors, scopes, labeling[scopes])
        with np.errstate(over="ignore"):
            return float(costs.sum())

    def _look_up(self, labeling: Array, count: int) -> None:
        a, costs = self._arrays, self._costs[:count]
        _look_up(a.label_counts, a.scope_at, a.variables, a.kinds, a.function_at, a.values, a.values32, labeling, costs)


@kernel
def _look_up(
    label_counts: Int64s,
    scope_at: Int64s,
    variables: Int32s,
    kinds: Bytes,
    function_at: Int64s,
    values: Float64s,
    values32: Float32s,
    labeling: Int64s,
    costs: Float64s,
) -> None:
    # Cells first and costs after: so that we can wait for many cache misses at once.
    for factor in range(len(costs)):
        k, end, cell, agree = scope_at[factor], scope_at[factor + 1], 0, True
        label = first_label = labeling[variables[k]] if k < end else 0
        while k < end:
            label = labeling[variables[k]]
            cell, agree, k = cell * label_counts[variables[k]] + label, agree & (label == first_label), k + 1
        costs[factor] = (
            cell if kinds[factor] <= _TABLE32 else agree if kinds[factor] == _POTTS else abs(label - first_label)
        )
    for factor in range(len(costs)):
        upcoming = lesser(factor + 24, len(costs) - 1)
        cell = function_at[upcoming] + int(costs[upcoming])
        prefetch_item(values, cell if kinds[upcoming] == _TABLE else 0)
        prefetch_item(values32, cell if kinds[upcoming] == _TABLE32 else 0)
        kind, at, found = kinds[factor], function_at[factor], costs[factor]
        if kind == _TABLE or kind == _POTTS:  # noqa: SIM109
            costs[factor] = values[at + int(found)]
        elif kind == _TABLE32:
            costs[factor] = values32[at + int(found)]
        elif kind != _CUSTOM:
            costs[factor] = values[at] * lesser(found if kind == _LINEAR else found * found, values[at + 1])
