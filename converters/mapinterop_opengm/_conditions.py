"""The parts from which OpenGM's constraint functions are formulated as rules."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mapinterop.plugin import Array, Formulation

# A limit is lifted by this share more than it must be, for the rounding of the sum.
_LIFT_MARGIN = 2.0**-46


class Limit(NamedTuple):
    """That the weights of those labels which their variables have add up to at most some number."""

    variables: Array
    labels: Array
    weights: Array
    most: float

    def add_if(self, formulation: Formulation, switch: int, label: int) -> None:
        """Add this limit for the case that a variable has a label. Otherwise it is lifted above any sum."""
        lift = math.ceil(max(0.0, np.abs(self.weights).sum() - self.most)) + 1.0
        columns = np.append(self.variables, switch), np.append(self.labels, label), np.append(self.weights, lift)
        formulation.add_sums(*columns, high=self.most + lift * (1 + _LIFT_MARGIN))


def add_indicator(formulation: Formulation, variables: Array, labels: Array, least: int) -> int:
    """Hide a variable that is 1 just if at least so many of these variables have their labels, and return it."""
    indicator = formulation.add_hidden([0.0, 0.0])
    variables = np.append(variables, indicator)
    ones = np.ones(len(labels))
    formulation.add_sums(variables, np.append(labels, 1), np.append(ones, -least), low=0)
    formulation.add_sums(variables, np.append(labels, 1), np.append(ones, least - 1 - len(ones)), high=least - 1)
    return indicator


def positions_with(shape: tuple[int, ...], label: int) -> Array:
    """List the positions of the variables that have this label."""
    return np.flatnonzero(np.array(shape, np.int64) > label)
