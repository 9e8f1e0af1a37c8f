"""Rules in files: toulbar2's keywords, HDF5, XDSL, and the formats that have only tables."""

import itertools
import json
import math
import subprocess
import sys
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest

import mapinterop as mi
import ruled
from truth import PUBLIC, TINY, all_energies, needs_public_data, rule_problems

# Each keyword on three variables with three states, and its cost by its definition. `n` counts a state's variables.
KEYWORDS = {
    "salldiff var 4": lambda x, n: 4 * (3 - len(set(x))),
    "salldiff dec 4": lambda x, n: 4 * sum(a == b for a, b in itertools.combinations(x, 2)),
    "salldiffdp var 99": lambda x, n: 0 if len(set(x)) == 3 else math.inf,
    "salldiffkp hard 99": lambda x, n: 0 if len(set(x)) == 3 else math.inf,
    "walldiff quad 2": lambda x, n: 2 * (max(n) - 1) ** 2,
    "walldifferent hard 5": lambda x, n: 5 * (max(n) > 1),
    "alldiff 1 0": lambda x, n: 0 if max(n[1:]) < 2 else math.inf,
    "alldiff 0 0": lambda x, n: 0 if max(n) < 2 else math.inf,
    "gcc 2 0 1 2 2 0 0": lambda x, n: 0 if n[0] in (1, 2) and n[2] == 0 else math.inf,
    "sgcc var 3 2 0 2 2 1 0 0": lambda x, n: 3 * max(max(0, 2 - n[0]), max(0, n[0] - 2) + n[1]),
    "sgcc var 3 2 0 2 2 1 2 2": lambda x, n: math.inf,
    "sgcc dec 3 2 0 2 2 1 0 0": lambda x, n: 3 * (abs(2 - n[0]) + n[1]),
    "sgcc wdec 1 1 2 1 1 5 7": lambda x, n: 5 * (n[2] == 0) + 7 * max(0, n[2] - 1),
    "sgccdp var 3 2 0 2 2 1 0 0": lambda x, n: 3 * (abs(2 - n[0]) + n[1]),
    "wgcc quad 2 2 0 2 3 7 1 1": lambda x, n: 2 * max(0, 2 - n[0]) ** 2 + 2,
    "wamong hard 6 2 0 1 0 1": lambda x, n: 6 * (n[0] + n[1] > 1),
    "samong var 6 0 1 2 0 1": lambda x, n: 6 * max(0, n[0] + n[1] - 1),
    "wsum lin 2 == 3": lambda x, n: 2 * abs(sum(x) - 3),
    "wsum quad 2 < 3": lambda x, n: 2 * max(0, sum(x) - 2) ** 2,
    "wsum hard 2 > 3": lambda x, n: 2 * (sum(x) <= 3),
    "wsum lin 2 != 3": lambda x, n: 2 * (sum(x) == 3),
    "knapsackp 4 1 2 3 2 0 -1 1 2 1 1 2": lambda x, n: _must(3 * (x[0] == 2) + [-1, 2, 0][x[1]] + 2 * (x[2] == 1) >= 4),
    "knapsackv 2 3 2 0 1 0 1 1 2 0 1": lambda x, n: _must(2 * (x[2] == 0) + (x[0] == 1) >= 2),
    "clique 1 1 1 2 0 2 1 2": lambda x, n: _must((x[0] == 1) + (x[1] != 1) + (x[2] == 2) <= 1),
    "sregular var 2 2 1 0 1 1 2 0 0 0 0 1 1": lambda x, n: 2 * sum(a != b for a, b in zip(x, (0, 0, 1), strict=True)),
    "wregular 1 0 1 0 1 3 0 0 0 9 0 2 0 3 0 0 0 2": lambda x, n: 1 + 2 * n[0] + 3 * n[2] + _must(n[1] == 0),
}
PAIR_KEYWORDS = {
    ">= 1 1": lambda x, y: max(0, y + 1 - x) + _must(y + 1 - x <= 1),
    "> 0 2": lambda x, y: max(0, y - x + 1) + _must(y - x + 1 <= 2),
    "<= 1 0": lambda x, y: _must(x - y - 1 <= 0),
    "< 0 5": lambda x, y: max(0, x - y + 1),
    "= 1 2": lambda x, y: abs(y + 1 - x) + _must(abs(y + 1 - x) <= 2),
    "disj 2 1 7": lambda x, y: 0 if y >= x + 2 or x >= y + 1 else 7,
    "sdisj 1 2 2 3 4 5": lambda x, y: (
        4 * (x == 2) + 5 * (y == 3) + _must(x <= 2 and (x == 2 or y == 3 or y > x or x > y + 1))
    ),
}

