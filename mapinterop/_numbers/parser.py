"""Compiled, correctly rounded parsing of decimal numbers. A word that it cannot decide becomes NaN."""

from __future__ import annotations

import math

import numpy as np

from _mapinterop_runtime.kernels import inline, streaming_kernel
from _mapinterop_runtime.signatures import Bytes, Float64s
from mapinterop._arrays import Array

_EXACT_POWERS = np.array([float(10**exponent) for exponent in range(23)])
_LEAST_EXPONENT = -326
_MOST_EXPONENT = 308
# 53 bits times a power of two in this range make a normal float.
_LEAST_SCALE = -1074
_MOST_SCALE = 970
_POWERS_OF_TWO = np.ldexp(1.0, np.arange(_LEAST_SCALE, _MOST_SCALE + 1))
_ZERO, _POINT, _PLUS, _MINUS, _SPACE = b"0.+- "
_LOWER_CASE, _E, _D = b" ed"
_U = np.uint64


def _powers_of_ten() -> tuple[Array, Array]:
    """Tabulate each power of ten's leading 64 bits, rounded down, and the power of two that scales them."""
    leading = []
    scales = []
    for exponent in range(_LEAST_EXPONENT, _MOST_EXPONENT + 1):
        fixed_point = (10**exponent << 1200) if exponent >= 0 else (1 << 1200) // 10**-exponent
        dropped = fixed_point.bit_length() - 64
        leading.append(fixed_point >> dropped)
        scales.append(dropped - 1200)
    return np.array(leading, np.uint64), np.array(scales)


_LEADING_BITS, _SCALES = _powers_of_ten()


def parse_numbers(text: Array) -> tuple[Array, bool]:
    """Parse each word of these bytes. Returns the numbers, and whether any is NaN."""
    numbers = np.empty(_count_words(text))
    return numbers, _parse_words(text, numbers)


@inline
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | ((byte >= 9) & (byte <= 13))


@inline
def _byte(text: Array, at: int) -> int:
    """Read a byte. Beyond the end there are spaces."""
    return np.int64(text[at]) if at < len(text) else _SPACE  # type: ignore[return-value]


@streaming_kernel
def _count_words(text: Bytes) -> int:
    count = 0 if _is_blank(_byte(text, 0)) else 1
    for at in range(len(text) - 1):
        count += _is_blank(text[at]) & ~_is_blank(text[at + 1])
    return count


@inline
def _high_product(a: np.uint64, b: np.uint64) -> np.uint64:
    """Return the upper 64 bits of a 128-bit product."""
    half = _U(32)
    mask = _U(0xFFFFFFFF)
    lower = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    upper = (a & mask) * (b >> half) + (lower & mask)
    return (a >> half) * (b >> half) + (lower >> half) + (upper >> half)


@inline
def _nearest_float(digits: np.uint64, exponent: int) -> float:
    """Round `digits * 10**exponent` to a float, or return NaN if that is too close to call.

    It uses the exact case of Clinger (1990), or else the first step of Eisel and Lemire's method (Lemire, 2021).
    """
    if digits == _U(0):
        return 0.0
    if digits <= _U(2**53) and -22 <= exponent <= 22:
        exact = float(np.int64(digits))
        return float(exact * _EXACT_POWERS[exponent] if exponent >= 0 else exact / _EXACT_POWERS[-exponent])
    if not _LEAST_EXPONENT <= exponent <= _MOST_EXPONENT:
        return math.nan
    scale = _SCALES[exponent - _LEAST_EXPONENT] + 64
    while digits < _U(2**63):
        digits <<= _U(1)
        scale -= 1
    # The true product lies in [product, product + 2), so it rounds the same way unless it is that near to a tie.
    product = _high_product(digits, _LEADING_BITS[exponent - _LEAST_EXPONENT])
    dropped = _U(10) + (product >> _U(63))
    tie = _U(1) << (dropped - _U(1))
    rest = product & ((_U(1) << dropped) - _U(1))
    scale += np.int64(dropped)
    if tie - _U(1) <= rest <= tie or not _LEAST_SCALE <= scale <= _MOST_SCALE:
        return math.nan
    return float(np.int64((product + tie) >> dropped) * _POWERS_OF_TWO[scale - _LEAST_SCALE])


@inline
def _take_digits(text: Array, at: int, digits: np.uint64) -> tuple[int, np.uint64]:
    """Append a run of digits; a number that outgrows 19 digits sticks at 10**19."""
    while True:
        digit = _U(_byte(text, at) - _ZERO)
        if digit > _U(9):
            return at, digits
        digits = digits * _U(10) + digit if digits < _U(10**18) else _U(10**19)
        at += 1


@inline
def _take_sign(text: Array, at: int) -> tuple[int, int]:
    """Skip a sign if there is one. Returns the next position, and 1 or -1."""
    byte = _byte(text, at)
    return at + ((byte == _MINUS) | (byte == _PLUS)), -1 if byte == _MINUS else 1


@streaming_kernel
def _parse_words(text: Bytes, numbers: Float64s) -> bool:
    """Parse as many words as `numbers` has entries. Returns whether any became NaN."""
    at = 0
    undecided = False
    for index in range(len(numbers)):
        while _is_blank(text[at]):
            at += 1
        first, sign = _take_sign(text, at)
        at, digits = _take_digits(text, first, _U(0))
        valid = at > first
        exponent = 0
        if _byte(text, at) == _POINT:
            first = at + 1
            at, digits = _take_digits(text, first, digits)
            valid |= at > first
            exponent = first - at
        letter = _byte(text, at) | _LOWER_CASE
        if (letter == _E) | (letter == _D):
            first, exponent_sign = _take_sign(text, at + 1)
            at, written = _take_digits(text, first, _U(0))
            valid &= (at > first) & bool(written < _U(10**6))
            exponent += exponent_sign * int(np.int64(written))
        while not _is_blank(_byte(text, at)):
            at += 1
            valid = False
        value = sign * _nearest_float(digits, exponent) if valid and digits < _U(10**19) else math.nan
        undecided |= math.isnan(value)
        numbers[index] = value
    return undecided
