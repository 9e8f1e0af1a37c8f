"""Validation of everything that enters a model. Kernels do no checks of their own, and rely on these."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from _mapinterop_runtime.arrays import MAX_TABLE_ORDER
from mapinterop._arrays import Array, FactorArrays, Kind, group_rows
from mapinterop._errors import ModelError
from mapinterop._functions import Function
from mapinterop._rules import Rule

_MAX_COUNT = 2**31 - 2**8  # int32, with room to pad a node to whole vectors


def first_where(mask: Array) -> int | None:
    """Return the index of the first true entry of a flat mask, or None if there is none."""
    return int(mask.argmax()) if mask.any() else None


def integers(given: ArrayLike, what: str) -> Array:
    """Return `given` as an array of whole numbers, which may come as floats. `what` names it in errors."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise ModelError(f"{what} must be a rectangular array of integers") from None
    if array.dtype.kind in "iub":
        return array
    if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == np.round(array)).all():
        return array.astype(np.int64)
    raise ModelError(f"{what} must be integers, not {np.array2string(array, threshold=6)}")


def variable_numbers(given: ArrayLike, what: str) -> Array:
    """Do the same as `integers`, but refuse booleans: a mask would silently name the variables 0 and 1."""
    numbers = integers(given, what)
    if numbers.dtype.kind == "b":
        raise ModelError(f"{what} must be variable numbers, not a boolean mask; use np.flatnonzero or np.argwhere")
    return numbers


def checked_label_counts(given: ArrayLike) -> Array:
    counts = integers(given, "label counts")
    if counts.ndim != 1:
        raise ModelError("label counts must be a sequence with one number per variable, such as [3] * 10")
    variable = first_where((counts < 1) | (counts > _MAX_COUNT))
    if variable is not None:
        raise ModelError(f"variable {variable} has {counts[variable]} labels; it needs between 1 and {_MAX_COUNT:,}")
    return counts.astype(np.int64)


def checked_labeling(given: ArrayLike, label_counts: Array) -> Array:
    labeling = integers(given, "labels")
    if labeling.shape != label_counts.shape:
        raise ModelError(
            f"the labeling has shape {labeling.shape}; give one label for each of the {len(label_counts)} variables"
        )
    variable = first_where((labeling < 0) | (labeling >= label_counts))
    if variable is not None:
        raise ModelError(
            f"variable {variable} has no label {labeling[variable]}; its labels are 0 to {label_counts[variable] - 1}"
        )
    return labeling.astype(np.int64)


def check_scopes(scopes: Array, factors: Array, num_variables: int) -> None:
    """Refuse unknown and repeated variables. `scopes` has a row for each of the factors with these numbers."""
    if scopes.size == 0:
        return
    if scopes.min() < 0 or scopes.max() >= num_variables:
        row, column = np.argwhere((scopes < 0) | (scopes >= num_variables))[0]
        raise ModelError(
            f"factor {factors[row]} names variable {scopes[row, column]}; the variables are 0 to {num_variables - 1}"
        )
    if not (scopes[:, 1:] > scopes[:, :-1]).all():
        ordered = np.sort(scopes, axis=1)
        repeats = np.argwhere(ordered[:, 1:] == ordered[:, :-1])
        if len(repeats):
            row, column = repeats[0]
            raise ModelError(f"factor {factors[row]} names variable {ordered[row, column]} twice; list each once")


def first_bad_cost(values: Array) -> int | None:
    """Return the flat position of the first NaN or -inf, or None if there is none."""
    if values.size == 0 or values.min() > -np.inf:
        return None
    return int(np.argmin(values > -np.inf))


def bad_cost_error(place: str, value: float) -> ModelError:
    return ModelError(f"{place} has the cost {value}; costs are finite numbers, or +inf to forbid")


def check_order(kind: Kind, order: int, factor: int) -> None:
    """Refuse a number of variables that this kind of function cannot have."""
    if kind <= Kind.TABLE32 and order > MAX_TABLE_ORDER:
        raise ModelError(f"factor {factor} has {order} variables, and a table at most {MAX_TABLE_ORDER}; split it")
    if kind in (Kind.LINEAR, Kind.QUADRATIC) and order != 2:
        raise ModelError(f"factor {factor} has {order} variables, but a {kind.name.lower()} function takes 2")


def check_rule(function: Function, shape: tuple[int, ...], factor: int) -> None:
    """Refuse a rule that does not fit variables with these label counts."""
    if not isinstance(function, Rule):
        return
    if function.names_labels:
        raise ModelError(f"factor {factor} is a rule with names of labels, which only add_factor takes; give numbers")
    try:
        function.check(shape)
    except ModelError as error:
        raise ModelError(f"factor {factor}: {error}") from None


def check_arrays(arrays: FactorArrays) -> None:
    """Refuse flat arrays that contradict each other, point outside their values, or hold NaN or -inf."""
    count = len(arrays.kinds)
    if (
        arrays.scope_at.shape != (count + 1,)
        or arrays.function_at.shape != (count,)
        or arrays.scope_at[0] != 0
        or arrays.scope_at[-1] != len(arrays.variables)
        or (np.diff(arrays.scope_at) < 0).any()
        or ((arrays.kinds < 0) | (arrays.kinds >= len(Kind))).any()
    ):
        raise ModelError("scope_at, variables, kinds and function_at do not describe the same factors")
    bad_at = {kind: first_bad_cost(arrays.pool(kind)) for kind in (Kind.TABLE, Kind.TABLE32)}
    for kind, factors, scopes in arrays.by_order():
        check_scopes(scopes, factors, len(arrays.label_counts))
        check_order(kind, scopes.shape[1], factors[0])
        at = arrays.function_at[factors]
        room = len(arrays.custom if kind == Kind.CUSTOM else arrays.pool(kind))
        sizes = np.float64(1 if kind == Kind.CUSTOM else 2)
        if kind <= Kind.TABLE32:
            with np.errstate(over="ignore"):
                sizes = arrays.label_counts[scopes].prod(axis=1, dtype=np.float64)
        row = first_where((at < 0) | (at + sizes > room))
        if row is not None:
            raise ModelError(f"the function of factor {factors[row]} lies outside the stored values")
        if kind == Kind.CUSTOM:
            for key, rows in group_rows(np.column_stack([at, arrays.label_counts[scopes]])):
                check_rule(arrays.custom[key[0]], key[1:], factors[rows[0]])
        bad = bad_at.get(kind, bad_at[Kind.TABLE])
        if kind != Kind.CUSTOM and bad is not None:
            row = first_where((at <= bad) & (bad < at + sizes))
            if row is not None:
                raise bad_cost_error(f"factor {factors[row]}", arrays.pool(kind)[bad])
        if kind in (Kind.LINEAR, Kind.QUADRATIC):
            row = first_where(np.isinf(arrays.values[at]))
            if row is not None:
                raise ModelError(
                    f"factor {factors[row]} multiplies a distance by an infinite weight; use a Potts function"
                )
    for kind, bad in bad_at.items():
        if bad is not None:
            raise bad_cost_error("a function that no factor uses", arrays.pool(kind)[bad])
