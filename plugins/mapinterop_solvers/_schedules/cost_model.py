"""Rough times of the kernels' steps, in nanoseconds. They balance threads and ration rounding, without a clock."""

from __future__ import annotations

import numpy as np

from mapinterop.plugin import Array, Kind
from mapinterop_solvers._models.lowered import LoweredModel

SHORTEST_TASK = 10_000  # below this, handing a task to another core costs more than it saves
SHORTEST_THREADED_ROUND = 150_000


def edge_pass_times(lowered: LoweredModel, lanes: int) -> Array:
    """For one minimising pass over each edge."""
    counts, edges = lowered.label_counts.astype(np.float32), lowered.edges
    first, second = counts[edges.first], counts[edges.second]
    rows, vectors = np.minimum(first, second), np.ceil(np.maximum(first, second) / lanes)
    is_distance = (edges.kinds != Kind.TABLE) & (vectors > 1)
    return np.asarray((8 + lanes / 2) * np.sqrt(vectors) + vectors * (np.where(is_distance, 2, rows) * (lanes / 9) + 2))


def clique_pass_times(lowered: LoweredModel) -> Array:
    """For one message out of each clique."""
    cliques = lowered.cliques
    if len(cliques.at) == 0:
        return np.empty(0)
    counts = lowered.label_counts[cliques.variables].astype(np.float64)
    with np.errstate(over="ignore"):
        entries = np.multiply.reduceat(counts, cliques.scope_at[:-1])
    labels = np.maximum.reduceat(counts, cliques.scope_at[:-1])
    return np.asarray(np.where(cliques.potts, 60 + 6 * labels, 30 * np.diff(cliques.scope_at) + 3 * entries))


def node_times(label_counts: Array, lanes: int) -> Array:
    return np.asarray(10 + np.ceil(label_counts / lanes) * lanes / 2)