# Prints toulbar2's optimum of each file, each from a process of its own since it keeps global state.
TOULBAR2 = """
import os, sys, pytoulbar2
for path in sys.argv[1:]:
    if os.fork() == 0:
        problem = pytoulbar2.CFN()
        problem.Read(path)
        answer = problem.Solve()
        print("optimum", answer[1] if answer else "inf", flush=True)
        os._exit(0)
    if os.wait()[1]:
        print("optimum nan", flush=True)
"""


def _must(condition):
    return 0 if condition else math.inf


def read(tmp_path, suffix, text):
    (tmp_path / f"m{suffix}").write_text(text)
    return mi.read(tmp_path / f"m{suffix}")


def energies_of(model):
    energies = all_energies(model)
    return np.where(energies < model.energy_limit, energies, math.inf)


def written_and_read(model, path, **options):
    with warnings.catch_warnings(action="ignore", category=mi.ConversionWarning):
        mi.write(model, path, **options)
    return mi.read(path)


@pytest.mark.parametrize("keyword", KEYWORDS)
def test_each_keyword_costs_what_it_should_and_survives_each_format(tmp_path, keyword):
    model = read(tmp_path, ".wcsp", f"m 3 3 2 99\n3 3 -3\n3 0 1 2 -1 {keyword}\n1 0 0 0\n")
    expected = ruled.table_of(lambda x: KEYWORDS[keyword](x, [x.count(state) for state in range(3)]), (3, 3, 3))
    np.testing.assert_array_equal(energies_of(model), expected)
    for suffix in (".wcsp", ".cfn", ".h5"):
        back = written_and_read(model, tmp_path / f"out{suffix}")
        np.testing.assert_array_equal(energies_of(back), expected)
        assert back.arrays.custom or "var 3 2 0 2 2 1 2 2" in keyword


@pytest.mark.parametrize("keyword", PAIR_KEYWORDS)
@pytest.mark.filterwarnings("ignore:.*toulbar2 reads <")
def test_each_keyword_on_two_intervals(tmp_path, keyword):
    expected = ruled.table_of(lambda labels: PAIR_KEYWORDS[keyword](*labels), (4, 4))
    np.testing.assert_array_equal(energies_of(read(tmp_path, ".wcsp", f"m 2 4 1 99 -4 -4 2 0 1-1 {keyword}")), expected)
    name, parameters = keyword.split(" ", 1)
    model = read(tmp_path, ".cfn", f'{{{{m <99}} [-4 -4] [{{[0 1] "{name}" [{parameters}]}}]}}')
    np.testing.assert_array_equal(energies_of(model), expected)


def test_the_same_model_in_both_formats(tmp_path):
    wcsp = "m 3 3 4 99\n3 3 3\n3 0 1 2 -1 salldiff dec 4\n3 0 1 2 -1 wsum quad 3 <= 1\n2 0 1 -1 > 0 0\n1 2 0 1 0 2"
    cfn = """{problem: {name: m, mustbe: "<99"}, variables: {a: 3, b: 3, c: 3}, functions: {
        f: {scope: [a, b, c], type: salldiff, params: {metric: dec, cost: 4}},
        g: {scope: [a, b, c], type: wsum, params: {metric: quad, cost: 3, comparator: "<=", to: 1}},
        h: {scope: [a, b], type: ">", params: [0, 0]}, u: {scope: [c], costs: [2, 0, 0]}}}"""
    for model in (read(tmp_path, ".wcsp", wcsp), read(tmp_path, ".cfn", cfn)):
        result = mi.solve(model)
        assert (result.energy, result.labeling.tolist()) == (6, [1, 0, 0])


