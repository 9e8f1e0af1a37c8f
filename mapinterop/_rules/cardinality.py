"""The global cardinality rule: a range for the count of each of several labels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from _mapinterop_runtime.arrays import Array
from mapinterop._rules.formulation import Formulation, charged
from mapinterop._rules.rule import BuiltInRule, LabelFinder, Rule, is_number


@dataclass(frozen=True, eq=False)
class Cardinality(BuiltInRule):
    """Each listed label must be taken by a number of variables within its range (Régin, 1996).

    Without a penalty this is a `Count` for each label. With one, a variable that changes from a label with too many to
    one with too few mends both, so the units are the larger of the total shortage and the total excess (van Hoeve,
    Pesant and Rousseau, 2006).

    Args:
        ranges: A mapping from labels to pairs of whole numbers (low, high), or rows (label, low, high).
        penalty: The cost of each unit. By default any violation is forbidden.

    Raises:
        ModelError: A range is empty or not of whole numbers, a label is listed twice, or the penalty is negative.

    >>> Cardinality({0: (1, 1), 1: (1, 1)}, penalty=3).table((2, 2)).tolist()
    [[3.0, 0.0], [0.0, 3.0]]
    """

    ranges: Any
    penalty: float = math.inf

    def __post_init__(self) -> None:
        self._check_penalty()
        try:
            given = self.ranges
            rows = [(label, *pair) for label, pair in given.items()] if isinstance(given, Mapping) else list(given)
            are_ranges = all(is_number(low) and is_number(high) and 0 <= low <= high < 2**31 for _, low, high in rows)
        except (TypeError, ValueError):
            are_ranges = False
        if not are_ranges:
            raise self._error("each label needs a range (low, high) of whole numbers, with 0 <= low <= high")
        labels = self._label_list([row[0] for row in rows], "a label")
        if len(labels) < len(rows):
            raise self._error("a label is listed twice; keep one range")
        self._set("ranges", tuple((label, int(row[1]), int(row[2])) for label, row in zip(labels, rows, strict=True)))

    @property
    def names_labels(self) -> bool:
        return not all(is_number(label) for label, _, _ in self.ranges)

    def numbered(self, shape: tuple[int, ...], find: LabelFinder) -> Rule:
        return replace(self, ranges=[(self._common_number(label, shape, find), *rest) for label, *rest in self.ranges])

    def costs(self, labels: Array) -> Array:
        return charged(self._units(labels), self.penalty)

    def is_broken(self, labels: Array) -> Array:
        return np.asarray(self._units(labels) > 0)

    def formulate(self, formulation: Formulation) -> None:
        shape = np.array(formulation.shape, np.int64)
        if self.penalty < math.inf:
            self._formulate_with_penalty(formulation, shape)
        elif self.ranges:
            labels, lows, highs = np.array(self.ranges).T
            positions, owners = np.nonzero(labels < shape[:, None])
            formulation.add_sums(positions, labels[owners], owners=owners, low=lows, high=highs)

    def _formulate_with_penalty(self, formulation: Formulation, shape: Array) -> None:
        """Hide a variable for each label's shortage and excess, and one that is at least the total of either kind."""
        order = len(shape)
        # What no labeling can make up is a constant shortage, and needs no labels.
        certain_shortage = sum(max(0, low - order) for _, low, _ in self.ranges)
        most_shortage = sum(min(low, order) for _, low, _ in self.ranges)
        units = certain_shortage + np.arange(max(most_shortage, order) + 1)
        total = formulation.add_hidden(charged(units, self.penalty))
        for sign, slack in ((-1, 0), (1, certain_shortage)):
            variables = [np.full(len(units), total)]
            labels = [np.arange(len(units))]
            for label, low, high in self.ranges:
                positions = np.flatnonzero(label < shape)
                limit = high if sign > 0 else -min(low, order)
                amounts = np.arange(max(0, len(positions) - high if sign > 0 else -limit) + 1)
                variables.append(np.full(len(amounts), formulation.add_hidden(np.zeros(len(amounts)))))
                labels.append(amounts)
                formulation.add_sums(
                    np.append(positions, variables[-1]),
                    np.append(np.full(len(positions), label), amounts),
                    np.append(np.full(len(positions), sign), -amounts),
                    high=limit,
                )
            weights = np.concatenate([-labels[0], *labels[1:]])
            formulation.add_sums(np.concatenate(variables), np.concatenate(labels), weights, high=slack)

    def _units(self, labels: Array) -> Array:
        shortage = np.zeros(len(labels))
        excess = np.zeros(len(labels))
        for label, low, high in self.ranges:
            counts = np.count_nonzero(labels == label, axis=1)
            shortage += np.maximum(0, low - counts)
            excess += np.maximum(0, counts - high)
        return np.asarray(np.maximum(shortage, excess))
