"""The model that every format reads into and every solver takes."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapinterop import _checks
from mapinterop._arrays import Array, FactorArrays, Kind, group_rows
from mapinterop._column import Column
from mapinterop._errors import ModelError
from mapinterop._functions import Function, Potts, TruncatedLinear, TruncatedQuadratic, is_per_factor
from mapinterop._names import Names
from mapinterop._rules import Rule

_COLUMN_TYPES = {
    "scope_at": np.int64,
    "variables": np.int32,
    "kinds": np.uint8,
    "function_at": np.int64,
    "values": np.float64,
    "values32": np.float32,
}


class FactorGraph:
    """A sum of costs to minimise over discrete variables, where `+inf` forbids.

    Variables and their labels are numbered from 0. A new model has no factors.

    Args:
        label_counts: The number of labels of each variable.
        variable_names: A distinct name for each variable, by which evidence and queries may refer to it.
        state_names: For each variable, a distinct name for each of its labels.

    Raises:
        ModelError: A count is below 1, or the names are too few, too many or not distinct.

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
        """Make a model from flat arrays, as readers of files do.

        Args:
            arrays: The factors. They are validated but not copied, so the caller must not change them afterwards.
            variable_names: As for the constructor.
            state_names: As for the constructor.
            children: For a Bayesian network, the variable that each factor is the conditional table of.
            energy_limit: The energy from which a labeling is forbidden.

        Raises:
            ModelError: The arrays contradict each other, or a cost is NaN or -inf.

        >>> FactorGraph.from_arrays(FactorGraph([2, 3]).arrays, variable_names=["a", "b"]).variable_names
        ('a', 'b')
        """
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
        if energy_limit == math.inf:
            return model
        return model.with_energy_limit(energy_limit)

    @property
    def label_counts(self) -> Array:
        """The number of labels of each variable, as a read-only array."""
        return _read_only(self._label_counts)

    @property
    def num_variables(self) -> int:
        """The number of variables."""
        return len(self._label_counts)

    @property
    def num_factors(self) -> int:
        """The number of factors, constants and unary factors included."""
        return self._columns["kinds"].size

    @property
    def max_order(self) -> int:
        """The most variables in any factor."""
        return int(np.diff(self._columns["scope_at"].whole()).max(initial=0))

    @property
    def variable_names(self) -> tuple[Hashable, ...] | None:
        """The name of each variable, or None if they have only numbers."""
        return self._variable_names

    @property
    def state_names(self) -> tuple[tuple[Hashable, ...], ...] | None:
        """For each variable the names of its labels, or None if they have only numbers."""
        return self._state_names

    @property
    def children(self) -> Array | None:
        """For a model that came as a Bayesian network, the variable that each factor is the conditional table of."""
        return None if self._children is None else _read_only(self._children)

    @property
    def energy_limit(self) -> float:
        """The energy from which a labeling is forbidden, like toulbar2's upper bound. It is +inf unless set."""
        return self._energy_limit

    def with_energy_limit(self, limit: float) -> FactorGraph:
        """Return a copy in which labelings of this energy or more are forbidden. +inf takes a limit away.

        Raises:
            ModelError: The limit is NaN, -inf or no number.

        >>> model = FactorGraph([2])
        >>> model.add_factor(0, [1, 5])
        >>> model.with_energy_limit(5).energy([1])
        inf
        """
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
        """Add one factor.

        Args:
            scope: Its variables, by numbers or names, in any order. An empty scope makes a constant.
            table: Its costs, with one axis for each variable of `scope` in that order, or a `Function`. A table is
                copied. float32 stays float32, and everything else becomes float64.

        Raises:
            ModelError: A variable is unknown or repeated, the shape does not fit, or a cost is NaN or -inf. The model
                is then unchanged.

        >>> model = FactorGraph([2, 3])
        >>> model.add_factor((1, 0), [[0, 1], [2, 3], [4, 5]])
        >>> model.energy([0, 2])
        4.0
        """
        variables = np.atleast_1d(self._numbered_variables(scope, "a scope"))
        if variables.ndim != 1:
            raise ModelError("a scope is a flat sequence of variables; use add_factors for several")
        self._add(variables[None], table, stacked=False)

    def add_factors(self, scopes: ArrayLike, tables: ArrayLike | Function) -> None:
        """Add many factors of one order, much faster than one at a time.

        Args:
            scopes: A row of variables for each factor. A flat sequence means unary factors.
            tables: A table for each factor along the first axis, or one table or `Function` that they all use. `Potts`,
                `TruncatedLinear` and `TruncatedQuadratic` may have a weight for each factor.

        Raises:
            ModelError: As for `add_factor`, or the numbers of scopes and tables differ.

        >>> model = FactorGraph([2, 2, 2])
        >>> model.add_factors([(0, 1), (1, 2)], Potts([1, 10]))
        >>> model.energy([0, 0, 1])
        10.0
        """
        rows = self._numbered_variables(scopes, "scopes")
        if rows.ndim not in (1, 2):
            raise ModelError(f"scopes must have the shape (factors, order), not {rows.shape}")
        if len(rows):
            self._add(rows[:, None] if rows.ndim == 1 else rows, tables, stacked=True)

    def scope(self, factor: int) -> tuple[int, ...]:
        """Return a factor's variables, in the order of its table's axes. Factors are numbered as they were added."""
        factor = range(self.num_factors)[factor]
        first, end = self._columns["scope_at"].whole()[factor : factor + 2]
        return tuple(self._columns["variables"].whole()[first:end].tolist())

    def function(self, factor: int) -> Array | Function:
        """Return a factor's costs as they are stored: a read-only table, or a `Function`."""
        arrays = self.arrays
        kind = arrays.kinds[factor]
        at = arrays.function_at[factor]
        if kind > Kind.TABLE32:
            return arrays.function(kind, at)
        shape = self._label_counts[list(self.scope(factor))]
        return arrays.pool(kind)[at : at + shape.prod()].reshape(shape)

    def table(self, factor: int) -> Array:
        """Return a factor's costs as a table, with one axis for each variable of its scope.

        Raises:
            ModelError: The factor is a `Function` whose table would exceed `limits`.
        """
        function = self.function(factor)
        if isinstance(function, Function):
            return function.table(tuple(self._label_counts[list(self.scope(factor))].tolist()))
        return function

    def energy(self, labeling: ArrayLike | Mapping[Any, Any]) -> float:
        """Add up all factors' costs for a labeling, in float64.

        Args:
            labeling: A label for each variable, by number or name; or a mapping like `Result.assignment`.

        Returns:
            The energy, which is +inf if a factor or the energy limit forbids the labeling.

        Raises:
            ModelError: The labeling has the wrong length, or a label is out of range.
        """
        labels = self._numbered_labels(labeling)
        arrays = self.arrays
        costs = np.empty(self.num_factors)
        for kind, factors, scopes in arrays.by_order():
            costs[factors] = arrays.costs(kind, factors, scopes, labels[scopes])
        if costs.max(initial=0) == np.inf:
            return np.inf
        with np.errstate(over="ignore"):
            total = float(costs.sum())
        return np.inf if total >= self._energy_limit else total

    def violations(self, labeling: ArrayLike | Mapping[Any, Any]) -> list[int]:
        """List the factors that a labeling breaks: those that forbid it, and the rules that charge it a penalty.

        Args:
            labeling: As for `energy`.

        Returns:
            The factors' numbers in ascending order. `scope` and `function` tell what each is.

        Raises:
            ModelError: As for `energy`.

        >>> from mapinterop import AllDifferent, Count
        >>> model = FactorGraph([3, 3, 3])
        >>> model.add_factor((0, 1, 2), AllDifferent())
        >>> model.add_factor((0, 1, 2), Count(2, 1, 1, penalty=5))
        >>> model.violations([0, 1, 2]), model.violations([2, 0, 0]), model.violations([0, 1, 1])
        ([], [0], [0, 1])
        """
        labels = self._numbered_labels(labeling)
        arrays = self.arrays
        is_broken = np.zeros(self.num_factors, bool)
        for kind, factors, scopes in arrays.by_order():
            is_broken[factors] = arrays.costs(kind, factors, scopes, labels[scopes]) == np.inf
            if kind == Kind.CUSTOM:
                for (at,), rows in group_rows(arrays.function_at[factors, None]):
                    if isinstance(rule := arrays.custom[at], Rule):
                        is_broken[factors[rows]] |= rule.is_broken(labels[scopes[rows]])
        return [int(factor) for factor in np.flatnonzero(is_broken)]

    def variable_index(self, variable: Hashable) -> int:
        """Return a variable's number, given its name or its number.

        If some names are themselves numbers, a number is always taken as a name.

        Raises:
            ModelError: There is no such variable.

        >>> FactorGraph([2, 2], variable_names=["rain", "wet"]).variable_index("wet")
        1
        """
        if (index := self._lookup(None).find(variable)) is None:
            raise ModelError(f"there is no variable {variable!r}; the variables are {self._lookup(None)}")
        return index

    def label_index(self, variable: int, label: Hashable) -> int:
        """Return a label's number, given its name or its number, for the variable with this number.

        Raises:
            ModelError: The variable has no such label.

        >>> FactorGraph([2], state_names=[["no", "yes"]]).label_index(0, "yes")
        1
        """
        if (index := self._lookup(variable).find(label)) is None:
            name = variable if self._variable_names is None else self._variable_names[variable]
            raise ModelError(f"variable {name!r} has no label {label!r}; its labels are {self._lookup(variable)}")
        return index

    def indexed(self, evidence: Mapping[Any, Any]) -> dict[int, int]:
        """Return evidence with numbers in place of the names of variables and labels.

        Raises:
            ModelError: The evidence is no mapping, or names an unknown variable or label.

        >>> FactorGraph([2], variable_names=["rain"], state_names=[["no", "yes"]]).indexed({"rain": "yes"})
        {0: 1}
        """
        if not isinstance(evidence, Mapping):
            raise ModelError(
                "evidence must map variables to labels, such as {3: 1}; read_evidence reads it from a file"
            )
        numbered = {}
        for variable, label in evidence.items():
            index = self.variable_index(variable)
            numbered[index] = self.label_index(index, label)
        return numbered

    def _lookup(self, variable: int | None) -> Names:
        """Return the index of one variable's labels, or of the variables for None. Each is made on first use."""
        if variable not in self._lookups:
            if variable is None:
                self._lookups[None] = Names(self.num_variables, self._variable_names)
            else:
                self._lookups[variable] = Names(
                    int(self._label_counts[variable]), self._state_names and self._state_names[variable]
                )
        return self._lookups[variable]

    def with_evidence(self, evidence: Mapping[Any, Any]) -> FactorGraph:
        """Return a copy in which each observed variable has a further unary factor that forbids its other labels.

        Args:
            evidence: The observed label of some variables, by names or numbers.

        Raises:
            ModelError: As for `indexed`.

        >>> FactorGraph([2]).with_evidence({0: 1}).energy([0])
        inf
        """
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
        """Validate and append factors. With `stacked`, the tables may have a first axis with one for each factor."""
        count, order = scopes.shape
        _checks.check_scopes(scopes, self.num_factors + np.arange(count), self.num_variables)
        scopes = scopes.astype(np.int32)
        if isinstance(function, Rule):
            kind = Kind.CUSTOM
            function_at = self._store_rule(function, scopes)
        elif isinstance(function, Function):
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

    def _store_rule(self, rule: Rule, scopes: Array) -> Array:
        """Validate and store a rule for these factors, and return each one's place among the custom functions."""
        shapes = self._label_counts[scopes]
        if not rule.names_labels:
            for shape, rows in group_rows(shapes):
                _checks.check_rule(rule, shape, self.num_factors + rows[0])
            self._custom.append(rule)
            return np.full(len(scopes), len(self._custom) - 1)

        # A name may have another number in each scope, so each factor gets a rule of its own.
        rules = []
        for factor, (scope, shape) in enumerate(zip(scopes.tolist(), shapes.tolist(), strict=True), self.num_factors):
            try:
                rules.append(rule.numbered(tuple(shape), partial(self._find_label, scope)))
            except ModelError as error:
                raise ModelError(f"factor {factor}: {error}") from None
            _checks.check_rule(rules[-1], tuple(shape), factor)
        self._custom += rules
        return np.arange(len(self._custom) - len(rules), len(self._custom))

    def _find_label(self, scope: list[int], position: int, label: Hashable) -> int | None:
        return self._lookup(scope[position]).find(label)

    def _numbered_variables(self, given: Any, what: str) -> Array:
        """Turn one or several scopes into numbers. Names will do too, but a whole number always counts as a number."""
        if self._variable_names is not None:
            given = _numbers_for_names(given, self.variable_index, self._lookup(None))
        return _checks.variable_numbers(given, what)

    def _numbered_labels(self, labeling: Any) -> Array:
        """Check a labeling, which may have names for labels, or be a mapping like `Result.assignment`."""
        if isinstance(labeling, Mapping):
            numbered = self.indexed(labeling)
            if len(numbered) < self.num_variables:
                missing = next(variable for variable in range(self.num_variables) if variable not in numbered)
                name = missing if self._variable_names is None else self._variable_names[missing]
                raise ModelError(f"the labeling has no label for the variable {name!r}; give one for each")
            labeling = [numbered[variable] for variable in range(self.num_variables)]
        elif (
            self._state_names is not None and isinstance(labeling, list | tuple) and len(labeling) == self.num_variables
        ):
            labeling = [
                label if isinstance(label, Real | np.bool_) else self.label_index(variable, label)
                for variable, label in enumerate(labeling)
            ]
        return _checks.checked_labeling(labeling, self._label_counts)

    def _store_function(self, function: Function, order: int, count: int) -> tuple[Kind, Array]:
        """Store a function for `count` factors. Returns their kind, and where each one's parameters lie."""
        # Exact types only: a subclass may compute other costs.
        if type(function) is Potts:
            kind = Kind.POTTS
            parameters = (function.weight, function.equal)
        elif type(function) is TruncatedLinear:
            kind = Kind.LINEAR
            parameters = (function.weight, function.cap)
        elif type(function) is TruncatedQuadratic:
            kind = Kind.QUADRATIC
            parameters = (function.weight, function.cap)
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
        """Validate and store the tables of these factors. Returns their kind, and where each one's table lies."""
        count, order = scopes.shape
        tables = _cost_array(given, self.num_factors)
        one_each = stacked and tables.ndim == order + 1
        if one_each and len(tables) != count:
            raise ModelError(f"{count} scopes came with {len(tables)} tables; give one each, or one for all")
        shape = tables.shape[1:] if one_each else tables.shape
        needed = self._label_counts[scopes]
        misfits = np.flatnonzero(len(shape) != order or (needed != shape).any(axis=1))
        if len(misfits):
            row = misfits[0]
            raise ModelError(
                f"factor {self.num_factors + row} on variables {tuple(scopes[row].tolist())} needs a table of shape "
                f"{tuple(needed[row].tolist())}, not {shape}"
            )
        stride = tables.size // count if one_each else 0
        if (bad := _checks.first_bad_cost(tables)) is not None:
            row = bad // stride if one_each else 0
            raise _checks.bad_cost_error(f"factor {self.num_factors + row}", tables.flat[bad])
        kind = Kind.TABLE32 if tables.dtype == np.float32 else Kind.TABLE
        _checks.check_order(kind, order, self.num_factors)
        pool = self._columns["values32" if kind == Kind.TABLE32 else "values"]
        function_at = pool.size + stride * np.arange(count)
        pool.append(tables.ravel())
        return kind, function_at


def _numbers_for_names(given: Any, index_of: Callable[[Hashable], int], names: Names) -> Any:
    """Replace each name in nested sequences by its number. A tuple is a name if some variable has it."""
    if isinstance(given, Real | np.bool_ | range) or (isinstance(given, np.ndarray) and given.dtype.kind in "iubf"):
        return given
    if isinstance(given, list | np.ndarray) or (isinstance(given, tuple) and given not in names):
        return [_numbers_for_names(item, index_of, names) for item in given]
    return index_of(given) if isinstance(given, Hashable) else given


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _cost_array(given: ArrayLike, factor: int) -> Array:
    """Copy costs into a C-order array of float32 or float64."""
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
