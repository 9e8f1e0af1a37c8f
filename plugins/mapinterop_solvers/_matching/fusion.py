"""Fusion of two matchings (Hutschenreiter et al., 2021).

Where they differ, they form alternating paths and cycles, and each of those can follow either matching by itself. The
best choice for all is a binary pairwise model, which the roof dual solves as far as it can.
"""

from __future__ import annotations

import numpy as np

from mapinterop import FactorGraph
from mapinterop.plugin import Array
from mapinterop_solvers._cuts.fusion import Fuser
from mapinterop_solvers._matching.instance import NOWHERE, Matching
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import arrays_of
from mapinterop_solvers._rules.model import RuleModel


def fused(matching: Matching, model: RuleModel, first: Array, second: Array) -> Array:
    """Combine two labelings, in each of which no place is taken twice, into one that is no worse than either."""
    chain_of = _chains(matching, first, second)
    count = int(chain_of.max()) + 1
    if count < 2:
        return min(first, second, key=model.energy)
    arrays = arrays_of(model.tables)
    is_touched = np.bincount(model.tables.owners, chain_of[arrays.variables] >= 0, len(arrays.kinds)) > 0
    choices = np.stack([first, second])
    binary = FactorGraph(np.full(count, 2))
    for kind, factors, scopes in arrays.by_order(np.flatnonzero(is_touched)):
        # A unary counts as a pair of one variable with itself.
        ends = scopes[:, [0, -1]]
        chains = chain_of[ends]
        tables = np.empty((len(factors), 2, 2))
        for sides in np.ndindex(2, 2):
            tables[:, *sides] = arrays.costs(kind, factors, scopes, choices[sides, ends][:, : scopes.shape[1]])
        is_pair = (chains[:, 0] != chains[:, 1]) & (chains.min(axis=1) >= 0)
        binary.add_factors(chains[is_pair], tables[is_pair])
        binary.add_factors(chains[~is_pair].max(axis=1), tables[~is_pair].diagonal(axis1=1, axis2=2))
    takes_second, _ = Fuser(Problem(binary.arrays)).fuse(np.zeros(count, np.int64), np.ones(count, np.int64))
    return np.where((chain_of >= 0) & (takes_second[chain_of] == 1), second, first)


def _chains(matching: Matching, first: Array, second: Array) -> Array:
    """Number the alternating paths and cycles, and give each variable its own; or -1 if the labelings agree on it."""
    differing = np.flatnonzero(first != second)
    old_places, new_places = (matching.places[matching.label_at[differing] + own[differing]] for own in (first, second))
    holders = np.full(matching.place_count + 1, -1)
    holders[old_places] = np.arange(len(differing))
    holders[NOWHERE] = -1
    # A variable can change only together with the one whose place it takes. Pointer jumping finds each chain's lowest.
    successors = np.where(holders[new_places] >= 0, holders[new_places], np.arange(len(differing)))
    lowest = np.arange(len(differing))
    for _ in range(len(differing).bit_length()):
        lowest = np.minimum(lowest, lowest[successors])
        successors = successors[successors]
    chain_of = np.full(len(first), -1)
    chain_of[differing] = np.unique(lowest[successors], return_inverse=True)[1]
    return chain_of
