"""From a problem and an order of visits to the arrays of `_layout`."""

from __future__ import annotations

import warnings
from typing import Annotated, Any, NamedTuple

import numpy as np

from _mapinterop_runtime.kernels import kernel
from _mapinterop_runtime.signatures import Int32s, Int64s
from mapinterop import MapinteropWarning, OptionError
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.functions import LARGEST_COST, EdgeFunctions
from mapinterop_solvers._dual.layout import (
    CLIQUE,
    EDGE,
    LINK,
    NODE,
    SCRATCH_ROOMS,
    SLOT,
    TABLE,
    Packed,
    Scratch,
    aligned_zeros,
)
from mapinterop_solvers._dual.problem import Problem, ragged_range

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)

_TOO_SMALL_FOR_SINGLE = 2**15  # labels and table entries; such a solve is over before float32 pays for its end game
_LARGEST_PROMOTION = 2**31  # bytes of float64 tables and messages


class Arrangement(NamedTuple):
    """What comes where in memory. `first_is_u` is by the problem's edges; u's labels go along the lanes."""

    variables: Array  # by node
    edges: Array
    cliques: Array
    first_is_u: Array
    messages_by_node: bool = False  # each node's messages together, in the order of its links; or else by factor


def lanes_for(problem: Problem) -> int:
    """Few labels get narrow vectors: a quarter of the memory, and far less shuffling."""
    return 4 if np.count_nonzero(problem.label_counts > 4) <= len(problem.label_counts) // 20 else 16


def inverse(permutation: Array) -> Array:
    places = np.empty(len(permutation), np.int32)
    places[permutation] = np.arange(len(permutation))
    return places


class Packing:
    """`packed` is what kernels take; the rest leads back to the model."""

    def __init__(
        self, problem: Problem, arrangement: Arrangement, dtype: np.dtype[Any] | None, prefers_tables: bool = False
    ) -> None:
        self.constant, self.variables = problem.constant, arrangement.variables
        self.node_of = inverse(arrangement.variables)
        self.edge_factors = problem.edges.factors[arrangement.edges]
        self.clique_factors = problem.cliques.factors[arrangement.cliques]
        lanes = lanes_for(problem)
        labels = problem.label_counts[self.variables]
        vectors = (labels + lanes - 1) // lanes
        nodes = np.zeros(len(labels) + 1, NODE)
        nodes["at"], nodes["labels"][:-1] = lanes * offsets_of(vectors), labels

        edges, edge_messages = self._edge_records(problem, arrangement, vectors)
        cliques, slots = self._clique_records(problem, arrangement.cliques, vectors, edge_messages)
        if int(slots["message"][-1]) >= 2**32 - 1 or 2 * len(edges) + len(slots) >= 2**31:
            raise OptionError("the model has more than 2**31 factor ends or 2**32 message vectors; split it")
        functions = EdgeFunctions(
            problem, edges, arrangement.edges, arrangement.first_is_u[arrangement.edges], lanes, prefers_tables
        )

        message_size = int(slots["message"][-1]) * lanes
        if dtype is None:
            dtype = DOUBLE if message_size + functions.entries < _TOO_SMALL_FOR_SINGLE else SINGLE
            asked = False
        else:
            asked = True
        tables, self.largest_cost = _tables_in_range(problem, functions, dtype, asked)
        promotable = tables.dtype == SINGLE and 8 * (functions.entries + message_size) <= _LARGEST_PROMOTION
        self._functions = functions if promotable else None
        del functions

        unaries = aligned_zeros(nodes["at"][-1], DOUBLE)
        unaries[:] = np.inf
        self._label_counts = problem.label_counts
        unaries[self._label_places(nodes)] = _capped(problem.unaries)
        links = _links(nodes, edges, cliques, slots, vectors)
        if arrangement.messages_by_node:
            _gather_messages(nodes, links, slots, vectors)
        most_terms = np.diff(nodes["links"]).max(initial=0) + cliques["order"].max(initial=0) + 4
        only_tables = len(cliques) == 0 and (edges["form"] == TABLE).all()
        self.packed = Packed(
            lanes=(True,) * lanes,
            nodes=nodes,
            links=links,
            edges=edges,
            tables=tables,
            unaries=unaries,
            beliefs=aligned_copy(unaries, tables.dtype),
            messages=aligned_zeros(message_size, tables.dtype),
            slack=float(most_terms) * 2.0**-53,
            has_bands=None if only_tables else True,
            cliques=None if only_tables else cliques,
            slots=None if only_tables else slots,
            clique_tables=None if only_tables else _capped(problem.cliques.tables),
        )

    @property
    def can_promote(self) -> bool:
        return self._functions is not None

    def promote(self) -> None:
        """Go on in float64, with tables made anew from the model's own costs."""
        assert self._functions is not None
        p = self.packed
        self.packed = p._replace(
            tables=self._functions.tables(DOUBLE)[0],
            beliefs=aligned_copy(p.beliefs, DOUBLE),
            messages=aligned_copy(p.messages, DOUBLE),
        )
        self._functions = None

    def scratch(self) -> Scratch:
        p, lanes = self.packed, len(self.packed.lanes)
        room = int(np.diff(p.nodes["at"]).max(initial=0)) + lanes
        reals = 2 * room
        if len(self.clique_factors):
            cliques, slots = p.cliques, p.slots
            reals += lanes * int(np.diff(slots["room"][np.append(cliques["slots"], -1)].astype(np.int64)).max())
            with np.errstate(over="ignore"):
                sizes = np.multiply.reduceat(p.nodes["labels"][slots["node"][:-1]].astype(float), cliques["slots"])
            reals += int(sizes[~cliques["potts"]].max(initial=0))
        return Scratch(aligned_zeros(SCRATCH_ROOMS * room, p.tables.dtype), aligned_zeros(reals, DOUBLE))

    def by_variable(self, padded: Array) -> Array:
        """Values that lie like the beliefs, without the padding and in the model's order of variables."""
        return np.asarray(padded[self._label_places(self.packed.nodes)], np.float64)

    def _label_places(self, nodes: Array) -> Array:
        return ragged_range(nodes["at"][self.node_of], self._label_counts)

    def _edge_records(self, problem: Problem, arrangement: Arrangement, vectors: Array) -> tuple[Array, int]:
        order = arrangement.edges
        first, second = self.node_of[problem.edges.first[order]], self.node_of[problem.edges.second[order]]
        first_is_u = arrangement.first_is_u[order]
        edges = np.zeros(len(order), EDGE)
        edges["u"], edges["v"] = np.where(first_is_u, first, second), np.where(first_is_u, second, first)
        message_at = offsets_of(vectors[first] + vectors[second])
        edges["message"] = message_at[:-1]
        return edges, int(message_at[-1])

    def _clique_records(
        self, problem: Problem, order: Array, vectors: Array, first_message: int
    ) -> tuple[Array, Array]:
        """There is one more slot than the cliques have, to end the last message."""
        source = problem.cliques
        orders = np.diff(source.scope_at)[order]
        variables = source.variables[ragged_range(source.scope_at[order], orders)]
        cliques, slots = np.zeros(len(order), CLIQUE), np.zeros(len(variables) + 1, SLOT)
        cliques["table"], cliques["potts"] = source.at[order], source.potts[order]
        cliques["slots"], cliques["order"] = offsets_of(orders)[:-1], orders
        slots["node"][:-1], slots["clique"][:-1] = self.node_of[variables], np.repeat(np.arange(len(order)), orders)
        slots["message"] = slots["room"] = np.minimum(
            first_message + offsets_of(vectors[slots["node"][:-1]]), 2**32 - 1
        )
        starts, which = np.unique(cliques["table"], return_inverse=True)
        cliques["hard"] = np.logical_or.reduceat(source.tables == np.inf, starts)[which]
        return cliques, slots


