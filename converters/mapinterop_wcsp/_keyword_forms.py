"""Rules as toulbar2's keywords, for writing. None of the keywords that toulbar2 misreads in either format is used."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mapinterop import AllDifferent, Cardinality, Count, Function, Linear, Regular
from mapinterop_wcsp._keywords import can_be_met

_METRIC_WORDS = {"flat": "hard", "linear": "lin", "quadratic": "quad"}

# toulbar2 adds the weights of a knapsack as doubles, which hold whole numbers up to about this exactly.
_LARGEST_WEIGHTS = 2**50


class Cost(float):
    """A parameter that is written in the file's units of cost."""


class Keyword(NamedTuple):
    """One keyword function. A parameter is a word, a whole number, a `Cost`, or a list of such items or tuples."""

    name: str
    scope: tuple[int, ...]
    parameters: dict[str, Any]


def keywords_for(
    function: Function, scope: tuple[int, ...], shape: tuple[int, ...], names_agree: bool
) -> list[Keyword] | None:
    """State a function in keywords, or return None if there are none for it.

    `names_agree` says that the scope's states have the same names wherever they have the same index.
    """
    if len(scope) < 2:
        return None
    if type(function) is AllDifferent:
        return _all_different(function, scope, shape, names_agree)
    if type(function) is Count:
        return _count(function, scope)
    if type(function) is Linear:
        return _linear(function, scope)
    if type(function) is Cardinality:
        return _cardinality(function, scope, shape)
    if type(function) is Regular:
        return _regular(function, scope)
    return None


def highest_cost(function: Function, shape: tuple[int, ...]) -> float:
    """Return a number that no finite cost of a keyword's rule is above."""
    order = len(shape)
    penalty = getattr(function, "penalty", math.inf)
    penalty = penalty if penalty < math.inf else 0.0
    if isinstance(function, Regular):
        start, end, arc = (
            max([0.0, *(row[-1] for row in rows if row[-1] < math.inf)])
            for rows in (function.starts, function.ends, function.transitions)
        )
        insertions = len(function.transitions) if function.edits else 0
        return start + end + (order + insertions) * (arc + penalty)
    if isinstance(function, Cardinality):
        return penalty * max(order, sum(low for _, low, _ in function.ranges))
    if isinstance(function, AllDifferent):
        distance = float(order)
    elif isinstance(function, Count):
        distance = max(0.0, function.low, order - function.high)
    else:
        assert isinstance(function, Linear)
        least, most = _range_of(function)
        distance = max(0.0, function.low - least, most - function.high)
    return penalty * (distance if function.metric == "linear" else max(1.0, distance) ** 2) if penalty else 0.0


def _range_of(rule: Linear) -> tuple[float, float]:
    """Find the least and the greatest value of a rule's sum."""
    return sum(float(row.min()) for row in rule.terms), sum(float(row.max()) for row in rule.terms)


def _metric_and_cost(rule: AllDifferent | Count | Linear) -> dict[str, Any] | None:
    metric = "hard" if rule.penalty == math.inf else _METRIC_WORDS.get(rule.metric)
    return None if metric is None else {"metric": metric, "cost": Cost(rule.penalty)}


def _all_different(
    rule: AllDifferent, scope: tuple[int, ...], shape: tuple[int, ...], names_agree: bool
) -> list[Keyword] | None:
    """Choose the keyword that has the same free labels and the same metric, if there is one."""
    is_hard = rule.penalty == math.inf
    head = _metric_and_cost(rule)
    if rule.values is not None:
        return _at_most_one_each(rule, scope, shape) if is_hard else None
    if rule.free_labels:
        if is_hard and names_agree:
            return [Keyword("alldiff", scope, {"exceptedvalues": rule.free_labels, "deltacosts": []})]
        bounds = [(label, 0, 1) for label in range(max(shape)) if label not in rule.free_labels]
        return None if head is None else [Keyword("wgcc", scope, head | {"bounds": bounds})]
    if is_hard or rule.metric in ("linear", "pairs"):
        metric = "dec" if rule.metric == "pairs" and not is_hard else "var"
        return [Keyword("salldiff", scope, {"metric": metric, "cost": Cost(rule.penalty)})]
    return None if head is None else [Keyword("walldiff", scope, head)]


def _at_most_one_each(rule: AllDifferent, scope: tuple[int, ...], shape: tuple[int, ...]) -> list[Keyword]:
    """Make a knapsack for each value that several variables can have."""
    cells = ((variable, label) for variable, count in zip(scope, shape, strict=True) for label in range(count))
    by_value: dict[int, list[tuple[int, int, int]]] = {}
    for cell, value in zip(cells, rule.compared_values(shape).tolist(), strict=True):
        if value >= 0:
            by_value.setdefault(value, []).append((*cell, -1))
    knapsacks = [_knapsack(-1, rows) for rows in by_value.values()]
    return [knapsack for knapsack in knapsacks if len(knapsack.scope) > 1]


