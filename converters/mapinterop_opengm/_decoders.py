"""From the streams of one OpenGM function type to the core's kinds of function."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mapinterop import Function
from mapinterop.plugin import Array, Kind, group_rows, offsets_of, record_starts, windows
from mapinterop_opengm._formulas import FORMULAS
from mapinterop_opengm._stored_rules import MissingRule
from mapinterop_opengm._streams import Streams
from mapinterop_opengm._types import Type

_ENTRIES_AT_ONCE = 2**21


class Decoded(NamedTuple):
    """Function f has the label counts `shapes[shape_at[f] : shape_at[f + 1]]` and starts at `values[at[f]]`."""

    kind: Kind
    shape_at: Array
    shapes: Array
    at: Array
    values: Array
    custom: tuple[Function, ...] = ()


def decode(streams: Streams, count: int, num_variables: int, weights: Array | None) -> Decoded:
    if count > len(streams.indices):
        raise streams.too_short("indices")
    if streams.type_id == Type.EXPLICIT:
        return _explicit(streams, count)
    streams.values = streams.values.astype(np.float64, copy=False)
    if streams.type_id in FORMULAS:
        formulas = tuple(FORMULAS[streams.type_id](streams, num_variables) for _ in range(count))
        shapes = _flattened([formula.shape for formula in formulas])
        return Decoded(Kind.CUSTOM, *shapes, np.arange(count), np.empty(0), formulas)
    if streams.type_id == Type.RULE:
        return Decoded(
            Kind.CUSTOM, *_listed_shapes(streams, count), np.zeros(count, np.int64), np.empty(0), (MissingRule(),)
        )
    if streams.type_id in (Type.LEARNABLE_POTTS, Type.LEARNABLE_UNARY):
        return _learnable(streams, count, weights)
    return _parametric(streams, count)


def _flattened(shapes: list[tuple[int, ...]]) -> tuple[Array, Array]:
    return offsets_of(np.array([len(shape) for shape in shapes])), np.array([n for s in shapes for n in s], np.int64)


def _listed_shapes(streams: Streams, count: int) -> tuple[Array, Array]:
    """Records of an order and as many label counts."""
    starts = record_starts(streams.indices, count, head=1)
    if len(starts) <= count:
        raise streams.too_short("indices")
    return starts - np.arange(count + 1), np.delete(streams.words(int(starts[-1])), starts[:-1])


def _explicit(streams: Streams, count: int) -> Decoded:
    shape_at, shapes = _listed_shapes(streams, count)
    orders = np.diff(shape_at)
    if (shapes == 0).any() or orders.max() > 63:
        raise streams.error("a table has an axis without labels, or more than 63 axes; write the file again")
    with np.errstate(over="ignore"):
        sizes = np.where(orders > 0, np.multiply.reduceat(np.append(shapes, 1.0), shape_at[:-1]), 1)
        if sizes.sum() > len(streams.values):
            raise streams.too_short("values")
    table_at = offsets_of(sizes.astype(np.int64))
    values = streams.reals(int(table_at[-1]))
    for order in np.flatnonzero(np.bincount(orders[orders > 1])).tolist():
        functions = np.flatnonzero(orders == order)
        for shape, rows in group_rows(windows(shapes, order)[shape_at[functions]]):
            _fortran_to_c_order(values, table_at[functions[rows]], shape)
    return Decoded(Kind.TABLE32 if values.dtype == np.float32 else Kind.TABLE, shape_at, shapes, table_at[:-1], values)


def _fortran_to_c_order(values: Array, table_at: Array, shape: tuple[int, ...]) -> None:
    size = math.prod(shape)
    tables, step = windows(values, size), max(1, _ENTRIES_AT_ONCE // size)
    for first in range(0, len(table_at), step):
        some = table_at[first : first + step]
        reversed_axes = tables[some].reshape(-1, *shape[::-1])
        tables[some] = reversed_axes.transpose(0, *range(len(shape), 0, -1)).reshape(-1, size)


def _parametric(streams: Streams, count: int) -> Decoded:
    type_id = streams.type_id
    if type_id in (Type.POTTS_N, Type.CONSTANT):
        shape_at, shapes = _listed_shapes(streams, count)
    else:
        shape_at, shapes = 2 * np.arange(count + 1), streams.words(2 * count)
    if type_id == Type.CONSTANT:
        parameters = np.repeat(streams.reals(count), 2)
    elif type_id in (Type.ABSOLUTE_DIFFERENCE, Type.SQUARED_DIFFERENCE):
        parameters = np.column_stack([streams.reals(count), np.full(count, np.inf)]).ravel()
    else:
        parameters = streams.reals(2 * count).reshape(count, 2)[:, ::-1].ravel()  # OpenGM has the weight second
    kind = Kind.POTTS
    if type_id in (Type.ABSOLUTE_DIFFERENCE, Type.TRUNCATED_ABSOLUTE_DIFFERENCE):
        kind = Kind.LINEAR
    elif type_id in (Type.SQUARED_DIFFERENCE, Type.TRUNCATED_SQUARED_DIFFERENCE):
        kind = Kind.QUADRATIC
    return Decoded(kind, shape_at, shapes, 2 * np.arange(count), parameters)


def _learnable(streams: Streams, count: int, weights: Array | None) -> Decoded:
    if weights is None:
        raise streams.error(
            "learnable functions use weights that OpenGM does not save; pass weights=[...] (--weights FILE)"
        )

    def chosen(number: int) -> Array:
        ids = streams.words(number)
        if ids.max(initial=-1) >= len(weights):
            raise streams.error(f"a function uses weight {ids.max()}, but only {len(weights)} weights were given")
        return np.asarray(weights[ids])

    is_potts = streams.type_id == Type.LEARNABLE_POTTS
    shapes: list[tuple[int, ...]] = []
    values: list[Any] = []
    for _ in range(count):
        labels = streams.word()
        shapes.append((labels, labels) if is_potts else (labels,))
        if is_potts:
            used = chosen(streams.word())
            values.append([used @ streams.reals(len(used)), 0.0])
            continue
        num_weights, num_features = streams.word(), streams.word()
        spans = streams.words(3 * labels).reshape(3, labels).T.tolist()
        used, features = chosen(num_weights), streams.reals(num_features)
        if any(size and (w + size > num_weights or f + size > num_features) for size, w, f in spans):
            raise streams.error("a label's weights or features lie outside its function; write the file again")
        values.append([used[w : w + size] @ features[f : f + size] for size, w, f in spans])
    at = offsets_of(np.array([len(piece) for piece in values]))[:-1]
    return Decoded(Kind.POTTS if is_potts else Kind.TABLE, *_flattened(shapes), at, np.concatenate(values))
