"""A chain of reductions, each of which keeps the optimum."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from mapinterop.plugin import Array, offsets_of
from mapinterop_solvers._dual.problem import ragged_range
from mapinterop_solvers._exact.buckets import KEPT, Buckets
from mapinterop_solvers._exact.dead_ends import living_labels
from mapinterop_solvers._exact.net import Components, Net, make_net, sizes_of, table_sizes
from mapinterop_solvers._exact.ordering import STOP, Order, Planner
from mapinterop_solvers._exact.pruning import NewCosts, pruned, reparametrised
from mapinterop_solvers._exact.restriction import Restriction

_DEAD_END_WORK = 150_000_000  # table entries read, in one round
_LOW_DEGREE_ENTRIES = 2**19  # for a variable with two neighbours
_SMALL_CLIQUE_ENTRIES, _SMALL_CLIQUE_ORDER = 256, 4
_LARGEST_COPY = 2**23  # entries


class _Step(Protocol):
    net: Net

    def lift(self, labeling: Array) -> Array: ...

    def project(self, labeling: Array) -> Array: ...


class Elimination:
    """`net` lacks the variables of the order, and has their messages as factors."""

    def __init__(self, source: Net, order: Order) -> None:
        self._count = len(source.labels)
        self._buckets = buckets = Buckets(source)
        buckets.begin(order, np.zeros(self._count, np.int64), keep_others=True)
        buckets.advance()
        self._stays = np.ones(self._count, bool)
        self._stays[order.variables] = False

        untouched = np.bincount(source.owners, ~self._stays[source.variables], len(source.table_at)) == 0
        sent = buckets.pieces[buckets.pieces["bucket"] == KEPT]
        orders = sent["axes_end"] - sent["axes"]
        # A message's first axis is its fastest, so its scope is listed backwards.
        backwards = np.repeat(sent["axes"] + sent["axes_end"] - 1, orders) - ragged_range(sent["axes"], orders)
        sent_variables = buckets.state.axes["variable"][backwards]
        sizes = sizes_of(source.labels, offsets_of(orders), sent_variables).astype(np.int64)
        self.net = make_net(
            labels=source.labels[self._stays],
            scope_at=offsets_of(np.concatenate([np.diff(source.scope_at)[untouched], orders])),
            variables=(np.cumsum(self._stays) - 1)[
                np.concatenate([source.variables[untouched[source.owners]], sent_variables])
            ],
            table_at=np.concatenate([source.table_at[untouched], len(source.values) + offsets_of(sizes)[:-1]]),
            values=np.concatenate([source.values, buckets.messages[ragged_range(sent["at"], sizes)]]),
        )

    def lift(self, labeling: Array) -> Array:
        whole = np.zeros(self._count, np.int64)
        whole[self._stays] = labeling
        self._buckets.decode(whole)
        return whole

    def project(self, labeling: Array) -> Array:
        return np.asarray(labeling[self._stays])


class Reduced:
    """The current net, the best labeling known for it, and the way back to the model."""

    def __init__(self, net: Net, labeling: Array) -> None:
        self.net, self.labeling, self.infeasible = net, labeling.copy(), False
        self.is_compact = False  # made by `Restriction`
        self._steps: list[_Step] = []
        self._components: Components | None = None

    @property
    def depth(self) -> int:
        return len(self._steps)

    @property
    def can_copy(self) -> bool:
        """Whether giving each factor a table of its own is affordable."""
        return bool(table_sizes(self.net).sum() <= max(_LARGEST_COPY, 1.5 * len(self.net.values)))

    def lift(self, labeling: Array, to_depth: int = 0) -> Array:
        for step in reversed(self._steps[to_depth:]):
            labeling = step.lift(labeling)
        return labeling

    def project(self, labeling: Array, from_depth: int) -> Array:
        for step in self._steps[from_depth:]:
            labeling = step.project(labeling)
        return labeling

    def apply(self, step: _Step) -> None:
        self._steps.append(step)
        self._components = None
        self.net, self.labeling, self.is_compact = step.net, step.project(self.labeling), isinstance(step, Restriction)

    def __copy__(self) -> Reduced:
        twin = Reduced(self.net, self.labeling)
        twin.is_compact, twin._steps = self.is_compact, list(self._steps)
        return twin

    def merge(self, labeling: Array) -> None:
        """Take the labeling in each component where it is no worse."""
        if not np.array_equal(labeling, self.labeling):
            self._components = self._components or Components(self.net)
            self.labeling = self._components.better(self.net, self.labeling, labeling)

    def prune(self, messages: Array) -> None:
        """Move the messages, one for each slot, into the costs, and forbid what the gap then rules out."""
        self.apply(NewCosts(reparametrised(self.net, messages)))
        self.compact()
        self.net = pruned(self.net, self.labeling)

    def compact(self) -> None:
        if not self.is_compact:
            self.apply(Restriction(self.net, np.ones(self.net.label_at[-1], bool)))

    def remove_dead_ends(self, dominance: bool = True) -> bool:
        """Also removes variables with one label left, evidence among them. Says whether anything went."""
        alive = living_labels(self.net, self.labeling, _DEAD_END_WORK, dominance)
        if not np.logical_or.reduceat(alive, self.net.label_at[:-1]).all():
            self.infeasible = True
            return False
        if alive.all() and self.net.labels.min(initial=2) > 1:
            return False
        if len(self.net.values) > _LARGEST_COPY and alive.mean() > 0.97:
            return False  # not worth the copy
        self.apply(Restriction(self.net, alive))
        return True

    def eliminate_low_degrees(self, rng: np.random.Generator) -> bool:
        """Pairwise models stay pairwise, which keeps their fast kernels."""
        net, planner = self.net, Planner(self.net)
        if np.diff(net.slots_at).min(initial=0) > 40:
            return False
        everything = np.arange(len(net.labels))
        order = planner.order(everything, _LOW_DEGREE_ENTRIES, STOP, rng, most_neighbours=2)
        if np.diff(net.scope_at).max(initial=0) > 2:
            wider = planner.order(everything, _SMALL_CLIQUE_ENTRIES, STOP, rng, most_neighbours=_SMALL_CLIQUE_ORDER)
            order = max(order, wider, key=lambda candidate: len(candidate.variables))
        if len(order.variables) == 0 or (
            len(net.values) > _LARGEST_COPY and len(order.variables) < len(everything) / 30
        ):
            return False
        self.apply(Elimination(net, order))
        self.compact()
        return True
