"""OpenGM's solver classes: for each, its parameters and the plan that they describe."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import mapinterop as mi
from mapinterop_opengm import _methods as methods
from mapinterop_opengm import _model_classes as model_classes
from mapinterop_opengm import _workflows as workflows
from mapinterop_opengm._api.parameters import Parameter, keywords_of, one_of, resolved, without_effect
from mapinterop_opengm._api.solvers import (
    ALL_GOALS,
    CONTINUED,
    SUMS,
    USED,
    Algorithm,
    Inference,
    WithEdges,
    WithMarginals,
    WithPersistency,
    WithPosteriors,
    WithRanking,
)
from mapinterop_opengm._api.vectors import whole_numbers
from mapinterop_opengm._methods import (
    ALL_TESTS,
    BY_AUTO,
    BY_HIGHS,
    BY_MOVES,
    BY_QPBO,
    BY_TRWS,
    ONE_FLOW,
    OWN_CUTS,
    STORAGE,
)
from mapinterop_opengm._runs import Plan

_FLOWS = ("kolmogorov", "boost-kolmogorov", "push-relabel")
_MOVES = {
    "steps": 1000,
    "minStCut": one_of(*_FLOWS, inert=ONE_FLOW),
    "subInfParam": Parameter(nested=without_effect(ONE_FLOW, scale=1.0)),
}
_BP = {
    "steps": 100,
    "damping": 0.0,
    "convergenceBound": 0.0,
    "isAcyclic": one_of("maybe", "True", "False", inert="forests are recognised"),
}
_TRWS = {
    "steps": 1000,
    "useZeroStart": False,
    "tolerance": 0.0,
    "minDualChange": 1e-5,
    "energyType": one_of("view", "tables", "tl1", "tl2", inert=STORAGE),
    **without_effect("TRW-S runs from zero messages", useRandomStart=False, doBPS=False),
}
_DECOMPOSITION = without_effect(
    BY_TRWS,
    subInference=one_of("dynamic-programming", "graph-cut", "cplex"),
    subInfParam=None,
    decompositionId=one_of("spanningtrees", "tree", "blocks", "manual"),
    numberOfBlocks=2,
    stepsizeStride=1.0,
    stepsizeScale=1.0,
    stepsizeExponent=0.5,
    stepsizeMin=0.0,
    stepsizeMax=math.inf,
    maximalDualOrder=None,
    subProbParam=(False, False),
)
_CUTS = without_effect(
    OWN_CUTS,
    verbose=False,
    verboseCPLEX=False,
    cutUp=1e75,
    maximalNumberOfConstraintsPerRound=1000000,
    edgeRoundingValue=1e-8,
    reductionMode=3,
    allowCutsWithin=None,
    initializeWith3Cycles=True,
)
_PROPOSALS = ("randomizer", "stopWeight", "nodeStopNum", "setCutToZero", "ignoreNegativeWeights", "seedFraction")
_INTERSECTIONS = without_effect(
    BY_MOVES,
    generator=one_of("randomizedHierarchicalClustering", "randomizedWatershed", "qpboBased"),
    numIt=1000,
    numStopIt=0,
    parallelProposals=1,
    allowCutsWithin=None,
    proposalParam=Parameter(nested=dict.fromkeys((*_PROPOSALS, "seedFromNegativeEdges", "reduction"), Parameter())),
    fusionParam=Parameter(
        nested={
            "fusionSolver": one_of("default", "multicut", "cgc", "hc"),
            "planar": Parameter(),
            "nThreads": Parameter(),
        }
    ),
)
_NEIGHBOURHOODS = without_effect(
    "neighbourhoods are as large as elimination can solve",
    solver=one_of("ad3", "dp"),
    phi=0.3,
    maxBlockRadius=5,
    maxTreeRadius=50,
    pFastHeuristic=0.997,
    autoStop=0,
    maxSubgraphSize=0,
    maxTreeSize=0,
    treeRuns=1,
)


def _bp(reweighted: bool) -> Algorithm:
    return Algorithm(
        f"{'Tree-reweighted' if reweighted else 'Plain'} belief propagation, which is exact on forests.",
        lambda _, p: methods.belief_propagation(p.steps, p.damping, p.convergenceBound, reweighted),
        _BP,
        ALL_GOALS,
    )


def _trws(_: mi.FactorGraph, p: Any) -> Plan:
    return methods.message_passing(
        "trws", p.steps, least_gain=p.minDualChange, gap=p.tolerance, relative_gap=p.tolerance
    )


def _decomposition(_: mi.FactorGraph, p: Any) -> Plan:
    gaps = {"gap": p.minimalAbsAccuracy, "relative_gap": p.minimalRelAccuracy / (1 + p.minimalRelAccuracy)}
    return methods.message_passing("trws", p.maximalNumberOfIterations, {"threads": p.numberOfThreads or None}, **gaps)


def _expansion_fusion(model: mi.FactorGraph, p: Any) -> Plan:
    order = None if p.labelOrder is None else whole_numbers(p.labelOrder, "labelOrder")
    seeds = p.randSeedLabel, p.randSeedOrder
    return methods.expansion(model, p.steps, p.labelInitialType.lower(), p.orderType, seeds, order)


def _qpbo(model: mi.FactorGraph, p: Any) -> Plan:
    model_classes.require_binary(model)
    model_classes.require_pairwise(model)
    return methods.roof_dual(p.strongPersistency, p.useImproveing)


def _multicut(model: mi.FactorGraph, p: Any) -> Plan:
    plan = methods.multicut(model, workflows.is_integer(p.workflow), p.timeOut)
    return plan.with_options(threads=p.numThreads or None, max_iterations=p.steps)


def _linear_program(_: mi.FactorGraph, p: Any) -> Plan:
    return methods.linear_program(p.integerConstraint, p.timeLimit, p.epGap).with_options(
        threads=p.numberOfThreads or None
    )


def _self_fusion(model: mi.FactorGraph, p: Any) -> Plan:
    name = {"bp": "BeliefPropagation", "trwbp": "TreeReweightedBp", "trws": "TrwsExternal"}[p.generator]
    inner = ALGORITHMS[name]
    values = resolved(f"SelfFusion's {name}", inner.parameters, keywords_of("SelfFusion", p.infParam))
    return methods.self_fusion(inner.plan(model, type(p)(**values)), p.fuseNth, p.numStopIt)


def _gibbs(model: mi.FactorGraph, p: Any) -> Plan:
    hottest, coldest = (p.tempMax, p.tempMin) if p.useTemp else (1.0, 1.0)
    return methods.annealing(model, p.steps, p.periodeLength, hottest, coldest)


def _cheapest(model: mi.FactorGraph, _: Any) -> Plan:
    return Plan([], np.asarray(model_classes.best_unary_labels(model)), has_bound=False)


ALGORITHMS = {
    "BeliefPropagation": _bp(reweighted=False),
    "TreeReweightedBp": _bp(reweighted=True),
    "TrwsExternal": Algorithm("TRW-S.", _trws, _TRWS, ALL_GOALS, USED, "trws"),
    "DualDecompositionSubgradient": Algorithm(
        "A labeling and the local polytope's bound, by TRW-S.",
        _decomposition,
        {
            "maximalNumberOfIterations": 100,
            "minimalAbsAccuracy": 0.0,
            "minimalRelAccuracy": 0.0,
            "numberOfThreads": 1,
            **_DECOMPOSITION,
        },
    ),
    "GraphCut": Algorithm(
        "A minimum cut: exact on submodular binary models, and a refusal of others.",
        lambda model, p: methods.graph_cut(model, p.steps),
        {"steps": None, **without_effect(ONE_FLOW, scale=1.0, minStCut=one_of(*_FLOWS, "ibfs"))},
        ALL_GOALS,
        USED,
    ),
    "QpboExternal": Algorithm(
        "The roof dual of a binary pairwise model.", _qpbo, {"strongPersistency": True, "useImproveing": False}
    ),
    "Mqpbo": Algorithm(
        "Labels that some optimum of a pairwise model has.",
        lambda model, _: methods.persistency(model),
        without_effect(
            ALL_TESTS,
            useKovtunsMethod=True,
            strongPersistency=False,
            rounds=0,
            permutationType=one_of("none", "random", "minarg"),
        ),
    ),
    "AlphaExpansion": Algorithm(
        "Alpha-expansion; a step is one label.",
        lambda model, p: methods.pairwise_expansion(model, p.steps),
        _MOVES,
        start=CONTINUED,
    ),
    "AlphaBetaSwap": Algorithm(
        "Alpha-beta swaps; a step is one pair.", lambda model, p: methods.swap(model, p.steps), _MOVES, start=CONTINUED
    ),
    "AlphaExpansionFusion": Algorithm(
        "Alpha-expansion by QPBO, for any values and orders.",
        _expansion_fusion,
        {
            "steps": 1000,
            "labelInitialType": one_of("default", "random", "localOpt", "explicit"),
            "orderType": one_of("default", "random", "explicit"),
            "randSeedOrder": 0,
            "randSeedLabel": 0,
            "labelOrder": None,
        },
        start=CONTINUED,
    ),
    "FusionBased": Algorithm(
        "Fuses one proposal per step.",
        lambda model, p: methods.fusion(model, p.generator, p.numIt, p.numStopIt),
        {
            "generator": one_of("alphaExpansion", "alphaBetaSwap", "upDown", "random"),
            "numIt": 1000,
            "numStopIt": 0,
            "proposalParam": Parameter(nested={}),
        },
        start=CONTINUED,
    ),
    "SelfFusion": Algorithm(
        "Message passing, and a fusion of the labelings that it finds.",
        _self_fusion,
        {
            "generator": one_of("bp", "trwbp", "trws"),
            "infParam": None,
            "fuseNth": 1,
            "numStopIt": 10,
            **without_effect(
                BY_QPBO,
                fusionSolver=one_of("qpbo", "cplex", "lf"),
                maxSubgraphSize=2,
                reducedInf=False,
                connectedComponents=False,
                tentacles=False,
                fusionTimeLimit=100.0,
            ),
        },
    ),
    "FastPd": Algorithm(
        "Expansion, with a bound from TRW-S.", lambda model, p: methods.primal_dual(model, p.steps), {"steps": 1000}
    ),
    "Icm": Algorithm(
        "Iterated conditional modes; a step is one change.",
        lambda model, p: methods.flips(model, scopes=p.moveType == "factor"),
        {"moveType": one_of("variable", "factor")},
        ALL_GOALS,
        CONTINUED,
    ),
    "LazyFlipper": Algorithm(
        "The lazy flipper; a step is one change of a set of variables.",
        lambda model, p: methods.flips(model, p.maxSubgraphSize),
        {"maxSubgraphSize": 2},
        ALL_GOALS,
        CONTINUED,
    ),
    "Loc": Algorithm(
        "Solves random neighbourhoods exactly.",
        lambda model, p: methods.neighbourhoods(model, p.steps),
        {"steps": 0, **_NEIGHBOURHOODS},
        SUMS,
        CONTINUED,
    ),
    "Gibbs": Algorithm(
        "Simulated annealing.",
        _gibbs,
        {"steps": 1000000, "useTemp": True, "tempMin": 0.001, "tempMax": 1.0, "periodeLength": 100000},
        start=CONTINUED,
    ),
    "CheapInitialization": Algorithm("The best labels by the unaries.", _cheapest, {"initType": one_of("localOpt")}),
    "Bruteforce": Algorithm("Tries every labeling.", lambda model, _: methods.brute_force(model), {}, ALL_GOALS),
    "DynamicProgramming": Algorithm(
        "Variable elimination on a pairwise model.", lambda model, _: methods.dynamic_programming(model), {}, ALL_GOALS
    ),
    "AStar": Algorithm(
        "An optimum and its proof; or the `numberOfOpt` best labelings.",
        lambda _, p: methods.ranked(p.numberOfOpt),
        {
            "numberOfOpt": 1,
            "obectiveBound": math.inf,
            **without_effect(BY_AUTO, heuristic=one_of("default", "fast", "standard"), maxHeapSize=3000000),
        },
        ALL_GOALS,
    ),
    "LpCplex": Algorithm(
        "The local polytope's linear program; or with `integerConstraint`, an optimum.",
        _linear_program,
        {
            "integerConstraint": False,
            "numberOfThreads": 0,
            "epGap": 0.0,
            "timeLimit": 1e75,
            **without_effect(BY_HIGHS, cutUp=1e75),
        },
    ),
    "Ad3": Algorithm(
        "The local polytope's linear program; or with 'ad3_ilp', an optimum.",
        lambda _, p: methods.linear_program(p.solverType == "ad3_ilp"),
        {
            "solverType": one_of("ad3_lp", "ad3_ilp", "psdd_lp"),
            **without_effect(BY_HIGHS, eta=0.1, adaptEta=True, steps=1000, residualThreshold=1e-6, verbose=0),
        },
        SUMS,
    ),
    "Multicut": Algorithm(
        "An optimal multicut or multiway cut.",
        _multicut,
        {"workflow": "", "timeOut": 36000000.0, "numThreads": 0, "steps": None, **_CUTS},
        ALL_GOALS,
        USED,
    ),
    "PartitionMove": Algorithm("Kernighan-Lin moves on a multicut.", lambda model, _: methods.partition_moves(model)),
    "Cgc": Algorithm(
        "A heuristic for multicuts.",
        lambda model, _: methods.partition_moves(model),
        without_effect(
            BY_MOVES,
            planar=True,
            maxIterations=1,
            useBookkeeping=True,
            threshold=0.0,
            startFromThreshold=True,
            doCutMove=True,
            doGlueCutMove=True,
        ),
        start=CONTINUED,
    ),
    "IntersectionBased": Algorithm(
        "A heuristic for multicuts.", lambda model, _: methods.partition_moves(model), _INTERSECTIONS, start=CONTINUED
    ),
}
_BASES = {
    "BeliefPropagation": WithMarginals,
    "TreeReweightedBp": WithMarginals,
    "QpboExternal": WithPersistency,
    "Mqpbo": WithPersistency,
    "Ad3": WithPosteriors,
    "AStar": WithRanking,
    "Multicut": WithEdges,
}


def solver_class(name: str, algorithm: Algorithm) -> type[Inference]:
    members = {"_algorithm": algorithm, "__doc__": algorithm.summary, "__module__": "mapinterop_opengm.inference"}
    return type(name, (_BASES.get(name, Inference),), members)


def registered(attribute: str) -> type[Inference] | None:
    """The class for a registered solver: `Auto` for "auto", `MplpPlusPlus` for "mplp++", and so on."""
    for name in mi.solvers:
        if class_name(name).lower() == attribute.lower():
            algorithm = Algorithm(
                f"The solver {name}.",
                lambda _, p: methods.registered(name, p.steps),  # noqa: B023
                {"steps": None},
                ALL_GOALS,
                USED,
                name,
            )
            return solver_class(class_name(name), algorithm)
    return None


def class_name(solver: str) -> str:
    return "".join(filter(str.isalnum, solver.title().replace("+", "Plus")))
