"""OpenGM's weights for tree-reweighted belief propagation, which come from covering the factors with forests.

They are not the probabilities of a distribution over trees, as Wainwright, Jaakkola and Willsky (2005) ask, so they
give no bound. Programs that were tuned with OpenGM expect its messages, though.
"""

from __future__ import annotations

import numpy as np

from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.pacing import paced
from _mapinterop_runtime.signatures import Bools, Int32s, Int64s
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, FactorArrays
from mapinterop_solvers._models.components import root_of


def forest_weights(arrays: FactorArrays) -> Array:
    """Find each factor's weight: 1 over the number of forests that hold it.

    Forests are made until each factor is in one. Each takes the factors that close no cycle: first those that are in
    no forest yet, and then the others, in the order of their first use.
    """
    unused = np.flatnonzero(np.diff(arrays.scope_at) > 1)
    used = unused[:0]
    forests = np.zeros(len(arrays.kinds), np.int64)
    variables = len(arrays.label_counts)
    while len(unused):
        checkpoint()
        candidates = np.concatenate([unused, used])
        is_taken = np.zeros(len(candidates), bool)
        _grow_forest(
            arrays.scope_at, arrays.variables, candidates, np.arange(variables), np.full(variables, -1), is_taken
        )
        forests[candidates[is_taken]] += 1
        is_new = is_taken[: len(unused)]
        used = np.concatenate([used, unused[is_new]])
        unused = unused[~is_new]
    return np.asarray(1 / np.maximum(forests, 1))


@stored_kernel
def _grow_forest(
    scope_at: Int64s, variables: Int32s, candidates: Int64s, parents: Int64s, seen_by: Int64s, is_taken: Bools
) -> None:
    """Take each candidate whose variables are all in different trees. `seen_by` has, by root, its last candidate."""
    work = 0
    for place in range(len(candidates)):
        first = scope_at[candidates[place]]
        end = scope_at[candidates[place] + 1]
        closes_cycle = False
        for slot in range(first, end):
            root = root_of(parents, variables[slot])
            if seen_by[root] == place:
                closes_cycle = True
            seen_by[root] = place
        if not closes_cycle:
            is_taken[place] = True
            root = root_of(parents, variables[first])
            for slot in range(first + 1, end):
                parents[root_of(parents, variables[slot])] = root
        work = paced(work + 8 * (end - first))
