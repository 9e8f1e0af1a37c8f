"""The built-in solvers. Use them by name, through `mapinterop.solve`; the classes are for the registry."""

from typing import TYPE_CHECKING

from _mapinterop_runtime.lazy import lazy_names

__all__ = ["ICM", "MPLP", "TRWS", "Auto", "Exact", "MPLPPlusPlus", "MinSumDiffusion", "SoftHandshake"]

if TYPE_CHECKING:
    from mapinterop_solvers._auto.solver import Auto
    from mapinterop_solvers._dual.edge_solvers import MPLP, MPLPPlusPlus
    from mapinterop_solvers._dual.node_solvers import TRWS, MinSumDiffusion
    from mapinterop_solvers._dual.soft_solver import SoftHandshake
    from mapinterop_solvers._exact.solver import Exact
    from mapinterop_solvers._search.icm import ICM
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "Auto": "_auto.solver",
            "Exact": "_exact.solver",
            "ICM": "_search.icm",
            "MPLP": "_dual.edge_solvers",
            "MPLPPlusPlus": "_dual.edge_solvers",
            "MinSumDiffusion": "_dual.node_solvers",
            "SoftHandshake": "_dual.soft_solver",
            "TRWS": "_dual.node_solvers",
        },
    )
