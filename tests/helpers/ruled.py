"""Random small models with rules, and each rule's costs once more, in plain Python that owes nothing to the product."""

import itertools
import math
from collections import Counter
from fractions import Fraction
from functools import cache

import numpy as np

import mapinterop as mi
from mapinterop_solvers._models import rule_widths
from truth import Plain

METRICS = {
    "linear": lambda d: d,
    "quadratic": lambda d: d * d,
    "pairs": lambda d: d * (d + 1) / 2,
    "flat": lambda d: int(d > 0),
}


def treat_every_rule_as_wide(patch):
    """Brute force needs small rules, which the solvers would otherwise take as tables."""
    for name in ("SMALL_RULE", "RULE_ENTRIES", "PAIR_RULE_ENTRIES"):
        patch.setattr(rule_widths, name, 0)


def _charge(units, penalty):
    return float(units) * penalty if units and penalty else 0.0


def _metric(rng):
    return str(rng.choice(list(METRICS), p=[0.55, 0.15, 0.15, 0.15]))


def sparse(rng, shape, penalty):
    every = list(itertools.product(*map(range, shape)))
    rows = [every[k] for k in rng.permutation(len(every))[: rng.choice([1, 1, 2, 5, 12])]]
    default = [0.0, 1.5, penalty][rng.integers(3)]
    costs = [[penalty, 0.0, float(rng.integers(-3, 4)), rng.normal()][rng.integers(4)] for _ in rows]
    listed = dict(zip(rows, costs, strict=True))
    return mi.Sparse(rows, costs, default), lambda labels: listed.get(labels, default)


def all_different(rng, shape, penalty):
    metric = _metric(rng)
    free = int(rng.integers(max(shape))) if rng.random() < 0.4 else None
    values = [rng.integers(-1, 5, count).tolist() for count in shape] if rng.random() < 0.3 else None

    def cost(labels):
        taken = Counter(values[k][label] if values else label for k, label in enumerate(labels) if label != free)
        return _charge(sum(METRICS[metric](n - 1) for value, n in taken.items() if value >= 0), penalty)

    return mi.AllDifferent(penalty, free_label=free, values=values, metric=metric), cost


def count(rng, shape, penalty):
    metric = _metric(rng)
    counted = rng.permutation(max(shape))[: rng.choice([1, 1, 2])].tolist()
    low, high = sorted(rng.integers(len(shape) + 1, size=2).tolist())

    def cost(labels):
        number = sum(label in counted for label in labels)
        return _charge(METRICS[metric](max(0, low - number, number - high)), penalty)

    return mi.Count(counted, low, high, penalty, metric=metric), cost


def linear(rng, shape, penalty):
    """The terms are whole, tenths that floats cannot hold exactly, or large. The truth adds them as fractions."""
    metric = _metric(rng)
    unit, most = [(Fraction(1), 4), (Fraction(1, 10), 9), (Fraction(1), 10**6)][rng.integers(3)]
    terms = [[unit * n for n in rng.integers(-most, most + 1, labels).tolist()] for labels in shape]
    low, high = sorted(sum(row[rng.integers(len(row))] for row in terms) for _ in range(2))
    low, high = [(low, high), (-math.inf, high), (low, math.inf), (low + unit / 2, high + unit / 2)][rng.integers(4)]

    def cost(labels):
        total = sum(row[label] for row, label in zip(terms, labels, strict=True))
        return _charge(METRICS[metric](max(0, low - total, total - high)), penalty)

    return mi.Linear([list(map(float, row)) for row in terms], float(low), float(high), penalty, metric=metric), cost


def cardinality(rng, shape, penalty):
    ranges = {label: sorted(rng.integers(3, size=2).tolist()) for label in range(max(shape)) if rng.random() < 0.7}

    def cost(labels):
        shortage = sum(max(0, low - labels.count(label)) for label, (low, _) in ranges.items())
        excess = sum(max(0, labels.count(label) - high) for label, (_, high) in ranges.items())
        return _charge(max(shortage, excess), penalty)

    return mi.Cardinality(ranges, penalty), cost


