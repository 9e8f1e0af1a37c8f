"""A table that is given row by row, as BIF and the older XML allow."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mapinterop.plugin import Array
from mapinterop_networks._network import Network, fill_in_order, shown


class Rows:
    """A row overrides the whole table, and the default fills what is left."""

    def __init__(self, network: Network, child: str, parents: list[str], at: int) -> None:
        self._network, self._child, self._parents, self._at = network, child, parents, at
        *self._counts, self._labels = network.shape(child, parents, at)
        self._places: dict[tuple[int, ...], int] = {}
        self._words: list[str] = []
        self._whole: tuple[Array, str] | None = None
        self._default: Array | None = None

    def set_whole(self, words: list[str], order: str, at: int) -> None:
        if self._whole is not None:
            message = f"{shown(self._child)} has several tables, as in a credal network; keep one"
            raise self._network.error(at, message)
        self._whole = self._network.numbers(words, math.prod(self._counts) * self._labels, self._child, at), order

    def set_default(self, words: list[str], at: int) -> None:
        if self._default is not None:
            raise self._network.error(at, f"the table of {shown(self._child)} has two defaults; keep one")
        self._default = self._network.numbers(words, self._labels, self._child, at)

    def labels_of(self, states: Sequence[str], at: int) -> tuple[int, ...]:
        if len(states) != len(self._parents):
            message = f"a row of {shown(self._child)} names {len(states)} states, for {len(self._parents)} parents"
            raise self._network.error(at, message + "; give one of each")
        pairs = zip(self._parents, states, strict=True)
        return tuple(self._network.label(parent, state, self._child, at) for parent, state in pairs)

    def add(self, labels: tuple[int, ...], words: list[str], at: int) -> None:
        if labels in self._places:
            raise self._network.error(at, f"the table of {shown(self._child)} has the row {self._named(labels)} twice")
        if len(words) != self._labels:
            self._network.numbers(words, self._labels, self._child, at)
        self._places[labels] = at
        self._words += words

    def finish(self) -> None:
        network, child, places, labels = self._network, self._child, self._places, self._labels
        if self._whole is None and self._default is None and len(places) < math.prod(self._counts):
            absent = next(row for row in map(self._row_numbered, range(len(places) + 1)) if row not in places)
            what = f"the row {self._named(absent)}; add it, or a default" if absent else "its numbers"
            raise network.error(self._at, f"the table of {shown(child)} lacks {what}")
        try:
            rows = network.numbers(self._words, len(self._words), child, self._at).reshape(-1, labels)
        except ValueError:
            for row, at in enumerate(places.values()):  # once more, to name the line
                network.numbers(self._words[row * labels : (row + 1) * labels], labels, child, at)
            raise
        cells, whole, default = tuple(np.array(list(places), np.int64).T), self._whole, self._default

        def fill(table: Array) -> None:
            if whole is not None:
                fill_in_order(table, *whole)
            elif default is not None:
                table[...] = default
            if len(rows):
                table[cells] = rows if cells else rows[0]

        network.add_table(child, self._parents, fill, rows.size + (whole[0].size if whole else 0), self._at)

    def _row_numbered(self, number: int) -> tuple[int, ...]:
        labels = []
        for count in self._counts[::-1]:
            number, label = divmod(number, count)
            labels.append(label)
        return tuple(labels[::-1])

    def _named(self, labels: tuple[int, ...]) -> str:
        nodes = (self._network.nodes[parent] for parent in self._parents)
        return f"({', '.join(shown(list(node.states)[label]) for node, label in zip(nodes, labels, strict=True))})"
