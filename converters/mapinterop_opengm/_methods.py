"""Which registered solvers answer each of OpenGM's algorithms. The Python classes and the programs share these."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from mapinterop import FactorGraph, OptionError
from mapinterop.plugin import Array, Kind
from mapinterop_opengm import _model_classes as classes
from mapinterop_opengm._runs import Plan, Run

_CLOSED_GAP = 1e-10  # OpenGM goes on until value and bound agree in all the digits that it prints, and more
_BOUND_ITERATIONS = 100
_COLDEST = 1e-300
_PLAIN_STEPS = 10  # that the solver soft needs before and after it cools
_LONGEST_COOLING = 2000  # steps

# Why options have no effect.
ONE_FLOW = "there is one max-flow algorithm, Boykov and Kolmogorov's, which scales the costs itself"
BY_AUTO = "the exact answer comes from the solver auto"
BY_HIGHS = "HiGHS solves the linear program, and auto the integer one"
BY_TRWS = "TRW-S raises the bound of the same relaxation"
BY_MOVES = "greedy contraction and Kernighan-Lin moves find the partition"
OWN_CUTS = "the cutting planes are cycle inequalities, in rounds of their own"
ALL_TESTS = "Kovtun's test, dead ends and the roof dual always run, until none decides more"
BY_SOFT = "soft minima or TRW-S raise the bound of the same relaxation, on a schedule of their own"
BY_QPBO = "labelings are fused by QPBO"
STORAGE = "storage and fast paths are chosen from the model"


def _zeros(model: FactorGraph) -> Array:
    return np.zeros(model.num_variables, np.int64)


def _labels(model: FactorGraph) -> int:
    return int(model.label_counts.max(initial=1))


def _steps(solver: str, steps: int | None, /, **options: Any) -> Run:
    """A run that only OpenGM's own rules stop."""
    return Run(solver, {"max_iterations": steps, "tolerance": 0, **options})


def registered(solver: str, steps: int | None = None) -> Plan:
    return Plan([Run(solver, {"max_iterations": steps})])


def message_passing(solver: str, steps: int, options: dict[str, Any] | None = None, **rules: Any) -> Plan:
    return Plan([dataclasses.replace(_steps(solver, steps, target_gap=_CLOSED_GAP, **options or {}), **rules)])


def belief_propagation(
    steps: int, damping: float, least_change: float, reweighted: bool = False, sequential: bool = False
) -> Plan:
    """OpenGM's damping is the share of the new message, except that 0 means none."""
    if not 0 <= damping <= 1:
        raise OptionError(f"damping must lie between 0 and 1, not {damping!r}")
    options: dict[str, Any] = {"least_change": least_change, "reweighted": reweighted, "sequential": sequential}
    if not sequential:
        options |= {"damps_both": True, "reweighted": "forests" if reweighted else False}
    return Plan([_steps("bp", steps, damping=damping and 1 - damping, **options)], has_bound=False)


def exact(seconds: float = math.inf, gap: float = 0.0, absolute_gap: float = 0.0) -> Plan:
    options = {"time_limit": seconds, "until_proved": True, **({"target_gap": gap} if gap else {})}
    return Plan([Run("auto", options, gap=absolute_gap or -math.inf)])


def ranked(count: int) -> Plan:
    """List the best labelings, with a proof."""
    if count < 1:
        raise OptionError(f"numberOfOpt must be at least 1, not {count}")
    return exact() if count == 1 else Plan([Run("kbest", {"k": count, "until_proved": True})])


def smoothed(model: FactorGraph, steps: int, **rules: Any) -> Plan:
    """Raise the local polytope's bound by soft minima that cool, as ADSal and Nesterov's method do.

    Only tables have soft minima, and cooling takes some steps. Otherwise TRW-S gets further.
    """
    cooling = min(steps - _PLAIN_STEPS, _LONGEST_COOLING)
    if cooling < _PLAIN_STEPS or (model.arrays.kinds > Kind.TABLE32).any():
        return polished(message_passing("trws", steps, **rules))
    return polished(message_passing("soft", steps, {"steps": cooling}, **rules))


def polished(plan: Plan) -> Plan:
    """Add a round of expansion moves after the last step, for a labeling that the bound has not proved."""
    return dataclasses.replace(plan, polish=Run("expansion", {"max_iterations": 1}))


def linear_program(is_integer: bool, seconds: float = math.inf, gap: float = 0.0, absolute_gap: float = 0.0) -> Plan:
    relaxed = Plan([Run("ilp", {"relaxed": True, "time_limit": seconds, "target_gap": 0})])
    return exact(seconds, gap, absolute_gap) if is_integer else relaxed


def dynamic_programming(model: FactorGraph) -> Plan:
    classes.require_pairwise(model)
    return Plan([Run("exact")], has_bound=False)


