"""The error analysis behind every true bound: how far rounding can move a sum of costs, and who allows for it.

One operation in float64 is off by at most `UNIT_ROUNDOFF` times its result. So the error of a sum is a share of the
magnitudes of its terms, however small the sum itself is (Higham, "Accuracy and Stability of Numerical Algorithms",
chapter 4). Each constant below is such a share. It is a count of the roundings that a term passes through, with room to
spare, and not the worst case for a sum of any length: long sums are pairwise, or their errors mostly cancel.

Three kinds of arithmetic matter:

1. Adding up a model's own costs. The terms of a good labeling are no larger than its energy's, so this error is as
   small as that of the energy itself. A gap of that size counts as none.
2. Message passing. Its kernels round tables down and take a slack off each message, so their bounds need no allowance
   here. See `_models/table_copies.py` and `_models/packing.py` among the solvers.
3. Moving messages or multipliers into costs. These can be far larger than any energy of interest, as when they come
   from a penalty of 1e12, and they cancel only up to rounding. Whoever moves them must take their error off every
   bound that comes from the changed costs, and must not move any that are too large for a proof to survive that.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

UNIT_ROUNDOFF = 2.0**-53

# One subtraction and one change of units.
DIFFERENCE_ERROR = 4 * UNIT_ROUNDOFF
# A dual bound that is added up afresh from costs and multipliers, with the magnitudes of all its terms.
DUAL_BOUND_ERROR = 16 * UNIT_ROUNDOFF
# An energy, or a few sums in a row. Two orders of adding the same terms differ by no more.
SUM_ERROR = 32 * UNIT_ROUNDOFF
# A search that adds and subtracts estimates on its way to each labeling.
SEARCH_ERROR = 128 * UNIT_ROUNDOFF
# A running total of weights, each of which is what many subtractions have left.
RUNNING_TOTAL_ERROR = 512 * UNIT_ROUNDOFF
# For a threshold that does no harm by being too high, such as a cap on costs.
GENEROUS_ERROR = 8192 * UNIT_ROUNDOFF

_GAP_WIDENING = 1e-9  # of the gap; keeping a few needless entries costs nothing


def widened_gap(gap: Any, size: Any) -> Any:
    """Widen a gap so that no entry of a labeling within it can seem to exceed it.

    `size` is the sum of the magnitudes of the least costs that the gap is measured from. Both may be arrays.
    """
    return gap * (1 + _GAP_WIDENING) + GENEROUS_ERROR * size


def moving_error(messages: NDArray[Any], starts: NDArray[Any]) -> float:
    """Bound the change in any labeling's energy from moving these messages into the costs, and adding those up.

    Each message is a vector that begins at an entry of `starts`. A labeling meets one number of each.
    """
    if len(messages) == 0:
        return 0.0
    return SUM_ERROR * float(np.maximum.reduceat(np.abs(messages), starts).sum())


def largest_movable(tolerance: float, count: int) -> float:
    """Find the magnitude up to which `count` messages have a `moving_error` within the tolerance."""
    return tolerance / (SUM_ERROR * max(1, count))
