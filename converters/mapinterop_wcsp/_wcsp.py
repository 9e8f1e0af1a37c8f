"""Reading `.wcsp`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mapinterop import FactorGraph, FormatError, MapinteropWarning
from mapinterop.plugin import Array, TableBuilder, Tokens, plain_text, read_bytes
from mapinterop_wcsp._bound import with_limit
from mapinterop_wcsp._keywords import Item, Parameters, add_keyword

_EXACT_BELOW = 2**53
_HEADER = "the header: a name of one word, and the numbers of variables, states and functions, and the bound"

# One of toulbar2's own files has no space between a scope and the -1 before its keyword.
_JOINED_MARK = re.compile(rb"-1(?<=\d-1)(?=[ \t]+[a-z<>=])")


class _Shared(NamedTuple):
    """A table that later functions may use again."""

    shape: list[int]
    default: float
    tuples: Array
    costs: Array
    place: int


def read_wcsp(path: Path) -> FactorGraph:
    text = plain_text(read_bytes(path)).removesuffix(b"\x1a")
    name = re.match(rb"\s*\S*", text)
    start = name.end() if name else 0
    if _JOINED_MARK.search(text, start):
        text = text[:start] + _JOINED_MARK.sub(b" -1", text[start:])
    return _Reader(path, Tokens(text, start, has_keywords=True)).read()


class _Reader(Parameters):
    """A cursor over the file's words, which also gives the keywords their parameters."""

    def __init__(self, path: Path, tokens: Tokens) -> None:
        self._path = path
        self._tokens = tokens
        self._rounded = 0
        self._number = 0  # of the function that is being read
        count, _, self._functions = tokens.counts(0, 3, _HEADER).tolist()
        if not (len(tokens) > 3 and 0 <= tokens.numbers[3] < 1e30 and tokens.numbers[3].is_integer()):
            raise tokens.unexpected(3, _HEADER)
        self._bound = self._exact(3)
        # A negative size marks an interval variable, which is an ordinary one to us.
        sizes = tokens.numbers[4 : 4 + count]
        np.abs(sizes, out=sizes)
        if (sizes == 0).any():
            variable = int(np.argmax(sizes == 0))
            raise tokens.error(4 + variable, f"variable {variable} has no states; give it a number of states")
        self._counts = tokens.counts(4, count, f"{count} numbers of states").tolist()
        self._builder = TableBuilder(self._counts)
        self._at = 4 + count
        self._shared: list[_Shared] = []

    def read(self) -> FactorGraph:
        tokens = self._tokens
        for number in range(self._functions):
            self._number = number
            self._read_function()
        if self._at < len(tokens):
            message = f"{len(tokens) - self._at} words follow the {self._functions} functions; correct the header"
            raise tokens.error(self._at, message)
        if self._rounded:
            message = f"{self._path}: {self._rounded} costs above 2^53 are rounded to 16 digits"
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        # Totals are whole numbers, so half a unit keeps rounding from deciding.
        arrays, limit = with_limit(self._builder.arrays(), self._bound - 0.5)
        return FactorGraph.from_arrays(arrays, energy_limit=limit)

    def _take_whole(self, what: str) -> int:
        """Read the next word as a whole number of either sign."""
        tokens = self._tokens
        if self._at >= len(tokens) or not float(tokens.numbers[self._at]).is_integer():
            raise tokens.unexpected(self._at, f"{what} of function {self._number}")
        self._at += 1
        return int(tokens.numbers[self._at - 1])

    def _exact(self, at: int) -> int:
        number = self._tokens.numbers[at]
        return int(number) if number < _EXACT_BELOW else int(Decimal(self._tokens.text(at).lower().replace("d", "e")))

    def _costs(self, places: Array) -> Array:
        """Read the costs at these places. Those that reach the bound become +inf."""
        costs = self._tokens.numbers[places]
        is_cost = (costs >= 0) & (costs == np.floor(costs))
        if not is_cost.all():
            raise self._tokens.unexpected(
                places[is_cost.argmin()], f"a whole cost of at least 0 in function {self._number}"
            )
        is_forbidden = costs >= float(self._bound)
        for k in np.flatnonzero((costs >= _EXACT_BELOW) & (costs <= float(self._bound))).tolist():
            exact = self._exact(places[k])
            is_forbidden[k] = exact >= self._bound
            self._rounded += not is_forbidden[k] and exact != float(costs[k])
        return np.where(is_forbidden, np.inf, costs)

    def _read_function(self) -> None:
        tokens = self._tokens
        number = self._number
        first = self._at
        arity = self._take_whole("the arity")
        scope = tokens.counts(self._at, abs(arity), f"a variable of function {number}").tolist()
        self._at += len(scope)
        if max(scope, default=-1) >= len(self._counts) or len(set(scope)) < len(scope):
            raise tokens.error(first, f"function {number} needs distinct variables from 0 to {len(self._counts) - 1}")
        shape = [self._counts[variable] for variable in scope]
        try:
            if self._take_whole("the default cost") == -1 and self._at < len(tokens):
                add_keyword(self._builder, self.word("keyword"), scope, shape, self)
            else:
                self._read_table(scope, shape, is_definition=arity < 0)
        except FormatError as error:
            if str(error).startswith("line "):
                raise
            raise tokens.error(first, f"function {number}: {error}") from None

    def _read_table(self, scope: list[int], shape: list[int], is_definition: bool) -> None:
        """Read a table, whose default cost is the word before the cursor."""
        default = float(self._costs(np.array([self._at - 1]))[0])
        count = self._take_whole("the number of tuples")
        if count >= 0:
            tuples, costs = self._read_tuples(count, shape)
        else:
            if -count > len(self._shared) or self._shared[~count].shape != shape:
                message = f"function {self._number} reuses definition {-count}, but there is none of its sizes"
                raise self._tokens.error(self._at - 2, message)
            shared = self._shared[~count]
            # toulbar2 ignores this line's default cost, unless the arity is above 3.
            if len(scope) <= 3 or default == shared.default:
                self._builder.share(scope, shared.place)
                if is_definition:
                    self._shared.append(shared)
                return
            self._builder.reserve(shared.tuples.size)
            tuples = shared.tuples
            costs = shared.costs
        place = self._builder.add_listed(scope, default, tuples, costs)
        if is_definition:
            self._shared.append(_Shared(shape, default, tuples, costs, place))

    def _read_tuples(self, count: int, shape: list[int]) -> tuple[Array, Array]:
        tokens = self._tokens
        first = self._at
        width = len(shape) + 1
        self._at += count * width
        if self._at > len(tokens):
            raise tokens.unexpected(len(tokens), f"the {count} tuples of function {self._number} are complete")
        labels = tokens.numbers[first : self._at].reshape(count, width)[:, :-1]
        is_label = (labels >= 0) & (labels < shape) & (labels == np.floor(labels))
        if not is_label.all():
            row, axis = np.argwhere(~is_label)[0]
            raise tokens.unexpected(
                first + row * width + axis, f"a state below {shape[axis]} in function {self._number}"
            )
        return labels.astype(np.int64), self._costs(np.arange(first + width - 1, self._at, width))

    def word(self, key: str) -> str:
        if self._at >= len(self._tokens):
            raise self._tokens.unexpected(self._at, f"the {key} of function {self._number}")
        self._at += 1
        return self._tokens.word(self._at - 1)

    def whole(self, key: str = "") -> int:
        number = self._take_whole(f"a whole number as the {key or 'next parameter'}")
        if abs(number) >= _EXACT_BELOW:
            raise self._tokens.unexpected(self._at - 1, f"a number below 2^53 in function {self._number}")
        return number

    def cost(self, key: str = "") -> float:
        self._take_whole("a cost")
        return float(self._costs(np.array([self._at - 1]))[0])

    def variable(self) -> int:
        return self.whole("variable")

    def items(self, key: str, read: Callable[[], Item], count: int | None = None, is_row: bool = False) -> list[Item]:
        if count is None:
            count = self._tokens.count(self._at, f"the length of a list in function {self._number}")
            self._at += 1
        return [read() for _ in range(count)]

    def has_more(self) -> bool:
        return not self._tokens.starts_line(self._at)
