"""One iteration on the dual of a model with sums, and the bound that its messages and multipliers prove.

A cell's belief is its unary cost, plus a message from each table, plus each sum's multiplier times the cell's weight
there. A label that is ruled out has the belief +inf and the messages -inf, so that no table's minimum can take it.
"""

from __future__ import annotations

import math
from math import inf
from typing import Any, NamedTuple

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.kernels import inline, stored_kernel, streaming_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SEARCH_ERROR
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.formulas import POTTS, TABLE
from mapinterop_solvers._models.tabular import cost_at_distance
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.sums import Sums, best_value

# A label that is so many temperatures above the best has no weight in a soft minimum.
_NEGLIGIBLE_EXCESS = 30.0

# If a term's entries leave less than this weight to the other labels, a subtraction would lose that to rounding.
_SMALL_REST = 1e-4

# Newton's method takes at most so many steps for one multiplier. It ends within this share of the widest term.
_MOST_STEPS = 16
_GRADIENT_TOLERANCE = 1e-3

# Its first step changes no belief by more than so many temperatures. That reach doubles with each step.
_FIRST_REACH = 3.0


class DualState(NamedTuple):
    """The dual variables, and the memory for updating them."""

    unaries: Float64s  # by cell; labels that the tables rule out get +inf
    beliefs: Float64s
    message_at: Int64s  # by slot
    messages: Float64s
    multipliers: Float64s
    soft_minima: Float64s  # by variable, of its beliefs
    rests: Float64s  # by term, the soft minimum of the labels without an entry
    minima: Float64s  # of one table, for the labels of one variable
    offers: Float64s  # to all variables of one table
    offsets: Float64s  # for all entries of one table


class Reparametrisation(NamedTuple):
    """Costs with the same total as a model's, or a little less, whose parts are all at least 0 beside a bound.

    A table's part is its cost less its messages and its floor. A sum's part is its `least_residual` less that for
    its whole range.
    """

    costs: Float64s  # by cell
    message_at: Int64s
    messages: Float64s
    floors: Float64s  # by factor; a unary's is what its cells' costs have lost
    multipliers: Float64s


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


@stored_kernel
def update_sums(model: RuleModel, state: DualState, temperature: float, is_backward: bool) -> None:
    """Set each multiplier to its best value for the dual in which the variables take soft minima at this temperature.

    With plain minima, ascent in one multiplier at a time would stop far from the optimum. With soft ones it does not,
    and for the sums of an assignment it is Sinkhorn's scaling.
    """
    tables = model.tables
    sums = model.sums
    pace = 0
    for variable in range(len(tables.labels)):
        state.soft_minima[variable] = _soft_minimum_of_rest(model, state, variable, 0, 0, temperature)
        if state.soft_minima[variable] == inf:
            return
    for k in range(len(sums.records)):
        owner = len(sums.records) - 1 - k if is_backward else k
        if sums.records[owner].widest == 0:
            continue
        for term in range(sums.term_at[owner], sums.term_at[owner + 1]):
            state.rests[term] = _rest_of(model, state, term, temperature)
        multiplier, steps = _best_multiplier(sums, state, owner, temperature)
        change = multiplier - state.multipliers[owner]
        state.multipliers[owner] = multiplier
        pace = paced(
            pace + 16 * (steps + 2) * (sums.entry_at[sums.term_at[owner + 1]] - sums.entry_at[sums.term_at[owner]])
        )
        if change == 0:
            continue
        for term in range(sums.term_at[owner], sums.term_at[owner + 1]):
            least, total, _, _ = _moments(sums, state, term, change, temperature)
            state.soft_minima[sums.term_variables[term]] = least - temperature * math.log(total) if total > 1 else least
            for entry in range(sums.entry_at[term], sums.entry_at[term + 1]):
                state.beliefs[sums.entry_cells[entry]] += change * sums.entry_weights[entry]


@inline
def _weight(excess: float, temperature: float) -> float:
    """Give the weight in a soft minimum of a cost that is so far above the least."""
    if not excess < _NEGLIGIBLE_EXCESS * temperature:
        return 0.0
    return math.exp(-excess / temperature) if excess > 0 else 1.0


@inline
def _soft_minimum_of_rest(
    model: RuleModel, state: DualState, variable: int, entry: int, end: int, temperature: float
) -> float:
    """Take the soft minimum of a variable's beliefs, but for the cells of the entries from `entry` to `end`."""
    least = inf
    total = 0.0
    for cell in range(model.tables.label_at[variable], model.tables.label_at[variable + 1]):
        belief = state.beliefs[cell]
        if entry < end and model.sums.entry_cells[entry] == cell:
            entry += 1
        elif belief < least:
            total = 1.0 + total * _weight(least - belief, temperature)
            least = belief
        else:
            total += _weight(belief - least, temperature)
    return least - temperature * math.log(total) if total > 1 else least


