"""The algorithms of `opengm_min_sum`, as `mapinterop bench` runs them."""

from __future__ import annotations

import dataclasses
import math
import shlex
from collections.abc import Callable
from typing import Any

import numpy as np

import mapinterop as mi
from mapinterop_opengm._commands.callers import caller_for, opengm_names, start_for
from mapinterop_opengm._commands.flags import REQUIRED, Arguments
from mapinterop_opengm._protocol import Protocol

_ENOUGH_STEPS = 10**9


def algorithm_named(text: str) -> Callable[..., mi.Result] | None:
    """For a name in any case, with any of its flags after it."""
    try:
        first, *words = shlex.split(text)
    except ValueError:
        return None
    name = next((name for name in opengm_names() if name.lower() == first.lower()), None)
    if name is None:
        return None
    caller, arguments = caller_for(name), Arguments(words, announces=False)
    flags = (dataclasses.replace(f, default=_ENOUGH_STEPS) if f.default is REQUIRED else f for f in caller.flags)
    values = arguments.take(*flags)
    arguments.warn_of_the_rest()

    def solve(model: mi.FactorGraph, *, time_limit: float = math.inf, **options: Any) -> mi.Result:
        plan = caller.plan(model, values).with_options(**options)
        return _joined(name, plan(model, Protocol(period=0, timeout=time_limit), start_for(model, values)).results)

    return solve


def _joined(name: str, results: tuple[mi.Result, ...]) -> mi.Result:
    """One result for runs that followed each other."""
    first, last, starts = results[0], results[-1], np.cumsum([0, *(result.seconds for result in results)])
    times = [start + one.setup_seconds + one.trace.seconds for start, one in zip(starts, results, strict=False)]
    energies, bounds, calls = (
        np.concatenate([getattr(one.trace, column) for one in results])
        for column in ("energy", "bound", "oracle_calls")
    )
    trace = mi.Trace(
        iteration=np.arange(1, len(energies) + 1),
        seconds=np.concatenate(times) - first.setup_seconds,
        oracle_calls=calls,
        energy=energies,
        bound=np.maximum.accumulate(bounds),
    )
    status = next((one.status for one in results if one.status in ("optimal", "infeasible")), last.status)
    return mi.Result(
        labeling=last.labeling,
        energy=last.energy,
        bound=min(last.energy, max(one.bound for one in results)),
        status=mi.Status.CONVERGED if status == "interrupted" else status,  # by one of OpenGM's rules
        solver=name,
        seconds=float(starts[-1]),
        setup_seconds=first.setup_seconds,
        trace=trace,
    )
