"""The min-marginals of factors, worked out from the messages when somebody asks."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from _mapinterop_runtime.indices import inverse
from mapinterop import FactorGraph
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.warm_start import Messages, factors_by_link


class FactorBeliefs:
    """Gives a factor's min-marginals when it is called with its number.

    Factors on the same variables count as one. Variables with one possible label are no part of any.
    """

    _factor_weights: Array | None = None  # Results that were pickled without them get this default.

    def __init__(
        self, model: FactorGraph, state: Messages, beliefs: Array, weights: Array, factor_weights: Array | None
    ) -> None:
        """`beliefs` and `weights` are in the order of the variables. Any `factor_weights` take the latter's place."""
        self._factor_weights = factor_weights
        self._model = model
        self._state = state
        self._beliefs = beliefs
        self._weights = weights

    def __call__(self, factor: int) -> Array:
        scope = self._model.scope(factor)
        free = self._free(scope)
        table = np.zeros(self._model.label_counts[list(scope)])
        for variable in scope:
            table += _along(self._belief(variable), [variable], scope)
        if len(free) > 1:
            table += _along(self._coupling(free), free, scope) / self._weight(factor, free[0])
        least = table.min()
        return table - least if least < np.inf else table

    def _weight(self, factor: int, variable: int) -> float:
        if self._factor_weights is None:
            return float(self._weights[variable])
        constants_before = np.count_nonzero(np.diff(self._model.arrays.scope_at)[:factor] == 0)
        return float(self._factor_weights[factor - constants_before])

    def _coupling(self, free: list[int]) -> Array:
        """Add up the costs of the factors on just these variables, less their messages."""
        model = self._model
        (slots_at, owners) = self._factors_by_variable
        total = np.zeros(model.label_counts[free])
        for factor in owners[slots_at[free[0]] : slots_at[free[0] + 1]].tolist():
            scope = model.scope(factor)
            if set(own := self._free(scope)) == set(free):
                cell = tuple(slice(None) if v in own else int(self._belief(v).argmin()) for v in scope)
                total += _along(model.table(factor)[cell], own, free)
                for variable in own:
                    total -= _along(self._message(factor, variable), [variable], free)
        return total

    def _message(self, factor: int, variable: int) -> Array:
        """Give the factor's message to the variable, in the model's units."""
        state = self._state
        (node_of, link_factors) = self._links
        first, end = state.nodes["links"][node_of[variable] : node_of[variable] + 2]
        message = np.zeros(self._model.label_counts[variable])
        for link in first + np.flatnonzero(link_factors[first:end] == factor):
            message += state.messages[int(state.links["message"][link]) * state.lanes :][: len(message)]
        return state.unit * message

    def _belief(self, variable: int) -> Array:
        return self._beliefs[self._label_at[variable] : self._label_at[variable + 1]]

    def _free(self, scope: tuple[int, ...]) -> list[int]:
        """List the variables of a scope that have more than one possible label."""
        return [variable for variable in scope if np.isfinite(self._belief(variable)).sum() > 1]

    @cached_property
    def _label_at(self) -> Array:
        return offsets_of(self._model.label_counts)

    @cached_property
    def _factors_by_variable(self) -> tuple[Array, Array]:
        arrays = self._model.arrays
        owners = np.repeat(np.arange(len(arrays.kinds)), np.diff(arrays.scope_at))
        degrees = np.bincount(arrays.variables, minlength=len(arrays.label_counts))
        return offsets_of(degrees), owners[np.argsort(arrays.variables, kind="stable")]

    @cached_property
    def _links(self) -> tuple[Array, Array]:
        """Each variable's node, and each link's factor. A solver's numbers leave out the constant factors."""
        with_variables = np.flatnonzero(np.diff(self._model.arrays.scope_at))
        return inverse(self._state.variables), with_variables[factors_by_link(self._state)]


def _along(table: Array, variables: list[int], scope: tuple[int, ...] | list[int]) -> Array:
    """Give a table on some of the scope's variables an axis for each of them all, so that it broadcasts."""
    axes = [scope.index(variable) for variable in variables]
    return np.expand_dims(table.transpose(np.argsort(axes)), [axis for axis in range(len(scope)) if axis not in axes])
