"""The language in which a rule states itself for the solvers: sums over labels, small tables and hidden variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _mapinterop_runtime.arrays import Array
from mapinterop._errors import ModelError

# A distance d from the allowed range counts as `slope * d + curvature * d**2` units; under "flat", as one unit.
METRICS = {"linear": (1.0, 0.0), "quadratic": (0.0, 1.0), "pairs": (0.5, 0.5), "flat": (1.0, 0.0)}

# Whole numbers add up exactly while the sum of their magnitudes is below this.
EXACT_SUMS_BELOW = 2.0**52

# From a sum of this size on, the cost -ln(1 - exp(-sum)) is below 5e-18, and counts as 0.
CERTAIN_STRENGTH = 40.0

# A switch must lift a limit by more than the rounding error of the sum, which is far below this share of its size.
_SWITCH_MARGIN = 1e-9


class SumBlock(NamedTuple):
    """Sums with one kind of cost. Entry e adds `weights[e]` to the sum `owners[e]` if its variable has its label.

    A sum at the distance d from its range, `low` to `high`, costs `slope * d + curvature * d**2`. If the block
    `is_noisy`, a sum s costs `-slope * ln(1 - exp(-s))` in place of that.
    """

    owners: Array
    variables: Array
    labels: Array
    weights: Array
    low: Array
    high: Array
    slope: Array
    curvature: Array
    is_noisy: bool = False


def units_of(distances: Array, metric: str) -> Array:
    """Count the units of violation for these distances from an allowed range."""
    if metric == "flat":
        return np.asarray(distances > 0, np.float64)
    slope, curvature = METRICS[metric]
    return np.asarray(distances * (slope + curvature * distances) if curvature else distances, np.float64)


def charged(units: Array, penalty: float) -> Array:
    """Multiply units of violation by a penalty. No violation costs nothing, even at an infinite penalty."""
    with np.errstate(over="ignore"):
        return np.multiply(units, penalty, out=np.zeros(len(units)), where=(units > 0) & (penalty > 0))


class Formulation:
    """Collects the parts of one rule. Its variables are the positions of the scope, and after those the hidden ones.

    Attributes:
        shape: The label counts of the scope.
        hidden: The label counts of the hidden variables so far.
        tables: The variables and the costs of each table so far.
        blocks: The sums so far.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.hidden: list[int] = []
        self.tables: list[tuple[tuple[int, ...], Array]] = []
        self.blocks: list[SumBlock] = []

    def add_hidden(self, costs: ArrayLike) -> int:
        """Add a variable that the user never sees, with a cost for each of its labels. Returns its number."""
        unary = np.asarray(costs, np.float64)
        variable = len(self.shape) + len(self.hidden)
        self.hidden.append(len(unary))
        self.add_table([variable], unary)
        return variable

    def add_table(self, variables: Sequence[int], costs: ArrayLike) -> None:
        """Add a table on a few variables, or a constant on none."""
        table = np.asarray(costs, np.float64)
        counts = [self.shape[v] if v < len(self.shape) else self.hidden[v - len(self.shape)] for v in variables]
        if table.shape != tuple(counts) or not (table > -math.inf).all():
            raise ModelError(f"a rule's table must have the shape {tuple(counts)}, and neither NaN nor -inf")
        if table.any():
            self.tables.append((tuple(variables), table))

    def add_sums(
        self,
        variables: ArrayLike,
        labels: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        owners: ArrayLike = 0,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
        penalty: ArrayLike = math.inf,
        metric: str = "linear",
    ) -> None:
        """Add sums that should each lie between `low` and `high`.

        The first four arguments have a value for each entry, or one for all. An entry adds its weight to the sum
        `owners` if its variable has its label. The last four have a value for each sum, or one for all.

        Args:
            variables: Positions in the scope, or hidden variables.
            labels: No label of a variable may come twice in one sum.
            weights: Finite numbers.
            owners: The sums are numbered from 0.
            low: The least sum that costs nothing.
            high: The greatest sum that costs nothing.
            penalty: The cost of a unit of violation.
            metric: How a distance from the range counts in units: "linear", "quadratic", "pairs" or "flat".
        """
        entries = _entries(owners, variables, labels, weights)
        count = max(int(np.max(owners, initial=0)) + 1, np.size(low), np.size(high), np.size(penalty))
        lows, highs, penalties = (np.full(count, given, np.float64) for given in (low, high, penalty))
        is_hard = penalties == math.inf
        if metric == "flat" and not is_hard.all():
            for owner in range(count):
                own = [column[entries[0] == owner] for column in entries[1:]]
                self._add_switched(own[0], own[1], own[2], lows[owner], highs[owner], penalties[owner])
            return
        slope, curvature = METRICS[metric]
        finite = np.where(is_hard, 0.0, penalties)
        slopes = np.where(is_hard, math.inf, slope * finite)
        self.blocks.append(SumBlock(*entries, lows, highs, slopes, curvature * finite))

    def add_noisy_sum(self, variables: ArrayLike, labels: ArrayLike, weights: ArrayLike) -> None:
        """Add the cost -ln(1 - exp(-s)) of a sum s of weights that are at least 0, as for an effect of noisy causes."""
        owners, variables, labels, weights = _entries(0, variables, labels, weights)
        weights = np.minimum(weights, CERTAIN_STRENGTH)
        limits = np.zeros(1), np.full(1, math.inf)
        self.blocks.append(SumBlock(owners, variables, labels, weights, *limits, np.ones(1), np.zeros(1), True))
        # The solvers allow for rounding in the sum, which would make the cost of a sum of 0 finite.
        self.add_sums(variables, labels, low=1)

    def _add_switched(
        self, variables: Array, labels: Array, weights: Array, low: float, high: float, penalty: float
    ) -> None:
        """Add a sum that is held to its range unless a hidden switch is on, which costs the penalty."""
        if penalty == math.inf:
            self.add_sums(variables, labels, weights, low=low, high=high)
            return
        switch = self.add_hidden([0.0, penalty])
        size = float(np.abs(weights).sum())
        is_whole = size < EXACT_SUMS_BELOW and bool((weights == np.floor(weights)).all())
        for sign, limit in ((1.0, high), (-1.0, -low)):
            signed = sign * weights
            if is_whole:
                limit = float(np.floor(limit))
            largest = np.zeros(int(variables.max(initial=0)) + 1)
            np.maximum.at(largest, variables, signed)
            if largest.sum() < limit:
                continue
            if limit == 0 and (signed > 0).all():
                # Each entry alone needs the switch. Saying so for each gives a much tighter relaxation.
                owners = np.tile(np.arange(len(variables)), 2)
                both = np.append(variables, np.full(len(variables), switch))
                signs = np.repeat([1.0, -1.0], len(variables))
                self.add_sums(both, np.append(labels, np.ones_like(labels)), signs, owners=owners, high=0)
                continue
            lift = largest.sum() - limit + (0.0 if is_whole else _SWITCH_MARGIN * (size + abs(limit)))
            self.add_sums(np.append(variables, switch), np.append(labels, 1), np.append(signed, -lift), high=limit)


def _entries(
    owners: ArrayLike, variables: ArrayLike, labels: ArrayLike, weights: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    """Bring the four columns of some entries to one length, and drop the entries that weigh nothing."""
    columns = np.broadcast_arrays(np.atleast_1d(owners), variables, labels, weights)
    if not np.isfinite(columns[3]).all():
        raise ModelError("the weights in a rule's sum must be finite")
    is_kept = columns[3] != 0
    owners, variables, labels = (column[is_kept].astype(np.int64) for column in columns[:3])
    return owners, variables, labels, columns[3][is_kept].astype(np.float64)


def all_labels(shape: Sequence[int]) -> tuple[Array, Array]:
    """List every label of variables with these counts, in order: each one's position in the scope, and its number."""
    counts = np.array(shape, np.int64)
    positions = np.repeat(np.arange(len(counts)), counts)
    return positions, np.arange(len(positions)) - (np.cumsum(counts) - counts)[positions]
