"""Pairwise models as networkx graphs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from mapinterop._errors import ModelError
from mapinterop._functions import Function
from mapinterop._graph import FactorGraph


def to_networkx(model: FactorGraph) -> Any:
    """Turn a pairwise model into a `networkx.Graph` with the same energies.

    The nodes are the variables' names, or else their numbers. A node has `labels` (a count), `costs`, and `states` if
    there are state names. An edge has `costs`, a table or a `Function`, and `scope`, its two nodes in the order of the
    table's axes. Factors on the same variables are summed, and constants go to `graph.graph["constant"]`.

    Raises:
        ModelError: A factor has more than two variables.

    >>> model = FactorGraph([2, 2], variable_names=["a", "b"])
    >>> model.add_factor((0, 1), [[0, 1], [2, 3]])
    >>> to_networkx(model).edges["a", "b"]["costs"].tolist()
    [[0.0, 1.0], [2.0, 3.0]]
    """
    import networkx as nx

    if model.max_order > 2:
        raise ModelError(
            f"a graph holds only pairwise models, and this one has a factor of {model.max_order} variables"
        )
    names = model.variable_names or range(model.num_variables)
    graph = nx.Graph(constant=0.0)
    for variable, count in enumerate(model.label_counts.tolist()):
        states = {} if model.state_names is None else {"states": model.state_names[variable]}
        graph.add_node(names[variable], labels=count, costs=np.zeros(count), **states)
    for factor in range(model.num_factors):
        scope = tuple(names[variable] for variable in model.scope(factor))
        if not scope:
            graph.graph["constant"] += float(model.table(factor))
        elif len(scope) == 1:
            graph.nodes[scope[0]]["costs"] += model.table(factor)
        elif not graph.has_edge(*scope):
            graph.add_edge(*scope, costs=model.function(factor), scope=scope)
        else:
            edge = graph.edges[scope]
            table = model.table(factor).astype(np.float64)
            if edge["scope"] != scope:
                table = table.T
            earlier = edge["costs"]
            if isinstance(earlier, Function):
                earlier = earlier.table(table.shape)
            edge["costs"] = table + earlier
    return graph


def from_networkx(graph: Any, *, costs: str = "costs") -> FactorGraph:
    """Make a model from a networkx graph whose attributes are as `to_networkx` gives them.

    Variables follow the graph's order of nodes. A node needs costs or `labels`, and an edge needs costs. Without a
    `scope`, a table's first axis is a directed edge's source, or else the node that comes first in the graph.

    Args:
        graph: A graph, directed or not.
        costs: The name of the attribute that holds the costs.

    Raises:
        ModelError: A node or an edge lacks its costs, or they do not fit the labels.

    >>> import networkx as nx
    >>> from mapinterop import Potts
    >>> graph = nx.path_graph(3)
    >>> nx.set_node_attributes(graph, [0.0, 1.0], "costs")
    >>> nx.set_edge_attributes(graph, Potts(5), "costs")
    >>> from_networkx(graph).energy([0, 1, 1])
    7.0
    """
    nodes = graph.nodes(data=True)
    number: dict[Hashable, int] = {node: index for index, node in enumerate(graph)}
    for node, data in nodes:
        if "labels" not in data and np.ndim(data.get(costs)) != 1:
            raise ModelError(f"node {node!r} needs the attribute {costs!r} with a cost per label, or a count 'labels'")
    counts = [data["labels"] if "labels" in data else len(data[costs]) for _, data in nodes]
    has_states = any("states" in data for _, data in nodes)
    model = FactorGraph(
        counts,
        variable_names=None if list(number) == list(number.values()) else list(number),
        state_names=[data.get("states", range(counts[number[node]])) for node, data in nodes] if has_states else None,
    )
    factors = [((node,), data[costs]) for node, data in nodes if costs in data]
    for u, v, data in graph.edges(data=True):
        if costs not in data or set(data.get("scope", (u, v))) != {u, v}:
            raise ModelError(f"edge {(u, v)!r} needs the attribute {costs!r}, and any 'scope' must be its two nodes")
        factors.append((data.get("scope", (u, v)), data[costs]))
    for scope, function in factors:
        try:
            model.add_factor([number[node] for node in scope], function)
        except ModelError as error:
            raise ModelError(f"at {scope!r}: {error}") from None
    if graph.graph.get("constant"):
        model.add_factor((), graph.graph["constant"])
    return model
