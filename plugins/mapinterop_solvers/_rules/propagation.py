"""The labels that a search still allows, what follows from removing one, and the way back.

Costs are those of a reparametrisation, so all are at least 0, and `excess` bounds from below what any labeling that is
still allowed costs beyond the dual's bound. A removed label has the cost +inf. Each sum keeps its range consistent
with its variables' labels, and a table is checked forward: it goes into the costs of its last open variable.
"""

from __future__ import annotations

from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline
from _mapinterop_runtime.precision import RUNNING_TOTAL_ERROR, SEARCH_ERROR
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.tabular import cost_of
from mapinterop_solvers._rules.dual_state import Reparametrisation
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.sums import least_residual

# `best` is a cell of the least cost, and `conflicts` counts the dead ends that the variable has been in.
VARIABLE = np.dtype([("least", "f8"), ("conflicts", "f8"), ("best", "i8"), ("size", "i4"), ("is_fixed", "i4")])
RANGE = np.dtype([("low", "f8"), ("high", "f8")])
SUM_STATE = np.dtype([("low", "f8"), ("high", "f8"), ("residual", "f8"), ("is_queued", "i8")])

# A change on the trail has the one or two numbers that it has overwritten. For a cell, the second is its variable's
# size after the change if that was a removal, and else -1.
CHANGE = np.dtype([("kind", "i4"), ("index", "i4"), ("first", "f8"), ("second", "f8")])
_CELL, _LEAST, _FIXED, _TERM, _SUM, _RESIDUAL = range(6)

_COUNTS = ("changes", "propagated", "queued", "work", "root", "depth", "place", "ordered", "failures", "has_failed")
TALLY = np.dtype([(name, "i8") for name in _COUNTS] + [(name, "f8") for name in ("excess", "root_excess", "gap")])


class Domains(NamedTuple):
    """All that propagation changes, with the model and the reparametrisation that it reads."""

    model: RuleModel
    dual: Reparametrisation
    tally: Annotated[Array, TALLY]  # one record
    costs: Float64s  # by cell
    owners: Int32s  # by cell, its variable
    variables: Annotated[Array, VARIABLE]
    labeling: Int64s  # right for the variables that are fixed
    open_counts: Int32s  # by factor, its variables that are not fixed
    terms: Annotated[Array, RANGE]
    sums: Annotated[Array, SUM_STATE]
    queue: Int32s  # the sums whose ranges have changed
    trail: Annotated[Array, CHANGE]


def longest_trail(model: RuleModel, dual: Reparametrisation) -> int:
    """Count the changes that one path of a search can make."""
    cell_changes = len(dual.costs) + len(dual.messages)
    term_changes = len(model.sums.entry_cells) + len(model.sums.term_owners)
    return 2 * cell_changes + 2 * len(model.tables.labels) + 3 * term_changes + len(model.sums.records)


@inline
def _note(domains: Domains, kind: int, index: int, first: float, second: float) -> None:
    tally = domains.tally[0]
    change = domains.trail[tally.changes]
    change.kind = kind
    change.index = index
    change.first = first
    change.second = second
    tally.changes += 1


@inline
def is_beyond(domains: Domains, more: float) -> bool:
    """Tell whether the excess, with so much more, leaves no room for a labeling below the ceiling."""
    return (domains.tally[0].excess + more) * (1 - RUNNING_TOTAL_ERROR) >= domains.tally[0].gap  # type: ignore[no-any-return]


@inline
def raise_cost(domains: Domains, cell: int, cost: float) -> None:
    """Give a cell that is still allowed a higher cost. +inf removes it."""
    variable = domains.variables[domains.owners[cell]]
    if cost == inf:
        variable.size -= 1
    _note(domains, _CELL, cell, domains.costs[cell], 1.0 * variable.size if cost == inf else -1.0)
    domains.costs[cell] = cost


@inline
def assign(domains: Domains, variable: int, label: int) -> None:
    """Remove all other labels of a variable."""
    label_at = domains.model.tables.label_at
    for cell in range(label_at[variable], label_at[variable + 1]):
        if cell != label_at[variable] + label and domains.costs[cell] < inf:
            raise_cost(domains, cell, inf)


