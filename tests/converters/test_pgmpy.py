"""pgmpy's models both ways, and the MAP backend against pgmpy's own inference."""

import copy
import itertools
import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

import mapinterop as mi
from mapinterop_pgmpy import from_pgmpy, to_pgmpy
from mapinterop_pgmpy._library import pgmpy
from truth import CASES, random_model

pytest.importorskip("pgmpy")
pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore:::pgmpy")
models, discrete = pgmpy("models"), pgmpy("factors.discrete")


def backend(*arguments, **options):
    from mapinterop_pgmpy import MAPInference

    return MAPInference(*arguments, **options)


def random_network(seed, count=7):
    rng, network = np.random.default_rng(seed), models.DiscreteBayesianNetwork()
    states = {f"v{v}": [f"s{s}" for s in range(rng.integers(2, 4))] for v in rng.permutation(count)}
    network.add_nodes_from(sorted(states))
    for place, name in enumerate(states):
        parents = [list(states)[k] for k in rng.permutation(place)[: rng.integers(1, 4)]]
        shape = [len(states[parent]) for parent in parents]
        table = rng.dirichlet(np.ones(len(states[name])), math.prod(shape)).T
        network.add_edges_from([(parent, name) for parent in parents])
        own = {v: states[v] for v in (name, *parents)}
        network.add_cpds(discrete.TabularCPD(name, len(table), table, parents or None, shape or None, own))
    return network, states


def weight(factors, assignment):
    return math.prod(f.values[tuple(f.state_names[v].index(assignment[v]) for v in f.variables)] for f in factors)


def marginal_weight(factors, states, assignment):
    rest = [v for v in states if v not in assignment]
    return sum(
        weight(factors, {**assignment, **dict(zip(rest, chosen, strict=True))})
        for chosen in itertools.product(*map(states.get, rest))
    )


@pytest.mark.parametrize("solver", ["auto", "exact"])
def test_the_same_optimum_as_variable_elimination(solver):
    for seed in range(25):
        (network, states), rng = random_network(seed), np.random.default_rng(seed)
        ours = backend(network, solver)
        for _ in range(6):
            names, observed = rng.permutation(list(states)).tolist(), rng.integers(3)
            evidence = {name: states[name][rng.integers(2)] for name in names[:observed]}
            asked, virtual = names[observed : observed + rng.integers(1, 9)], []
            if rng.random() < 0.3:
                likelihood = rng.random((len(states[names[-1]]), 1))
                virtual = [
                    discrete.TabularCPD(
                        names[-1], len(likelihood), likelihood, state_names={names[-1]: states[names[-1]]}
                    )
                ]
            theirs = pgmpy("inference").VariableElimination(network.copy())
            answers = [
                each.map_query(asked, dict(evidence), virtual or None, show_progress=False) for each in (ours, theirs)
            ]
            mine, expected = (
                marginal_weight([*network.cpds, *virtual], states, {**answer, **evidence}) for answer in answers
            )
            assert (set(answers[0]), ours.status) == (set(asked), "optimal")
            assert (mine, math.exp(ours.log_probability)) == pytest.approx((expected, expected))


@pytest.mark.parametrize("seed", range(30))
def test_awkward_markov_networks_against_brute_force(seed):
    rng, names = np.random.default_rng(seed), [3, 0, ("a", 1), "b", 2.5]
    states, network = {name: [2, "x", 0][: rng.integers(2, 4)] for name in names}, models.DiscreteMarkovNetwork()
    network.add_nodes_from(names)
    for scope in [[name] for name in names] + [
        [names[k] for k in rng.permutation(4)[: rng.integers(2, 4)]] for _ in range(4)
    ]:
        own = {v: [states[v][k] for k in rng.permutation(len(states[v]))] for v in scope}
        factor = discrete.DiscreteFactor(
            scope, list(map(len, own.values())), rng.random(math.prod(map(len, own.values()))), own
        )
        network.add_edges_from(itertools.combinations(scope, 2))
        network.add_factors(*[factor] * rng.integers(1, 3))
    before = copy.deepcopy([factor.values for factor in network.factors])
    for asked in (names[1:], names[1:3]):
        candidates = [dict(zip(asked, chosen, strict=True)) for chosen in itertools.product(*map(states.get, asked))]
        best = max(candidates, key=lambda answer: marginal_weight(network.factors, states, {**answer, 3: 2}))
        assert backend(network).map_query(asked, {3: 2}) == best
    assert mi.solve(network, evidence={3: 2}).assignment == {**backend(network).map_query(evidence={3: 2}), 3: 2}
    assert all(map(np.array_equal, before, [factor.values for factor in network.factors]))


