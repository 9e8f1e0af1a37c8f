"""Depth-first branch and bound with propagation, on the costs of a reparametrisation.

Its first descent is the rounding of the messages. With most variables fixed it re-solves a neighbourhood, run to its
end it is a proof, and under a ceiling that stays it lists all labelings below that.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.indices import cheapest_of_each
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._rules.dual_state import Reparametrisation
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.propagation import (
    CHANGE,
    RANGE,
    SUM_STATE,
    TALLY,
    VARIABLE,
    Domains,
    assign,
    enqueue,
    follow_up,
    is_beyond,
    longest_trail,
    propagate,
    raise_cost,
    renew_term,
    undo,
)
from mapinterop_solvers._rules.sums import least_residual, term_ranges

# The outcomes of `Search.advance`.
FOUND, EXHAUSTED, PAUSED = range(3)

# A variable that `Search.restart` leaves open.
OPEN = -1

# The next variable is chosen among so many in the order, from the first open one on. Among those, labels are pruned
# by their costs until so many cells have been looked at. Both limits keep a descent linear in the model's size.
_WINDOW_VARIABLES = 400
_WINDOW_CELLS = 2**13

# Estimates of time.
_NS_PER_CALL = 3e4
NS_PER_WORK = 4.0

_DECISION = np.dtype([("cell", "i8"), ("changes", "i8"), ("place", "i8"), ("excess", "f8")])


class Tree(NamedTuple):
    """The path to the present node, and what steers the next decisions."""

    decisions: Annotated[Array, _DECISION]
    order: Int64s  # the variables to decide
    fixed: Int64s  # by variable, the label that it gets before any decision, or OPEN
    preferred: Int64s  # by variable, the label that wins a tie


class Search:
    """A search that can be paused. Each thread needs its own.

    Attributes:
        dual: The reparametrisation that it works on.
        spent_ns: The estimated time of the last call.
    """

    def __init__(self, model: RuleModel) -> None:
        self._model = model
        self._variables = np.zeros(len(model.tables.labels), VARIABLE)
        self.dual: Reparametrisation | None = None
        self.spent_ns = 0.0

    def use(self, dual: Reparametrisation, bound: float) -> None:
        """Go over to this reparametrisation with its bound, unless it is the present one. `restart` must follow."""
        if dual is self.dual:
            return
        model = self._model
        tables = model.tables
        count = len(tables.labels)
        self.dual = None  # A stop in here must not leave a half-made state in use.
        self._bound = bound
        variables = self._variables
        variables["least"] = 0
        variables["is_fixed"] = 0
        terms = np.empty(len(model.sums.term_owners), RANGE)
        if count:
            variables["size"] = np.add.reduceat(dual.costs < inf, tables.label_at[:-1], dtype=np.int32)
            variables["best"] = tables.label_at[:-1] + cheapest_of_each(dual.costs, tables.label_at)
            terms["low"], terms["high"] = term_ranges(model.sums, model.living_labels())
        self._domains = Domains(
            model=model,
            dual=dual,
            tally=np.zeros(1, TALLY),
            costs=dual.costs.copy(),
            owners=np.arange(count, dtype=np.int32).repeat(tables.labels),
            variables=variables,
            labeling=np.zeros(count, np.int64),
            open_counts=np.diff(tables.scope_at).astype(np.int32),
            terms=terms,
            sums=np.zeros(len(model.sums.records), SUM_STATE),
            queue=np.empty(len(model.sums.records), np.int32),
            trail=np.empty(longest_trail(model, dual), CHANGE),
        )
        self._decisions = np.empty(count + 1, _DECISION)
        self._tally = self._domains.tally[0]
        self._is_fresh = True
        self.dual = dual

    def restart(self, order: Array, preferred: Array, fixed: Array | None = None) -> None:
        """Begin a new search, which decides the variables in `order`. Each other one must have a label in `fixed`."""
        if fixed is None:
            fixed = np.full(len(preferred), OPEN)
        self._tree = Tree(self._decisions, order, fixed, preferred)
        self._is_starting = True
        self._tally["failures"] = 0

    @property
    def labeling(self) -> Array:
        """The labeling that was found last. The next call changes it."""
        return self._domains.labeling

    @property
    def failures(self) -> int:
        """The dead ends since the last restart."""
        return int(self._tally["failures"])

    def advance(self, ceiling: float, budget_ns: float, listed: int | None = None) -> int:
        """Search for about this long, for a labeling that may be below the ceiling. That must never rise.

        If only the first so many variables are `listed`, which must lead the order, no two labelings agree on those.
        """
        self.spent_ns = _NS_PER_CALL
        if self._bound == inf:
            return EXHAUSTED
        dual = self.dual
        self.dual = None
        self._tally["work"] = 0
        listed = len(self._variables) if listed is None else listed
        stage = _FRESH if self._is_fresh else _STARTING if self._is_starting else _UNDER_WAY
        outcome = _search(self._domains, self._tree, stage, ceiling - self._bound, listed, int(budget_ns / NS_PER_WORK))
        self._is_fresh = False
        self._is_starting = False
        self.dual = dual
        self.spent_ns += NS_PER_WORK * int(self._tally["work"])
        return outcome


_FRESH, _STARTING, _UNDER_WAY = range(3)


@stored_kernel
def _search(domains: Domains, tree: Tree, stage: int, gap: float, listed: int, most_work: int) -> int:
    if stage == _FRESH:
        make_root(domains)
    domains.tally[0].gap = gap
    if stage != _UNDER_WAY:
        start(domains, tree, len(tree.order))
    return explore(domains, tree, listed, most_work)


@inline
def explore(domains: Domains, tree: Tree, listed: int, most_work: int) -> int:
    """Give the chosen variable its cheapest label; and after a dead end, remove the label of the last decision."""
    tally = domains.tally[0]
    pace = 0
    while tally.work < most_work:
        before = tally.work
        if tally.has_failed:
            if tally.depth == 0:
                return EXHAUSTED
            _refute_last_decision(domains, tree)
        tally.has_failed = not propagate(domains)
        if tally.has_failed:
            tally.failures += 1
        else:
            variable = _choose(domains, tree, listed)
            if variable == len(domains.variables):
                while tally.depth and domains.owners[tree.decisions[tally.depth - 1].cell] >= listed:
                    tally.depth -= 1
                tally.has_failed = 1
                return FOUND
            if tally.propagated == tally.changes:
                _decide(domains, tree, variable)
        pace = paced(pace + 4 * (tally.work - before))
    return PAUSED


@inline
def make_root(domains: Domains) -> None:
    """Propagate what holds for every labeling of finite energy. No restart takes that back."""
    sums = domains.model.sums
    tally = domains.tally[0]
    tally.gap = inf
    for owner in range(len(sums.records)):
        record = sums.records[owner]
        domains.sums[owner].low = record.least
        domains.sums[owner].high = record.most
        domains.sums[owner].residual = least_residual(
            record, domains.dual.multipliers[owner], record.least, record.most
        )
        enqueue(domains, owner)
    for term in range(len(domains.terms)):
        renew_term(domains, term)
    for variable in range(len(domains.variables)):
        if domains.variables[variable].size == 1:
            follow_up(domains, domains.variables[variable].best, 1)
    propagate(domains)
    tally.root = tally.changes
    tally.root_excess = tally.excess


@inline
def start(domains: Domains, tree: Tree, ordered: int) -> None:
    """Go back to the root, and give the fixed variables their labels. So many of the order are to be decided."""
    tally = domains.tally[0]
    undo(domains, tally.root)
    tally.excess = tally.root_excess
    tally.depth = 0
    tally.place = 0
    tally.ordered = ordered
    tally.failures = 0
    tally.has_failed = 0
    for variable in range(len(tree.fixed)):
        if tree.fixed[variable] != OPEN:
            assign(domains, variable, tree.fixed[variable])


@inline
def _refute_last_decision(domains: Domains, tree: Tree) -> None:
    tally = domains.tally[0]
    tally.depth -= 1
    decision = tree.decisions[tally.depth]
    undo(domains, decision.changes)
    tally.excess = decision.excess
    tally.place = decision.place
    domains.variables[domains.owners[decision.cell]].conflicts += 1
    raise_cost(domains, decision.cell, inf)


@inline
def _choose(domains: Domains, tree: Tree, listed: int) -> int:
    """Find the open variable with the fewest labels for its conflicts, and remove labels that cost too much.

    Returns the number of variables if none is open.
    """
    tally = domains.tally[0]
    label_at = domains.model.tables.label_at
    while tally.place < tally.ordered and domains.variables[tree.order[tally.place]].is_fixed:
        tally.place += 1
    chosen = len(domains.variables)
    best_score = inf
    cells = 0 if tally.gap < inf else _WINDOW_CELLS
    for place in range(tally.place, minimum(tally.ordered, tally.place + _WINDOW_VARIABLES)):
        variable = tree.order[place]
        record = domains.variables[variable]
        tally.work += 1
        if record.is_fixed:
            continue
        if cells < _WINDOW_CELLS:
            cells += label_at[variable + 1] - label_at[variable]
            tally.work += (label_at[variable + 1] - label_at[variable]) >> 1
            for cell in range(label_at[variable], label_at[variable + 1]):
                if domains.costs[cell] < inf and is_beyond(domains, domains.costs[cell] - record.least):
                    raise_cost(domains, cell, inf)
        score = record.size / (1.0 + record.conflicts)
        if score < best_score and (variable < listed or not chosen < listed):
            chosen = variable
            best_score = score
    return chosen


@inline
def _decide(domains: Domains, tree: Tree, variable: int) -> None:
    tally = domains.tally[0]
    first = domains.model.tables.label_at[variable]
    cell = first + tree.preferred[variable]
    if domains.costs[cell] > domains.variables[variable].least:
        cell = domains.variables[variable].best
    decision = tree.decisions[tally.depth]
    decision.cell = cell
    decision.changes = tally.changes
    decision.place = tally.place
    decision.excess = tally.excess
    tally.depth += 1
    assign(domains, variable, cell - first)
