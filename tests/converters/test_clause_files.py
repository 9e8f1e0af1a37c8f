"""CNF, WCNF and the MaxSAT result lines; QPBO; and graph matching files."""

import gzip
import itertools
import math
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
from truth import TINY, all_energies, rule_problems, seeds

SAMPLES = {"tiny.cnf": 1, "tiny.wcnf": 6, "tiny_2022.wcnf": 6, "tiny.qpbo": -4, "tiny.dd": -4.5}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("clauses")


def read(folder, suffix, text, **options):
    (folder / f"m{suffix}").write_text(text)
    return mi.read(folder / f"m{suffix}", **options)


def round_trip(model, path, **options):
    """Write and read a model. Returns it with the constant that the warnings say was dropped."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        mi.write(model, path, **options)
    return mi.read(path), sum(warning.message.constant for warning in caught)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_as_people_save_them(folder, name):
    text = (TINY / name).read_text()
    expected = all_energies(mi.read(TINY / name))
    assert expected.min() == SAMPLES[name]
    loose = text.replace(" ", " \t ").replace("\n", " \n\n  ").rstrip()
    for ending, encoding in itertools.product(("\n", "\r\n", "\r"), ("ascii", "utf-8-sig", "utf-16", "utf-16-be")):
        for content in (text, loose):
            data = content.replace("\n", ending).encode(encoding)
            (folder / name).write_bytes(data)
            (folder / f"{name}.gz").write_bytes(gzip.compress(data))
            for path in (folder / name, folder / f"{name}.gz"):
                np.testing.assert_array_equal(all_energies(mi.read(path)), expected)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "tiny.qpbo"])
def test_the_content_tells_the_format(folder, name):
    assert mi.solve(read(folder, ".txt", (TINY / name).read_text())).energy == SAMPLES[name]


@given(seeds)
def test_random_clauses_cost_what_they_should_in_each_dialect(folder, seed):
    rng = np.random.default_rng(seed)
    clauses = [(rng.integers(1, 8, rng.integers(8)) * rng.choice([-1, 1, 1, 1], 1)).tolist() for _ in range(12)]
    clauses = [[literal * int(rng.choice([1, -1])) for literal in clause] for clause in clauses] + [[7]]
    weights = rng.choice([0, 0, 1, 5, 50, 51], len(clauses)).tolist()
    weights = [min(weight, 5) if len(clause) < 3 else weight for weight, clause in zip(weights, clauses, strict=True)]
    is_false = np.array(
        [
            [not any(labels[abs(literal) - 1] == (literal > 0) for literal in clause) for clause in clauses]
            for labels in itertools.product((0, 1), repeat=7)
        ]
    )
    expected = np.where(is_false, [math.inf if weight >= 50 else weight for weight in weights], 0).sum(axis=1)

    def lines(heads):
        return "".join(f"{head} {' '.join(map(str, clause))} 0\n" for head, clause in zip(heads, clauses, strict=True))

    old = read(folder, ".wcnf", f"p wcnf 7 {len(clauses)} 50\n{lines(weights)}")
    new = read(folder, ".wcnf", lines("h" if weight >= 50 else weight for weight in weights))
    plain = read(folder, ".cnf", f"p cnf 7 {len(clauses)}\n{lines([''] * len(clauses))}%\n0\n")
    assert old.num_factors == len(clauses)
    for model, dialect in itertools.product((old, new), ("old", 2022)):
        np.testing.assert_array_equal(all_energies(model).ravel(), expected)
        np.testing.assert_array_equal(
            all_energies(round_trip(model, folder / "out.wcnf", dialect=dialect)[0]).ravel(), expected
        )
    np.testing.assert_array_equal(all_energies(plain).ravel(), is_false.sum(axis=1))
    np.testing.assert_array_equal(all_energies(round_trip(plain, folder / "out.wcnf")[0]), all_energies(plain))


def test_the_clauses_of_cnf_are_soft_unless_asked(folder):
    model = mi.read(TINY / "tiny.cnf")
    np.testing.assert_array_equal(all_energies(round_trip(model, folder / "out.cnf")[0]), all_energies(model))
    hard = mi.read(TINY / "tiny.cnf", clauses="hard")
    assert mi.solve(hard).status == "infeasible"
    with pytest.warns(mi.ConversionWarning, match="clauses='hard'"):
        mi.write(hard, folder / "out.cnf")
    with pytest.raises(mi.FormatError, match="write WCNF"):
        mi.write(mi.read(TINY / "tiny.wcnf"), folder / "out.cnf")


def test_top_is_no_bound_on_the_total_and_is_compared_exactly(folder):
    assert mi.solve(read(folder, ".wcnf", "p wcnf 2 4 5\n3 1 0\n3 -1 0\n3 2 0\n3 -2 0")).energy == 6
    assert mi.solve(read(folder, ".wcnf", "p wcnf 1 2\n30 1 0\n40 -1 0")).energy == 30
    with pytest.warns(mi.MapinteropWarning, match=r"2\^53"):
        model = read(folder, ".wcnf", f"p wcnf 1 2 {2**60 + 1}\n{2**60} 1 0\n{2**60 + 1} -1 0")
    assert all_energies(model).tolist() == [2**60, math.inf]


@given(seeds)
def test_any_binary_model_is_written_as_clauses_or_as_a_matrix(folder, seed):
    rng = np.random.default_rng(seed)
    model = mi.FactorGraph([2] * 5)
    for order in (0, 1, 1, 2, 2, 2):
        model.add_factor(rng.permutation(4)[:order], rng.integers(-20, 20, (2,) * order) / 4)
    back, constant = round_trip(model, folder / "out.qpbo")
    np.testing.assert_allclose(all_energies(back) + constant, all_energies(model), atol=1e-12)
    model.add_factor((3, 0, 1), mi.Count(1, 1, 2))
    for dialect in ("old", "2022"):
        back, constant = round_trip(model, folder / "out.wcnf", dialect=dialect, digits=2)
        np.testing.assert_allclose(all_energies(back) / 100 + constant, all_energies(model), atol=1e-12)


@pytest.mark.parametrize(
    ("header", "energy", "labeling"),
    [("3 5", -4, [0, 1, 1]), ("3 -5", -1, [0, 0, 1]), ("-3 5", -9, [0, 1, 1]), ("-3 -5", -13, [1, 1, 0])],
)
def test_qpbos_signs_ask_for_spins_and_for_the_maximum(folder, header, energy, labeling):
    result = mi.solve(read(folder, ".qpbo", f"{header}\n1 1 -3\n2 2 -2\n3 3 1\n1 2 2\n2 3 -1.5\n"))
    assert (result.energy, result.labeling.tolist()) == (energy, labeling)


@given(seeds)
def test_a_graph_matching_costs_what_its_lines_say(folder, seed):
    rng = np.random.default_rng(seed)
    pairs = [pair for pair in rng.permutation(list(np.ndindex(4, 3))).tolist() if rng.random() < 0.7] or [[0, 0]]
    costs = rng.choice([-1.0625, -2.0625, 0.5, -3], len(pairs)).tolist()
    edges = [(*rng.integers(len(pairs), size=2).tolist(), rng.normal()) for _ in range(15)]
    lines = [f"a {number} {left} {right} {costs[number]}" for number, (left, right) in enumerate(pairs)]
    lines += ["i0 0 1.5 2.5", "n1 0 1", *(f"e {first} {second} {cost!r}" for first, second, cost in edges)]
    model = read(folder, ".dd", "\n".join([f"p 4 3 {len(pairs)} {len(edges)}", *lines]))
    for labeling in np.ndindex(*model.label_counts):
        names = [model.state_names[left][label] for left, label in enumerate(labeling)]
        chosen = [number for number, (left, right) in enumerate(pairs) if names[left] == f"right{right}"]
        energy = sum(costs[k] for k in chosen) + sum(cost for *ends, cost in edges if set(ends) <= set(chosen))
        is_matching = len({pairs[k][1] for k in chosen}) == len(chosen)
        assert model.energy(labeling) == pytest.approx(energy if is_matching else math.inf)
    mi.write(model, folder / "out.dd")
    np.testing.assert_allclose(all_energies(mi.read(folder / "out.dd")), all_energies(model))
    np.testing.assert_allclose(all_energies(round_trip(model, folder / "out.cfn")[0]), all_energies(model), atol=1e-7)


def test_an_assignment_without_a_free_label_is_written_so_that_every_point_is_matched(folder):
    model = rule_problems.quadratic_assignment(*np.random.default_rng(0).integers(9, size=(2, 4, 4)), as_rules=True)
    back, constant = round_trip(model, folder / "out.dd")
    np.testing.assert_allclose(all_energies(back)[:4, :4, :4, :4] + constant, all_energies(model))
    assert all_energies(back).min() + constant == all_energies(model).min()


def test_sparse_input_takes_memory_by_its_length(folder):
    clause = f"h {' '.join(map(str, range(1, 10_001)))} 0\n"
    candidates = [f"a {k} {k // 2000} {k % 2000} -1\n" for k in range(20_000)]
    edges = [f"e {2000 * first} {2000 * second + 1} -1\n" for first, second in itertools.combinations(range(10), 2)]
    tracemalloc.start()
    assert read(folder, ".wcnf", clause).energy([0] * 10_000) == math.inf
    matching = read(folder, ".dd", "".join(["p 10 2000 20000 45\n", *candidates, *edges]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
    assert matching.energy(range(10)) == -11
    assert round_trip(matching, folder / "out.dd")[0].energy(range(10)) == -11


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        (".cnf", "1 2 0\n-1 0\n", "line 1: expected the header"),
        (".cnf", "c\np cnf 2\n1 0", "line 2: the header must be 'p cnf VARIABLES CLAUSES'"),
        (".cnf", "p cnf 2 1\nc\n1 3 0", "line 3: expected a literal from -2 to 2, or 0, found '3'"),
        (".cnf", "p cnf 2 2\n1 0\n2", "line 3: the file ends before the 0"),
        (".cnf", "p cnf 2 1000000000000\n1 0", "ends before all 1000000000000 clauses"),
        (".cnf", "p cnf 200000000 1\n1 0", "line 1: it has 200,000,000 variables, nearly all of which it never names"),
        (".wcnf", "h 1 0\n3 99999999999 0", "99,999,999,999 variables"),
        (".wcnf", "h 1 0\n-3 1 0", "line 2: expected a weight of at least 0, found '-3'"),
        (".wcnf", "h 1 2\nh 1 0", "line 2: the clause before this h has no 0"),
        (".wcnf", "p wcnf 2 1 5\nh 1 0", "line 2: expected a weight"),
        (".wcnf", "p wcnf 2 1 5\n1,5 1 0", "decimal point"),
        (".qpbo", "2 1\n0 1 1", "line 2: expected a variable from 1 to 2"),
        (".qpbo", "2 1\n1 2 inf", "a finite weight"),
        (".qpbo", "2 1000000000000\n1 2 1", "ends before the 1000000000000 terms"),
        (".qpbo", "900000000000 1\n1 2 1", "never names"),
        (".qpbo", "2 1\n1 2 1\n1 1 1", "line 3: 3 words follow"),
        (".dd", "a 0 0 0 1", "line 1: expected the header"),
        (".dd", "gm 0 1\np 1 1 0 0", "several graphs"),
        (".dd", "p 1 1 1000000000000 0\na 0 0 0 1", "counts 1000000000000 lines that start with a, and there are 1"),
        (".dd", "p 1000000 1 1 0\na 0 0 0 1", "never names"),
        (".dd", "p 1 2 2 0\na 0 0 0 1\na 1 0 0 1", "line 3: .* the same pair of points"),
        (".dd", "p 1 2 2 0\na 0 0 0 1\na 0 0 1 1", "line 3: .* the same id"),
        (".dd", "p 1 1 1 1\na 0 0 0 1\ne 0 1 1", "line 3: expected an assignment's id, from 0 to 0"),
        (".dd", "p 1 1 1 1\na 0 0 0\ne 0 0 1", "line 2: expected 'a ID LEFT RIGHT COST'"),
    ],
)
def test_mistakes_are_named_with_their_place(folder, suffix, text, message):
    with pytest.raises(mi.FormatError, match=f"m{suffix}: .*{message}"):
        read(folder, suffix, text)


def test_result_lines(cli, tmp_path):
    assert cli("solve", TINY / "tiny.wcnf", "--evidence", "3=1,4=0,5=0", "-o", "m.maxsat").exit_code == 0
    assert (tmp_path / "m.maxsat").read_text() == "o 6\ns OPTIMUM FOUND\nv 011100\n"
    model = mi.read(TINY / "tiny.wcnf")
    for text in (
        "c hello\no 9\nv 100000\no 6\ns SATISFIABLE\nv 011100\n",
        "s SATISFIABLE\r\nv -1 2 3\r\nv 4 -6 -5 0\r\n",
    ):
        (tmp_path / "solver.out").write_bytes(text.encode())
        assert mi.read_labeling("solver.out", model).tolist() == [0, 1, 1, 1, 0, 0]
    for text, message in (("s UNKNOWN\n", "no labeling"), ("o 6\nv 0111\n", "line 2: expected 6 digits")):
        (tmp_path / "m.maxsat").write_text(text)
        with pytest.raises(mi.FormatError, match=message):
            mi.read_labeling("m.maxsat", model)
    mi.write_result(mi.solve(mi.read(TINY / "tiny.cnf", clauses="hard")), "m.maxsat")
    assert (tmp_path / "m.maxsat").read_text() == "s UNSATISFIABLE\n"
