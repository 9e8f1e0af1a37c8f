"""Formats and solvers by name, found through entry points and loaded on first use."""

from __future__ import annotations

import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, reduce
from typing import Any, Generic, TypeVar, cast

from mapinterop._entry_points import OURS, EntryPoint, entry_points
from mapinterop._errors import MapinteropWarning, OptionError
from mapinterop._format import Format
from mapinterop._solver import Solver

Plugin = TypeVar("Plugin")

# Built-in names that programs and packages were once free to use for plugins of their own. Theirs come first.
_ONCE_FREE = {
    "solver": {"anneal", "bp", "brute", "flip", "kbest", "lns", "persistency"},
    "format": {"bif", "cfn", "cnf", "dd", "dsc", "fg", "net", "qpbo", "wcnf", "wcsp", "xdsl", "xmlbif"},
}


class Registry(Generic[Plugin]):
    """The plugin classes of one entry-point group. Iterating gives their names and imports nothing.

    >>> import mapinterop as mi
    >>> "trws" in mi.solvers, mi.solvers["trws"].devices
    (True, ('cpu', 'cuda'))
    """

    def __init__(self, noun: str, base: type) -> None:
        self._noun = noun
        self._base = base
        self._loaded: dict[str, type[Plugin]] = {}
        self._registered: set[str] = set()

    def __iter__(self) -> Iterator[str]:
        return iter(sorted({*self._entry_points, *self._loaded}))

    def __contains__(self, name: object) -> bool:
        return name in self._entry_points or name in self._loaded

    def __getitem__(self, name: str) -> type[Plugin]:
        key = str(name).lower()
        if key not in self:
            raise OptionError(f"there is no {self._noun} {name!r}; choose from {', '.join(self)}")
        if key not in self._loaded:
            entry_point = self._entry_points[key]
            try:
                self._loaded[key] = self._checked(_load(entry_point))
            except Exception as error:  # a stranger's module can fail in any way
                raise OptionError(
                    f"the {self._noun} {key} ({entry_point.value}) does not load: {type(error).__name__}: {error}; "
                    f"reinstall or remove {entry_point.origin}"
                ) from error
        return self._loaded[key]

    def register(self, name: str, plugin: type[Plugin]) -> None:
        """Add a plugin for this process, without packaging it.

        Raises:
            OptionError: The name is taken, or the class is no such plugin.
        """
        key = name.lower()
        if key in self and not self._gives_way(key):
            raise OptionError(f"there is already a {self._noun} {name!r}; choose another name")
        self._loaded[key] = self._checked(plugin)
        self._registered.add(key)

    def _gives_way(self, name: str) -> bool:
        """Tell whether a plugin may be registered over the built-in one of this name."""
        return name not in self._registered and name in self._entry_points and self._yields(self._entry_points[name])

    def _yields(self, entry_point: EntryPoint) -> bool:
        """Tell whether an entry point is ours, and has a name that was once free for others."""
        return entry_point.origin == OURS and entry_point.name in _ONCE_FREE[self._noun]

    def _checked(self, plugin: Any) -> type[Plugin]:
        if not (isinstance(plugin, type) and issubclass(plugin, self._base)):
            raise OptionError(f"{plugin!r} is not a subclass of mapinterop.plugin.{self._base.__name__}")
        return cast(type[Plugin], plugin)

    @cached_property
    def _entry_points(self) -> dict[str, EntryPoint]:
        found: dict[str, EntryPoint] = {}
        group = entry_points(f"mapinterop.{self._noun}s")
        # Our other names come first, so that installing a package never changes what they mean.
        for entry_point in sorted(group, key=lambda point: (self._yields(point), point.origin != OURS, point.origin)):
            first = found.setdefault(entry_point.name.lower(), entry_point)
            if first is not entry_point and not self._yields(entry_point):
                warnings.warn(
                    f"{entry_point.origin} also offers a {self._noun} {first.name}; using that of {first.origin}",
                    MapinteropWarning,
                    stacklevel=2,
                )
        return found


def _load(entry_point: EntryPoint) -> Any:
    module, _, attribute = entry_point.value.partition(":")
    return reduce(getattr, filter(None, attribute.split(".")), importlib.import_module(module))


def takes_option(function: Callable[..., Any], name: str) -> bool:
    """Tell whether `function` has a keyword-only parameter of this name."""
    parameter = inspect.signature(function).parameters.get(name)
    return parameter is not None and parameter.kind is parameter.KEYWORD_ONLY


def takes_any_option(function: Callable[..., Any]) -> bool:
    """Tell whether `function` has `**options`."""
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def check_options(function: Callable[..., Any], options: Mapping[str, Any], owner: str) -> None:
    """Refuse options that are not keyword-only parameters of `function`: none is silently ignored."""
    if not options or takes_any_option(function):
        return
    parameters = inspect.signature(function).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise OptionError(f"{owner} has no option {name!r}; it takes {', '.join(known) or 'none'}")


formats: Registry[Format] = Registry("format", Format)
solvers: Registry[Solver] = Registry("solver", Solver)
