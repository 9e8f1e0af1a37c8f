"""Each method on small hard models, against brute force: python tests/helpers/forced.py COUNT [FIRST [PART...]]"""

import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest

import claims
import mapinterop as mi
from mapinterop_solvers._auto import dual, schedule
from mapinterop_solvers._auto.methods import METHODS, maxsat, method_class
from mapinterop_solvers._auto.methods.bounding import BoundingMethod
from truth import Plain


class Both:
    """A model, and the same written out as tables."""

    def __init__(self, counts):
        self.model, self.plain = mi.FactorGraph(counts), Plain(list(counts))

    def add(self, scope, function):
        self.model.add_factor(scope, function)
        self.plain.add(scope, self.model.table(-1))


class Costs:
    """Random costs in one style: a scale, ties or none, an offset, and some entries forbidden or very dear."""

    def __init__(self, rng):
        self.rng, self.whole, self.scale = rng, rng.random() < 0.3, rng.choice([1, 1, 1, 1e-9, 1e6, 1e200])
        self.penalty = self.scale * rng.choice([np.inf, np.inf, 1e3, 1e9, 1e9, 1e18])
        self.share, self.offset = rng.choice([0, 0, 0.05, 0.15]), self.scale * rng.choice([0, 0, 0, 100])

    def plain(self, shape=()):
        return self.scale * (self.rng.integers(-2, 3, shape) + 0.0 if self.whole else self.rng.normal(size=shape))

    def barred(self, shape=()):
        return np.where(self.rng.random(shape) < self.share, self.penalty, 0.0)

    def table(self, shape):
        return self.plain(shape) + self.offset + self.barred(shape)


def random_pairs(rng, count, density):
    return [rng.permutation(pair) for pair in np.column_stack(np.triu_indices(count, 1)) if rng.random() < density]


def frustrated(seed, binary=False):
    rng = np.random.default_rng([seed, 0])
    costs, most = Costs(rng), 2 if binary else rng.choice([2, 3, 4])
    counts = rng.integers(1 if rng.random() < 0.2 else 2, most + 1, rng.integers(4, {2: 12, 3: 9, 4: 7}[most]))
    both = Both(counts)
    for variable, count in enumerate(counts):
        both.add((variable,), 0.3 * costs.table((count,)))
    for pair in random_pairs(rng, len(counts), rng.uniform(0.4, 1)):
        weight, kind = costs.plain(), rng.integers(6)
        formulas = (mi.Potts(weight + costs.barred()), mi.Potts(-abs(weight)), mi.TruncatedLinear(weight, 2))
        both.add(pair, formulas[kind] if kind < 3 else costs.table(counts[pair]))
    for _ in range(rng.choice([0, 0, 4])):
        scope = rng.choice(len(counts), rng.integers(2, 5), replace=False)
        both.add(scope, mi.Potts(costs.plain()) if rng.random() < 0.3 else costs.table(counts[scope]))
    return both, {0: int(rng.integers(counts[0]))} if rng.random() < 0.2 else None


def submodular(seed):
    rng = np.random.default_rng([seed, 1])
    costs, count = Costs(rng), int(rng.integers(4, 12))
    both = Both([2] * count)
    for variable in range(count):
        both.add((variable,), 2 * costs.table(2))
    for pair in random_pairs(rng, count, 0.5):
        across = np.abs(costs.plain((2, 2))) + costs.barred((2, 2))
        table = costs.plain((2, 1)) + costs.plain(2) + np.where(np.eye(2), 0, across)
        both.add(pair, mi.Potts(across[0, 1]) if rng.random() < 0.3 else table)
    for _ in range(rng.choice([0, 2])):
        both.add(rng.choice(count, rng.integers(3, count + 1), replace=False), mi.Potts(abs(costs.plain())))
        sums = np.tensordot(rng.random(3), np.indices((2, 2, 2)), 1)  # a concave function of these is submodular
        both.add(
            rng.choice(count, 3, replace=False), costs.scale * (np.sqrt(sums) if rng.random() < 0.5 else -(sums**3))
        )
    return both, {1: int(rng.integers(2))} if rng.random() < 0.2 else None


def multicut(seed):
    rng = np.random.default_rng([seed, 2])
    costs, count = Costs(rng), int(rng.integers(3, 8))
    both = Both(rng.permutation(np.arange(count) + 1) if count == 7 or rng.random() < 0.3 else [count] * count)
    for pair in random_pairs(rng, count, 0.9) + random_pairs(rng, count, 0.1):
        function = mi.Potts(costs.table(()), equal=costs.table(()))
        both.add(pair, function if rng.random() < 0.8 else function.table(tuple(both.model.label_counts[pair])))
    return both, None


