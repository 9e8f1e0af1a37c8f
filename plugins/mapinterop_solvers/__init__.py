"""The built-in solvers. Use them by name, through `mapinterop.solve`; the classes are for the registry."""

from mapinterop_solvers._auto.solver import Auto
from mapinterop_solvers._dual.edge_solvers import MPLP, MPLPPlusPlus
from mapinterop_solvers._dual.node_solvers import TRWS, MinSumDiffusion
from mapinterop_solvers._dual.soft_solver import SoftHandshake
from mapinterop_solvers._exact.solver import Exact
from mapinterop_solvers._search.icm import ICM

__all__ = ["ICM", "MPLP", "TRWS", "Auto", "Exact", "MPLPPlusPlus", "MinSumDiffusion", "SoftHandshake"]