def noisy_max(rng, shape, penalty):
    def distribution():
        weights = rng.random(shape[0]) * (rng.random(shape[0]) < 0.75)
        weights[rng.integers(shape[0])] += 0.1
        return weights / weights.sum()

    effects = [[distribution() for _ in range(labels)] for labels in shape[1:]]
    leak = distribution()
    strongest = min if rng.random() < 0.5 else max

    def cost(labels):
        causes = [leak, *(rows[label] for rows, label in zip(effects, labels[1:], strict=True))]
        outcomes = itertools.product(range(shape[0]), repeat=len(causes))
        chance = sum(
            math.prod(row[state] for row, state in zip(causes, states, strict=True))
            for states in outcomes
            if strongest(states) == labels[0]
        )
        return -math.log(chance) if chance else math.inf

    return mi.NoisyMax(effects, leak, strongest_first=strongest is min), cost


def regular(rng, shape, penalty):
    edits = bool(rng.random() < 0.3)
    prices = [0.0, 0.0, 1.0, 0.5] if edits else [0.0, 0.0, 1.0, -0.5]
    arcs = [
        (*arc, prices[rng.integers(4)])
        for arc in itertools.product(range(3), range(max(shape)), range(3))
        if rng.random() < 0.3
    ]
    starts, ends = ({int(state): prices[rng.integers(4)] for state in rng.integers(3, size=2)} for _ in range(2))

    @cache
    def rest(state, labels, insertions_left):
        options = [ends.get(state, math.inf) if not labels else math.inf]
        for tail, label, head, price in arcs:
            if tail == state and labels:
                options.append(price + (penalty if label != labels[0] else 0) + rest(head, labels[1:], 2))
            if tail == state and edits and insertions_left:
                options.append(price + penalty + rest(head, labels, insertions_left - 1))
        if edits and labels:
            options.append(penalty + rest(state, labels[1:], 2))
        return min(options)

    def cost(labels):
        return min(price + rest(state, labels, 2) for state, price in starts.items())

    return mi.Regular(arcs, starts, ends, penalty, edits=edits), cost


KINDS = [sparse, all_different, count, linear, cardinality, noisy_max, regular]
PENALTIES = [math.inf, math.inf, math.inf, 1.0, 3.0, 0.37, 0.0, 1e6, 1e12, 1e18]


def table_of(cost, shape):
    return np.array([cost(labels) for labels in itertools.product(*map(range, shape))], float).reshape(shape)


def ruled_model(seed, kinds=KINDS):
    """A model with one to three rules, alone or among tables and formulas; and the same model as plain tables."""
    rng = np.random.default_rng(seed)
    counts = rng.choice([1, 2, 2, 3, 3, 4], rng.integers(3, 7)).tolist()
    model, plain = mi.FactorGraph(counts), Plain(counts)
    for number in range(rng.integers(1, 4)):
        kind = kinds[seed % len(kinds) if number == 0 else rng.integers(len(kinds))]
        scope = rng.permutation(len(counts))[: rng.integers(2, 5 if kind is noisy_max else 6)]
        shape = tuple(counts[variable] for variable in scope)
        rule, cost = kind(rng, shape, PENALTIES[rng.integers(len(PENALTIES))])
        model.add_factor(scope, rule)
        plain.add(scope, table_of(cost, shape))
    is_whole = rng.random() < 0.4
    for _ in range(rng.choice([0, len(counts), 2 * len(counts)])):
        scope = rng.permutation(len(counts))[: rng.choice([1, 1, 1, 2, 2, 3])]
        shape = [counts[variable] for variable in scope]
        table = rng.integers(-2, 5, shape) if is_whole else rng.normal(size=shape)
        weight = float(table.flat[0])
        formulas = [mi.Potts(weight), mi.Potts(weight, equal=math.inf), mi.TruncatedLinear(weight, 2)]
        if len(scope) > 1 and rng.random() < 0.3:
            model.add_factor(scope, formulas[rng.integers(3 if len(scope) == 2 else 2)])
        else:
            model.add_factor(scope, np.where(rng.random(shape) < 0.06, math.inf, table))
        plain.add(scope, model.table(-1))
    return model, plain
