"""The lazy flipper (Andres et al., 2012): changing small connected sets of variables, wherever that gains.

A variable is pending while a set that holds it might gain. So a set is tried from the last of its pending members.
"""

from __future__ import annotations

from collections.abc import Generator
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SUM_ERROR
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.energy import Energy
from mapinterop_solvers._models.scale import measure
from mapinterop_solvers._models.tabular import arrays_of, cost_of
from mapinterop_solvers._models.units import without_constants
from mapinterop_solvers._moves.move import Move, SearchSpace

CONFLICT = 1e300  # stands for +inf, so that fewer conflicts are a gain. No cost comes near it.
SCOPES = 0  # in place of a size: the sets are the factors' scopes
# A step has an entry for each of its variables, and its gain in the last.
FLIP = np.dtype([("step", "i8"), ("variable", "i8"), ("label", "i8"), ("gain", "f8")])

_ROOT, _PENDING, _STEPS, _LOGGED, _WORK, _PACE = range(6)
_LOG_LENGTH, _SLICE, _TIME_PER_COST = 2**16, 10**6, 6.0
_LONGEST_MOVE = 10**7  # costs that are looked up for one sweep over the pairs
_LEVEL = np.dtype(
    [(name, "i8") for name in ("variable", "origin", "factors", "candidate", "candidates_end")]
    + [("above", "f8"), ("least_below", "f8")]
)


class _Search(NamedTuple):
    labeling: Int64s
    trial: Int64s  # the labeling, but for the set that is being tried
    pending: Bools
    least: Float64s  # by factor
    levels: Annotated[Array, _LEVEL]  # one for each member of the set, and one more
    depths: Int64s  # by variable: its place in the set, or -1
    factors: Int64s  # of the set, by the last member that they have
    candidates: Int64s  # for joining the set
    is_candidate: Bools
    log: Annotated[Array, FLIP]
    counters: Int64s


class Flipper:
    """Its `labeling` is whole and no worse than before, even after a stop."""

    def __init__(self, model: TabularModel) -> None:
        count, arrays = len(model.labels), without_constants(arrays_of(model))[0]
        least = np.zeros(len(model.kinds))
        least[np.diff(model.scope_at) > 0] = measure(arrays, Energy(arrays))[1]
        self._model, self.labeling, self.time = model, np.zeros(count, np.int64), 0.0
        self._search = _Search(
            labeling=self.labeling,
            trial=self.labeling.copy(),
            pending=np.ones(count, bool),
            least=np.minimum(least, CONFLICT),
            levels=np.empty(count + 1, _LEVEL),
            depths=np.full(count, -1),
            factors=np.empty(len(least), np.int64),
            candidates=np.empty(count, np.int64),
            is_candidate=np.zeros(count, bool),
            log=np.empty(_LOG_LENGTH + count + model.labels.max(initial=0), FLIP),
            counters=np.zeros(6, np.int64),
        )

    @property
    def steps(self) -> int:
        """How many sets have changed."""
        return int(self._search.counters[_STEPS])

    @property
    def is_done(self) -> bool:
        return not self._search.counters[_PENDING]

    def begin(self, labeling: Array, size: int) -> None:
        """For sets of up to `size` variables, or for SCOPES."""
        s, self._size = self._search, size
        s.labeling[:], s.trial[:], s.pending[:] = labeling, labeling, True
        s.counters[[_ROOT, _PENDING]] = 0, len(labeling)

    def advance(self) -> Array:
        """Do a slice of work, and return its flips."""
        s = self._search
        s.counters[[_LOGGED, _WORK]] = 0
        _flip(self._model, s, self._size, _SLICE + 4 * len(s.least))
        self.time = 1e5 + _TIME_PER_COST * float(s.counters[_WORK])
        return s.log[: s.counters[_LOGGED]]


class PairFlips(Move):
    """For a space without exact re-solving, which finds all that this would."""

    share = 0.05  # it gains only just after another move has

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        model = space.model
        sweep = np.bincount(model.variables, model.labels[model.variables] - 1.0)
        return [cls(space)] if not space.neighbourhoods and sweep @ sweep <= _LONGEST_MOVE else []

    @cached_property
    def _flipper(self) -> Flipper:
        return Flipper(self.space.model)

    def run(self, labeling: Array) -> Generator[float, None, Array]:
        self._flipper.begin(labeling, 2)
        while not self._flipper.is_done:
            self._flipper.advance()
            yield self._flipper.time
        return self._flipper.labeling.copy()


@stored_kernel
def _flip(model: TabularModel, s: _Search, size: int, most_work: int) -> None:
    """Sweeps over the pending variables in their order."""
    while s.counters[_PENDING] and s.counters[_WORK] < most_work and s.counters[_LOGGED] < _LOG_LENGTH:
        root = s.counters[_ROOT]
        s.counters[_ROOT] = root + 1 if root + 1 < len(s.pending) else 0
        if s.pending[root]:
            s.pending[root], s.counters[_PENDING] = False, s.counters[_PENDING] - 1
            if size == SCOPES:
                _try_scopes(model, s, root)
            else:
                _try_connected_sets(model, s, root, size)