def wide_multicut(seed):
    """With Potts functions of three and four variables, and tables with a cost for each partition."""
    rng = np.random.default_rng([seed, 3])
    costs, count = Costs(rng), int(rng.integers(4, 7))
    both = Both([count] * count)
    for pair in random_pairs(rng, count, 0.5):
        both.add(pair, mi.Potts(costs.table(()), equal=costs.table(())))
    for _ in range(rng.integers(1, 5)):
        scope = rng.choice(count, rng.integers(3, 5), replace=False)
        labels = np.indices([count] * len(scope))
        pattern = sum((labels[i] == labels[j]) << i * (i - 1) // 2 + j for i in range(len(scope)) for j in range(i))
        both.add(
            scope,
            costs.table((64,))[pattern] if rng.random() < 0.5 else mi.Potts(costs.table(()), equal=costs.table(())),
        )
    return both, None


def optimum_and_margin(both, evidence):
    """The margin is for the rounding of sums of the costs that an optimum has."""
    optimum = both.plain.optimum(evidence)
    sizes = [np.abs(table[table < np.inf]) for _, table in both.plain.factors]
    usual = np.concatenate([np.zeros(1), *sizes])
    usual = np.quantile(usual[usual > 0], 0.3) if usual.any() else 0.0
    return optimum, 1e-12 * (len(sizes) * usual + abs(optimum)) if optimum < np.inf else 0.0


def solved(both, evidence, solver, exact=False, **options):
    """The result, after checking all that it claims."""
    result = mi.solve(both.model, solver, evidence=evidence, threads=1, **options)
    optimum, margin = optimum_and_margin(both, evidence)
    assert claims.highest_bound(result) <= optimum + margin, "a false bound"
    assert result.status != "infeasible" or optimum == np.inf, "a false claim of infeasibility"
    assert result.energy >= optimum - margin
    if result.status == "optimal":
        floor = sum(float(table.min()) for _, table in both.plain.factors)
        assert result.energy - optimum <= 1e-6 * (optimum - floor) + 2 * margin, "a false proof"
    # Where huge costs cancel, `optimal` asks for a gap below their rounding.
    is_provable = margin <= 1e-6 * max(1, abs(optimum))
    assert (
        not exact or result.status in ("optimal", "infeasible") or (not is_provable and result.gap <= 100 * margin)
    ), "no proof"
    return result


def nothing(*_, **__):
    return iter(())


BOUNDING_METHODS = [path for path in METHODS if issubclass(method_class(path), BoundingMethod)]


@contextmanager
def only(path):
    """`auto` with no other way to a proof than message passing and this method."""
    others = ("components:", "elimination:", "local_search:", *(other for other in BOUNDING_METHODS if other != path))
    with (
        patch("mapinterop_solvers._presolve.reduced.ReducedModel.presolve", nothing),
        patch.object(maxsat, "is_like_clauses", lambda _: True),
        patch.object(dual, "_TRWS_ITERATIONS", 0),
        patch.multiple(
            schedule,
            METHODS=[method for method in METHODS if not method.startswith(others)],
            FIRST_ROUND_NS=1e6,
            PATIENCE_NS=8e6,
        ),
    ):
        yield


def check_persistent(seed):
    both, evidence = frustrated(seed, binary=True)
    result, (optimum, margin) = solved(both, evidence, "qpbo"), optimum_and_margin(both, evidence)
    fixed = {variable: result.labeling[variable] for variable in np.flatnonzero(result.persistent)}
    assert both.plain.optimum({**fixed, **(evidence or {})}) <= optimum + margin, "false persistent labels"
    return result


def check_moves(seed):
    (both, evidence), rng = frustrated(seed), np.random.default_rng(seed)
    one, other = (rng.integers(both.model.label_counts) for _ in range(2))
    for solver in ("expansion", "swap"):
        assert solved(both, None, solver, start=one).energy <= both.model.energy(one)
    result = solved(both, None, "fusion", start=one, proposals=other)
    assert result.energy <= min(both.model.energy(one), both.model.energy(other))
    return solved(both, evidence, "fusion", proposals=[one, other])


def check_auto(seed):
    with only(BOUNDING_METHODS[seed % len(BOUNDING_METHODS)]):
        return solved(*frustrated(seed), "auto", seed=seed, max_iterations=60)


CHECKS = {
    "graphcut": lambda seed: solved(*submodular(seed), "graphcut", exact=True),
    "qpbo": check_persistent,
    "moves": check_moves,
    "multicut": lambda seed: solved(*multicut(seed), "multicut", exact=True),
    "hyperedges": lambda seed: solved(*wide_multicut(seed), "multicut", exact=True),
    "tighten": lambda seed: solved(*frustrated(seed), "tighten", max_iterations=2),
    "ilp": lambda seed: solved(*frustrated(seed), "ilp", exact=True),
    "lp": lambda seed: solved(*frustrated(seed), "ilp", relaxed=True),
    "maxsat": lambda seed: solved(*frustrated(seed), "maxsat", max_iterations=10),
    "structures": lambda seed: solved(*(submodular, multicut)[seed % 2](seed), "auto", exact=True),
    "bounding methods": check_auto,
    "auto": lambda seed: solved(*frustrated(seed), "auto", exact=True),
}


def main(count, first=0, *names):
    warnings.simplefilter("error")
    claims.watch(pytest.MonkeyPatch())
    failures = 0
    for name in names or CHECKS:
        outcomes = Counter()
        for seed in range(int(first), int(first) + int(count)):
            try:
                outcomes[str(CHECKS[name](seed).status)] += 1
            except Exception as error:
                outcomes["FAILED"] += 1
                print(f"{name}, seed {seed}: {error!r:.200}", flush=True)
        print(name, dict(outcomes), flush=True)
        failures += outcomes["FAILED"]
    sys.exit(failures > 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
