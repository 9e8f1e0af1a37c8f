"""Tables are borrowed or copied without a change that could make a bound untrue, and settled edges may be left out."""

import ctypes
import dataclasses
import itertools
import mmap
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from _mapinterop_runtime import loader
from _mapinterop_runtime.compiler import compile_variant
from _mapinterop_runtime.kernels import stored_kernel
from _mapinterop_runtime.signatures import Group, signature_of
from _mapinterop_runtime.targets import host_targets
from mapinterop.plugin import Settings
from mapinterop_solvers._dual import active_set
from mapinterop_solvers._models import packing
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._runtime import slicing
from mapinterop_solvers._runtime.tiles import row_minima, rows_13
from mapinterop_solvers._runtime.vectors import span
from truth import RULES, Plain, assert_sound, chain_with_a_knot, seeds


def set_up(model, solver="mplp++", dtype="float32", threads=1, **options):
    made = mi.solvers[solver](model, Settings(device="cpu", threads=threads, dtype=np.dtype(dtype), seed=0), **options)
    made.close()
    return made


def complete_graph(seed, counts, dtype="float32", forbidden=0.0):
    rng, plain, model = np.random.default_rng(seed), Plain(list(counts)), mi.FactorGraph(counts)
    pairs = [rng.permutation(pair) for pair in itertools.combinations(range(len(counts)), 2)]
    for scope in [*pairs, *((v,) for v in range(len(counts)))]:
        table = rng.normal(size=[counts[v] for v in scope]).astype(dtype)
        table[rng.random(table.shape) < forbidden] = np.inf
        model.add_factor(scope, table)
        plain.add(scope, table.astype(float))
    return model, plain


@pytest.fixture
def borrowing(monkeypatch):
    """As on a large model, no table is transposed for speed."""
    monkeypatch.setattr(packing, "CACHED_ENTRIES", 0)


@settings(max_examples=25)
@given(seeds, st.lists(st.sampled_from([2, 3, 5, 13, 17, 130]), min_size=2, max_size=4), st.sampled_from([1, 3]))
def test_a_copy_has_the_greatest_float32_that_is_not_above_each_cost(seed, counts, threads):
    model = complete_graph(seed, counts, "float64", forbidden=0.01)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slicing, "_ENTRIES_PER_THREAD", 1)
        made = set_up(model, threads=threads)._packing
    p = made.packed
    for edge, factor in zip(p.edges, made.edge_factors, strict=True):
        table = model.table(factor) if model.scope(factor)[0] == edge["v"] else model.table(factor).T
        (rows, columns), nearest = table.shape, table.astype("f4")
        stride = columns if columns < p.long_row else -(-columns // len(p.lanes)) * len(p.lanes)
        copy = p.tables[edge["table"] :][: rows * stride].reshape(rows, stride)[:, :columns]
        np.testing.assert_array_equal(
            copy, np.where(nearest > table, np.nextafter(nearest, np.float32("-inf")), nearest)
        )
        assert edge["hard"] == np.isinf(table).any()


@pytest.mark.parametrize("solver", ["mplp++", "trws"])
@pytest.mark.parametrize("model", [mi.generate.pose(130), mi.generate.protein(600)], ids=["pose", "protein"])
def test_float32_tables_are_not_copied(solver, model):
    assert set_up(model, solver)._packing.packed.tables.nbytes < 0.01 * model.arrays.values32.nbytes


@settings(max_examples=20)
@given(seeds, st.sampled_from([(6, 13, 9, 7), (17, 5, 33), (131, 140), (100, 90, 2)]), st.sampled_from([0, 0.1]))
def test_borrowed_tables_give_true_bounds_and_are_promoted_whole(seed, counts, forbidden):
    model, plain = complete_graph(seed, counts, forbidden=forbidden)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "CACHED_ENTRIES", 0)
        for solver in RULES:
            assert_sound(mi.solve(model, solver, dtype="float32", max_iterations=20), plain)
        for solver in ("mplp++", "trws"):
            promoted, exact = (set_up(model, solver, dtype) for dtype in ("float32", "float64"))
            promoted._promote()
            for made in (promoted, exact):
                made._renew_engine()
            assert promoted._engine.run() == pytest.approx(exact._engine.run(), abs=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")
@pytest.mark.parametrize("counts", [(5, 5, 5, 5, 5), (11, 16, 8, 5), (17, 21, 33), (129, 90, 101)], ids=str)
def test_no_kernel_reads_past_the_end_of_a_models_values(borrowing, counts):
    arrays = complete_graph(0, counts)[0].arrays
    room = -(-arrays.values32.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, room + 16 * mmap.PAGESIZE), np.float32)
    values = memory[room // 4 - len(arrays.values32) : room // 4]
    values[:] = arrays.values32
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + room), 16 * mmap.PAGESIZE, 0) == 0
    guarded, plain = (mi.FactorGraph.from_arrays(a) for a in (dataclasses.replace(arrays, values32=values), arrays))
    assert guarded.arrays.values32.ctypes.data == values.ctypes.data
    for solver in RULES:
        ours, usual = (mi.solve(model, solver, dtype="float32", max_iterations=5) for model in (guarded, plain))
        assert (ours.bound, ours.energy) == (usual.bound, usual.energy)


