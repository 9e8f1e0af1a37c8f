"""The tabular form of a model: one pool of float64 numbers, with strides and each variable's factors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.arrays import Array, offsets_of
from _mapinterop_runtime.indices import order_by
from _mapinterop_runtime.kernels import inline, stored_kernel
from _mapinterop_runtime.signatures import Bytes, Float64s, Int64s
from _mapinterop_runtime.stopping import checkpoint


class TabularModel(NamedTuple):
    """A factor graph as kernels walk it. A slot is a variable-factor pair: one place in one scope.

    Factors may share a table. Elimination takes only tables, whose kind is 0; the solvers have formulas too.
    """

    labels: Int64s  # by variable, how many it has
    label_at: Int64s
    scope_at: Int64s  # by factor, its first slot
    variables: Int64s  # by slot
    strides: Int64s  # by slot, in its factor's table
    owners: Int64s  # by slot, its factor
    kinds: Bytes
    table_at: Int64s  # by factor, where its table or its formula's two parameters are
    values: Float64s
    slots_at: Int64s
    slots: Int64s  # of each variable in turn


def make_tabular(
    labels: Array, scope_at: Array, variables: Array, table_at: Array, values: Array, kinds: Array | None = None
) -> TabularModel:
    """Work out the indices of a tabular model. Without `kinds`, every factor is a table."""
    labels = np.asarray(labels, np.int64)
    scope_at = np.asarray(scope_at, np.int64)
    variables = np.asarray(variables, np.int64)
    strides = np.empty(len(variables), np.int64)
    _set_strides(labels, scope_at, variables, strides)
    model = TabularModel(
        labels=labels,
        label_at=offsets_of(labels),
        scope_at=scope_at,
        variables=variables,
        strides=strides,
        owners=np.repeat(np.arange(len(table_at)), np.diff(scope_at)),
        kinds=np.zeros(len(table_at), np.uint8) if kinds is None else kinds.astype(np.uint8),
        table_at=np.asarray(table_at, np.int64),
        values=values,
        slots_at=offsets_of(np.bincount(variables, minlength=len(labels))),
        slots=order_by(variables, len(labels)),
    )
    checkpoint()
    return model


@stored_kernel
def _set_strides(labels: Int64s, scope_at: Int64s, variables: Int64s, strides: Int64s) -> None:
    for factor in range(len(scope_at) - 1):
        stride = 1
        for slot in range(scope_at[factor + 1] - 1, scope_at[factor] - 1, -1):
            strides[slot] = stride
            count = labels[variables[slot]]
            # Only a formula can be so large that this would overflow, and it has no use for strides.
            stride = stride * count if 1.0 * stride * count < 2.0**62 else 0


@inline
def cell_of(model: TabularModel, factor: int, labeling: Array) -> int:
    """Find the place in `values` of a table's entry for the labeling."""
    cell = model.table_at[factor]
    for slot in range(model.scope_at[factor], model.scope_at[factor + 1]):
        cell += model.strides[slot] * labeling[model.variables[slot]]
    return cell  # type: ignore[no-any-return]
