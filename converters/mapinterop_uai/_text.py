"""The text of UAI's files, without comments and titles."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

from mapinterop import MapinteropWarning
from mapinterop.plugin import plain_text, read_bytes

_COMMENT = re.compile(rb"(?:#|%|//)[^\r\n]*")


def cleaned(data: bytes) -> bytes:
    """Plain text without comments, with its line breaks where they were."""
    text = plain_text(data).removesuffix(b"\x1a")
    return _COMMENT.sub(b"", text) if any(mark in text for mark in (b"#", b"%", b"/")) else text


def read_text(path: Path) -> bytes:
    return cleaned(read_bytes(path))


def skip_title(path: Path, text: bytes) -> int:
    """Where the numbers start in a file that has no header word: after any first lines that begin with a letter."""
    title = re.match(rb"(?:\s*[A-Za-z\x80-\xff][^\r\n]*[\r\n])*", text)
    if not title or not title[0]:
        return 0
    warn(path, f"skipped the text above the numbers, {title[0].strip()[:40].decode(errors='replace')!r}")
    return title.end()


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", MapinteropWarning, stacklevel=2)
