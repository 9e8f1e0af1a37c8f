"""Reading Hugin's NET language."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mapinterop import FactorGraph
from mapinterop.plugin import Text, read_bytes
from mapinterop_networks._network import Network, shown
from mapinterop_networks._own_names import OWN_NAMES, RENAMED, note, restored
from mapinterop_networks._quoting import STRING, unquoted

_BLANK = r"(?:\s++|%[^\n]*+)*+"
_HEAD = re.compile(rf"{_BLANK}((?:[^{{}};%]++|%[^\n]*+)*+)(\{{?)")
_ITEM = re.compile(rf"{_BLANK}(?:(\}})|([^\s=(){{}};%]++){_BLANK}=)")
_TEXT = r'"(?:[^"\\]++|\\[\s\S])*+"'  # A description, unlike a state's name, may run over several lines.
_SIMPLE_VALUE = re.compile(rf'{_BLANK}(?:({_TEXT})|(\()|([^\s();"%][^;\n%]*+))')
# In a list, only white space or a bracket ends a word, since pyAgrum does not quote states such as [0;1.5[.
_IN_LIST = re.compile(rf'{_BLANK}(?:({STRING})|([()])|([^\s()"]++))')
_DATA = re.compile(r"((?:[^;%{}]++|%[^\n]*+)*+);")
_CLASS = re.compile(rf"{_BLANK}class\s++[^\s{{}}%]++{_BLANK}\{{")
_END_OF_FILE = re.compile(rf"{_BLANK}\Z")
_END = re.compile(rf"{_BLANK};")


class _Item(NamedTuple):
    words: list[str]
    at: int


def read_hugin(path: Path, encoding: str | None) -> FactorGraph:
    return _Reader(path, Text(read_bytes(path), encoding)).read()


class _Reader:
    def __init__(self, path: Path, text: Text) -> None:
        self._text, self._at = text.content, 0
        self._network = Network(path, text, lambda at: 1 + self._text.count("\n", 0, at))
        self._network.normalises = True

    def read(self) -> FactorGraph:
        network, tables, notes = self._network, [], {}
        for head in self._heads():
            title, at = re.sub(r"%[^\n]*", "", head[1]).strip(), head.start(1)
            node = re.fullmatch(r"(?:discrete\s+)?node\s+(\S+)", title)
            family = re.fullmatch(r"potential\s*\(([^|]*)(?:\|([^|]*))?\)", title)
            if not (head[2] and (node or family or title == "net")):
                raise network.error(at, _refusal(title))
            items = self._items()
            if node:
                words = {key: item.words for key, item in items.items()}
                network.declare(node[1], _states(words), at)
                notes[node[1]] = _note(node[1], words)
            elif family:
                tables.append((family[1].split(), (family[2] or "").replace(",", " ").split(), items.get("data"), at))
        for children, parents, data, at in tables:
            if len(children) != 1:
                raise network.error(at, f"a potential is for one node, and not for {shown(' '.join(children))}")
            if data is None or not data.words:
                message = (
                    f"the potential of {shown(children[0])} has no data; have Hugin generate its table and save it"
                )
                raise network.error(at, message)
            network.add_listed(children[0], parents, data.words, data.at)
        return network.model(restored(network, notes))

    def _heads(self) -> Iterator[re.Match[str]]:
        """Open each block in turn. A file of one class has them within that, among the class's own items."""
        if not _CLASS.match(self._text):
            while not _END_OF_FILE.match(self._text, self._at):
                yield self._take(_HEAD, "a block")
            return
        self._take(_CLASS, "a class")
        while True:
            if item := _ITEM.match(self._text, self._at):
                self._at = item.end()
                if item[1]:
                    break
                self._value()
            elif _END_OF_FILE.match(self._text, self._at):
                raise self._network.error(self._at, "the file ends inside its class; it is cut short, or lacks a }")
            else:
                yield self._take(_HEAD, "a block")
        if not _END_OF_FILE.match(self._text, self._at):
            head = self._take(_HEAD, "the end of the file")
            raise self._network.error(head.start(1), _refusal(head[1].strip()))

    def _take(self, pattern: re.Pattern[str], expected: str) -> re.Match[str]:
        if (found := pattern.match(self._text, self._at)) is None:
            rest = self._text[self._at :].lstrip()
            seen = f"found {shown(rest.splitlines()[0])}" if rest else "but the file ends; it is cut short"
            raise self._network.error(len(self._text) - len(rest), f"expected {expected}, {seen}")
        self._at = found.end()
        return found

    def _items(self) -> dict[str, _Item]:
        items: dict[str, _Item] = {}
        while not (item := self._take(_ITEM, "name = value; or }"))[1]:
            if item[2] in items and item[2] in ("data", "states"):
                raise self._network.error(item.start(2), f"{item[2]} is given twice; keep one")
            items[item[2]] = _Item(self._data() if item[2] == "data" else self._value(), item.start(2))
        return items

    def _data(self) -> list[str]:
        text = re.sub(r"%[^\n]*", "", self._take(_DATA, "numbers in brackets, and then a semicolon")[1])
        return text.replace("(", " ").replace(")", " ").split()

    def _value(self) -> list[str]:
        """The words of lists within lists follow each other."""
        string, bracket, word = self._take(_SIMPLE_VALUE, "a value").groups()
        words, depth = [] if bracket else [unquoted(string) if string else word.strip()], int(bool(bracket))
        while depth:
            string, bracket, word = self._take(_IN_LIST, "the rest of a list").groups()
            depth += (bracket == "(") - (bracket == ")")
            words += [] if bracket or word == "," else [unquoted(string) if string else word]
        self._take(_END, "a semicolon")
        return words


def _states(items: dict[str, list[str]]) -> list[str]:
    """Name a node's states. Those of a numbered node have empty names, and its values serve."""
    states = items.get("states", [])
    values = items.get("state_values", [])
    if len(states) > 1 and not any(states) and len(set(values)) == len(values) == len(states):
        return values
    return states


def _note(identifier: str, items: dict[str, list[str]]) -> str:
    if items.get(RENAMED) == [identifier] and "label" in items:
        return note({identifier: "".join(items["label"])}, {})
    return "".join(items.get(OWN_NAMES, []))


def _refusal(title: str) -> str:
    if re.match(r"(continuous|decision|utility|function|discrete\s+(decision|function)|temporal)\b", title):
        return f"{shown(title)} is no discrete chance node, and only those can be read; remove or discretise it"
    if re.match(r"(class|instance)\b", title):
        return f"{shown(title)} needs several classes, and only one can be read; have Hugin save its runtime domain"
    return f"expected net {{, node NAME {{ or potential ( NAME | PARENTS ) {{, found {shown(title)}"
