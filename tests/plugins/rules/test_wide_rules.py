"""Rules that no table could hold, and rules that are recognised in tables."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from scipy import optimize

import mapinterop as mi
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._rules import cliques, parity
from mapinterop_solvers._rules.model import formulated
from mapinterop_solvers._rules.recognition import Recognised
from truth import PUBLIC, RULES, Plain, all_energies, assert_sound, needs_public_data, rule_problems, seeds


def proved(model, solver="auto"):
    result = mi.solve(model, solver, max_iterations=3000, **({"until_proved": True} if solver == "auto" else {}))
    assert result.status == "optimal"
    return result.energy


@pytest.fixture(autouse=True)
def no_rule_becomes_a_table(monkeypatch):
    """Any test here fails in which a solver asks a rule for the costs of very many labelings."""
    for kind in (mi.Count, mi.AllDifferent, mi.Linear, mi.Regular, mi.NoisyMax):

        def counted(rule, labels, costs=kind.costs):
            assert len(labels) < 200, "a rule is made a table"
            return costs(rule, labels)

        monkeypatch.setattr(kind, "costs", counted)


@pytest.mark.parametrize("solver", ["auto", "ilp", "maxsat"])
def test_the_timetable_is_proved(solver):
    assert proved(rule_problems.timetable(), solver) == 28


@pytest.mark.parametrize("solver", [*RULES, "soft"])
def test_message_passing_reaches_the_linear_programs_bound_and_keeps_the_rules(solver):
    model = rule_problems.timetable()
    result = mi.solve(model, solver)
    assert mi.solve(model, "ilp", relaxed=True).bound - 1 <= result.bound <= 28 <= result.energy <= 30
    assert len(result.unaries) == model.num_variables


@pytest.mark.parametrize("solver", ["anneal", "lns"])
def test_moves_keep_the_rules_and_find_the_best_timetable(solver):
    result = mi.solve(rule_problems.timetable(), solver)
    assert (result.energy, result.bound) == (28, -math.inf)


@pytest.mark.parametrize("as_rules", [False, True])
def test_planted_problems(as_rules):
    assert proved(rule_problems.long_clauses(as_rules=as_rules)) == 0
    assert proved(rule_problems.long_clauses(as_rules=as_rules, variables=450, clauses=100), "maxsat") == 0
    assert proved(rule_problems.sudoku(as_rules=as_rules)) == 0
    assert proved(rule_problems.sudoku(side=25, given=0.6, as_rules=as_rules)) == 0
    assert proved(rule_problems.assignment(as_rules=as_rules)) == pytest.approx(1.66128, abs=1e-5)


@pytest.mark.parametrize("solver", ["auto", "ilp", "maxsat", "mplp++"])
def test_a_clause_of_ten_thousand_literals(solver):
    model = mi.FactorGraph([2] * 10_000)
    prices = np.random.default_rng(0).permutation(10_000) + 5
    model.add_factors(range(10_000), np.outer(prices, [0, 1]))
    model.add_factor(range(10_000), mi.Sparse([[0] * 10_000], [math.inf]))
    result = mi.solve(model, solver, max_iterations=500)
    assert result.bound <= 5 <= result.energy < math.inf
    assert solver == "maxsat" or (result.status, result.energy) == ("optimal", 5)


@pytest.mark.parametrize("solver", ["auto", "ilp"])
def test_more_pigeons_than_holes(solver):
    model = mi.FactorGraph([29] * 30)
    model.add_factor(range(30), mi.AllDifferent())
    assert mi.solve(model, solver).status == "infeasible"


@pytest.mark.parametrize("whole", [True, False])
def test_a_knapsack_agrees_with_scipy(whole):
    rng = np.random.default_rng(1)
    weights, profits = rng.uniform(100, 1000, (2, 40)).round(0 if whole else 7)
    model = mi.FactorGraph([2] * 40)
    model.add_factors(range(40), np.outer(-profits, [0, 1]))
    model.add_factor(range(40), mi.Linear(np.outer(weights, [0, 1]), -math.inf, 7000))
    limit = optimize.LinearConstraint(weights, ub=7000)
    best = optimize.milp(-profits, constraints=limit, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}).fun
    assert proved(model) == pytest.approx(best, rel=1e-6)


def test_a_long_automaton_agrees_with_viterbi():
    """Shifts come in runs of two or three, and a day off follows each."""
    arcs = [(0, 0, 0), (0, 1, 1), (1, 1, 2), (2, 1, 3), (2, 0, 0), (3, 0, 0)]
    costs = np.random.default_rng(0).normal(size=(120, 2))
    model = mi.FactorGraph([2] * 120)
    model.add_factors(range(120), costs)
    model.add_factor(range(120), mi.Regular(arcs, [0], [0, 2, 3]))
    least = [0, math.inf, math.inf, math.inf]
    for row in costs:
        least = [min(least[tail] + row[label] for tail, label, head in arcs if head == state) for state in range(4)]
    assert proved(model) == pytest.approx(min(least[0], *least[2:]))


def test_a_wide_noisy_or_that_is_observed():
    """With alike causes, only their number matters."""
    model = mi.FactorGraph([2] * 61)
    model.add_factors(range(1, 61), -np.log([0.6, 0.4]))
    model.add_factor(range(61), mi.NoisyMax([[[1, 0], [0.8, 0.2]]] * 60, [0.999, 0.001]))
    best = min(-math.log(0.6 ** (60 - n) * 0.4**n * (1 - 0.999 * 0.8**n)) for n in range(61))
    result = mi.solve(model, evidence={0: 1}, max_iterations=30)
    assert result.bound <= best + 1e-9
    assert result.energy == pytest.approx(best)


def test_the_k_best_assignments_agree_with_murtys_partition():
    model = rule_problems.assignment(size=25, as_rules=True)
    costs = np.array([model.table(variable) for variable in range(25)])
    rows, columns = optimize.linear_sum_assignment(costs)
    seconds = []
    for row, column in zip(rows, columns, strict=True):
        without = costs.copy()
        without[row, column] = math.inf
        seconds.append(without[optimize.linear_sum_assignment(without)].sum())
    ranking = mi.k_best(model, 5).ranking
    assert ranking.proved
    assert ranking.energies[:2] == pytest.approx([costs[rows, columns].sum(), min(seconds)])


def recognisable_model(seed):
    """Binary variables with conflicts, parities and a long clause, or else cliques of variables that must differ."""
    rng = np.random.default_rng(seed)
    labels = 2 if seed % 2 else 4
    count = 11 if seed % 2 else 6
    model = mi.FactorGraph([labels] * count)
    model.add_factors(range(count), rng.normal(size=(count, labels)))
    for pair in itertools.combinations(range(count), 2):
        table = (
            np.full((labels, labels), float(rng.integers(3))) if rng.random() < 0.8 else rng.random((labels, labels))
        )
        table[(1, 1) if seed % 2 else np.diag_indices(labels)] = math.inf
        if rng.random() < 0.65:
            is_formula = labels > 2 and rng.random() < 0.3
            model.add_factor(rng.permutation(pair), mi.Potts(0.5, equal=math.inf) if is_formula else table)
    for _ in range(rng.integers(5) * (seed % 2)):
        is_odd = np.indices((2, 2, 2)).sum(axis=0) % 2 == rng.integers(2)
        model.add_factor(rng.permutation(count)[:3], np.where(is_odd, math.inf, 0))
    wide = np.full((labels,) * (count - 1), rng.normal())
    wide.flat[rng.integers(wide.size, size=3)] = [math.inf, -5, 2]
    model.add_factor(rng.permutation(count)[1:], wide)
    return model


def test_what_is_recognised_leaves_every_energy_as_it_is(monkeypatch):
    monkeypatch.setattr(parity, "_FEWEST_EQUATIONS", 1)
    shares = []
    for seed in range(60):
        model = recognisable_model(seed)
        problem = Problem(model.arrays)
        form = formulated(problem, Recognised(problem.arrays))
        shares.append(form.replaced_share)
        energies = all_energies(model)
        hidden = list(np.ndindex(*form.model.tables.labels[form.visible :]))
        chosen = np.append(
            np.argsort(energies, axis=None)[:30], np.random.default_rng(seed).integers(energies.size, size=30)
        )
        for labeling in np.column_stack(np.unravel_index(chosen, energies.shape)):
            least = min(form.model.energy(np.array([*labeling, *labels])) for labels in hidden)
            assert least == pytest.approx(energies[tuple(labeling)])
    assert np.median(shares[::2]) > 0.4
    assert np.median(shares[1::2]) > 0.4


@given(seeds)
def test_cliques_are_cliques_and_cover_every_edge(seed):
    graph = nx.gnp_random_graph(25, (seed % 9 + 1) / 10, seed=seed)
    edges = np.array(graph.edges, np.int64).reshape(-1, 2)
    clique_at, members = cliques.clique_cover(cliques.make_graph(25, edges[::2], edges[1::2]))
    pairs = {
        frozenset(pair) for clique in np.split(members, clique_at[1:-1]) for pair in itertools.combinations(clique, 2)
    }
    assert set(map(frozenset, edges[::2])) <= pairs <= set(map(frozenset, edges))


@given(seeds)
def test_what_parities_imply_holds_for_all_their_solutions(seed):
    rng = np.random.default_rng(seed)
    plain = Plain([2] * 12)
    planted = rng.integers(2, size=12)
    for _ in range(16):
        scope = rng.permutation(12)[: rng.integers(3, 5)]
        sums = np.indices((2,) * len(scope)).sum(axis=0)
        plain.add(scope, np.where((sums + planted[scope].sum() + (rng.random() < 0.02)) % 2, math.inf, 0))
    plain.add((0,), rng.normal(size=2))
    problem = Problem(plain.graph().arrays)
    form = formulated(problem, Recognised(problem.arrays))
    for labeling in np.argwhere(plain.energies() < math.inf):
        assert form.model.energy(labeling.copy()) == pytest.approx(plain.energy(labeling))
    assert len(form.model.sums.records) > 0
    assert_sound(mi.solve(plain.graph(), "maxsat"), plain)


@needs_public_data
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("random-dif-12.wcnf", 785),
        ("driverlog04bc.wcnf", 1921),
        ("spot5_42.wcsp", 155050),
        ("spot5_412.wcsp", 32381),
        ("cat_paths_60_170_0005.wcsp", 114493),
    ],
)
def test_public_problems_are_proved(name, optimum):
    assert proved(mi.read(PUBLIC / "families" / f"{name}.xz")) == optimum


def half_of_a_chain(length=40):
    model = mi.FactorGraph([2] * length)
    model.add_factors(range(length), np.random.default_rng(0).random((length, 2)))
    model.add_factors([(v - 1, v) for v in range(1, length)], mi.Potts(0.3))
    model.add_factor(range(length), mi.Count(0, length // 2, length // 2))
    return model


def test_annealing_on_sums_follows_its_options():
    model = half_of_a_chain()
    optimum = proved(model)
    assert mi.solve(model, "anneal", start=[0, 1] * 20).energy == pytest.approx(optimum)
    # So hot a walk takes every move, and so finds nothing good.
    assert mi.solve(model, "anneal", start=[0, 1] * 20, sweeps=3, hottest=1e9, coldest=1e9).energy > optimum + 1
    for wrong in ({"sweeps": 0}, {"hottest": -1.0}):
        with pytest.raises(mi.OptionError, match=next(iter(wrong))):
            mi.solve(model, "anneal", **wrong)


def test_an_option_that_sums_have_no_use_for_gets_a_warning():
    with pytest.warns(mi.MapinteropWarning, match="does not use schedule"):
        mi.solve(half_of_a_chain(), "mplp++", schedule="greedy")


def test_a_solver_without_sums_names_one_that_has_them():
    with pytest.warns(mi.MapinteropWarning, match="auto takes rules in full"):
        mi.solve(half_of_a_chain(), "icm")


def test_info_counts_rules_by_their_kind(cli, tmp_path):
    mi.write(half_of_a_chain(6), tmp_path / "half.h5")
    assert "Potts: 1, Count: 1\n" in cli("info", tmp_path / "half.h5").stdout
