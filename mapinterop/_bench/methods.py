"""What a run may be asked for: a solver, or an algorithm that a format knows, such as OpenGM's ALPHAEXPANSION."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import mapinterop as mi
from mapinterop._io import working_formats


def spelling_of(name: str) -> str:
    """The same for all spellings, but for the case of an algorithm's flags."""
    first, *flags = name.split()
    return " ".join([first.lower(), *flags])


def method_named(name: str) -> Callable[..., mi.Result]:
    """A solver's name comes first. FORMAT:NAME asks for that format's algorithm of the same name."""
    if name in mi.solvers:
        mi.solvers[name]
        return partial(mi.solve, solver=name)
    owner, _, rest = name.partition(":")
    formats, wanted = ([mi.formats[owner]()], rest) if owner in mi.formats else (working_formats(), name)
    if found := next(filter(None, (plugin.algorithm(wanted) for plugin in formats)), None):
        return found
    raise mi.OptionError(
        f"there is no solver {name!r}; choose from {', '.join(mi.solvers)}, or an algorithm of `opengm_min_sum -h`"
    )