@inline
def _try_scopes(model: TabularModel, s: _Search, root: int) -> None:
    for k in range(model.slots_at[root], model.slots_at[root + 1]):
        factor, is_due = model.owners[model.slots[k]], True
        first, order = model.scope_at[factor], model.scope_at[factor + 1] - model.scope_at[factor]
        for depth in range(order):
            s.levels[depth].variable = model.variables[first + depth]
            is_due &= not s.pending[model.variables[first + depth]]
        if is_due:
            _try_set(model, s, order, False)


@inline
def _try_connected_sets(model: TabularModel, s: _Search, root: int, size: int) -> None:
    """Each once (Wernicke, 2006): a set grows by later candidates, and by neighbours that were none before."""
    s.candidates[0], s.is_candidate[root], depth, has_gained = root, True, 0, False
    s.levels[0].candidate, s.levels[0].candidates_end = 0, 1
    while depth >= 0:
        level = s.levels[depth]
        if has_gained or level.candidate == level.candidates_end:
            for k in range(s.levels[depth - 1].candidates_end if depth else 0, level.candidates_end):
                s.is_candidate[s.candidates[k]] = False
            depth -= 1
            continue
        level.variable, level.candidate = s.candidates[level.candidate], level.candidate + 1
        has_gained = _try_set(model, s, depth + 1, True)
        if depth + 1 < size:
            end = level.candidates_end
            for k in range(model.slots_at[level.variable], model.slots_at[level.variable + 1]):
                factor = model.owners[model.slots[k]]
                for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                    other = model.variables[slot]
                    if not (s.is_candidate[other] or s.pending[other]):
                        s.candidates[end], s.is_candidate[other], end = other, True, end + 1
            depth += 1
            s.levels[depth].candidate, s.levels[depth].candidates_end = level.candidate, end


@inline
def _try_set(model: TabularModel, s: _Search, count: int, all_change: bool) -> bool:
    """One variable takes each better label in turn, and a larger set its first better labels."""
    best, margin = _list_factors(model, s, count)
    depth, has_gained = 0, False
    s.levels[0].above, s.trial[s.levels[0].variable] = 0.0, -1
    while depth >= 0 and not (has_gained and count > 1):
        level = s.levels[depth]
        label = s.trial[level.variable] + 1
        s.trial[level.variable] = label = label + (all_change and label == level.origin)
        if label >= model.labels[level.variable]:
            depth -= 1
            continue
        total, end = level.above, s.levels[depth + 1].factors
        for k in range(level.factors, end):
            total += minimum(cost_of(model, s.factors[k], s.trial), CONFLICT)
        s.counters[_WORK] += 1 + end - level.factors
        s.counters[_PACE] = paced(s.counters[_PACE] + 4 * (1 + end - level.factors))
        if total + level.least_below < best - margin:
            if depth + 1 < count:
                depth += 1
                s.levels[depth].above, s.trial[s.levels[depth].variable] = total, -1
            else:
                _accept(model, s, count, best - total)
                best, margin = _list_factors(model, s, count)
                has_gained = True
    for depth in range(count):
        variable = s.levels[depth].variable
        s.trial[variable], s.depths[variable] = s.labeling[variable], -1
    return has_gained


@inline
def _list_factors(model: TabularModel, s: _Search, count: int) -> tuple[float, float]:
    """Returns their cost, and what a gain must exceed."""
    for depth in range(count):
        s.depths[s.levels[depth].variable] = depth
    listed, total, size = 0, 0.0, 0.0
    for depth in range(count):
        level = s.levels[depth]
        level.origin, level.factors = s.labeling[level.variable], listed
        for k in range(model.slots_at[level.variable], model.slots_at[level.variable + 1]):
            factor, is_last = model.owners[model.slots[k]], True
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                is_last &= s.depths[model.variables[slot]] <= depth
            if is_last:
                cost = minimum(cost_of(model, factor, s.labeling), CONFLICT)
                s.factors[listed], listed, total, size = factor, listed + 1, total + cost, size + abs(cost)
    s.levels[count].factors, least = listed, 0.0
    for depth in range(count - 1, -1, -1):
        s.levels[depth].least_below = least
        for k in range(s.levels[depth].factors, s.levels[depth + 1].factors if depth else 0):
            least += s.least[s.factors[k]]
    s.counters[_WORK] += 3 * listed
    return total, SUM_ERROR * size  # Rounding errors must not move a set back and forth.


@inline
def _accept(model: TabularModel, s: _Search, count: int, gain: float) -> None:
    s.counters[_STEPS] += 1
    for depth in range(count):
        variable, entry = s.levels[depth].variable, s.log[s.counters[_LOGGED]]
        entry.step, entry.variable, entry.label = s.counters[_STEPS], variable, s.trial[variable]
        entry.gain = gain if depth == count - 1 else 0.0
        s.labeling[variable], s.counters[_LOGGED] = s.trial[variable], s.counters[_LOGGED] + 1
        for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
            factor = model.owners[model.slots[k]]
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                s.counters[_PENDING] += not s.pending[model.variables[slot]]
                s.pending[model.variables[slot]] = True
