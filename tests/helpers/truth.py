"""Random models, and answers for them that owe nothing to the code under test."""

import importlib
import json
import math
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies

import mapinterop as mi
from claims import highest_bound
from mapinterop_solvers._dual.ascent import DualAscent

ROOT = Path(__file__).parents[2]
OPENGM = ROOT / "tests" / "data" / "opengm"
CASES, TINY = ROOT / "tests" / "data" / "cases", ROOT / "tests" / "data" / "tiny"
PUBLIC = Path(os.environ.get("MAPINTEROP_DATA", ROOT.parent / "shared" / "data"))

# Solvers come from the registry, so that a new one is tested without being listed. The lists here only excuse some.
WITHOUT_BOUNDS = ["icm", "expansion", "swap", "fusion", "bp", "flip", "anneal", "lns", "persistency"]
# These take only some models, or need an option or another package. They have tests of their own.
SPECIAL_SOLVERS = ["brute", "graphcut", "kbest", "multicut", "qpbo", "toulbar2"]
BUILT_IN_SOLVERS = [name for name in mi.solvers if name not in SPECIAL_SOLVERS]


def message_passing_rules():
    """List the registered rules that raise a bound. `soft` is mplp++ with a temperature, and is tested apart."""
    return [
        name
        for name in mi.solvers
        if issubclass(mi.solvers[name], DualAscent) and name not in (*WITHOUT_BOUNDS, "soft")
    ]


RULES = message_passing_rules()


def _generators(name):
    """Load a module of models that the benchmarks use too."""
    with mock.patch.object(sys, "path", [str(ROOT / "benchmarks"), *sys.path]):
        return importlib.import_module(name)


awkward = _generators("awkward")
components = _generators("components")
families = _generators("families")
family_models = _generators("family_models")
hazards = _generators("hazards")
rule_problems = _generators("rule_problems")

needs_public_data = pytest.mark.skipif(
    not PUBLIC.is_dir(), reason="the public instances are absent; set MAPINTEROP_DATA"
)
seeds = strategies.integers(0, 2**32 - 1)


def references(pairwise=False):
    path = PUBLIC / "uai" / "reference.json"
    entries = json.loads(path.read_text()) if path.exists() else []
    return [
        pytest.param(entry, id=entry["file"].split(".uai")[0] + ("+evidence" if entry["evidence"] else ""))
        for entry in entries
        if entry["max_order"] == 2 or not pairwise
    ]


def load_reference(entry):
    evidence = entry["evidence"] and mi.read_evidence(PUBLIC / "uai" / entry["evidence"])
    return mi.read(PUBLIC / "uai" / entry["file"]), evidence


@dataclass
class Plain:
    """A model as a list of scopes and tables."""

    counts: list
    factors: list = field(default_factory=list)

    def add(self, scope, table):
        self.factors.append((tuple(int(v) for v in scope), np.asarray(table)))

    def graph(self):
        model = mi.FactorGraph(self.counts)
        for scope, table in self.factors:
            model.add_factor(scope, table)
        return model

    def energy(self, labeling):
        return sum(float(table[tuple(labeling[v] for v in scope)]) for scope, table in self.factors)

    def energies(self):
        grid = np.indices(self.counts, sparse=True)
        return sum(
            (table[tuple(grid[v] for v in scope)].astype(float) for scope, table in self.factors), np.zeros(self.counts)
        )

    def optimum(self, evidence=None):
        return self.energies()[tuple((evidence or {}).get(v, slice(None)) for v in range(len(self.counts)))].min()


def all_energies(model):
    return Plain(model.label_counts, [(model.scope(f), model.table(f)) for f in range(model.num_factors)]).energies()


def random_model(seed, *, wide=False, order=2, forbidden=0.0, variables=None, tidy=False):
    """Small enough for brute force. A tidy model has no repeated scopes or single labels; others have ties too."""
    rng = np.random.default_rng(seed)
    count = variables or int(rng.integers(3, 5) if wide else rng.integers(3, 8))
    counts = rng.integers(2 if tidy else 1, 20 if wide else 5, count).tolist()
    counts[0] = max(counts[0], 5) if wide else counts[0]
    plain, whole_numbers = Plain(counts), not tidy and rng.random() < 0.3
    scopes = [(v,) for v in range(count) if tidy or rng.random() < 0.8]
    scopes += [
        rng.choice(count, rng.integers(2 if tidy else 0, min(order, count) + 1), replace=False)
        for _ in range(3 * count)
    ]
    if tidy:
        scopes = list({frozenset(scope): scope for scope in scopes}.values())
    for scope in scopes:
        shape = [counts[v] for v in scope]
        table = rng.integers(-2, 3, shape).astype(float) if whole_numbers else rng.normal(size=shape)
        plain.add(scope, np.where(rng.random(shape) < (forbidden if table.size > 1 else 0), np.inf, table))
    return plain


@dataclass
class Weighted(mi.Function):
    scale: float
    offset: float

    def costs(self, labels):
        return self.scale * (np.abs(labels.sum(axis=1) - 3.0) + self.offset)


