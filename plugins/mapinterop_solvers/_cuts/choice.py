"""The binary energy of letting each variable choose between its labels in two labelings."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import distinct
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.precision import SUM_ERROR
from _mapinterop_runtime.scalars import minimum
from _mapinterop_runtime.signatures import Float64s, Int32s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_solvers._cuts.quadratic import Quadratic, Terms
from mapinterop_solvers._models.energy import Factors, factors_of
from mapinterop_solvers._models.formulas import CUSTOM, TABLE, TABLE32, formula_cost

MOST_CHOOSERS = 6  # in one factor, unless it is an attractive Potts function; the terms double with each
_LABELS_AT_ONCE = 2**21
_CONSTANT, _LOST, _SIZE = range(3)


class _Sums(NamedTuple):
    linear: Float64s
    first: Int32s
    second: Int32s
    weights: Float64s
    totals: Float64s


class Choice:
    """Makes binary energies in which variable v's 0 is its label in one labeling, and its 1 that in another.

    A variable whose two labels differ is a chooser.
    """

    def __init__(self, arrays: FactorArrays) -> None:
        self._arrays = arrays
        self._factors = factors_of(arrays)
        orders = np.diff(arrays.scope_at)
        self._others = list(arrays.by_order(np.flatnonzero((orders > 2) | (arrays.kinds == CUSTOM))))
        edges = int(np.count_nonzero(orders == 2))
        self._edges = np.empty(edges, np.int32), np.empty(edges, np.int32), np.empty(edges)
        self.left_out = np.empty(0, np.int64)  # the factors with too many choosers, which the last energy lacks

    def energy(self, zeros: Array, ones: Array, cap: float, with_fixed: bool = False) -> Quadratic:
        """Make the energy of choosing between two labelings. The next call overwrites its arrays.

        A cost that is over `cap` above its factor's least may come out lower, but still that far above. The constant
        counts factors without a chooser only `with_fixed`.
        """
        sums = _Sums(np.zeros(len(zeros)), *self._edges, np.zeros(3))
        edges = _add_small_factors(self._factors, zeros, ones, cap, with_fixed, sums)
        constant, lost, size = sums.totals.tolist()
        first, second, weights = (column[:edges] for column in self._edges)
        energy = Quadratic(constant if constant == inf else constant + lost, sums.linear, first, second, weights, size)
        if self._others:
            terms = Terms(energy)
            left_out = [self.left_out[:0]]
            for kind, factors, scopes in self._others:
                left_out.append(self._add_group(terms, kind, factors, scopes, zeros[scopes], ones[scopes], cap))
            energy = terms.whole()
            self.left_out = np.concatenate(left_out)
        return energy.merged() if energy.weights.min(initial=0) < 0 else energy

    def _add_group(
        self, terms: Terms, kind: Kind, factors: Array, scopes: Array, zeros: Array, ones: Array, cap: float
    ) -> Array:
        """Add wide or custom factors of one kind and order, and return those with too many choosers to be added."""
        choosers = np.count_nonzero(zeros != ones, axis=1)
        values = self._arrays.values
        if kind == Kind.POTTS:
            weight, equal = (values[self._arrays.function_at[factors] + k] for k in (0, 1))
            attracts = (equal <= weight) & (equal < inf)
            rewards = np.minimum(weight[attracts] - equal[attracts], cap)
            terms.constant += float(equal[attracts].sum())
            _add_agreements(terms, rewards, scopes[attracts], zeros[attracts], ones[attracts])
            choosers[attracts] = -1
        for count in range(MOST_CHOOSERS + 1):
            rows = np.flatnonzero(choosers == count)
            step = 1 + (_LABELS_AT_ONCE >> count) // scopes.shape[1]
            for some in (rows[first : first + step] for first in range(0, len(rows), step)):
                checkpoint()
                self._add_tables(terms, kind, factors[some], scopes[some], zeros[some], ones[some], cap)
        return np.asarray(factors[choosers > MOST_CHOOSERS])

    def _add_tables(
        self, terms: Terms, kind: Kind, factors: Array, scopes: Array, zeros: Array, ones: Array, cap: float
    ) -> None:
        """Add factors with equally many choosers, each as a polynomial. Bit k of a cell is chooser k's value."""
        chooses = zeros != ones
        choosers = scopes[chooses].reshape(len(factors), -1)
        bits = (np.cumsum(chooses, axis=1) - 1) * chooses
        cells = np.arange(2 ** choosers.shape[1])
        labels = np.where(cells[:, None, None] >> bits & 1, ones, zeros).reshape(-1, scopes.shape[1])
        costs = self._arrays.costs(kind, np.tile(factors, len(cells)), np.tile(scopes, (len(cells), 1)), labels)
        costs = costs.reshape(len(cells), -1)
        least = costs.min(axis=0)
        terms.constant += float(least.sum())
        coefficients = np.minimum(costs - np.where(least < inf, least, 0), cap)
        noise = len(cells) * SUM_ERROR * np.where(coefficients < cap, np.abs(costs), 0).max(axis=0)
        for bit in range(choosers.shape[1]):
            halves = coefficients.reshape(-1, 2, 1 << bit, len(factors))
            halves[:, 1] -= halves[:, 0]
        for cell in cells.tolist():
            members = [bit for bit in range(choosers.shape[1]) if cell >> bit & 1]
            is_noise = (np.abs(coefficients[cell]) <= noise) & (len(members) > 1)
            terms.add(np.where(is_noise, 0.0, coefficients[cell]), choosers[:, members])


