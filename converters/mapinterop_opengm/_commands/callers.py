"""The algorithms of `opengm_min_sum`: each one's flags, in OpenGM's order, and the run that they describe."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import mapinterop as mi
from mapinterop_opengm._algorithms import Algorithm, Run, brute_force, icm, message_passing
from mapinterop_opengm._commands.flags import REQUIRED, Flag, warn

Values = dict[str, Any]
_START = Flag("startingpoint", str, short="x0")
_ZERO_OR_ONE = ("0", "1")
_STORAGE = "storage and fast paths are chosen from the model"
_TIGHTENING = "there is no cycle tightening or decimation; AUTO closes such gaps"
_RELAXATION = "the relaxation is always the local polytope with singleton separators"


class Caller(NamedTuple):
    title: str
    flags: list[Flag]
    make: Callable[[Values], Algorithm]


def _trwsi(values: Values) -> Run:
    # Step 1 is OpenGM's initial sweep.
    run = message_passing("trws", values["maxIt"] + 1, one_sweep=True)
    gap = {"relative_gap" if values["relative"] == "1" else "gap": values["precision"]}
    return dataclasses.replace(run, least_relative_gain=values["minRelativeDualImprovement"] or -math.inf, **gap)


def _trws(values: Values) -> Run:
    return dataclasses.replace(message_passing("trws", values["maxIt"]), least_gain=values["minDualChange"])


def _mplp(values: Values) -> Run:
    if values["maxIterTight"]:
        warn(f"only MPLP's first phase runs, as with --maxIterTight 0: {_TIGHTENING}")
    seconds = min(values["maxTime"], values["maxTimeLP"])
    run = message_passing("mplp", values["maxIterLP"] + 1, time_limit=seconds, seed=values["seed"])
    return dataclasses.replace(run, least_gain=values["objDelThr"], patience=17, gap=values["intGapThr"])


def _srmp(values: Values) -> Run:
    if values["method"] == "MPLP_BW":
        warn("--method MPLP_BW runs as MPLP, with no backward pass")
    solver = {"SRMP": "trws", "CMP": "msd"}.get(values["method"], "mplp")
    run = message_passing(solver, values["maxIter"], time_limit=values["maxTime"])
    return dataclasses.replace(run, least_gain=values["eps"])


def _switches(*names: str, inert: str) -> list[Flag]:
    return [Flag(name, bool, inert=inert) for name in names]


_OPENGM = {
    "ICM": Caller("ICM", [_START], lambda _: icm),
    "BRUTEFORCE": Caller("Bruteforce", [], lambda _: brute_force),
    "TRWSi": Caller(
        "internal TRWSi",
        [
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
            Flag("slowComputations", _ZERO_OR_ONE, "0", inert=_STORAGE),
            Flag("noNormalization", _ZERO_OR_ONE, "0", inert="beliefs are always normalised"),
            Flag("debugverbose", bool, inert="there is no debug output"),
            Flag("treeAgreeMaxStableIter", int, 0, inert="agreement of subproblems is not tracked"),
        ],
        _trwsi,
    ),
    "TRWS": Caller(
        "TRWS",
        [
            Flag("energy", ("VIEW", "TABLES", "TL1", "TL2"), "VIEW", inert=_STORAGE),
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
}


def _registered(name: str) -> Caller:
    flags = [Flag("maxIt", int, least=0), Flag("tolerance", float, least=0), Flag("seed", int, least=0), _START]
    keys = {"maxIt": "max_iterations", "tolerance": "tolerance", "seed": "seed"}
    return Caller(
        name.upper(), flags, lambda values: Run(name, {keys[k]: values[k] for k in keys if values[k] is not None})
    )


def algorithm_names() -> list[str]:
    return [*_OPENGM, *(name.upper() for name in mi.solvers if name.upper() not in _OPENGM)]


def caller_for(name: str) -> Caller:
    """OpenGM's own names are case-sensitive, as they are there."""
    if name in _OPENGM:
        return _OPENGM[name]
    if name.lower() in mi.solvers and name.upper() not in _OPENGM:
        return _registered(name.lower())
    raise mi.OptionError(
        f'{name} is not a valid value for argument: "algorithm". Possible are: {"; ".join(algorithm_names())}'
    )
