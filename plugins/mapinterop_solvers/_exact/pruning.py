"""Pruning by the gap: what alone costs more above the bound than a known labeling does is in no better one."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import inline, kernel
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._exact.net import Components, Net, factor_costs, make_net, table_sizes


class NewCosts:
    """A step of a reduction that keeps the variables and their labels."""

    def __init__(self, net: Net) -> None:
        self.net = net

    def lift(self, labeling: Array) -> Array:
        return labeling

    project = lift


def reparametrised(net: Net, messages: Array) -> Net:
    """The same energies. `messages` has a vector for each slot, which moves from its factor to a new unary."""
    sizes, count = table_sizes(net), len(net.labels)
    table_at = offsets_of(np.concatenate([sizes, net.labels]))
    values = np.zeros(table_at[-1])
    _move_messages(net, messages, table_at, values)
    scope_at = np.concatenate([net.scope_at, net.scope_at[-1] + 1 + np.arange(count)])
    return make_net(net.labels, scope_at, np.concatenate([net.variables, np.arange(count)]), table_at[:-1], values)


@kernel
def _move_messages(net: Net, messages: Float64s, table_at: Int64s, values: Float64s) -> None:
    at, factors = 0, len(net.table_at)
    for factor in range(factors):
        for cell in range(table_at[factor + 1] - table_at[factor]):
            values[table_at[factor] + cell] = net.values[net.table_at[factor] + cell]
        for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
            variable = net.variables[slot]
            _add_along(net, slot, messages, at, -1.0, values, table_at[factor])
            for label in range(net.labels[variable]):
                values[table_at[factors + variable] + label] += messages[at + label]
            at += net.labels[variable]


@inline
def _add_along(net: Net, slot: int, vector: Array, at: int, sign: float, values: Array, cell: int) -> None:
    """Add a vector along one axis of the table that starts at `values[cell]`."""
    stride, first_slot = net.strides[slot], net.scope_at[net.owners[slot]]
    end = cell + net.strides[first_slot] * net.labels[net.variables[first_slot]]
    while cell < end:
        for label in range(net.labels[net.variables[slot]]):
            run_end, amount = cell + stride, sign * vector[at + label]
            while cell < run_end:
                values[cell], cell = values[cell] + amount, cell + 1


def pruned(net: Net, labeling: Array) -> Net:
    """A net made by `Restriction`, with +inf where only worse labelings go. Each component has its own gap."""
    minima, costs, sizes = np.minimum.reduceat(net.values, net.table_at), factor_costs(net, labeling), table_sizes(net)
    if not np.isfinite(minima).all():
        return net
    components = Components(net)
    gaps = components.sums(costs - minima) * (1 + 1e-9) + 1e-12 * components.sums(np.abs(minima))
    excess = net.values - np.repeat(minima, sizes)
    _add_unaries(net, excess)
    values = np.where(excess > np.repeat(gaps[components.of_factor], sizes), np.inf, net.values)
    values.flags.writeable = False
    return net._replace(values=values)


@kernel
def _add_unaries(net: Net, excess: Float64s) -> None:
    for slot in range(len(net.labels), len(net.variables)):
        _add_along(net, slot, excess, net.table_at[net.variables[slot]], 1.0, excess, net.table_at[net.owners[slot]])
