"""Graph cuts, against brute force, an LP solver and another max-flow."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import forced
import mapinterop as mi
from mapinterop_solvers._cuts import solvers
from mapinterop_solvers._cuts.max_flow import MaxFlow
from truth import PUBLIC, Plain, awkward, lp_optimum, needs_public_data, seeds


@given(seeds)
def test_the_cut_is_as_small_as_scipys_flow_is_large(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 300))
    first, second = rng.integers(count, size=(2, 3 * count)).astype(np.int32)
    first, second = first[first != second], second[first != second]
    terminals, capacities = rng.integers(-9, 10, count) * (rng.random(count) < 0.5), rng.integers(0, 6, len(first))
    at_sink = MaxFlow().cut(terminals + 0.0, first, second, capacities + 0.0, 1.0)
    cut = np.abs(terminals[at_sink == (terminals > 0)]).sum() + capacities[at_sink[first] != at_sink[second]].sum()
    nodes, source, sink = np.arange(count), np.full(count, count), np.full(count, count + 1)
    arcs = np.concatenate([capacities, capacities, terminals.clip(min=0), -terminals.clip(max=0)]).astype(np.int32)
    ends = np.concatenate([first, second, source, nodes]), np.concatenate([second, first, nodes, sink])
    graph = sparse.csr_array((arcs, tuple(end.astype(np.int32) for end in ends)), shape=(count + 2,) * 2)
    assert cut == sparse.csgraph.maximum_flow(graph, count, count + 1).flow_value


def spin_glass(seed, side=5, field=2.0):
    rng, plain = np.random.default_rng(seed), Plain([2] * side**2)
    for variable in range(side**2):
        plain.add((variable,), field * rng.normal(size=2))
    for pair in awkward.grid_pairs(side):
        plain.add(pair, rng.normal() * np.array([[0, 2], [2, 0]]))
    return plain


def test_qpbo_gives_the_bound_of_the_local_polytope_and_labels_that_an_optimum_has():
    shares = []
    for seed in range(20):
        plain = spin_glass(seed, field=1.0)
        result, best = mi.solve(plain.graph(), "qpbo"), mi.solve(plain.graph(), "exact")
        assert result.bound == pytest.approx(lp_optimum(plain), abs=1e-8)
        assert (result.labeling == best.labeling)[result.persistent].all()
        assert best.persistent is None
        shares.append(result.persistent.mean())
    assert min(shares) < 0.6 < max(shares)


def test_qpbo_settles_ties_where_no_cycle_is_frustrated():
    signs, pairs = np.random.default_rng(0).choice([-1, 1], 400), awkward.grid_pairs(20)
    model = mi.FactorGraph([2] * 400)
    model.add_factors(pairs, mi.Potts(1.0 * signs[pairs].prod(axis=1)))
    result = mi.solve(model, "qpbo")
    assert (result.status, result.persistent.all()) == ("optimal", True)


def test_graphcut_refuses_what_it_cannot_prove():
    model = mi.FactorGraph([2, 2, 3])
    with pytest.raises(mi.OptionError, match="variable 2 has more than two allowed labels"):
        mi.solve(model, "graphcut")
    model.add_factor((2,), [0, np.inf, 1])
    model.add_factor((0, 1), [[1, 0], [0, 1]])
    with pytest.raises(mi.OptionError, match=r"variables 0 and 1 are not submodular.*qpbo"):
        mi.solve(model, "graphcut")
    assert mi.solve(model, "graphcut", evidence={0: 1}).labeling.tolist() == [1, 0, 0]
    model.add_factor((1, 0), mi.Potts(3.0))  # it is their sum that counts
    assert mi.solve(model, "graphcut").energy == 1
    with pytest.raises(mi.OptionError, match="a factor of 24 variables"):
        mi.solve(awkward.own_function().model, "graphcut")


def metric_model(seed, function):
    rng, both = np.random.default_rng(seed), forced.Both([4] * 7)
    for variable in range(7):
        both.add((variable,), 3 * rng.random(4))
    for pair in forced.random_pairs(rng, 7, 0.5):
        both.add(pair, function if rng.random() < 0.5 else function.table((4, 4)))
    both.add(rng.choice(7, 4, replace=False), mi.Potts(1.0))
    return both


def least_between(plain, one, other):
    return plain.energies()[np.ix_(*np.column_stack([one, other]))].min()


@pytest.mark.parametrize("threads", [1, 2])
def test_no_expansion_improves_on_expansion(monkeypatch, threads):
    monkeypatch.setattr(solvers, "_THREADED_MOVE_NS", 0)
    monkeypatch.setattr(solvers, "_LABELS_PER_THREAD", 2)
    for seed in range(25):
        both = metric_model(seed, mi.TruncatedLinear(0.7, 2))
        result = mi.solve(both.model, "expansion", threads=threads)
        best = min(least_between(both.plain, result.labeling, [label] * 7) for label in range(4))
        assert (result.status, result.energy) == ("converged", pytest.approx(best))


def test_no_swap_improves_on_swap_where_the_distance_is_no_metric():
    for seed in range(25):
        both = metric_model(seed, mi.TruncatedQuadratic(0.4))
        result = mi.solve(both.model, "swap")
        for pair in itertools.combinations(range(4), 2):
            ends = (np.where(np.isin(result.labeling, pair), label, result.labeling) for label in pair)
            assert least_between(both.plain, *ends) == pytest.approx(result.energy)


def test_fusion_on_a_chain_finds_the_best_mixture():
    for seed in range(25):
        rng, plain = np.random.default_rng(seed), Plain([4] * 8)
        for variable in range(7):
            plain.add((variable, variable + 1), rng.normal(size=(4, 4)))
        one, other = rng.integers(4, size=(2, 8))
        result = mi.solve(plain.graph(), "fusion", start=one, proposals=other)
        assert result.energy == pytest.approx(least_between(plain, one, other))


def test_fusion_takes_results_and_names_a_bad_proposal():
    model = mi.generate.grid(8, 8, 4)
    found = [mi.solve(model, solver, max_iterations=1) for solver in ("icm", "mplp")]
    assert mi.solve(model, "fusion", proposals=found).energy <= min(result.energy for result in found)
    with pytest.raises(mi.OptionError, match="proposal 1: variable 0 has no label 4"):
        mi.solve(model, "fusion", proposals=[[0] * 64, [4] * 64])
    with pytest.raises(mi.OptionError, match="proposals must be a labeling"):
        mi.solve(model, "fusion", proposals=3)


@needs_public_data
def test_expansion_reaches_opengms_energy():
    result = mi.solve(mi.read(PUBLIC / "hard" / "inpainting-n8-ring.h5"), "expansion")
    assert result.energy == pytest.approx(495.19799)
