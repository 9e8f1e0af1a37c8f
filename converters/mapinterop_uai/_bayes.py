"""Whether a model may be written with the BAYES header."""

from __future__ import annotations

from graphlib import CycleError, TopologicalSorter

import numpy as np

from mapinterop import FactorGraph, FormatError
from mapinterop.plugin import Array, group_rows

_ROW_SUM_TOLERANCE = 1e-4  # published networks round their probabilities to a few digits


def bayesian_children(model: FactorGraph) -> Array:
    """Each factor's child, by default the last variable of its scope; an error unless that makes a Bayesian network."""
    arrays = model.arrays
    if model.num_factors != model.num_variables or (np.diff(arrays.scope_at) == 0).any():
        raise _refusal("it does not have exactly one factor for each variable")
    children = arrays.variables[arrays.scope_at[1:] - 1] if model.children is None else model.children
    for variable in np.flatnonzero(np.bincount(children, minlength=model.num_variables) != 1)[:1]:
        raise _refusal(f"variable {variable} is not the last variable of exactly one factor")

    order: TopologicalSorter[int] = TopologicalSorter()
    for batch in arrays.batches():
        with np.errstate(over="ignore"):
            weights = np.exp(-arrays.tables(batch).astype(np.float64))
        is_child = batch.scopes == children[batch.factors, None]
        for (axis,), rows in group_rows(is_child.argmax(axis=1)[:, None]):
            errors = np.abs(weights[rows].sum(axis=1 + axis) - 1).reshape(len(rows), -1).max(axis=1)
            for factor in batch.factors[rows][errors > _ROW_SUM_TOLERANCE][:1]:
                raise _refusal(f"the weights of factor {factor} do not sum to 1 over variable {children[factor]}")
        for child, scope in zip(children[batch.factors].tolist(), batch.scopes.tolist(), strict=True):
            order.add(child, *(set(scope) - {child}))
    try:
        order.prepare()
    except CycleError as cycle:
        raise _refusal(f"variable {cycle.args[1][0]} is its own ancestor") from None
    return children


def _refusal(reason: str) -> FormatError:
    return FormatError(f"the model is no Bayesian network: {reason}; write it as MARKOV")
