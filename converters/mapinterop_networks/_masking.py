"""Setting strings and comments aside, for BIF and DSC, whose comments are those of C++."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FormatError
from mapinterop.plugin import Text
from mapinterop_networks._network import Network, shown
from mapinterop_networks._quoting import STRING, unquoted

_STRING_OR_COMMENT = re.compile(rf'({STRING})|"[^\n]*+|//[^\n]*+|/\*(?s:.*?)(\*/|\Z)')


class MaskedReader:
    """A reader of text in which each string has left a NUL and its number, so that nothing in it counts as syntax."""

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

    def _unexpected(self, at: int, expected: str) -> FormatError:
        rest = self._text[at:].lstrip(" \t\n;")
        if not rest:
            return self._network.error(at, "the file ends inside a block; it is cut short, or lacks a }")
        found = shown(self._name(rest.partition("\n")[0]))
        return self._network.error(len(self._text) - len(rest), f"expected {expected}, found {found}")
