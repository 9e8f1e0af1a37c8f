"""Checks of the options that local search takes, on tables and on sums alike."""

from __future__ import annotations

from math import inf
from numbers import Integral, Real

from mapinterop import OptionError


def at_least_one(name: str, given: int) -> int:
    """Check that an option is a whole number of at least 1."""
    if isinstance(given, bool) or not isinstance(given, Integral) or given < 1:
        raise OptionError(f"{name} must be a whole number of at least 1, not {given!r}")
    return int(given)


def checked_temperatures(hottest: float | None, coldest: float | None) -> tuple[float | None, float | None]:
    """Check that each temperature is above 0 and finite, or left to the solver."""
    for name, given in (("hottest", hottest), ("coldest", coldest)):
        if not (given is None or (isinstance(given, Real) and 0 < given < inf)):
            raise OptionError(f"{name} must be a temperature above 0, not {given!r}")
    return hottest, coldest