@inline
def undo(domains: Domains, length: int) -> None:
    """Take back all changes since the trail had this length, at which nothing was left to propagate."""
    tally = domains.tally[0]
    tables = domains.model.tables
    tally.work += tally.changes - length
    while tally.changes > length:
        tally.changes -= 1
        change = domains.trail[tally.changes]
        if change.kind == _CELL:
            domains.costs[change.index] = change.first
            domains.variables[domains.owners[change.index]].size += change.second >= 0
        elif change.kind == _LEAST:
            domains.variables[change.index].least = change.first
            domains.variables[change.index].best = int(change.second)
        elif change.kind == _FIXED:
            domains.variables[change.index].is_fixed = 0
            for k in range(tables.slots_at[change.index], tables.slots_at[change.index + 1]):
                domains.open_counts[tables.owners[tables.slots[k]]] += 1
        elif change.kind == _TERM:
            domains.terms[change.index].low = change.first
            domains.terms[change.index].high = change.second
        elif change.kind == _SUM:
            domains.sums[change.index].low = change.first
            domains.sums[change.index].high = change.second
        else:
            domains.sums[change.index].residual = change.first
    tally.propagated = length
    while tally.queued:
        tally.queued -= 1
        domains.sums[domains.queue[tally.queued]].is_queued = 0


@inline
def propagate(domains: Domains) -> bool:
    """Follow up all changes, and tell whether a labeling below the ceiling is still possible."""
    tally = domains.tally[0]
    while not is_beyond(domains, 0.0):
        if tally.propagated < tally.changes:
            change = domains.trail[tally.propagated]
            tally.propagated += 1
            tally.work += 1
            if change.kind == _CELL:
                follow_up(domains, change.index, int(change.second))
        elif tally.queued:
            tally.queued -= 1
            _revise(domains, domains.queue[tally.queued])
        else:
            return True
    return False


@inline
def follow_up(domains: Domains, cell: int, size: int) -> None:
    """Pass on a cell's new cost. If it was removed, `size` has how many labels its variable had left then."""
    sums = domains.model.sums
    variable = domains.owners[cell]
    record = domains.variables[variable]
    if domains.costs[record.best] > record.least:
        _renew_least(domains, variable)
    if record.size == 0:
        record.conflicts += 1
    if size < 0 or record.size == 0:
        return
    if record.size > sums.longest_terms[variable]:
        for k in range(sums.cell_entry_at[cell], sums.cell_entry_at[cell + 1]):
            renew_term(domains, sums.entry_terms[sums.cell_entries[k]])
    elif size == record.size:
        # With so few labels left, a term may also lose the value 0. The last of several removals does this for all.
        for k in range(sums.variable_term_at[variable], sums.variable_term_at[variable + 1]):
            renew_term(domains, sums.variable_terms[k])
    if record.size == 1 and not record.is_fixed:
        _fix(domains, variable)


@inline
def _renew_least(domains: Domains, variable: int) -> None:
    """Find a variable's cheapest cell anew, from the last one on, and add any rise to the excess."""
    record = domains.variables[variable]
    first = domains.model.tables.label_at[variable]
    end = domains.model.tables.label_at[variable + 1]
    _note(domains, _LEAST, variable, record.least, 1.0 * record.best)
    cell = record.best
    for _ in range(end - first - 1):
        cell = cell + 1 if cell + 1 < end else first
        domains.tally[0].work += 1
        if domains.costs[cell] < domains.costs[record.best]:
            record.best = cell
            if domains.costs[cell] == record.least:
                break
    domains.tally[0].excess += domains.costs[record.best] - record.least
    record.least = domains.costs[record.best]


@inline
def renew_term(domains: Domains, term: int) -> None:
    """Work out a term's range from the labels that are left, and queue its sum if that has changed."""
    sums = domains.model.sums
    tally = domains.tally[0]
    low = inf
    high = -inf
    unlisted = domains.variables[sums.term_variables[term]].size
    for entry in range(sums.entry_at[term], sums.entry_at[term + 1]):
        if domains.costs[sums.entry_cells[entry]] < inf:
            low = minimum(low, sums.entry_weights[entry])
            high = maximum(high, sums.entry_weights[entry])
            unlisted -= 1
    if unlisted:
        low = minimum(low, 0.0)
        high = maximum(high, 0.0)
    tally.work += 3 + sums.entry_at[term + 1] - sums.entry_at[term]
    own = domains.terms[term]
    if low == own.low and high == own.high:
        return
    owner = sums.term_owners[term]
    state = domains.sums[owner]
    _note(domains, _TERM, term, own.low, own.high)
    _note(domains, _SUM, owner, state.low, state.high)
    state.low += low - own.low
    state.high += high - own.high
    own.low = low
    own.high = high
    enqueue(domains, owner)


@inline
def enqueue(domains: Domains, owner: int) -> None:
    if not domains.sums[owner].is_queued:
        domains.sums[owner].is_queued = 1
        domains.queue[domains.tally[0].queued] = owner
        domains.tally[0].queued += 1


