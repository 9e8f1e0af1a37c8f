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
# A slice ends after so many logged flips, or after so many costs have been looked up.
_LOG_LENGTH = 2**16
_SLICE_COSTS = 10**6
_NS_PER_COST = 6.0
# As a move, one sweep over the pairs may look up at most so many costs.
_LONGEST_MOVE_COSTS = 10**7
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
    """The lazy flipper's search. Its `labeling` is whole and no worse than before, even after a stop."""

    def __init__(self, model: TabularModel) -> None:
        count = len(model.labels)
        arrays = without_constants(arrays_of(model))[0]
        least = np.zeros(len(model.kinds))
        least[np.diff(model.scope_at) > 0] = measure(arrays, Energy(arrays))[1]
        self._model = model
        self.labeling = np.zeros(count, np.int64)
        self.spent_ns = 0.0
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
        """Start from this labeling, with sets of up to `size` variables, or with SCOPES."""
        search = self._search
        self._size = size
        search.labeling[:] = labeling
        search.trial[:] = labeling
        search.pending[:] = True
        search.counters[_ROOT] = 0
        search.counters[_PENDING] = len(labeling)

    def advance(self) -> Array:
        """Do a slice of work, and return its flips."""
        search = self._search
        search.counters[[_LOGGED, _WORK]] = 0
        _flip(self._model, search, self._size, _SLICE_COSTS + 4 * len(search.least))
        self.spent_ns = 1e5 + _NS_PER_COST * float(search.counters[_WORK])
        return search.log[: search.counters[_LOGGED]]


class PairFlips(Move):
    """Flips of up to two variables, for a space without exact re-solving, which finds all that these would."""

    weight = 0.05  # It gains only just after another move has

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        model = space.model
        sweep = np.bincount(model.variables, model.labels[model.variables] - 1.0)
        return [cls(space)] if not space.neighbourhoods and sweep @ sweep <= _LONGEST_MOVE_COSTS else []

    @cached_property
    def _flipper(self) -> Flipper:
        return Flipper(self.space.model)

    def run(self, labeling: Array) -> Generator[float, None, Array]:
        self._flipper.begin(labeling, 2)
        while not self._flipper.is_done:
            self._flipper.advance()
            yield self._flipper.spent_ns
        return self._flipper.labeling.copy()


@stored_kernel
def _flip(model: TabularModel, search: _Search, size: int, most_work: int) -> None:
    """Sweep over the pending variables in their order, and try the sets of each."""
    while search.counters[_PENDING] and search.counters[_WORK] < most_work and search.counters[_LOGGED] < _LOG_LENGTH:
        root = search.counters[_ROOT]
        search.counters[_ROOT] = root + 1 if root + 1 < len(search.pending) else 0
        if search.pending[root]:
            search.pending[root] = False
            search.counters[_PENDING] -= 1
            if size == SCOPES:
                _try_scopes(model, search, root)
            else:
                _try_connected_sets(model, search, root, size)


@inline
def _try_scopes(model: TabularModel, search: _Search, root: int) -> None:
    """Try the scope of each of the root's factors that has no other pending variable."""
    for k in range(model.slots_at[root], model.slots_at[root + 1]):
        factor = model.owners[model.slots[k]]
        is_due = True
        first = model.scope_at[factor]
        order = model.scope_at[factor + 1] - model.scope_at[factor]
        for depth in range(order):
            search.levels[depth].variable = model.variables[first + depth]
            is_due &= not search.pending[model.variables[first + depth]]
        if is_due:
            _try_set(model, search, order, False)


@inline
def _try_connected_sets(model: TabularModel, search: _Search, root: int, size: int) -> None:
    """Try each connected set around the root once (Wernicke, 2006), until one gains.

    A set grows by later candidates, and by neighbours that were no candidates before.
    """
    search.candidates[0] = root
    search.is_candidate[root] = True
    depth = 0
    has_gained = False
    search.levels[0].candidate = 0
    search.levels[0].candidates_end = 1
    while depth >= 0:
        level = search.levels[depth]
        if has_gained or level.candidate == level.candidates_end:
            first_own = search.levels[depth - 1].candidates_end if depth else 0
            for k in range(first_own, level.candidates_end):
                search.is_candidate[search.candidates[k]] = False
            depth -= 1
            continue
        level.variable = search.candidates[level.candidate]
        level.candidate += 1
        has_gained = _try_set(model, search, depth + 1, True)
        if depth + 1 < size:
            end = level.candidates_end
            for k in range(model.slots_at[level.variable], model.slots_at[level.variable + 1]):
                factor = model.owners[model.slots[k]]
                for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                    other = model.variables[slot]
                    if not (search.is_candidate[other] or search.pending[other]):
                        search.candidates[end] = other
                        search.is_candidate[other] = True
                        end += 1
            depth += 1
            search.levels[depth].candidate = level.candidate
            search.levels[depth].candidates_end = end


