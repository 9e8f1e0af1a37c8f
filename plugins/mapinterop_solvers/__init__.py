"""The built-in solvers. Use them by name, through `mapinterop.solve`; the classes are for the registry."""

from typing import TYPE_CHECKING

from _mapinterop_runtime.lazy import lazy_names

__all__ = [
    "ICM",
    "ILP",
    "MPLP",
    "QPBO",
    "TRWS",
    "Auto",
    "BeliefPropagation",
    "BruteForce",
    "Exact",
    "Expansion",
    "Fusion",
    "GraphCut",
    "KBest",
    "LazyFlipper",
    "MPLPPlusPlus",
    "MaxSAT",
    "MinSumDiffusion",
    "Multicut",
    "NeighbourhoodSearch",
    "Persistency",
    "SimulatedAnnealing",
    "SoftHandshake",
    "Swap",
    "Tighten",
]

if TYPE_CHECKING:
    from mapinterop_solvers._auto.solver import Auto
    from mapinterop_solvers._beliefs.solver import BeliefPropagation
    from mapinterop_solvers._clauses.solver import MaxSAT
    from mapinterop_solvers._cuts.solvers import QPBO, Expansion, Fusion, GraphCut, Swap
    from mapinterop_solvers._dual.rules.diffusion import MinSumDiffusion
    from mapinterop_solvers._dual.rules.mplp import MPLP
    from mapinterop_solvers._dual.rules.mplp_plus_plus import MPLPPlusPlus
    from mapinterop_solvers._dual.rules.soft import SoftHandshake
    from mapinterop_solvers._dual.rules.trws import TRWS
    from mapinterop_solvers._exact.enumeration import BruteForce
    from mapinterop_solvers._exact.solver import Exact
    from mapinterop_solvers._ilp.solver import ILP
    from mapinterop_solvers._moves.solvers import LazyFlipper, NeighbourhoodSearch, SimulatedAnnealing
    from mapinterop_solvers._multicut.solver import Multicut
    from mapinterop_solvers._presolve.persistency import Persistency
    from mapinterop_solvers._primal.icm import ICM
    from mapinterop_solvers._ranking.solver import KBest
    from mapinterop_solvers._tightening.solver import Tighten
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "Auto": "_auto.solver",
            "Exact": "_exact.solver",
            "ICM": "_primal.icm",
            "MPLP": "_dual.rules.mplp",
            "MPLPPlusPlus": "_dual.rules.mplp_plus_plus",
            "MinSumDiffusion": "_dual.rules.diffusion",
            "SoftHandshake": "_dual.rules.soft",
            "TRWS": "_dual.rules.trws",
            "Expansion": "_cuts.solvers",
            "Fusion": "_cuts.solvers",
            "GraphCut": "_cuts.solvers",
            "QPBO": "_cuts.solvers",
            "Swap": "_cuts.solvers",
            "ILP": "_ilp.solver",
            "Multicut": "_multicut.solver",
            "Tighten": "_tightening.solver",
            "MaxSAT": "_clauses.solver",
            "KBest": "_ranking.solver",
            "BeliefPropagation": "_beliefs.solver",
            "BruteForce": "_exact.enumeration",
            "LazyFlipper": "_moves.solvers",
            "NeighbourhoodSearch": "_moves.solvers",
            "SimulatedAnnealing": "_moves.solvers",
            "Persistency": "_presolve.persistency",
        },
    )
