"""Whether a model is a Bayesian network."""

from __future__ import annotations

import math

import numpy as np

from mapinterop._arrays import Array, Kind
from mapinterop._checks import first_where
from mapinterop._errors import ModelError
from mapinterop._graph import FactorGraph


def bayesian_children(model: FactorGraph, tolerance: float = 0.01) -> Array:
    """Find the variable that each factor is the conditional table of.

    A variable in only one factor must be a leaf and that factor's child, so the network is peeled from its leaves.

    Args:
        model: Any model.
        tolerance: By how much a conditional distribution's sum may differ from 1.

    Raises:
        ModelError: The model is no Bayesian network. The message says why.
    """
    arrays = model.arrays
    if model.num_factors != model.num_variables or (np.diff(arrays.scope_at) == 0).any():
        raise _refusal("it does not have exactly one factor for each variable")
    scopes = [scope.tolist() for scope in np.split(arrays.variables, arrays.scope_at[1:])[:-1]]
    factors_of: list[set[int]] = [set() for _ in scopes]
    for factor, scope in enumerate(scopes):
        for variable in scope:
            factors_of[variable].add(factor)
    children = np.full(model.num_factors, -1)
    leaves = [variable for variable, factors in enumerate(factors_of) if len(factors) == 1]
    while leaves:
        leaf = leaves.pop()
        if not factors_of[leaf]:
            raise _refusal(f"variable {leaf} has no conditional table")
        factor = factors_of[leaf].pop()
        children[factor] = leaf
        for parent in set(scopes[factor]) - {leaf}:
            factors_of[parent].discard(factor)
            if len(factors_of[parent]) == 1:
                leaves.append(parent)
    childless = first_where(children < 0)
    if childless is not None:
        raise _refusal(f"some variable of factor {childless} is its own ancestor, or has two tables")

    from mapinterop._rules.noisy_max import NoisyMax

    is_noisy_max = np.zeros(model.num_factors, bool)
    for factor in np.flatnonzero(arrays.kinds == Kind.CUSTOM).tolist():
        rule = arrays.custom[arrays.function_at[factor]]
        if type(rule) is NoisyMax and scopes[factor][0] == children[factor]:
            # Every row of its table sums to the product of its causes' sums, so it needs no table here.
            sums = [rows.sum(axis=1) for rows in (rule.leak[None], *rule.effects)]
            is_noisy_max[factor] = all(abs(math.prod(map(pick, sums)) - 1) <= tolerance for pick in (np.min, np.max))

    for batch in arrays.batches(np.flatnonzero(~is_noisy_max)):
        with np.errstate(over="ignore"):
            weights = np.exp(-arrays.tables(batch).astype(np.float64))
        for axis in range(len(batch.shape)):
            rows = batch.scopes[:, axis] == children[batch.factors]
            errors = np.abs(weights[rows].sum(axis=1 + axis) - 1).max(axis=tuple(range(1, len(batch.shape))), initial=0)
            row = first_where(errors > tolerance)
            if row is not None:
                factor = batch.factors[rows][row]
                raise _refusal(f"the weights of factor {factor} do not sum to 1 over variable {children[factor]}")
    return children


def _refusal(reason: str) -> ModelError:
    return ModelError(f"the model is no Bayesian network: {reason}; write it as a Markov network")
