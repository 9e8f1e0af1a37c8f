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
from mapinterop_solvers._models.packing import Arrangement, with_affordable_transposes
from mapinterop_solvers._schedules.breadth_first import breadth_first_ranks
from mapinterop_solvers._schedules.cost_model import SHORTEST_TASK_NS
from mapinterop_solvers._schedules.matchings import greedy_levels, scopes_of
from mapinterop_solvers._schedules.node_tasks import (
    Tasks,
    by_blocks,
    by_lag,
    by_strips,
    link_times_of,
)
from mapinterop_solvers._schedules.sends import SHARE, SHARE_AND_BOUND, VISIT, list_sends
from mapinterop_solvers._schedules.stages import cut_levels, team_size

# Planning a pipeline takes milliseconds, so an iteration must take at least this long.
_SHORTEST_PIPELINE_NS = 64 * SHORTEST_TASK_NS
# With fewer nodes than this in an average wavefront, a pipeline has nothing to run side by side.
_NARROWEST_WAVEFRONT = 1.5
# A pipeline is tried if the threads take over so many times as long as they would with none of them idle.
_POOR_SHARING_FACTOR = 1.3
# Collecting from afar is tried if they still take over this share of the time on one thread.
_LITTLE_GAIN_SHARE = 0.75


class LinkRanges(NamedTuple):
    """Each node's range of links, and two places within it.

    Its links to factors that reach an earlier node end at `after_earlier`. Those that reach a later one start at
    `first_later`. A clique can do both.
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
    """An iteration's visits and sends, and the tasks that those are cut into."""

    visits: Array
    sends: Array
    tasks: Array
    waits: list[list[int]]
    threads: int
    iteration_ns: float  # on one thread, by the cost model
    turn: int  # the visit at which the first pass ends


def check_schedule(name: str) -> str:
    if name not in LEVELS_BY_SCHEDULE:
        raise OptionError(
            f"this solver visits nodes, in input order, breadth-first or by greedy colours; it has no schedule {name!r}"
        )
    return name


def wavefronts(lowered: LoweredModel, levels: Array) -> tuple[Arrangement, Array]:
    """Arrange the nodes by their variables' levels, and give the levels in that order. A level must be independent."""
    edges = lowered.edges
    cliques = lowered.cliques
    counts = lowered.label_counts
    variables = order_by(levels, len(counts))
    node_of = inverse(variables)
    first = node_of[edges.first]
    second = node_of[edges.second]
    checkpoint()
    # Tables lie in the order of the backward pass, which has the more arithmetic to do beside its reading.
    edge_order = order_by(np.maximum(first, second), len(counts))
    edge_order = edge_order[order_by(np.minimum(first, second)[edge_order], len(counts))]
    checkpoint()
    clique_order = np.argsort(np.maximum.reduceat(node_of[cliques.variables], cliques.scope_at[:-1]), kind="stable")
    # The larger node goes along the lanes, or else the later one, whose costs rounding then finds in one row.
    longer = counts[edges.first] - counts[edges.second]
    first_is_u = with_affordable_transposes(lowered, (longer > 0) | ((longer == 0) & (first > second)))
    return Arrangement(variables, edge_order, clique_order, first_is_u, messages_by_node=True), levels[variables]


def _precedences(lowered: LoweredModel, ranks: Array | None = None) -> tuple[Array, Array]:
    """List the pairs of an earlier and a later variable that the model's order has to keep apart.

    With `ranks`, each variable goes by its rank in place of its number.
    """
    edges = lowered.edges
    cliques = lowered.cliques
    if ranks is not None:
        edges = edges._replace(first=ranks[edges.first], second=ranks[edges.second])
        cliques = cliques._replace(variables=ranks[cliques.variables])
    owner = np.repeat(np.arange(len(cliques.at)), np.diff(cliques.scope_at))
    chained = cliques.variables[np.lexsort((cliques.variables, owner))]
    within = np.diff(owner) == 0
    earlier = np.concatenate([np.minimum(edges.first, edges.second), chained[:-1][within]])
    return earlier, np.concatenate([np.maximum(edges.first, edges.second), chained[1:][within]])


def input_levels(lowered: LoweredModel) -> Array:
    """Give each variable a level above those of its neighbours of lower index, which keeps the model's order."""
    return _levels(len(lowered.label_counts), *_precedences(lowered))


def breadth_first_levels(lowered: LoweredModel) -> Array:
    """Give levels that sweep across the model, as the rows of an image do, even if its variables are in any order."""
    count = len(lowered.label_counts)
    ranks = breadth_first_ranks(count, np.column_stack(_precedences(lowered))).astype(np.int64)
    return np.asarray(_levels(count, *_precedences(lowered, ranks))[ranks])


def _levels(count: int, earlier: Array, later: Array) -> Array:
    order = order_by(later, count)
    levels = np.zeros(count, np.int64)
    _raise_levels(earlier[order], later[order], levels)
    return levels


