"""Rough times of the kernels' steps, in nanoseconds. They balance threads and ration rounding, without a clock."""

from __future__ import annotations

import numpy as np

from mapinterop.plugin import Array, Kind
from mapinterop_solvers._models.lowered import LoweredModel

# Below this, handing a task to another core costs more than it saves.
SHORTEST_TASK_NS = 10_000
# A shorter iteration than this is over before a sleeping helper has woken up.
SHORTEST_THREADED_ROUND_NS = 150_000


def edge_pass_times(lowered: LoweredModel, lanes: int) -> Array:
    """Estimate the time of one minimising pass over each edge."""
    counts = lowered.label_counts.astype(np.float32)
    edges = lowered.edges
    first = counts[edges.first]
    second = counts[edges.second]
    rows = np.minimum(first, second)
    vectors = np.ceil(np.maximum(first, second) / lanes)
    is_distance = (edges.kinds != Kind.TABLE) & (vectors > 1)
    return np.asarray((8 + lanes / 2) * np.sqrt(vectors) + vectors * (np.where(is_distance, 2, rows) * (lanes / 9) + 2))


def clique_pass_times(lowered: LoweredModel) -> Array:
    """Estimate the time of one message out of each clique."""
    cliques = lowered.cliques
    if len(cliques.at) == 0:
        return np.empty(0)
    counts = lowered.label_counts[cliques.variables].astype(np.float64)
    with np.errstate(over="ignore"):
        entries = np.multiply.reduceat(counts, cliques.scope_at[:-1])
    labels = np.maximum.reduceat(counts, cliques.scope_at[:-1])
    return np.asarray(np.where(cliques.potts, 60 + 6 * labels, 30 * np.diff(cliques.scope_at) + 3 * entries))


def node_times(label_counts: Array, lanes: int) -> Array:
    """Estimate the time of one pass over each node's costs."""
    return np.asarray(10 + np.ceil(label_counts / lanes) * lanes / 2)
