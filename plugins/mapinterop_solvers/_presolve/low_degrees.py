"""Eliminating variables with few neighbours. Pairwise models stay pairwise, and formulas stay formulas."""

from __future__ import annotations

import numpy as np

from _mapinterop_elimination.buckets import Buckets
from _mapinterop_elimination.ordering import STOP, Order, Planner
from _mapinterop_elimination.tabular import TabularModel, make_tabular
from _mapinterop_runtime.stopping import checkpoint
from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._models.budget import may_unshare
from mapinterop_solvers._models.formulas import TABLE
from mapinterop_solvers._models.tabular import least_degree

# A variable with two neighbours is eliminated if its table has at most so many entries.
_LOW_DEGREE_ENTRIES = 2**19
# In a model that has cliques anyway, so is one with up to so many neighbours and so small a table.
_SMALL_CLIQUE_ORDER = 4
_SMALL_CLIQUE_ENTRIES = 256
# If every variable has more factors than this, none is worth a look.
_HIGH_DEGREE = 40


def low_degree_order(model: TabularModel, rng: np.random.Generator) -> Order | None:
    """Find an order of the variables that are cheap to eliminate, or return None if there are none."""
    in_formula = np.zeros(len(model.labels), bool)
    in_formula[model.variables[(model.kinds != TABLE)[model.owners]]] = True
    if in_formula.all() or least_degree(model) > _HIGH_DEGREE:
        return None
    planner = Planner(model, kept=in_formula)
    everything = np.arange(len(model.labels))
    order = planner.order(everything, _LOW_DEGREE_ENTRIES, STOP, rng, most_neighbours=2)
    if np.diff(model.scope_at).max(initial=0) > 2:
        wider = planner.order(everything, _SMALL_CLIQUE_ENTRIES, STOP, rng, most_neighbours=_SMALL_CLIQUE_ORDER)
        order = max(order, wider, key=lambda candidate: len(candidate.variables))
    return order if len(order.variables) and may_unshare(order.entries.sum(), len(model.values)) else None


class Elimination:
    """A reduction whose `model` lacks the variables of the order, and has their messages as factors."""

    def __init__(self, source: TabularModel, order: Order) -> None:
        self._count = len(source.labels)
        self._stays = np.ones(self._count, bool)
        self._stays[order.variables] = False
        self._buckets = Buckets(source)
        self._buckets.begin(order, np.zeros(self._count, np.int64), kept=np.flatnonzero(self._stays))
        self._buckets.advance()

        checkpoint()
        is_untouched = np.bincount(source.owners, ~self._stays[source.variables], len(source.table_at)) == 0
        messages = self._buckets.remaining_messages()
        variables = np.concatenate([source.variables[is_untouched[source.owners]], messages.variables])
        self.model = make_tabular(
            labels=source.labels[self._stays],
            scope_at=offsets_of(np.concatenate([np.diff(source.scope_at)[is_untouched], np.diff(messages.scope_at)])),
            variables=(np.cumsum(self._stays) - 1)[variables],
            table_at=np.concatenate([source.table_at[is_untouched], len(source.values) + messages.table_at]),
            values=np.concatenate([source.values, messages.values]),
            kinds=np.append(source.kinds[is_untouched], np.full(len(messages.table_at), TABLE)),
        )

    def lift(self, labeling: Array) -> Array:
        whole = np.zeros(self._count, np.int64)
        whole[self._stays] = labeling
        self._buckets.decode(whole)
        return whole

    def project(self, labeling: Array) -> Array:
        return np.asarray(labeling[self._stays])
