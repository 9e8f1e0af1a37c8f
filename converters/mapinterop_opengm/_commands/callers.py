"""The algorithms of `opengm_min_sum`: each one's flags, in OpenGM's order. `plans.py` turns them into runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm import _methods as methods
from mapinterop_opengm._commands import plans
from mapinterop_opengm._commands.flags import REQUIRED, Flag
from mapinterop_opengm._commands.plans import GENERATORS, TIGHTENING, UNIFORM_PROPOSALS, Values
from mapinterop_opengm._methods import (
    ALL_TESTS,
    BY_AUTO,
    BY_HIGHS,
    BY_MOVES,
    BY_QPBO,
    BY_SOFT,
    BY_TRWS,
    ONE_FLOW,
    OWN_CUTS,
    STORAGE,
)
from mapinterop_opengm._runs import Plan

_START = Flag("startingpoint", str, short="x0")
_TOLERANCE = Flag("tolerance", float, least=0)  # OpenGM has no such flag, so it marks a caller that takes ours
_OURS = [Flag("maxIt", int, least=0), _TOLERANCE, Flag("seed", int, least=0), _START]
_ZERO_OR_ONE = ("0", "1")
_RELAXATION = "the relaxation is always the local polytope with singleton separators"


class Caller(NamedTuple):
    """Without a title, no line announces the run."""

    title: str
    flags: list[Flag]
    make: Callable[[mi.FactorGraph, Values], Plan]

    def plan(self, model: mi.FactorGraph, values: Values) -> Plan:
        plan = self.make(model, values)
        if _TOLERANCE in self.flags:
            plan = plan.with_options(max_iterations=values["maxIt"], tolerance=values["tolerance"], seed=values["seed"])
        return plan


def start_for(model: mi.FactorGraph, values: Values) -> Array | None:
    """`--label` is a start only for some."""
    is_start = values.get("labelInitialType") == "EXPLICIT" or values.get("extern")
    location = values.get("startingpoint") or (values["label"] if is_start else None)
    if values.get("labelInitialType") == "EXPLICIT" and not location:
        raise mi.OptionError("--labelInitialType EXPLICIT needs a labeling; give --label FILE:NAME")
    return mi.read_labeling(location, model, format="opengm") if location else None


def _bp(title: str, reweighted: bool) -> Caller:
    flags = [
        _steps(100),
        Flag("bound", float, 0.0, least=0),
        Flag("damping", float, 0.0, least=0),
        Flag("sequential", bool),
    ]
    return Caller(
        title,
        flags,
        lambda _, v: methods.belief_propagation(v["maxIt"], v["damping"], v["bound"], reweighted, v["sequential"]),
    )


def _steps(default: int) -> Flag:
    return Flag("maxIt", int, default, least=0)


def _inert(reason: str, **defaults: Any) -> list[Flag]:
    """A default may be a tuple of choices, of which it is the first; False for a switch; or None for a name."""
    flags = []
    for name, default in defaults.items():
        kind = default if isinstance(default, tuple) else str if default is None else type(default)
        first = default[0] if isinstance(default, tuple) else None if kind is bool else default
        flags.append(Flag(name, kind, first, inert=reason))
    return flags


def _switches(*names: str, inert: str) -> list[Flag]:
    return [Flag(name, bool, inert=inert) for name in names]


_TRWSI = [
    Flag("maxIt", int, REQUIRED, least=1),
    Flag("precision", float, 0.0, least=0),
    Flag("relative", _ZERO_OR_ONE, "0"),
    Flag("minRelativeDualImprovement", float, least=0),
    Flag(
        "decomposition",
        ("GENERAL", "GRID", "EDGE"),
        "GENERAL",
        "d",
        False,
        "chains follow the variables' order",
    ),
    Flag("slowComputations", _ZERO_OR_ONE, "0", inert=STORAGE),
    Flag("noNormalization", _ZERO_OR_ONE, "0", inert="beliefs are always normalised"),
    Flag("debugverbose", bool, inert="there is no debug output"),
    Flag("treeAgreeMaxStableIter", int, 0, inert="agreement of subproblems is not tracked"),
]
_FLOWS = ("KOLMOGOROV", "BOOST_KOLMOGOROV", "BOOST_PUSH_RELABEL", "BOOST_EDMONDS_KARP")
_CUT = [Flag("scale", float, 1.0, inert=ONE_FLOW), Flag("maxflow", _FLOWS, _FLOWS[0], "mf", inert=ONE_FLOW)]
_LABEL, _SIZE = Flag("label", str), Flag("maxsize", int, 2, least=1)
_EXPANSION = [
    _steps(1000),
    Flag("labelInitialType", ("DEFAULT", "RANDOM", "LOCALOPT", "EXPLICIT"), "DEFAULT"),
    Flag("orderType", ("DEFAULT", "RANDOM", "EXPLICIT"), "DEFAULT"),
    Flag("randSeedOrder", int, 0, least=0),
    Flag("randSeedLabel", int, 0, least=0),
    Flag("labelorder", str),
    _LABEL,
]
_THREADS, _CUT_UP = Flag("threads", int, 0, least=0), Flag("cutup", float, 1e75, inert="bounds come from labelings")
_EXACTLY = [replace(flag, inert=BY_AUTO) for flag in _TRWSI]
_SMOOTHING = [
    *_TRWSI[:3],
    _TRWSI[4],
    *(
        Flag(name, float, inert=BY_SOFT)
        for name in (
            *("numberOfInternalIterations", "smoothingGapRatio", "smoothingDecayMultiplier"),
            *("maxNumberOfPresolveIterations", "presolveMinRelativeDualImprovement"),
            *("maxPrimalBoundIterationNumber", "primalBoundRelativePrecision"),
        )
    ),
    Flag("lazyLPPrimalBoundComputation", _ZERO_OR_ONE, "0", inert=BY_SOFT),
    Flag(
        "smoothingStrategy",
        ("ADAPTIVE_DIMINISHING", "WC_DIMINISHING", "ADAPTIVE_PRECISIONORIENTED", "WC_PRECISIONORIENTED"),
        inert=BY_SOFT,
    ),
    *_TRWSI[5:8],
]
_FUSING = [
    Flag("fusion", ("QPBO", "LF", "ILP"), "QPBO", "f", inert=BY_QPBO),
    *_inert(BY_QPBO, maxSS=2, reducedInf=False, connectedComponents=False, tentacles=False),
]

_OPENGM = {
    "ICM": Caller("ICM", [_START], lambda model, _: methods.flips(model)),
    "BRUTEFORCE": Caller("Bruteforce", [], lambda model, _: methods.brute_force(model)),
    "TRWSi": Caller(
        "internal TRWSi",
        _TRWSI,
        plans.trwsi,
    ),
    "TRWS": Caller(
        "TRWS",
        [
            Flag("energy", ("VIEW", "TABLES", "TL1", "TL2"), "VIEW", inert=STORAGE),
            Flag("maxIt", int, 1000, least=0),
            Flag("randomStart", bool, inert="messages start at zero"),
            Flag("zeroStart", bool),
            Flag("doBPS", bool, inert="there is no belief propagation; TRW-S runs"),
            Flag("minDualChange", float, 1e-5),
        ],
        plans.trws,
    ),
    "MPLP": Caller(
        "MPLP",
        [
            Flag("maxIterTight", int, 100000, least=0),
            Flag("maxIterLP", int, 1000, least=0),
            Flag("maxIterLater", int, 20, inert=TIGHTENING),
            Flag("numClusToAddMin", int, 5, inert=TIGHTENING),
            Flag("numClusToAddMax", int, 20, inert=TIGHTENING),
            Flag("objDelThr", float, 0.0002),
            Flag("intGapThr", float, 0.0002),
            *_switches(
                "UAIsettings",
                "addEdgeIntersections",
                "doGlobalDecoding",
                "useDecimation",
                "lookForCSPs",
                inert=TIGHTENING,
            ),
            Flag("maxTime", float, 3600.0, least=0),
            Flag("maxTimeLP", float, 1200.0, least=0),
            Flag("logFile", str, inert="use -p 1 for a record"),
            Flag("seed", int, 0, least=0),
        ],
        plans.mplp,
    ),
    "SRMP": Caller(
        "SRMP",
        [
            Flag("method", ("SRMP", "MPLP", "MPLP_BW", "CMP"), "SRMP"),
            Flag("maxIter", int, 10000, least=0),
            Flag("maxTime", float, 1200.0, least=0),
            Flag("eps", float, 1e-8),
            Flag("compute_solution_period", int, 10, inert="rounding gets a fixed share of the time"),
            Flag("printtimes", bool, inert="use -v -p 1"),
            Flag("sort", int, 0, inert="nodes are visited in the variables' order"),
            Flag("srmpverbose", bool, inert="use -v -p 1"),
            Flag("TRWS_weighting", float, 1.0, inert="the weights are TRW-S's"),
            *_switches("blpRelaxation", "fullRelaxation", inert=_RELAXATION),
            Flag("fullRelaxationMethod", int, 0, inert=_RELAXATION),
            Flag("fulldualRelaxation", bool, inert=_RELAXATION),
            Flag("fulldualRelaxationMethod", int, 0, inert=_RELAXATION),
        ],
        plans.srmp,
    ),
    "BELIEFPROPAGATION": _bp("Beliefpropagation", reweighted=False),
    "TRBP": _bp("TRBP", reweighted=True),
    "GRAPHCUT": Caller("GraphCut", [*_CUT, *_OURS], lambda model, _: methods.graph_cut(model)),
    "ALPHAEXPANSION": Caller(
        "ALPHAEXPANSION", [*_CUT, *_EXPANSION], lambda model, v: methods.pairwise_expansion(model, *plans.expansion(v))
    ),
    "ALPHAEXPANSIONFUSION": Caller("", _EXPANSION, lambda model, v: methods.expansion(model, *plans.expansion(v))),
    "ALPHABETASWAP": Caller("ALPHABETASWAP", [*_CUT, _steps(1000)], lambda model, v: methods.swap(model, v["maxIt"])),
    "QPBO": Caller("QPBO", [*_CUT, Flag("extern", bool), Flag("nostrong", bool), _LABEL, *_OURS], plans.qpbo),
    "MQPBO": Caller(
        "MQPBO",
        [
            *_inert(ALL_TESTS, label=None, strongPersistency=False),
            Flag("rounds", int, 0, announced=False, inert=ALL_TESTS),
            *_inert(ALL_TESTS, permutation=("NONE", "RANDOM", "OPTMARG"), useKovtunsMethod=("yes", "no")),
        ],
        lambda model, _: methods.persistency(model),
    ),
    "LAZYFLIPPER": Caller("Lazy Flipper", [_SIZE, _START], lambda model, v: methods.flips(model, v["maxsize"])),
    "INFANDFLIP": Caller(
        "InfAndFlipper",
        [
            _SIZE,
            _steps(1000),
            Flag("inf", ("TRWS", "FASTPD", "LBP"), "TRWS"),
            *_inert(STORAGE, energy=("VIEW", "TABLES", "TL1", "TL2")),
        ],
        plans.infer_and_flip,
    ),
    "ASTAR": Caller(
        "AStar",
        [
            *_inert(BY_AUTO, maxheapsize=3000000, numopt=1, objectivebound=math.inf),
            *_inert(BY_AUTO, heuristic=("DEFAULT", "FAST", "STANDARD"), factorids=None, nodeorder=None),
        ],
        lambda *_: methods.exact(),
    ),
    "FASTPD": Caller("FastPD", [_steps(1000)], lambda model, v: methods.primal_dual(model, v["maxIt"])),
    "PARTITIONMOVE": Caller("Partition Move", [], lambda model, _: methods.partition_moves(model)),
    "MULTICUT": Caller(
        "MultiCut",
        [
            _THREADS,
            _CUT_UP,
            *_inert(OWN_CUTS, maxC=1000000),
            Flag("timeout", float, 604800.0, least=0),
            Flag("workflow", str),
            *_inert(OWN_CUTS, round=1e-8, MWCRounding=("NEAREST", "DERANDOMIZED", "PSEUDORANDOMIZED"), reductionMode=3),
            *_switches("useOldPQ", "useCSP", "useBuffer", "use3Cycles", inert=OWN_CUTS),
            *_OURS,
        ],
        plans.multicut,
    ),
    "LPCPLEX": Caller(
        "LPCplex",
        [
            Flag("integerconstraint", bool, short="ic"),
            _THREADS,
            _CUT_UP,
            *_inert(BY_HIGHS, epOpt=1e-5, epMrk=0.01, epRHS=1e-5, epInt=1e-5),
            Flag("epGap", float, 0.0, least=0),
            Flag("epAGap", float, 0.0, least=0),
            Flag("maxTime", float, 604800.0, least=0),
            *_inert(BY_HIGHS, probing=0, rootAlg="AUTO", nodeAlg="AUTO", mipFocus="AUTO", presolve="AUTO"),
            *_inert(BY_HIGHS, cutLevel="DEFAULT"),
        ],
        lambda _, v: methods.linear_program(v["integerconstraint"], v["maxTime"], v["epGap"], v["epAGap"]),
    ),
    "CombiLP": Caller(
        "internal CombiLP",
        [
            *_inert(BY_AUTO, lpsolve=("TRWSi", "ADSal"), savedfilename=None, saveProblemMasks=False),
            *_inert(BY_AUTO, maskFileNamePre=None, maxNumberOfILPCycles=100),
            _TRWSI[0],
            *(replace(flag, name="TRWS_" * flag.name.startswith("minR") + flag.name) for flag in _EXACTLY[1:]),
        ],
        lambda *_: methods.exact(),
    ),
    "DDSubgradient": Caller(
        "DD-Subgradient",
        [
            _steps(100),
            Flag("absStop", float, 0.0, least=0),
            Flag("relStop", float, 0.0, least=0),
            *_inert(BY_TRWS, ssStride=1.0, ssScale=1.0, ssExponent=0.5, ssMin=0.0, ssMax=math.inf, numBlocks=2),
            Flag("numThreads", int, 1, least=0),
            *_inert(BY_TRWS, kfansize=4, stepsizeRule=("ProjectedAdaptive", "Adaptive", "StepLength", "StepSize")),
            *_inert(BY_TRWS, subInf=("DPHTree", "ILP", "DPTree", "GraphCut", "RILP", "ASTAR")),
            *_inert(BY_TRWS, decomp=("Tree", "SpanningTrees", "Blocks", "KFans", "File"), decompfile=None),
        ],
        plans.decomposition,
    ),
    "AD3": Caller(
        "Ad3Caller",
        [
            *_inert(BY_HIGHS, eta=0.1, adaptEta=False, steps=1000, residualThreshold=1e-6, verbosity=0),
            Flag("solverType", ("AD3_LP", "AD3_ILP", "PSDD_LP"), "AD3_LP"),
        ],
        lambda _, v: methods.linear_program(v["solverType"] == "AD3_ILP"),
    ),
    "ADSal": Caller(
        "ADSal",
        [
            *_SMOOTHING,
            Flag("startSmoothing", float, inert=BY_SOFT),
            Flag("lazyDerivativeComputation", _ZERO_OR_ONE, "0", inert=BY_SOFT),
        ],
        plans.smoothed,
    ),
    "Nesterov": Caller(
        "Nesterov", [*_SMOOTHING, Flag("Nesterov_startSmoothing", float, inert=BY_SOFT)], plans.smoothed
    ),
    "GreedyGremlin": Caller("GreedyGremlin", [], lambda *_: methods.greedy()),
    "SelfFusion": Caller(
        "SelfFusion",
        [
            *_inert(STORAGE, energy=("VIEW", "TABLES", "TL1", "TL2")),
            Flag("inf", ("TRWS", "LBP"), "TRWS", "i"),
            Flag("numIt", int, 10, least=0),
            Flag("numStopIt", int, 10, least=0),
            Flag("dampingLBP", float, 0.5, least=0),
            *_FUSING,
        ],
        plans.self_fusion,
    ),
    "Fusion": Caller(
        "Fusion",
        [
            Flag("gen", (*GENERATORS, "RANDOMLF", "NU_RANDOM", "BLUR", "ENERGYBLUR", "NU_ENERGYBLUR"), "A-EXP", "g"),
            Flag("numIt", int, 100, least=0),
            Flag("numStopIt", int, 0, least=0),
            *_FUSING,
            Flag("temperature", float, 1.0, "temp", inert=UNIFORM_PROPOSALS),
            Flag("sigma", float, 20.0, inert=UNIFORM_PROPOSALS),
            *_OURS,
        ],
        plans.fusion,
    ),
    "CGC": Caller(
        "",
        [
            Flag("threshold", float, 0.0, "th", inert=BY_MOVES),
            Flag("planar", bool, inert=BY_MOVES),
            Flag("useBookkeeping", bool, short="ub", inert=BY_MOVES),
            Flag("maxIterations", int, 1, "mi", inert=BY_MOVES),
        ],
        lambda model, _: methods.partition_moves(model),
    ),
}


def opengm_names() -> list[str]:
    return list(_OPENGM)


def algorithm_names() -> list[str]:
    return [*_OPENGM, *(name.upper() for name in mi.solvers if name.upper() not in _OPENGM)]


def caller_for(name: str) -> Caller:
    """OpenGM's own names are case-sensitive, as they are there."""
    if name in _OPENGM:
        return _OPENGM[name]
    if name.lower() in mi.solvers and (name.upper() not in _OPENGM or _TOLERANCE in _OPENGM[name.upper()].flags):
        return Caller(name.upper(), _OURS, lambda *_: methods.registered(name.lower()))
    raise mi.OptionError(
        f'{name} is not a valid value for argument: "algorithm". Possible are: {"; ".join(algorithm_names())}'
    )
