"""A model whose every factor is a float64 table, with the indices that search and elimination need."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import inline, kernel
from _mapinterop_runtime.scalars import greater, lesser
from _mapinterop_runtime.signatures import Bools, Float64s, Int64s
from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, offsets_of

_LARGEST_COST = 1e290  # a finite cost above this is lowered to it, so that sums cannot overflow


class Net(NamedTuple):
    """A slot is a place in a scope. Tables may be shared, except in a net that `restrict` made."""

    labels: Int64s
    label_at: Int64s
    scope_at: Int64s
    variables: Int64s  # by slot
    strides: Int64s  # by slot
    owners: Int64s  # each slot's factor
    table_at: Int64s
    values: Float64s
    slots_at: Int64s
    slots: Int64s  # of each variable in turn


def make_net(labels: Array, scope_at: Array, variables: Array, table_at: Array, values: Array) -> Net:
    labels, scope_at, variables, table_at = (np.array(a, np.int64) for a in (labels, scope_at, variables, table_at))
    strides, values = np.empty(len(variables), np.int64), values.view()
    _set_strides(labels, scope_at, variables, strides)
    values.flags.writeable = False  # as a model's are, so that kernels compile for one type
    owners = np.repeat(np.arange(len(table_at)), np.diff(scope_at))
    slots_at, slots = offsets_of(np.bincount(variables, minlength=len(labels))), np.argsort(variables, kind="stable")
    return Net(labels, offsets_of(labels), scope_at, variables, strides, owners, table_at, values, slots_at, slots)


@kernel
def _set_strides(labels: Int64s, scope_at: Int64s, variables: Int64s, strides: Int64s) -> None:
    for factor in range(len(scope_at) - 1):
        stride = 1
        for slot in range(scope_at[factor + 1] - 1, scope_at[factor] - 1, -1):
            strides[slot], stride = stride, stride * labels[variables[slot]]


def sizes_of(labels: Array, scope_at: Array, variables: Array) -> Array:
    """Each scope's number of joint labelings, in floating point, which cannot wrap around."""
    with np.errstate(over="ignore"):
        sizes = np.multiply.reduceat(np.append(labels[variables], 1.0), scope_at[:-1])
    return np.where(np.diff(scope_at) > 0, sizes, 1.0)


def table_sizes(net: Net) -> Array:
    return sizes_of(net.labels, net.scope_at, net.variables).astype(np.int64)


def net_of(model: FactorGraph, most_entries: float) -> Net | None:
    """None if the tables that have to be made would have more entries than this."""
    arrays = model.arrays
    entries, plan = len(arrays.values32), []
    if entries > most_entries:
        return None
    for kind, factors, scopes in arrays.by_order(np.flatnonzero(arrays.kinds > Kind.TABLE32)):
        for shape, rows in group_rows(arrays.label_counts[scopes]):
            distinct, which = np.unique(arrays.function_at[factors[rows]], return_inverse=True)
            entries += len(distinct) * math.prod(shape)
            if entries > most_entries or len(shape) > 60:
                return None
            plan.append((kind, shape, factors[rows], distinct, which))
    values, table_at = arrays.values, arrays.function_at + (arrays.kinds == Kind.TABLE32) * len(arrays.values)
    if entries:
        values, end = np.empty(len(values) + entries), len(values) + len(arrays.values32)
        np.concatenate([arrays.values, arrays.values32], out=values[:end])
        for kind, shape, factors, distinct, which in plan:
            table_at[factors] = end + math.prod(shape) * which
            for at in distinct.tolist():
                values[end : end + math.prod(shape)] = arrays.function(kind, at).table(shape).ravel()
                end += math.prod(shape)
    if values.min(initial=0) < -_LARGEST_COST:
        raise OptionError(f"a cost of {values.min():g} would overflow in sums; scale the costs down")
    if values.max(initial=0) > _LARGEST_COST and (huge := (values > _LARGEST_COST) & (values < np.inf)).any():
        values = np.where(huge, _LARGEST_COST, values)
    return make_net(arrays.label_counts, arrays.scope_at, arrays.variables, table_at, values)


def graph_of(net: Net) -> FactorGraph:
    arrays = FactorArrays(
        label_counts=net.labels,
        scope_at=net.scope_at,
        variables=net.variables,
        kinds=np.full(len(net.table_at), Kind.TABLE),
        function_at=net.table_at,
        values=net.values,
    )
    return FactorGraph.from_arrays(arrays)


@inline
def cell_of(net: Net, factor: int, labeling: Array) -> int:
    cell = net.table_at[factor]
    for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
        cell += net.strides[slot] * labeling[net.variables[slot]]
    return cell  # type: ignore[no-any-return]


def factor_costs(net: Net, labeling: Array) -> Array:
    costs = np.empty(len(net.table_at))
    _look_up(net, labeling, costs)
    return costs


@kernel
def _look_up(net: Net, labeling: Int64s, costs: Float64s) -> None:
    for factor in range(len(costs)):
        costs[factor] = net.values[cell_of(net, factor, labeling)]


class Components:
    """The connected components, numbered from 0, of all variables or of those in a mask.

    One more, the last, has the other variables and the factors that depend on nothing else.
    """

    def __init__(self, net: Net, among: Array | None = None) -> None:
        among = np.ones(len(net.labels), bool) if among is None else among
        roots, firsts = np.arange(len(net.labels)), np.empty(len(net.table_at), np.int64)
        _join(net, among, roots, firsts)
        is_root = among & (roots == np.arange(len(roots)))
        self.count = int(is_root.sum()) + 1
        self.of_variable = np.where(among, (np.cumsum(is_root) - 1)[roots], self.count - 1)
        self.of_factor = np.append(self.of_variable, self.count - 1)[firsts]

    def sums(self, by_factor: Array) -> Array:
        return np.bincount(self.of_factor, by_factor, self.count).astype(np.float64, copy=False)

    def better(self, net: Net, labeling: Array, other: Array) -> Array:
        """In each component, the one that breaks fewer constraints or else costs less; on a tie, the other."""
        broken, costs = [], []
        for each in (factor_costs(net, labeling), factor_costs(net, other)):
            broken.append(self.sums(each == np.inf))
            costs.append(self.sums(np.where(each == np.inf, 0.0, each)))
        keeps = (broken[0] < broken[1]) | ((broken[0] == broken[1]) & (costs[0] < costs[1]))
        return np.where(keeps[self.of_variable], labeling, other)


@kernel
def _join(net: Net, among: Bools, roots: Int64s, firsts: Int64s) -> None:
    """Union-find; a variable points to a lower one, so one pass in order ends with each pointing to its root."""
    for factor in range(len(firsts)):
        firsts[factor] = -1
        for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
            a = net.variables[slot]
            if among[a] and firsts[factor] < 0:
                firsts[factor] = a
            b = firsts[factor] if among[a] else a
            while a != b:
                a, b = greater(a, b), lesser(a, b)
                above = roots[a]
                roots[a] = lesser(above, b)
                a = b if above == a else above
    for variable in range(len(roots)):
        roots[variable] = roots[roots[variable]]


@inline
def expand(offsets: Array, first: int, count: int, labels: int, stride: int) -> None:
    """Add a fastest axis to the `count` table offsets that start at `offsets[first]`."""
    for cell in range(count - 1, -1, -1):
        base, label = offsets[first + cell], 0
        while label < labels:
            offsets[first + cell * labels + label] = base + label * stride
            label += 1
