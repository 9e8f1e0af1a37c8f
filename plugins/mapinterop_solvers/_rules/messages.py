"""MPLP++ on the tables of a model with sums, and the bound that the messages and multipliers prove together."""

from __future__ import annotations

from math import inf

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.kernels import inline, streaming_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SEARCH_ERROR
from _mapinterop_runtime.scalars import maximum, minimum
from mapinterop.plugin import Array
from mapinterop_solvers._models.formulas import POTTS, TABLE
from mapinterop_solvers._models.tabular import cost_at_distance
from mapinterop_solvers._rules.dual_state import DualState, Reparametrisation
from mapinterop_solvers._rules.model import RuleModel


@streaming_kernel
def update_tables(tables: TabularModel, state: DualState, is_backward: bool) -> None:
    """Update each table by MPLP++'s handshake (Tourani et al., 2018), in the order of the factors or against it."""
    first = len(tables.labels) + 1
    pace = 0
    for k in range(first, len(tables.kinds)):
        factor = len(tables.kinds) - 1 - (k - first) if is_backward else k
        start = tables.scope_at[factor]
        end = tables.scope_at[factor + 1]
        for slot in range(start, end):
            _withdraw(tables, state, slot)
        # All variables but the first are offered an equal share of their min-marginals. Then each takes what is left.
        for step in range(1 - (end - start), end - start):
            slot = start + abs(step)
            pace = paced(pace + _project(tables, state, state.messages, factor, slot))
            _take_minima(tables, state, slot, start, 1.0 / (end - start) if step < 0 else 1.0)
            if step == -1:
                for offer in range(state.message_at[start + 1], state.message_at[end]):
                    state.messages[offer] = state.offers[offer - state.message_at[start]]
        for slot in range(start, end):
            _deposit(tables, state, slot)


@inline
def _withdraw(tables: TabularModel, state: DualState, slot: int) -> None:
    """Take a table's message out of the beliefs, and move those into the table."""
    variable = tables.variables[slot]
    for label in range(tables.labels[variable]):
        cell = tables.label_at[variable] + label
        at = state.message_at[slot] + label
        if state.beliefs[cell] < inf:
            state.beliefs[cell] -= state.messages[at]
        state.messages[at] = -state.beliefs[cell]


@inline
def _take_minima(tables: TabularModel, state: DualState, slot: int, start: int, share: float) -> None:
    """Make the message that leaves the variable this share of its min-marginal: an offer, unless that is all of it."""
    variable = tables.variables[slot]
    for label in range(tables.labels[variable]):
        cell = tables.label_at[variable] + label
        message = -inf
        if state.minima[label] < inf and state.beliefs[cell] < inf:
            message = share * state.minima[label] - (1 - share) * state.beliefs[cell]
        else:
            state.beliefs[cell] = inf
            state.unaries[cell] = inf
        if share < 1:
            state.offers[state.message_at[slot] - state.message_at[start] + label] = message
        else:
            state.messages[state.message_at[slot] + label] = message


@inline
def _deposit(tables: TabularModel, state: DualState, slot: int) -> None:
    variable = tables.variables[slot]
    for label in range(tables.labels[variable]):
        if state.beliefs[tables.label_at[variable] + label] < inf:
            state.beliefs[tables.label_at[variable] + label] += state.messages[state.message_at[slot] + label]


@inline
def _project(tables: TabularModel, state: DualState, messages: Array, factor: int, slot: int) -> int:
    """Set `minima` to the factor's least cost less the other slots' messages, for each label. Returns the work."""
    start = tables.scope_at[factor]
    labels = tables.labels[tables.variables[slot]]
    for label in range(labels):
        state.minima[label] = inf
    if tables.scope_at[factor + 1] > start + 2:
        return _project_clique(tables, state, messages, factor, slot)
    other = 2 * start + 1 - slot
    others = tables.labels[tables.variables[other]]
    incoming = state.message_at[other]
    at = tables.table_at[factor]
    if tables.kinds[factor] == POTTS and tables.values[at] >= tables.values[at + 1]:
        largest = -inf
        for sender in range(others):
            largest = maximum(largest, messages[incoming + sender])
        for label in range(labels):
            equal = tables.values[at + 1] - messages[incoming + label] if label < others else inf
            state.minima[label] = minimum(equal, tables.values[at] - largest)
        return labels + others  # type: ignore[no-any-return]
    if tables.kinds[factor] != TABLE:
        for sender in range(others):
            for label in range(labels):
                cost = cost_at_distance(tables, factor, abs(label - sender)) - messages[incoming + sender]
                state.minima[label] = minimum(state.minima[label], cost)
    else:
        stride = tables.strides[slot]
        for sender in range(others):
            message = messages[incoming + sender]
            row = at + sender * tables.strides[other]
            if message > -inf:
                for label in range(labels):
                    state.minima[label] = minimum(state.minima[label], tables.values[row + label * stride] - message)
    return labels * others  # type: ignore[no-any-return]


