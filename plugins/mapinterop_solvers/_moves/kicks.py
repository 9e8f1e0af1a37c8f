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
from mapinterop_solvers._moves.chain import (
    ENERGY,
    RANDOM,
    STEPS,
    Chain,
    new_chain,
    next_random,
    note_if_best,
    relabel,
    restart,
    uniform,
)
from mapinterop_solvers._moves.move import Move, SearchSpace

_RUNS = ((0.0, 2), (0.2, 8))  # the first temperature, in usual losses of a kick, and rounds
_LONGEST = 200  # changes in one repair
_SLICE, _ROUND_TIME, _KICK_TIME_PER_SLOT = 5e6, 1e7, 500.0  # nanoseconds; the last for each slot of a variable
_MOST_LABELS = 2**16  # in all; a run on more would take longer than most solves


class _Kicking(NamedTuple):
    history: Int64s  # of a repair: each variable, and the label that it had
    heap: Heap  # the variables that would gain by a change
    usual_loss: Float64s  # one number, which moves towards the median


class Kicks(Move):
    def __init__(self, space: SearchSpace, heat: float, rounds: int) -> None:
        super().__init__(space)
        model, self._heat = space.model, heat
        affordable = _ROUND_TIME / (_KICK_TIME_PER_SLOT * max(1.0, len(model.variables) / len(model.labels)))
        self._kicks = rounds * int(min(model.label_at[-1] - len(model.labels), 1 + affordable))
        self._kicking = _Kicking(np.empty(2 * _LONGEST, np.int64), np.empty(16 * _LONGEST, ENTRY), np.zeros(1))

    @classmethod
    def for_space(cls, space: SearchSpace) -> list[Self]:
        return [cls(space, *run) for run in _RUNS] if 0 < space.model.label_at[-1] <= _MOST_LABELS else []

    def run(self, labeling: Array) -> Generator[float, None, Array]:
        space, model, chain = self.space, self.space.model, new_chain(self.space.model)
        ceiling, self._kicking.usual_loss[0] = space.annealer.ceiling, self._kicking.usual_loss[0] or space.cost_scale
        restart(model, chain, labeling, ceiling, int(space.rng.integers(2**62)))
        yield 1e5 + space.annealer.start_time
        while chain.counters[STEPS] < self._kicks:
            yield _SLICE - _kick(model, chain, self._kicking, self._kicks, self._heat, ceiling, _SLICE)
        return chain.best


@stored_kernel
def _kick(
    model: TabularModel, chain: Chain, k: _Kicking, kicks: int, heat: float, ceiling: float, work: float
) -> float:
    """The temperature falls in a line to 0."""
    random, pace, noise = chain.counters[RANDOM], 0, 1e-12 * ceiling
    while chain.counters[STEPS] < kicks and work > 0:
        note_if_best(chain)
        random, chain.counters[STEPS], before = next_random(random), chain.counters[STEPS] + 1, chain.energies[ENERGY]
        kicked = variable = int(uniform(random) * len(model.labels))
        random, labels = next_random(random), model.labels[kicked]
        label = (chain.labeling[kicked] + 1 + int(uniform(random) * (labels - 1))) % labels
        changes, size, time, is_undoing = 0, 0, 50, False
        while variable >= 0:
            k.history[2 * changes], k.history[2 * changes + 1] = variable, chain.labeling[variable]
            time += relabel(model, chain, variable, label, ceiling)
            if not is_undoing:
                changes, size = changes + 1, _wake_neighbours(model, chain, k, variable, kicked, size, noise)
                time, variable = time + 25 * (model.slots_at[variable + 1] - model.slots_at[variable]), -1
                while size and variable < 0 and changes < _LONGEST - 1:
                    key, candidate, size = pop(k.heap, size)
                    change, label = _best_change(model, chain, candidate)
                    variable, time = candidate if change <= 0.75 * key else -1, time + 40
                loss, random = chain.energies[ENERGY] - before, next_random(random)
                if variable < 0 and loss > noise:
                    temperature = heat * k.usual_loss[0] * (1 - chain.counters[STEPS] / kicks)
                    is_undoing = loss > -temperature * math.log(uniform(random))
                    k.usual_loss[0] *= 1.02 if loss > k.usual_loss[0] else 0.98
            if is_undoing:
                changes -= 1
                variable, label = (k.history[2 * changes], k.history[2 * changes + 1]) if changes >= 0 else (-1, 0)
        chain.energies[ENERGY] = before if is_undoing else chain.energies[ENERGY]
        work, pace = work - time, paced(pace + time)
    note_if_best(chain)
    chain.counters[RANDOM] = random
    return work


@inline
def _best_change(model: TabularModel, chain: Chain, variable: int) -> tuple[float, int]:
    at, best = model.label_at[variable], chain.labeling[variable]
    for label in range(model.labels[variable]):
        best = label if chain.local[at + label] < chain.local[at + best] else best
    return chain.local[at + best] - chain.local[at + chain.labeling[variable]], best


@inline
def _wake_neighbours(
    model: TabularModel, chain: Chain, k: _Kicking, variable: int, kicked: int, size: int, noise: float
) -> int:
    for index in range(model.slots_at[variable], model.slots_at[variable + 1]):
        factor = model.owners[model.slots[index]]
        for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
            other = model.variables[slot]
            if other != variable and other != kicked and size < len(k.heap):
                change = _best_change(model, chain, other)[0]
                size = push(k.heap, size, change, other) if change < -noise else size
    return size
