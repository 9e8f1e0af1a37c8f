"""toulbar2's `.qpbo`: a quadratic function of bits or spins, as the upper triangle of a symmetric matrix."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, FormatError, Function
from mapinterop.plugin import (
    Array,
    Tokens,
    check_variable_count,
    factor_tables,
    plain_text,
    read_bytes,
    write_compressed,
)

_HEADER = "the header: the numbers of variables and of terms"

# A weight is at most this large, so that it can be doubled and summed.
_LARGEST_WEIGHT = 1e300


def read_qpbo(path: Path) -> FactorGraph:
    """Read a function of bits or spins. The signs in the header say which, and whether it is maximised."""
    tokens = Tokens(plain_text(read_bytes(path)).removesuffix(b"\x1a"))
    if len(tokens) < 2:
        raise tokens.unexpected(len(tokens), _HEADER)
    has_spins, maximises = (tokens.numbers[:2] < 0).tolist()
    np.abs(tokens.numbers[:2], out=tokens.numbers[:2])
    count, terms = tokens.counts(0, 2, _HEADER).tolist()
    try:
        check_variable_count(count, len(tokens))
    except FormatError as error:
        raise tokens.error(0, str(error)) from None

    rows = tokens.numbers[2 : 2 + 3 * min(terms, (len(tokens) - 2) // 3)].reshape(-1, 3)
    is_valid = (rows >= 1) & (rows <= count) & (rows == np.floor(rows))
    is_valid[:, 2] = np.abs(rows[:, 2]) <= _LARGEST_WEIGHT
    if not is_valid.all():
        wrong = int(is_valid.argmin())
        raise tokens.unexpected(2 + wrong, "a finite weight" if wrong % 3 == 2 else f"a variable from 1 to {count}")
    if len(rows) < terms:
        raise tokens.unexpected(len(tokens), f"the {terms} terms are complete")
    if len(tokens) > 2 + 3 * terms:
        raise tokens.error(
            2 + 3 * terms, f"{len(tokens) - 2 - 3 * terms} words follow the {terms} terms; correct the header"
        )

    ends = rows[:, :2].astype(np.int64) - 1
    weights = -rows[:, 2] if maximises else rows[:, 2]
    values = np.array([1.0, -1.0] if has_spins else [0.0, 1.0])
    is_linear = ends[:, 0] == ends[:, 1]
    model = FactorGraph(np.full(count, 2))
    model.add_factors(ends[is_linear, 0], weights[is_linear, None] * values + 0.0)
    model.add_factors(ends[~is_linear], 2 * weights[~is_linear, None, None] * np.outer(values, values) + 0.0)
    return model


def write_qpbo(model: FactorGraph, path: Path) -> None:
    """Write a binary pairwise model as a function of bits to minimise. Its constant is dropped, with a warning."""
    arrays = model.arrays
    if (model.label_counts != 2).any():
        variable = int(np.argmax(model.label_counts != 2))
        raise FormatError(
            f"QPBO has only variables with 2 labels, and variable {variable} has another number; write CFN"
        )
    if model.max_order > 2:
        factor = int(np.diff(arrays.scope_at).argmax())
        function = model.function(factor)
        what = (
            f"{type(function).__name__ if isinstance(function, Function) else 'a table'} on {model.max_order} variables"
        )
        raise FormatError(f"factor {factor} is {what}, and QPBO has only pairs; write CFN")
    factor_tables(model)  # This checks their size.

    constants = []
    ends = [np.empty((0, 2), np.int64)]
    weights = [np.empty(0)]
    for batch in arrays.batches():
        tables = arrays.tables(batch).reshape(len(batch.factors), -1).astype(np.float64)
        if not (np.abs(tables) <= _LARGEST_WEIGHT / 8).all():
            factor = batch.factors[np.abs(tables).max(axis=1).argmax()]
            raise FormatError(f"QPBO cannot forbid, as factor {factor} does; give it a finite penalty, or write CFN")
        constants += tables[:, 0].tolist()
        for axis in range(len(batch.shape)):
            ends.append(batch.scopes[:, [axis, axis]])
            weights.append(tables[:, 1 << len(batch.shape) - 1 - axis] - tables[:, 0])
        if len(batch.shape) == 2:
            ends.append(np.sort(batch.scopes, axis=1))
            weights.append(((tables[:, 3] - tables[:, 2]) - (tables[:, 1] - tables[:, 0])) / 2)
    pairs, sums = _merged(np.concatenate(ends), np.concatenate(weights))

    with write_compressed(path) as stream:
        lines = (
            f"{first + 1} {second + 1} {weight!r}\n"
            for (first, second), weight in zip(pairs.tolist(), sums.tolist(), strict=True)
        )
        stream.write(f"{model.num_variables} {len(sums)}\n{''.join(lines)}".encode())
        if constant := math.fsum(constants):
            message = f"{path}: QPBO has no constant, so add {constant!r} to its energies to get the model's"
            warnings.warn(ConversionWarning(message, constant), stacklevel=2)
        if model.variable_names is not None or model.state_names is not None:
            warnings.warn(
                ConversionWarning(f"{path}: QPBO has no place for names; CFN and HDF5 keep them"), stacklevel=2
            )


def _merged(ends: Array, weights: Array) -> tuple[Array, Array]:
    """Add up the weights of each pair of variables, and drop those that come to 0."""
    pairs, which = np.unique(ends, axis=0, return_inverse=True)
    sums = np.bincount(which.ravel(), weights, len(pairs))
    return pairs[sums != 0], sums[sums != 0]
