"""Reading `.cfn`, which looks like JSON but need not be: quotes, colons and commas only separate."""

from __future__ import annotations

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from mapinterop import FactorGraph, FormatError, MapinteropWarning
from mapinterop.plugin import Array, TableBuilder, Text, Tokens, read_bytes
from mapinterop_wcsp._arithmetic import ARITHMETIC
from mapinterop_wcsp._bound import with_limit
from mapinterop_wcsp._keywords import Item, Parameters, add_keyword, names_agree

_SEPARATORS = bytes.maketrans(b'":,{}', b"   []")
_BOUND = re.compile(r"([<>])([-+]?(?=\.?\d)\d{0,30}(?:\.(\d{0,18}))?)", re.ASCII)
_THROUGH_PROBLEM = re.compile(rb'(?:[^"\]}]++|"[^"\n]*+")*+')  # The problem's own name may be anything.
_GOOD_NAME = rb'"(?![-+.\d][^"]*+"\s*+:\s*+[\d\[]) *+[^"\s:,{}\[\]]++ *+"'
_UP_TO_BAD_NAME = re.compile(rb'(?:[^"]++|' + _GOOD_NAME + rb')*+"([^"\n]*+)"')
_TAGS = ("problem", "variables", "functions", "scope", "defaultcost", "costs")


def read_cfn(path: Path, encoding: str | None) -> FactorGraph:
    text = Text(read_bytes(path), encoding)
    data = re.sub(rb"(?m)^#.*|//.*", b"", text.content.replace("\N{NO-BREAK SPACE}", " ").encode())
    _check_quoted_names(data)
    return _Reader(path, text, Tokens(data.translate(_SEPARATORS).replace(b"[", b" [ ").replace(b"]", b" ] "))).read()


def _check_quoted_names(data: bytes) -> None:
    """Refuse names that JSON would take whole, but that toulbar2 takes for several words, for none, or for a number."""
    problem = _THROUGH_PROBLEM.match(data)
    found = problem and _UP_TO_BAD_NAME.match(data, problem.end())
    if not found:
        return
    line = 1 + data.count(b"\n", 0, found.start(1))
    name = found[1].decode(errors="replace")[:40]
    raise FormatError(
        f"line {line}: CFN cannot hold the name {name!r}; a name is not empty, has no space, comma, colon or "
        "bracket, and a variable's does not start with a digit, sign or point, so rename it"
    )