@inline
def _fix(domains: Domains, variable: int) -> None:
    """Note the one label that a variable has left, and check forward each table that now has one open variable."""
    tables = domains.model.tables
    domains.variables[variable].is_fixed = 1
    domains.labeling[variable] = domains.variables[variable].best - tables.label_at[variable]
    _note(domains, _FIXED, variable, 0.0, 0.0)
    for k in range(tables.slots_at[variable], tables.slots_at[variable + 1]):
        factor = tables.owners[tables.slots[k]]
        domains.open_counts[factor] -= 1
        if domains.open_counts[factor] == 1:
            _check_forward(domains, factor)


@inline
def _check_forward(domains: Domains, factor: int) -> None:
    """Add a table's part of the reparametrisation to the costs of its last open variable."""
    tables = domains.model.tables
    dual = domains.dual
    paid = dual.floors[factor]
    last = 0
    for slot in range(tables.scope_at[factor], tables.scope_at[factor + 1]):
        if domains.variables[tables.variables[slot]].is_fixed:
            paid += dual.messages[dual.message_at[slot] + domains.labeling[tables.variables[slot]]]
        else:
            last = slot
    variable = tables.variables[last]
    for label in range(tables.labels[variable]):
        cell = tables.label_at[variable] + label
        if domains.costs[cell] < inf:
            domains.labeling[variable] = label
            part = cost_of(tables, factor, domains.labeling) - paid - dual.messages[dual.message_at[last] + label]
            domains.tally[0].work += 3
            if part > 0:
                raise_cost(domains, cell, domains.costs[cell] + part * (1 - SEARCH_ERROR))
    domains.tally[0].work += 6


@inline
def _rise(domains: Domains, owner: int, low: float, high: float) -> float:
    """Work out by how much a sum's part would rise, at least, if its range were this one."""
    record = domains.model.sums.records[owner]
    residual = least_residual(record, domains.dual.multipliers[owner], minimum(low, high), maximum(low, high))
    return maximum(0.0, residual - domains.sums[owner].residual)  # type: ignore[no-any-return]


@inline
def _revise(domains: Domains, owner: int) -> None:
    """Add the rise of a sum's part to the excess, and remove each label with which it would rise too far."""
    sums = domains.model.sums
    tally = domains.tally[0]
    state = domains.sums[owner]
    state.is_queued = 0
    tally.work += 12
    rise = _rise(domains, owner, state.low, state.high)
    if rise > 0:
        _note(domains, _RESIDUAL, owner, state.residual, 0.0)
        state.residual += rise
        tally.excess += rise
    # The part is convex, so no label can raise it by more than the widest term at one of its ends does.
    reach = minimum(sums.records[owner].widest, state.high - state.low)
    if not reach > 0 or is_beyond(domains, 0.0):
        return
    most = maximum(
        _rise(domains, owner, state.low + reach, state.high), _rise(domains, owner, state.low, state.high - reach)
    )
    if not is_beyond(domains, most):
        return
    for term in range(sums.term_at[owner], sums.term_at[owner + 1]):
        tally.work += 1
        if domains.terms[term].low < domains.terms[term].high:
            _filter(domains, owner, term)


@inline
def _filter(domains: Domains, owner: int, term: int) -> None:
    """Remove the labels of one term's variable that the sum rules out."""
    sums = domains.model.sums
    label_at = domains.model.tables.label_at
    variable = sums.term_variables[term]
    low = domains.sums[owner].low - domains.terms[term].low
    high = domains.sums[owner].high - domains.terms[term].high
    entry = sums.entry_at[term]
    end = sums.entry_at[term + 1]
    domains.tally[0].work += 5 * (1 + end - entry)
    for listed in range(entry, end):
        weight = sums.entry_weights[listed]
        cell = sums.entry_cells[listed]
        if domains.costs[cell] < inf and is_beyond(domains, _rise(domains, owner, low + weight, high + weight)):
            raise_cost(domains, cell, inf)
    can_be_zero = domains.terms[term].low <= 0 <= domains.terms[term].high
    if can_be_zero and is_beyond(domains, _rise(domains, owner, low, high)):
        domains.tally[0].work += label_at[variable + 1] - label_at[variable]
        for cell in range(label_at[variable], label_at[variable + 1]):
            if entry < end and sums.entry_cells[entry] == cell:
                entry += 1
            elif domains.costs[cell] < inf:
                raise_cost(domains, cell, inf)
