"""The update of each sum's Lagrange multiplier, by Newton's method on soft minima."""

from __future__ import annotations

import math
from math import inf
from typing import Any

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.scalars import maximum, minimum
from mapinterop_solvers._rules.dual_state import DualState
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
