"""A network as a reader finds it, and the checks that all formats share."""

from __future__ import annotations

import graphlib
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, FormatError, MapinteropWarning, NoisyMax
from mapinterop.plugin import Array, TableBuilder, Text

ROW_TOLERANCE = 0.01  # rounded files miss 1 by up to 0.001
_ROUNDED_ZERO = 1e-6  # Programs that store 1 minus the other entries in float32 leave numbers this far below 0.
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)


def shown(name: str) -> str:
    return repr(name[:60])


class Node(NamedTuple):
    number: int
    states: dict[str, int]
    at: int


class _Table(NamedTuple):
    parents: list[str]
    fill: Callable[[Array], object]
    listed: int
    at: int


class Network:
    """`at` is a place in the file, of which `line_of` gives the line. A table's axes are its parents and its child."""

    def __init__(self, path: Path, text: Text, line_of: Callable[[int], int]) -> None:
        self._path, self._text, self._line_of = path, text, line_of
        self.nodes: dict[str, Node] = {}
        self._tables: dict[str, _Table] = {}
        self._rules: dict[str, NoisyMax] = {}
        self._unnormalised: list[str] = []
        self.normalises = False

    def error(self, at: int, message: str) -> FormatError:
        return FormatError(f"line {self._line_of(at)}: {message}")

    def warn(self, at: int, message: str) -> None:
        warnings.warn(f"{self._path}: line {self._line_of(at)}: {message}", MapinteropWarning, stacklevel=2)

    def declare(self, name: str, states: Sequence[str], at: int) -> None:
        """Add a variable. If several of its states have no name, those are named by their numbers."""
        if states.count("") > 1:
            states = [state or str(label) for label, state in enumerate(states)]
        for text in (name, *states):
            if reason := self._text.why_garbled(text):
                raise self.error(at, reason)
        if name in self.nodes:
            raise self.error(at, f"the variable {shown(name)} is declared twice; rename or remove one")
        if not states:
            raise self.error(at, f"the variable {shown(name)} has no states; list them")
        for state in _repeated(states):
            raise self.error(at, f"the variable {shown(name)} has the state {shown(state)} twice; rename one")
        self.nodes[name] = Node(len(self.nodes), {state: label for label, state in enumerate(states)}, at)

    def check_count(self, name: str, count: int | None, at: int) -> None:
        """Warn if a declared variable's stated number of states is not that of its list."""
        listed = len(self.nodes[name].states)
        if count not in (None, listed):
            self.warn(at, f"{shown(name)} is said to have {count} states, and lists {listed}; using the list")

    def shape(self, child: str, parents: Sequence[str], at: int) -> list[int]:
        for name in (child, *parents):
            if name not in self.nodes:
                raise self.error(at, f"there is no variable {shown(name)}; declare it, or correct the name")
        for name in _repeated([child, *parents]):
            raise self.error(at, f"the table of {shown(child)} names {shown(name)} twice; list each parent once")
        return [len(self.nodes[name].states) for name in (*parents, child)]

    def label(self, name: str, state: str, child: str, at: int) -> int:
        if state not in (states := self.nodes[name].states):
            known = ", ".join(map(shown, list(states)[:12]))
            raise self.error(
                at, f"in the table of {shown(child)}, {shown(name)} has no state {shown(state)}, but {known}"
            )
        return states[state]

    def numbers(self, words: list[str], count: int, child: str, at: int) -> Array:
        """`count` probabilities."""
        try:
            numbers = np.array(words, np.float64)
            least = numbers.min(initial=0)
            is_plain = least >= -_ROUNDED_ZERO and numbers.max(initial=0) < np.inf and "_" not in "".join(words)
        except ValueError:
            is_plain = False
        if not is_plain:
            word = next((one for one in words if not _is_probability(one)), words[0])
            hint = "; write a decimal point, and spaces between numbers" if "," in word else ""
            raise self.error(at, f"the table of {shown(child)} has {shown(word)}, which is no probability{hint}")
        if len(numbers) != count:
            needed = f"{count:,}" if count < 10**18 else "far more"
            raise self.error(
                at, f"the table of {shown(child)} has {len(words):,} numbers here, and its states need {needed}"
            )
        if not numbers.all():
            for word in {words[k] for k in np.flatnonzero(numbers == 0).tolist()}:
                if re.match(r"[^eE]*[1-9]", word):
                    raise self.error(
                        at, f"the table of {shown(child)} has {shown(word)}, which is too small for a float"
                    )
        if least < 0:
            self.warn(at, f"the table of {shown(child)} has {least:g}, which is taken as a 0 that was rounded")
            numbers[numbers < 0] = 0.0
        return numbers

    def add_table(self, child: str, parents: list[str], fill: Callable[[Array], object], listed: int, at: int) -> None:
        """`fill(table)` will set every probability, from `listed` numbers of the file."""
        if child in self._tables:
            raise self.error(at, f"{shown(child)} has a second table; remove one")
        self._tables[child] = _Table(parents, fill, listed, at)

    def add_rule(self, child: str, parents: list[str], rule: NoisyMax, at: int) -> None:
        """Give a variable a distribution that stays a formula."""
        self.add_table(child, parents, lambda _: None, 0, at)
        self._rules[child] = rule

    def add_listed(self, child: str, parents: list[str], words: list[str], at: int, order: str = "child last") -> None:
        """A whole table. The order names its axes, slowest first."""
        numbers = self.numbers(words, math.prod(self.shape(child, parents, at)), child, at)
        self.add_table(child, parents, lambda table: fill_in_order(table, numbers, order), len(numbers), at)

    def model(self, names: dict[str, tuple[str, list[str]]] | None = None) -> FactorGraph:
        """`names` has the variables in their order, each with the names to give it and its states."""
        if not self.nodes:
            raise FormatError("the file declares no variables; check that it is of this format, and whole")
        names = names or {name: (name, list(node.states)) for name, node in self.nodes.items()}
        numbers = {name: number for number, name in enumerate(names)}
        self._check_graph()
        builder = TableBuilder([len(states) for _, states in names.values()])
        for name in names:
            parents, _, listed, at = self._tables[name]
            scope = [numbers[one] for one in (name, *parents)]
            if name in self._rules:
                builder.add_function(scope, self._rules[name])
                continue
            try:
                builder.add(scope, lambda out, n=name: self._fill(n, out), listed)  # type: ignore[misc]
            except FormatError as error:
                raise self.error(at, f"{shown(name)}: {error}") from None
        arrays = builder.arrays()
        for name in self._unnormalised[:1]:
            others = f" and {len(self._unnormalised) - 1} more" * (len(self._unnormalised) > 1)
            action = "they are scaled to, as Hugin does" if self.normalises else "they are used as they are"
            self.warn(self._tables[name].at, f"rows in the table of {shown(name)}{others} do not sum to 1; {action}")
        variables, states = zip(*names.values(), strict=True)
        return FactorGraph.from_arrays(arrays, variable_names=variables, state_names=states, children=range(len(names)))

    def _check_graph(self) -> None:
        for name, node in self.nodes.items():
            if name not in self._tables:
                raise self.error(node.at, f"the variable {shown(name)} has no table; add one, or copy the file again")
        try:
            graphlib.TopologicalSorter({name: table.parents for name, table in self._tables.items()}).prepare()
        except graphlib.CycleError as error:
            name = error.args[1][0]
            raise self.error(self._tables[name].at, f"{shown(name)} is its own ancestor; remove an arc") from None

    def _fill(self, name: str, costs: Array) -> None:
        """A factor has its child first."""
        self._tables[name].fill(costs.transpose(*range(1, costs.ndim), 0))
        with np.errstate(divide="ignore", over="ignore"):
            sums = costs.sum(axis=0, keepdims=True)
            if not 1 - ROW_TOLERANCE <= sums.min() <= sums.max() <= 1 + ROW_TOLERANCE:
                self._unnormalised.append(name)
                if self.normalises:
                    costs /= np.where((sums > 0) & (sums < np.inf), sums, 1)
            np.subtract(0.0, np.log(costs, out=costs), out=costs)


def fill_in_order(table: Array, numbers: Array, order: str) -> None:
    *parents, child = range(table.ndim)
    axes = {"child last": [*parents, child], "child first": [child, *parents], "pyagrum": [*parents[::-1], child]}
    view = table.transpose(axes[order])
    view[...] = numbers.reshape(view.shape)


def _repeated(names: Sequence[str]) -> list[str]:
    return [] if len(set(names)) == len(names) else [name for name, count in Counter(names).items() if count > 1]


def _is_probability(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) and -_ROUNDED_ZERO <= float(word) < math.inf
