"""The same annealing for binary models, several times faster: as a polynomial, a flip walks one list of terms."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import order_by
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Float64s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._moves.annealer import Annealer
from mapinterop_solvers._moves.chain import ENERGY, RANDOM, STEPS, Chain, next_random, note_if_best, uniform

# What a variable's label 1 adds to the field of `target`, if the other two have that label too.
_TERM = np.dtype([("coefficient", "f8"), ("target", "i4"), ("second", "i4"), ("third", "i4")], align=True)
_HIGHEST_ORDER = 4
_MOST_TERMS = 2**22


class _Polynomial(NamedTuple):
    terms_at: Int64s
    terms: Annotated[Array, _TERM]
    fields: Float64s  # what each variable's label 1 costs more than its 0, given the others
    ones: Float64s  # the labeling, and a last variable that is always 1


def is_small_binary(model: TabularModel) -> bool:
    orders = np.diff(model.scope_at)
    is_binary = bool((model.labels == 2).all()) and orders.max(initial=0) <= _HIGHEST_ORDER
    return is_binary and (orders * (orders - 1) << orders).sum() <= 4 * _MOST_TERMS


class BinaryAnnealer(Annealer):
    def _restart(self, labeling: Array, seed: int) -> None:
        super()._restart(labeling, seed)
        local, polynomial = self._chain.local, self._polynomial
        polynomial.fields[:], polynomial.ones[:-1] = local[1::2] - local[::2], labeling

    def _run(self, work: float) -> float:
        return _anneal_bits(self._polynomial, self._chain, self._schedule, work)

    @cached_property
    def _polynomial(self) -> _Polynomial:
        arrays, count = arrays_of(self._model), len(self._model.labels)
        owners, parts = [np.empty(0, np.int64)], [np.empty(0, _TERM)]
        for batch in arrays.batches(np.flatnonzero(np.diff(arrays.scope_at) > 1)):
            checkpoint()
            coefficients, order = np.minimum(arrays.tables(batch), self.ceiling), len(batch.shape)
            for axis in range(1, 1 + order):
                coefficients = np.diff(coefficients, axis=axis, prepend=0)
            columns = coefficients.reshape(len(coefficients), -1).T
            for cell, column in zip(itertools.product(range(2), repeat=order), columns, strict=True):
                used = np.flatnonzero(column)
                for own, target in itertools.permutations(members := np.flatnonzero(cell).tolist(), 2):
                    others = [batch.scopes[used, axis] for axis in members if axis not in (own, target)]
                    terms = np.empty(len(used), _TERM)
                    terms["coefficient"], terms["target"] = column[used], batch.scopes[used, target]
                    terms["second"], terms["third"] = [*others, count, count][:2]
                    owners.append(batch.scopes[used, own])
                    parts.append(terms)
        flipped = np.concatenate(owners)
        terms = np.concatenate(parts, dtype=_TERM)[order_by(flipped, count)]
        return _Polynomial(
            offsets_of(np.bincount(flipped, minlength=count)), terms, np.empty(count), np.ones(count + 1)
        )


@stored_kernel
def _anneal_bits(p: _Polynomial, chain: Chain, schedule: Float64s, work: float) -> float:
    random, pace = chain.counters[RANDOM], 0
    while chain.counters[STEPS] < len(schedule) and work > 0:
        temperature, time = schedule[chain.counters[STEPS]], 8 * len(p.fields)
        for variable in range(len(p.fields)):
            random, sign = next_random(random), 1 - 2 * p.ones[variable]
            rise, chance = sign * p.fields[variable], uniform(random)
            # The logarithm of u is at least 1 - 1 / u, which settles most tests without it.
            if rise * chance < temperature * (1 - chance) and (rise < 0 or rise < -temperature * math.log(chance)):
                chain.energies[ENERGY] += rise
                chain.labeling[variable] ^= 1
                time += _flip(p, variable, sign)
        chain.counters[STEPS], work, pace = chain.counters[STEPS] + 1, work - time, paced(pace + time)
        note_if_best(chain)
    chain.counters[RANDOM] = random
    return work


@inline
def _flip(p: _Polynomial, variable: int, sign: float) -> int:
    p.ones[variable] += sign
    for index in range(p.terms_at[variable], p.terms_at[variable + 1]):
        term = p.terms[index]
        p.fields[term.target] += sign * term.coefficient * p.ones[term.second] * p.ones[term.third]
    return 30 + 2 * (p.terms_at[variable + 1] - p.terms_at[variable])  # type: ignore[no-any-return]
