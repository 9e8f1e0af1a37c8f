"""Every labeling below a ceiling, depth first. The buckets' messages bound what the other variables will add.

After exact elimination the bound is exact too, and every step leads to such a labeling.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._exact.buckets import Buckets, Pieces, add_costs, table_of
from mapinterop_solvers._models.tabular import TabularModel, factor_costs
from mapinterop_solvers._runtime.vectors import get

_RANK, _FOUND, _WORK = range(3)
_LEAVES_AT_ONCE = 8
_TIME_PER_WORK = 4.0  # nanoseconds


class _State(NamedTuple):
    labeling: Int64s
    bounds: Float64s  # by label, on the way down; inf once it has been tried
    sent_at: Int64s  # by rank, its range of `sent`
    sent: Int64s  # the pieces that are messages
    leaves: Int64s
    counters: Int64s


class Walk:
    """The model has a variable, and all are eliminated."""

    def __init__(self, model: TabularModel, buckets: Buckets) -> None:
        count, sources = len(model.labels), buckets.pieces["source"]
        sent, labeling = np.argsort(sources, kind="stable"), np.zeros(count, np.int64)
        self._model, self._pieces, self.time = model, buckets.state, 0.0
        self._state = _State(
            labeling=labeling,
            bounds=np.empty(model.label_at[-1]),
            sent_at=np.searchsorted(sources[sent], np.arange(count + 1)),
            sent=sent,
            leaves=np.empty(_LEAVES_AT_ONCE * count, np.int64),
            counters=np.array([count, 0, 0]),
        )
        constants = factor_costs(model, labeling)[np.diff(model.scope_at) == 0]
        self.bound = float(constants.sum() + buckets.constants()[0].sum())
        if self.bound < inf:
            _enter(model, self._pieces, self._state, self.bound)

    @property
    def has_ended(self) -> bool:
        return bool(self._state.counters[_RANK] == len(self._model.labels))

    def advance(self, ceiling: float, time: float) -> Array:
        """Returns some more labelings, a row each. The ceiling may only fall."""
        state = self._state
        state.counters[[_FOUND, _WORK]] = 0
        _walk(self._model, self._pieces, state, ceiling, int(time / _TIME_PER_WORK))
        self.time = 2e4 + _TIME_PER_WORK * float(state.counters[_WORK])
        return state.leaves.reshape(_LEAVES_AT_ONCE, -1)[: state.counters[_FOUND]]


@stored_kernel
def _enter(model: TabularModel, b: Pieces, s: _State, bound: float) -> None:
    _descend(model, b, s, bound)


@stored_kernel
def _walk(model: TabularModel, b: Pieces, s: _State, ceiling: float, most_work: int) -> None:
    count, pace = len(b.order), 0
    while s.counters[_RANK] < count and s.counters[_FOUND] < _LEAVES_AT_ONCE and s.counters[_WORK] < most_work:
        variable = b.order[s.counters[_RANK]]
        first, best, pace = model.label_at[variable], 0, paced(pace + 64)
        for label in range(1, model.labels[variable]):
            best = label if s.bounds[first + label] < s.bounds[first + best] else best
        bound, s.labeling[variable] = s.bounds[first + best], best
        s.bounds[first + best] = inf
        s.counters[_WORK] += 4 + model.labels[variable]
        if not bound < ceiling:
            s.counters[_RANK] += 1
        elif s.counters[_RANK] > 0:
            _descend(model, b, s, bound)
        else:
            for k in range(count):
                s.leaves[s.counters[_FOUND] * count + k] = s.labeling[k]
            s.counters[_FOUND] += 1


@inline
def _descend(model: TabularModel, b: Pieces, s: _State, bound: float) -> None:
    """The next variable's own pieces take the place of the messages that stood for them."""
    rank = s.counters[_RANK] - 1
    variable, index, s.counters[_RANK] = b.order[rank], b.heads[rank], rank
    for k in range(s.sent_at[rank], s.sent_at[rank + 1]):
        piece, cell = b.pieces[s.sent[k]], 0
        for axis in range(piece.axes, piece.axes_end):
            cell += b.axes[axis].stride * s.labeling[b.axes[axis].variable]
        bound -= get(table_of(model, b, piece), cell)
    for label in range(model.labels[variable]):
        s.bounds[model.label_at[variable] + label] = bound
    while index >= 0:
        add_costs(model, b, index, variable, s.labeling, s.bounds, model.label_at[variable])
        s.counters[_WORK] += 8 + model.labels[variable]
        index = b.pieces[index].next