def colours(lowered: LoweredModel) -> Array:
    """Colour the variables greedily, so that those of one colour share no factor."""
    orders, variables = scopes_of(lowered)
    factors = np.repeat(np.arange(len(orders)), orders)[order_by(variables, len(lowered.label_counts))]
    count = len(lowered.label_counts)
    return greedy_levels(np.arange(count), offsets_of(np.bincount(variables, minlength=count)), factors, len(orders))


LEVELS_BY_SCHEDULE = {"input": input_levels, "breadth-first": breadth_first_levels, "greedy": colours}


@stored_kernel
def _raise_levels(earlier: Int64s, later: Int64s, levels: Int64s) -> None:
    for k in range(len(later)):
        levels[later[k]] = maximum(levels[later[k]], levels[earlier[k]] + 1)


def node_schedule(
    lowered: LoweredModel,
    arrangement: Arrangement,
    levels: Array,
    packed: Packed,
    sweeps_for: Callable[[LinkRanges], list[Sweep]],
    threads: int,
) -> NodeSchedule:
    """Plan an iteration, in whichever way of cutting its passes into tasks would end soonest."""
    count = len(levels)
    link_times = link_times_of(lowered, arrangement, packed)
    nodes = np.arange(count)
    first = packed.nodes["links"][:-1]
    end = packed.nodes["links"][1:]
    links = LinkRanges(first, link_times.link_from(nodes, nodes), link_times.link_from(nodes, nodes + 1), end)
    passes = [(_visits(sweep), sweep.is_backward) for sweep in sweeps_for(links)]
    checkpoint()

    times = [link_times.times(visits) for visits, _ in passes]
    total = sum(float(some.sum()) for some in times)
    is_pairwise = len(lowered.cliques.at) == 0
    sweeps = []
    for (visits, is_backward), some in zip(passes, times, strict=True):
        checkpoint()
        sweeps.append(Tasks(visits, *cut_levels(levels[::-1] if is_backward else levels, some, threads)))
    is_dense = is_pairwise and len(packed.links) > 16 * count
    is_long = threads > 1 and total > _SHORTEST_PIPELINE_NS
    if threads > 1 and is_dense:
        sweeps = _sooner(sweeps, [by_blocks(*one, link_times, total, threads) for one in passes])
    if (
        is_long
        and _span_of(sweeps) > _POOR_SHARING_FACTOR * total / threads
        and count > _NARROWEST_WAVEFRONT * (levels[-1] + 1)
    ):
        sweeps = _sooner(sweeps, _pipelines(lowered, arrangement, passes, times, threads) or sweeps)
    if is_long and is_pairwise and not is_dense and _span_of(sweeps) > _LITTLE_GAIN_SHARE * total:
        sweeps = _sooner(sweeps, [by_lag(*one, link_times, threads) for one in passes])
    size = team_size(total, _span_of(sweeps), threads)
    if size == 1:
        sweeps = [Tasks(visits, [0, count], [[]], 0.0) for visits, _ in passes]

    cuts: list[int] = [0]
    waits: list[list[int]] = []
    for sweep in sweeps:
        base = len(waits)
        first_visit = cuts[-1]
        unawaited = sorted(set(range(base)) - {task for earlier in waits for task in earlier})
        waits += [[base + task for task in earlier] or unawaited for earlier in sweep.waits]
        cuts += [first_visit + cut for cut in sweep.cuts[1:]]
    del link_times, times
    visits = joined([sweep.visits for sweep in sweeps])
    turn = len(sweeps[0].visits)
    del passes, sweeps, sweep
    checkpoint()
    return NodeSchedule(visits, list_sends(packed, visits), np.array(cuts), waits, size, total, turn)


def _span_of(sweeps: list[Tasks]) -> float:
    return sum(sweep.span for sweep in sweeps)


def _sooner(sweeps: list[Tasks], others: list[Tasks]) -> list[Tasks]:
    return min(sweeps, others, key=_span_of)


def _pipelines(
    lowered: LoweredModel, arrangement: Arrangement, passes: list[tuple[Array, bool]], times: list[Array], threads: int
) -> list[Tasks] | None:
    """Plan each pass as a pipeline; or return None, unless the nodes keep the model's order among neighbours."""
    (earlier, later) = _precedences(lowered)
    variables = arrangement.variables
    node_of = inverse(variables)
    if (node_of[earlier] > node_of[later]).any():
        return None
    return [
        by_strips(*one, some, variables, (earlier, later), threads) for one, some in zip(passes, times, strict=True)
    ]


def _visits(sweep: Sweep) -> Array:
    """Make the visits of one pass, in their order."""
    visits = np.empty(len(sweep.first), VISIT)
    by_node = visits[::-1] if sweep.is_backward else visits
    by_node["node"] = np.arange(len(visits))
    by_node["first"] = sweep.first
    by_node["end"] = sweep.end
    by_node["then"] = SHARE_AND_BOUND if sweep.gives_bound else SHARE
    by_node["weight"] = 1.0 / np.maximum(sweep.parts, 1)
    return visits
