"""A text file as an array of numbers that can say where each came from."""

from __future__ import annotations

import math
import re
from decimal import Decimal, InvalidOperation
from functools import cached_property

import numpy as np

from mapinterop._arrays import Array
from mapinterop._checks import first_where
from mapinterop._errors import FormatError

_COMPILED_FROM = 2**17  # bytes; below this, loading the kernel takes longer than it saves
_NUMBER = re.compile(rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
_WORD = re.compile(rb"\S+")
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


class Tokens:
    """The words of `text[start:end]`. `numbers` has each as `float()` rounds it, and NaN for what is no number.

    `beyond_float` has, by index, the exact value of words that are too small or too large for a float.
    Unless the text `has_keywords`, a word that is no number ends what counts, and odd numbers after it may be NaN too.
    """

    def __init__(self, text: bytes, start: int = 0, end: int | None = None, *, has_keywords: bool = False) -> None:
        self._has_keywords = has_keywords
        self._text = text
        self._start = start
        self._bytes = np.frombuffer(text, np.uint8)[start:end]
        self.beyond_float: dict[int, Decimal] = {}
        if len(self._bytes) >= _COMPILED_FROM:
            from mapinterop._numbers.parser import parse_numbers

            self.numbers, undecided = parse_numbers(self._bytes)
        else:
            words = text[start:end].split()
            values = {word: _ordinary_value(word) for word in set(words)}
            self.numbers = np.array([values[word] for word in words], np.float64)
            undecided = True
        if undecided:
            self._decide(np.flatnonzero(np.isnan(self.numbers)))

    def __len__(self) -> int:
        return len(self.numbers)

    def word(self, index: int) -> str:
        """Return a word, shortened for a message."""
        return self._word(index)[:40].decode(errors="replace")

    def text(self, index: int) -> str:
        """Return a whole word."""
        return self._word(index).decode(errors="replace")

    def starting_with(self, characters: bytes) -> Array:
        """Return the indices of the words that start with one of these characters."""
        return np.flatnonzero(np.isin(self._bytes[self._starts], list(characters)))

    def line(self, index: int) -> int:
        """Return the number of the line that a word is on, from 1."""
        at = self._start + (int(self._starts[min(index, len(self) - 1)]) if len(self) else 0)
        return 1 + self._text.count(b"\n", 0, at) + self._text.count(b"\r", 0, at) - self._text.count(b"\r\n", 0, at)

    def starts_line(self, index: int) -> bool:
        """Tell whether a word is the first on its line. The end of the text counts as such a word."""
        if not 0 < index < len(self):
            return True
        return bool(np.isin(self._bytes[self._starts[index - 1] : self._starts[index]], list(b"\r\n")).any())

    def error(self, index: int, message: str) -> FormatError:
        """Make an error that names a word's line."""
        return FormatError(f"line {self.line(index)}: {message}")

    def unexpected(self, index: int, expected: str) -> FormatError:
        """Make the error for a word that is not what was `expected`, or is missing."""
        if index >= len(self):
            return self.error(index, f"the file ends before {expected}; it is cut short, or a count is too high")
        word = self.word(index)
        hint = ""
        if re.fullmatch(r"[+-]?[\d.]*\d,\d+([eE][+-]?\d+)?", word):
            hint = "; write a decimal point for a decimal comma, and no commas in or between numbers"
        elif re.search("[,;]", word):
            hint = "; separate numbers with spaces, not commas or semicolons"
        return self.error(index, f"expected {expected}, found {word!r}{hint}")

    def counts(self, first: int, count: int, what: str) -> Array:
        """Read `count` whole numbers that are not negative. `what` names them in the error if they are not."""
        some = self.numbers[first : first + count]
        is_count = (some >= 0) & (some < 2**53) & (some == np.floor(some))
        wrong = first_where(~is_count)
        if wrong is not None:
            raise self.unexpected(first + wrong, what)
        if len(some) < count:
            raise self.unexpected(len(self), what)
        return some.astype(np.int64)

    def count(self, index: int, what: str) -> int:
        """Read one whole number that is not negative."""
        number = float(self.numbers[index]) if index < len(self) else -1.0
        if not (0 <= number < 2**53 and number.is_integer()):
            raise self.unexpected(index, what)
        return int(number)

    @cached_property
    def _starts(self) -> Array:
        blank = np.concatenate([[True], (self._bytes == 32) | ((self._bytes >= 9) & (self._bytes <= 13))])
        return np.flatnonzero(blank[:-1] & ~blank[1:])

    def _word(self, index: int) -> bytes:
        match = _WORD.match(self._text, self._start + self._starts[index], self._start + len(self._bytes))
        return match[0] if match else b""

    def _decide(self, indices: Array) -> None:
        """Parse the words that the quick parsers left as NaN, up to the first that is no number."""
        for index in indices:
            word = self._word(index)
            if not _NUMBER.fullmatch(word):
                if self._has_keywords:
                    continue
                return  # this is an error or the start of trailing text, so later words do not matter
            text = word.translate(_FORTRAN_EXPONENTS).decode()
            value = float(text)
            if value == 0 or math.isinf(value):
                try:
                    exact = Decimal(text)
                except InvalidOperation:  # an exponent of more than 18 digits
                    return
                if exact != value:
                    self.beyond_float[int(index)] = exact
            self.numbers[index] = value


def _ordinary_value(word: bytes) -> float:
    """Return a word's value, or NaN where it needs a closer look."""
    try:
        value = float(word)
    except ValueError:
        return math.nan
    doubtful = b"_" in word or math.isinf(value) or (value == 0 and word.strip(b"0.+-eE") != b"")
    return math.nan if doubtful else value
