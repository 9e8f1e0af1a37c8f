"""The order and the visits of the rules that update nodes, and how threads share those."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _mapinterop_runtime.indices import inverse, joined, order_by
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum
from _mapinterop_runtime.signatures import Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop import OptionError
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.lowered import LoweredModel
from mapinterop_solvers._models.packed import Packed
from mapinterop_solvers._models.packing import Arrangement, turned
from mapinterop_solvers._schedules.cost_model import SHORTEST_TASK
from mapinterop_solvers._schedules.matchings import greedy_levels, scopes_of
from mapinterop_solvers._schedules.node_tasks import (
    Tasks,
    by_blocks,
    by_lag,
    by_strips,
    clock_of,
)
from mapinterop_solvers._schedules.sends import SHARE, SHARE_AND_BOUND, VISIT, list_sends
from mapinterop_solvers._schedules.stages import cut_levels, team_size

_SHORTEST_PIPELINE = 64 * SHORTEST_TASK  # of an iteration; planning one takes milliseconds
_NARROWEST = 1.5  # nodes in an average wavefront; with fewer, a pipeline has nothing to run side by side
_POOR_SHARING = 1.3  # the time on the threads, over that with none of them idle
_LITTLE_GAIN = 0.75  # the same, over that on one thread


class LinkRanges(NamedTuple):
    """By node. Its links to factors that reach an earlier node end at `after_earlier`; those that reach a later one
    start at `first_later`. A clique can do both.
    """

    first: Array
    first_later: Array
    after_earlier: Array
    end: Array


class Sweep(NamedTuple):
    """A pass in which each node collects over its links from `first` to `end`, and shares its belief out in `parts`."""

    first: Array
    end: Array
    parts: Array
    is_backward: bool = False
    gives_bound: bool = True


class NodeSchedule(NamedTuple):
    visits: Array
    sends: Array
    tasks: Array
    waits: list[list[int]]
    threads: int
    time: float  # of an iteration on one thread
    turn: int  # the visit at which the first pass ends


def check_schedule(name: str) -> str:
    if name not in ("input", "greedy"):
        raise OptionError(f"this solver visits nodes, in input order or by greedy colours; it has no schedule {name!r}")
    return name


def wavefronts(lowered: LoweredModel, levels: Array) -> tuple[Arrangement, Array]:
    """Nodes sorted by their variables' levels, and those levels. The nodes of a level must be independent."""
    edges, cliques, counts = lowered.edges, lowered.cliques, lowered.label_counts
    variables = order_by(levels, len(counts))
    node_of = inverse(variables)
    first, second = node_of[edges.first], node_of[edges.second]
    checkpoint()
    # Tables lie in the order of the backward pass, which has the more arithmetic to do beside its reading.
    edge_order = order_by(np.maximum(first, second), len(counts))
    edge_order = edge_order[order_by(np.minimum(first, second)[edge_order], len(counts))]
    checkpoint()
    clique_order = np.argsort(np.maximum.reduceat(node_of[cliques.variables], cliques.scope_at[:-1]), kind="stable")
    # The larger node goes along the lanes, or else the later one, whose costs rounding then finds in one row.
    longer = counts[edges.first] - counts[edges.second]
    first_is_u = turned(lowered, (longer > 0) | ((longer == 0) & (first > second)))
    return Arrangement(variables, edge_order, clique_order, first_is_u, messages_by_node=True), levels[variables]


def _precedences(lowered: LoweredModel) -> tuple[Array, Array]:
    """The pairs of an earlier and a later variable that the model's order has to keep apart."""
    edges, cliques = lowered.edges, lowered.cliques
    owner = np.repeat(np.arange(len(cliques.at)), np.diff(cliques.scope_at))
    chained, within = cliques.variables[np.lexsort((cliques.variables, owner))], np.diff(owner) == 0
    earlier = np.concatenate([np.minimum(edges.first, edges.second), chained[:-1][within]])
    return earlier, np.concatenate([np.maximum(edges.first, edges.second), chained[1:][within]])


def input_levels(lowered: LoweredModel) -> Array:
    """A variable's is above that of its neighbours of lower index, which gives the result of the model's order."""
    earlier, later = _precedences(lowered)
    order, levels = order_by(later, len(lowered.label_counts)), np.zeros(len(lowered.label_counts), np.int64)
    _raise_levels(earlier[order], later[order], levels)
    return levels


