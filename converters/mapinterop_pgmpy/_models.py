"""Between pgmpy's model objects and a FactorGraph."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mapinterop import ConversionWarning, FactorGraph, MapinteropWarning, ModelError, OptionError
from mapinterop.plugin import Array, as_weights, bayesian_children
from mapinterop_pgmpy._library import pgmpy


def from_pgmpy(model: Any, *, values: str = "weights") -> FactorGraph:
    """A discrete Bayesian or Markov network, factor graph, junction tree or cluster graph, with its names.

    `values` says what the tables hold: "weights" (probabilities), "logs" of those, or "energies" ("costs") to minimise.
    """
    models, discrete = pgmpy("models"), pgmpy("factors.discrete").DiscreteFactor
    if isinstance(model, models.DiscreteBayesianNetwork):
        nodes, tables = list(model.nodes()), list(model.get_cpds())
    elif isinstance(model, models.DiscreteMarkovNetwork | models.FactorGraph):
        nodes, tables = [node for node in model.nodes() if not isinstance(node, discrete)], list(model.get_factors())
    elif isinstance(model, models.ClusterGraph):
        nodes, tables = [variable for cluster in model.nodes() for variable in cluster], list(model.get_factors())
    else:
        raise ModelError(
            f"a {type(model).__name__} is not a discrete, static pgmpy model; discretise a continuous one, "
            "and unroll a dynamic one into a DiscreteBayesianNetwork"
        )
    states: dict[Hashable, list[Hashable]] = {}
    for table in tables:
        if not isinstance(table, discrete):
            raise ModelError(f"a {type(table).__name__} is not a table of discrete states; use TabularCPD")
        for variable in table.variables:
            states.setdefault(variable, list(table.state_names[variable]))
    is_bayesian = isinstance(model, models.DiscreteBayesianNetwork)
    if is_bayesian:
        _check_conditionals(model, tables)
        if values == "weights" and (reason := why_unnormalised(model)):
            warnings.warn(reason, MapinteropWarning, stacklevel=2)
    for node in nodes:
        if node not in states:
            raise ModelError(f"no factor says how many states {node!r} has; give it one, of ones if need be")

    names = list(dict.fromkeys([*nodes, *states]))
    number = {name: index for index, name in enumerate(names)}
    graph = FactorGraph(
        [len(states[name]) for name in names], variable_names=names, state_names=[states[n] for n in names]
    )
    for table in tables:
        graph.add_factor([number[variable] for variable in table.variables], costs_of(table, states, values))
    children = [number[table.variable] for table in tables] if is_bayesian and values == "weights" else None
    return FactorGraph.from_arrays(graph.arrays, variable_names=names, state_names=graph.state_names, children=children)


def why_unnormalised(model: Any) -> str | None:
    """As pgmpy's `check_model` judges a Bayesian network, which takes quadratic time."""
    discrete, is_bayesian = pgmpy("factors.discrete"), isinstance(model, pgmpy("models").DiscreteBayesianNetwork)
    for table in model.get_cpds() if is_bayesian else ():
        if isinstance(table, discrete.TabularCPD) and not np.allclose(_values_of(table).sum(axis=0), 1, atol=0.01):
            return f"a column of the CPD of {table.variable!r} does not sum to 1; it needs a row for each of its states"
    return None


def _values_of(factor: Any) -> Array:
    given = factor.values
    return np.asarray(given.detach().cpu().numpy() if hasattr(given, "detach") else given, np.float64)


def _check_conditionals(model: Any, tables: list[Any]) -> None:
    parents = {table.variable: set(table.variables[1:]) for table in tables}
    for node in model.nodes():
        if parents.get(node) != set(model.predecessors(node)):
            raise ModelError(f"{node!r} needs a CPD whose evidence is its parents, {list(model.predecessors(node))}")