class _Reader(Parameters):
    """A cursor over the file's words, which also gives the keywords their parameters."""

    def __init__(self, path: Path, text: Text, tokens: Tokens) -> None:
        self._path, self._text, self._tokens, self._at = path, text, tokens, 0
        self._brackets = np.append(tokens.starting_with(b"[]"), len(tokens))
        self._is_signed = np.zeros(len(tokens), bool)
        self._is_signed[tokens.starting_with(b"+-.")] = True
        self._variables: dict[str, int] = {}
        self._states: list[dict[str, int] | None] = []
        self._counts: list[int] = []
        self._misleading: dict[int, list[int]] = {}  # by variable, the numbers that are also other states' names
        self._has_names = False
        self._waiting: dict[str, list[tuple[list[int], int]]] = defaultdict(list)  # for a later function's table
        self._first_cut: int | None = None

    def read(self) -> FactorGraph:
        self._expect("[")
        self._is_tagged = self._peek() == "problem"
        bound = self._read_problem()
        self._open("variables")
        while not self._closes():
            self._read_variable()
        self._builder = TableBuilder(self._counts)
        self._open("functions")
        while not self._closes():
            self._read_function()
        if self._at == len(self._tokens):
            message = f"{self._path}: the last closing bracket is missing; all before it is whole, and was read"
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        else:
            self._expect("]")
        if self._at < len(self._tokens):
            raise self._tokens.unexpected(self._at, "the end of the file")
        for name, ((_, at), *_) in self._waiting.items():
            raise self._tokens.error(
                at, f"no later function is named {name[:40]!r}; put the one that has the table last"
            )
        if self._first_cut is not None:
            place = f"{self._path}: line {self._tokens.line(self._first_cut)}"
            message = (
                f"{place}: costs are cut to the {self._digits} decimals of the bound, as in toulbar2; give it more"
            )
            warnings.warn(message, MapinteropWarning, stacklevel=2)
        arrays, limit = with_limit(self._builder.arrays(), self._sign * bound - 0.5 * 10.0**-self._digits)
        states = None
        if any(self._states):
            if sum(count for count, own in zip(self._counts, self._states, strict=True) if not own) > 2**24:
                raise FormatError("the variables without names of states have too many to name; name all or none")
            states = [
                list(own or (f"v{k}" for k in range(n))) for own, n in zip(self._states, self._counts, strict=True)
            ]
        return FactorGraph.from_arrays(
            arrays,
            variable_names=list(self._variables) if self._has_names else None,
            state_names=states,
            energy_limit=limit,
        )

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens.text(self._at + ahead) if self._at + ahead < len(self._tokens) else ""

    def _take(self, what: str) -> str:
        if (word := self._peek()) in ("", "[", "]"):
            raise self._tokens.unexpected(self._at, what)
        self._at += 1
        return word

    def _expect(self, word: str) -> None:
        found = self._peek()
        if found != word and found in _TAGS:
            # Sorted keys would have renumbered the variables too, so they are not put back.
            raise self._tokens.error(
                self._at, f"{found!r} is out of place; keep the order {', '.join(_TAGS)}, and do not sort keys"
            )
        if found != word:
            raise self._tokens.unexpected(
                self._at, {"[": "an opening bracket", "]": "a closing bracket"}.get(word, word)
            )
        self._at += 1

    def _open(self, tag: str) -> None:
        if self._is_tagged:
            self._expect(tag)
        self._expect("[")

    def _closes(self) -> bool:
        closes = self._peek() == "]"
        self._at += closes
        return closes

    def _list(self) -> range:
        """The rest of a list whose bracket is open."""
        first, self._at = self._at, int(self._brackets[np.searchsorted(self._brackets, self._at)])
        self._expect("]")
        return range(first, self._at - 1)

    def _read_problem(self) -> float:
        self._open("problem")
        words = [self._tokens.text(at) for at in self._list()]
        found = _BOUND.fullmatch("".join(words[-2:]) if words[-2:-1] in (["<"], [">"]) else "".join(words[-1:]))
        if not found:
            raise self._tokens.error(self._at - 2, "the problem must end with its bound, as in mustbe: <100.0 or >-5.0")
        self._sign, self._digits = 1 if found[1] == "<" else -1, len(found[3] or "")
        return float(found[2])

    def _read_variable(self) -> None:
        first, is_named = self._at, not re.match(r"[-+.\d\[]", self._peek())
        name = self._take("a variable") if is_named else f"x{len(self._counts)}"
        self._has_names |= is_named
        states = []
        if self._peek() == "[":
            self._at += 1
            states = [self._tokens.text(at) for at in self._list()]
            count = len(states)
        elif self._peek().startswith("-"):
            count = -self.whole()  # An interval variable is an ordinary one to us.
        else:
            count, self._at = (
                self._tokens.count(self._at, f"the states of {name[:40]!r}, or their number"),
                self._at + 1,
            )
        for reason in filter(None, map(self._text.why_garbled, [name, *states])):
            raise self._tokens.error(first, reason)
        if name in self._variables or count == 0 or len(set(states)) < len(states):
            raise self._tokens.error(first, f"the variable {name[:40]!r} needs a name of its own, and distinct states")
        numbered = {int(state): label for label, state in enumerate(states) if re.fullmatch(r"[0-9]{1,18}", state)}
        if misleading := [number for number, label in numbered.items() if number != label]:
            self._misleading[len(self._counts)] = misleading
        self._variables[name] = len(self._counts)
        self._counts.append(count)
        self._states.append({state: label for label, state in enumerate(states)} or None)

    def _index(self, at: int, names: dict[str, int] | None, count: int, what: str) -> int:
        """A word that starts with a digit is a number, and any other a name."""
        word = self._tokens.text(at)
        digits = re.fullmatch(r"v?(\d{1,18})" if names is None else r"(\d{1,18})", word, re.ASCII)
        index = int(digits[1]) if digits else (names or {}).get(word, count)
        if index >= count:
            raise self._tokens.unexpected(at, f"{what}, by its name or a number below {count}")
        return index

    def _read_function(self) -> None:
        tokens, first = self._tokens, self._at
        name = "" if self._peek() == "[" else self._take("a function")
        title = f"the function {name[:40]!r}" if name else "this function"
        self._expect("[")
        self._open("scope")
        scope = [self._index(at, self._variables, len(self._counts), "a variable") for at in self._list()]
        if len(set(scope)) < len(scope):
            raise tokens.error(first, f"{title} names a variable twice; list each once")
        is_global = self._peek() == "type" if self._is_tagged else self._peek(1) == "[" and not self._is_number()
        if is_global:
            self._read_keyword(title, scope, first)
            return
        default = None
        if self._peek() == "defaultcost" if self._is_tagged else self._is_number():
            self._at += self._is_tagged
            self._take("the default cost")
            default = float(self._costs(np.array([self._at - 1]))[0])
        if self._is_tagged:
            self._expect("costs")
        if self._peek() != "[" and default is None:
            self._waiting[self._take("a list of costs")].append((scope, first))
        else:
            self._expect("[")
            self._add_table(name, title, scope, default, first)
        self._expect("]")

    def _read_keyword(self, title: str, scope: list[int], first: int) -> None:
        """Read the rest of a function that has a type and parameters."""
        self._scope = scope
        self._function_at = first
        keyword = self.word("type")
        self._skip_key("params")
        self._expect("[")
        try:
            if keyword in ARITHMETIC and (self._digits or self._sign < 0):
                raise FormatError(f"{keyword} needs a bound such as <100, without decimals")
            add_keyword(self._builder, keyword, scope, [self._counts[variable] for variable in scope], self)
        except FormatError as error:
            if str(error).startswith("line "):
                raise
            raise self._tokens.error(first, f"{title}: {error}") from None
        self._expect("]")
        self._expect("]")

    def _skip_key(self, key: str) -> None:
        if key and self._is_tagged:
            self._expect(key)

    def word(self, key: str) -> str:
        self._skip_key(key)
        return self._take(f"the {key}")

    def whole(self, key: str = "") -> int:
        self._skip_key(key)
        if not re.fullmatch(r"[-+]?\d{1,15}(\.0*)?", self._peek(), re.ASCII):
            raise self._tokens.unexpected(self._at, f"a whole number as the {key or 'next parameter'}")
        return int(float(self._take("a number")))

    def cost(self, key: str = "") -> float:
        self._skip_key(key)
        self._take("a cost")
        return float(self._costs(np.array([self._at - 1]))[0])

    def variable(self) -> int:
        self._take("a variable")
        return self._index(self._at - 1, self._variables, len(self._counts), "a variable")

    def items(self, key: str, read: Callable[[], Item], count: int | None = None, is_row: bool = False) -> list[Item]:
        self._skip_key(key)
        self._expect("[")
        found = []
        while not self._closes():
            if is_row:
                self._expect("[")
            found.append(read())
            if is_row:
                self._expect("]")
        if count not in (None, len(found)):
            raise FormatError(f"{key} has {len(found)} entries; give one for each of the {count} variables")
        return found

    def has_more(self) -> bool:
        return self._peek() != "]"

    def warn(self, message: str) -> None:
        warnings.warn(
            f"{self._path}: line {self._tokens.line(self._function_at)}: {message}", MapinteropWarning, stacklevel=2
        )

    def check_names_agree(self) -> None:
        if not names_agree([list(self._states[variable] or ()) for variable in self._scope]):
            raise FormatError(
                "toulbar2 compares its states by name, and those differ at one index; list them in one order"
            )

    def _is_number(self) -> bool:
        return bool(re.match(r"[-+.\d]|inf$", self._peek()))

    def _add_table(self, name: str, title: str, scope: list[int], default: float | None, first: int) -> None:
        tokens, listed, shape = self._tokens, self._list(), [self._counts[v] for v in scope]
        places = np.arange(listed.start, listed.stop)
        if default is None:
            if len(places) != math.prod(shape):
                sizes = " x ".join(map(str, shape[:12])) or "1"
                raise tokens.error(first, f"{title} has {len(places):,} costs, and its scope needs {sizes}")
            add = partial(self._builder.add, scope, partial(_fill_whole, self._costs(places)), len(places))
        else:
            if len(places) % (len(scope) + 1):
                raise tokens.error(
                    first, f"{title} needs {len(scope)} states and a cost for each tuple; correct its list"
                )
            rows = places.reshape(-1, len(scope) + 1)
            tuples = self._tuples(rows[:, :-1], scope)
            if len(tuples) > 1 and (not scope or len(np.unique(tuples, axis=0)) < len(tuples)):
                raise tokens.error(first, f"{title} lists a tuple twice; keep one")
            add = partial(self._builder.add_listed, scope, default, tuples, self._costs(rows[:, -1]))
        try:
            place = add()
        except FormatError as error:
            raise tokens.error(first, f"{title}: {error}") from None
        for other, at in self._waiting.pop(name, []):
            if [self._counts[v] for v in other] != shape:
                raise tokens.error(at, f"this function takes the table of {name[:40]!r}, whose sizes are others")
            self._builder.share(other, place)

    def _tuples(self, places: Array, scope: list[int]) -> Array:
        """Read states. A word such as +1 is a name if the variable has names, although it looks like a number."""
        labels = self._tokens.numbers[places]
        shape = [self._counts[v] for v in scope]
        is_name = self._is_signed[places] & np.array([self._states[v] is not None for v in scope], bool)
        labels[is_name] = np.nan
        for axis, variable in enumerate(scope):
            if variable in self._misleading:
                self._check_numbers(variable, places[np.isin(labels[:, axis], self._misleading[variable]), axis])
        for row, axis in np.argwhere(~((labels >= 0) & (labels < shape) & (labels == np.floor(labels)))).tolist():
            labels[row, axis] = self._index(places[row, axis], self._states[scope[axis]], shape[axis], "a state")
        return np.asarray(labels, np.int64)

    def _check_numbers(self, variable: int, doubtful: Array) -> None:
        """Refuse the first of these words, each of which is one state's name and would be read as another's number."""
        if len(doubtful):
            word = self._tokens.word(doubtful[0])
            raise self._tokens.error(
                doubtful[0],
                f"{word} is the name of a state of {list(self._variables)[variable][:40]!r}, but toulbar2 takes it for "
                f"a position, counted from 0; give the states names that start with a letter, such as v{word}",
            )

    def _costs(self, places: Array) -> Array:
        """As energies. "inf" forbids, when maximising too."""
        costs = self._tokens.numbers[places]
        for k in np.flatnonzero(~(np.abs(costs) < 1e200)).tolist():
            word = self._tokens.text(places[k])
            if word.lower().removesuffix("inity") in ("inf", "+inf", "-inf" if self._sign < 0 else "inf"):
                costs[k] = self._sign * np.inf
            elif re.fullmatch(r"[-+]?(?=\.?\d)\d{0,100}(\.\d*)?", word, re.ASCII):
                costs[k] = float(word)
            else:
                raise self._tokens.unexpected(places[k], "a cost")
        units = np.where(np.isfinite(costs), costs, 0) * 10.0**self._digits
        is_cut = np.abs(units - np.rint(units)) > 2.0**-50 * np.abs(units)
        if is_cut.any():
            costs[is_cut] = np.trunc(units[is_cut]) / 10.0**self._digits
            self._first_cut = self._first_cut or int(places[is_cut][0])
        return np.asarray(self._sign * costs + 0.0)


def _fill_whole(costs: Array, table: Array) -> None:
    table[...] = costs.reshape(table.shape)
