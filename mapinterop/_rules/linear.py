"""Rules on a sum: of a term for each variable, or of the variables that have some label."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from _mapinterop_runtime.arrays import Array, offsets_of
from _mapinterop_runtime.precision import DIFFERENCE_ERROR
from mapinterop._rules.formulation import EXACT_SUMS_BELOW, Formulation, all_labels, charged, units_of
from mapinterop._rules.rule import BuiltInRule, LabelFinder, Rule, is_number

# Terms and limits are at most this large, so that no sum, and no square of one, can overflow.
_LARGEST_TERM = 1e100


class _InRange(BuiltInRule):
    """A rule that charges for the distance of some sum from the range `low` to `high`."""

    low: float
    high: float
    penalty: float
    metric: str

    def _distances(self, labels: Array) -> Array:
        raise NotImplementedError

    def _check_range(self) -> None:
        low = self._number("low")
        high = self._number("high")
        if low > high or low > _LARGEST_TERM or high < -_LARGEST_TERM:
            raise self._error(
                f"no sum lies from {low:g} to {high:g}; give low and then high, with -inf or inf for none"
            )
        self._check_penalty(self.metric)

    def costs(self, labels: Array) -> Array:
        return charged(units_of(self._distances(labels), self.metric), self.penalty)

    def is_broken(self, labels: Array) -> Array:
        return np.asarray(self._distances(labels) > 0)


@dataclass(frozen=True, eq=False)
class Linear(_InRange):
    """The sum of `terms[k][label of the scope's k-th variable]` must lie between `low` and `high`.

    Whole numbers add up exactly. With other terms, a sum that misses the range only by its rounding error is within it.

    Args:
        terms: For each variable of the scope, a finite number for each of its labels.
        low: The least sum that is allowed; -inf for none.
        high: The greatest sum that is allowed; +inf for none.
        penalty: The cost of each unit of violation. By default any violation is forbidden.
        metric: A distance d from the range is d units if this is "linear", d**2 if "quadratic", d * (d + 1) / 2 if
            "pairs", and 1 if "flat".

    Raises:
        ModelError: A term is not finite, the range is empty, or the penalty is negative.

    >>> Linear([[0, 2], [0, 3]], low=0, high=2, penalty=10).table((2, 2)).tolist()
    [[0.0, 10.0], [0.0, 30.0]]
    """

    terms: Any
    low: float
    high: float
    penalty: float = math.inf
    _: KW_ONLY
    metric: str = "linear"

    def __post_init__(self) -> None:
        self._set("terms", self._rows(self.terms, "terms", axes=1))
        if np.abs(self._weights).max(initial=0) > _LARGEST_TERM:
            raise self._error(f"a term is larger than {_LARGEST_TERM:g}; scale the terms and the range down")
        self._check_range()

    def check(self, shape: tuple[int, ...]) -> None:
        self._check_lengths(self.terms, shape, "terms")

    def formulate(self, formulation: Formulation) -> None:
        # The solvers add in another order, so they get a range that is wider by their rounding error too.
        formulation.add_sums(
            *all_labels(formulation.shape),
            self._weights,
            low=self.low - 2 * self._tolerance,
            high=self.high + 2 * self._tolerance,
            penalty=self.penalty,
            metric=self.metric,
        )

    def _distances(self, labels: Array) -> Array:
        sums = self._weights[self._term_at + labels].sum(axis=1)
        distances = np.maximum(self.low - sums, sums - self.high)
        return np.where(distances > self._tolerance, distances, 0.0)

    @cached_property
    def _weights(self) -> Array:
        return np.concatenate([np.empty(0), *self.terms])

    @cached_property
    def _term_at(self) -> Array:
        return offsets_of(np.array([len(row) for row in self.terms], np.int64))[:-1]

    @cached_property
    def _tolerance(self) -> float:
        """The most that rounding can move a sum."""
        size = float(sum(np.abs(row).max(initial=0) for row in self.terms))
        if size < EXACT_SUMS_BELOW and (self._weights == np.floor(self._weights)).all():
            return 0.0
        return DIFFERENCE_ERROR * (len(self.terms) + 2) * size


@dataclass(frozen=True, eq=False)
class Count(_InRange):
    """Between `low` and `high` variables of the scope must have this label.

    Args:
        label: A label's number or name; or a list of labels, each of which counts.
        low: The fewest variables that may have it.
        high: The most variables that may have it.
        penalty: The cost of each variable too few or too many. By default any violation is forbidden.
        metric: As for `Linear`.

    Raises:
        ModelError: The range is empty, or the penalty is negative.

    >>> Count(1, low=1, high=1, penalty=5).table((2, 2)).tolist()
    [[5.0, 0.0], [0.0, 5.0]]
    """

    label: Any
    low: float
    high: float
    penalty: float = math.inf
    _: KW_ONLY
    metric: str = "linear"

    def __post_init__(self) -> None:
        labels = self._label_list(self.label, "label")
        self._set("label", labels[0] if len(labels) == 1 else labels)
        self._check_range()

    @property
    def labels(self) -> list[Any]:
        """All labels that count."""
        return list(self.label) if isinstance(self.label, list) else [self.label]

    @property
    def names_labels(self) -> bool:
        return not all(map(is_number, self.labels))

    def numbered(self, shape: tuple[int, ...], find: LabelFinder) -> Rule:
        """Replace names by numbers. If the variables number them differently, the rule becomes a `Linear`."""
        by_position: list[set[int | None]] = [set() for _ in shape]
        for label in self.labels:
            numbers = [self._number_of(label, position, shape, find) for position in range(len(shape))]
            if all(number is None for number in numbers):
                raise self._error(f"{label!r} is no label of any variable of the scope")
            for own, number in zip(by_position, numbers, strict=True):
                own.add(number)
        if all(own == by_position[0] and None not in own for own in by_position):
            return replace(self, label=sorted(number or 0 for number in by_position[0]))
        terms = [[label in own for label in range(count)] for own, count in zip(by_position, shape, strict=True)]
        return Linear(terms, self.low, self.high, self.penalty, metric=self.metric)

    @staticmethod
    def _number_of(label: Hashable, position: int, shape: tuple[int, ...], find: LabelFinder) -> int | None:
        if isinstance(label, int):
            return label if label < shape[position] else None
        return find(position, label)

    def check(self, shape: tuple[int, ...]) -> None:
        self._check_labels(self.labels, shape)

    def formulate(self, formulation: Formulation) -> None:
        labels = np.array(self.labels, np.int64)
        positions, which = np.nonzero(labels < np.array(formulation.shape, np.int64)[:, None])
        formulation.add_sums(
            positions, labels[which], low=self.low, high=self.high, penalty=self.penalty, metric=self.metric
        )

    def _distances(self, labels: Array) -> Array:
        is_counted = np.isin(labels, self.label) if isinstance(self.label, list) else labels == self.label
        counts = np.count_nonzero(is_counted, axis=1)
        return np.asarray(np.maximum(self.low - counts, counts - self.high).clip(min=0))