def colours(lowered: LoweredModel) -> Array:
    """Greedy matchings with the roles swapped: nodes of one colour share no factor."""
    orders, variables = scopes_of(lowered)
    factors = np.repeat(np.arange(len(orders)), orders)[order_by(variables, len(lowered.label_counts))]
    count = len(lowered.label_counts)
    return greedy_levels(np.arange(count), offsets_of(np.bincount(variables, minlength=count)), factors, len(orders))


@stored_kernel
def _raise_levels(earlier: Int64s, later: Int64s, levels: Int64s) -> None:
    for k in range(len(later)):
        levels[later[k]] = maximum(levels[later[k]], levels[earlier[k]] + 1)


def node_schedule(
    lowered: LoweredModel,
    arrangement: Arrangement,
    levels: Array,
    p: Packed,
    sweeps_for: Callable[[LinkRanges], list[Sweep]],
    threads: int,
) -> NodeSchedule:
    count, clock = len(levels), clock_of(lowered, arrangement, p)
    nodes, first, end = np.arange(count), p.nodes["links"][:-1], p.nodes["links"][1:]
    links = LinkRanges(first, clock.link_from(nodes, nodes), clock.link_from(nodes, nodes + 1), end)
    passes = [(_visits(sweep), sweep.is_backward) for sweep in sweeps_for(links)]
    checkpoint()

    times = [clock.times(visits) for visits, _ in passes]
    total, is_pairwise = sum(float(some.sum()) for some in times), len(lowered.cliques.at) == 0
    sweeps = []
    for (visits, is_backward), some in zip(passes, times, strict=True):
        checkpoint()
        sweeps.append(Tasks(visits, *cut_levels(levels[::-1] if is_backward else levels, some, threads)))
    is_dense, is_long = is_pairwise and len(p.links) > 16 * count, threads > 1 and total > _SHORTEST_PIPELINE
    if threads > 1 and is_dense:
        sweeps = _sooner(sweeps, [by_blocks(*one, clock, total, threads) for one in passes])
    if is_long and _span_of(sweeps) > _POOR_SHARING * total / threads and count > _NARROWEST * (levels[-1] + 1):
        sweeps = _sooner(sweeps, _pipelines(lowered, arrangement, passes, times, threads) or sweeps)
    if is_long and is_pairwise and not is_dense and _span_of(sweeps) > _LITTLE_GAIN * total:
        sweeps = _sooner(sweeps, [by_lag(*one, clock, threads) for one in passes])
    size = team_size(total, _span_of(sweeps), threads)
    if size == 1:
        sweeps = [Tasks(visits, [0, count], [[]], 0.0) for visits, _ in passes]

    cuts: list[int] = [0]
    waits: list[list[int]] = []
    for sweep in sweeps:
        base, first_visit = len(waits), cuts[-1]
        unawaited = sorted(set(range(base)) - {task for earlier in waits for task in earlier})
        waits += [[base + task for task in earlier] or unawaited for earlier in sweep.waits]
        cuts += [first_visit + cut for cut in sweep.cuts[1:]]
    del clock, times
    visits, turn = joined([sweep.visits for sweep in sweeps]), len(sweeps[0].visits)
    del passes, sweeps, sweep
    checkpoint()
    return NodeSchedule(visits, list_sends(p, visits), np.array(cuts), waits, size, total, turn)


def _span_of(sweeps: list[Tasks]) -> float:
    return sum(sweep.span for sweep in sweeps)


def _sooner(sweeps: list[Tasks], others: list[Tasks]) -> list[Tasks]:
    return min(sweeps, others, key=_span_of)


def _pipelines(
    lowered: LoweredModel, arrangement: Arrangement, passes: list[tuple[Array, bool]], times: list[Array], threads: int
) -> list[Tasks] | None:
    """None unless the nodes keep the model's order among neighbours."""
    (earlier, later), variables = _precedences(lowered), arrangement.variables
    node_of = inverse(variables)
    if (node_of[earlier] > node_of[later]).any():
        return None
    return [
        by_strips(*one, some, variables, (earlier, later), threads) for one, some in zip(passes, times, strict=True)
    ]


def _visits(sweep: Sweep) -> Array:
    visits = np.empty(len(sweep.first), VISIT)
    by_node = visits[::-1] if sweep.is_backward else visits
    by_node["node"], by_node["first"], by_node["end"] = np.arange(len(visits)), sweep.first, sweep.end
    by_node["then"], by_node["weight"] = (
        SHARE_AND_BOUND if sweep.gives_bound else SHARE,
        1.0 / np.maximum(sweep.parts, 1),
    )
    return visits
