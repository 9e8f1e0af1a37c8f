"""Small models of the structures that have a specialist, and ways to run one."""

from contextlib import contextmanager
from math import inf
from unittest.mock import patch

import numpy as np

import mapinterop as mi
from mapinterop_solvers._auto import growing_region, schedule
from mapinterop_solvers._auto.methods import METHODS, combilp, specialists
from mapinterop_solvers._models.graphs import WeightedGraph
from mapinterop_solvers._primal.slices import advance
from truth import Plain, awkward


def finished(work):
    """Run a generator to its end, and give what it returns."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


def searched(specialist, milliseconds):
    advance(specialist.work.run(1e6 * milliseconds), inf)
    return specialist.best


def signed_graph(seed, nodes, density=None):
    """Half of these have whole weights, and so ties."""
    rng = np.random.default_rng(seed)
    pairs = np.column_stack(np.triu_indices(nodes, 1))
    ends = pairs[rng.random(len(pairs)) < (density or rng.uniform(0.2, 1))]
    weights = rng.choice([-2.0, -1.0, 1.0, 2.0, 3.0], len(ends)) if seed % 2 else rng.normal(0.2, size=len(ends))
    return WeightedGraph(nodes, ends, weights)


def partitions(nodes):
    """List every partition, as restricted growth strings."""
    rows = [[0]]
    for _ in range(1, nodes):
        rows = [[*row, part] for row in rows for part in range(max(row) + 2)]
    return np.array(rows)


def cut_weights(graph, rows):
    return (rows[:, graph.ends[:, 0]] != rows[:, graph.ends[:, 1]]) @ graph.weights


def spin_glass(side, seed=0, field=0.1):
    rng = np.random.default_rng(seed)
    pairs = awkward.grid_pairs(side)
    model = mi.FactorGraph([2] * side**2)
    model.add_factors(range(side**2), field * rng.normal(size=(side**2, 2)))
    model.add_factors(pairs, mi.Potts(rng.normal(size=len(pairs))))
    return model


def planted_independent_set(groups=20, size=8, seed=0):
    """Model RB: one node of each clique is in no other conflict with the rest of those. The optimum is `-groups`."""
    rng = np.random.default_rng(seed)
    first, second = np.triu_indices(groups * size, 1)
    is_planted = (first % size == 0) & (second % size == 0)
    is_edge = (first // size == second // size) | ((rng.random(len(first)) < 0.17) & ~is_planted)
    model = mi.FactorGraph([2] * groups * size)
    model.add_factors(range(groups * size), np.array([0.0, -1.0]))
    model.add_factors(np.column_stack([first, second])[is_edge], np.array([[0, 0], [0, inf]]))
    return model


def packing(seed):
    """Variables with an idle label in any place, hard or dear conflicts, and costs moved between the factors."""
    rng = np.random.default_rng(seed)
    plain = Plain(rng.integers(2, 4, 7).tolist())
    idle = rng.integers(plain.counts)
    penalty = rng.choice([inf, 50])
    for variable, count in enumerate(plain.counts):
        plain.add((variable,), np.where(np.arange(count) == idle[variable], 0, -rng.uniform(1, 5, count)))
    for pair in np.column_stack(np.triu_indices(7, 1)):
        table = np.where(rng.random([plain.counts[v] for v in pair]) < 0.4, penalty, 0.0)
        table[idle[pair[0]]] = 0
        table[:, idle[pair[1]]] = 0
        plain.add(pair, table + rng.normal() + 0.05 * rng.random(table.shape[1]))
    return plain


def frequencies(seed=0, cells=4, links=6, labels=12):
    """Cliques of interfering links in a chain. Each link has a twin that is tied to it. The optimum is 0."""
    rng = np.random.default_rng(seed)
    count = cells * (links - 1) + 1
    planted = rng.integers(labels, size=count)
    distances = np.abs(np.subtract.outer(np.arange(labels), np.arange(labels)))
    model = mi.FactorGraph([labels] * 2 * count)
    shifted = (np.arange(labels) + labels // 2) % labels
    for link in range(count):
        model.add_factor((link, count + link), np.where(shifted[:, None] == np.arange(labels), 0, inf))
    for cell in range(cells):
        for u, v in cell * (links - 1) + np.column_stack(np.triu_indices(links, 1)):
            table = rng.choice([1.0, 10.0, 100.0]) * (distances < distances[planted[u], planted[v]])
            model.add_factor((u, count + v), table[:, shifted])
    return model


def image(side, labels, seed, forbids=False):
    """A noisy grid of formulas and tables, with a few repulsive pairs, so that its relaxation is loose in places."""
    rng = np.random.default_rng(seed)
    pairs = awkward.grid_pairs(side)
    kinds = rng.choice(4, len(pairs), p=[0.4, 0.4, 0.1, 0.1])
    unaries = rng.random((side**2, labels))
    if forbids:
        unaries[:, 1:][rng.random((side**2, labels - 1)) < 0.1] = inf
    model = mi.FactorGraph([labels] * side**2)
    model.add_factors(range(side**2), unaries)
    model.add_factors(pairs[kinds == 0], mi.Potts(0.5))
    model.add_factors(pairs[kinds == 1], mi.TruncatedLinear(0.3, 2))
    model.add_factors(pairs[kinds == 2], mi.Potts(-1.0))
    model.add_factors(pairs[kinds == 3][:, ::-1], rng.random((np.count_nonzero(kinds == 3), labels, labels)))
    return model


@contextmanager
def _with_only(*prefixes):
    with patch.object(schedule, "METHODS", [path for path in METHODS if path.startswith(prefixes)]):
        yield


@contextmanager
def specialists_alone():
    """`auto` with presolve, message passing and the specialists from the start, and no other way to a labeling."""
    with (
        _with_only("presolve:FirstLabeling", "presolve:Presolve", "message_passing:", "specialists:"),
        patch.multiple(specialists, _STARTING_NS=0, _HELPING_FROM_NS=0),
        patch("mapinterop_solvers._auto.context.Context.update_searchers"),
    ):
        yield


@contextmanager
def combilp_at_any_size():
    """The outer `auto` has only message passing and CombiLP. The one that solves a region has all its methods."""
    outer = ["combilp:CombiLP", "message_passing:MessagePassing"]
    inner = [path for path in METHODS if path != "combilp:CombiLP"]
    solve = growing_region.GrowingRegion._solve

    def with_inner_methods(self, is_open):
        with patch.object(schedule, "METHODS", inner):
            finished(solve(self, is_open))
        yield 0.0

    with (
        patch.multiple(schedule, METHODS=outer, FIRST_ROUND_NS=1e5),
        patch.multiple(combilp, _LEAST_VARIABLES=0, _NEAR_SHARE=inf),
        patch.multiple(growing_region, _LARGEST_SHARE=1.0, _RINGS=1),
        patch.object(growing_region.GrowingRegion, "_solve", with_inner_methods),
    ):
        yield
