"""Compressed reading, and writing that leaves the old file whole if it fails."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mapinterop._errors import FormatError
from mapinterop._limits import limits

_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}


def without_compression(path: Path) -> Path:
    return path.with_name(path.stem) if path.suffix.lower() in _COMPRESSED_SUFFIXES else path


def format_suffix(path: Path) -> str:
    """Return the last suffix that is not a compression's, in lower case: ".lg" for "model.UAI.LG.xz"."""
    return without_compression(path).suffix.lower()


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Return a file's content, or its first `most` bytes. It is decompressed if its first bytes say so.

    Raises:
        FormatError: The compressed data is damaged, or expands further than `limits` allows.
    """
    with path.open("rb") as file:
        start = file.peek(6)
        for magic, opener in _DECOMPRESSORS.items():
            if start.startswith(magic):
                try:
                    with opener(file) as stream:
                        return bytes(stream.read(most)) if most >= 0 else _decompressed(stream, file)
                except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                    raise FormatError(f"the compressed data is damaged ({error}); copy the file again") from error
        if most < 0 and file.seekable():
            return path.read_bytes()  # this reader would copy everything to put the bytes it has peeked in front
        return file.read(most)


def _decompressed(stream: Any, file: Any) -> bytes:
    """Read a whole stream, and stop as soon as it has expanded too far beyond the compressed `file`."""
    whole = io.BytesIO()
    while piece := stream.read(2**22):
        whole.write(piece)
        if file.seekable() and not limits.allows_expansion(file.tell(), whole.tell()):
            raise FormatError(
                f"the data expands suspiciously far; decompress it first, or {limits.mend('compression')}"
            )
    return whole.getvalue()


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Give a new empty file, which takes the place of `path` if the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise FormatError("this is a folder or a device; name a file")
    temporary = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.part")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
    finally:
        if temporary.exists():
            temporary.unlink()


@contextmanager
def write_compressed(path: Path) -> Iterator[Any]:
    """Give a binary stream that becomes `path` atomically, compressed as its suffix says."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        stream: Any = file
        match path.suffix.lower():
            case ".gz":
                stream = gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0)
            case ".bz2":
                stream = bz2.BZ2File(file, "wb")
            case ".xz":
                stream = lzma.LZMAFile(file, "wb", preset=2)  # noqa: SIM115
        with stream:
            yield stream