def test_a_fingerprint_changes_with_any_entry_and_threads_change_nothing(monkeypatch):
    rng, model = np.random.default_rng(0), mi.FactorGraph([7, 9])
    table = rng.integers(2, size=(7, 9)) * 1e9
    for cell in range(table.size):
        model.add_factor((0, 1), table + 1e-3 * (np.arange(table.size) == cell).reshape(table.shape))
    model.add_factor((0, 1), model.table(0).copy())
    monkeypatch.setattr(slicing, "_ENTRIES_PER_THREAD", 1)
    one, three = Problem(model.arrays), Problem(model.arrays, threads=3)
    assert (len(set(one.fingerprints)), one.fingerprints[0]) == (table.size, one.fingerprints[-1])
    assert (one.scale, one.fingerprints.tolist()) == (three.scale, three.fingerprints.tolist())


@settings(max_examples=20)
@given(seeds, st.sampled_from(["float32", "float64"]))
def test_short_iterations_keep_the_bound_true_and_lose_nothing(seed, dtype):
    model, options = chain_with_a_knot(seed), {"dtype": dtype, "max_iterations": 400, "tolerance": 0}
    full = mi.solve(model, "mplp++", **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(active_set, "_SHORTEST_ITERATION_NS", 0)
        short = mi.solve(model, "mplp++", **options)
    assert short.trace.oracle_calls[-1] / short.iterations < 0.7 * full.trace.oracle_calls[-1] / full.iterations
    assert short.bound <= mi.solve(model, "exact").energy
    assert short.bound == pytest.approx(full.bound, abs=0.2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_short_iterations_bound_is_at_most_that_of_its_messages(monkeypatch, dtype):
    monkeypatch.setattr(active_set, "_SHORTEST_ITERATION_NS", 0)
    made, shares_of_work = set_up(chain_with_a_knot(1), dtype=dtype), []
    made._renew_engine()
    p = made._packing.packed
    owners = np.repeat(np.arange(40), np.diff(p.nodes["links"]))
    for _ in range(30):
        bound, beliefs = made._iterate(), p.unaries.reshape(40, 16).copy()
        np.add.at(beliefs, owners, p.messages.reshape(-1, 16)[p.links["message"]].astype(float))
        assert 0 <= beliefs.min(axis=1).sum() - bound + 1e-9 < 0.05
        shares_of_work.append(made._work_share)
    assert min(shares_of_work) < 0.5


def test_the_papers_schedules_leave_out_no_edge(monkeypatch):
    monkeypatch.setattr(active_set, "_SHORTEST_ITERATION_NS", 0)
    model = chain_with_a_knot(1)
    edges = model.num_factors - model.num_variables
    calls = {
        s: mi.solve(model, "mplp++", schedule=s, max_iterations=20).trace.oracle_calls for s in ("input", "blocks")
    }
    assert set(np.diff(calls["input"])) == {3 * edges}
    assert np.diff(calls["blocks"]).min() < 3 * edges


@stored_kernel
def least_of_each_row(table, out, lanes):
    span(out, 0, lanes)[0] = row_minima(rows_13(span(table, 0, lanes), 16))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rows_are_folded_alike_with_registers_of_every_width(monkeypatch, dtype):
    table = np.random.default_rng(0).normal(size=(13, 16)).astype(dtype)
    for target in host_targets():
        arguments = (table, out := np.zeros(16, dtype), (True,) * 16)
        signature = Group(tuple, tuple(map(signature_of, arguments)))
        monkeypatch.setattr(
            least_of_each_row, "symbol", lambda _, t=target: f"rows_{dtype}_{t.level}".replace("-", "_")
        )
        (code,) = compile_variant(least_of_each_row, signature, [target])
        loader.load(least_of_each_row.symbol(signature), code)(loader.expected_objects(signature), arguments)
        np.testing.assert_array_equal(out[:13], table.min(axis=1))


def test_a_stalled_bound_goes_on_in_float64_without_waiting_for_a_rounding():
    model = mi.generate.grid(60, 60, 4)
    made = mi.solvers["trws"](model, Settings(device="cpu", threads=1, dtype=None, seed=0, target_gap=0))
    made.step()
    made.offer(mi.solve(model, "trws", target_gap=0).labeling, 0.0)
    made._credit, bounds = -np.inf, []
    while made._packing.can_promote and len(bounds) < 1000:
        made.step()
        bounds.append(made.bound)
    assert not made._packing.can_promote
    assert 0 < bounds.count(bounds[-1]) <= 5
