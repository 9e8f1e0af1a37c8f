"""The graphical model, and its files."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import mapinterop as mi
from mapinterop.plugin import Array, FactorArrays, Kind
from mapinterop_opengm._api import store
from mapinterop_opengm._api.errors import OpenGMError, as_opengm_errors
from mapinterop_opengm._api.factors import Factor
from mapinterop_opengm._api.functions import PottsFunctionVector
from mapinterop_opengm._api.goals import Goal
from mapinterop_opengm._api.structure import Structure
from mapinterop_opengm._api.subsets import FactorSubset
from mapinterop_opengm._api.vectors import FidVector, FunctionIdentifier, indices_below, whole_numbers
from mapinterop_opengm._model_classes import best_unary_labels


class GraphicalModel(Structure):
    """Functions, and factors that use them. Values are summed by an "adder" and multiplied by a "multiplier"."""

    factorClass = Factor
    _arrays: FactorArrays | None = None

    def __init__(
        self, numberOfLabels: ArrayLike = (), operator: str = "adder", reserveNumFactorsPerVariable: int = 0
    ) -> None:
        if operator not in ("adder", "multiplier"):
            raise OpenGMError(f"operator must be 'adder' or 'multiplier', not {operator!r}")
        self.operator = operator
        self.assign(numberOfLabels)

    def assign(self, numberOfLabels: ArrayLike) -> None:
        """Start afresh with these variables."""
        with as_opengm_errors():
            self._graph = mi.FactorGraph(whole_numbers(numberOfLabels, "label counts"))
        self._factors = store.Factors(self._graph.label_counts, store.Functions())
        self._arrays = None

    def addFunction(self, function: Any) -> FunctionIdentifier:
        """The function is copied."""
        return FunctionIdentifier(*self._factors.functions.add(function))

    def addFunctions(self, functions: Any) -> FidVector:
        """Those along an array's first axis, or those of any sequence."""
        own = self._factors.functions
        if isinstance(functions, np.ndarray) and functions.dtype != object:
            rows = own.add_rows(
                Kind.TABLE, store.EXPLICIT, functions.shape[1:], functions.astype(np.float64, copy=False)
            )
        elif isinstance(functions, PottsFunctionVector) and functions.rows is not None:
            rows = own.add_rows(Kind.POTTS, store.POTTS, functions.rows[:, :2], functions.rows[:, [3, 2]])
        else:
            rows = np.array([own.add(function) for function in functions], np.int64).reshape(-1, 3)
        return FidVector.of_rows(rows)

    def addFactor(self, fid: int, variableIndices: Any, finalze: bool = True) -> int:
        is_plain = isinstance(variableIndices, list | tuple) and all(type(v) is int for v in variableIndices)
        scope = list(variableIndices) if is_plain else whole_numbers(variableIndices, "a scope").ravel().tolist()
        self._factors.add_one(self._number(fid), scope)
        return self.numberOfFactors - 1

    def addFactors(self, fids: int | Sequence[int], variableIndices: Any, finalize: bool = True) -> int:
        """One id for all or one each, and a scope or a single variable each. Returns the index of the last factor."""
        orders, variables = _scopes(variableIndices)
        is_listed = np.iterable(fids) and not hasattr(fids, "__array__")
        numbers = whole_numbers(list(map(self._number, fids)) if is_listed else fids, "function ids").ravel()  # type: ignore[arg-type]
        if isinstance(fids, FunctionIdentifier | FidVector) and (numbers < 0).any():
            numbers = np.array(list(map(self._number, fids if isinstance(fids, FidVector) else [fids])))
        if len(numbers) not in (1, len(orders)):
            raise OpenGMError(
                f"{len(orders)} scopes came with {len(numbers)} function ids; give one each, or one for all"
            )
        self._factors.add(np.broadcast_to(numbers, orders.shape), orders, variables)
        return self.numberOfFactors - 1

    def _number(self, fid: Any) -> int:
        if not isinstance(fid, Integral):
            raise OpenGMError(f"there is no function {fid!r}; use an id from addFunction")
        if isinstance(fid, FunctionIdentifier) and fid < 0:
            records = self._factors.functions.records.all
            found = np.flatnonzero((records["type"] == fid.functionType) & (records["index"] == fid.functionIndex))
            return int(found[0]) if len(found) else -1
        return int(fid)

    def finalize(self) -> None:
        """Nothing needs doing here, nor in the three methods below."""

    def reserveFactors(self, count: int = 0, numberOfFactors: int = 0) -> None: ...

    def reserveFunctions(
        self, count: int = 0, kind: str = "explicit", numberOfFunctions: int = 0, functionTypeName: str = "explicit"
    ) -> None: ...

    def reserveFactorsVarialbeIndices(self, size: int) -> None: ...

    def evaluate(self, labels: ArrayLike) -> float:
        return self._total(self._values_at(self._labeling(labels)))

    def _snapshot(self) -> FactorArrays:
        """Give the values as they are, -inf included. It is the same object until a factor is added."""
        if self._arrays is None or len(self._arrays.kinds) != self.numberOfFactors:
            self._arrays = self._factors.as_arrays(None)
        return self._arrays

    def _values_at(self, labeling: Array, factors: Array | None = None) -> Array:
        """By factor, with the operator's neutral number for those that are not asked for."""
        arrays, values = self._snapshot(), np.full(self.numberOfFactors, float(self.operator != "adder"))
        for kind, members, scopes in arrays.by_order(factors):
            values[members] = arrays.costs(kind, members, scopes, labeling[scopes])
        return values

    def _total(self, values: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(values.sum() if self.operator == "adder" else values.prod())

    def moveLocalOpt(self, accumulator: str = "minimizer") -> Array:
        """Each variable's best label by its unary factors alone; 0 if it has none."""
        return best_unary_labels(Goal.of(self.operator, accumulator).costs_of(self)).astype(np.uint64)

    def factorSubset(self, factorIndices: Any = None, order: int | None = None) -> FactorSubset:
        subset = FactorSubset(self, factorIndices)
        return subset if order is None else FactorSubset(self, subset.factorsWithOrder(order))

    def fixVariables(self, variableIndices: Any, labels: Any) -> tuple[GraphicalModel, Array]:
        """The model of the other variables, with the same values, and those variables."""
        factors, fixed = self._factors, indices_below(self.numberOfVariables, variableIndices, "variable indices")
        given, labeling = whole_numbers(labels, "labels").ravel(), np.zeros(self.numberOfVariables, np.int64)
        if len(given) != len(fixed):
            raise OpenGMError(f"{len(fixed)} variables came with {len(given)} labels; give one each")
        labeling[fixed], is_free = given, np.ones(len(labeling), bool)
        is_free[fixed], labeling = False, self._labeling(labeling)
        rest = GraphicalModel(factors.label_counts[is_free], self.operator)
        rest._factors.functions = copy.deepcopy(factors.functions)
        stays = is_free[factors.variables.all]
        orders, numbers = np.bincount(factors.owners[stays], minlength=self.numberOfFactors), factors.numbers.all.copy()
        for index in np.flatnonzero((orders > 0) & (orders < factors.orders)).tolist():
            cell = tuple(slice(None) if is_free[v] else labeling[v] for v in factors.scope(index))
            numbers[index] = rest.addFunction(self[index]._table()[cell])
        rest._factors.add(
            numbers[orders > 0], orders[orders > 0], (np.cumsum(is_free) - 1)[factors.variables.all[stays]]
        )
        rest.addFactor(rest.addFunction(self._total(self._values_at(labeling, np.flatnonzero(orders == 0)))), [])
        return rest, np.flatnonzero(is_free).astype(np.uint64)

    def toFactorGraph(self, transform: Callable[[Array], Array] | None = None) -> mi.FactorGraph:
        """The values as they are, or each put through `transform`, as the costs of a `mapinterop.FactorGraph`."""
        if transform is not None:
            return mi.FactorGraph.from_arrays(self._factors.as_arrays(transform))
        if self._graph.num_factors != self.numberOfFactors:
            if self._factors.functions.has_minus_infinity:
                raise OpenGMError(
                    "a model with the value -inf can be solved, but is no sum of costs to save or to hand on; "
                    "give it a very low number in place of -inf, or call toFactorGraph(numpy.negative)"
                )
            self._graph = mi.FactorGraph.from_arrays(self._snapshot())
        return self._graph

    def __call__(self) -> Self:
        """A solver's `gm` is an attribute in OpenGM, but a method in its callbacks."""
        return self

    def __str__(self) -> str:
        lines = [
            f"-number of variables :{self.numberOfVariables}",
            *(f"-number of function(type-{k}){count}" for k, count in enumerate(self._factors.functions.counts)),
            f"-number of factors :{self.numberOfFactors}",
            f"-max. factor order :{self._factors.orders.max(initial=0)}",
        ]
        return "\n".join(lines)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles that hold the functions and scopes as lists still load."""
        if "_scopes" not in state:
            vars(self).update(state)
            return
        GraphicalModel.__init__(self, state["_counts"], state["operator"])
        self.addFunctions(state["_functions"])
        self.addFactors(state["_ids"], state["_scopes"])

    def _take(self, graph: mi.FactorGraph) -> None:
        self.assign(graph.label_counts)
        arrays, factors = graph.arrays, self._factors
        factors.numbers.extend(factors.functions.take_from(arrays))
        factors.variables.extend(arrays.variables)
        factors.scope_at.extend(arrays.scope_at[1:])


def _scopes(given: Any) -> tuple[Array, Array]:
    """Their orders, and their variables one after the other."""
    given = given if hasattr(given, "__len__") or not np.iterable(given) else list(given)
    try:
        rows = np.asarray(given)
    except ValueError:  # scopes of several orders
        rows = np.asarray(None)
    if rows.dtype == object and np.iterable(given):
        each = [whole_numbers(scope, "a scope").ravel() for scope in given]
        return np.array(list(map(len, each)), np.int64), np.concatenate(each)
    if rows.ndim > 2:
        raise OpenGMError(f"give one row of variable indices per factor, not an array of shape {rows.shape}")
    rows = whole_numbers(rows.reshape(-1, 1) if rows.ndim < 2 else rows, "scopes")
    return np.full(len(rows), rows.shape[1]), rows.ravel()


class _ByOperator(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        is_ours = cls in (AdderModel, MultiplierModel) and isinstance(instance, GraphicalModel)
        return bool(instance.operator == cls._operator) if is_ours else super().__instancecheck__(instance)  # type: ignore[attr-defined]


class _OperatorModel(GraphicalModel, metaclass=_ByOperator):
    _operator: str

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        """From label counts; or from `numberOfVariables, numberOfLabels`. What follows those is of no consequence."""
        given = [*(keywords[name] for name in ("numberOfVariables",) if name in keywords), *arguments]
        given += [keywords[name] for name in ("numberOfLabels",) if name in keywords]
        counts = np.full(given[0], given[1]) if len(given) > 1 and isinstance(given[0], Integral) else [*given, ()][0]
        operator = next((one for one in arguments if isinstance(one, str)), keywords.get("operator", self._operator))
        for name in keywords.keys() - {
            "numberOfVariables",
            "numberOfLabels",
            "operator",
            "reserveNumFactorsPerVariable",
        }:
            raise TypeError(f"GraphicalModel has no argument {name!r}")
        super().__init__(counts, operator)


class AdderModel(_OperatorModel):
    _operator = "adder"


class MultiplierModel(_OperatorModel):
    _operator = "multiplier"


def saveGm(gm: GraphicalModel, f: str | os.PathLike[str], d: str = "gm") -> None:
    mi.write(gm.toFactorGraph(), f, format="opengm", group=None if d == "gm" else d)


def loadGraphicalModel(gm: GraphicalModel, file: str | os.PathLike[str], dataset: str) -> None:
    gm._take(mi.read(file, format="opengm", group=dataset))


def loadGm(f: str | os.PathLike[str], d: str = "gm", operator: str = "adder") -> GraphicalModel:
    gm = GraphicalModel(operator=operator)
    loadGraphicalModel(gm, f, d)
    return gm