def test_a_penalty_is_negative_in_a_file_that_maximises(tmp_path):
    model = read(tmp_path, ".cfn", "{{m >-9.0} [2 2] [{[0 1] salldiff {var -1.5}}]}")
    assert energies_of(model).tolist() == [[1.5, 0], [0, 1.5]]


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        (".wcsp", "2 0 1 -1 salldiff hard 1", "line 3: function 0: the metric 'hard' is unknown here; use var or dec"),
        (".wcsp", "2 0 1 -1 wamong lin 1 1 0 2 1", "line 3: .*range from 2 to 1"),
        (".wcsp", "2 0 1 -1 wamong lin 1 1000000000000 0", "the file ends before"),
        (".wcsp", "2 0 1 -1 knapsack 1 1 1", "more than two states; use knapsackv"),
        (".wcsp", "2 0 1 -1 knapsackv 1 1 5 0 1", "variable 5 is not in its scope"),
        (".wcsp", "2 0 1 -1 knapsackv 1 1 0 2 1", "variable 0 has no state 2"),
        (".wcsp", "2 0 1 -1 alldiff 0 1 0 4", "a solver's saved state"),
        (".wcsp", "2 0 1 -1 clique 2 1 0 1 0", "at most 1"),
        (".wcsp", "2 0 1 -1 salldiffkp hard 1", "must forbid"),
        (".wcsp", "2 0 1 -1 wsum lin 1 => 1", "comparator '=>'"),
        (".wcsp", "2 0 1 -1 sregular var 1 2 1 2 0 0", "states 0 to 1, and not 2"),
        (".wcsp", "1 0 -1 >= 0 0", "takes 2 variables, not 1"),
        (".cfn", "{{m <9} {a [r g] b [g r]}\n[{[a b] alldiff {[] []}}]}", "line 2: .*compares its states by name"),
        (".cfn", "{{m >-9} [2 2]\n[{[0 1] salldiff {var 1}}]}", "line 2: .*penalty must be at least 0"),
        (".cfn", '{{m <9.0} [2 2]\n[{[0 1] ">" [0 0]}]}', "line 2: .*without decimals"),
        (".cfn", "{{m <9} [2 2]\n[{[0 1] knapsack {1 [1]}}]}", "line 2: .*one for each of the 2 variables"),
    ],
)
def test_mistakes_in_keywords_are_named_with_their_place(tmp_path, suffix, text, message):
    with pytest.raises(mi.FormatError, match=f"m{suffix}: .*{message}"):
        read(tmp_path, suffix, f"m 2 3 1 9\n2 3\n{text}" if suffix == ".wcsp" else text)


@pytest.mark.parametrize("keyword", [">= 0 0", "wsum lin 1 != 500000000", "knapsackv 1 0"])
def test_keywords_on_huge_intervals_are_refused_before_any_memory_is_taken(tmp_path, keyword):
    with pytest.raises(mi.FormatError, match=r"line 1: .*limits\.entries"):
        read(tmp_path, ".wcsp", f"m 2 9 1 9 -1000000000 -1000000000 2 0 1 -1 {keyword}")


@pytest.mark.parametrize(
    ("function", "message"), [('"<=" [0 0]', "reads <="), ("sregulardp {var 1 1 [0] [0] []}", "every")]
)
def test_what_toulbar2_misreads_in_cfn_gets_a_warning(tmp_path, function, message):
    with pytest.warns(mi.MapinteropWarning, match=f"line 2: toulbar2 .*{message}"):
        read(tmp_path, ".cfn", f"{{{{m <9}} [2 2]\n[{{[0 1] {function}}}]}}")


