"""Simulated annealing by ejection chains (Glover, 1996): a change that breaks a hard constraint is followed by repairs.

So in an assignment a move is a swap or a short cycle, and under a limit on a count it is an exchange. A chain that
leaves more broken than it found is taken back, so a labeling that satisfies all rules stays one that does.
"""

from __future__ import annotations

import math
from math import inf
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._models.tabular import cost_of
from mapinterop_solvers._rules.model import RuleModel
from mapinterop_solvers._rules.sums import add_up, cost_of_sum, distance_of
from mapinterop_solvers._runtime.randomness import draw, next_random, uniform

# A chain changes at most so many labels.
_LONGEST_CHAIN = 4

# While constraints are broken, one more is accepted with the chance exp(-1 / this).
_REPAIR_TEMPERATURE = 0.12

# Changes of the violation below this are rounding errors.
_NO_VIOLATION = 1e-9

# Estimates of time.
_NS_PER_CALL = 3e4
_NS_PER_WORK = 8.0

_NONE = -1

# A move's changes of the finite costs and of the violation, and the last hard sum and table that it has broken.
_MOVE = np.dtype(
    [("cost", "f8"), ("violation", "f8"), ("sum", "i8"), ("factor", "i8"), ("random", "i8"), ("work", "i8")]
)


class _Walk(NamedTuple):
    labeling: Int64s
    values: Float64s  # by sum
    movable: Int64s  # the variables that have a choice
    chain: Int64s  # the variables that the move has changed, each with its old label
    move: Annotated[Array, _MOVE]  # one record


class Annealer:
    """Runs moves on a labeling. Each thread needs its own."""

    def __init__(self, model: RuleModel, rng: np.random.Generator) -> None:
        tables = model.tables
        self._model = model
        self._move = np.zeros(1, _MOVE)
        self._move["random"] = rng.integers(2**62)
        self._values = np.empty(len(model.sums.records))
        self._chain = np.empty(2 * _LONGEST_CHAIN, np.int64)
        self.movable = np.flatnonzero(model.living_labels() > 1)
        self.sweep_moves = int(tables.labels[self.movable].sum()) - len(self.movable)

    def run(self, labeling: Array, moves: int, first_temperature: float, last_temperature: float) -> float:
        """Try so many moves on the labeling, in place, as the temperature falls. Returns the estimated nanoseconds."""
        walk = _Walk(labeling, self._values, self.movable, self._chain, self._move)
        self._move["work"] = self._model.entries() // 4
        if len(self.movable) and moves:
            cooling = (last_temperature / first_temperature) ** (1 / moves)
            _anneal(self._model, walk, moves, first_temperature, cooling)
        return _NS_PER_CALL + _NS_PER_WORK * int(self._move["work"][0])


@stored_kernel
def _anneal(model: RuleModel, walk: _Walk, moves: int, temperature: float, cooling: float) -> None:
    """Try random moves, and accept each by the Metropolis rule, on the violation or else the cost."""
    tables = model.tables
    move = walk.move[0]
    add_up(model.sums, tables.label_at, walk.labeling, walk.values)
    violation = 0.0
    for owner in range(len(walk.values)):
        violation += _violation_of(model, owner, walk.values[owner])
    for factor in range(len(tables.kinds)):
        violation += cost_of(tables, factor, walk.labeling) == inf

    pace = 0
    for _ in range(moves):
        temperature *= cooling
        before = move.work
        variable = walk.movable[draw(walk.move[0], len(walk.movable))]
        length = _make_chain(model, walk, variable, _other_label(model, walk, variable))
        move.random = next_random(move.random)
        if move.violation > _NO_VIOLATION:
            is_broken = violation > _NO_VIOLATION
            is_kept = is_broken and move.violation < -_REPAIR_TEMPERATURE * math.log(uniform(move.random))
        else:
            is_better = move.violation < -_NO_VIOLATION or move.cost <= 0
            is_kept = is_better or move.cost < -temperature * math.log(uniform(move.random))
        if is_kept:
            violation += move.violation
        else:
            for link in range(length - 1, -1, -1):
                _shift(model, walk, walk.chain[2 * link], walk.chain[2 * link + 1], False)
        pace = paced(pace + 5 * (move.work - before))


@inline
def _other_label(model: RuleModel, walk: _Walk, variable: int) -> int:
    """Draw a label that the variable does not have, if it has a choice."""
    label = draw(walk.move[0], model.tables.labels[variable] - 1)
    return (walk.labeling[variable] + 1 + label) % model.tables.labels[variable]  # type: ignore[no-any-return]


