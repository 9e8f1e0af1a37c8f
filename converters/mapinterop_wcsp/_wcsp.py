"""Reading `.wcsp`."""

from __future__ import annotations

import re
import warnings
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, FormatError, MapinteropWarning
from mapinterop.plugin import Array, TableBuilder, Tokens, plain_text, read_bytes
from mapinterop_wcsp._tables import fill_from_tuples, with_limit

_EXACT_BELOW = 2**53
_HEADER = "the header: a name of one word, and the numbers of variables, states and functions, and the bound"


class _Shared(NamedTuple):
    shape: list[int]
    default: float
    tuples: Array
    costs: Array
    place: int


def read_wcsp(path: Path) -> FactorGraph:
    text = plain_text(read_bytes(path)).removesuffix(b"\x1a")
    name = re.match(rb"\s*\S*", text)
    return _Reader(path, Tokens(text, name.end() if name else 0)).read()


class _Reader:
    def __init__(self, path: Path, tokens: Tokens) -> None:
        self._path, self._tokens, self._rounded = path, tokens, 0
        count, _, self._functions = tokens.counts(0, 3, _HEADER).tolist()
        if not (len(tokens) > 3 and 0 <= tokens.numbers[3] < 1e30 and tokens.numbers[3].is_integer()):
            raise tokens.unexpected(3, _HEADER)
        self._bound = self._exact(3)
        for variable in np.flatnonzero(tokens.numbers[4 : 4 + count] <= 0)[:1]:
            kind = "is an interval, which cannot be read" if tokens.numbers[4 + variable] else "has no states"
            raise tokens.error(4 + variable, f"variable {variable} {kind}; give it a number of states")
        self._counts = tokens.counts(4, count, f"{count} numbers of states").tolist()
        self._builder, self._at, self._shared = TableBuilder(self._counts), 4 + count, list[_Shared]()

    def read(self) -> FactorGraph:
        tokens = self._tokens
        for number in range(self._functions):
            self._read_function(number)
        if self._at < len(tokens):
            message = f"{len(tokens) - self._at} words follow the {self._functions} functions; correct the header"
            raise tokens.error(self._at, message)
        if self._rounded:
            message = f"{self._path}: {self._rounded} costs above 2^53 are rounded to 16 digits"
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        arrays = self._builder.arrays()
        # Totals are whole numbers, so half a unit keeps rounding from deciding.
        return FactorGraph.from_arrays(arrays, energy_limit=with_limit(arrays, self._bound - 0.5))

    def _whole(self, at: int, what: str) -> int:
        """It may be negative."""
        tokens = self._tokens
        if at >= len(tokens) or not float(tokens.numbers[at]).is_integer():
            raise tokens.unexpected(at, what)
        return int(tokens.numbers[at])

    def _exact(self, at: int) -> int:
        number = self._tokens.numbers[at]
        return int(number) if number < _EXACT_BELOW else int(Decimal(self._tokens.text(at).lower().replace("d", "e")))

    def _costs(self, places: Array, number: int) -> Array:
        costs = self._tokens.numbers[places]
        for wrong in places[~((costs >= 0) & (costs == np.floor(costs)))][:1]:
            raise self._tokens.unexpected(wrong, f"a whole cost of at least 0 in function {number}")
        is_forbidden = costs >= float(self._bound)
        for k in np.flatnonzero((costs >= _EXACT_BELOW) & (costs <= float(self._bound))).tolist():
            exact = self._exact(places[k])
            is_forbidden[k] = exact >= self._bound
            self._rounded += not is_forbidden[k] and exact != float(costs[k])
        return np.where(is_forbidden, np.inf, costs)

    def _read_function(self, number: int) -> None:
        tokens, first = self._tokens, self._at
        arity = self._whole(first, f"the arity of function {number}")
        order = abs(arity)
        scope, at = tokens.counts(first + 1, order, f"a variable of function {number}").tolist(), first + 1 + order
        if max(scope, default=-1) >= len(self._counts) or len(set(scope)) < order:
            raise tokens.error(first, f"function {number} needs distinct variables from 0 to {len(self._counts) - 1}")
        if self._whole(at, f"the default cost of function {number}") == -1 and at + 1 < len(tokens):
            name = tokens.word(at + 1)
            raise tokens.error(at, f"function {number} is the global cost function {name!r}; only tables can be read")
        default, shape = float(self._costs(np.array([at]), number)[0]), [self._counts[v] for v in scope]
        count, self._at = self._whole(at + 1, f"the number of tuples of function {number}"), at + 2
        if count < 0:
            if -count > len(self._shared) or self._shared[~count].shape != shape:
                raise tokens.error(at, f"function {number} reuses definition {-count}, but there is none of its sizes")
            _, own_default, tuples, costs, place = self._shared[~count]
            # toulbar2 ignores this line's default cost, unless the arity is above 3.
            if order <= 3 or default == own_default:
                self._builder.share(scope, place)
                self._shared += [self._shared[~count]] * (arity < 0)
                return
        else:
            tuples, costs = self._read_tuples(count, shape, number)
        try:
            place = self._builder.add(scope, partial(fill_from_tuples, default, tuples, costs), max(0, count))
        except FormatError as error:
            raise tokens.error(first, f"function {number}: {error}") from None
        self._shared += [_Shared(shape, default, tuples, costs, place)] * (arity < 0)

    def _read_tuples(self, count: int, shape: list[int], number: int) -> tuple[Array, Array]:
        tokens, first, width = self._tokens, self._at, len(shape) + 1
        self._at += count * width
        if self._at > len(tokens):
            raise tokens.unexpected(len(tokens), f"the {count} tuples of function {number} are complete")
        labels = tokens.numbers[first : self._at].reshape(count, width)[:, :-1]
        for row, axis in np.argwhere(~((labels >= 0) & (labels < shape) & (labels == np.floor(labels))))[:1]:
            raise tokens.unexpected(first + row * width + axis, f"a state below {shape[axis]} in function {number}")
        return labels.astype(np.int64), self._costs(np.arange(first + width - 1, self._at, width), number)
