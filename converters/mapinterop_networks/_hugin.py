"""Reading Hugin's NET language."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from mapinterop import FactorGraph
from mapinterop.plugin import Text, read_bytes
from mapinterop_networks._network import Network, shown
from mapinterop_networks._own_names import OWN_NAMES, restored
from mapinterop_networks._quoting import STRING, unquoted

_BLANK = r"(?:\s++|%[^\n]*+)*+"
_HEAD = re.compile(rf"{_BLANK}((?:[^{{}};%]++|%[^\n]*+)*+)(\{{?)")
_ITEM = re.compile(rf"{_BLANK}(?:(\}})|([^\s=(){{}};%]++){_BLANK}=)")
_SIMPLE_VALUE = re.compile(rf'{_BLANK}(?:({STRING})|(\()|([^\s();"%][^;\n%]*+))')
# In a list, only white space or a bracket ends a word, since pyAgrum does not quote states such as [0;1.5[.
_IN_LIST = re.compile(rf'{_BLANK}(?:({STRING})|([()])|([^\s()"]++))')
_DATA = re.compile(r"((?:[^;%{}]++|%[^\n]*+)*+);")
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
        while (head := self._take(_HEAD, "a block"))[1] or head[2] or self._at < len(self._text):
            title, at = re.sub(r"%[^\n]*", "", head[1]).strip(), head.start(1)
            node = re.fullmatch(r"(?:discrete\s+)?node\s+(\S+)", title)
            family = re.fullmatch(r"potential\s*\(([^|]*)(?:\|([^|]*))?\)", title)
            if not (head[2] and (node or family or title == "net")):
                raise network.error(at, _refusal(title))
            items = self._items()
            if node:
                network.declare(node[1], items["states"].words if "states" in items else [], at)
                notes[node[1]] = "".join(items[OWN_NAMES].words) if OWN_NAMES in items else ""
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


def _refusal(title: str) -> str:
    if re.match(r"(continuous|decision|utility|function|discrete\s+(decision|function)|class|instance)\b", title):
        return f"{shown(title)} is no discrete chance node, and only those can be read; remove or discretise it"
    return f"expected net {{, node NAME {{ or potential ( NAME | PARENTS ) {{, found {shown(title)}"
