"""The model that every format reads into and every solver takes."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapinterop import _checks
from mapinterop._arrays import Array, FactorArrays, Kind
from mapinterop._column import Column
from mapinterop._errors import ModelError
from mapinterop._functions import Function, Potts, TruncatedLinear, TruncatedQuadratic, is_per_factor
from mapinterop._names import Names

_COLUMN_TYPES = {
    "scope_at": np.int64,
    "variables": np.int32,
    "kinds": np.uint8,
    "function_at": np.int64,
    "values": np.float64,
    "values32": np.float32,
}


class FactorGraph:
    """A sum of costs to minimise over discrete variables; `+inf` forbids.

    >>> model = FactorGraph([2, 3, 3])
    >>> model.add_factor((1, 0), [[0, 1], [2, 3], [4, 5]])
    >>> model.add_factors([(0, 1), (1, 2)], Potts(10))
    >>> model.num_factors, model.energy([1, 2, 2])
    (3, 15.0)
    """

    _energy_limit = math.inf

    def __init__(
        self,
        label_counts: ArrayLike,
        *,
        variable_names: Sequence[Hashable] | None = None,
        state_names: Sequence[Sequence[Hashable]] | None = None,
    ) -> None:
        self._label_counts = _checks.checked_label_counts(label_counts)
        self._columns = {name: Column(np.empty(0, dtype)) for name, dtype in _COLUMN_TYPES.items()}
        self._columns["scope_at"].append(np.zeros(1, np.int64))
        self._custom: list[Function] = []
        self._children: Array | None = None
        self._variable_names: tuple[Hashable, ...] | None = None
        self._state_names: tuple[tuple[Hashable, ...], ...] | None = None
        self._lookups: dict[int | None, Names] = {}
        if variable_names is not None:
            self._variable_names = _distinct(variable_names, self.num_variables, "variable names")
        if state_names is not None:
            if len(state_names) != self.num_variables:
                raise ModelError(f"give a list of state names for each of the {self.num_variables} variables")
            self._state_names = tuple(
                _distinct(names, self._label_counts[variable], f"state names for variable {variable}")
                for variable, names in enumerate(state_names)
            )

    @classmethod
    def from_arrays(
        cls,
        arrays: FactorArrays,
        *,
        variable_names: Sequence[Hashable] | None = None,
        state_names: Sequence[Sequence[Hashable]] | None = None,
        children: ArrayLike | None = None,
        energy_limit: float = math.inf,
    ) -> FactorGraph:
        """Validate flat arrays and adopt them. They are not copied, so the caller must not change them afterwards."""
        model = cls(arrays.label_counts, variable_names=variable_names, state_names=state_names)
        indices: dict[str, Any] = {
            name: _checks.integers(getattr(arrays, name), name).astype(np.int64, copy=False)
            for name in ("scope_at", "variables", "kinds", "function_at")
        }
        _checks.check_arrays(dataclasses.replace(arrays, label_counts=model.label_counts, **indices))
        for name, dtype in _COLUMN_TYPES.items():
            model._columns[name] = Column(np.ascontiguousarray(getattr(arrays, name), dtype))
        model._custom = list(arrays.custom)
        if children is not None:
            model._children = _checked_children(children, model.arrays)
        return model if energy_limit == math.inf else model.with_energy_limit(energy_limit)

    @property
    def label_counts(self) -> Array:
        return _read_only(self._label_counts)

    @property
    def num_variables(self) -> int:
        return len(self._label_counts)

    @property
    def num_factors(self) -> int:
        return self._columns["kinds"].size

    @property
    def max_order(self) -> int:
        """The most variables in any factor."""
        return int(np.diff(self._columns["scope_at"].whole()).max(initial=0))

    @property
    def variable_names(self) -> tuple[Hashable, ...] | None:
        return self._variable_names

    @property
    def state_names(self) -> tuple[tuple[Hashable, ...], ...] | None:
        return self._state_names

    @property
    def children(self) -> Array | None:
        """For a model that came as a Bayesian network, the variable that each factor is the conditional table of."""
        return None if self._children is None else _read_only(self._children)

    @property
    def energy_limit(self) -> float:
        """A labeling whose costs add up to this or more is forbidden, as by toulbar2's upper bound. Mostly +inf."""
        return self._energy_limit

    def with_energy_limit(self, limit: float) -> FactorGraph:
        """A copy with this limit; +inf takes it away."""
        if not (isinstance(limit, Real) and float(limit) > -math.inf):
            raise ModelError(f"the energy limit must be a number or +inf, not {limit!r}")
        model = copy.copy(self)
        model._energy_limit = float(limit)
        return model

    @property
    def arrays(self) -> FactorArrays:
        """The model as read-only flat arrays. Factors added later do not show in them."""
        columns = {name: column.whole() for name, column in self._columns.items()}
        return FactorArrays(label_counts=self.label_counts, custom=tuple(self._custom), **columns)

    def add_factor(self, scope: ArrayLike, table: ArrayLike | Function) -> None:
        """Add costs with one axis per variable of `scope`, in that order. The table is copied."""
        variables = np.atleast_1d(_checks.variable_numbers(scope, "a scope"))
        if variables.ndim != 1:
            raise ModelError("a scope is a flat sequence of variables; use add_factors for several")
        self._add(variables[None], table, stacked=False)

    def add_factors(self, scopes: ArrayLike, tables: ArrayLike | Function) -> None:
        """Add a factor for each row of `scopes`; a flat `scopes` means unary factors.

        `tables` has a table per factor along its first axis, or is one table or `Function` that they all share.
        `Potts`, `TruncatedLinear` and `TruncatedQuadratic` may have a weight per factor.
        """
        rows = _checks.variable_numbers(scopes, "scopes")
        if rows.ndim not in (1, 2):
            raise ModelError(f"scopes must have the shape (factors, order), not {rows.shape}")
        if len(rows):
            self._add(rows[:, None] if rows.ndim == 1 else rows, tables, stacked=True)

    def scope(self, factor: int) -> tuple[int, ...]:
        factor = range(self.num_factors)[factor]
        first, end = self._columns["scope_at"].whole()[factor : factor + 2]
        return tuple(self._columns["variables"].whole()[first:end].tolist())

    def function(self, factor: int) -> Array | Function:
        """A factor's costs as they are stored: a read-only table, or a `Function`."""
        arrays = self.arrays
        kind, at = arrays.kinds[factor], arrays.function_at[factor]
        if kind > Kind.TABLE32:
            return arrays.function(kind, at)
        shape = self._label_counts[list(self.scope(factor))]
        return arrays.pool(kind)[at : at + shape.prod()].reshape(shape)

    def table(self, factor: int) -> Array:
        """A factor's costs, with one axis per variable of its scope."""
        function = self.function(factor)
        if isinstance(function, Function):
            return function.table(tuple(self._label_counts[list(self.scope(factor))].tolist()))
        return function

    def energy(self, labeling: ArrayLike) -> float:
        """The sum of all factors' costs, in float64."""
        labels, arrays = _checks.checked_labeling(labeling, self._label_counts), self.arrays
        costs = np.empty(self.num_factors)
        for kind, factors, scopes in arrays.by_order():
            costs[factors] = arrays.costs(kind, factors, scopes, labels[scopes])
        with np.errstate(over="ignore"):
            total = np.inf if costs.max(initial=0) == np.inf else float(costs.sum())
        return np.inf if total >= self._energy_limit else total

    def variable_index(self, variable: Hashable) -> int:
        """From a name; or from a number, unless some names are numbers."""
        if (index := self._lookup(None).find(variable)) is None:
            raise ModelError(f"there is no variable {variable!r}; the variables are {self._lookup(None)}")
        return index

    def label_index(self, variable: int, label: Hashable) -> int:
        """The same for a label of the variable with this index."""
        if (index := self._lookup(variable).find(label)) is None:
            name = variable if self._variable_names is None else self._variable_names[variable]
            raise ModelError(f"variable {name!r} has no label {label!r}; its labels are {self._lookup(variable)}")
        return index

    def indexed(self, evidence: Mapping[Any, Any]) -> dict[int, int]:
        """The evidence with numbers in place of any names."""
        if not isinstance(evidence, Mapping):
            raise ModelError(
                "evidence must map variables to labels, such as {3: 1}; read_evidence reads it from a file"
            )
        variables = map(self.variable_index, evidence)
        return {v: self.label_index(v, label) for v, label in zip(variables, evidence.values(), strict=True)}

    def _lookup(self, variable: int | None) -> Names:
        if variable not in self._lookups:
            if variable is None:
                self._lookups[None] = Names(self.num_variables, self._variable_names)
            else:
                self._lookups[variable] = Names(
                    int(self._label_counts[variable]), self._state_names and self._state_names[variable]
                )
        return self._lookups[variable]

    def with_evidence(self, evidence: Mapping[Any, Any]) -> FactorGraph:
        """A copy in which each observed variable has a further unary factor that forbids its other labels."""
        variables, labels = np.array(list(self.indexed(evidence).items()), np.int64).reshape(-1, 2).T
        model = copy.copy(self)
        for count in sorted(set(self._label_counts[variables].tolist())):
            alike = self._label_counts[variables] == count
            # Each table is a window on one row with a single 0, so that all of them take the memory of two.
            row = np.full(2 * count - 1, np.inf)
            row[count - 1] = 0.0
            pool = model._columns["values"]
            function_at = pool.size + count - 1 - labels[alike]
            pool.append(row)
            model._append(variables[alike, None].astype(np.int32), Kind.TABLE, function_at)
        return model

    def __copy__(self) -> FactorGraph:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._columns = {name: Column(column.whole()) for name, column in self._columns.items()}
        twin._custom = list(self._custom)
        return twin

    def __repr__(self) -> str:
        return f"<FactorGraph: {self.num_variables} variables, {self.num_factors} factors>"

    def _add(self, scopes: Array, function: ArrayLike | Function, stacked: bool) -> None:
        count, order = scopes.shape
        _checks.check_scopes(scopes, self.num_factors + np.arange(count), self.num_variables)
        scopes = scopes.astype(np.int32)
        if isinstance(function, Function):
            kind, function_at = self._store_function(function, order, count)
        else:
            kind, function_at = self._store_tables(function, scopes, stacked)
        self._append(scopes, kind, function_at)

    def _append(self, scopes: Array, kind: Kind, function_at: Array) -> None:
        count, order = scopes.shape
        columns = self._columns
        columns["scope_at"].append(columns["variables"].size + order * np.arange(1, count + 1))
        columns["variables"].append(scopes.ravel())
        columns["function_at"].append(function_at)
        columns["kinds"].append(np.full(count, kind, np.uint8))
        self._children = None

    def _store_function(self, function: Function, order: int, count: int) -> tuple[Kind, Array]:
        # Exact types only: a subclass may compute other costs.
        if type(function) is Potts:
            kind, parameters = Kind.POTTS, (function.weight, function.equal)
        elif type(function) is TruncatedLinear:
            kind, parameters = Kind.LINEAR, (function.weight, function.cap)
        elif type(function) is TruncatedQuadratic:
            kind, parameters = Kind.QUADRATIC, (function.weight, function.cap)
        elif is_per_factor(function):
            raise ModelError(f"{type(function).__name__} cannot have a value per factor; add each with its own")
        else:
            self._custom.append(function)
            return Kind.CUSTOM, np.full(count, len(self._custom) - 1)
        _checks.check_order(kind, order, self.num_factors)
        pool = self._columns["values"]
        if not is_per_factor(function):
            pool.append(np.array(parameters, np.float64))
            return kind, np.full(count, pool.size - 2)
        for values in parameters:
            if np.ndim(values) and len(values) != count:
                raise ModelError(
                    f"{count} scopes came with {len(values)} values of {type(function).__name__}; "
                    "give one each, or one number for all"
                )
        pool.append(np.column_stack(np.broadcast_arrays(*parameters)).astype(np.float64).ravel())
        return kind, pool.size - 2 * np.arange(count, 0, -1)

    def _store_tables(self, given: ArrayLike, scopes: Array, stacked: bool) -> tuple[Kind, Array]:
        count, order = scopes.shape
        tables = _cost_array(given, self.num_factors)
        one_each = stacked and tables.ndim == order + 1
        if one_each and len(tables) != count:
            raise ModelError(f"{count} scopes came with {len(tables)} tables; give one each, or one for all")
        shape = tables.shape[1:] if one_each else tables.shape
        needed = self._label_counts[scopes]
        for row in np.flatnonzero(len(shape) != order or (needed != shape).any(axis=1))[:1]:
            raise ModelError(
                f"factor {self.num_factors + row} on variables {tuple(scopes[row].tolist())} needs a table of shape "
                f"{tuple(needed[row].tolist())}, not {shape}"
            )
        stride = tables.size // count if one_each else 0
        if (bad := _checks.first_bad_cost(tables)) is not None:
            raise _checks.bad_cost_error(f"factor {self.num_factors + (stride and bad // stride)}", tables.flat[bad])
        kind = Kind.TABLE32 if tables.dtype == np.float32 else Kind.TABLE
        _checks.check_order(kind, order, self.num_factors)
        pool = self._columns["values32" if kind == Kind.TABLE32 else "values"]
        function_at = pool.size + stride * np.arange(count)
        pool.append(tables.ravel())
        return kind, function_at


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _cost_array(given: ArrayLike, factor: int) -> Array:
    """A C-order copy in float32 or float64."""
    try:
        tables = np.asarray(given)
    except ValueError:
        tables = np.asarray(None)
    if tables.dtype.kind not in "fiub":
        raise ModelError(f"factor {factor} needs a rectangular array of real numbers, or a Function")
    narrow = tables.dtype.kind == "f" and tables.itemsize <= 4
    return np.array(tables, np.float32 if narrow else np.float64, order="C")


def _distinct(names: Sequence[Hashable], count: int, what: str) -> tuple[Hashable, ...]:
    if len(names) != count or len(set(names)) != count:
        raise ModelError(f"give {count} distinct {what}; got {len(names)}, of which {len(set(names))} differ")
    return tuple(names)


def _checked_children(given: ArrayLike, arrays: FactorArrays) -> Array:
    children = _checks.variable_numbers(given, "children").astype(np.int64)
    if children.shape != arrays.kinds.shape or (
        np.count_nonzero(np.repeat(children, np.diff(arrays.scope_at)) == arrays.variables) != len(children)
    ):
        raise ModelError("children must name one variable from the scope of each factor")
    return children
