"""Text as people save it, brought to one form."""

from __future__ import annotations

import codecs

from mapinterop._errors import FormatError

_REPLACEMENT = "\N{REPLACEMENT CHARACTER}"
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


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the first character's zero byte shows, if any."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


class Text:
    """A file with names in it. Its `content` has "\\n" for every line end, and no byte-order mark or NUL.

    The encoding is the one given, marked or `declared`, or else UTF-8. Bytes that do not fit it matter only in names.
    """

    def __init__(self, data: bytes, encoding: str | None = None, declared: str | None = None) -> None:
        if declared is not None and declared.lower().replace("_", "-").startswith(("utf", "us-ascii", "ascii")):
            declared = None  # editors change the bytes and leave the declaration
        marked = _marked_encoding(data)
        self._encoding = encoding or marked or declared or "utf-8"
        try:
            content = data.decode(self._encoding, errors="replace")
        except (LookupError, ValueError):
            raise FormatError(f"there is no encoding {self._encoding!r}; name one such as utf-8 or cp1252") from None
        self._has_errors = _REPLACEMENT in content and not _is_valid(data, self._encoding)
        self.is_in_doubt = bool(declared and not (encoding or data.isascii()) and _is_valid(data, "utf-8"))
        content = content.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").removesuffix("\x1a")
        if "\r" in content:
            content = content.replace("\r\n", "\n").replace("\r", "\n")
        self.content = content
        if (at := self.content.find("\0")) >= 0:
            line = 1 + self.content.count("\n", 0, at)
            raise FormatError(f"line {line}: this is no text, since it has a NUL; copy the file again")

    def why_garbled(self, name: str) -> str | None:
        """Return the error message for a name with bytes that do not fit the encoding, or None for a sound one."""
        if not (self._has_errors and _REPLACEMENT in name):
            return None
        return (
            f"the name {name[:40]!r} is not in {self._encoding}; save the file as UTF-8, "
            "or give its encoding, as in encoding='cp1252' (--encoding)"
        )


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except ValueError:
        return False
    return True


def plain_text(data: bytes) -> bytes:
    """Bring a text of numbers to single-byte ASCII without a byte-order mark. Other bytes are left for comments."""
    if encoding := _marked_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    if not data.isascii():
        for character, plain in _LOOK_ALIKES.items():
            data = data.replace(character.encode(), plain)
    return data