def aligned_copy(values: Array, dtype: np.dtype[Any]) -> Array:
    copy = aligned_zeros(len(values), dtype)
    copy[:] = values
    return copy


def _capped(costs: Array) -> Array:
    return np.where(costs == np.inf, costs, np.minimum(costs, LARGEST_COST[DOUBLE]))


def _tables_in_range(
    problem: Problem, functions: EdgeFunctions, dtype: np.dtype[Any], asked: bool
) -> tuple[Array, float]:
    """The edges' tables, in float64 if float32 cannot hold the costs, and the largest size of a finite cost."""
    tables, least, largest = functions.tables(dtype)
    for costs in (problem.unaries, problem.cliques.tables):
        least, largest = min(least, costs.min(initial=0)), max(largest, costs.max(initial=0, where=costs < np.inf))
    if least < -LARGEST_COST[DOUBLE]:
        raise OptionError(f"a cost of {least:g} would overflow in sums; scale the costs down")
    largest = float(max(largest, -least))
    if dtype == SINGLE and largest >= LARGEST_COST[SINGLE]:
        if asked:
            message = "some costs are too large for float32, so the kernels use float64"
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        del tables
        tables = functions.tables(DOUBLE)[0]
    return tables, largest


def _gather_messages(nodes: Array, links: Array, slots: Array, vectors: Array) -> None:
    links["message"] = offsets_of(np.repeat(vectors, np.diff(nodes["links"])))[:-1]
    of_cliques = links[links["end"] < 0]
    slots["message"][~of_cliques["end"]] = of_cliques["message"]


def _links(nodes: Array, edges: Array, cliques: Array, slots: Array, vectors: Array) -> Array:
    """Each node's links, sorted by `other`; sets where they start in `nodes`."""
    slot_nodes = slots["node"][:-1]
    degrees = sum(np.bincount(ends, minlength=len(nodes) - 1) for ends in (edges["u"], edges["v"], slot_nodes))
    nodes["links"] = offsets_of(np.asarray(degrees))
    earliest, latest = (
        np.repeat(extreme.reduceat(slot_nodes, cliques["slots"]), cliques["order"])
        for extreme in (np.minimum, np.maximum)
    )
    slot_others = np.where(slot_nodes == earliest, latest, np.where(slot_nodes == latest, earliest, slot_nodes))
    others = np.concatenate([np.column_stack([edges["v"], edges["u"]]).ravel(), slot_others])
    links = np.empty(len(others), LINK)
    _place_links(np.argsort(others, kind="stable"), others, edges, slots, vectors, nodes["links"].copy(), links)
    return links


@kernel
def _place_links(
    order: Int64s,
    others: Int32s,
    edges: Annotated[Array, EDGE],
    slots: Annotated[Array, SLOT],
    vectors: Int64s,
    free: Int32s,
    links: Annotated[Array, LINK],
) -> None:
    for place in range(len(order)):
        end = order[place]
        if end < 2 * len(edges):
            edge = edges[end >> 1]
            node, message = (edge.v, edge.message + vectors[edge.u]) if end & 1 else (edge.u, np.int64(edge.message))
            code = end
        else:
            slot = slots[end - 2 * len(edges)]
            node, message, code = slot.node, np.int64(slot.message), ~(end - 2 * len(edges))
        link = links[free[node]]
        link.message, link.other, link.end = message, others[end], code
        free[node] += 1
