"""Writing a model that the stock OpenGM loads: sorted scopes, and only function types that all its programs know."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, limits
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, windows
from mapinterop_opengm._extras import write_extras
from mapinterop_opengm._formulas import Formula
from mapinterop_opengm._hdf5 import created, new_dataset, write_array
from mapinterop_opengm._stored_rules import wide_rule_factors
from mapinterop_opengm._types import DEFAULT_GROUP, VALUE_TYPES, VERSION, Type, group_name

_LARGEST_EXPANSION = 2**24  # entries; a rarer OpenGM type above this is better kept as it is


@dataclass(frozen=True)
class _Layout:
    """Factors of one layout that share a function in the model share it in the file."""

    type_id: int
    kind: Kind
    shape: tuple[int, ...]  # in the file's order of variables
    axes: tuple[int, ...] = ()  # for a table, the model's axis for each of the file's


def write_model(model: FactorGraph, path: Path, name: str | None) -> None:
    arrays = model.arrays
    variables, layouts = _plan(arrays)
    _check_tables(arrays, layouts)
    type_ids = [Type.EXPLICIT, *sorted({layout.type_id for layout in layouts} - {Type.EXPLICIT})]
    value_type = _value_type(arrays)
    functions, positions = np.empty((2, model.num_factors), np.int64)
    header = [*VERSION, model.num_variables, model.num_factors, len(type_ids)]

    with created(path, keeping_all_but=name) as file:
        group = file.create_group(name or DEFAULT_GROUP)
        for position, type_id in enumerate(type_ids):
            count, examples = 0, {}
            for layout, factors in layouts.items():
                if layout.type_id == type_id:
                    _, firsts, which = np.unique(arrays.function_at[factors], return_index=True, return_inverse=True)
                    functions[factors], positions[factors] = count + which, position
                    examples[layout] = factors[firsts]
                    count += len(firsts)
            header += [type_id, count]
            if count:
                _write_functions(group.create_group(group_name(type_id)), arrays, examples, value_type)
            if count and type_id != Type.GENERALISED_POTTS and _is_formula(next(iter(examples))):
                message = (
                    f"{path}: {count} functions are too large for tables and keep type {type_id}, "
                    "which only OpenGM programs built with that type can load"
                )
                warnings.warn(ConversionWarning(message), stacklevel=2)
        _warn_of_wide_rules(model, layouts, path)
        write_array(group, "header", np.array([*header, VALUE_TYPES.index(value_type)]))
        write_array(group, "numbers-of-states", arrays.label_counts)
        if model.num_factors:
            heads = np.column_stack([functions, positions, np.diff(arrays.scope_at)]).ravel()
            write_array(group, "factors", np.insert(variables, np.repeat(arrays.scope_at[:-1], 3), heads))
        write_extras(group, model, path)


def _warn_of_wide_rules(model: FactorGraph, layouts: dict[_Layout, Array], path: Path) -> None:
    firsts = [int(factors.min()) for layout, factors in layouts.items() if layout.type_id == Type.RULE]
    if firsts:
        factor = min(firsts)
        message = (
            f"{path}: only mapinterop can read this file, since OpenGM has no type for factor {factor}, "
            f"{type(model.function(factor)).__name__} on {len(model.scope(factor))} variables; a table is too large"
        )
        warnings.warn(ConversionWarning(message), stacklevel=3)


def _plan(arrays: FactorArrays) -> tuple[Array, dict[_Layout, Array]]:
    """All scopes in the file's order of variables, and the factors of each layout."""
    variables = arrays.variables.astype(np.int64)
    members: dict[_Layout, list[Array]] = defaultdict(list)
    is_wide_rule = np.zeros(len(arrays.kinds), bool)
    is_wide_rule[wide_rule_factors(arrays)] = True
    for kind, factors, scopes in arrays.by_order():
        order = scopes.shape[1]
        which_formula = arrays.function_at[factors] if kind == Kind.CUSTOM else np.zeros(len(factors), np.int64)
        keys = np.column_stack([which_formula, arrays.label_counts[scopes], np.argsort(scopes, axis=1)])
        for key, rows in group_rows(keys):
            shape, axes = key[1 : 1 + order], key[1 + order :]
            layout = _layout(kind, shape, axes, arrays.custom[key[0]] if kind == Kind.CUSTOM else None)
            if is_wide_rule[factors[rows[0]]]:
                layout = _Layout(Type.RULE, kind, layout.shape)
            members[layout].append(factors[rows])
            if order and not _is_formula(layout):
                windows(variables, order)[arrays.scope_at[factors[rows]]] = scopes[rows][:, axes]
    return variables, {layout: np.concatenate(pieces) for layout, pieces in members.items()}