def _add_agreements(terms: Terms, rewards: Array, scopes: Array, zeros: Array, ones: Array) -> None:
    """Add attractive Potts functions: each reward as a cost, which is paid back if all labels agree.

    They can agree only on one or the other label of the first variable.
    """
    terms.add(rewards, scopes[:, :0])
    chooses = zeros != ones
    counts = np.count_nonzero(chooses, axis=1)
    for label, is_new in ((zeros[:, :1], True), (ones[:, :1], chooses[:, 0])):
        can_agree = ((zeros == label) | (ones == label)).all(axis=1) & is_new
        literals = np.where(ones == label, scopes, ~scopes)
        for count in distinct(counts[can_agree]).tolist():
            rows = np.flatnonzero(can_agree & (counts == count))
            terms.add(-rewards[rows], literals[rows][chooses[rows]].reshape(len(rows), count))


@inline
def _costs(model: Factors, factor: int, u: int, v: int, zeros: Array, ones: Array) -> tuple[float, float, float, float]:
    """Give a factor's costs if neither variable changes, only u does, only v does, and both do. A unary has v for u."""
    kind = model.kinds[factor]
    at = model.function_at[factor]
    s0 = zeros[u]
    s1 = ones[u]
    t0 = zeros[v]
    t1 = ones[v]
    if kind > TABLE32:
        weight = model.values[at]
        other = model.values[at + 1]
        return (
            formula_cost(kind, weight, other, abs(s0 - t0)),
            formula_cost(kind, weight, other, abs(s1 - t0)),
            formula_cost(kind, weight, other, abs(s0 - t1)),
            formula_cost(kind, weight, other, abs(s1 - t1)),
        )
    stride = model.label_counts[v] if u != v else 0
    low = at + s0 * stride
    high = at + s1 * stride
    if kind == TABLE:
        return model.values[low + t0], model.values[high + t0], model.values[low + t1], model.values[high + t1]
    return (
        1.0 * model.values32[low + t0],
        1.0 * model.values32[high + t0],
        1.0 * model.values32[low + t1],
        1.0 * model.values32[high + t1],
    )


@stored_kernel
def _add_small_factors(model: Factors, zeros: Int64s, ones: Int64s, cap: float, with_fixed: bool, sums: _Sums) -> int:
    """Add the tables and formulas on one or two variables, and return the number of edges."""
    edges = 0
    constant = 0.0
    lost = 0.0
    size = 0.0
    work = 0
    for factor in range(len(model.kinds)):
        slot = model.scope_at[factor]
        end = model.scope_at[factor + 1]
        work = paced(work + 16)
        if not 0 < end - slot <= 2 or model.kinds[factor] == CUSTOM:
            continue
        u = model.variables[slot]
        v = model.variables[end - 1]
        u_is_fixed = zeros[u] == ones[u]
        v_is_fixed = zeros[v] == ones[v]
        if u_is_fixed and v_is_fixed and not with_fixed:
            continue
        neither, only_u, only_v, both = _costs(model, factor, u, v, zeros, ones)
        least = minimum(neither, both)
        if u == v or u_is_fixed or v_is_fixed:
            neither = minimum(neither - least, cap)
            both = minimum(both - least, cap)
            sums.linear[v if u_is_fixed else u] += both - neither
            size += neither + both
        else:
            least = minimum(least, minimum(only_u, only_v))
            # With twice the cap where the two differ, a submodular factor stays so.
            neither = minimum(neither - least, cap)
            both = minimum(both - least, cap)
            only_u = minimum(only_u - least, 2 * cap)
            only_v = minimum(only_v - least, 2 * cap)
            weight = 0.5 * (only_u + only_v - neither - both)
            terms = neither + both + only_u + only_v
            sums.linear[u] += 0.5 * (only_u - only_v + both - neither)
            sums.linear[v] += 0.5 * (only_v - only_u + both - neither)
            sums.first[edges] = u
            sums.second[edges] = v
            sums.weights[edges] = weight
            if abs(weight) > 0.25 * SUM_ERROR * (terms + abs(least)):
                edges += 1
            size += terms
        # This is a compensated sum, since a plain one of millions of terms would lose more than the bound allows for.
        total = constant + (least + neither)
        taken = total - constant
        lost += (constant - (total - taken)) + (least + neither - taken)
        constant = total
    sums.totals[_CONSTANT] = constant
    sums.totals[_LOST] = lost
    sums.totals[_SIZE] = size
    return edges
