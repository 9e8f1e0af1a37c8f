"""OpenGM's solvers, and every registered one: `Auto`, `MplpPlusPlus`, `Mplp`, `Msd`, `Trws`, `Exact` and so on.

Those take `InfParam(steps=...)` and any keyword of `mapinterop.solve`.
"""

import mapinterop as _mi
from mapinterop_opengm._api import solvers as _solvers
from mapinterop_opengm._api.solvers import Bruteforce, Icm, TrwsExternal

__all__ = ["Bruteforce", "Icm", "TrwsExternal"]


def __getattr__(name: str) -> type[_solvers.Inference]:
    if (found := _solvers.registered(name)) is None:
        raise AttributeError(f"there is no solver {name}; choose from {', '.join(__dir__())}")
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted({*__all__, *map(_solvers.class_name, _mi.solvers)})
