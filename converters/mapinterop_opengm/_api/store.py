"""A model's functions and factors, as arrays that grow. Nothing that has been added ever changes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

import mapinterop as mi
from mapinterop.plugin import Array, FactorArrays, Kind, group_rows, offsets_of
from mapinterop_opengm._api.errors import OpenGMError
from mapinterop_opengm._api.functions import PottsNFunction, ShapedFunction, SparseFunction
from mapinterop_opengm._formulas import GeneralisedPotts, Sparse

# OpenGM's numbers for the types of functions.
EXPLICIT, POTTS, POTTS_N, POTTS_G, LINEAR, QUADRATIC, SPARSE = range(7)
TYPES = 9
_FUNCTION = np.dtype([(name, "i8") for name in ("index", "type", "kind", "at", "shape_at", "order")])
_FORMULAS: dict[type, tuple[Kind, int]] = {
    mi.Potts: (Kind.POTTS, POTTS),
    mi.TruncatedLinear: (Kind.LINEAR, LINEAR),
    mi.TruncatedQuadratic: (Kind.QUADRATIC, QUADRATIC),
    GeneralisedPotts: (Kind.CUSTOM, POTTS_G),
    Sparse: (Kind.CUSTOM, SPARSE),
}
_LARGEST_TABULATED = 2**12  # entries of a sparse function; solvers are faster with a table


class Growing:
    def __init__(self, dtype: DTypeLike, *first: int) -> None:
        self._room, self.size = np.array(list(first), dtype), len(first)

    @property
    def all(self) -> Array:
        return self._room[: self.size]

    def more(self, count: int) -> Array:
        """Lengthen it, and return the new part."""
        if self.size + count > len(self._room):
            room = np.empty(max(self.size + count, 2 * self.size), self._room.dtype)
            room[: self.size] = self.all
            self._room = room
        self.size += count
        return self._room[self.size - count : self.size]

    def extend(self, values: Any) -> int:
        """Returns where they start."""
        self.more(len(values))[:] = values
        return self.size - len(values)


def ragged_range(starts: Array, sizes: Array) -> Array:
    return np.asarray(np.repeat(starts - offsets_of(sizes)[:-1], sizes) + np.arange(sizes.sum()))


class Functions:
    """A record has a function's index within its type, its place in `values` or `custom`, and that of its shape."""

    has_minus_infinity = False  # as the logarithm of 0 is; a `FactorGraph` cannot hold such values as they are

    def __init__(self) -> None:
        self.records, self.shapes, self.values = Growing(_FUNCTION), Growing(np.int64), Growing(np.float64)
        self.custom: list[mi.Function] = []
        self.counts = [0] * TYPES

    def add(self, function: Any) -> tuple[int, int, int]:
        """Returns its index, its type and its number."""
        kind, type_id, shape, at = self._stored(function)
        record = self.counts[type_id], type_id, kind, at, self.shapes.extend(shape), len(shape)
        self.counts[type_id] += 1
        return record[0], type_id, self.records.extend([record])

    def _stored(self, function: Any) -> tuple[Kind, int, tuple[int, ...], int]:
        type_id = SPARSE if isinstance(function, SparseFunction) else EXPLICIT
        if type_id == SPARSE and function.size > _LARGEST_TABULATED:
            function = function.frozen()
        if not isinstance(function, ShapedFunction):
            table = np.asarray(function, np.float64)
            return Kind.TABLE, type_id, table.shape, self._add_values(table[None])
        formula: Any = function.formula
        kind, type_id = _FORMULAS.get(type(formula), (Kind.CUSTOM, EXPLICIT))
        if kind == Kind.CUSTOM:
            self.custom.append(formula)
            return kind, type_id, function.shape, len(self.custom) - 1
        if kind == Kind.POTTS and (isinstance(function, PottsNFunction) or len(function.shape) != 2):
            type_id = POTTS_N
        if kind != Kind.POTTS and len(function.shape) != 2:
            raise OpenGMError(f"a difference is of two labels, so its shape cannot be {function.shape}")
        at = self.values.extend([formula.weight, formula.equal if kind == Kind.POTTS else formula.cap])
        return kind, type_id, function.shape, at

    def add_rows(self, kind: Kind, type_id: int, shapes: ArrayLike, values: Array) -> Array:
        """Functions whose numbers lie along axis 0, with one shape or one each. Returns rows as `add` does."""
        count, shapes = len(values), np.asarray(shapes, np.int64)
        at = self._add_values(values) + math.prod(values.shape[1:]) * np.arange(count)
        shape_at = self.shapes.extend(shapes.ravel()) + shapes.shape[-1] * (shapes.ndim - 1) * np.arange(count)
        return self._add_records(type_id, kind, at, shape_at, shapes.shape[-1])

    def _add_values(self, values: Array) -> int:
        if not (values > -np.inf).all():
            if np.isnan(values).any():
                number = self.records.size + int(np.isnan(values).argmax()) // values[0].size
                raise OpenGMError(f"function {number} has a value that is NaN")
            self.has_minus_infinity = True
        return self.values.extend(values.ravel())

    def _add_records(self, type_id: int, kind: int, at: Array, shape_at: Array | int, order: int) -> Array:
        records, places = self.records.more(len(at)), np.arange(len(at))
        for name, column in zip(
            _FUNCTION.names or (), (self.counts[type_id] + places, type_id, kind, at, shape_at, order), strict=True
        ):
            records[name] = column
        self.counts[type_id] += len(at)
        return np.column_stack([records["index"], records["type"], self.records.size - len(at) + places])

    def take_from(self, arrays: FactorArrays) -> Array:
        """All functions of a model, each once for each shape. Returns the number of each factor's."""
        numbers, first_value = np.empty(len(arrays.kinds), np.int64), self.values.extend(arrays.values)
        firsts = {Kind.TABLE32: self.values.extend(arrays.values32), Kind.CUSTOM: len(self.custom)}
        self.custom += arrays.custom
        known: dict[tuple[int, ...], list[Array]] = {}
        for kind, factors, scopes in arrays.by_order():
            formulas = arrays.function_at[factors] * (kind == Kind.CUSTOM)
            for key, rows in group_rows(np.column_stack([formulas, arrays.label_counts[scopes]])):
                known.setdefault((kind, *key), []).append(factors[rows])
        for (stored, formula, *shape), pieces in known.items():
            factors, kind = np.concatenate(pieces), Kind(stored)
            places, which = np.unique(arrays.function_at[factors], return_inverse=True)
            example = None if kind <= Kind.TABLE32 else arrays.function(kind, formula or places[0])
            type_id = _FORMULAS.get(type(example), (kind, EXPLICIT))[1] + (kind == Kind.POTTS and len(shape) != 2)
            at, own = firsts.get(kind, first_value) + places, Kind.TABLE if kind == Kind.TABLE32 else kind
            numbers[factors] = self._add_records(type_id, own, at, self.shapes.extend(shape), len(shape))[which, 2]
        return numbers

    def shape(self, number: int) -> list[int]:
        *_, at, order = self.records.all[number].item()
        return list(self.shapes.all[at : at + order].tolist())

    def function(self, number: int) -> Array | mi.Function:
        _, _, kind, at, *_ = self.records.all[number].item()
        if kind == Kind.TABLE:
            shape = self.shape(number)
            return self.values.all[at : at + math.prod(shape)].reshape(shape)
        if kind == Kind.CUSTOM:
            return self.custom[int(at)]
        weight, other = self.values.all[at : at + 2].tolist()
        if kind == Kind.POTTS:
            return mi.Potts(weight, equal=other)
        return (mi.TruncatedLinear if kind == Kind.LINEAR else mi.TruncatedQuadratic)(weight, other)

    def transformed(self, transform: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Records and values for tables and Potts functions alone, all put through one call of `transform`."""
        records = self.records.all.copy()
        is_plain = np.isin(records["kind"], [Kind.TABLE, Kind.POTTS])
        logs = np.append(0, np.cumsum(np.log(self.shapes.all)))
        entries = np.exp(
            logs[records["shape_at"] + records["order"]] - logs[records["shape_at"]],
            where=is_plain & (records["kind"] == Kind.TABLE),
            out=np.full(len(records), 2.0),
        )
        sizes, pieces = np.rint(entries).astype(np.int64) * is_plain, []
        plain = self.values.all[ragged_range(records["at"], sizes)]
        for number in np.flatnonzero(~is_plain).tolist():
            formula: Any = self.function(number)
            pieces.append(formula.table(tuple(self.shape(number))).ravel())
        records["at"] = offsets_of(sizes)[:-1]
        records["at"][~is_plain] = len(plain) + offsets_of(np.array(list(map(len, pieces)), np.int64))[:-1]
        records["kind"][~is_plain] = Kind.TABLE
        return records, transform(np.concatenate([plain, *pieces]))


class Factors:
    def __init__(self, label_counts: Array, functions: Functions) -> None:
        self.label_counts, self.functions = label_counts, functions
        self.scope_at, self.variables, self.numbers = Growing(np.int64, 0), Growing(np.int32), Growing(np.int64)
        self._index = np.zeros(len(label_counts) + 1, np.int64), np.empty(0, np.int64)

    @property
    def orders(self) -> Array:
        return np.diff(self.scope_at.all)

    @property
    def owners(self) -> Array:
        """The factor of each entry of `variables`."""
        return np.repeat(np.arange(self.numbers.size), self.orders)

    def scope(self, factor: int) -> Array:
        first, end = self.scope_at.all[factor : factor + 2].tolist()
        return self.variables.all[first:end]

    def of_variable(self, variable: int) -> Array:
        if len(self._index[1]) != self.variables.size:
            degrees = np.bincount(self.variables.all, minlength=len(self.label_counts))
            self._index = offsets_of(degrees), self.owners[np.argsort(self.variables.all, kind="stable")]
        starts, factors = self._index
        return factors[starts[variable] : starts[variable + 1]]

    def add_one(self, number: int, scope: list[int]) -> None:
        """As `add`, several times faster."""
        counts = self.label_counts
        is_valid = scope == sorted(set(scope)) and all(0 <= v < len(counts) for v in scope)
        if (
            is_valid
            and 0 <= number < self.functions.records.size
            and self.functions.shape(number) == [counts[v] for v in scope]
        ):
            self.scope_at.extend([self.variables.extend(scope) + len(scope)])
            self.numbers.extend([number])
        else:
            self.add(np.array([number]), np.array([len(scope)]), np.array(scope, np.int64))

    def add(self, numbers: Array, orders: Array, variables: Array) -> None:
        """All or none."""
        counts, records, ends = self.label_counts, self.functions.records.all, np.cumsum(orders)
        owners = np.repeat(np.arange(len(orders)), orders)
        descends = np.append(False, (np.diff(variables) <= 0) & (np.diff(owners) == 0))[: len(variables)]
        for row in owners[(variables < 0) | (variables >= len(counts)) | descends][:1]:
            raise OpenGMError(
                f"a factor's variable indices must increase, and lie between 0 and {len(counts) - 1}; "
                f"{variables[owners == row].tolist()} do not"
            )
        for number in numbers[(numbers < 0) | (numbers >= len(records))][:1]:
            raise OpenGMError(f"there is no function {number}; use an id from addFunction")
        wrong = np.flatnonzero(records["order"][numbers] != orders)
        if len(wrong) == 0:
            wrong = owners[
                self.functions.shapes.all[ragged_range(records["shape_at"][numbers], orders)] != counts[variables]
            ]
        for row in wrong[:1]:
            scope, shape = variables[owners == row], tuple(self.functions.shape(numbers[row]))
            raise OpenGMError(
                f"variables {scope} need a function of shape {tuple(counts[scope].tolist())}, not {shape}"
            )
        self.scope_at.extend(self.variables.extend(variables) + ends)
        self.numbers.extend(numbers)

    def as_arrays(self, transform: Callable[[Array], Array] | None) -> FactorArrays:
        functions = self.functions
        records, values = (
            functions.transformed(transform) if transform else (functions.records.all, functions.values.all)
        )
        return FactorArrays(
            label_counts=self.label_counts,
            scope_at=self.scope_at.all,
            variables=self.variables.all,
            kinds=records["kind"][self.numbers.all],
            function_at=records["at"][self.numbers.all],
            values=values,
            custom=() if transform else tuple(functions.custom),
        )
