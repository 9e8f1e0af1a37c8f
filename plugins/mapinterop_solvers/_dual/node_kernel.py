"""An iteration of a rule that updates one node at a time: each collects min-marginals and shares its belief out.

A node's `share` is what it gives each factor that it gives to, and is stored once instead of in every message: the
factor sees `share - message` from it. Collecting moves a factor's whole min-marginal to the node, and no node gives
away more than its belief has above its minimum, so the bound never falls and is the sum of those minima.
"""

from __future__ import annotations

from typing import Annotated

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.scalars import maximum, minimum
from _mapinterop_runtime.signatures import Float64s, Int64s
from mapinterop.plugin import Array
from mapinterop_solvers._dual.node_collecting import (
    collect_from_clique,
    collect_from_edge,
    collect_from_excerpt,
    collect_from_potts,
    collect_from_tile,
    collect_from_two_vectors,
)
from mapinterop_solvers._dual.node_sharing import share_out
from mapinterop_solvers._factors.excerpt import Excerpts
from mapinterop_solvers._models.packed import Packed, Workspace, buffer_of, spend
from mapinterop_solvers._runtime.team import TaskQueue, begin, claim, complete
from mapinterop_solvers._runtime.vectors import (
    prefetch_lines,
    roundoff,
    span,
    vector_span,
    width,
)
from mapinterop_solvers._schedules.sends import (
    CLIQUE_FORM,
    POTTS_FORM,
    SEND,
    SENDS_AHEAD,
    SHARE,
    SHARE_AND_BOUND,
    TILE_FORM,
    TWO_VECTORS_FORM,
    VISIT,
)

_WORK_PER_SEND = 16


@stored_kernel
def iterate(
    queue: TaskQueue,
    leads: bool,
    tasks: Int64s,
    active: Int64s,
    visits: Annotated[Array, VISIT],
    sends: Annotated[Array, SEND],
    excerpts: Excerpts,
    packed: Packed,
    minima: Float64s,
    workspace: Workspace,
) -> None:
    """Do this thread's part of an iteration, and leave each node's part of the bound in `minima`.

    Task i does the visits from `tasks[i]` to `tasks[i + 1]`, as far as they lie in the range `active`.
    """
    shares = packed.shares
    begin(queue, leads)
    while True:
        task = claim(queue, leads)
        if task < 0:
            return
        for index in range(maximum(tasks[task], active[0]), minimum(tasks[task + 1], active[1])):
            if index & 1023 == 1023:
                spend(workspace, _WORK_PER_SEND * (visits[index].end - visits[index - 1023].first))
            visit = visits[index]
            node = packed.nodes[visit.node]
            k = int(visit.first)
            end = int(visit.end)
            labels = int(node.labels)
            share = span(shares, node.at, packed.lanes)
            x = buffer_of(workspace, 0, share)
            alive = share[0]
            degree = packed.nodes[visit.node + 1].links - node.links
            if width(x) > 4 and labels > width(x):  # wide tables drive these out of the cache
                prefetch_lines(span(packed.unaries, node.at, packed.lanes), 4)
                prefetch_lines(vector_span(packed.messages, visit.messages, packed.lanes), 6)
            while k < end:
                # The usual case gets a loop of its own, short enough for everything to stay in registers.
                while k < end and sends[k].form == TILE_FORM:
                    collect_from_tile(packed, labels, alive, sends[k], sends[k + SENDS_AHEAD], shares, x)
                    k += 1
                if k == end:
                    break
                if collect_from_excerpt(excerpts, packed, labels, share, sends, k, workspace):
                    k += 1
                    continue
                if sends[k].form == TWO_VECTORS_FORM:
                    collect_from_two_vectors(packed, labels, share, sends[k], sends[k + 2], shares, x)
                elif sends[k].form == POTTS_FORM:
                    collect_from_potts(packed, labels, share, sends[k], sends[k + SENDS_AHEAD], shares)
                elif sends[k].form == CLIQUE_FORM:
                    collect_from_clique(packed, node, sends[k], shares, workspace)
                else:
                    collect_from_edge(packed, node, sends, k, shares, workspace)
                k += 1
            if visit.then == SHARE:
                share_out(packed, node, degree, visit, share, span(packed.beliefs, node.at, packed.lanes), 0.0)
            elif visit.then == SHARE_AND_BOUND:
                total = span(workspace.reals, 0, packed.lanes)
                minima[visit.node] = share_out(
                    packed, node, degree, visit, share, total, 1.01 * (packed.slack + roundoff(share))
                )
        complete(queue, task)
