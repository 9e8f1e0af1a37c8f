"""The rule that an automaton accepts the labels, read in the order of the scope (Pesant, 2004)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime.arrays import Array
from mapinterop._rules.formulation import Formulation
from mapinterop._rules.rule import BuiltInRule, LabelFinder, Rule, is_number

# Edits join every two states, so that their time grows with the cube of the states. This many take about a second.
_MOST_STATES_WITH_EDITS = 500

# The label of an arc that reads any label.
_ANY = -1


class _Automaton(NamedTuple):
    """States from 0, and arcs between them. A state that is no start or no end costs +inf there."""

    starts: Array
    ends: Array
    tails: Array
    labels: Array
    heads: Array
    costs: Array

    def after(self, costs: Array, arc_costs: Array) -> Array:
        """Take one step from each row of costs by state, over arcs with these costs."""
        reached = np.full(costs.shape, math.inf)
        np.minimum.at(reached.T, self.heads, (costs[:, self.tails] + arc_costs).T)
        return reached


@dataclass(frozen=True, eq=False)
class Regular(BuiltInRule):
    """The labels must spell a word that an automaton accepts. The cost is that of the cheapest accepting path.

    Args:
        transitions: Rows (state, label, next state), or (state, label, next state, cost). States are whole numbers.
            The automaton may be nondeterministic.
        starts: The states that a path may start in, or a mapping from those to costs.
        ends: The states that it may end in, likewise.
        penalty: The cost of each label that would have to change. By default a word must be accepted as it is.
        edits: Labels may also be inserted and deleted, each at the penalty. No transition may then cost below 0.

    Raises:
        ModelError: A row or a state is malformed, a cost is NaN or -inf, or the penalty is negative.

    >>> never_two_ones = Regular([(0, 0, 0), (0, 1, 1), (1, 0, 0)], starts=[0], ends=[0, 1])
    >>> never_two_ones.costs(np.array([[1, 0, 1], [0, 1, 1]])).tolist()
    [0.0, inf]
    """

    transitions: Any
    starts: Any
    ends: Any
    penalty: float = math.inf
    _: KW_ONLY
    edits: bool = False

    def __post_init__(self) -> None:
        self._check_penalty()
        self._set("edits", bool(self.edits))
        try:
            arcs = tuple(self._checked_arc(*row) for row in self.transitions)
        except TypeError:
            raise self._error("each transition is a row (state, label, next state), which a cost may follow") from None
        self._set("transitions", arcs)
        for name in ("starts", "ends"):
            given = getattr(self, name)
            try:
                rows = given.items() if isinstance(given, Mapping) else [np.ravel(row).tolist() for row in given]
                self._set(name, tuple(self._checked_state(*row) for row in rows))
            except (TypeError, ValueError):
                raise self._error(f"{name} must be a list of states, or a mapping from states to costs") from None
        if self.edits and (any(arc[3] < 0 for arc in arcs) or len(self._states) > _MOST_STATES_WITH_EDITS):
            raise self._error(
                f"edits need transitions that cost at least 0, and at most {_MOST_STATES_WITH_EDITS} states"
            )

    def _checked_state(self, state: Any, cost: Any = 0.0) -> tuple[int, float]:
        if not (isinstance(state, Real) and 0 <= float(state) < 2**53 and float(state).is_integer()):
            raise self._error(f"a state must be a whole number from 0, not {state!r}")
        if not (isinstance(cost, Real) and float(cost) > -math.inf):
            raise self._error(f"a cost must be a number, or +inf to forbid, not {cost!r}")
        return int(float(state)), float(cost)

    def _checked_arc(self, tail: Any, label: Any, head: Any, cost: Any = 0.0) -> tuple[int, Any, int, float]:
        tail, cost = self._checked_state(tail, cost)
        if isinstance(label, float) and label.is_integer():
            label = int(label)  # The rows may come as one array, which the costs have made one of floats.
        return tail, self._label_list([label], "a label")[0], self._checked_state(head)[0], cost

    @property
    def names_labels(self) -> bool:
        return not all(is_number(arc[1]) for arc in self.transitions)

    def numbered(self, shape: tuple[int, ...], find: LabelFinder) -> Rule:
        numbers = {label: self._common_number(label, shape, find) for label in {arc[1] for arc in self.transitions}}
        return replace(self, transitions=[(tail, numbers[label], *rest) for tail, label, *rest in self.transitions])

    def costs(self, labels: Array) -> Array:
        return self._cheapest_paths(self._automaton, labels)

    def is_broken(self, labels: Array) -> Array:
        return np.asarray(self._cheapest_paths(self._as_given, labels) == math.inf)

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        automaton = self._automaton
        costs = automaton.starts[None]
        for count in shape:
            costs = automaton.after(costs, np.where(automaton.labels < count, automaton.costs, math.inf))
        return float((costs + automaton.ends).min(initial=math.inf))

    def formulate(self, formulation: Formulation) -> None:
        """Hide a variable for each position, which picks an arc. Arcs must read the labels, and form a path."""
        automaton = self._automaton
        layers = self._layers(formulation.shape)
        if not layers or len(layers[0]) == 0:
            formulation.add_table([], self.lower_bound(formulation.shape))
            return
        earlier_heads = np.empty(0, np.int64)
        earlier_choice = 0
        for position, (layer, count) in enumerate(zip(layers, formulation.shape, strict=True)):
            # An arc that reads any label stands for one arc for each label.
            arcs = np.repeat(layer, np.where(automaton.labels[layer] == _ANY, count, 1))
            labels = automaton.labels[arcs]
            labels[labels == _ANY] = np.arange(np.count_nonzero(labels == _ANY)) % count
            costs = automaton.costs[arcs]
            if position == 0:
                costs = costs + automaton.starts[automaton.tails[arcs]]
            if position == len(layers) - 1:
                costs = costs + automaton.ends[automaton.heads[arcs]]
            choice = formulation.add_hidden(costs)
            _add_agreement(formulation, choice, labels, position, np.arange(count))
            if position > 0:
                _add_agreement(formulation, choice, automaton.tails[arcs], earlier_choice, earlier_heads)
            earlier_heads = automaton.heads[arcs]
            earlier_choice = choice

    def _layers(self, shape: tuple[int, ...]) -> list[Array]:
        """List for each position the arcs that some accepting path takes there."""
        automaton = self._automaton
        layers = []
        states = np.flatnonzero(automaton.starts < math.inf)
        for count in shape:
            layers.append(np.flatnonzero(np.isin(automaton.tails, states) & (automaton.labels < count)))
            states = automaton.heads[layers[-1]]
        states = np.flatnonzero(automaton.ends < math.inf)
        for position in reversed(range(len(shape))):
            layers[position] = layers[position][np.isin(automaton.heads[layers[position]], states)]
            states = automaton.tails[layers[position]]
        return layers

    @staticmethod
    def _cheapest_paths(automaton: _Automaton, labels: Array) -> Array:
        """Run the Viterbi algorithm on each row of labels."""
        costs = np.tile(automaton.starts, (len(labels), 1))
        for column in labels.T:
            is_read = (automaton.labels == column[:, None]) | (automaton.labels == _ANY)
            costs = automaton.after(costs, np.where(is_read, automaton.costs, math.inf))
        return np.asarray((costs + automaton.ends).min(axis=1, initial=math.inf))

    @cached_property
    def _states(self) -> Array:
        """The states that are named anywhere, in ascending order."""
        named = [row[0] for row in (*self.starts, *self.ends, *self.transitions)] + [arc[2] for arc in self.transitions]
        return np.unique(np.array(named, np.int64))

    @cached_property
    def _as_given(self) -> _Automaton:
        """The automaton without changes or edits."""
        starts, ends = np.full((2, len(self._states)), math.inf)
        for costs, rows in ((starts, self.starts), (ends, self.ends)):
            states, given = np.array(rows, np.float64).reshape(-1, 2).T
            np.minimum.at(costs, np.searchsorted(self._states, states), given)
        tails, labels, heads, costs = np.array([arc for arc in self.transitions if arc[3] < math.inf]).reshape(-1, 4).T
        tails, heads = np.searchsorted(self._states, [tails, heads])
        return _Automaton(starts, ends, tails, labels.astype(np.int64), heads, costs)

    @cached_property
    def _automaton(self) -> _Automaton:
        """The automaton in which a change, a deletion, and the insertions after any step are arcs too."""
        given = self._as_given
        if self.penalty == math.inf:
            return given
        starts = given.starts
        tails = np.tile(given.tails, 2)
        labels = np.append(given.labels, np.full(len(given.labels), _ANY))
        heads = np.tile(given.heads, 2)
        costs = np.append(given.costs, given.costs + self.penalty)
        if self.edits:
            states = np.arange(len(starts))
            insertions = self._insertions()
            starts = (starts[:, None] + insertions).min(axis=0, initial=math.inf)
            tails = np.append(tails, states)
            labels = np.append(labels, np.full(len(states), _ANY))
            steps = np.append(costs, np.full(len(states), self.penalty))[:, None] + insertions[np.append(heads, states)]
            arcs, heads = np.nonzero(steps < math.inf)
            tails = tails[arcs]
            labels = labels[arcs]
            costs = steps[arcs, heads]
        # Of the arcs that differ only in their costs, the cheapest stays.
        order = np.argsort(costs, kind="stable")
        kept = order[np.unique(np.column_stack([tails, labels, heads])[order], axis=0, return_index=True)[1]]
        return _Automaton(starts, given.ends, tails[kept], labels[kept], heads[kept], costs[kept])

    def _insertions(self) -> Array:
        """Find the least cost of getting from each state to each other by insertions alone (Floyd and Warshall)."""
        given = self._as_given
        distances = np.where(np.eye(len(given.starts), dtype=bool), 0.0, math.inf)
        np.minimum.at(distances, (given.tails, given.heads), given.costs + self.penalty)
        for state in range(len(distances)):
            np.minimum(distances, distances[:, state, None] + distances[state], out=distances)
        return distances


def _add_agreement(formulation: Formulation, first: int, first_keys: Array, second: int, second_keys: Array) -> None:
    """Make two variables take labels with the same key. Each array has the keys of one variable's labels."""
    sizes = [len(first_keys), len(second_keys)]
    formulation.add_sums(
        np.repeat([first, second], sizes),
        np.append(np.arange(sizes[0]), np.arange(sizes[1])),
        np.repeat([1.0, -1.0], sizes),
        owners=np.unique(np.append(first_keys, second_keys), return_inverse=True)[1],
        low=0,
        high=0,
    )
