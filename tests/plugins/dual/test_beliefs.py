"""Belief propagation, against brute force on forests and against the textbook's updates on loops."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mapinterop as mi
from truth import Plain, assert_sound, random_model, seeds


def forest(seed):
    """In a random order, with cliques, formulas, repeated pairs, ties and forbidden entries."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 5, rng.integers(1, 8)).tolist()
    counts[0] += 16 * (rng.random() < 0.2)
    model, plain, order, joined = mi.FactorGraph(counts), Plain(counts), rng.permutation(len(counts)).tolist(), 1
    scopes, forbidden, is_whole = [(), *((v,) for v in order)], rng.choice([0, 0.15]), rng.random() < 0.5
    while joined < len(counts):
        new = order[joined : joined + rng.integers(1, 4)]
        scopes += [rng.permutation([order[rng.integers(joined)], *new])] * (rng.integers(3) if len(new) == 1 else 1)
        joined += len(new)
    for scope in scopes:
        shape = [counts[v] for v in scope]
        table = rng.integers(3, size=shape) if is_whole else rng.normal(size=shape)
        table = np.where(rng.random(shape) < forbidden * (np.size(table) > 1), np.inf, table)
        is_formula = len(scope) > 2 and rng.random() < 0.4
        model.add_factor(scope, mi.Potts(float(rng.integers(-2, 3))) if is_formula else table)
        plain.add(scope, model.table(-1))
    return model, plain


def min_marginal(energies, scope):
    table = energies.min(axis=tuple(set(range(energies.ndim)) - set(scope)))
    return (table - table.min()).transpose(np.argsort(np.argsort(scope)))


@given(seeds, st.booleans(), st.booleans())
def test_one_iteration_is_exact_on_a_forest(seed, reweighted, sequential):
    model, plain = forest(seed)
    result = mi.solve(model, "bp", max_iterations=1, reweighted=reweighted, sequential=sequential)
    assert_sound(result, plain)
    assert result.status == ("optimal" if plain.optimum() < np.inf else "infeasible")
    if result.status == "optimal":
        result, energies = pickle.loads(pickle.dumps(result)), plain.energies()
        for variable, found in enumerate(result.unaries):
            np.testing.assert_allclose(found, min_marginal(energies, [variable]), atol=1e-9)
        for factor in range(model.num_factors):
            np.testing.assert_allclose(
                result.min_marginals(factor), min_marginal(energies, model.scope(factor)), atol=1e-9
            )


def textbook(plain, iterations, damping, weight):
    """All messages at once, with each factor's costs divided by the weight (Wainwright et al., 2005)."""
    wide = [(scope, table) for scope, table in plain.factors if len(scope) > 1]
    messages = [[np.zeros(plain.counts[v]) for v in scope] for scope, _ in wide]
    for _ in range(iterations + 1):
        beliefs = [sum(table for scope, table in plain.factors if scope == (v,)) for v in range(len(plain.counts))]
        for (scope, _), own in zip(wide, messages, strict=True):
            for v, message in zip(scope, own, strict=True):
                beliefs[v] = beliefs[v] + weight * message
        for (scope, table), own in zip(wide, messages, strict=True):
            given = np.ix_(*(beliefs[v] - message for v, message in zip(scope, own, strict=True)))
            for k in range(len(scope)):
                new = min_marginal(table / weight + sum(given) - given[k], [k])
                own[k] = damping * own[k] + (1 - damping) * new
    return [belief - belief.min() for belief in beliefs]


@given(seeds, st.sampled_from([0, 0.3]), st.booleans(), st.booleans(), st.sampled_from([2, 3]))
def test_loops_get_the_textbooks_beliefs_and_can_be_continued(seed, damping, reweighted, wide, order):
    plain = random_model(seed, wide=wide, order=order, tidy=True)
    count, rng = len(plain.counts), np.random.default_rng(seed)
    for pair in {frozenset((v, (v + 1) % count)) for v in range(count)} - {frozenset(s) for s, _ in plain.factors}:
        plain.add(pair, rng.normal(size=[plain.counts[v] for v in pair]))
    weight = (count - 1) / sum(len(scope) - 1 for scope, _ in plain.factors) if reweighted else 1
    options = {"damping": damping, "reweighted": reweighted, "max_iterations": 3, "tolerance": 0}
    result = mi.solve(plain.graph(), "bp", start=mi.solve(plain.graph(), "bp", **options), **options)
    assert_sound(result, plain)
    np.testing.assert_allclose(
        np.concatenate(result.unaries), np.concatenate(textbook(plain, 6, damping, weight)), atol=1e-8
    )


def test_both_schedules_reach_one_fixed_point_and_stop_there():
    model = mi.generate.grid(8, 8, 3)
    results = [
        mi.solve(model, "bp", reweighted=True, sequential=s, least_change=1e-9, tolerance=0, max_iterations=20_000)
        for s in (False, True)
    ]
    assert [result.status for result in results] == ["converged"] * 2
    np.testing.assert_allclose(*(np.concatenate(result.unaries) for result in results), atol=1e-5)


@pytest.mark.parametrize("sequential", [False, True])
def test_loops_of_hard_constraints_overflow_nothing(sequential):
    model, cells = mi.FactorGraph([2] * 10_000), np.arange(10_000).reshape(100, 100)
    model.add_factors(range(10_000), np.random.default_rng(0).random((10_000, 2)))
    for grid in (cells, cells.T):
        model.add_factors(np.column_stack([grid[:-1].ravel(), grid[1:].ravel()]), mi.Potts(np.inf))
    result = mi.solve(model, "bp", sequential=sequential, damping=0, dtype="float32", max_iterations=200, tolerance=0)
    assert np.isfinite([result.energy, *np.concatenate(result.unaries)]).all()


def test_threads_change_nothing_and_bad_options_are_named():
    model = mi.generate.grid(120, 120, 20)
    one, two = (mi.solve(model, "bp", threads=threads, max_iterations=4) for threads in (1, 2))
    assert np.array_equal(one.unaries, two.unaries)
    for name, value in (("damping", 1), ("least_change", -1), ("sequential", "yes")):
        with pytest.raises(mi.OptionError, match=name):
            mi.solve(model, "bp", **{name: value})
    with pytest.raises(mi.OptionError, match="use the solver bp"):
        mi.solve(model, "icm").min_marginals(0)
