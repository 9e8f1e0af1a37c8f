"""Reading an OpenGM model, with all the checks that OpenGM itself leaves out."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapinterop import ConversionWarning, FactorGraph, FormatError, Function, OptionError
from mapinterop.plugin import Array, FactorArrays, Kind, record_starts
from mapinterop_opengm._decoders import Decoded, decode
from mapinterop_opengm._extras import extras_of, read_extras
from mapinterop_opengm._hdf5 import is_group, member, opened, read_array, read_words
from mapinterop_opengm._stored_rules import with_rules
from mapinterop_opengm._streams import Streams
from mapinterop_opengm._types import DEFAULT_GROUP, UNLOADABLE, VALUE_TYPES, VERSION, Type, group_name

_FACTOR_HEAD = 3  # function, position in the type list, order


def read_model(path: Path, name: str | None, weights: ArrayLike | None) -> FactorGraph:
    weight_vector = None if weights is None else _checked_weights(weights)
    with opened(path) as file:
        group = _model_group(file, name)
        extras = extras_of(group)
        label_counts = read_words(group, "numbers-of-states")
        num_factors, types, value_type = _read_header(group, len(label_counts))
        decoded = {
            position: decode(_read_streams(path, group, type_id, value_type), count, len(label_counts), weight_vector)
            for position, (type_id, count) in enumerate(types)
            if count
        }
        words = read_words(group, "factors") if num_factors else np.empty(0, np.int64)
        arrays = with_rules(extras, _assemble(label_counts, words, num_factors, decoded))
        further_arguments = read_extras(extras)
    return FactorGraph.from_arrays(arrays, **further_arguments)


def _checked_weights(weights: ArrayLike) -> Array:
    try:
        vector = np.asarray(weights, np.float64)
        if vector.ndim == 1 and np.isfinite(vector).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise OptionError("weights must be a flat sequence of finite numbers")


def _is_model(item: Any) -> bool:
    return is_group(item) and ("header" in item.keys() or "numbers-of-states" in item.keys())  # noqa: SIM118


def _model_group(file: Any, name: str | None) -> Any:
    group = member(file, DEFAULT_GROUP if name is None else name)
    if _is_model(group):
        return group
    names: list[str] = ["/"]
    file.visit(names.append)
    models = [other for other in names if _is_model(file[other])]
    if name is None and len(models) == 1:
        return file[models[0]]
    if models:
        raise FormatError(
            f"there is no model in the group {name or DEFAULT_GROUP!r}; "
            f"name one of {', '.join(models[:20])} after a colon, as in FILE:{models[0]}"
        )
    if "states" in names:
        raise FormatError("this seems to be a result file; give the model, and this file to `mapinterop evaluate`")
    raise FormatError(
        f"this HDF5 file holds no OpenGM model, only {', '.join(map(str, names[1:9])) or 'an empty root'}; "
        "a model is a group with the datasets header and numbers-of-states"
    )


def _read_header(group: Any, num_variables: int) -> tuple[int, list[list[int]], Any]:
    """The number of factors, the id and count of each type, and the type of the values if it is stated."""
    header = read_words(group, "header").tolist()
    if len(header) < 5 or len(header) - 2 * header[4] not in (5, 6):
        raise FormatError(f"the header's {len(header)} words do not fit its list of types; write the file again")
    if tuple(header[:2]) != VERSION:
        raise FormatError(f"the format version is {header[0]}.{header[1]}; only OpenGM's 2.0 can be read")
    if header[2] != num_variables:
        raise FormatError(
            f"the header counts {header[2]} variables, but numbers-of-states has {num_variables}; write the file again"
        )
    types = [header[at : at + 2] for at in range(5, 5 + 2 * header[4], 2)]
    used = [type_id for type_id, count in types if count]
    if len(set(used)) < len(used):
        raise FormatError("the header lists a function type twice; write the file again")
    if len(header) % 2:
        return header[3], types, None
    if header[-1] >= len(VALUE_TYPES):
        raise FormatError(f"the header's last word, the value type, is {header[-1]}; it must be 0 to 3")
    return header[3], types, VALUE_TYPES[header[-1]]


def _read_streams(path: Path, group: Any, type_id: int, value_type: Any) -> Streams:
    name = group_name(type_id)
    if type_id not in set(Type):
        what = f"{UNLOADABLE[type_id]} functions, which OpenGM saves incompletely" if type_id in UNLOADABLE else None
        raise FormatError(f"{name} holds {what or 'an unknown type'}; save them as explicit functions")
    stored = read_array(group, f"{name}/values", "fiu")
    if value_type is not None and stored.dtype != value_type:
        raise FormatError(f"{name}/values is {stored.dtype}, but the header says {np.dtype(value_type)}; correct one")
    values = stored if stored.dtype == np.float32 else stored.astype(np.float64, copy=False)
    if stored.dtype.kind != "f" and any(int(float(n)) != n for n in stored[np.abs(values) >= 2**53].tolist()):
        warnings.warn(ConversionWarning(f"{path}: integers above 2**53 in {name} are rounded to float64"), stacklevel=2)
    return Streams(type_id, read_words(group, f"{name}/indices"), values)


def _assemble(label_counts: Array, words: Array, num_factors: int, decoded: dict[int, Decoded]) -> FactorArrays:
    starts = record_starts(words, num_factors, _FACTOR_HEAD)
    if len(starts) <= num_factors:
        raise FormatError(f"factors ends within factor {len(starts) - 1} of {num_factors}; write the file again")
    functions, positions = words[starts[:-1]], words[starts[:-1] + 1]
    scope_at = starts - _FACTOR_HEAD * np.arange(num_factors + 1)
    variables = np.delete(words[: starts[-1]], (starts[:-1, None] + np.arange(_FACTOR_HEAD)).ravel())
    for wrong in np.flatnonzero(variables >= len(label_counts))[:1]:
        raise FormatError(
            f"factor {np.searchsorted(scope_at, wrong, 'right') - 1} names variable {variables[wrong]}; "
            f"the variables are 0 to {len(label_counts) - 1}"
        )
    for factor in np.flatnonzero(~np.isin(positions, list(decoded)))[:1]:
        raise FormatError(f"factor {factor} uses place {positions[factor]} of the type list, which has no functions")

    kinds, function_at = np.empty(num_factors, np.uint8), np.empty(num_factors, np.int64)
    wide: list[Array] = []
    narrow = np.empty(0, np.float32)
    custom: list[Function] = []
    for position, of_type in decoded.items():
        factors = np.flatnonzero(positions == position)
        _check_shapes(of_type, factors, functions[factors], scope_at, label_counts[variables])
        if of_type.kind == Kind.CUSTOM:
            first = len(custom)
            custom += of_type.custom
        elif of_type.kind == Kind.TABLE32:
            first, narrow = 0, of_type.values
        else:
            first = sum(map(len, wide))
            wide.append(of_type.values)
        kinds[factors], function_at[factors] = of_type.kind, first + of_type.at[functions[factors]]
    return FactorArrays(
        label_counts=label_counts,
        scope_at=scope_at,
        variables=variables,
        kinds=kinds,
        function_at=function_at,
        values=wide[0] if len(wide) == 1 else np.concatenate([np.empty(0), *wide]),
        values32=narrow,
        custom=tuple(custom),
    )


def _check_shapes(of_type: Decoded, factors: Array, functions: Array, scope_at: Array, needed: Array) -> None:
    """`needed` has the label count for each place in each scope."""
    for row in np.flatnonzero(functions >= len(of_type.at))[:1]:
        raise FormatError(
            f"factor {factors[row]} uses function {functions[row]}, but its type has {len(of_type.at)} functions"
        )
    first, shape_first = scope_at[factors], of_type.shape_at[functions]
    orders = scope_at[factors + 1] - first
    wrong = np.flatnonzero(orders != of_type.shape_at[functions + 1] - shape_first)
    if not len(wrong):
        rows = np.repeat(np.arange(len(factors)), orders)
        axes = np.arange(len(rows)) - (np.cumsum(orders) - orders)[rows]
        wrong = rows[needed[first[rows] + axes] != of_type.shapes[shape_first[rows] + axes]]
    for row in wrong[:1]:
        shape = of_type.shapes[shape_first[row] : of_type.shape_at[functions[row] + 1]]
        raise FormatError(
            f"the variables of factor {factors[row]} have {needed[first[row] : first[row] + orders[row]]} labels, "
            f"but its function has the shape {shape}; correct the scope or the function"
        )