def varied_model(seed, scale=1.0, offset=0.0, constant=0.0, costs_seed=0):
    """Tables, formulas, repeated pairs and forbidden entries; as a model, and written out for brute force."""
    shapes, rng = np.random.default_rng(seed), np.random.default_rng([seed, costs_seed])
    counts = shapes.integers(1, 6, shapes.integers(3, 7)).tolist()
    model, plain, forbidden = mi.FactorGraph(counts), Plain(counts), shapes.choice([0, 0.1])
    for _ in range(3 * len(counts)):
        kind, weight = shapes.choice(7), scale * rng.normal()
        scope = shapes.choice(len(counts), 2 if kind in (1, 2) else shapes.integers(1, 4), replace=False)
        shape = tuple(counts[v] for v in scope)
        formulas = [
            mi.Potts(weight + scale * offset, equal=scale * offset),
            mi.TruncatedLinear(weight, shapes.choice([1.5, 2, np.inf])),
            mi.TruncatedQuadratic(weight, shapes.choice([2, np.inf])),
            Weighted(weight, offset),
        ]
        table = np.where(rng.random(shape) < forbidden * (math.prod(shape) > 1), np.inf, rng.normal(size=shape))
        model.add_factor(scope, formulas[kind] if kind < 4 else scale * (table + offset))
        plain.add(scope, model.table(-1))
    model.add_factor((), scale * constant)
    return model, plain


def chain_with_a_knot(seed):
    """A frustrated triangle on a long chain that settles at once. Elimination finds its optimum."""
    rng, model = np.random.default_rng(seed), mi.FactorGraph([13] * 40)
    offset = rng.choice([0, 1000])
    for v in range(40):
        model.add_factor((v,), rng.normal(size=13) * (0.01 if v < 3 else 3) + offset)
    for pair in [(0, 1), (1, 2), (0, 2)]:
        model.add_factor(pair, rng.random((13, 13)) + 4 * np.equal.outer(np.arange(13) % 2, np.arange(13) % 2))
    for v in range(2, 39):
        model.add_factor((v, v + 1), np.where(rng.random((13, 13)) < 0.05, np.inf, rng.normal(size=(13, 13))))
    return model


def near_potts_grid(side, labels=21):
    """As in learned segmentation models: each table has a low diagonal, and little spread elsewhere."""
    rng, model = np.random.default_rng(0), mi.FactorGraph([labels] * side**2)
    pixels = np.arange(side**2).reshape(side, side)
    model.add_factors(pixels.ravel(), rng.uniform(0, 12, (side**2, labels)))
    for first, second in ((pixels[1:], pixels[:-1]), (pixels[:, 1:], pixels[:, :-1])):
        tables = 0.1 * rng.random((first.size, labels, labels)) + (1 - np.eye(labels))
        model.add_factors(np.column_stack([first.ravel(), second.ravel()]), tables)
    return model


def assert_sound(result, plain, evidence=None):
    """Everything that a result claims is true."""
    optimum = plain.optimum(evidence)
    margin = 1e-12 * max(1, abs(optimum)) if np.isfinite(optimum) else 0
    assert all(result.labeling[v] == label for v, label in (evidence or {}).items())
    assert result.energy == pytest.approx(plain.energy(result.labeling), rel=1e-12, abs=1e-12)
    assert highest_bound(result) <= optimum + margin, "a false bound"
    assert optimum <= result.energy + margin
    assert result.status != "infeasible" or optimum == np.inf
    assert result.status != "optimal" or result.energy - optimum <= 1e-6 * max(1, abs(optimum))


def lp_optimum(plain):
    """The local polytope relaxation, by HiGHS."""
    from scipy import optimize, sparse

    costs = [np.zeros(n) for n in plain.counts] + [table.ravel() for _, table in plain.factors]
    starts = np.cumsum([0, *map(len, costs)])
    rows, totals = [], []
    for block in range(len(costs)):
        rows.append(dict.fromkeys(range(starts[block], starts[block + 1]), 1))
        totals.append(1)
    for index, (scope, table) in enumerate(plain.factors):
        cells = starts[len(plain.counts) + index] + np.arange(table.size).reshape(table.shape)
        for axis, v in enumerate(scope):
            for label in range(plain.counts[v]):
                rows.append({**dict.fromkeys(np.ravel(cells.take(label, axis)), 1), starts[v] + label: -1})
                totals.append(0)
    entries = [(value, row, column) for row, terms in enumerate(rows) for column, value in terms.items()]
    values, *places = zip(*entries, strict=True)
    objective = np.concatenate(costs)
    limits = [(0, 0 if np.isinf(cost) else 1) for cost in objective]
    answer = optimize.linprog(
        np.where(np.isinf(objective), 0, objective), A_eq=sparse.coo_array((values, places)), b_eq=totals, bounds=limits
    )
    assert answer.status in (0, 2)
    return answer.fun if answer.status == 0 else np.inf
