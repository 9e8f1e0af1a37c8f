"""Sends through excerpts of tables give every bit that sends through whole tables give."""

import itertools
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop.plugin import Settings
from mapinterop_solvers._factors.reaches import Tables, find_reaches
from mapinterop_solvers._models import budget, packing
from mapinterop_solvers._schedules import excerpts
from mapinterop_solvers._schedules.sends import EXCERPT_FORM
from truth import near_potts_grid, seeds

SOLVERS = [("trws", {}), ("trws", {"one_sweep": True}), ("msd", {}), ("bp", {}), ("bp", {"sequential": True})]


def peaked_model(seed, dtype):
    """Few labels are in the running. Some tables are square, symmetric, full of ties or partly forbidden."""
    rng = np.random.default_rng(seed)
    counts = rng.choice([9, 17, 21, 32, 33, 64, 65, 130], 3, replace=False)[[0, 0, 0, 1, 1, 2]].tolist()
    model, scale, offset = mi.FactorGraph(counts), 10.0 ** rng.integers(-3, 4), rng.choice([0, 0, 1000])
    for v, count in enumerate(counts):
        unary = rng.exponential(rng.choice([3, 30]), count)
        unary[: rng.choice([0, 0, count - 3])] = np.inf
        model.add_factor((v,), (scale * unary).astype(dtype))
    for scope in map(rng.permutation, itertools.combinations(range(len(counts)), 2)):
        shape = [counts[v] for v in scope]
        table = rng.integers(3, size=shape).astype(float) if rng.random() < 0.3 else rng.random(shape)
        if shape[0] == shape[1]:
            table = (table + table.T * rng.integers(2)) - rng.choice([0, 4, -4]) * np.eye(shape[0])
        table[rng.random(shape) < rng.choice([0, 0, 0.002])] = np.inf
        model.add_factor(scope, (scale * (table + offset)).astype(dtype))
    return model


def made(model, solver, dtype="float32", threads=1, **options):
    return mi.solvers[solver](model, Settings(device="cpu", threads=threads, dtype=np.dtype(dtype), seed=0), **options)


def course(solver):
    """The bound and the messages after each iteration, and how many sends went through an excerpt in all."""
    states, count = [], 0
    for iteration in range(12):
        if iteration == 6 and solver._packing.can_promote and not hasattr(solver, "_mixing"):
            solver._promote()
            solver._renew_engine()
        solver.step()
        states.append((solver.bound, solver.energy, (solver._packing.packed.messages + 0).tobytes()))
        count += np.count_nonzero(solver._excerpt_plan.sends["form"] == EXCERPT_FORM)
    solver.close()
    return states, count


@settings(max_examples=120)
@given(seeds, st.sampled_from(SOLVERS), st.sampled_from(["float32", "float64"]), st.booleans())
def test_excerpts_change_no_bit(seed, solver, dtype, borrowed):
    model, (name, options) = peaked_model(seed, "float32" if borrowed else "float64"), solver
    with patch.object(packing, "CACHED_ENTRIES", 0):
        with patch.object(excerpts, "_LEAST_SAVED_ENTRIES", np.inf):
            expected, none = course(made(model, name, dtype, **options))
        with patch.multiple(excerpts, _LEAST_SAVED_ENTRIES=-np.inf, _LEAST_SAVED_SHARE=-np.inf, _RETRY_FACTOR=2):
            found, count = course(made(model, name, dtype, **options))
    assert (found == expected, none, count > 0) == (True, 0, True)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_segmentation_model_gets_excerpts_and_keeps_them(threads):
    model = near_potts_grid(70)
    with patch.object(excerpts, "_LEAST_SAVED_ENTRIES", np.inf):
        expected, _ = course(made(model, "trws"))
    solver = made(model, "trws", threads=threads)
    found, _ = course(solver)
    assert (found == expected, solver._threads) == (True, threads)
    assert np.mean(solver._excerpt_plan.sends["form"] == EXCERPT_FORM) > 0.9


def test_a_frustrated_model_gets_none():
    rng, model = np.random.default_rng(0), mi.FactorGraph([40] * 30)
    model.add_factors(np.column_stack(np.triu_indices(30, 1)), rng.normal(size=(435, 40, 40)))
    assert len(made(model, "trws")._excerpt_plan.excerpts.entries) == 0


def test_excerpts_of_borrowed_tables_take_about_a_quarter_of_their_memory(monkeypatch):
    monkeypatch.setattr(budget, "CACHED_ENTRIES", 0)
    rng, model = np.random.default_rng(0), mi.FactorGraph([100] * 20)
    model.add_factors(range(20), rng.exponential(300, (20, 100)))
    model.add_factors(np.column_stack(np.triu_indices(20, 1)), rng.random((190, 100, 100), np.float32))
    assert 0 < len(made(model, "trws")._excerpt_plan.excerpts.entries) <= 0.26 * 190 * 100 * 100


@given(seeds, st.integers(2, 40), st.integers(2, 40), st.booleans())
def test_a_reach_is_at_least_the_exact_one_and_hardly_more(seed, rows, columns, is_square):
    rng, columns = np.random.default_rng(seed), rows if is_square else columns
    table = (rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-4, 4, (rows, columns))).astype(np.float32)
    table[rng.random(table.shape) < 0.01] = np.inf
    p = made(near_potts_grid(2), "trws")._packing.packed
    p = p._replace(tables=np.append(table, rng.choice([-1e9, np.inf], 32).astype(np.float32)))
    found = np.empty(rows + columns + 16, np.float32)
    find_reaches(p, Tables(*np.array([[0], [rows], [columns]])), np.zeros(1, np.int64), found)
    least = table[~np.eye(rows, dtype=bool)].min() if rows == columns else table.min()
    exact = np.append(table.max(axis=1), table.max(axis=0)).astype(float) - float(least)
    assert (found[:-16] >= exact).all()
    np.testing.assert_allclose(found[:-16], exact, rtol=1e-6)
