"""Reading BIF. pgmpy never quotes, so a name may hold spaces, brackets and commas."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Text, read_bytes
from mapinterop_networks._masking import MaskedReader
from mapinterop_networks._network import shown
from mapinterop_networks._rows import Rows

_FLAGS = re.IGNORECASE | re.DOTALL
_BLOCK = re.compile(r"[\s;]*+(?:(network|variable|probability)\b([^{}]*+)\{|\Z)", _FLAGS)
_PROPERTY = r"(?P<end>\})|property\b(?P<property>[^;]*+);"
_STATEMENTS = {
    # Some writers never close this block, so the next one ends it too.
    "network": re.compile(
        r"[\s;]*+(?:(?P<end>\}|(?=(?:variable|probability)\b[^{};]*+\{))|property\b(?P<property>[^;]*+);)", _FLAGS
    ),
    "variable": re.compile(
        rf"[\s;]*+(?:{_PROPERTY}|type\s++(?P<kind>\w++)\s*+(?:\[\s*(?P<count>\d{{1,18}})\s*\]\s*+)?(?:\{{(?P<states>[^{{}}]*+)\}})?)",
        _FLAGS,
    ),
    # A row's labels end at the bracket that its numbers follow.
    "probability": re.compile(
        rf"[\s;]*+(?:\((?P<labels>[^{{}}]*?)\)\s*+(?P<row>[^\s(){{}},;][^(){{}};]*+);|{_PROPERTY}"
        r"|(?P<keyword>table|default)\b(?P<numbers>[^{};]*+);)",
        _FLAGS,
    ),
}
_EXPECTED = {
    "network": "property ...; or }",
    "variable": "type discrete [ n ] { ... }; or property ...; or }",
    "probability": "a row (state, ...) 0.1, 0.9; or table ...; or default ...; or }",
}
_BRACKETED = re.compile(r"(?:[(\[][^()\[\]]*+[)\]]|[^,])++")
_MOST_PARTS = 256  # of a row's labels, if they have to be matched in every way


def read_bif(path: Path, encoding: str | None) -> FactorGraph:
    return _Reader(path, Text(read_bytes(path), encoding)).read()


class _Reader(MaskedReader):
    def read(self) -> FactorGraph:
        tables, at = [], 0
        while (block := _BLOCK.match(self._text, at)) and block[1]:
            kind, at = block[1].lower(), block.end()
            statements = list(self._statements(kind, at))
            if kind == "variable":
                self._declare(self._name(block[2]), statements, block.start(1))
            elif kind == "probability":
                tables.append((block[2], statements, block.start(1)))
            at = statements[-1].end()
        if block is None:
            raise self._unexpected(at, "a block: network, variable or probability")
        while tables:
            self._add_table(*tables.pop())
        return self._network.model()

    def _statements(self, kind: str, at: int) -> Iterator[re.Match[str]]:
        match = _STATEMENTS[kind].match
        while statement := match(self._text, at):
            yield statement
            if statement["end"] is not None:
                return
            at = statement.end()
        raise self._unexpected(at, _EXPECTED[kind])

    def _declare(self, name: str, statements: list[re.Match[str]], at: int) -> None:
        network, types = self._network, [statement for statement in statements if statement["kind"]]
        if len(types) != 1 or types[0]["kind"].lower() != "discrete" or types[0]["states"] is None:
            raise network.error(at, f"the variable {shown(name)} needs one line `type discrete [ n ] {{ states }};`")
        listed, count = types[0]["states"], int(types[0]["count"]) if types[0]["count"] else None
        if "," in listed:
            ways = [listed.split(","), _BRACKETED.findall(listed), listed.replace(",", " ").split()]
        else:
            ways = [listed.split(), [listed]]
        ways = [[self._name(part) for part in way if part.strip()] for way in ways]
        states = next((way for way in ways if len(way) == count), ways[0])
        network.declare(name, states, at)
        network.check_count(name, count, at)
        if any(self._name(statement["property"] or "").startswith("observed") for statement in statements):
            network.warn(at, f"{shown(name)} is stored as observed, which is ignored; give it as evidence")

    def _family(self, header: str, at: int) -> list[str]:
        """The child, and then its parents."""
        header, nodes = header.strip(), self._network.nodes
        if not (header.startswith("(") and header.endswith(")")):
            raise self._network.error(at, f"expected ( child | parents ), found {shown(self._name(header))}")
        left, bar, right = header[1:-1].partition("|")
        children = [self._name(left)] if self._name(left) in nodes else self._split(left)
        if not children or (bar and len(children) > 1):
            raise self._network.error(at, f"a table is for one variable, and not for {shown(self._name(left))}")
        parents = [self._name(part) for part in right.split(",") if part.strip()]
        return children + (parents if all(parent in nodes for parent in parents) else self._split(right))

    def _add_table(self, header: str, statements: list[re.Match[str]], at: int) -> None:
        child, *parents = self._family(header, at)
        rows = Rows(self._network, child, parents, at)
        states = [self._network.nodes[parent].states for parent in parents]
        strip = self._name if self._strings else str.strip
        for statement in statements:
            named, row = statement.group("labels", "row")
            if row:
                parts, place = named.split(","), statement.start("labels")
                labels = tuple(map(dict.get, states, map(strip, parts)))
                if None in labels or len(parts) != len(states):
                    labels = self._matched(named, states) or rows.labels_of(self._likeliest(named, len(states)), place)
                rows.add(labels, row.replace(",", " ").split(), place)  # type: ignore[arg-type]
            elif keyword := statement["keyword"]:
                words, place = statement["numbers"].replace(",", " ").split(), statement.start("keyword")
                if keyword.lower() == "table":
                    rows.set_whole(words, "child first", place)
                else:
                    rows.set_default(words, place)
        rows.finish()

    def _likeliest(self, named: str, count: int) -> list[str]:
        by_commas = [self._name(part) for part in named.split(",")]
        return by_commas if len(by_commas) == count else self._split(named)

    def _matched(self, named: str, states: list[dict[str, int]]) -> tuple[int, ...] | None:
        """The one way to read the text as a state of each parent, if there is just one."""
        parts = list(re.finditer(r"[^\s,]+", named))
        ways: dict[int, list[tuple[int, ...]]] = {0: [()]}  # by the number of parts that they use
        for known in states if len(parts) <= _MOST_PARTS else ():
            longer: dict[int, list[tuple[int, ...]]] = {}
            for first, earlier in ways.items():
                for end in range(first + 1, len(parts) + 1):
                    label = known.get(self._name(named[parts[first].start() : parts[end - 1].end()]))
                    if label is not None:
                        longer[end] = [*longer.get(end, []), *((*way, label) for way in earlier)][:2]
            ways = longer
        found = ways.get(len(parts), [])
        return found[0] if len(found) == 1 else None