@inline
def _rest_of(model: RuleModel, state: DualState, term: int, temperature: float) -> float:
    """Find the soft minimum of the labels that have no entry in a term: by subtraction, where that is precise."""
    sums = model.sums
    variable = sums.term_variables[term]
    whole = state.soft_minima[variable]
    rest = 1.0
    for entry in range(sums.entry_at[term], sums.entry_at[term + 1]):
        rest -= _weight(state.beliefs[sums.entry_cells[entry]] - whole, temperature)
    if rest > _SMALL_REST:
        return whole - temperature * math.log(rest) if rest < 1 else whole  # type: ignore[no-any-return]
    return _soft_minimum_of_rest(model, state, variable, sums.entry_at[term], sums.entry_at[term + 1], temperature)


@inline
def _moments(
    sums: Sums, state: DualState, term: int, change: float, temperature: float
) -> tuple[float, float, float, float]:
    """For this change of the multiplier, find a term's least belief, total weight, mean and variance."""
    least = state.rests[term]
    for entry in range(sums.entry_at[term], sums.entry_at[term + 1]):
        least = minimum(least, state.beliefs[sums.entry_cells[entry]] + change * sums.entry_weights[entry])
    total = _weight(state.rests[term] - least, temperature)
    first = 0.0
    second = 0.0
    for entry in range(sums.entry_at[term], sums.entry_at[term + 1]):
        value = sums.entry_weights[entry]
        weight = _weight(state.beliefs[sums.entry_cells[entry]] + change * value - least, temperature)
        total += weight
        first += weight * value
        second += weight * value * value
    total = maximum(total, 1.0)
    mean = first / total
    return least, total, mean, maximum(0.0, second / total - mean * mean)


@inline
def _best_multiplier(sums: Sums, state: DualState, owner: int, temperature: float) -> tuple[float, int]:
    """Find the multiplier at which the sum's mean is what its cost asks for, by Newton's method within a bracket.

    Returns it, and the number of steps.
    """
    record = sums.records[owner]
    multiplier = state.multipliers[owner]
    reach = _FIRST_REACH * temperature / record.widest
    below = -inf
    above = inf
    steps = 0
    while steps < _MOST_STEPS:
        steps += 1
        mean = 0.0
        variance = 0.0
        for term in range(sums.term_at[owner], sums.term_at[owner + 1]):
            _, _, term_mean, term_variance = _moments(
                sums, state, term, multiplier - state.multipliers[owner], temperature
            )
            mean += term_mean
            variance += term_variance
        target, softness = _target(record, multiplier, mean)
        gradient = mean - target
        if not abs(gradient) > _GRADIENT_TOLERANCE * minimum(record.widest, 1.0 if record.is_noisy else inf):
            break
        if gradient > 0:
            below = multiplier
        else:
            above = multiplier
        curvature = variance / temperature + softness
        step = gradient / curvature if curvature * reach > abs(gradient) else reach if gradient > 0 else -reach
        reach *= 2
        proposed = _stopped_at_kink(record, multiplier, multiplier + step)
        if not below < proposed < above:
            proposed = 0.5 * (below + above) if above - below < inf else multiplier
        multiplier = proposed
    return multiplier, steps


@inline
def _target(record: Any, multiplier: float, mean: float) -> tuple[float, float]:
    """Find the value nearest to the mean at which the cost's slope is the multiplier, and how fast that value moves."""
    softness = 0.0
    target = best_value(record, multiplier)
    if record.is_noisy:
        if multiplier < 0 and target < record.most:
            softness = record.slope / (multiplier * (multiplier - record.slope))
    elif multiplier == 0:
        target = minimum(maximum(mean, record.low), record.high)
    elif record.curvature > 0:
        softness = 0.5 / record.curvature if abs(multiplier) > record.slope else 0.0
    elif abs(multiplier) >= record.slope:
        target = maximum(mean, record.high) if multiplier > 0 else minimum(mean, record.low)
    return minimum(maximum(target, record.least), record.most), softness


@inline
def _stopped_at_kink(record: Any, multiplier: float, proposed: float) -> float:
    """End a step where it would cross 0, or pass the slope of a linear cost. The best value is often just there."""
    if multiplier * proposed < 0:
        return 0.0
    if record.curvature == 0 and not record.is_noisy:
        return minimum(maximum(proposed, -record.slope), record.slope)  # type: ignore[no-any-return]
    return proposed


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
