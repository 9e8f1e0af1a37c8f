"""What a run may be asked for: a solver, or an algorithm that a format knows, such as OpenGM's ALPHAEXPANSION."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import mapinterop as mi
from mapinterop._io import working_formats


def spelling_of(name: str) -> str:
    """Normalise a name's case and spaces. An algorithm's flags keep their case."""
    first, *flags = name.split()
    return " ".join([first.lower(), *flags])


def method_named(name: str) -> Callable[..., mi.Result]:
    """Find a solver, or else a format's algorithm. FORMAT:NAME asks for that format's algorithm."""
    if name in mi.solvers:
        mi.solvers[name]  # Loading it now reports a broken plugin before any run.
        return partial(mi.solve, solver=name)
    owner, _, rest = name.partition(":")
    if owner in mi.formats:
        algorithms = iter([mi.formats[owner]().algorithm(rest)])
    else:
        algorithms = (plugin.algorithm(name) for plugin in working_formats())
    for algorithm in algorithms:
        if algorithm is not None:
            return algorithm
    raise mi.OptionError(
        f"there is no solver {name!r}; choose from {', '.join(mi.solvers)}, or an algorithm of `opengm_min_sum -h`"
    )
