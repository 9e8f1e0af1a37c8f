"""What solvers claim, before the driver clamps a bound to the energy. Without this, a false bound could hide there."""

import threading
import weakref

from mapinterop import _driver, _loop

_by_trace = weakref.WeakKeyDictionary()
_current = threading.local()


def watch(patch):
    """Note the highest bound that the solver has held, for every solve from now on."""
    iterate = _loop._iterate
    check_bound = _loop._check_bound
    make_trace = _driver._trace

    def watched_iterate(solver, *arguments):
        status, rows = iterate(solver, *arguments)
        vars(_current).setdefault("bounds", {})[id(solver)] = [row.bound for row in rows]
        return status, rows

    def watched_check(name, solver, energy):
        bounds = _current.bounds.pop(id(solver))
        check_bound(name, solver, energy)
        vars(_current).setdefault("finished", []).extend([*bounds, solver.bound])

    def watched_trace(outcome):
        trace = make_trace(outcome)
        _by_trace[trace] = max(vars(_current).pop("finished"))
        return trace

    patch.setattr(_loop, "_iterate", watched_iterate)
    patch.setattr(_loop, "_check_bound", watched_check)
    patch.setattr(_driver, "_trace", watched_trace)


def highest_bound(result):
    """The highest bound that the result or its solver has claimed at any time."""
    return max(result.bound, *result.trace.bound, _by_trace.get(result.trace, result.bound))
