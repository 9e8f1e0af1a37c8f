"""Marginal MAP and the k best, against tables of all energies."""

import json
import shutil

import numpy as np
import pytest
from scipy.special import logsumexp

import mapinterop as mi
from mapinterop import _queries
from mapinterop.plugin import Queries
from mapinterop_solvers._ranking import solver as ranking_solver
from truth import CASES, TINY, all_energies, components, random_model, varied_model


def seeded(seed):
    """With ties and forbidden entries; some have formulas, and some have evidence."""
    rng = np.random.default_rng([seed, 1])
    plain = random_model(seed, order=3, forbidden=rng.choice([0, 0.02, 0.1]))
    model, plain = varied_model(seed) if seed % 5 == 0 else (plain.graph(), plain)
    evidence = {0: int(rng.integers(plain.counts[0]))} if rng.random() < 0.3 else {}
    return model, all_energies(model.with_evidence(evidence)), evidence, rng


@pytest.mark.parametrize("first", range(0, 500, 125))
def test_marginal_map(monkeypatch, first):
    for seed in range(first, first + 125):
        monkeypatch.setattr(_queries, "_DIRECT_FACTORS", -1 if seed % 4 == 0 else 1000)  # so that a solver gets some
        model, energies, evidence, rng = seeded(seed)
        query = rng.permutation(energies.ndim)[: rng.integers(energies.ndim + 1)]
        summed = -logsumexp(-energies, axis=tuple(set(range(energies.ndim)) - set(query)))
        result = mi.marginal_map(model, query, evidence=evidence)
        assert result.status == ("optimal" if summed.min() < np.inf else "infeasible")
        assert (result.energy, summed[tuple(result.labeling[np.argsort(query)])]) == pytest.approx((summed.min(),) * 2)
        assert all(result.assignment.get(v, label) == label for v, label in evidence.items())


@pytest.mark.parametrize("first", range(0, 500, 125))
def test_the_k_best(monkeypatch, first):
    for seed in range(first, first + 125):
        # So short a round takes pruning, mini-buckets and a walk that is cut short.
        monkeypatch.setattr(ranking_solver, "_FIRST_ROUND_NS", 100 if seed % 4 == 0 else 5e7)
        model, energies, evidence, rng = seeded(seed)
        k = int(rng.choice([1, 2, 5, 30]))
        result = mi.k_best(model, k, evidence=evidence)
        ranking, expected = result.ranking, np.sort(energies[energies < np.inf])
        assert (ranking.proved, len({tuple(row) for row in ranking.labelings.tolist()})) == (True, len(ranking))
        np.testing.assert_allclose(
            [ranking.energies, energies[tuple(ranking.labelings.T)]], [expected[:k]] * 2, atol=1e-9
        )
        assert ranking.bound <= np.append(expected, np.inf)[len(ranking)] + 1e-9
        assert len(ranking) == 0 or np.array_equal(ranking.labelings[0], result.labeling)


def test_a_list_that_is_cut_short_says_so():
    rng, model = np.random.default_rng(0), mi.FactorGraph([4] * 70)
    model.add_factors(np.column_stack(np.triu_indices(70, 1)), rng.normal(size=(2415, 4, 4)))
    ranking = mi.k_best(model, 5, time_limit=1).ranking
    assert (ranking.proved, len(ranking), ranking.bound < ranking.energies[0]) == (False, 5, True)
    assert ranking.energies.tolist() == pytest.approx(sorted(map(model.energy, ranking.labelings)))


def test_pruning_and_elimination_agree_on_a_protein(monkeypatch):
    model = mi.generate.protein(14, labels=8)
    eliminated = mi.k_best(model, 20).ranking
    monkeypatch.setattr(ranking_solver, "_FIRST_ROUND_NS", 1e3)
    assert mi.k_best(model, 20).ranking.energies.tolist() == pytest.approx(eliminated.energies.tolist())


def test_a_refusal_names_the_memory_that_is_enough():
    model = mi.generate.grid(6, 6, 4)
    with pytest.raises(mi.OptionError, match=r"needs about [\d.]+ KiB, and memory is 1 KiB") as error:
        mi.marginal_map(model, [0], memory=1024)
    needed = float(str(error.value).split("about ")[1].split()[0]) * 2**10
    assert mi.marginal_map(model, [0], memory=1.001 * needed).status == "optimal"
    wide = mi.FactorGraph([2] * 200)
    wide.add_factor(range(200), mi.Potts(-1))
    with pytest.raises(mi.OptionError, match="needs more than"):
        mi.marginal_map(wide, [0])
    assert mi.marginal_map(wide, range(200)).energy == -1


def test_the_command_line(cli, tmp_path):
    for path in CASES.glob("marginal_map*"):
        shutil.copy(path, tmp_path)
    assert cli("solve", "marginal_map.uai", "--query", "{name}.query", "-o", "m.MMAP").exit_code == 0
    assert (tmp_path / "m.MMAP").read_text() == "MMAP\n1 0 1\n"
    answer = json.loads(cli("solve", TINY / "tiny.bif", "--query", "c", "--json").stdout)
    assert (answer["assignment"], answer["query"], answer["energy"]) == (
        {"c": "c1"},
        [2],
        pytest.approx(0.659712, abs=1e-6),
    )
    answer = json.loads(cli("solve", TINY / "tiny.bif", "-k", 2, "--evidence", "a=a1", "--json").stdout)
    assert (answer["list_proved"], [entry["labeling"] for entry in answer["best"]]) == (True, [[1, 2, 0], [1, 1, 1]])
    assert "a=a1 b=b2 c=c0" in cli("solve", TINY / "tiny.bif", "-k", 2).stdout.splitlines()[-1]
    for text, words in (("2 0", "the count is 2"), ("2 0 0", "twice"), ("1 7", "no variable 7"), ("1 x", "found 'x'")):
        (tmp_path / "q.query").write_text(text)
        assert words in cli("solve", "marginal_map.uai", "--query", "q.query").stderr.partition("q.query: ")[2]
    assert ".MMAP" in cli("solve", "marginal_map.uai", "--query", 0, "-o", "m.h5").stderr


@pytest.mark.parametrize("solver", ["auto", "exact"])
def test_many_rows_with_further_unaries(solver):
    """Messages that depend on no evidence are computed once, and must be right for every row."""
    for seed in range(100):
        model, _, _, rng = seeded(seed)
        observed, asked, soft = rng.permutation(model.num_variables)[:3].tolist()
        unaries = [(variable, rng.normal(size=model.label_counts[variable])) for variable in (observed, asked, soft)]
        labelings = rng.integers(model.label_counts, size=(6, model.num_variables))
        answers = Queries(model).answer([observed], [asked], labelings, unaries, solver)
        for variable, costs in unaries:
            model.add_factor([variable], costs)
        energies = np.moveaxis(all_energies(model), (observed, asked), (0, 1))
        summed = -logsumexp(-energies, axis=tuple(range(2, energies.ndim)))[labelings[:, observed]]
        assert answers.energies == pytest.approx(summed.min(axis=1))
        assert summed[range(6), labelings[:, asked]] == pytest.approx(summed.min(axis=1))


def test_sums_neither_overflow_nor_hold_more_than_their_messages():
    model, optimum = components.long_chain(steps=1000, labels=200)
    assert mi.marginal_map(model, [0], memory=2e6).energy < optimum
    huge = mi.FactorGraph([2, 2])
    huge.add_factor((0, 1), [[-1e4, -1e4], [1e4, np.inf]])
    assert mi.marginal_map(huge, [0]).energy == pytest.approx(-1e4 - np.log(2), abs=1e-9)
