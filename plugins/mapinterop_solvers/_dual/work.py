"""Rough times of the kernels' steps, in nanoseconds. They balance threads and ration rounding, without a clock."""

from __future__ import annotations

import numpy as np

from mapinterop.plugin import Array, Kind
from mapinterop_solvers._dual.problem import DERIVED, Problem

SHORTEST_TASK = 10_000  # below this, handing a task to another core costs more than it saves
SHORTEST_THREADED_ROUND = 150_000


def edge_pass_times(problem: Problem, lanes: int) -> Array:
    """For one minimising pass over each edge."""
    counts, edges = problem.label_counts.astype(np.float32), problem.edges
    first, second = counts[edges.first], counts[edges.second]
    rows, vectors = np.minimum(first, second), np.ceil(np.maximum(first, second) / lanes)
    is_band = (edges.kinds > Kind.TABLE32) & (edges.kinds != DERIVED) & (vectors > 1)
    return np.asarray((8 + lanes / 2) * np.sqrt(vectors) + vectors * (np.where(is_band, 2, rows) * (lanes / 9) + 2))


def clique_pass_times(problem: Problem) -> Array:
    cliques = problem.cliques
    counts = problem.label_counts[cliques.variables].astype(np.float64)
    with np.errstate(over="ignore"):
        entries = np.multiply.reduceat(counts, cliques.scope_at[:-1])
    labels = np.add.reduceat(counts, cliques.scope_at[:-1])
    return np.asarray(30 * np.diff(cliques.scope_at) + 3 * np.where(cliques.potts, labels, entries))


def node_times(label_counts: Array, lanes: int) -> Array:
    return np.asarray(10 + np.ceil(label_counts / lanes) * lanes / 2)