def _layout(kind: Kind, shape: tuple[int, ...], axes: tuple[int, ...], custom: object) -> _Layout:
    sorted_shape = tuple(shape[axis] for axis in axes)
    if kind == Kind.POTTS and len(shape) >= 2:
        return _Layout(Type.POTTS if len(shape) == 2 else Type.POTTS_N, kind, sorted_shape)
    if kind == Kind.LINEAR:
        return _Layout(Type.TRUNCATED_ABSOLUTE_DIFFERENCE, kind, sorted_shape)
    if kind == Kind.QUADRATIC:
        return _Layout(Type.TRUNCATED_SQUARED_DIFFERENCE, kind, sorted_shape)
    if isinstance(custom, Formula) and custom.shape == shape:
        stock = custom.type_id == Type.GENERALISED_POTTS and axes == tuple(sorted(axes))
        if stock or math.prod(shape) > _LARGEST_EXPANSION:
            return _Layout(custom.type_id, kind, shape)
    return _Layout(Type.EXPLICIT, kind, sorted_shape, axes)


def _check_tables(arrays: FactorArrays, layouts: dict[_Layout, Array]) -> None:
    """Have a function that is too large for a table say so, before any room is made for it in the file."""
    for layout, factors in layouts.items():
        is_made = layout.type_id == Type.EXPLICIT and layout.kind > Kind.TABLE32
        if is_made and math.prod(layout.shape) > limits.get("entries"):
            arrays.function(layout.kind, arrays.function_at[factors[0]]).table(layout.shape)


def _is_formula(layout: _Layout) -> bool:
    return layout.kind == Kind.CUSTOM and layout.type_id not in (Type.EXPLICIT, Type.RULE)


def _value_type(arrays: FactorArrays) -> Any:
    """float32 if the model has float32 tables and nothing that would lose digits; a file has only one type."""
    kinds = set(np.flatnonzero(np.bincount(arrays.kinds)).tolist())
    if Kind.TABLE32 not in kinds or Kind.CUSTOM in kinds:
        return np.float64
    for kind, _, scopes in arrays.by_order():
        if kind in (Kind.LINEAR, Kind.QUADRATIC) and arrays.label_counts[scopes].max() > 2**12:
            return np.float64  # the cap that stands for "none" would be rounded
    with np.errstate(over="ignore"):
        return np.float32 if (arrays.values.astype(np.float32) == arrays.values).all() else np.float64


def _write_functions(group: Any, arrays: FactorArrays, examples: dict[_Layout, Array], value_type: Any) -> None:
    """`examples` has one factor for each function to write. Tables go out in pieces, so they are never held twice."""
    indices, total = [], 0
    for layout, factors in examples.items():
        if _is_formula(layout):
            formulas = _formulas(arrays, factors)
            indices += [formula.indices for formula in formulas]
            total += sum(len(formula.values) for formula in formulas)
        else:
            has_order = layout.type_id in (Type.EXPLICIT, Type.POTTS_N, Type.RULE)
            indices.append(np.tile([len(layout.shape), *layout.shape] if has_order else layout.shape, len(factors)))
            total += len(factors) * (math.prod(layout.shape) if layout.type_id == Type.EXPLICIT else 2)
    write_array(group, "indices", np.concatenate(indices))
    dataset = new_dataset(group, "values", total, value_type)
    end = 0
    for layout, factors in examples.items():
        for piece in _values(arrays, layout, factors):
            dataset[end : end + len(piece)] = piece.astype(value_type, copy=False)
            end += len(piece)


def _formulas(arrays: FactorArrays, factors: Array) -> list[Any]:
    return [arrays.custom[at] for at in arrays.function_at[factors]]


def _values(arrays: FactorArrays, layout: _Layout, factors: Array) -> Iterator[Array]:
    if _is_formula(layout):
        yield np.concatenate([formula.values for formula in _formulas(arrays, factors)])
    elif layout.type_id == Type.RULE:
        yield np.zeros(2 * len(factors))  # The rule itself is in the subgroup.
    elif layout.type_id == Type.EXPLICIT:
        first_index_fastest = [1 + axis for axis in reversed(layout.axes)]
        for batch in arrays.batches(factors):
            yield arrays.tables(batch).transpose(0, *first_index_fastest).ravel()
    else:
        weight, other = windows(arrays.values, 2)[arrays.function_at[factors]].T
        if layout.kind != Kind.POTTS:
            farthest = float(max(layout.shape)) ** (1 if layout.kind == Kind.LINEAR else 2)
            other = np.where(np.isinf(other), farthest, other)
        yield np.column_stack([other, weight]).ravel()