def whole_ruled_model(seed):
    """One rule with whole costs of at least 0, beside such unaries."""
    rng = np.random.default_rng(seed)
    kinds = [ruled.all_different, ruled.count, ruled.linear, ruled.cardinality, ruled.regular, ruled.sparse]
    counts = rng.integers(2, 4, 5).tolist()
    scope = rng.permutation(5)[:4]
    shape = tuple(counts[variable] for variable in scope)
    while True:
        rule, _ = kinds[seed % len(kinds)](rng, shape, [math.inf, 2.0][rng.integers(2)])
        table = rule.table(shape)
        if (table == table.round()).all() and 0 <= table.min() < 1e3 and table[table < math.inf].max() < 1e7:
            break
    model = mi.FactorGraph(counts)
    model.add_factor(scope, rule)
    for variable, labels in enumerate(counts):
        model.add_factor(variable, rng.integers(6, size=labels))
    return model


@pytest.mark.parametrize("suffix", [".wcsp", ".cfn"])
def test_written_rules_mean_the_same_to_us_and_to_toulbar2(tmp_path, suffix):
    optima = []
    for seed in range(120):
        model = whole_ruled_model(seed)
        back = written_and_read(model, tmp_path / f"{seed}{suffix}", digits=0 if seed % 6 != 4 else 1)
        scale = 10 if seed % 6 == 4 and suffix == ".wcsp" else 1
        np.testing.assert_allclose(energies_of(back), scale * all_energies(model))
        optima.append(scale * all_energies(model).min())
    pytest.importorskip("pytoulbar2")
    paths = [tmp_path / f"{seed}{suffix}" for seed in range(len(optima))]
    printed = subprocess.check_output([sys.executable, "-c", TOULBAR2, *paths], text=True)
    found = [float(line.split()[1]) for line in printed.splitlines() if line.startswith("optimum")]
    assert {seed: pair for seed, pair in enumerate(zip(found, optima, strict=True)) if pair[0] != pair[1]} == {}


@pytest.mark.parametrize("seed", range(28))
def test_rules_survive_hdf5_as_they_are_and_opengm_gets_their_tables(tmp_path, seed):
    model, plain = ruled.ruled_model(seed)
    mi.write(model, tmp_path / "m.h5")
    back = mi.read(tmp_path / "m.h5")
    for factor in (factor for factor in range(model.num_factors) if isinstance(model.function(factor), mi.Rule)):
        assert (back.scope(factor), back.function(factor)) == (model.scope(factor), model.function(factor))
    with h5py.File(tmp_path / "m.h5", "r+") as file:
        assert file["gm/mapinterop/version"][()].tolist() == [2]
        del file["gm/mapinterop"]
    np.testing.assert_allclose(all_energies(mi.read(tmp_path / "m.h5")), plain.energies(), rtol=1e-9, atol=1e-9)


def test_a_file_without_rules_keeps_the_first_version(tmp_path):
    mi.write(mi.FactorGraph([2], variable_names=["a"]), tmp_path / "m.h5")
    with h5py.File(tmp_path / "m.h5") as file:
        assert file["gm/mapinterop/version"][()].tolist() == [1]


def test_the_stored_file_of_the_second_version_still_opens():
    model = mi.read(TINY.parent / "rules_version_2.h5")
    assert {type(rule).__name__ for rule in model.arrays.custom} == set(mi.plugin.stored_rules())
    assert model.energy(np.arange(24) % 3) == pytest.approx(64.970780)


def test_a_wide_rule_is_never_silently_dropped(tmp_path):
    model = rule_problems.timetable()
    with pytest.warns(mi.ConversionWarning, match=r"only mapinterop can read .* factor \d+, Count on 20 variables"):
        mi.write(model, tmp_path / "m.h5")
    for suffix in (".h5", ".wcsp", ".cfn"):
        assert mi.solve(written_and_read(model, tmp_path / f"m{suffix}")).energy == 28
    with h5py.File(tmp_path / "m.h5", "r+") as file:
        del file["gm/mapinterop"]
    with pytest.raises(mi.FormatError, match="a rule that the subgroup mapinterop does not have"):
        mi.read(tmp_path / "m.h5")


