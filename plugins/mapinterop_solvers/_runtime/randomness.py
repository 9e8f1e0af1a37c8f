"""Random numbers inside kernels. The caller keeps the generator's state, which is one integer."""

from __future__ import annotations

from typing import Any

from _mapinterop_runtime.kernels import inline

# Annealers read the random numbers for Metropolis's test from a table, which they fill anew for each slice. With so
# many bits for a place in it, it stays in the first cache.
THRESHOLD_BITS = 12


@inline
def next_random(state: int) -> int:
    """Step a linear congruential generator. Only the high bits of its state are random."""
    return state * 6364136223846793005 + 1442695040888963407


@inline
def uniform(state: int) -> float:
    """Turn the generator's state into a number between 0 and 1, and never either."""
    return ((state >> 32 & 0x7FFFFFFF) + 0.5) * 2.0**-31


@inline
def draw(record: Any, count: int) -> int:
    """Step the generator in the record's field `random`, and give a whole number from 0 to below `count`."""
    record.random = next_random(record.random)
    return (record.random >> 32 & 0x7FFFFFFF) * count >> 31  # type: ignore[no-any-return]


@inline
def high_bits(state: int, count: int) -> int:
    """Take a whole number of so many bits from the generator's state."""
    return (state >> (64 - count)) & ((1 << count) - 1)
