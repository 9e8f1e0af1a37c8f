"""Large neighbourhood search (Shaw, 1998): a few related variables are freed, and searched with propagation."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._rules.model import RuleModel, energy_of
from mapinterop_solvers._rules.propagation import Domains
from mapinterop_solvers._rules.search import (
    EXHAUSTED,
    FOUND,
    NS_PER_WORK,
    OPEN,
    Search,
    Tree,
    explore,
    make_root,
    start,
)
from mapinterop_solvers._runtime.randomness import draw

# A neighbourhood is searched for so much work; or for so much for each cell and entry, which is about twice the work of
# fixing the other variables.
_LEAST_WORK = 100_000
_WORK_PER_ENTRY = 16

# The next neighbourhood is larger by this factor if the search has ended, and else smaller.
_GROWTH = 1.05
_SMALLEST = 4.0

# After so many draws of related variables that are taken already, any variable will do.
_RELATED_DRAWS = 8

# Estimates of time, and of the work to draw a member of a neighbourhood.
_WORK_PER_MEMBER = 50
_NS_PER_CALL = 5e4

_STATE = np.dtype([("size", "f8"), ("random", "i8")])


class _Choice(NamedTuple):
    state: Annotated[Array, _STATE]  # one record
    movable: Int64s  # the user's variables that have a choice
    visible: int  # the number of the user's variables; the hidden ones are free in every neighbourhood
    values: Float64s  # by sum


class NeighbourhoodSearch(Search):
    """A search that picks its own neighbourhoods, of a size that it can just finish."""

    def __init__(self, model: RuleModel, movable: Array, visible: int, rng: np.random.Generator) -> None:
        super().__init__(model)
        state = np.array([(_SMALLEST, rng.integers(2**62))], _STATE)
        self._choice = _Choice(state, movable[movable < visible], visible, np.empty(len(model.sums.records)))

    def improve(self, labeling: Array, least_gain: float, budget_ns: float) -> float:
        """Improve a labeling of finite energy in place, for about this long. Returns the estimated nanoseconds."""
        if len(self._choice.movable) == 0 or self._bound == np.inf:
            return budget_ns
        dual = self.dual
        self.dual = None
        tree = Tree(self._decisions, np.empty(len(labeling), np.int64), np.empty(len(labeling), np.int64), labeling)
        self._tally["work"] = 0
        _improve(
            self._domains, tree, self._choice, self._is_fresh, self._bound + least_gain, int(budget_ns / NS_PER_WORK)
        )
        self._is_fresh = False
        self.dual = dual
        return _NS_PER_CALL + NS_PER_WORK * int(self._tally["work"])


@stored_kernel
def _improve(domains: Domains, tree: Tree, choice: _Choice, is_fresh: bool, floor: float, most_work: int) -> None:
    """Search one neighbourhood after another. `tree.preferred` is the labeling, and gaps start at `floor`."""
    model = domains.model
    tally = domains.tally[0]
    state = choice.state[0]
    labeling = tree.preferred
    count = len(labeling)
    if is_fresh:
        make_root(domains)
    energy = energy_of(model, labeling, choice.values)
    while tally.work < most_work:
        began = tally.work
        tally.gap = energy - floor
        start(domains, tree, _free_variables(model, tree, choice))
        tally.work += count + len(domains.costs) + int(_WORK_PER_MEMBER * state.size)
        ends = began + maximum(_LEAST_WORK, _WORK_PER_ENTRY * (len(domains.costs) + len(model.sums.entry_cells)))
        outcome = FOUND
        while outcome == FOUND:
            outcome = explore(domains, tree, count, ends)
            if outcome == FOUND:
                found = energy_of(model, domains.labeling, choice.values)
                tally.work += len(model.tables.variables) + len(choice.values) + count
                if found < energy:
                    energy = found
                    tally.gap = energy - floor
                    for variable in range(count):
                        labeling[variable] = domains.labeling[variable]
        size = state.size * _GROWTH if outcome == EXHAUSTED else state.size / _GROWTH
        state.size = maximum(_SMALLEST, minimum(size, 1.0 * len(choice.movable)))


@inline
def _free_variables(model: RuleModel, tree: Tree, choice: _Choice) -> int:
    """Fix all variables but a connected set and the hidden ones, which go into the order. Returns their number."""
    for variable in range(len(tree.fixed)):
        tree.fixed[variable] = tree.preferred[variable] if variable < choice.visible else OPEN
    size = 0
    misses = _RELATED_DRAWS
    for _ in range(_RELATED_DRAWS * int(choice.state[0].size)):
        if misses < _RELATED_DRAWS:
            variable = _related(model, tree.preferred, choice, tree.order[draw(choice.state[0], size)])
        else:
            variable = choice.movable[draw(choice.state[0], len(choice.movable))]
        misses += 1
        if tree.fixed[variable] != OPEN:
            tree.fixed[variable] = OPEN
            tree.order[size] = variable
            size += 1
            misses = 0
            if size >= choice.state[0].size:
                break
    for variable in range(choice.visible, len(tree.fixed)):
        tree.order[size] = variable
        size += 1
    return size


@inline
def _related(model: RuleModel, labeling: Array, choice: _Choice, variable: int) -> int:
    """Draw a variable of one of this one's tables or sums. In a sum, those whose labels count there are likelier."""
    tables = model.tables
    sums = model.sums
    slots = tables.slots_at[variable + 1] - tables.slots_at[variable]
    pick = draw(choice.state[0], slots + sums.variable_term_at[variable + 1] - sums.variable_term_at[variable])
    if pick < slots:
        factor = tables.owners[tables.slots[tables.slots_at[variable] + pick]]
        slot = tables.scope_at[factor] + draw(choice.state[0], tables.scope_at[factor + 1] - tables.scope_at[factor])
        return tables.variables[slot]  # type: ignore[no-any-return]
    owner = sums.term_owners[sums.variable_terms[sums.variable_term_at[variable] + pick - slots]]
    first = sums.entry_at[sums.term_at[owner]]
    other = variable
    for _ in range(_RELATED_DRAWS):
        entry = first + draw(choice.state[0], sums.entry_at[sums.term_at[owner + 1]] - first)
        other = sums.term_variables[sums.entry_terms[entry]]
        if other != variable and sums.entry_cells[entry] == tables.label_at[other] + labeling[other]:
            break
    return other
