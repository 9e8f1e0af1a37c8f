"""OpenGM's solvers, and every registered one: `Auto`, `MplpPlusPlus`, `Mplp`, `Msd`, `Trws`, `Exact` and so on.

Those take `InfParam(steps=...)`, and every class takes the keywords of `mapinterop.solve`.
"""

from types import SimpleNamespace as _Namespace

import mapinterop as _mi
from mapinterop_opengm._api import classes as _classes
from mapinterop_opengm._api.errors import missing as _missing
from mapinterop_opengm._api.movers import FusionMover as _FusionMover
from mapinterop_opengm._api.solvers import Inference as _Inference
from mapinterop_opengm._api.solvers import InferenceTermination

__all__ = ["InferenceTermination", "adder"]
__all__ += list(_classes.ALGORITHMS)

globals().update({name: _classes.solver_class(name, algorithm) for name, algorithm in _classes.ALGORITHMS.items()})
adder = _Namespace(minimizer=_Namespace(FusionMover=_FusionMover))


def __getattr__(name: str) -> type[_Inference]:
    if (found := _classes.registered(name)) is None:
        raise _missing(name, f"there is no solver {name}; choose from {', '.join(__dir__())}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted({*__all__, *map(_classes.class_name, _mi.solvers)})