@inline
def _project_clique(tables: TabularModel, state: DualState, messages: Array, factor: int, slot: int) -> int:
    """Do the same for a table on three variables or more. The messages are first summed for each entry."""
    size = 1
    state.offsets[0] = 0.0
    for axis in range(tables.scope_at[factor], tables.scope_at[factor + 1]):
        count = tables.labels[tables.variables[axis]]
        for cell in range(size - 1, -1, -1):
            offset = state.offsets[cell]
            for label in range(count):
                message = 0.0 if axis == slot else messages[state.message_at[axis] + label]
                state.offsets[cell * count + label] = offset + message
        size *= count
    cell = 0
    while cell < size:
        for label in range(tables.labels[tables.variables[slot]]):
            for _ in range(tables.strides[slot]):
                cost = tables.values[tables.table_at[factor] + cell] - state.offsets[cell]
                state.minima[label] = minimum(state.minima[label], cost)
                cell += 1
    return 3 * size


@streaming_kernel
def certify(model: RuleModel, state: DualState, result: Reparametrisation) -> None:
    """Sum the beliefs afresh, and make the reparametrisation. Its floors and the sums' residuals add up to a bound.

    Each number is lowered by what rounding can have added to it, in proportion to the magnitudes of its own terms.
    So a huge penalty on some label does no harm to the bound, unless that label is among the best.
    """
    tables = model.tables
    sums = model.sums
    count = len(tables.labels)
    for cell in range(len(state.beliefs)):
        belief = state.unaries[cell]
        size = abs(belief)
        for k in range(sums.cell_entry_at[cell], sums.cell_entry_at[cell + 1]):
            entry = sums.cell_entries[k]
            paid = state.multipliers[sums.term_owners[sums.entry_terms[entry]]] * sums.entry_weights[entry]
            belief += paid
            size += abs(paid)
        state.beliefs[cell] = belief
        result.costs[cell] = size
    for slot in range(count, len(tables.variables)):
        variable = tables.variables[slot]
        for label in range(tables.labels[variable]):
            cell = tables.label_at[variable] + label
            message = state.messages[state.message_at[slot] + label]
            if state.unaries[cell] < inf:
                state.beliefs[cell] += message
                result.costs[cell] += abs(message)
                message += 2 * SEARCH_ERROR * abs(message)
            else:
                message = -inf
            result.messages[state.message_at[slot] + label] = message
    for variable in range(count):
        result.floors[variable] = _lowered_costs(tables, state, result, variable)
    result.floors[count] = tables.values[tables.table_at[count]]

    pace = 0
    for factor in range(count + 1, len(tables.kinds)):
        slot = tables.scope_at[factor + 1] - 1
        pace = paced(pace + _project(tables, state, result.messages, factor, slot))
        least = inf
        for label in range(tables.labels[tables.variables[slot]]):
            least = minimum(least, state.minima[label] - result.messages[state.message_at[slot] + label])
        result.floors[factor] = least - SEARCH_ERROR * abs(least) if least < inf else inf


@inline
def _lowered_costs(tables: TabularModel, state: DualState, result: Reparametrisation, variable: int) -> float:
    """Turn the sizes of a variable's beliefs into costs whose least is 0. Returns what they have lost by that."""
    least = inf
    for cell in range(tables.label_at[variable], tables.label_at[variable + 1]):
        is_alive = state.beliefs[cell] < inf
        result.costs[cell] = state.beliefs[cell] - SEARCH_ERROR * result.costs[cell] if is_alive else inf
        least = minimum(least, result.costs[cell])
    if least < inf:
        for cell in range(tables.label_at[variable], tables.label_at[variable + 1]):
            result.costs[cell] -= least
    return least