@inline
def _try_set(model: TabularModel, search: _Search, count: int, all_change: bool) -> bool:
    """Search the labels of the first `count` levels' variables by branch and bound, and tell whether that gained.

    One variable takes each better label in turn, and a larger set its first better labels.
    """
    best, margin = _list_factors(model, search, count)
    depth = 0
    has_gained = False
    search.levels[0].above = 0.0
    search.trial[search.levels[0].variable] = -1
    while depth >= 0 and not (has_gained and count > 1):
        level = search.levels[depth]
        label = search.trial[level.variable] + 1
        if all_change and label == level.origin:
            label += 1
        search.trial[level.variable] = label
        if label >= model.labels[level.variable]:
            depth -= 1
            continue
        total = level.above
        end = search.levels[depth + 1].factors
        for k in range(level.factors, end):
            total += minimum(cost_of(model, search.factors[k], search.trial), CONFLICT)
        search.counters[_WORK] += 1 + end - level.factors
        search.counters[_PACE] = paced(search.counters[_PACE] + 4 * (1 + end - level.factors))
        if total + level.least_below < best - margin:
            if depth + 1 < count:
                depth += 1
                search.levels[depth].above = total
                search.trial[search.levels[depth].variable] = -1
            else:
                _accept(model, search, count, best - total)
                best, margin = _list_factors(model, search, count)
                has_gained = True
    for depth in range(count):
        variable = search.levels[depth].variable
        search.trial[variable] = search.labeling[variable]
        search.depths[variable] = -1
    return has_gained


@inline
def _list_factors(model: TabularModel, search: _Search, count: int) -> tuple[float, float]:
    """List the set's factors by their last member. Returns their cost, and what a gain must exceed."""
    for depth in range(count):
        search.depths[search.levels[depth].variable] = depth
    listed = 0
    total = 0.0
    size = 0.0
    for depth in range(count):
        level = search.levels[depth]
        level.origin = search.labeling[level.variable]
        level.factors = listed
        for k in range(model.slots_at[level.variable], model.slots_at[level.variable + 1]):
            factor = model.owners[model.slots[k]]
            is_last = True
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                is_last &= search.depths[model.variables[slot]] <= depth
            if is_last:
                cost = minimum(cost_of(model, factor, search.labeling), CONFLICT)
                search.factors[listed] = factor
                listed += 1
                total += cost
                size += abs(cost)
    search.levels[count].factors = listed
    least = 0.0
    for depth in range(count - 1, -1, -1):
        search.levels[depth].least_below = least
        if depth > 0:
            for k in range(search.levels[depth].factors, search.levels[depth + 1].factors):
                least += search.least[search.factors[k]]
    search.counters[_WORK] += 3 * listed
    return total, SUM_ERROR * size  # Rounding errors must not move a set back and forth.


@inline
def _accept(model: TabularModel, search: _Search, count: int, gain: float) -> None:
    """Keep the set's trial labels, log them, and make all their neighbours pending."""
    search.counters[_STEPS] += 1
    for depth in range(count):
        variable = search.levels[depth].variable
        entry = search.log[search.counters[_LOGGED]]
        entry.step = search.counters[_STEPS]
        entry.variable = variable
        entry.label = search.trial[variable]
        entry.gain = gain if depth == count - 1 else 0.0
        search.labeling[variable] = search.trial[variable]
        search.counters[_LOGGED] += 1
        for k in range(model.slots_at[variable], model.slots_at[variable + 1]):
            factor = model.owners[model.slots[k]]
            for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
                search.counters[_PENDING] += not search.pending[model.variables[slot]]
                search.pending[model.variables[slot]] = True
