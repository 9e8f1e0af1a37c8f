"""The classes of models that OpenGM's algorithms take, judged by the values as OpenGM judges them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Batch, Kind, group_rows

_TOLERANCE = 1e-9  # of a table that is a multiple of another


def _refuse(reason: str) -> NoReturn:
    raise OptionError(f"{reason}; Auto, or -a AUTO, takes any model")


def _orders(model: FactorGraph) -> Array:
    return np.diff(model.arrays.scope_at)


def _distinct_tables(model: FactorGraph, factors: Array) -> Iterator[tuple[Batch, Array]]:
    """Each function of these factors once, in each shape."""
    arrays, examples = model.arrays, [factors[:0]]
    for _, members, scopes in arrays.by_order(factors):
        for _, rows in group_rows(arrays.label_counts[scopes]):
            examples.append(members[rows][np.unique(arrays.function_at[members[rows]], return_index=True)[1]])
    return ((batch, arrays.tables(batch)) for batch in arrays.batches(np.concatenate(examples)))


def require_pairwise(model: FactorGraph) -> None:
    for factor in np.flatnonzero(_orders(model) > 2)[:1]:
        _refuse(f"factor {factor} has {len(model.scope(factor))} variables, and this algorithm takes at most 2")


def require_binary(model: FactorGraph) -> None:
    """Labels that a unary forbids do not count."""
    if model.label_counts.max(initial=0) > 2:
        counts = model.label_counts.copy()
        for variables, costs in _summed_unaries(model):
            counts[variables] = (costs < np.inf).sum(axis=1)
        for variable in np.flatnonzero(counts > 2)[:1]:
            _refuse(f"variable {variable} has {counts[variable]} labels, and this algorithm takes at most 2")


def require_one_weighted_table(model: FactorGraph) -> None:
    require_pairwise(model)
    if len(np.unique(model.label_counts)) > 1:
        _refuse("this algorithm needs the same number of labels for all variables")
    common = None
    for batch, tables in _distinct_tables(model, np.flatnonzero(_orders(model) == 2)):
        rows = tables.reshape(len(tables), -1).astype(np.float64)
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            rows = rows / np.where(sizes > 0, sizes, 1)
        if common is None and sizes.any():
            common = rows[np.argmax(sizes > 0)]
        if common is not None:
            tolerance = max(_TOLERANCE, 4 * float(np.finfo(tables.dtype).eps))
            errors = np.abs(rows - np.sign(rows @ common)[:, None] * common).max(axis=1) * (sizes[:, 0] > 0)
            for factor in batch.factors[~(errors <= tolerance)][:1]:
                _refuse(f"this algorithm needs pairwise tables that are multiples of one, and factor {factor}'s is not")


def depends_on_equality(tables: Array) -> Array:
    """For each table along axis 0, whether it is a generalised Potts function."""
    shape = tables.shape[1:]
    if len(shape) < 2:
        return np.asarray((tables.reshape(len(tables), -1) == tables.reshape(len(tables), -1)[:, :1]).all(axis=1))
    labels, patterns = np.indices(shape, sparse=True), np.zeros(shape, np.int64)
    for axis in range(1, len(shape)):
        first_equal = np.full(shape, axis)
        for earlier in range(axis - 1, -1, -1):
            first_equal = np.where(labels[earlier] == labels[axis], earlier, first_equal)
        patterns = np.unique(patterns * len(shape) + first_equal, return_inverse=True)[1].reshape(shape)
    _, examples, which = np.unique(patterns.ravel(), return_index=True, return_inverse=True)
    rows = tables.reshape(len(tables), -1)
    return np.asarray((rows == rows[:, examples[which]]).all(axis=1))


def is_multicut(model: FactorGraph) -> bool:
    """Or else, if its factors are Potts functions, it is a multiway cut."""
    arrays = model.arrays
    has_labels = (arrays.label_counts[arrays.variables] >= model.num_variables).all()
    return bool(has_labels and not (_orders(model) == 1).any())


def require_potts(model: FactorGraph) -> None:
    arrays, allows_binary = model.arrays, not is_multicut(model)
    is_known = (arrays.kinds == Kind.POTTS) | (_orders(model) < 2)
    is_custom = arrays.kinds == Kind.CUSTOM
    compares = np.array([function.compares_labels_only for function in arrays.custom], bool)
    is_known[is_custom] |= compares[arrays.function_at[is_custom]]
    for batch, tables in _distinct_tables(model, np.flatnonzero(~is_known)):
        if not (allows_binary and batch.shape == (2, 2)):
            for factor in batch.factors[~depends_on_equality(tables)][:1]:
                _refuse(f"factor {factor} is no Potts function, so the model is neither a multicut nor a multiway cut")


def require_pairwise_multicut(model: FactorGraph) -> None:
    require_pairwise(model)
    if not is_multicut(model):
        _refuse("this algorithm takes multicuts, which have no unary factors and as many labels as variables")
    require_potts(model)


def _summed_unaries(model: FactorGraph) -> Iterator[tuple[Array, Array]]:
    """Variables that have unary factors and equally many labels, and a row of costs for each."""
    arrays, unaries = model.arrays, np.flatnonzero(_orders(model) == 1)
    owners = arrays.variables[arrays.scope_at[unaries]]
    for (count,), rows in group_rows(arrays.label_counts[owners, None]):
        variables = np.unique(owners[rows])
        costs = np.zeros((len(variables), count))
        for batch in arrays.batches(unaries[rows]):
            np.add.at(costs, np.searchsorted(variables, batch.scopes[:, 0]), arrays.tables(batch))
        yield variables, costs


def best_unary_labels(model: FactorGraph) -> Array:
    labeling = np.zeros(model.num_variables, np.int64)
    for variables, costs in _summed_unaries(model):
        labeling[variables] = costs.argmin(axis=1)
    return labeling
