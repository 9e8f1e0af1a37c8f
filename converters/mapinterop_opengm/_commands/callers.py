"""The algorithms of `opengm_min_sum`: each one's flags, in OpenGM's order, and the run that they describe."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import mapinterop as mi
from mapinterop.plugin import Array
from mapinterop_opengm import _methods as methods
from mapinterop_opengm import _workflows as workflows
from mapinterop_opengm._commands.flags import REQUIRED, Flag, warn
from mapinterop_opengm._methods import ALL_TESTS, BY_AUTO, BY_HIGHS, BY_MOVES, BY_TRWS, ONE_FLOW, OWN_CUTS, STORAGE
from mapinterop_opengm._results import read_located_vector
from mapinterop_opengm._runs import Plan

Values = dict[str, Any]
_START = Flag("startingpoint", str, short="x0")
_TOLERANCE = Flag("tolerance", float, least=0)  # OpenGM has no such flag, so it marks a caller that takes ours
_OURS = [Flag("maxIt", int, least=0), _TOLERANCE, Flag("seed", int, least=0), _START]
_ZERO_OR_ONE = ("0", "1")
_TIGHTENING = "there is no cycle tightening or decimation; AUTO closes such gaps"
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


def _trwsi(_: mi.FactorGraph, values: Values) -> Plan:
    # Step 1 is OpenGM's initial sweep.
    rules = {"relative_gap" if values["relative"] == "1" else "gap": values["precision"]}
    rules["least_relative_gain"] = values["minRelativeDualImprovement"] or -math.inf
    return methods.message_passing("trws", values["maxIt"] + 1, {"one_sweep": True, "always_round": True}, **rules)


def _trws(_: mi.FactorGraph, values: Values) -> Plan:
    return methods.message_passing("trws", values["maxIt"], least_gain=values["minDualChange"])


def _mplp(_: mi.FactorGraph, values: Values) -> Plan:
    if values["maxIterTight"]:
        warn(f"only MPLP's first phase runs, as with --maxIterTight 0: {_TIGHTENING}")
    options = {"time_limit": min(values["maxTime"], values["maxTimeLP"]), "seed": values["seed"]}
    rules = {"least_gain": values["objDelThr"], "patience": 17, "gap": values["intGapThr"]}
    return methods.message_passing("mplp", values["maxIterLP"] + 1, options, **rules)


def _srmp(_: mi.FactorGraph, values: Values) -> Plan:
    if values["method"] == "MPLP_BW":
        warn("--method MPLP_BW runs as MPLP, with no backward pass")
    solver = {"SRMP": "trws", "CMP": "msd"}.get(values["method"], "mplp")
    return methods.message_passing(
        solver, values["maxIter"], {"time_limit": values["maxTime"]}, least_gain=values["eps"]
    )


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


def _expansion(values: Values) -> tuple[Any, ...]:
    is_listed = values["orderType"] == "EXPLICIT" and values["labelorder"]
    order = read_located_vector(values["labelorder"]) if is_listed else None
    kinds = values["labelInitialType"].lower(), values["orderType"].lower()
    return values["maxIt"], *kinds, (values["randSeedLabel"], values["randSeedOrder"]), order


def _infer_and_flip(model: mi.FactorGraph, values: Values) -> Plan:
    first = {
        "TRWS": lambda steps: methods.message_passing("trws", steps, least_gain=1e-5),
        "FASTPD": lambda steps: methods.primal_dual(model, steps),
        "LBP": lambda steps: methods.belief_propagation(steps, 0.0, 0.0, sequential=True),
    }
    return methods.then_flips(first[values["inf"]](values["maxIt"]), values["maxsize"])


def _qpbo(_: mi.FactorGraph, values: Values) -> Plan:
    return methods.roof_dual(strong=values["extern"] and not values["nostrong"])


def _multicut(model: mi.FactorGraph, values: Values) -> Plan:
    return methods.multicut(model, workflows.is_integer(values["workflow"] or ""), values["timeout"])


def _decomposition(_: mi.FactorGraph, values: Values) -> Plan:
    gaps = {"gap": values["absStop"], "relative_gap": values["relStop"] / (1 + values["relStop"])}
    return methods.message_passing("trws", values["maxIt"], {"threads": values["numThreads"] or None}, **gaps)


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

_OPENGM = {
    "ICM": Caller("ICM", [_START], lambda model, _: methods.flips(model)),
    "BRUTEFORCE": Caller("Bruteforce", [], lambda model, _: methods.brute_force(model)),
    "TRWSi": Caller(
        "internal TRWSi",
        _TRWSI,
        _trwsi,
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
        _trws,
    ),
    "MPLP": Caller(
        "MPLP",
        [
            Flag("maxIterTight", int, 100000, least=0),
            Flag("maxIterLP", int, 1000, least=0),
            Flag("maxIterLater", int, 20, inert=_TIGHTENING),
            Flag("numClusToAddMin", int, 5, inert=_TIGHTENING),
            Flag("numClusToAddMax", int, 20, inert=_TIGHTENING),
            Flag("objDelThr", float, 0.0002),
            Flag("intGapThr", float, 0.0002),
            *_switches(
                "UAIsettings",
                "addEdgeIntersections",
                "doGlobalDecoding",
                "useDecimation",
                "lookForCSPs",
                inert=_TIGHTENING,
            ),
            Flag("maxTime", float, 3600.0, least=0),
            Flag("maxTimeLP", float, 1200.0, least=0),
            Flag("logFile", str, inert="use -p 1 for a record"),
            Flag("seed", int, 0, least=0),
        ],
        _mplp,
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
        _srmp,
    ),
    "BELIEFPROPAGATION": _bp("Beliefpropagation", reweighted=False),
    "TRBP": _bp("TRBP", reweighted=True),
    "GRAPHCUT": Caller("GraphCut", [*_CUT, *_OURS], lambda model, _: methods.graph_cut(model)),
    "ALPHAEXPANSION": Caller(
        "ALPHAEXPANSION", [*_CUT, *_EXPANSION], lambda model, v: methods.pairwise_expansion(model, *_expansion(v))
    ),
    "ALPHAEXPANSIONFUSION": Caller("", _EXPANSION, lambda model, v: methods.expansion(model, *_expansion(v))),
    "ALPHABETASWAP": Caller("ALPHABETASWAP", [*_CUT, _steps(1000)], lambda model, v: methods.swap(model, v["maxIt"])),
    "QPBO": Caller("QPBO", [*_CUT, Flag("extern", bool), Flag("nostrong", bool), _LABEL, *_OURS], _qpbo),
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
        _infer_and_flip,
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
        _multicut,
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
        _decomposition,
    ),
    "AD3": Caller(
        "Ad3Caller",
        [
            *_inert(BY_HIGHS, eta=0.1, adaptEta=False, steps=1000, residualThreshold=1e-6, verbosity=0),
            Flag("solverType", ("AD3_LP", "AD3_ILP", "PSDD_LP"), "AD3_LP"),
        ],
        lambda _, v: methods.linear_program(v["solverType"] == "AD3_ILP"),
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
