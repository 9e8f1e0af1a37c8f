"""Iterated local search: force a label on a variable, let the others adapt, and judge the outcome as Metropolis does.

Single changes cannot pass a hard constraint or a large penalty. A kick and its repair can.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple, Self

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.heap import ENTRY, Heap, pop, push
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._moves.chain import ENERGY, RANDOM, STEPS, Chain, new_chain, note_if_best, relabel, restart
from mapinterop_solvers._moves.move import Move, SearchSpace
from mapinterop_solvers._runtime.randomness import next_random, uniform

_RUNS = ((0.0, 2), (0.2, 8))  # the first temperature, in usual losses of a kick, and rounds
# A repair makes at most so many changes.
_LONGEST_REPAIR = 200
_SLICE_NS = 5e6
# A round has a kick for each other label, or as many as fit this time. A kick takes so long for each of its slots.
_ROUND_NS = 1e7
_NS_PER_KICKED_SLOT = 500.0
_MOST_LABELS = 2**16  # in all; a run on more would take longer than most solves


class _Kicking(NamedTuple):
    history: Int64s  # of a repair: each variable, and the label that it had
    heap: Heap  # the variables that would gain by a change
    usual_loss: Float64s  # one number, which moves towards the median


class Kicks(Move):
    """A run of kicks, at a temperature that falls in a line to 0."""

    def __init__(self, space: SearchSpace, heat: float, rounds: int) -> None:
        super().__init__(space)
        model = space.model
        self._heat = heat
        affordable = _ROUND_NS / (_NS_PER_KICKED_SLOT * max(1.0, len(model.variables) / len(model.labels)))
        self._kicks = rounds * int(min(model.label_at[-1] - len(model.labels), 1 + affordable))
        self._kicking = _Kicking(
            np.empty(2 * _LONGEST_REPAIR, np.int64), np.empty(16 * _LONGEST_REPAIR, ENTRY), np.zeros(1)
        )

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        return [cls(space, *run) for run in _RUNS] if 0 < space.model.label_at[-1] <= _MOST_LABELS else []

    def run(self, labeling: Array) -> Generator[float, None, Array]:
        space = self.space
        model = self.space.model
        chain = new_chain(self.space.model)
        ceiling = space.annealer.ceiling
        if self._kicking.usual_loss[0] == 0:
            self._kicking.usual_loss[0] = space.cost_scale
        restart(model, chain, labeling, ceiling, int(space.rng.integers(2**62)))
        yield 1e5 + space.annealer.start_ns
        while chain.counters[STEPS] < self._kicks:
            yield _SLICE_NS - _kick(model, chain, self._kicking, self._kicks, self._heat, ceiling, _SLICE_NS)
        return chain.best


@stored_kernel
def _kick(
    model: TabularModel, chain: Chain, kicking: _Kicking, kicks: int, heat: float, ceiling: float, work: float
) -> float:
    """Kick, repair greedily, and undo what Metropolis's test rejects. Returns what is left of `work` nanoseconds.

    Kicking, repairing and undoing share one call of `relabel`, since each call would be compiled apart.
    """
    random = chain.counters[RANDOM]
    pace = 0
    noise = 1e-12 * ceiling
    while chain.counters[STEPS] < kicks and work > 0:
        note_if_best(chain)
        random = next_random(random)
        chain.counters[STEPS] += 1
        before = chain.energies[ENERGY]
        kicked = variable = int(uniform(random) * len(model.labels))
        random = next_random(random)
        labels = model.labels[kicked]
        label = (chain.labeling[kicked] + 1 + int(uniform(random) * (labels - 1))) % labels
        changes = 0
        size = 0
        spent_ns = 50
        is_undoing = False
        while variable >= 0:
            kicking.history[2 * changes] = variable
            kicking.history[2 * changes + 1] = chain.labeling[variable]
            spent_ns += relabel(model, chain, variable, label, ceiling)
            if not is_undoing:
                changes += 1
                size = _wake_neighbours(model, chain, kicking, variable, kicked, size, noise)
                spent_ns += 25 * (model.slots_at[variable + 1] - model.slots_at[variable])
                variable = -1
                while size and variable < 0 and changes < _LONGEST_REPAIR - 1:
                    key, candidate, size = pop(kicking.heap, size)
                    change, label = _best_change(model, chain, candidate)
                    variable = candidate if change <= 0.75 * key else -1
                    spent_ns += 40
                loss = chain.energies[ENERGY] - before
                random = next_random(random)
                if variable < 0 and loss > noise:
                    temperature = heat * kicking.usual_loss[0] * (1 - chain.counters[STEPS] / kicks)
                    is_undoing = loss > -temperature * math.log(uniform(random))
                    kicking.usual_loss[0] *= 1.02 if loss > kicking.usual_loss[0] else 0.98
            if is_undoing:
                changes -= 1
                variable = -1
                if changes >= 0:
                    variable = kicking.history[2 * changes]
                    label = kicking.history[2 * changes + 1]
        if is_undoing:
            chain.energies[ENERGY] = before
        work -= spent_ns
        pace = paced(pace + spent_ns)
    note_if_best(chain)
    chain.counters[RANDOM] = random
    return work


@inline
def _best_change(model: TabularModel, chain: Chain, variable: int) -> tuple[float, int]:
    """Find what the variable's best label would change the energy by, and that label."""
    at = model.label_at[variable]
    best = chain.labeling[variable]
    for label in range(model.labels[variable]):
        if chain.local[at + label] < chain.local[at + best]:
            best = label
    return chain.local[at + best] - chain.local[at + chain.labeling[variable]], best


@inline
def _wake_neighbours(
    model: TabularModel, chain: Chain, kicking: _Kicking, variable: int, kicked: int, size: int, noise: float
) -> int:
    """Queue each neighbour that would now gain by a change, but for the kicked one. Returns the heap's size."""
    for index in range(model.slots_at[variable], model.slots_at[variable + 1]):
        factor = model.owners[model.slots[index]]
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            other = model.variables[slot]
            if other != variable and other != kicked and size < len(kicking.heap):
                change = _best_change(model, chain, other)[0]
                if change < -noise:
                    size = push(kicking.heap, size, change, other)
    return size
