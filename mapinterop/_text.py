"""Text as people save it, brought to one form."""

from __future__ import annotations

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOK_ALIKES = {
    "\N{NO-BREAK SPACE}": b" ",
    "\N{ZERO WIDTH NO-BREAK SPACE}": b"",
    "\N{ZERO WIDTH SPACE}": b"",
    "\N{MINUS SIGN}": b"-",
}


def plain_text(data: bytes) -> bytes:
    """`data` with ASCII characters as single bytes and no byte-order mark. Other bytes are left for comments."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding:
        data = data.decode(encoding, errors="replace").encode()
    if not data.isascii():
        for character, plain in _LOOK_ALIKES.items():
            data = data.replace(character.encode(), plain)
    return data