def test_marginal_map_is_never_passed_off_as_joint():
    network = models.DiscreteMarkovNetwork([("a", "b")])
    network.add_factors(discrete.DiscreteFactor(["a", "b"], [2, 2], [0, 3, 2, 2]))
    assert [backend(network).map_query(["a"], joint=joint)["a"] for joint in (False, True)] == [1, 0]
    assert backend(network, values="energies").map_query() == {"a": 0, "b": 0}
    with pytest.raises(mi.OptionError, match="joint=True"):
        backend(network, memory=8).map_query(["a"])
    for evidence, words in (({"a": 0, "b": 0}, "impossible"), ({"c": 0}, "'c'.*'a', 'b'"), ({"a": "on"}, "'on'")):
        with pytest.raises(mi.ModelError, match=words):
            backend(network).map_query(evidence=evidence)
    for kind in (models.DynamicBayesianNetwork, models.LinearGaussianBayesianNetwork):
        with pytest.raises(mi.ModelError, match=kind.__name__):
            backend(kind())


def test_an_unproved_answer_warns():
    model, pairs = mi.FactorGraph([2] * 3), [(0, 1), (1, 2), (0, 2)]
    model.add_factors(pairs, np.eye(2))
    inference = backend(to_pgmpy(model), "mplp++")
    with pytest.warns(mi.MapinteropWarning, match="not proved"):
        inference.map_query()
    assert (inference.log_probability, inference.bound) == pytest.approx((-1, 0), abs=1e-9)


def test_predict_and_the_batch_call_agree_with_single_queries():
    (network, states), rng = random_network(1), np.random.default_rng(0)
    data = pd.DataFrame({name: rng.choice(states[name], 40) for name in list(states)[:4]}, index=range(100, 140))
    inference = backend(network)
    predicted = network.predict(data, algo=type(inference), n_jobs=2)
    assert predicted.to_dict("records") == inference.map_query_batch(data).to_dict("records")
    gappy = data.mask(rng.random(data.shape) < 0.3)
    for (_, row), answer in zip(gappy.iterrows(), inference.map_query_batch(gappy).to_dict("records"), strict=True):
        assert answer == {**row.dropna(), **inference.map_query(evidence=row.dropna().to_dict())}


def test_a_long_chain_is_exact():
    rng, network = np.random.default_rng(0), models.DiscreteMarkovNetwork()
    tables, best = rng.random((9999, 3, 3)), np.zeros(3)
    network.add_nodes_from(range(10_000))
    network.factors = [discrete.DiscreteFactor([v, v + 1], [3, 3], table) for v, table in enumerate(tables)]
    for table in tables:
        best = (best[:, None] + np.log(table)).max(axis=0)
    inference = backend(network)
    assert (len(inference.map_query()), inference.log_probability) == (10_000, pytest.approx(best.max()))


@pytest.mark.parametrize("kind", ["markov", "factor_graph"])
@pytest.mark.parametrize("seed", range(8))
def test_undirected_models_come_back_whole(kind, seed):
    plain = random_model(seed, order=3, forbidden=0.02)
    network = to_pgmpy(plain.graph(), kind)
    assert network.check_model()
    labeling = np.random.default_rng(seed).integers(plain.counts)
    assert from_pgmpy(network).energy(labeling) == pytest.approx(plain.energy(labeling))


def test_junction_trees():
    network, _ = random_network(2)
    assert backend(network.to_junction_tree()).map_query() == backend(network).map_query()