def _knapsack(capacity: int, rows: list[tuple[int, int, int]], scope: tuple[int, ...] = ()) -> Keyword:
    scope = scope or tuple(dict.fromkeys(variable for variable, _, _ in rows))
    return Keyword("knapsackv", scope, {"capacity": capacity, "weightedvalues": rows})


def _whole_range(rule: Count | Linear, least: float, most: float) -> tuple[int, int] | None:
    """Give whole limits with the same costs, for a whole sum from `least` to `most`; or None if there are none."""
    low = max(rule.low, min(least, math.floor(min(rule.high, most))))
    high = min(rule.high, max(most, math.ceil(low)))
    if rule.penalty == math.inf or rule.metric == "flat":
        low = math.ceil(low)
        high = math.floor(high)
    is_whole = low <= high and float(low).is_integer() and float(high).is_integer()
    return (int(low), int(high)) if is_whole and max(-low, high) < _LARGEST_WEIGHTS else None


def _count(rule: Count, scope: tuple[int, ...]) -> list[Keyword] | None:
    head = _metric_and_cost(rule)
    limits = _whole_range(rule, 0, len(scope))
    if head is None or limits is None or limits[0] < 0:
        return None
    return [Keyword("wamong", scope, head | {"values": rule.labels, "min": limits[0], "max": limits[1]})]


def _linear(rule: Linear, scope: tuple[int, ...]) -> list[Keyword] | None:
    """State a hard sum of whole terms as a knapsack for each limit, and a soft sum of the labels as `wsum`."""
    weights = np.concatenate(rule.terms)
    least, most = _range_of(rule)
    limits = _whole_range(rule, least, most)
    if limits is None or (weights != np.floor(weights)).any() or np.abs(weights).sum() >= _LARGEST_WEIGHTS:
        return None
    sides = [
        (sign, limit) for sign, limit, end in ((1, limits[0], least), (-1, limits[1], most)) if sign * (limit - end) > 0
    ]
    if rule.penalty == math.inf:
        rows = [
            (variable, label, int(weight))
            for variable, row in zip(scope, rule.terms, strict=True)
            for label, weight in enumerate(row.tolist())
            if weight
        ]
        return [
            _knapsack(sign * limit, [(x, label, sign * weight) for x, label, weight in rows], scope)
            for sign, limit in sides
        ]
    head = _metric_and_cost(rule)
    if head is None or not all(np.array_equal(row, np.arange(len(row))) for row in rule.terms):
        return None
    return [
        Keyword("wsum", scope, head | {"comparator": ">=" if sign > 0 else "<=", "to": limit}) for sign, limit in sides
    ]


def _cardinality(rule: Cardinality, scope: tuple[int, ...], shape: tuple[int, ...]) -> list[Keyword] | None:
    parameters = {"cost": Cost(rule.penalty), "bounds": list(rule.ranges)}
    if rule.penalty == math.inf:
        return [Keyword("wgcc", scope, {"metric": "hard"} | parameters)]
    return (
        [Keyword("sgcc", scope, {"metric": "var"} | parameters)] if can_be_met(list(rule.ranges), list(shape)) else None
    )


def _regular(rule: Regular, scope: tuple[int, ...]) -> list[Keyword] | None:
    """State a hard automaton as `wregular`, and a soft one without costs of its own as `sregular`."""
    named = [row[0] for row in (*rule.starts, *rule.ends, *rule.transitions)] + [arc[2] for arc in rule.transitions]
    numbers = {state: number for number, state in enumerate(sorted(set(named)))}
    starts = _cheapest([((numbers[state],), cost) for state, cost in rule.starts])
    ends = _cheapest([((numbers[state],), cost) for state, cost in rule.ends])
    arcs = _cheapest([((numbers[tail], label, numbers[head]), cost) for tail, label, head, cost in rule.transitions])
    costs = [row[-1] for row in (*starts, *ends, *arcs)]
    if not starts or min(costs) < 0:
        return None
    if rule.penalty == math.inf:
        return [
            Keyword("wregular", scope, {"nb_states": len(numbers), "starts": starts, "ends": ends, "transitions": arcs})
        ]
    if max(costs) > 0:
        return None
    parameters = {
        "metric": "edit" if rule.edits else "var",
        "cost": Cost(rule.penalty),
        "nb_states": len(numbers),
        "starts": [state for state, _ in starts],
        "ends": [state for state, _ in ends],
        "transitions": [arc[:3] for arc in arcs],
    }
    return [Keyword("sregular", scope, parameters)]


def _cheapest(rows: list[tuple[tuple[int, ...], float]]) -> list[tuple[Any, ...]]:
    """Keep the least cost of each key, unless that is +inf, and put it at the key's end."""
    costs = dict(sorted(rows, key=lambda row: -row[1]))
    return [(*key, Cost(cost)) for key, cost in sorted(costs.items()) if cost < math.inf]
