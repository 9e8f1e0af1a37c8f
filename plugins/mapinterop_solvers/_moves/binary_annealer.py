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
from mapinterop_solvers._moves.chain import ENERGY, RANDOM, STEPS, Chain, note_if_best
from mapinterop_solvers._runtime.randomness import next_random, uniform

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
    """Tell whether the model is binary, and its polynomial has few enough terms."""
    orders = np.diff(model.scope_at)
    is_binary = bool((model.labels == 2).all()) and orders.max(initial=0) <= _HIGHEST_ORDER
    return is_binary and (orders * (orders - 1) << orders).sum() <= 4 * _MOST_TERMS


class BinaryAnnealer(Annealer):
    """An `Annealer` that keeps each variable's field: what its label 1 costs more than its 0."""

    def _restart(self, labeling: Array, seed: int) -> None:
        super()._restart(labeling, seed)
        local = self._chain.local
        polynomial = self._polynomial
        polynomial.fields[:] = local[1::2] - local[::2]
        polynomial.ones[:-1] = labeling

    def _run(self, work: float) -> float:
        return _anneal_bits(self._polynomial, self._chain, self._schedule, work)

    @cached_property
    def _polynomial(self) -> _Polynomial:
        """The model as a multilinear polynomial, with each term listed under each of its variables."""
        arrays = arrays_of(self._model)
        count = len(self._model.labels)
        owners = [np.empty(0, np.int64)]
        parts = [np.empty(0, _TERM)]
        for batch in arrays.batches(np.flatnonzero(np.diff(arrays.scope_at) > 1)):
            checkpoint()
            coefficients = np.minimum(arrays.tables(batch), self.ceiling)
            order = len(batch.shape)
            for axis in range(1, 1 + order):
                coefficients = np.diff(coefficients, axis=axis, prepend=0)
            columns = coefficients.reshape(len(coefficients), -1).T
            for cell, column in zip(itertools.product(range(2), repeat=order), columns, strict=True):
                used = np.flatnonzero(column)
                for own, target in itertools.permutations(members := np.flatnonzero(cell).tolist(), 2):
                    others = [batch.scopes[used, axis] for axis in members if axis not in (own, target)]
                    terms = np.empty(len(used), _TERM)
                    terms["coefficient"] = column[used]
                    terms["target"] = batch.scopes[used, target]
                    terms["second"], terms["third"] = [*others, count, count][:2]
                    owners.append(batch.scopes[used, own])
                    parts.append(terms)
        flipped = np.concatenate(owners)
        terms = np.concatenate(parts, dtype=_TERM)[order_by(flipped, count)]
        return _Polynomial(
            offsets_of(np.bincount(flipped, minlength=count)), terms, np.empty(count), np.ones(count + 1)
        )


@stored_kernel
def _anneal_bits(polynomial: _Polynomial, chain: Chain, schedule: Float64s, work: float) -> float:
    """Do Metropolis sweeps at each temperature in turn, while `work` nanoseconds last. Returns those left."""
    random = chain.counters[RANDOM]
    pace = 0
    while chain.counters[STEPS] < len(schedule) and work > 0:
        temperature = schedule[chain.counters[STEPS]]
        step_work = 8 * len(polynomial.fields)
        for variable in range(len(polynomial.fields)):
            random = next_random(random)
            sign = 1 - 2 * polynomial.ones[variable]
            rise = sign * polynomial.fields[variable]
            chance = uniform(random)
            # The logarithm of u is at least 1 - 1 / u, which settles most tests without it.
            if rise * chance < temperature * (1 - chance) and (rise < 0 or rise < -temperature * math.log(chance)):
                chain.energies[ENERGY] += rise
                chain.labeling[variable] ^= 1
                step_work += _flip(polynomial, variable, sign)
        chain.counters[STEPS] += 1
        work -= step_work
        pace = paced(pace + step_work)
        note_if_best(chain)
    chain.counters[RANDOM] = random
    return work


@inline
def _flip(polynomial: _Polynomial, variable: int, sign: float) -> int:
    """Update the other variables' fields for a flip, and return the estimated nanoseconds."""
    polynomial.ones[variable] += sign
    for index in range(polynomial.terms_at[variable], polynomial.terms_at[variable + 1]):
        term = polynomial.terms[index]
        polynomial.fields[term.target] += (
            sign * term.coefficient * polynomial.ones[term.second] * polynomial.ones[term.third]
        )
    return 30 + 2 * (polynomial.terms_at[variable + 1] - polynomial.terms_at[variable])  # type: ignore[no-any-return]