@inline
def _violation_of(model: RuleModel, owner: int, value: float) -> float:
    """Measure how badly a hard sum is broken: by about the number of terms that would have to change."""
    record = model.sums.records[owner]
    if record.slope < inf or record.widest == 0:
        return 0.0
    distance = distance_of(record, value)
    return 0.5 + 0.5 * distance / record.widest if distance > 0 else 0.0


@inline
def _make_chain(model: RuleModel, walk: _Walk, variable: int, label: int) -> int:
    """Change a label, and then others for as long as something is broken by that. Returns the number of changes."""
    tables = model.tables
    move = walk.move[0]
    move.cost = 0.0
    move.violation = 0.0
    move.work += 6
    length = 0
    while variable != _NONE and tables.values[tables.table_at[variable] + label] < inf:
        vacated = walk.labeling[variable]
        walk.chain[2 * length] = variable
        walk.chain[2 * length + 1] = vacated
        length += 1
        move.sum = _NONE
        move.factor = _NONE
        _change(model, walk, variable, label)
        if length == _LONGEST_CHAIN or not move.violation > _NO_VIOLATION:
            break
        if move.sum != _NONE:
            variable, label = _mend_sum(model, walk, move.sum, variable)
        elif move.factor != _NONE:
            slot = tables.scope_at[move.factor]
            slot += draw(walk.move[0], tables.scope_at[move.factor + 1] - slot - 1)
            variable = tables.variables[slot + 1 if tables.variables[slot] == variable else slot]
            label = _NONE
        else:
            break
        if variable != _NONE and label == _NONE:
            # The label that the chain has given up at first is free now, and taking it closes a cycle.
            label = walk.chain[1]
            if label >= tables.labels[variable] or label == walk.labeling[variable] or draw(walk.move[0], 4) == 0:
                label = _other_label(model, walk, variable)
    return length


@inline
def _mend_sum(model: RuleModel, walk: _Walk, owner: int, culprit: int) -> tuple[int, int]:
    """Find a random variable, other than the culprit, whose change would move a sum towards its range.

    Returns it with the label to take; or with _NONE, if it only has to give up its own.
    """
    sums = model.sums
    first = sums.entry_at[sums.term_at[owner]]
    end = sums.entry_at[sums.term_at[owner + 1]]
    is_over = walk.values[owner] > sums.records[owner].high
    entry = first + draw(walk.move[0], end - first)
    for _ in range(end - first):
        entry = entry + 1 if entry + 1 < end else first
        walk.move[0].work += 1
        variable = sums.term_variables[sums.entry_terms[entry]]
        label = sums.entry_cells[entry] - model.tables.label_at[variable]
        is_taken = walk.labeling[variable] == label
        if variable != culprit and is_taken == ((sums.entry_weights[entry] > 0) == is_over):
            return variable, _NONE if is_taken else label
    return _NONE, _NONE


@inline
def _change(model: RuleModel, walk: _Walk, variable: int, label: int) -> None:
    """Give a variable a label, and add to the move what that changes."""
    tables = model.tables
    move = walk.move[0]
    old = walk.labeling[variable]
    for k in range(tables.slots_at[variable], tables.slots_at[variable + 1]):
        factor = tables.owners[tables.slots[k]]
        before = cost_of(tables, factor, walk.labeling)
        walk.labeling[variable] = label
        after = cost_of(tables, factor, walk.labeling)
        walk.labeling[variable] = old
        move.cost += (after if after < inf else 0.0) - (before if before < inf else 0.0)
        move.violation += (after == inf) - 1.0 * (before == inf)
        move.work += 3
        if after == inf and factor > len(tables.labels):
            move.factor = factor
    _shift(model, walk, variable, label, True)


@inline
def _shift(model: RuleModel, walk: _Walk, variable: int, label: int, is_priced: bool) -> None:
    """Give a variable a label, and update the sums. If the change `is_priced`, the move gets their part of it."""
    sums = model.sums
    move = walk.move[0]
    for side in range(2):
        cell = model.tables.label_at[variable] + (label if side else walk.labeling[variable])
        for k in range(sums.cell_entry_at[cell], sums.cell_entry_at[cell + 1]):
            entry = sums.cell_entries[k]
            owner = sums.term_owners[sums.entry_terms[entry]]
            before = walk.values[owner]
            after = before + sums.entry_weights[entry] if side else before - sums.entry_weights[entry]
            walk.values[owner] = after
            move.work += 1 + is_priced
            if not is_priced:
                continue
            if sums.records[owner].slope < inf:
                move.cost += cost_of_sum(sums.records[owner], after) - cost_of_sum(sums.records[owner], before)
                continue
            rise = _violation_of(model, owner, after) - _violation_of(model, owner, before)
            move.violation += rise
            if rise > 0:
                move.sum = owner
            elif move.sum == owner:
                move.sum = _NONE
    walk.labeling[variable] = label