def test_a_network_survives_uai_and_hdf5_with_its_axes_right(tmp_path):
    network, states = random_network(3)
    with pytest.warns(mi.ConversionWarning, match="names"):
        mi.write(network, tmp_path / "m.uai")
    lines, names = (tmp_path / "m.uai").read_text().splitlines(), list(network.nodes())
    assert lines[0] == "BAYES"
    for scope_line, table_line in zip(lines[4:11], lines[12::2], strict=True):
        scope = [names[int(word)] for word in scope_line.split()[1:]]
        expected = [
            weight([network.get_cpds(scope[-1])], dict(zip(scope, chosen, strict=True)))
            for chosen in itertools.product(*map(states.get, scope))
        ]
        assert list(map(float, table_line.split())) == pytest.approx(expected, abs=1e-12)
    mi.write(mi.read(tmp_path / "m.uai"), tmp_path / "m.h5")
    back = to_pgmpy(mi.read(tmp_path / "m.h5"))
    assert back.check_model()
    for labels in itertools.product(range(2), repeat=7):
        named = {name: states[name][label] for name, label in zip(names, labels, strict=True)}
        assert weight(back.cpds, dict(enumerate(labels))) == pytest.approx(weight(network.cpds, named), rel=1e-12)


@pytest.mark.parametrize("name", ["m.bif", "m.xmlbif.gz"])
def test_files_and_names_on_the_command_line(cli, name):
    network, _ = random_network(4)
    mi.write(network, name)
    assert cli("convert", name, "m.h5").exit_code == 0
    answer = json.loads(cli("solve", "m.h5", "--evidence", "v1=s1,v2=s0", "--evidence", "v3=s1", "--json").stdout)
    evidence = {"v1": "s1", "v2": "s0", "v3": "s1"}
    assert answer["assignment"] == {**backend(network).map_query(evidence=evidence), **evidence}
    assert "'s0', 's1'" in cli("solve", "m.h5", "--evidence", "v1=wet").stderr


def test_numbers_as_states():
    model = mi.read(CASES / "bif_numeric_states.bif")
    inference = backend(to_pgmpy(model))
    assert inference.map_query(evidence={"oven": 2}) == {"bread": "risen"}
    batch = inference.map_query_batch(pd.DataFrame({"oven": [2, 3, np.nan]}))
    assert batch.to_dict("list") == {"oven": [2, 3, "3"], "bread": ["risen", "flat", "flat"]}
    with pytest.raises(mi.ModelError, match="could be the name '2'"):
        mi.solve(model, evidence={"oven": 2})


def test_columns_are_checked_and_pruned_as_pgmpy_does():
    network, states = random_network(5, count=4)
    leaf = next(cpd for cpd in network.cpds if cpd.variable == list(states)[-1])
    leaf.values = leaf.values * 0.9999
    root = next(iter(states))
    assert backend(network, memory=8).map_query([root]) == backend(network).map_query([root])
    with pytest.warns(mi.MapinteropWarning, match="nearly sum to 1"):
        mi.marginal_map(network, [root], memory=8)
    leaf.values = leaf.values * 0.9
    with pytest.raises(mi.ModelError, match=f"{leaf.variable}.* does not sum to 1"):
        backend(network)
    with pytest.warns(mi.MapinteropWarning, match="does not sum to 1"):
        from_pgmpy(network)


def test_the_backend_can_be_copied_and_takes_options_in_each_query():
    network, states = random_network(6)
    inference, data = backend(network, "trws"), pd.DataFrame({"v0": states["v0"]})
    answer = backend(network).map_query()
    for twin in (copy.deepcopy(backend(network)), pickle.loads(pickle.dumps(backend(network)))):
        assert twin.map_query() == answer
    assert len(network.predict(data, algo=type(inference), time_limit=5)) == len(data)
    with pytest.warns(mi.MapinteropWarning, match="not proved"):
        inference.map_query(max_iterations=0)
    with pytest.raises(TypeError, match="no argument 'limit'"):
        inference.map_query(limit=5)


def test_pgmpy_is_imported_only_when_used():
    code = "import sys, mapinterop as mi, mapinterop_pgmpy; [mi.formats[n] for n in mi.formats];"
    code += "print('pgmpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
