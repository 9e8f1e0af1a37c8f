"""The decorators that kernels are written with.

Inside a kernel, every array is a bare pointer and length: it has `len`, indexing without negative indices or bounds
checks, and integers that load as int64, as do the fields of records. An array of several axes comes in flat. A kernel
cannot allocate, and runs without the GIL. Its annotations list the variants that are compiled ahead of time.
"""

from __future__ import annotations

import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from _mapinterop_runtime import loader, sources, store
from _mapinterop_runtime.debugging import IS_DEBUGGING
from _mapinterop_runtime.signatures import Group, as_text, signature_of

Compiled = TypeVar("Compiled", bound=Callable[..., Any])


class Helper(NamedTuple):
    """A function that only kernels call. See `only_with` for the other fields."""

    function: Callable[..., Any]
    field: str | None
    otherwise: bool | None


new_helpers: list[Helper] = []  # numba has not been told of these yet
_loading = threading.RLock()


class Kernel:
    """A compiled function. It calls the variant that fits the arguments, after loading or compiling that once."""

    def __init__(self, function: Callable[..., Any], optimises_loops: bool) -> None:
        functools.update_wrapper(self, function)
        sources.remember(function)
        self.function = function
        self.optimises_loops = optimises_loops
        self._loaded: list[tuple[loader.Entry, tuple[Any, ...]]] = []

    def __call__(self, *arguments: Any) -> Any:
        for entry, expected in self._loaded:
            if (answer := entry(expected, arguments)) is not NotImplemented:
                return answer
        entry, expected = self._load(Group(tuple, tuple(map(signature_of, arguments))))
        return entry(expected, arguments)

    @property
    def title(self) -> str:
        """Its module and name, for messages."""
        return f"{self.function.__module__.rpartition('.')[2].strip('_')}.{self.function.__name__.strip('_')}"

    @functools.cached_property
    def ingredients(self) -> sources.Ingredients:
        return sources.ingredients(self.function)

    def symbol(self, signature: Group) -> str:
        """Name a variant's entry and its file, by a digest of all that goes into it."""
        digest = hashlib.sha256(self.ingredients.digest + as_text(signature).encode()).hexdigest()
        return f"{self.title.replace('.', '_')}_{digest[:24]}{'_checked' if IS_DEBUGGING else ''}"

    def _load(self, signature: Group) -> tuple[loader.Entry, tuple[Any, ...]]:
        """Find or compile the variant for these argument types, and put it first among those to try."""
        with _loading:
            loader.check_executable_memory()
            symbol = self.symbol(signature)
            if (code := store.find(symbol)) is None:
                from _mapinterop_runtime.first_use import compile_now

                code = compile_now(self, signature)
            variant = loader.load(symbol, code), loader.expected_objects(signature)
            self._loaded = [variant, *self._loaded]  # a new list, since other threads may be walking the old one
            return variant


class _CheckedKernel(Kernel):
    """A kernel of the debug mode. Its code can only say that it has failed, and this says why."""

    def __call__(self, *arguments: Any) -> Any:
        try:
            return super().__call__(*arguments)
        except RuntimeError as error:
            if error.args:
                raise
            raise IndexError(f"the kernel {self.title} has used an index outside an array") from None


_KERNEL = _CheckedKernel if IS_DEBUGGING else Kernel


def stored_kernel(function: Compiled) -> Compiled:
    """Make a kernel that Python calls. Its loops are short or vectorised by hand, so LLVM does not unroll them."""
    return cast(Compiled, _KERNEL(function, optimises_loops=False))


def streaming_kernel(function: Compiled) -> Compiled:
    """Make a `stored_kernel` with long, plain loops, which LLVM may unroll and vectorise."""
    return cast(Compiled, _KERNEL(function, optimises_loops=True))


def inline(function: Compiled) -> Compiled:
    """Make a function that only kernels call. It is compiled as part of each."""
    return _helper(function, None, None)


def only_with(field: str, otherwise: bool | None = None) -> Callable[[Compiled], Compiled]:
    """Make an `inline` function whose calls compile to `otherwise` where this field of its first argument is None."""
    return lambda function: _helper(function, field, otherwise)


def _helper(function: Compiled, field: str | None, otherwise: bool | None) -> Compiled:
    sources.remember(function)
    new_helpers.append(Helper(function, field, otherwise))
    return function
