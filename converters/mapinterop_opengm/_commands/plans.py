"""From the values of an algorithm's flags to the plan that they describe. `callers.py` lists the flags."""

from __future__ import annotations

import math
from typing import Any

import mapinterop as mi
from mapinterop_opengm import _methods as methods
from mapinterop_opengm import _workflows as workflows
from mapinterop_opengm._commands.flags import warn
from mapinterop_opengm._results import read_located_vector
from mapinterop_opengm._runs import Plan

Values = dict[str, Any]

GENERATORS = {"A-EXP": "alphaExpansion", "AB-SWAP": "alphaBetaSwap", "UP-DOWN": "upDown", "RANDOM": "random"}
UNIFORM_PROPOSALS = "proposals are drawn uniformly"
TIGHTENING = "there is no cycle tightening or decimation; AUTO closes such gaps"


def trwsi(_: mi.FactorGraph, values: Values) -> Plan:
    # Step 1 is OpenGM's initial sweep.
    rules = {"relative_gap" if values["relative"] == "1" else "gap": values["precision"]}
    rules["least_relative_gain"] = values["minRelativeDualImprovement"] or -math.inf
    options = {"one_sweep": True, "always_round": True}
    return methods.polished(methods.message_passing("trws", values["maxIt"] + 1, options, **rules))


def smoothed(model: mi.FactorGraph, values: Values) -> Plan:
    gap = "relative_gap" if values["relative"] == "1" else "gap"
    return methods.smoothed(model, values["maxIt"], **{gap: values["precision"]})


def self_fusion(_: mi.FactorGraph, values: Values) -> Plan:
    if values["inf"] == "TRWS":
        inner = methods.message_passing("trws", values["numIt"])
    else:
        inner = methods.belief_propagation(values["numIt"], values["dampingLBP"], 0.0)
    return methods.self_fusion(inner, 1, values["numStopIt"])


def fusion(model: mi.FactorGraph, values: Values) -> Plan:
    generator = values["gen"]
    if generator not in GENERATORS:
        warn(f"--gen {generator} runs as RANDOM: {UNIFORM_PROPOSALS}")
    return methods.fusion(model, GENERATORS.get(generator, "random"), values["numIt"], values["numStopIt"])


def trws(_: mi.FactorGraph, values: Values) -> Plan:
    return methods.message_passing("trws", values["maxIt"], least_gain=values["minDualChange"])


def mplp(_: mi.FactorGraph, values: Values) -> Plan:
    if values["maxIterTight"]:
        warn(f"only MPLP's first phase runs, as with --maxIterTight 0: {TIGHTENING}")
    options = {"time_limit": min(values["maxTime"], values["maxTimeLP"]), "seed": values["seed"]}
    rules = {"least_gain": values["objDelThr"], "patience": 17, "gap": values["intGapThr"]}
    return methods.message_passing("mplp", values["maxIterLP"] + 1, options, **rules)


def srmp(_: mi.FactorGraph, values: Values) -> Plan:
    if values["method"] == "MPLP_BW":
        warn("--method MPLP_BW runs as MPLP, with no backward pass")
    solver = {"SRMP": "trws", "CMP": "msd"}.get(values["method"], "mplp")
    return methods.message_passing(
        solver, values["maxIter"], {"time_limit": values["maxTime"]}, least_gain=values["eps"]
    )


def expansion(values: Values) -> tuple[Any, ...]:
    is_listed = values["orderType"] == "EXPLICIT" and values["labelorder"]
    order = read_located_vector(values["labelorder"]) if is_listed else None
    kinds = values["labelInitialType"].lower(), values["orderType"].lower()
    return values["maxIt"], *kinds, (values["randSeedLabel"], values["randSeedOrder"]), order


def infer_and_flip(model: mi.FactorGraph, values: Values) -> Plan:
    first = {
        "TRWS": lambda steps: methods.message_passing("trws", steps, least_gain=1e-5),
        "FASTPD": lambda steps: methods.primal_dual(model, steps),
        "LBP": lambda steps: methods.belief_propagation(steps, 0.0, 0.0, sequential=True),
    }
    return methods.then_flips(first[values["inf"]](values["maxIt"]), values["maxsize"])


def qpbo(_: mi.FactorGraph, values: Values) -> Plan:
    return methods.roof_dual(strong=values["extern"] and not values["nostrong"])


def multicut(model: mi.FactorGraph, values: Values) -> Plan:
    return methods.multicut(model, workflows.is_integer(values["workflow"] or ""), values["timeout"])


def decomposition(_: mi.FactorGraph, values: Values) -> Plan:
    gaps = {"gap": values["absStop"], "relative_gap": values["relStop"] / (1 + values["relStop"])}
    return methods.message_passing("trws", values["maxIt"], {"threads": values["numThreads"] or None}, **gaps)
