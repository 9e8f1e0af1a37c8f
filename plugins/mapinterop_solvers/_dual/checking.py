"""The debug mode's check of message passing. It shares no code with the kernels that it checks."""

from __future__ import annotations

from math import inf

import numpy as np

from _mapinterop_runtime.precision import GENEROUS_ERROR
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.warm_start import Messages, messages_to
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.tabular import arrays_of, origins_of, tabular_of, tabulated


def check_bound(lowered: LoweredModel, state: Messages, is_alive: Array, bound: float) -> None:
    """Assert that the messages prove the bound, by adding up the minima of all reparametrised factors in NumPy.

    An update must leave its factor's reparametrised costs at 0 or above, and the last update of each factor is what
    the messages show. So where the bound is not proved, the factor with the lowest minimum is named as the cause.

    Args:
        lowered: The model. Nothing is checked if its formulas are too large for tables.
        state: The messages, in its units.
        is_alive: By label, whether propagation has left it. Messages say nothing about the others.
        bound: What the solver claims.
    """
    model = None if lowered.left_out else tabulated(tabular_of(lowered), lowered.budget)
    if model is None:
        return
    origins = origins_of(lowered)
    messages = messages_to(state, model, origins)
    message_at = offsets_of(model.labels[model.variables])
    unaries = np.where(is_alive, lowered.unaries, inf)
    minima = np.zeros(len(origins))

    arrays = arrays_of(model)
    for batch in arrays.batches(np.flatnonzero(origins >= 0)):
        tables = arrays.tables(batch)
        for axis, count in enumerate(batch.shape):
            labels: Array = model.label_at[batch.scopes[:, axis], None] + np.arange(count)
            sent = messages[message_at[model.scope_at[batch.factors] + axis, None] + np.arange(count)]
            np.add.at(unaries, labels, sent)
            other_axes = [1 + other for other in range(len(batch.shape)) if other != axis]
            tables = tables + np.expand_dims(np.where(is_alive[labels], -sent, inf), other_axes)
        minima[batch.factors] = tables.reshape(len(tables), -1).min(axis=1)

    unary_minima = np.minimum.reduceat(unaries, model.label_at[:-1])
    proved = lowered.constant + minima.sum() + unary_minima.sum()
    slack = GENEROUS_ERROR * (abs(lowered.constant) + np.abs(unary_minima).sum() + np.abs(messages).sum())
    assert proved == inf or bound <= proved + slack, (
        f"the messages prove {proved!r}, and not the bound {bound!r}; "
        f"the update of factor {origins[minima.argmin()]} has left it with the least cost {minima.min()!r}"
    )
