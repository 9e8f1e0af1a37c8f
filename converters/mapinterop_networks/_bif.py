"""Reading BIF. pgmpy never quotes, so a name may hold spaces, brackets and commas."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from mapinterop import FactorGraph
from mapinterop.plugin import Text, read_bytes
from mapinterop_networks._network import Network, shown
from mapinterop_networks._quoting import STRING, unquoted
from mapinterop_networks._rows import Rows

_FLAGS = re.IGNORECASE | re.DOTALL
_STRING_OR_COMMENT = re.compile(rf'({STRING})|"[^\n]*+|//[^\n]*+|/\*(?s:.*?)(\*/|\Z)')
_BLOCK = re.compile(r"[\s;]*+(?:(network|variable|probability)\b([^{}]*+)\{|\Z)", _FLAGS)
_PROPERTY = r"(?P<end>\})|property\b(?P<property>[^;]*+);"
_STATEMENTS = {
    "network": re.compile(rf"[\s;]*+(?:{_PROPERTY})", _FLAGS),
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


class _Reader:
    """Each string is set aside and leaves a NUL and its number, so that nothing in it counts as syntax."""

    def __init__(self, path: Path, text: Text) -> None:
        self._strings: list[str] = []
        self._text = text.content
        self._network = Network(path, text, lambda at: 1 + self._text.count("\n", 0, at))
        if '"' in self._text or "//" in self._text or "/*" in self._text:
            self._text = _STRING_OR_COMMENT.sub(self._without_syntax, self._text)

    def _without_syntax(self, found: re.Match[str]) -> str:
        if found[1]:
            self._strings.append(unquoted(found[1]))
            return f" \0{len(self._strings) - 1} "
        if found[2] == "":
            raise self._network.error(found.start(), "this comment never ends; close it with */")
        return found[0] if found[0].startswith('"') else " " + "\n" * found[0].count("\n")

    def _name(self, text: str) -> str:
        text = text.strip()
        if "\0" not in text:
            return text
        return re.sub(r" ?\0(\d+) ?", lambda found: self._strings[int(found[1])], text)

    def _split(self, text: str) -> list[str]:
        return [self._name(word) for word in text.replace(",", " ").split()]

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
            if statement["end"]:
                return
            at = statement.end()
        raise self._unexpected(at, _EXPECTED[kind])

    def _unexpected(self, at: int, expected: str) -> Exception:
        rest = self._text[at:].lstrip(" \t\n;")
        if not rest:
            return self._network.error(at, "the file ends inside a block; it is cut short, or lacks a }")
        found = shown(self._name(rest.partition("\n")[0]))
        return self._network.error(len(self._text) - len(rest), f"expected {expected}, found {found}")

    def _declare(self, name: str, statements: list[re.Match[str]], at: int) -> None:
        network, types = self._network, [statement for statement in statements if statement["kind"]]
        if len(types) != 1 or types[0]["kind"].lower() != "discrete" or types[0]["states"] is None:
            raise network.error(at, f"the variable {shown(name)} needs one line `type discrete [ n ] {{ states }};`")
        listed, count = types[0]["states"], types[0]["count"] and int(types[0]["count"])
        if "," in listed:
            ways = [listed.split(","), _BRACKETED.findall(listed), listed.replace(",", " ").split()]
        else:
            ways = [listed.split(), [listed]]
        ways = [[self._name(part) for part in way if part.strip()] for way in ways]
        states = next((way for way in ways if len(way) == count), ways[0])
        network.declare(name, states, at)
        if count not in (None, len(states)):
            network.warn(at, f"{shown(name)} is said to have {count} states, and lists {len(states)}; using the list")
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
