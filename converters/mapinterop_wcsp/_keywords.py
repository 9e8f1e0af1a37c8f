"""toulbar2's keyword functions, as rules and tables. WCSP and CFN give the same parameters in different syntax."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from mapinterop import AllDifferent, Cardinality, Count, FormatError, Linear, ModelError, Regular, Rule
from mapinterop.plugin import TableBuilder
from mapinterop_wcsp._arithmetic import ARITHMETIC

Item = TypeVar("Item")

# The metrics of the keywords that start with w. "hard" charges a flat cost, and forbids only if that is high enough.
METRICS = {"hard": "flat", "lin": "linear", "var": "linear", "quad": "quadratic"}

# A number in a rule's lists takes about as much memory as so many entries of a table.
_ENTRIES_PER_NUMBER = 16


class Parameters(ABC):
    """The parameters of one keyword, in their order. `key` is a parameter's name in CFN, or "" within a list."""

    @abstractmethod
    def word(self, key: str) -> str: ...

    @abstractmethod
    def whole(self, key: str = "") -> int:
        """Read a whole number of either sign."""

    @abstractmethod
    def cost(self, key: str = "") -> float:
        """Read a cost, as an energy."""

    @abstractmethod
    def variable(self) -> int:
        """Read a variable of the model."""

    @abstractmethod
    def items(self, key: str, read: Callable[[], Item], count: int | None = None, is_row: bool = False) -> list[Item]:
        """Read a list. With a `count`, WCSP leaves out its length. CFN has brackets around an item that `is_row`."""

    @abstractmethod
    def has_more(self) -> bool:
        """Tell whether a last, optional list follows."""

    def warn(self, message: str) -> None:  # noqa: B027
        """Warn of a fault that toulbar2 has in CFN."""

    def check_names_agree(self) -> None:  # noqa: B027
        """Refuse a scope whose states have other names at the same index, since CFN compares some by name."""


def add_keyword(builder: TableBuilder, keyword: str, scope: list[int], shape: list[int], given: Parameters) -> None:
    """Read a keyword's parameters, and add its factors.

    Raises:
        FormatError: The keyword is unknown, or a parameter is wrong. The message does not name the place.
    """
    if keyword in ARITHMETIC:
        if len(scope) != 2:
            raise FormatError(f"{keyword} takes 2 variables, not {len(scope)}")
        ARITHMETIC[keyword](builder, scope, given)
        return
    if keyword not in _READERS:
        known = ", ".join([*_READERS, *ARITHMETIC])
        raise FormatError(
            f"the global cost function {keyword[:40]!r} cannot be read; state it with tables, or with {known}"
        )
    try:
        for rule in _READERS[keyword](_Function(builder, scope, shape, given)):
            builder.reserve(len(scope))
            builder.add_function(scope, rule)
    except ModelError as error:
        raise FormatError(f"{keyword} has wrong parameters ({error})") from None


