"""Object code on disk: in the package, where the build put it, and in the user's cache folder.

A file is an object file followed by a checksum. It appears whole or not at all, and its name says all that went into
it, so writers need no lock: whichever is last leaves an equally good file.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from _mapinterop_runtime.errors import SettingError
from _mapinterop_runtime.targets import Target, host_targets

CACHE_VARIABLE = "MAPINTEROP_CACHE_DIR"
BUILT = Path(__file__).with_name("objects")

_CHECKSUM_BYTES = 32


def cache_folder() -> Path:
    """Name the folder for kernels that are compiled after the build. Raises `SettingError` if there is none."""
    try:
        if folder := os.environ.get(CACHE_VARIABLE):
            return Path(folder).expanduser()
        if folder := os.environ.get("NUMBA_CACHE_DIR"):  # people set this where the home folder is read-only
            return Path(folder, "mapinterop")
        import platformdirs

        # Older versions of platformdirs leave the "~" in place if there is no home, where newer ones raise.
        return platformdirs.user_cache_path("mapinterop", appauthor=False).expanduser()
    except (RuntimeError, KeyError, OSError) as error:
        raise SettingError(
            f"this user has no home folder to keep compiled kernels in; set {CACHE_VARIABLE} to a folder's full path"
        ) from error


def build_failure() -> str | None:
    """Read the note that the build leaves in the package if it could not compile the kernels."""
    try:
        return (BUILT / "FAILED.txt").read_text(encoding="utf-8")
    except OSError:
        return None


def find(name: str) -> bytes | None:
    """Read the best stored code of this name that this CPU can run, if there is any."""
    return next(filter(None, (read(folder, target, name) for folder, target in _places())), None)


def _places() -> Iterator[tuple[Path, Target]]:
    """Yield the folders and the levels to look in, the best first."""
    best, *lower = host_targets()
    yield BUILT, best
    # Lower levels in the cache are other machines', which share the home folder. They must not slow this one for good.
    with suppress(SettingError):
        yield cache_folder(), best
    yield from ((BUILT, target) for target in lower)


def read(folder: Path, target: Target, name: str) -> bytes | None:
    """Read one file's code, or return None if it is missing or damaged."""
    try:
        content = _path(folder, target, name).read_bytes()
    except OSError:
        return None
    code = content[:-_CHECKSUM_BYTES]
    checksum = content[-_CHECKSUM_BYTES:]
    return code if checksum == _checksum(target, name, code) else None


def write(folder: Path, target: Target, name: str, code: bytes) -> None:
    """Store one file's code atomically."""
    path = _path(folder, target, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.urandom(8).hex()}.part")
    try:
        partial.write_bytes(code + _checksum(target, name, code))
        partial.replace(path)
    except OSError:
        # Windows cannot replace a file that another process is reading.
        if read(folder, target, name) is None:
            raise
    finally:
        with suppress(OSError):
            partial.unlink()


def cannot_write(folder: Path, error: OSError) -> str:
    """Word the warning for a cache folder that cannot be written."""
    return (
        f"{folder}: compiled kernels cannot be kept there ({error.strerror}); "
        f"make room, or set {CACHE_VARIABLE} to a folder that can be written"
    )


def _path(folder: Path, target: Target, name: str) -> Path:
    return folder / str(target) / f"{name}.o"


def _checksum(target: Target, name: str, code: bytes) -> bytes:
    """Digest the code with its place, so that a file that was copied to another level's folder is never run."""
    return hashlib.sha256(f"{target}/{name}".encode() + code).digest()
