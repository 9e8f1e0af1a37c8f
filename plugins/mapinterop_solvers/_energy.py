"""A labeling's energy on the model's own costs, fast enough for a solver's loop."""

from __future__ import annotations

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Array, Kind, kernel
from mapinterop_solvers._layout import item

_TABLE, _TABLE32, _POTTS, _LINEAR, _CUSTOM = map(int, (Kind.TABLE, Kind.TABLE32, Kind.POTTS, Kind.LINEAR, Kind.CUSTOM))


class Energy:
    def __init__(self, model: FactorGraph) -> None:
        self._arrays = model.arrays
        self._custom = list(self._arrays.by_order(np.flatnonzero(self._arrays.kinds == Kind.CUSTOM)))
        self._costs = np.zeros(model.num_factors)

    def __call__(self, labeling: Array) -> float:
        a, costs = self._arrays, self._costs
        _look_up(a.label_counts, a.scope_at, a.variables, a.kinds, a.function_at, a.values, a.values32, labeling, costs)
        for kind, factors, scopes in self._custom:
            costs[factors] = a.costs(kind, factors, scopes, labeling[scopes])
        with np.errstate(over="ignore"):
            return float(costs.sum())


@kernel
def _look_up(
    label_counts: Array,
    scope_at: Array,
    variables: Array,
    kinds: Array,
    function_at: Array,
    values: Array,
    values32: Array,
    labeling: Array,
    costs: Array,
) -> None:
    # Cells first and costs after: in a loop this short, the processor waits for many cache misses at once.
    for factor in range(len(kinds)):
        k, end, cell, agree = item(scope_at, factor), item(scope_at, factor + 1), 0, True
        label = first_label = item(labeling, item(variables, k)) if k < end else 0
        while k < end:
            label = item(labeling, item(variables, k))
            cell, agree, k = cell * item(label_counts, item(variables, k)) + label, agree & (label == first_label), k + 1
        costs[factor] = cell if kinds[factor] <= _TABLE32 else agree if kinds[factor] == _POTTS else abs(label - first_label)
    for factor in range(len(kinds)):
        kind, at, found = kinds[factor], function_at[factor], costs[factor]
        if kind == _TABLE or kind == _POTTS:  # noqa: SIM109
            costs[factor] = item(values, at + int(found))
        elif kind == _TABLE32:
            costs[factor] = item(values32, at + int(found))
        elif kind != _CUSTOM:
            costs[factor] = item(values, at) * min(found if kind == _LINEAR else found * found, item(values, at + 1))