class _Function:
    """One keyword function that is being read. Each public method yields the rules of a keyword."""

    def __init__(self, builder: TableBuilder, scope: list[int], shape: list[int], given: Parameters) -> None:
        self._builder = builder
        self._scope = scope
        self._shape = shape
        self._given = given

    def _metric(self, *known: str) -> str:
        if (word := self._given.word("metric")) not in known:
            raise FormatError(f"the metric {word[:40]!r} is unknown here; use {' or '.join(known)}")
        return word

    def _state(self) -> int:
        if (state := self._given.whole()) < 0:
            raise FormatError(f"a state is a number from 0, not {state}")
        return state

    def _states(self, key: str) -> list[int]:
        """Read a list of states, and drop those that no variable has."""
        return [state for state in self._given.items(key, self._state) if state < max(self._shape, default=0)]

    def _range(self, low_key: str = "", high_key: str = "") -> tuple[int, int]:
        low = self._given.whole(low_key)
        high = self._given.whole(high_key)
        if not 0 <= low <= high:
            raise FormatError(f"the range from {low} to {high} is empty or negative; give the lower limit first")
        return low, high

    def _bounds(self) -> list[tuple[int, int, int]]:
        return self._given.items("bounds", lambda: (self._state(), *self._range()), is_row=True)

    def _count(self, state: int, low: float, high: float, penalty: float, metric: str = "linear") -> Count:
        return Count(state if state < max(self._shape, default=0) else [], low, high, penalty, metric=metric)

    def _no_saved_state(self) -> None:
        given = self._given
        if given.has_more() and given.items("deltacosts", lambda: (self._state(), given.cost()), is_row=True):
            raise FormatError("its deltacosts are a solver's saved state; write the model again before it is solved")

    def _terms(self, entries: list[tuple[int, int, int]]) -> list[np.ndarray]:
        """Make the terms of a `Linear` from rows of a position, a state and a weight. Repeats add up."""
        self._builder.reserve(sum(self._shape))
        terms = [np.zeros(count) for count in self._shape]
        for position, state, weight in entries:
            if state >= self._shape[position]:
                raise FormatError(f"variable {self._scope[position]} has no state {state}")
            terms[position][state] += weight
        return terms

    def _by_variable(self, key: str, read: Callable[[], tuple[int, int]]) -> list[tuple[int, int, int]]:
        """Read a list of states and weights for each variable."""
        lists = self._given.items(key, lambda: self._given.items("", read), count=len(self._scope))
        return [(position, *pair) for position, pairs in enumerate(lists) for pair in pairs]

    def _positions(self, rows: list[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
        """Replace the model's variable at the start of each row by its position in the scope."""
        positions = {variable: position for position, variable in enumerate(self._scope)}
        for variable, _, _ in rows:
            if variable not in positions:
                raise FormatError(f"variable {variable} is not in its scope")
        return [(positions[variable], state, weight) for variable, state, weight in rows]

    def salldiff(self) -> Iterator[Rule]:
        metric = self._metric("var", "dec", "decbi")
        yield AllDifferent(self._given.cost("cost"), metric="linear" if metric == "var" else "pairs")

    def salldiffdp(self) -> Iterator[Rule]:
        self._metric("var")
        yield AllDifferent(self._given.cost("cost"))

    def salldiffkp(self) -> Iterator[Rule]:
        self._metric("hard")
        if self._given.cost("cost") < math.inf:
            raise FormatError("its cost must forbid: give the bound, or inf in CFN")
        yield AllDifferent()

    def walldiff(self) -> Iterator[Rule]:
        metric = METRICS[self._metric(*METRICS)]
        yield AllDifferent(self._given.cost("cost"), metric=metric)

    def alldiff(self) -> Iterator[Rule]:
        self._given.check_names_agree()
        free_labels = self._states("exceptedvalues") if self._given.has_more() else []
        self._no_saved_state()
        yield AllDifferent(free_label=free_labels)

    def gcc(self) -> Iterator[Rule]:
        self._given.check_names_agree()
        ranges = self._bounds()
        self._no_saved_state()
        yield Cardinality(ranges)

    def sgcc(self) -> Iterator[Rule]:
        """Read a soft cardinality. Only the metric var lets a shortage and an excess mend each other."""
        given = self._given
        metric = self._metric("var", "dec", "wdec")
        penalty = given.cost("cost")
        if metric == "wdec":
            rows = given.items(
                "bounds", lambda: (self._state(), *self._range(), given.cost(), given.cost()), is_row=True
            )
            for state, low, high, shortage_penalty, excess_penalty in rows:
                yield self._count(state, low, math.inf, shortage_penalty)
                yield self._count(state, 0, high, excess_penalty)
        elif metric == "dec":
            yield from (self._count(*row, penalty) for row in self._bounds())
        else:
            ranges = self._bounds()
            yield Cardinality(ranges, penalty if can_be_met(ranges, self._shape) else math.inf)

    def sgccdp(self) -> Iterator[Rule]:
        self._metric("var", "dec")
        penalty = self._given.cost("cost")
        yield from (self._count(*row, penalty) for row in self._bounds())

    def wgcc(self) -> Iterator[Rule]:
        metric = METRICS[self._metric(*METRICS)]
        penalty = self._given.cost("cost")
        yield from (self._count(*row, penalty, metric) for row in self._bounds())

    def wamong(self) -> Iterator[Rule]:
        metric = METRICS[self._metric(*METRICS)]
        penalty = self._given.cost("cost")
        yield Count(self._states("values"), *self._range("min", "max"), penalty, metric=metric)

    def samong(self) -> Iterator[Rule]:
        self._metric("var")
        penalty = self._given.cost("cost")
        low, high = self._range("min", "max")
        yield Count(self._states("values"), low, high, penalty)

    def wsum(self) -> Iterator[Rule]:
        """Read a comparison of the states' sum with a number."""
        metric = METRICS[self._metric(*METRICS)]
        penalty = self._given.cost("cost")
        comparator = self._given.word("comparator")
        total = self._given.whole("to")
        ranges = {
            "==": (total, total),
            "<=": (-math.inf, total),
            "<": (-math.inf, total - 1),
            ">=": (total, math.inf),
            ">": (total + 1, math.inf),
        }
        self._builder.reserve(sum(self._shape))
        if comparator in ranges:
            yield Linear([np.arange(count) for count in self._shape], *ranges[comparator], penalty, metric=metric)
        elif comparator != "!=":
            raise FormatError(f"the comparator {comparator[:40]!r} is unknown; use {', '.join(ranges)} or !=")
        elif 0 <= total <= sum(self._shape) - len(self._shape):
            # This cost is not convex in the sum. An automaton adds the states up, as far as one past the total.
            labels = range(max(self._shape, default=0))
            self._builder.reserve(_ENTRIES_PER_NUMBER * (total + 2) * len(labels))
            arcs = [(so_far, label, min(so_far + label, total + 1)) for so_far in range(total + 2) for label in labels]
            yield Regular(arcs, [0], dict.fromkeys(range(total + 2), 0.0) | {total: penalty})

    def knapsack(self) -> Iterator[Rule]:
        capacity = self._given.whole("capacity")
        weights = self._given.items("weights", self._given.whole, count=len(self._scope))
        if max(self._shape, default=0) > 2:
            raise FormatError("toulbar2's versions read knapsack differently on more than two states; use knapsackv")
        yield Linear(
            [[0, weight][:count] for weight, count in zip(weights, self._shape, strict=True)], capacity, math.inf
        )

    def knapsackp(self) -> Iterator[Rule]:
        capacity = self._given.whole("capacity")
        entries = self._by_variable("weights", lambda: (self._state(), self._given.whole()))
        yield Linear(self._terms(entries), capacity, math.inf)

    def knapsackv(self) -> Iterator[Rule]:
        given = self._given
        capacity = given.whole("capacity")
        rows = given.items("weightedvalues", lambda: (given.variable(), self._state(), given.whole()), is_row=True)
        yield Linear(self._terms(self._positions(rows)), capacity, math.inf)

    def knapsackc(self) -> Iterator[Rule]:
        given = self._given
        yield from self.knapsackp()
        for group in given.items("groups", partial(given.items, "", lambda: (given.variable(), self._state(), 1))):
            yield Linear(self._terms(self._positions(group)), -math.inf, 1)

    def clique(self) -> Iterator[Rule]:
        if (most := self._given.whole("rhs")) != 1:
            raise FormatError(f"a clique lets at most 1 variable take its states, not {most}")
        entries = sorted(set(self._by_variable("values", lambda: (self._state(), 1))))
        yield Linear(self._terms(entries), -math.inf, 1)

    def _automaton_state(self, count: int) -> int:
        if not 0 <= (state := self._given.whole()) < count:
            raise FormatError(f"the automaton has the states 0 to {count - 1}, and not {state}")
        return state

    def sregular(self) -> Iterator[Rule]:
        given = self._given
        edits = self._metric("var", "edit") == "edit"
        penalty = given.cost("cost")
        state = partial(self._automaton_state, given.whole("nb_states"))
        starts = given.items("starts", state)
        ends = given.items("ends", state)
        arcs = given.items("transitions", lambda: (state(), self._state(), state()), is_row=True)
        yield Regular(arcs, starts, ends, penalty, edits=edits)

    def sregulardp(self) -> Iterator[Rule]:
        self._given.warn("toulbar2 charges the cost of sregulardp to every labeling; here only changes cost it")
        yield from self.sregular()

    def wregular(self) -> Iterator[Rule]:
        given = self._given
        state = partial(self._automaton_state, given.whole("nb_states"))
        starts = dict(given.items("starts", lambda: (state(), given.cost()), is_row=True))
        ends = dict(given.items("ends", lambda: (state(), given.cost()), is_row=True))
        # Of an arc that is listed twice, the last counts.
        arcs = dict(given.items("transitions", lambda: ((state(), self._state(), state()), given.cost()), is_row=True))
        every_state = [*ends, *(tail for tail, _, _ in arcs)]
        yield Regular([(*arc, cost) for arc, cost in arcs.items()], starts or every_state, ends)


def names_agree(state_names: Sequence[Sequence[Hashable]]) -> bool:
    """Tell whether these variables' states are equal by name just where they are by index. Some may have no names."""
    longest = list(sorted([(), *state_names], key=len)[-1])
    return all(list(names) == longest[: len(names)] and bool(names) == bool(longest) for names in state_names)


def can_be_met(ranges: list[tuple[int, int, int]], shape: list[int]) -> bool:
    """Tell whether `sgcc var` has any finite cost. It has none if the ranges leave no room for so many variables."""
    listed = {state for state, _, _ in ranges if state < max(shape, default=0)}
    has_too_little_room = len(listed) == max(shape, default=0) and sum(high for _, _, high in ranges) < len(shape)
    return sum(low for _, low, _ in ranges) <= len(shape) and not has_too_little_room


_READERS: dict[str, Callable[[_Function], Iterator[Rule]]] = {
    name: method for name, method in vars(_Function).items() if not name.startswith("_")
} | {"walldifferent": _Function.walldiff, "samongdp": _Function.samong}
