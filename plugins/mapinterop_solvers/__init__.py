"""The built-in solvers. Use them by name, through `mapinterop.solve`; the classes are for the registry."""

from mapinterop_solvers._edge_solvers import MPLP, Auto, MPLPPlusPlus
from mapinterop_solvers._node_solvers import TRWS, MinSumDiffusion

__all__ = ["MPLP", "TRWS", "Auto", "MPLPPlusPlus", "MinSumDiffusion"]
