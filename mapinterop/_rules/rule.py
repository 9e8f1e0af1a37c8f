"""The interface of a rule, and the checks that the rules' arguments share."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from _mapinterop_runtime.arrays import Array
from mapinterop._errors import ModelError
from mapinterop._functions import Function
from mapinterop._rules.formulation import METRICS, Formulation

# Gives the number of a label's name for the variable at a position of the scope, or None if it has no such label.
LabelFinder: TypeAlias = Callable[[int, Hashable], int | None]


class Rule(Function):
    """A function that can state itself in sums over labels, and so needs no table however many variables it has.

    A subclass defines `costs` and `formulate`. From the formulation, the solvers derive its messages,
    its propagation, its moves, its rows in a linear program and its clauses.
    """

    @abstractmethod
    def formulate(self, formulation: Formulation) -> None:
        """Add the sums, small tables and hidden variables whose least total, for each labeling, is the rule's cost."""

    def lower_bound(self, shape: tuple[int, ...]) -> float:
        """Return a number that no cost is below. A rule that can have negative costs must override this."""
        return 0.0

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise a `ModelError` if the rule does not fit variables with these label counts."""

    def is_broken(self, labels: Array) -> Array:
        """Tell for each row of labels whether the rule forbids it, or charges a penalty for it."""
        return np.asarray(self.costs(labels) == math.inf)

    @property
    def names_labels(self) -> bool:
        """Whether some of its labels are given by their names."""
        return False

    def numbered(self, shape: tuple[int, ...], find: LabelFinder) -> Rule:
        """Make the same rule with numbers in place of the labels' names, for one scope."""
        return self


class BuiltInRule(Rule):
    """A rule whose dataclass fields are all that there is to it. Files store those."""

    def parameters(self) -> dict[str, Any]:
        """Return the arguments that make this rule again, as numbers, texts and lists."""
        return {field.name: _plain(getattr(self, field.name)) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BuiltInRule) and type(other) is type(self) and self.parameters() == other.parameters()

    def __hash__(self) -> int:
        return hash(type(self))

    def _set(self, name: str, value: Any) -> None:
        """Replace a field of the frozen dataclass by its checked form."""
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    def _error(self, message: str) -> ModelError:
        return ModelError(f"{type(self).__name__}: {message}")

    def _number(self, name: str) -> float:
        """Check that a field is a number, which may be infinite, and make it a float."""
        given = getattr(self, name)
        if not isinstance(given, Real) or math.isnan(given):
            raise self._error(f"{name} must be a number, not {given!r}")
        self._set(name, float(given))
        return float(given)

    def _check_penalty(self, metric: str = "linear") -> None:
        if self._number("penalty") < 0:
            raise self._error("the penalty must be at least 0, or +inf to forbid")
        if not isinstance(metric, str) or metric not in METRICS:
            raise self._error(f"the metric must be one of {', '.join(METRICS)}, not {metric!r}")

    def _real_array(self, given: Any, what: str, axes: int) -> Array:
        """Copy numbers into a float64 array with so many axes. None may be NaN or -inf."""
        try:
            array = np.array(given)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "fiub" or array.ndim != axes or not (array > -math.inf).all():
            form = "a flat sequence" if axes == 1 else "a rectangular array"
            raise self._error(f"{what} must be {form} of numbers, without NaN or -inf")
        return array.astype(np.float64)

    def _rows(self, given: Any, what: str, axes: int) -> tuple[Array, ...]:
        """Check a sequence with an array of finite numbers for each variable. The arrays may differ in length."""
        if not hasattr(given, "__len__") or isinstance(given, str | dict | set) or getattr(given, "ndim", 1) == 0:
            raise self._error(f"{what} must have an entry for each variable")
        rows = tuple(self._real_array(row, f"entry {position} of {what}", axes) for position, row in enumerate(given))
        for position, row in enumerate(rows):
            if np.isinf(row).any():
                raise self._error(f"entry {position} of {what} must be finite; forbid a label with a unary factor")
            row.flags.writeable = False
        return rows

    def _check_lengths(self, rows: tuple[Array, ...], shape: tuple[int, ...], what: str) -> None:
        """Check that there is a row for each of these variables, with an entry for each of its labels."""
        if len(rows) != len(shape):
            raise self._error(f"{what} has {len(rows)} entries for {len(shape)} variables; give one for each")
        for position, (row, labels) in enumerate(zip(rows, shape, strict=True)):
            if len(row) != labels:
                raise self._error(
                    f"entry {position} of {what} has the length {len(row)}, but its variable has {labels} labels"
                )

    def _check_labels(self, labels: list[int], shape: tuple[int, ...]) -> None:
        """Check that some variable of the scope has each of these labels."""
        for label in labels:
            if shape and label >= max(shape):
                raise self._error(f"no variable of the scope has the label {label}; they have 0 to {max(shape) - 1}")

    def _label_list(self, given: Any, what: str) -> list[Hashable]:
        """Check one label, or a list or set of them. A tuple counts as one name."""
        labels = list(given) if isinstance(given, list | set | frozenset | range | np.ndarray) else [given]
        for label in labels:
            is_wrong_number = isinstance(label, Real) and not (isinstance(label, Integral) and 0 <= int(label) < 2**31)
            if is_wrong_number or not isinstance(label, Hashable):
                raise self._error(f"{what} must be a label's number or name, or a list of those, not {label!r}")
        return list(dict.fromkeys(int(label) if is_number(label) else label for label in labels))

    def _common_number(self, label: Hashable, shape: tuple[int, ...], find: LabelFinder) -> int:
        """Find the number of a label's name, which must be the same for all variables that have it."""
        if isinstance(label, int):
            return label
        numbers = {find(position, label) for position in range(len(shape))} - {None}
        if len(numbers) != 1:
            reason = "has other numbers in other variables" if numbers else "is no label of any variable of the scope"
            raise self._error(f"{label!r} {reason}; give all variables the same state names")
        return int(numbers.pop() or 0)


def is_number(label: object) -> bool:
    """Tell whether a label is given by its number. In a rule, a whole number is never a name."""
    return isinstance(label, Integral | np.bool_)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, tuple | list) else value
