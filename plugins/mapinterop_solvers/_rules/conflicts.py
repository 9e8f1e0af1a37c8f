"""Forbidden pairs of labels, merged into cliques of which at most one label can be taken.

One sum for a clique is a much tighter relaxation than a table for each of its pairs (Padberg, 1973).
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from _mapinterop_elimination.tabular import TabularModel
from _mapinterop_runtime.indices import distinct, ragged_range
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, SumBlock
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._rules.cliques import clique_cover, make_graph

# Larger tables are left alone. So are those that forbid more than this share, which say more than their pairs do.
_LARGEST_TABLE = 2**12
_FORBIDDEN_SHARE = 0.5

# The graph has at most so many edges.
_MOST_CONFLICTS = 2**20

# Two labels of one variable exclude each other too. That is used for variables with at most so many labels.
_FEW_LABELS = 16


class Conflicts(NamedTuple):
    """What has come of a model's forbidden pairs.

    Attributes:
        sums: A sum for each clique.
        replaced: The tables that say nothing beyond those.
        constant: What those tables cost wherever the cliques hold.
    """

    sums: SumBlock
    replaced: Array
    constant: float


def merged_conflicts(model: TabularModel) -> Conflicts | None:
    """Cover the forbidden pairs with cliques. Returns None unless those are fewer than half of the pairs."""
    edges, replaced, constant = _forbidden_pairs(model)
    if not 3 <= len(edges) <= _MOST_CONFLICTS:
        return None
    owners = np.repeat(np.arange(len(model.labels)), model.labels)
    cells = distinct(edges)
    cells = cells[model.labels[owners[cells]] <= _FEW_LABELS]
    followers = np.searchsorted(cells, model.label_at[owners[cells] + 1]) - np.arange(1, len(cells) + 1)
    siblings = np.column_stack([cells.repeat(followers), cells[ragged_range(np.arange(1, len(cells) + 1), followers)]])
    clique_at, members = clique_cover(make_graph(len(owners), edges, siblings))
    count = len(clique_at) - 1
    if 2 * count > len(edges):
        return None
    sums = SumBlock(
        owners=np.repeat(np.arange(count), np.diff(clique_at)),
        variables=owners[members],
        labels=members - model.label_at[owners[members]],
        weights=np.ones(len(members)),
        low=np.full(count, -inf),
        high=np.ones(count),
        slope=np.full(count, inf),
        curvature=np.zeros(count),
    )
    return Conflicts(sums, replaced, constant)


def are_plain_conflicts(tables: Array) -> Array:
    """Tell for each of a stack of pairwise tables whether it forbids a few entries, and has one cost for all others."""
    is_forbidden = tables == inf
    shares = is_forbidden.mean(axis=(1, 2))
    is_level = (is_forbidden | (tables == tables.min(axis=(1, 2), keepdims=True))).all(axis=(1, 2))
    return np.asarray(is_level & (shares > 0) & (shares <= _FORBIDDEN_SHARE) & (tables[0].size <= _LARGEST_TABLE))


def _forbidden_pairs(model: TabularModel) -> tuple[Array, Array, float]:
    """List the forbidden pairs of cells; the tables with one cost for all else; and the sum of those costs."""
    arrays = arrays_of(model)
    edges = [np.empty((0, 2), np.int64)]
    replaced = [np.empty(0, np.int64)]
    constant = 0.0
    for batch in arrays.batches(np.flatnonzero((np.diff(model.scope_at) == 2) & (model.kinds == TABLE))):
        checkpoint()
        if batch.shape[0] * batch.shape[1] > _LARGEST_TABLE or sum(map(len, edges)) > _MOST_CONFLICTS:
            continue
        tables = arrays.tables(batch)
        is_forbidden = tables == inf
        is_forbidden[is_forbidden.mean(axis=(1, 2)) > _FORBIDDEN_SHARE] = False
        rows, *labels = np.nonzero(is_forbidden)
        edges.append(model.label_at[batch.scopes[rows]] + np.column_stack(labels))
        is_plain = are_plain_conflicts(tables)
        replaced.append(batch.factors[is_plain])
        constant += float(tables[is_plain].min(axis=(1, 2)).sum())
    return np.concatenate(edges), np.concatenate(replaced), constant
