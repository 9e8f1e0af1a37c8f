"""The message-passing solvers do what the literature says they do."""

import itertools
import shutil
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop_solvers._schedules import nodes
from rules import Reparametrised
from truth import ROOT, RULES, Plain, lp_optimum, random_model, seeds

# These are the rules that `Reparametrised` has in plain NumPy.
REFERENCE_RULES = ["mplp++", "mplp", "msd", "trws", "uniform"]
SHAPES = [{"order": 2}, {"order": 4}, {"order": 2, "wide": True}, {"order": 3, "wide": True}]


def run(model, rule, iterations, **options):
    options = {"schedule": "input", "dtype": "float64", "tolerance": 0, "max_iterations": iterations, **options}
    return mi.solve(model, "mplp", uniform=True, **options) if rule == "uniform" else mi.solve(model, rule, **options)


@pytest.mark.parametrize(
    ("unaries", "expected"), [([[4, 0], [2, 0]], [[2.5, 2.5], [3.5, 2.5]]), ([[0, 0], [0, 0]], [[0, 4], [0, 1]])]
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_papers_worked_example(unaries, expected, dtype):
    model = mi.FactorGraph([2, 2])
    model.add_factors([0, 1], unaries)
    model.add_factor((0, 1), [[0, 1], [7, 5]])
    result = mi.solve(model, "mplp++", max_iterations=1, dtype=dtype)
    np.testing.assert_allclose(result.unaries, expected, atol=1e-6)
    assert result.status == "optimal"


@pytest.mark.parametrize("shape", SHAPES, ids=["pairs", "cliques", "wide_pairs", "wide_cliques"])
@pytest.mark.parametrize("rule", REFERENCE_RULES)
@settings(max_examples=20)
@given(seed=seeds)
def test_each_solver_follows_its_rule_and_the_bound_never_falls(rule, shape, seed):
    """Each shape takes another variant of the rule's kernel, so one case compiles only one."""
    plain = random_model(seed, tidy=True, **shape)
    result, state = run(plain.graph(), rule, 6), Reparametrised(plain)
    bounds = [state.bound()] + [state.iterate(rule) for _ in range(result.iterations)]
    np.testing.assert_allclose(result.trace.bound, bounds[1:], rtol=1e-9, atol=1e-9)
    assert (np.diff(bounds) >= -1e-9).all()


@given(seeds, st.sampled_from(SHAPES))
def test_handshake_dominates_mplp_which_dominates_uniform(seed, shape):
    model = random_model(seed, tidy=True, **shape).graph()
    handshake, mplp, uniform = (run(model, rule, 1).bound for rule in ("mplp++", "mplp", "uniform"))
    assert handshake + 1e-9 >= mplp >= uniform - 1e-9


def without_fixed_variables(plain):
    """Slice out variables with one arc-consistent label, and merge factors that then have the same variables.

    The solvers do so too, and the merged factors have a tighter relaxation than the model as it was given.
    """
    allowed = [np.ones(count, bool) for count in plain.counts]
    for _ in range(sum(plain.counts)):
        for scope, table in plain.factors:
            labels = np.argwhere(table < np.inf)
            labels = labels[np.all([allowed[v][labels[:, axis]] for axis, v in enumerate(scope)], axis=0)]
            for axis, v in enumerate(scope):
                allowed[v] &= np.isin(np.arange(plain.counts[v]), labels[:, axis])
    counts = [int(mask.sum()) for mask in allowed]
    merged = {}
    for scope, table in plain.factors:
        table = table[np.ix_(*(allowed[v] for v in scope))].transpose(np.argsort(scope))
        free = tuple(v for v in sorted(scope) if counts[v] > 1)
        merged[free] = merged.get(free, 0) + table.reshape([counts[v] for v in free])
    return Plain(counts, [(scope, np.asarray(table)) for scope, table in merged.items()])


@settings(max_examples=25)
@example(801, {"order": 4}, 0.1)  # Here the merging matters.
@given(seeds, st.sampled_from(SHAPES[:3]), st.sampled_from([0, 0.1]))
def test_no_bound_exceeds_the_lp_optimum(seed, shape, forbidden):
    plain = random_model(seed, tidy=True, forbidden=forbidden, **shape)
    if plain.optimum() < np.inf:  # or else search may prove more than the relaxation can
        relaxed = lp_optimum(without_fixed_variables(plain))
        for solver in RULES:
            assert mi.solve(plain.graph(), solver, max_iterations=300).bound <= relaxed + 1e-7


@given(seeds)
def test_trws_is_exact_on_chains_after_one_iteration(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(5, 40, 30)
    model, best = mi.FactorGraph(counts), np.zeros(counts[0])
    for v in range(29):
        table = rng.normal(size=counts[v : v + 2])
        model.add_factor((v, v + 1), table)
        best = (best[:, None] + table).min(axis=0)
    result = run(model, "trws", 1)
    assert (result.bound, result.energy) == pytest.approx((best.min(), best.min()))


@pytest.mark.skipif(not shutil.which("gcc"), reason="the baseline needs gcc")
@pytest.mark.parametrize("threads", [1, 2])
def test_trws_gives_the_baselines_bound_at_each_iteration(monkeypatch, threads):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import yardstick
    from common import as_graph

    for plain in (
        yardstick.pose(90),
        yardstick.pose(200, 0.05),
        yardstick.rotamers(12, 150),
        yardstick.rotamers(30, 2),
    ):
        result = run(as_graph(plain), "trws", 15, threads=threads)
        np.testing.assert_allclose(result.trace.bound, yardstick.baseline_trws(plain, result.iterations)[1], rtol=1e-9)


@pytest.mark.parametrize("counts", [(17, 24, 25, 32, 21), (91, 130, 97), (70_000, 3, 2)], ids=str)
@pytest.mark.parametrize("rule", ["mplp++", "mplp", "trws"])
def test_the_paths_for_two_vectors_large_tables_and_very_many_labels(rule, counts):
    rng, plain = np.random.default_rng(0), Plain(list(counts))
    for v, count in enumerate(counts):
        plain.add((v,), np.where(np.arange(count) == 5, np.inf, rng.random(count)))
    for u, v in itertools.combinations(range(len(counts)), 2):
        plain.add((u, v), 5 * rng.random((counts[u], counts[v])))
    allowed = [np.flatnonzero(np.arange(count) != 5) for count in counts]
    tables = [(scope, table[np.ix_(*(allowed[v] for v in scope))]) for scope, table in plain.factors]
    state = Reparametrised(Plain(list(map(len, allowed)), tables))
    bounds = [state.iterate(rule) for _ in range(3)]
    for dtype, margin in (("float64", 1e-9), ("float32", 1e-4)):
        found = run(plain.graph(), rule, 3, dtype=dtype).trace.bound
        np.testing.assert_allclose(found, bounds[: len(found)], atol=margin)


FUNCTIONS = [
    mi.Potts(0.7),
    mi.Potts(-0.7, equal=0.2),
    mi.Potts(1, equal=np.inf),
    mi.TruncatedLinear(0.3, 2.5),
    mi.TruncatedLinear(-0.3, 4),
    mi.TruncatedLinear(0.01),
    mi.TruncatedLinear(0.02, 55.5),
    mi.TruncatedLinear(-0.01),
    mi.TruncatedLinear(1, -1),
    mi.TruncatedQuadratic(0.1, 10),
    mi.TruncatedQuadratic(-0.1, 30),
    mi.TruncatedQuadratic(0.001),
    mi.TruncatedQuadratic(0.001, 3000),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
@pytest.mark.parametrize("written_out", [False, True])
def test_fast_paths_equal_their_tables(function, written_out):
    rng = np.random.default_rng(0)
    plain, model = Plain([90, 70, 17, 100, 3, 17]), mi.FactorGraph([90, 70, 17, 100, 3, 17])
    for v, count in enumerate(plain.counts):
        plain.add((v,), rng.random(count))
        model.add_factor(*plain.factors[-1])
    for scope in [(0, 1), (1, 2), (3, 2), (0, 3), (1, 3), (4, 0), (2, 4), (2, 5)]:
        plain.add(scope, function.table(tuple(plain.counts[v] for v in scope)))
        model.add_factor(scope, plain.factors[-1][1] if written_out else function)
    for rule in RULES:
        with np.errstate(invalid="ignore"):
            state = Reparametrised(plain)
            bounds = [state.iterate(rule) for _ in range(3)]
        for dtype, margin in (("float64", 1e-9), ("float32", 1e-4)):
            found = run(model, rule, 3, dtype=dtype).trace.bound
            np.testing.assert_allclose(found, bounds[: len(found)], atol=margin)
            assert (found <= max(bounds) + margin).all()


@given(seeds, st.lists(st.sampled_from([1, 2, 16, 17, 40]), min_size=2, max_size=2))
def test_a_repulsive_potts_message_with_ties_and_forbidden_labels(seed, counts):
    rng, counts = np.random.default_rng(seed), [counts[0], 40, counts[1]]
    model, plain = mi.FactorGraph(counts), Plain(counts)
    for v, count in enumerate(counts):
        unary = rng.choice([np.inf, 5, 6], count)
        unary[rng.choice([0, count - 1, min(16, count - 1)], 2)] = rng.integers(2, size=2)
        model.add_factor((v,), unary)
        plain.add((v,), unary)
    for scope in [(0, 1), (2, 1)]:
        model.add_factor(scope, mi.Potts(-8.0))
        plain.add(scope, model.table(-1))
    assert run(model, "trws", 1).bound == pytest.approx(plain.optimum())


@given(seeds, st.sampled_from([-1.0, 0.5, 3.0]))
def test_potts_cliques_equal_their_tables(seed, weight):
    plain = random_model(seed, tidy=True, variables=5)
    model = plain.graph()
    for scope in ((3, 0, 1), (0, 1, 2, 4)):
        model.add_factor(scope, mi.Potts(weight, equal=0.25))
        plain.add(scope, model.table(-1))
    for rule in RULES:
        np.testing.assert_allclose(run(model, rule, 1).bound, Reparametrised(plain).iterate(rule), atol=1e-9)


@pytest.mark.parametrize("schedule", ["greedy", "round-robin", "exact"])
def test_matchings_are_matchings_and_give_the_sequential_result(schedule):
    from mapinterop_solvers._models.problem import Problem
    from mapinterop_solvers._schedules.matchings import factor_levels

    model = mi.generate.pose(10, dtype="float64")
    levels = factor_levels(Problem(model.arrays).lowered(), schedule)
    plain = Plain([13] * 10, [(model.scope(f), model.table(f)) for f in (*range(10), *(10 + np.argsort(levels)))])
    for level in set(levels):
        ends = [v for f in np.flatnonzero(levels == level) for v in model.scope(10 + f)]
        assert len(ends) == len(set(ends))
    assert np.count_nonzero(levels == 0) == 5
    assert run(model, "mplp++", 1, schedule=schedule).bound == pytest.approx(Reparametrised(plain).iterate("mplp++"))


def test_repeated_tables_and_written_out_distance_functions_are_stored_once():
    from mapinterop.plugin import Settings

    model, table = mi.FactorGraph([40] * 30), np.random.default_rng(0).random((40, 40))
    for v in range(28):
        model.add_factor((v, v + 1), table)
        model.add_factor((v, v + 2), mi.TruncatedLinear(0.3, 3).table((40, 40)))
    solver = mi.solvers["trws"](model, Settings(device="cpu", threads=1, dtype=None, seed=0))
    solver.close()
    assert len(solver._packing.packed.tables) < 1600 + 300


@pytest.mark.parametrize("solver", ["trws", "msd"])
def test_threads_that_collect_from_afar_change_nothing(monkeypatch, solver):
    rng, count, staged = np.random.default_rng(0), 1500, []
    model, later = mi.FactorGraph([20] * count), np.arange(1, count)
    for earlier in (later - 1, *(rng.integers(later) for _ in range(3))):  # a chain, so every wavefront is one node
        model.add_factors(np.column_stack([earlier, later]), rng.random((count - 1, 20, 20), np.float32))
    by_lag = nodes.by_lag
    monkeypatch.setattr(nodes, "by_lag", lambda *arguments: staged.append(by_lag(*arguments)) or staged[-1])
    monkeypatch.setattr(nodes, "team_size", lambda total, span, threads: threads)
    one, two = (mi.solve(model, solver, threads=threads, max_iterations=6) for threads in (1, 2))
    assert len(staged[0].waits) > 20
    assert one.trace.bound.tolist() == two.trace.bound.tolist()


@pytest.mark.parametrize("threads", [2, 5])
@pytest.mark.parametrize("cliques", [False, True])
@pytest.mark.parametrize(
    ("solver", "options"), [("trws", {}), ("trws", {"one_sweep": True}), ("msd", {}), ("bp", {"sequential": True})]
)
def test_a_pipeline_of_strips_changes_nothing(monkeypatch, solver, options, cliques, threads):
    rng, model, pipelines = np.random.default_rng(0), mi.generate.grid(70, 70, 4), []
    corners = 70 * rng.integers(68, size=900) + rng.integers(1, 68, 900)
    model.add_factors(np.column_stack([corners + 139, corners]), rng.random((900, 4, 4)))
    if cliques:
        model.add_factors(np.column_stack([corners + 71, corners, corners + 2]), mi.Potts(0.3))
    by_strips = nodes.by_strips
    monkeypatch.setattr(nodes, "by_strips", lambda *given: pipelines.append(by_strips(*given)) or pipelines[-1])
    monkeypatch.setattr(nodes, "_SHORTEST_PIPELINE_NS", 0)
    monkeypatch.setattr(nodes, "_sooner", lambda sweeps, others: others)
    monkeypatch.setattr(nodes, "_LITTLE_GAIN_SHARE", np.inf)
    monkeypatch.setattr(nodes, "team_size", lambda total, span, threads: threads)
    one, many = (mi.solve(model, solver, threads=count, max_iterations=6, **options) for count in (1, threads))
    assert one.trace.bound.tolist() == many.trace.bound.tolist()
    assert one._state.messages.tobytes() == many._state.messages.tobytes()
    # Threads may happen to run in the right order, so the order that the waits enforce is checked too.
    node_of = np.argsort(many._state.variables)
    scopes = [sorted(node_of[list(model.scope(f))]) for f in range(model.num_factors)]
    pairs = np.array([pair for scope in scopes for pair in itertools.combinations(scope, 2)]).T
    for tasks, (earlier, later) in zip(pipelines, (pairs, pairs[::-1]), strict=solver != "msd"):
        count = len(tasks.waits)
        task_of = np.repeat(np.arange(count), np.diff(tasks.cuts))[np.argsort(tasks.visits["node"])]
        follows = np.eye(count, dtype=bool)
        for task, awaited in enumerate(tasks.waits):
            follows[task] |= follows[awaited].any(axis=0)
        assert follows[task_of[later], task_of[earlier]].all()
        assert not np.triu(follows, 1).any()
        assert not (follows | follows.T).all(), "some tasks can run at once"
