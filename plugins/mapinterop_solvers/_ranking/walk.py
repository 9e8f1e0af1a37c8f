"""Every labeling below a ceiling, depth first. The buckets' messages bound what the other variables will add.

After exact elimination the bound is exact too, and every step leads to such a labeling.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.bucket_kernels import BucketState, add_costs, cost_in
from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.tabular import factor_costs

_RANK, _FOUND, _WORK = range(3)
_LEAVES_AT_ONCE = 8
_NS_PER_WORK = 4.0


class _State(NamedTuple):
    labeling: Int64s
    bounds: Float64s  # by label, on the way down; inf once it has been tried
    sent_at: Int64s  # by rank, its range of `sent`
    sent: Int64s  # the functions that are messages
    leaves: Int64s
    counters: Int64s


class Walk:
    """Lists the labelings below a ceiling. The model must have a variable, and the buckets must have eliminated all."""

    def __init__(self, model: TabularModel, buckets: Buckets) -> None:
        count = len(model.labels)
        sources = buckets.functions["source"]
        sent = np.argsort(sources, kind="stable")
        labeling = np.zeros(count, np.int64)
        self._model = model
        self._buckets = buckets.state
        self.spent_ns = 0.0
        self._state = _State(
            labeling=labeling,
            bounds=np.empty(model.label_at[-1]),
            sent_at=np.searchsorted(sources[sent], np.arange(count + 1)),
            sent=sent,
            leaves=np.empty(_LEAVES_AT_ONCE * count, np.int64),
            counters=np.array([count, 0, 0]),
        )
        constants = factor_costs(model, labeling)[np.diff(model.scope_at) == 0]
        self.bound = float(constants.sum() + buckets.constants().sum())
        if self.bound < inf:
            _enter(model, self._buckets, self._state, self.bound)

    @property
    def has_ended(self) -> bool:
        return bool(self._state.counters[_RANK] == len(self._model.labels))

    def advance(self, ceiling: float, budget_ns: float) -> Array:
        """Search for about so many nanoseconds, and return any labelings, a row each. The ceiling may only fall."""
        state = self._state
        state.counters[[_FOUND, _WORK]] = 0
        _walk(self._model, self._buckets, state, ceiling, int(budget_ns / _NS_PER_WORK))
        self.spent_ns = 2e4 + _NS_PER_WORK * float(state.counters[_WORK])
        return state.leaves.reshape(_LEAVES_AT_ONCE, -1)[: state.counters[_FOUND]]


@stored_kernel
def _enter(model: TabularModel, buckets: BucketState, search: _State, bound: float) -> None:
    _descend(model, buckets, search, bound)


@stored_kernel
def _walk(model: TabularModel, buckets: BucketState, search: _State, ceiling: float, most_work: int) -> None:
    """Go down by the best untried label of each variable, and back up when that is not below the ceiling."""
    count = len(buckets.order)
    pace = 0
    while (
        search.counters[_RANK] < count
        and search.counters[_FOUND] < _LEAVES_AT_ONCE
        and search.counters[_WORK] < most_work
    ):
        variable = buckets.order[search.counters[_RANK]]
        first = model.label_at[variable]
        best = 0
        pace = paced(pace + 64)
        for label in range(1, model.labels[variable]):
            if search.bounds[first + label] < search.bounds[first + best]:
                best = label
        bound = search.bounds[first + best]
        search.labeling[variable] = best
        search.bounds[first + best] = inf
        search.counters[_WORK] += 4 + model.labels[variable]
        if not bound < ceiling:
            search.counters[_RANK] += 1
        elif search.counters[_RANK] > 0:
            _descend(model, buckets, search, bound)
        else:
            for k in range(count):
                search.leaves[search.counters[_FOUND] * count + k] = search.labeling[k]
            search.counters[_FOUND] += 1


@inline
def _descend(model: TabularModel, buckets: BucketState, search: _State, bound: float) -> None:
    """Step to the next variable, whose own functions take the place of the messages that stood for them."""
    rank = search.counters[_RANK] - 1
    variable = buckets.order[rank]
    index = buckets.heads[rank]
    search.counters[_RANK] = rank
    for k in range(search.sent_at[rank], search.sent_at[rank + 1]):
        function = buckets.functions[search.sent[k]]
        cell = 0
        for axis in range(function.axes, function.axes_end):
            cell += buckets.axes[axis].stride * search.labeling[buckets.axes[axis].variable]
        bound -= cost_in(model, buckets, function, cell)
    for label in range(model.labels[variable]):
        search.bounds[model.label_at[variable] + label] = bound
    while index >= 0:
        add_costs(model, buckets, index, variable, search.labeling, search.bounds, model.label_at[variable])
        search.counters[_WORK] += 8 + model.labels[variable]
        index = buckets.functions[index].next
