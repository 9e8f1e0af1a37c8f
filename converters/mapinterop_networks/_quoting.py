"""Strings in double quotes with backslashes, as BIF and NET have them."""

from __future__ import annotations

import re

STRING = r'"(?:[^"\\\n]++|\\.)*+"'
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", '"': '"', "'": "'", "\\": "\\"}
_WRITTEN = {"\n": r"\n", "\r": r"\r", "\t": r"\t", '"': r"\"", "\\": r"\\"}


def quoted(name: str) -> str:
    return '"' + re.sub(r'["\\\x00-\x1f]', lambda found: _WRITTEN.get(found[0], f"\\u{ord(found[0]):04x}"), name) + '"'


def unquoted(string: str) -> str:
    """An unknown escape stays as it is."""

    def character(found: re.Match[str]) -> str:
        return chr(int(found[1][1:], 16)) if len(found[1]) > 1 else _ESCAPES.get(found[1], found[0])

    text = re.sub(r"\\(u[0-9a-fA-F]{4}|.)", character, string[1:-1])
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