def brute_force(model: FactorGraph) -> Plan:
    return Plan([Run("brute", records=True)], _zeros(model), has_bound=False)


def flips(model: FactorGraph, size: int = 1, scopes: bool = False) -> Plan:
    return Plan([Run("flip", {"size": size, "scopes": scopes}, records=True)], _zeros(model), has_bound=False)


def then_flips(plan: Plan, size: int) -> Plan:
    return dataclasses.replace(plan, runs=[*plan.runs, Run("flip", {"size": size})])


def graph_cut(model: FactorGraph, steps: int | None = None) -> Plan:
    classes.require_binary(model)
    return registered("graphcut", steps)


def roof_dual(strong: bool, improves: bool = False, steps: int | None = None) -> Plan:
    """After any local search, the cut sets the persistent labels again."""
    cut = Run("qpbo", {"strong": strong, "max_iterations": steps})
    return Plan([cut, Run("flip"), cut] if improves else [cut])


def persistency(model: FactorGraph) -> Plan:
    classes.require_pairwise(model)
    return Plan([Run("persistency")], has_bound=False)


def expansion(
    model: FactorGraph,
    steps: int,
    start: str = "default",
    order: str = "default",
    seeds: tuple[int, int] = (0, 0),
    labels: Array | None = None,
) -> Plan:
    """`seeds` are for the start and for the order. An explicit start is given to the plan later."""
    if order == "explicit" and labels is None:
        raise OptionError("an explicit order needs the list of its labels; give labelOrder, or --labelorder")
    shuffled = np.random.default_rng(seeds[1]).permutation(_labels(model)) if order == "random" else None
    first = _zeros(model)
    if start == "random":
        first = np.random.default_rng(seeds[0]).integers(model.label_counts)
    elif start == "localopt":
        first = classes.best_unary_labels(model)
    run = _steps("expansion", steps, one_move=True, order=labels if order == "explicit" else shuffled)
    return Plan([run], first, has_bound=False)


def pairwise_expansion(model: FactorGraph, *arguments: Any) -> Plan:
    classes.require_pairwise(model)
    return expansion(model, *arguments)


def swap(model: FactorGraph, steps: int) -> Plan:
    classes.require_pairwise(model)
    return fusion(model, "alphaBetaSwap", steps, 0)


def fusion(model: FactorGraph, generator: str, steps: int, failures: int) -> Plan:
    """The solvers end by themselves once each of their moves has failed."""
    solver = {"alphaExpansion": "expansion", "alphaBetaSwap": "swap"}.get(generator, "fusion")
    run = _steps(solver, steps, one_move=True, **({"proposals": "up-down"} if generator == "upDown" else {}))
    run = dataclasses.replace(run, failures=failures or (10 if generator == "random" else math.inf))
    return Plan([run], _zeros(model), has_bound=False)


def self_fusion(inner: Plan, every: int, failures: int) -> Plan:
    runs = [dataclasses.replace(run, failures=failures or math.inf) for run in inner.runs]
    return dataclasses.replace(inner, runs=runs, fuses_every=max(1, every))


def primal_dual(model: FactorGraph, steps: int) -> Plan:
    """FastPD's step is a round of expansions."""
    classes.require_one_weighted_table(model)
    bounding = Run("trws", {"max_iterations": max(1, min(steps, _BOUND_ITERATIONS))})
    return Plan([bounding, _steps("expansion", steps)], _zeros(model))


def neighbourhoods(model: FactorGraph, steps: int) -> Plan:
    return Plan([Run("lns", {"max_iterations": steps or None})], _zeros(model), has_bound=False)


def annealing(model: FactorGraph, steps: int, period: int, hottest: float, coldest: float) -> Plan:
    """`steps` and `period` count changes of one variable."""
    period = max(1, min(steps, period))
    temperatures = {"hottest": max(hottest, _COLDEST), "coldest": max(coldest, _COLDEST)}
    run = _steps("anneal", -(-steps // period), sweeps=max(1, period // max(1, model.num_variables)), **temperatures)
    return Plan([run], _zeros(model), has_bound=False)


def multicut(model: FactorGraph, is_integer: bool, seconds: float) -> Plan:
    """A multiway cut is an ordinary model."""
    classes.require_potts(model)
    if not classes.is_multicut(model):
        return linear_program(is_integer, seconds)
    return Plan([Run("multicut", {"until": "proof" if is_integer else "cuts", "time_limit": seconds})])


def greedy() -> Plan:
    """Label the variables in turn, each given those before it, and then change single labels while that gains."""
    return Plan([_steps("trws", 1, one_sweep=True), Run("icm")], has_bound=False)


def partition_moves(model: FactorGraph) -> Plan:
    classes.require_pairwise_multicut(model)
    return Plan([Run("multicut", {"until": "moves"})], has_bound=False)
