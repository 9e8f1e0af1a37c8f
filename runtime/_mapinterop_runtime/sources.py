"""The functions that go into kernels, and a digest of all that one kernel is made from.

The digest rests on source text, and not on bytecode or file times, so a wheel's kernels fit every version of Python.
It leaves out comments and docstrings, so that mending those recompiles nothing.
"""

from __future__ import annotations

import hashlib
import marshal
import os
import re
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from _mapinterop_runtime.signatures import as_text

# Every kernel depends on these files of this package.
_TOOLCHAIN = (
    "intrinsics.py",
    "loader.py",
    "scalars.py",
    "signatures.py",
    "targets.py",
    *(f"compiler/{name}.py" for name in ("back_end", "datatypes", "entry", "front_end")),
)

# `tokenize` would add tens of milliseconds to every command. Strings are matched too, so that a # within one is kept.
_LONG_STRING = rb'"""(?:[^"\\]++|\\.|"(?!""))*+"""'
_OTHER_STRING = rb"'{3}.*?'{3}|'(?:[^'\\\n]++|\\.)*+'|" + rb'"(?:[^"\\\n]++|\\.)*+"'
_DOCSTRING = rb"\n *+" + _LONG_STRING + rb"(?=\n|\Z)"
_PROSE_OR_KEPT = re.compile(
    rb"(?=[#:'\"])(?:#[^\n]*+|(:) *+(?:#[^\n]*+)?%s|(%s|%s))" % (_DOCSTRING, _LONG_STRING, _OTHER_STRING), re.DOTALL
)


class Source(NamedTuple):
    lines: list[bytes]  # of the whole file
    is_intrinsic: bool


class Ingredients(NamedTuple):
    digest: bytes
    functions: list[Callable[..., Any]]  # that numba compiles for it


_sources: dict[Callable[..., Any], Source] = {}


def remember(function: Callable[..., Any], is_intrinsic: bool = False) -> None:
    """Keep the text now, at import: after an edit, the file no longer says what this process would compile."""
    path = function.__code__.co_filename
    try:
        lines = _lines(path, os.stat(path).st_mtime_ns)
    except OSError:
        lines = []
    _sources[function] = Source(lines, is_intrinsic)


def ingredients(kernel: Callable[..., Any]) -> Ingredients:
    """Collect the functions that a kernel reaches, and digest them with their constants and the compiler."""
    texts = {_toolchain_digest()}
    reached = [kernel]
    for function in reached:
        text, callees = _read(function)
        texts.add(text)
        reached.extend(callee for callee in callees if callee not in reached)
    compiled = [function for function in reached if not _sources[function].is_intrinsic]
    return Ingredients(hashlib.sha256(b"".join(sorted(texts))).digest(), compiled)


@cache
def _lines(path: str, modified: int = 0) -> list[bytes]:
    """Read a file's lines. The time of its last change is only there to be part of the cache's key."""
    with open(path, "rb") as file:
        return file.read().splitlines()


@cache
def _toolchain_digest() -> bytes:
    paths = [os.path.join(os.path.dirname(__file__), name) for name in _TOOLCHAIN]
    return hashlib.sha256(b"\n".join(_code(_lines(path)) for path in paths if os.path.exists(path))).digest()


def _code(lines: list[bytes]) -> bytes:
    """Join these lines, without their comments and docstrings, and without any that are left blank."""
    return _without_prose(b"\n".join(lines))


@cache
def _without_prose(text: bytes) -> bytes:
    bare = _PROSE_OR_KEPT.sub(rb"\1\2", b":\n" + text)  # The colon makes a module's docstring look like any other.
    return b"\n".join(filter(None, map(bytes.rstrip, bare.splitlines())))


@cache
def _read(function: Callable[..., Any]) -> tuple[bytes, list[Callable[..., Any]]]:
    """Digest one function with the values that it names, and list the functions that it calls."""
    (lines, is_intrinsic) = _sources[function]
    code = function.__code__
    if is_intrinsic:
        # No name leads to an operator, so an intrinsic stands for its whole file, with the operators there.
        return hashlib.sha256(_code(lines) or marshal.dumps(code)).digest(), []
    parts = [function.__module__.encode(), _code(_definition(lines, code)) or marshal.dumps(code)]
    callees: list[Callable[..., Any]] = []
    for name, value in _named_values(function):
        if isinstance(value, FunctionType) and value in _sources:
            callees.append(value)
        parts.append(f"{name} = {_spelled(value)}".encode())
    return hashlib.sha256(b"\n".join(parts)).digest(), callees


def _definition(lines: list[bytes], code: CodeType) -> list[bytes]:
    """Cut out the lines from a function's first decorator to its end. Kernels stand at the top of a module."""
    first = end = code.co_firstlineno - 1
    while end < len(lines) and not lines[end].startswith(b"def "):
        end += 1
    end += 1
    while end < len(lines) and lines[end][:1] in b" \t)#":
        end += 1
    return lines[first:end]


def _named_values(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    """Yield the globals that a function uses, with the members of our own modules that it names."""
    names = sorted(_names(function.__code__))
    package = function.__module__.partition(".")[0]
    for name in filter(function.__globals__.__contains__, names):
        value = function.__globals__[name]
        yield name, value
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package:
            yield from ((f"{name}.{member}", vars(value)[member]) for member in names if member in vars(value))
    yield "defaults", function.__defaults__


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _spelled(value: Any) -> str:
    """Write a constant as text that is the same in every process and every version of Python."""
    if isinstance(value, np.ndarray):
        return as_text(value.dtype) + hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, np.dtype):
        return as_text(value)
    if isinstance(value, tuple):
        return f"({', '.join(map(_spelled, value))})"
    if isinstance(value, FunctionType):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, type | ModuleType):
        return f"{value.__name__} {getattr(value, '_fields', '')}"
    return repr(value) if isinstance(value, int | float | str | bytes | np.generic) else type(value).__name__
