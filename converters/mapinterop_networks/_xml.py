"""XML as a tree that knows its lines. No entity is declared, expanded or fetched."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from mapinterop import FormatError
from mapinterop.plugin import Text, read_bytes
from mapinterop_networks._network import Network

_DECLARATION = re.compile(r"\s*<\?xml\b[^>]*>", re.IGNORECASE)
_ENCODING = re.compile(rb"""\s*<\?xml\b[^>]*?encoding\s*=\s*["']([\w.:-]+)""", re.IGNORECASE)
_COMMENT_OR_ENTITY = re.compile(
    r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:]]>|\Z)|&(?!#|(?:amp|lt|gt|quot|apos);)(\w+);", re.DOTALL
)


@dataclass(slots=True)
class Element:
    """Tags and the names of attributes are in lower case."""

    tag: str
    line: int
    attributes: dict[str, str]
    children: list[Element] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        text = "".join(self.pieces)
        return text if self.attributes.get("xml:space") == "preserve" else text.strip()

    def all(self, *tags: str) -> list[Element]:
        return [child for child in self.children if child.tag in tags]

    def one(self, tag: str, owner: str) -> Element:
        if len(found := self.all(tag)) != 1:
            raise FormatError(f"line {self.line}: {owner} needs one <{tag}>, and has {len(found)}")
        return found[0]


def read_xml(path: Path, encoding: str | None) -> tuple[Element, Network, str]:
    """The root, an empty network, and the text."""
    data = read_bytes(path)
    declared = _ENCODING.match(data, 0, 4096)
    text = Text(data, encoding, declared=declared[1].decode() if declared else None)
    network = Network(path, text, lambda line: line)
    if text.is_in_doubt:
        network.warn(1, "the declared encoding is used, though the text looks like UTF-8; if it is, give that encoding")
    # JavaBayes writes a declaration that XML forbids, and the encoding has been dealt with.
    start = found.end() if (found := _DECLARATION.match(text.content)) else 0
    return _parsed("\n" * text.content.count("\n", 0, start) + text.content[start:]), network, text.content


def _parsed(text: str) -> Element:
    parser, open_elements = expat.ParserCreate(), [Element("", 0, {})]

    def refuse(name: str, *_: object, line: int = 0) -> NoReturn:
        place = f"line {line or parser.CurrentLineNumber}"
        raise FormatError(
            f"{place}: the entity {name[:40]!r} is not expanded; write out its text, and remove its declaration"
        )

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.lower(), parser.CurrentLineNumber, {k.lower(): v for k, v in attributes.items()})
        open_elements[-1].children.append(element)
        open_elements.append(element)

    # With an external DTD, the parser would drop an unknown entity from an attribute without a word.
    for found in _COMMENT_OR_ENTITY.finditer(text) if "&" in text else ():
        if found[1]:
            refuse(found[1], line=1 + text.count("\n", 0, found.start()))
    parser.buffer_text = parser.specified_attributes = True
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: open_elements.pop()
    parser.CharacterDataHandler = lambda piece: open_elements[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        reason = f"{expat.ErrorString(error.code)}, at column {error.offset + 1}"
        raise FormatError(
            f"line {error.lineno}: this is not well-formed XML ({reason}); mend it, or copy it again"
        ) from None
    return open_elements[0].children[0]
