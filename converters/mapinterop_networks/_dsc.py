"""Reading DSC, as Microsoft's MSBN, R's bnlearn and GeNIe write it. Rows name their parents' states by number."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Text, read_bytes
from mapinterop_networks._masking import MaskedReader
from mapinterop_networks._network import shown
from mapinterop_networks._own_names import RENAMED, note, restored
from mapinterop_networks._rows import Rows

_FLAGS = re.IGNORECASE | re.ASCII
_HEADER = re.compile(r"\s*+belief\s++network\b(?:\s++(?!(?:node|probability|properties)\b)[^\s;{}]++)?", _FLAGS)
_BLOCK = re.compile(r"[\s;]*+(?:(node|probability|properties)\b([^{}]*+)\{|\Z)", _FLAGS)
_BRACE = re.compile(r"[{}]")
_STATEMENTS = {
    "node": re.compile(
        r"[\s;]*+(?:(?P<end>\})"
        r"|type\b\s*+[:=]?\s*+(?P<kind>\w++)\s*+(?:\[\s*+(?P<count>\d{1,18})\s*+\]\s*+)?=?\s*+(?:\{(?P<states>[^{}]*+)\})?"
        r"|(?P<key>\w++)\s*+[:=](?P<value>[^{};]*+);)",
        _FLAGS,
    ),
    "probability": re.compile(
        r"[\s;]*+(?:(?P<end>\})|function\b\s*+[:=]?(?P<function>[^{};]*+);"
        r"|(?:\((?P<labels>[^(){};]*+)\)|(?P<default>default\b))?\s*+:?(?P<numbers>[^(){};:]++)(?:;|(?=\})))",
        _FLAGS,
    ),
}
_EXPECTED = {
    "node": 'type : discrete [ n ] = { "state", ... }; or name : value; or }',
    "probability": "a row (0, 1) : 0.1, 0.9; or default : ...; or }",
}


def read_dsc(path: Path, encoding: str | None) -> FactorGraph:
    return _Reader(path, Text(read_bytes(path), encoding)).read()


class _Reader(MaskedReader):
    def read(self) -> FactorGraph:
        header = _HEADER.match(self._text)
        at = header.end() if header else 0
        tables = []
        notes = {}
        while (block := _BLOCK.match(self._text, at)) and block[1]:
            kind = block[1].lower()
            if kind == "properties":
                at = self._after_block(block.end())
                continue
            statements, at = self._statements(kind, block.end())
            if kind == "node":
                name = self._name(block[2])
                notes[name] = self._declare(name, statements, block.start(1))
            else:
                tables.append((block[2], statements, block.start(1)))
        if block is None:
            raise self._unexpected(at, "a block: node, probability or properties")
        for table in tables:
            self._add_table(*table)
        return self._network.model(restored(self._network, notes))

    def _after_block(self, at: int) -> int:
        """Find the end of a block that is open, and may have others in it."""
        depth = 1
        for brace in _BRACE.finditer(self._text, at):
            depth += 1 if brace[0] == "{" else -1
            if depth == 0:
                return brace.end()
        raise self._unexpected(len(self._text), "}")

    def _statements(self, kind: str, at: int) -> tuple[list[re.Match[str]], int]:
        """Read those of a block that is open. Also returns where the block ends."""
        statements: list[re.Match[str]] = []
        while statement := _STATEMENTS[kind].match(self._text, at):
            at = statement.end()
            if statement["end"]:
                return statements, at
            statements.append(statement)
        raise self._unexpected(at, _EXPECTED[kind])

    def _declare(self, name: str, statements: list[re.Match[str]], at: int) -> str:
        """Add a node to the network, and return its note for `restored`."""
        network = self._network
        types = [statement for statement in statements if statement["kind"]]
        if len(types) != 1 or types[0]["kind"].lower() != "discrete":
            raise network.error(at, f"the node {shown(name)} needs one line `type : discrete [ n ] = {{ states }};`")
        count = int(types[0]["count"]) if types[0]["count"] else None
        if types[0]["states"] is not None:
            states = self._split(types[0]["states"])
        elif count is not None and count <= len(self._text):  # Its table must have a number for each state.
            states = list(map(str, range(count)))
        else:
            states = []
        network.declare(name, states, at)
        network.check_count(name, count, at)
        items = {statement["key"]: self._name(statement["value"]) for statement in statements if statement["key"]}
        return note({name: items["name"]}, {}) if items.get(RENAMED) == name and "name" in items else ""

    def _add_table(self, header: str, statements: list[re.Match[str]], at: int) -> None:
        network = self._network
        family = re.fullmatch(r"\s*\(([^|]*)(?:\|([^|]*))?\)\s*", header)
        if family is None or len(self._split(family[1])) != 1:
            raise network.error(at, f"expected ( child | parents ), found {shown(self._name(header))}")
        (child,) = self._split(family[1])
        parents = self._split(family[2] or "")
        rows = Rows(network, child, parents, at)
        listed = []
        for statement in statements:
            if statement["function"] is not None:
                raise network.error(
                    statement.start("function"),
                    f"the table of {shown(child)} is the function {shown(statement['function'].strip())}, which "
                    "cannot be read; save it as a full table",
                )
            if statement["default"]:
                rows.set_default(_words(statement["numbers"]), statement.start("default"))
            else:
                listed.append(statement)
        for statement, labels in zip(listed, self._labels(listed, child, parents, at), strict=True):
            rows.add(labels, _words(statement["numbers"]), _place(statement))
        rows.finish()

    def _labels(self, listed: list[re.Match[str]], child: str, parents: list[str], at: int) -> list[tuple[int, ...]]:
        """Find each row's states of the parents. GeNIe gives all rows the same label, so its rows go by their order."""
        network = self._network
        counts = network.shape(child, parents, at)[:-1]
        written = [_words(statement["labels"] or "") for statement in listed]
        if written and all(words == ["0"] * (len(parents) + 1) for words in written):
            in_order = list(itertools.islice(itertools.product(*map(range, counts)), len(listed)))
            if len(in_order) < len(listed):
                raise network.error(at, f"the table of {shown(child)} has more rows than its parents have states")
            if len(parents) > 1:
                message = (
                    f"the rows of {shown(child)} are all labelled 0, as by GeNIe; taking the last parent as fastest"
                )
                network.warn(at, message)
            return in_order
        for statement, words in zip(listed, written, strict=True):
            if len(words) != len(counts) or not all(map(_is_label, words, counts)):
                raise network.error(
                    _place(statement),
                    f"a row of {shown(child)} is labelled {shown(', '.join(map(self._name, words)))}; give the "
                    f"number of a state, counted from 0, for each of its {len(parents)} parents",
                )
        return [tuple(map(int, words)) for words in written]


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _place(row: re.Match[str]) -> int:
    if row["labels"] is not None:
        return row.start("labels")
    return row.end("numbers") - len(row["numbers"].lstrip())


def _is_label(word: str, count: int) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,18}", word)) and int(word) < count
