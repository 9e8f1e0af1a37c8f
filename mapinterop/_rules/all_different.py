"""The rule that no two variables have the same label."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from _mapinterop_runtime.arrays import Array, offsets_of
from mapinterop._rules.formulation import EXACT_SUMS_BELOW, Formulation, all_labels, charged, units_of
from mapinterop._rules.rule import BuiltInRule, LabelFinder, Rule, is_number

# The value of a label that may repeat.
FREE = -1


@dataclass(frozen=True, eq=False)
class AllDifferent(BuiltInRule):
    """No two variables of the scope may have the same label.

    Args:
        penalty: The cost of each variable that would have to change. By default any repetition is forbidden.
        free_label: A label that may repeat, such as "unmatched"; or a list of such labels.
        values: For each variable, a whole number for each of its labels. These are then compared in place of the
            labels, and a negative one may repeat. This suits a matching in which each variable has a few candidates.
        metric: A label that d variables too many have counts as d units if this is "linear"; as the number of pairs
            among them if "pairs"; as d**2 if "quadratic"; and as 1 if "flat".

    Raises:
        ModelError: The penalty is negative, or a value is not a whole number.

    >>> AllDifferent(4, free_label=0).costs(np.array([[0, 0, 1], [1, 1, 1]])).tolist()
    [0.0, 8.0]
    """

    penalty: float = math.inf
    _: KW_ONLY
    free_label: Any = None
    values: Any = None
    metric: str = "linear"

    def __post_init__(self) -> None:
        self._check_penalty(self.metric)
        if self.free_label is not None:
            labels = self._label_list(self.free_label, "free_label")
            self._set("free_label", labels[0] if len(labels) == 1 else labels or None)
        if self.values is not None:
            rows = self._rows(self.values, "values", axes=1)
            if not all(((row == np.floor(row)) & (np.abs(row) < EXACT_SUMS_BELOW)).all() for row in rows):
                raise self._error("the values must be whole numbers")
            self._set("values", tuple(row.astype(np.int64) for row in rows))

    @property
    def free_labels(self) -> list[Any]:
        """All labels that may repeat."""
        if self.free_label is None:
            return []
        return list(self.free_label) if isinstance(self.free_label, list) else [self.free_label]

    @property
    def names_labels(self) -> bool:
        return not all(map(is_number, self.free_labels))

    def numbered(self, shape: tuple[int, ...], find: LabelFinder) -> Rule:
        return replace(self, free_label=[self._common_number(label, shape, find) for label in self.free_labels])

    def check(self, shape: tuple[int, ...]) -> None:
        if self.values is not None:
            self._check_lengths(self.values, shape, "values")
        self._check_labels(self.free_labels, shape)

    def compared_values(self, shape: tuple[int, ...]) -> Array:
        """List what is compared for each label of each variable in turn. It is negative where the label may repeat."""
        return self._compared(*all_labels(shape))

    def costs(self, labels: Array) -> Array:
        return charged(self._units(labels), self.penalty)

    def is_broken(self, labels: Array) -> Array:
        return np.asarray(self._units(labels) > 0)

    def formulate(self, formulation: Formulation) -> None:
        """Add a sum for each value, which counts the variables that take it."""
        positions, labels = all_labels(formulation.shape)
        values = self._compared(positions, labels)
        is_limited = values >= 0
        distinct, owners = np.unique(values[is_limited], return_inverse=True)
        # With as many values as variables, each value must be taken. Saying so makes propagation much stronger.
        is_permutation = self.penalty == math.inf and is_limited.all() and len(distinct) == len(formulation.shape) > 0
        formulation.add_sums(
            positions[is_limited],
            labels[is_limited],
            owners=owners,
            low=1 if is_permutation else -math.inf,
            high=1,
            penalty=self.penalty,
            metric=self.metric,
        )

    def _compared(self, positions: Array, labels: Array) -> Array:
        values = labels
        if self.values is not None:
            flat, value_at = self._flat_values
            values = flat[value_at[positions] + labels]
        return np.where(np.isin(labels, self.free_labels), FREE, values) if self.free_labels else values

    @cached_property
    def _flat_values(self) -> tuple[Array, Array]:
        lengths = np.array([len(row) for row in self.values], np.int64)
        return np.concatenate([np.empty(0, np.int64), *self.values]), offsets_of(lengths)

    def _units(self, labels: Array) -> Array:
        """Count each row's units of violation. The j-th repeat of a value adds the units of j, less those of j - 1."""
        places = np.arange(labels.shape[1])
        ordered = np.sort(self._compared(places, labels), axis=1)
        is_first = (np.diff(ordered, axis=1, prepend=FREE) != 0) | (ordered < 0)
        repeats = places - np.maximum.accumulate(np.where(is_first, places, 0), axis=1)
        steps = np.diff(units_of(places, self.metric), prepend=0.0)
        return np.asarray(steps[repeats].sum(axis=1))