def costs_of(factor: Any, states: Any, values: str = "weights") -> Array:
    """The factor's table as costs, with each variable's states in the order of `states[variable]`."""
    if values not in ("weights", "logs", "costs", "energies"):
        raise OptionError(f"values must be weights, logs, or energies (costs), not {values!r}")
    table = _values_of(factor)
    for axis, variable in enumerate(factor.variables):
        own, wanted = list(factor.state_names[variable]), list(states[variable])
        if len(own) != table.shape[axis] or len(own) != len(wanted) or set(own) != set(wanted):
            raise ModelError(
                f"the factor on {factor.variables} has {table.shape[axis]} states of {variable!r}, named {own}, "
                f"where {wanted} are expected; give all factors the same state names"
            )
        table = table if own == wanted else table.take([own.index(state) for state in wanted], axis)
    with np.errstate(divide="ignore", invalid="ignore"):
        costs = 0.0 - np.log(table) if values == "weights" else 0.0 - table if values == "logs" else table
    if not (costs > -np.inf).all():
        raise ModelError(
            f"the factor on {factor.variables} has the value {table[~(costs > -np.inf)].flat[0]}, which is not valid "
            f"among {values}; if its values are energies, pass values='energies'"
        )
    return np.asarray(costs)


def to_pgmpy(model: FactorGraph, kind: str | None = None) -> Any:
    """A pgmpy model of the `kind` "markov", "factor_graph" or "bayesian"; by default Bayesian if it came as one.

    Without names, variables and states are numbers. Factors on the same variables are multiplied into one.
    """
    kind = kind or ("markov" if model.children is None else "bayesian")
    if kind not in ("markov", "factor_graph", "bayesian"):
        raise OptionError(f"kind must be markov, factor_graph or bayesian, not {kind!r}")
    models, discrete = pgmpy("models"), pgmpy("factors.discrete")
    names = model.variable_names or range(model.num_variables)
    states = model.state_names or [range(count) for count in model.label_counts]

    def named(scope: Sequence[int]) -> tuple[list[Hashable], dict[Hashable, list[Hashable]]]:
        return [names[v] for v in scope], {names[v]: list(states[v]) for v in scope}

    if kind == "bayesian":
        network, tables = models.DiscreteBayesianNetwork(), []
        network.add_nodes_from(names)
        for factor, child in enumerate(bayesian_children(model).tolist()):
            scope = model.scope(factor)
            table = np.moveaxis(np.exp(-model.table(factor).astype(np.float64)), scope.index(child), 0)
            (name, *parents), state_names = named([child, *(v for v in scope if v != child)])
            network.add_edges_from([(parent, name) for parent in parents])
            rows = table.reshape(len(table), -1)
            tables.append(
                discrete.TabularCPD(name, len(table), rows, parents or None, list(table.shape[1:]) or None, state_names)
            )
        network.add_cpds(*tables)
        return network

    network = models.DiscreteMarkovNetwork() if kind == "markov" else models.FactorGraph()
    network.add_nodes_from(names)
    for scope, weights in _merged_weights(model).items():
        variables, state_names = named(scope)
        table = discrete.DiscreteFactor(variables, weights.shape, weights, state_names)
        network.add_edges_from(
            itertools.combinations(variables, 2) if kind == "markov" else [(v, table) for v in variables]
        )
        network.add_factors(table)
    return network


def _merged_weights(model: FactorGraph) -> dict[tuple[int, ...], Array]:
    """pgmpy counts equal factors once, has no constants, and wants every variable in a factor."""
    costs: dict[tuple[int, ...], Array] = {}
    for factor in range(model.num_factors if model.num_variables else 0):
        scope, table = model.scope(factor), model.table(factor).astype(np.float64)
        key = tuple(sorted(scope)) or (0,)
        costs[key] = costs.get(key, np.zeros(model.label_counts[list(key)])) + table.transpose(np.argsort(scope))
    for variable in sorted(set(range(model.num_variables)).difference(*costs)):
        costs[variable,] = np.zeros(model.label_counts[variable])
    weights, dropped = {}, 0.0
    for scope, table in costs.items():
        try:
            weights[scope], shift = as_weights(table)
        except ModelError as error:
            raise ModelError(f"the table on variables {scope}: {error}") from None
        dropped += shift
    if dropped:
        message = f"tables were rescaled to fit as weights; add {dropped!r} to the energies to get the model's"
        warnings.warn(ConversionWarning(message, dropped), stacklevel=3)
    return weights
