"""A net cut down to some of its labels."""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.problem import first_of_equals
from mapinterop_solvers._exact.net import Net, make_net, sizes_of


class Restriction:
    """`net` has the variables that keep two labels or more, and one table for each scope.

    Its factor v is variable v's unary, the next is a constant, and all scopes ascend.
    """

    def __init__(self, source: Net, alive: Array) -> None:
        """Every variable must keep a label."""
        self._source_at = source.label_at[:-1]
        counts = np.add.reduceat(alive, self._source_at, dtype=np.int64)
        self._kept_at = offsets_of(counts)
        self._kept = np.flatnonzero(alive) - np.repeat(self._source_at, counts)
        self._stays = stays = counts > 1
        count = int(stays.sum())

        slots = np.flatnonzero(stays[source.variables])
        slots = slots[np.argsort(source.owners[slots] * len(stays) + source.variables[slots], kind="stable")]
        orders = np.bincount(source.owners[slots], minlength=len(source.table_at))
        slots_at, variables = offsets_of(orders), (np.cumsum(stays) - 1)[source.variables[slots]]
        targets, scopes = np.full(len(orders), count), [np.arange(count)]
        new_orders = [np.repeat([1, 0], [count, 1])]
        for order in np.flatnonzero(np.bincount(orders)[1:]) + 1:
            factors = np.flatnonzero(orders == order)
            rows = variables[slots_at[factors, None] + np.arange(order)]
            if order == 1:
                targets[factors] = rows[:, 0]
                continue
            first = first_of_equals(*rows.T)
            leads = first == np.arange(len(first))
            targets[factors] = sum(map(len, new_orders)) + (np.cumsum(leads) - 1)[first]
            scopes.append(rows[leads].ravel())
            new_orders.append(np.full(len(scopes[-1]) // order, order))

        scope_at, labels, new_variables = offsets_of(np.concatenate(new_orders)), counts[stays], np.concatenate(scopes)
        sizes = sizes_of(labels, scope_at, new_variables).astype(np.int64)
        table_at = offsets_of(sizes)
        values, offsets = np.zeros(table_at[-1]), np.empty(sizes.max(), np.int64)
        _add_tables(source, self._kept_at, self._kept, slots_at, slots, table_at[targets], values, offsets)
        self.net = make_net(labels, scope_at, new_variables, table_at[:-1], values)

    def lift(self, labeling: Array) -> Array:
        places = self._kept_at[:-1].copy()
        places[self._stays] += labeling
        return np.asarray(self._kept[places])

    def project(self, labeling: Array) -> Array:
        """A label that is gone becomes a neighbouring one."""
        kept = self._kept + np.repeat(self._source_at, np.diff(self._kept_at))
        places = np.searchsorted(kept, self._source_at + labeling).clip(max=self._kept_at[1:] - 1)
        return np.asarray(places - self._kept_at[:-1])[self._stays]


@kernel
def _add_tables(
    net: Net,
    kept_at: Int64s,
    kept: Int64s,
    slots_at: Int64s,
    slots: Int64s,
    places: Int64s,
    values: Float64s,
    offsets: Int64s,
) -> None:
    for factor in range(len(places)):
        offsets[0], count = net.table_at[factor], 1
        for slot in range(net.scope_at[factor], net.scope_at[factor + 1]):
            variable = net.variables[slot]
            if kept_at[variable + 1] - kept_at[variable] == 1:
                offsets[0] += net.strides[slot] * kept[kept_at[variable]]
        for k in range(slots_at[factor], slots_at[factor + 1]):
            first, stride = kept_at[net.variables[slots[k]]], net.strides[slots[k]]
            labels = kept_at[net.variables[slots[k]] + 1] - first
            for cell in range(count - 1, -1, -1):
                base = offsets[cell]
                for label in range(labels):
                    offsets[cell * labels + label] = base + stride * kept[first + label]
            count *= labels
        for cell in range(count):
            values[places[factor] + cell] += net.values[offsets[cell]]