@pytest.mark.parametrize("suffix", [".uai", ".fg", ".bif", ".wcsp", ".cfn", ".wcnf", ".cnf", ".qpbo", ".dd"])
def test_a_format_without_a_wide_rule_names_it_and_writes_nothing(tmp_path, suffix):
    model = mi.FactorGraph([2] * 70)
    model.add_factor(0, [0, 1])
    model.add_factor(range(70), mi.Linear([[0, 0.3]] * 70, 0, 2, penalty=1))
    with pytest.raises(mi.FormatError, match=r"factor 1(,| is) Linear on 70 variables"):
        mi.write(model, tmp_path / f"m{suffix}")
    assert list(tmp_path.iterdir()) == []


def test_a_small_rule_becomes_a_table_where_it_must(tmp_path):
    model = mi.FactorGraph([3] * 3)
    model.add_factor((2, 0, 1), mi.AllDifferent(2))
    np.testing.assert_allclose(all_energies(written_and_read(model, tmp_path / "m.uai")), all_energies(model))


@pytest.mark.parametrize("suffix", [".wcsp", ".cfn"])
def test_a_wide_sparse_table_takes_memory_by_its_length(tmp_path, suffix):
    model = mi.FactorGraph([3] * 200)
    model.add_factor(range(200), mi.Sparse([[0] * 200, [1] * 200], [math.inf, 0], default=4))
    model.add_factors(range(200), [0, 0, 1])
    tracemalloc.start()
    back = written_and_read(model, tmp_path / f"m{suffix}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
    assert [back.energy(labels) for labels in ([0] * 200, [1] * 200, [0, 1] * 100)] == [math.inf, 0, 4]
    assert mi.solve(back).energy == 0


def wide_noisy_or():
    causes = "".join(
        f'<cpt id="c{k}"><state id="y"/><state id="n"/><probabilities>0.1 0.9</probabilities></cpt>' for k in range(30)
    )
    return f"""<smile version="1.0" id="m"><nodes>{causes}<noisymax id="effect"><state id="y"/><state id="n"/>
        <parents>{" ".join(f"c{k}" for k in range(30))}</parents>
        <parameters>{"0.3 0.7 0 1 " * 30} 0.05 0.95</parameters></noisymax></nodes></smile>"""


def test_a_wide_noisy_or_stays_a_rule_in_xdsl(tmp_path):
    model = read(tmp_path, ".xdsl", wide_noisy_or())
    mi.write(model, tmp_path / "out.xdsl")
    for each in (model, mi.read(tmp_path / "out.xdsl"), written_and_read(model, tmp_path / "out.h5")):
        assert mi.solve(each).energy == pytest.approx(3.212109)
        result = mi.solve(each, evidence={"effect": "y"})
        assert (result.status, result.energy) == (
            "optimal",
            pytest.approx(-math.log(max(0.9**30 * 0.05, 0.9**29 * 0.1 * 0.335))),
        )


def keyword_files():
    path = PUBLIC / "keywords" / "reference.json"
    entries = [list(entry.values()) for entry in json.loads(path.read_text())] if path.exists() else []
    return [pytest.param(name, optimum, seconds, id=name) for name, _, _, optimum, seconds, *_ in entries]


@needs_public_data
@pytest.mark.parametrize(("name", "optimum", "peer_seconds"), keyword_files())
def test_toulbar2s_own_files(name, optimum, peer_seconds):
    model = mi.read(PUBLIC / "keywords" / name)
    if peer_seconds <= 2:
        result = mi.solve(model, until_proved=True, max_iterations=2000)
        assert (result.status, result.energy) == ("optimal", pytest.approx(optimum))
    else:
        assert mi.solve(model, max_iterations=10).energy < math.inf
