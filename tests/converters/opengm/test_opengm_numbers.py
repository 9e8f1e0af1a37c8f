"""Details of OpenGM's interface that its programs rely on, with the numbers that the real OpenGM gives."""

import importlib
import itertools
import json
import pickle

import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
import mapinterop_opengm as opengm
from mapinterop_solvers._beliefs.forest_cover import forest_weights
from truth import PUBLIC, needs_public_data, random_model, seeds


def triangle(operator="adder", values=lambda costs: costs):
    gm = opengm.gm([2] * 3, operator=operator)
    for variable, costs in enumerate([(0, 1), (2, 0), (0, 0.5)]):
        gm.addFactor(gm.addFunction(values(np.array(costs))), variable)
    potts = gm.addFunction(values(1 - np.eye(2)))
    for pair in [(0, 1), (0, 2), (1, 2)]:
        gm.addFactor(potts, pair)
    return gm


def model_of(plain):
    gm = opengm.gm(plain.counts)
    for scope, table in plain.factors:
        gm.addFactor(gm.addFunction(table.transpose(np.argsort(scope))), sorted(scope))
    return gm


def test_a_scope_picks_rows_and_still_serves_as_a_tuple():
    gm = triangle()
    scope = gm[4].variableIndices
    table = np.arange(9).reshape(3, 3)
    assert table[scope].tolist() == [[0, 1, 2], [6, 7, 8]]
    assert np.arange(6)[gm.factorsOfVariable(0)].tolist() == [0, 3, 4]
    assert scope == (0, 2) == pickle.loads(pickle.dumps(scope)) != (0, 1)
    assert ({(0, 2): "found"}[scope], scope[1:], scope < (1,)) == ("found", (2,), True)
    assert (scope + (5,), (5,) + scope, json.dumps(scope)) == ((0, 2, 5), (5, 0, 2), "[0, 2]")  # noqa: RUF005


def test_every_function_id_is_true():
    gm = opengm.gm([2, 2])
    first = gm.addFunction(np.zeros(2))
    potts = gm.addFunction(opengm.pottsFunction([2, 2], 0, 1))
    assert first
    assert [(one.functionType, one.functionIndex) for one in (first, potts)] == [(0, 0), (1, 0)]


def test_logarithms_of_zero_are_maximised(tmp_path):
    gm = opengm.gm([2, 2])
    with np.errstate(divide="ignore"):
        gm.addFactor(gm.addFunction(np.log([[0.0, 0.3], [0.6, 0.0]])), [0, 1])
        gm.addFactors(gm.addFunctions(np.log([[0.9, 0.1], [0.0, 1.0]])), [0, 1])
    for name in ("Bruteforce", "BeliefPropagation", "AStar", "Auto"):
        solver = getattr(opengm.inference, name)(gm, accumulator="maximizer")
        solver.infer()
        assert (solver.arg().tolist(), solver.value()) == ([0, 1], pytest.approx(np.log(0.27)))
    assert gm.evaluate([0, 0]) == opengm.movemaker(gm).value() == -np.inf
    lowest = opengm.inference.Bruteforce(gm)
    lowest.infer()
    assert lowest.value() == -np.inf
    with pytest.raises(RuntimeError, match="-inf can be solved"):
        opengm.saveGm(gm, tmp_path / "m.h5")


def test_names_that_programs_reach_for():
    core = importlib.import_module("mapinterop_opengm.opengmcore")
    assert opengm.opengmcore.LabelVector is core._opengmcore.LabelVector is opengm.LabelVector
    assert opengm.adder.Movemaker(triangle(), [1, 1, 1]).value() == 1.5
    assert opengm.multiplier.Movemaker(triangle("multiplier", np.exp), [1, 1, 1]).value() == pytest.approx(np.exp(1.5))


@pytest.mark.parametrize(
    ("name", "steps", "expected"),
    [
        ("BeliefPropagation", 1, [(0, 0.625), (1.625, 0), (0, 0.25)]),
        ("TreeReweightedBp", 200, [(0.5, 0), (0.75, 0), (0.5, 0)]),
    ],
)
def test_min_marginals_with_damping(name, steps, expected):
    solver = getattr(opengm.inference, name)(triangle(), parameter=opengm.InfParam(steps=steps, damping=0.5))
    solver.infer()
    np.testing.assert_allclose(solver.marginals([0, 1, 2]), expected, atol=1e-5)


def written_out(plain, steps, new_share, weights):
    """OpenGM's min-sum steps, with a message each way between every larger factor and its variables."""
    unaries = {scope[0]: table for scope, table in plain.factors if len(scope) == 1}
    larger = [(number, *factor) for number, factor in enumerate(plain.factors) if len(factor[0]) > 1]
    inward = {(number, v): np.zeros(plain.counts[v]) for number, scope, _ in larger for v in scope}
    outward = dict(inward)

    def belief(variable):
        return unaries[variable] + sum(weights[f] * message for (f, v), message in inward.items() if v == variable)

    for _ in range(steps):
        outward = {k: new_share * (belief(k[1]) - inward[k]) + (1 - new_share) * outward[k] for k in outward}
        for number, scope, table in larger:
            total = table / weights[number] + sum(np.ix_(*(outward[number, v] for v in scope)))
            for axis, v in enumerate(scope):
                new = np.moveaxis(total, axis, 0).reshape(plain.counts[v], -1).min(axis=1) - outward[number, v]
                inward[number, v] = new_share * (new - new.min()) + (1 - new_share) * inward[number, v]
    return [belief(v) - belief(v).min() for v in range(len(plain.counts))]


@given(seeds)
def test_each_step_is_opengms(seed):
    plain = random_model(seed, order=3, tidy=True, variables=6, wide=seed % 5 == 0)
    gm = model_of(plain)
    reweights = seed % 2 == 1
    weights = forest_weights(gm.toFactorGraph().arrays) if reweights else np.ones(len(plain.factors))
    kind = opengm.inference.TreeReweightedBp if reweights else opengm.inference.BeliefPropagation
    solver = kind(gm, parameter=opengm.InfParam(steps=4, damping=0.7, dtype="float64"))
    solver.infer()
    for variable, expected in enumerate(written_out(plain, 4, 0.7, weights)):
        np.testing.assert_allclose(solver.marginals(variable)[0], expected, atol=1e-9)


def test_the_triangles_weights():
    assert forest_weights(triangle().toFactorGraph().arrays)[3:].tolist() == [0.5, 1, 1]


@needs_public_data
@pytest.mark.parametrize(
    ("name", "most"), [("deer_rescaled_0034.K10.F100.model", -10160.5), ("GeomSurf-7-gm256", 1127)]
)
def test_trbp_at_its_defaults(name, most):
    trbp = mi.formats["opengm"]().algorithm("TRBP")
    assert trbp(mi.read(PUBLIC / "uai" / f"{name}.uai.xz")).energy <= most


def test_marginals_within_a_visitor():
    seen = []

    class Watcher:
        def visit(self, solver):
            seen.append((solver.marginals([0, 1, 2]), solver.factorMarginals(3)))

        begin = end = visit

    solver = opengm.inference.BeliefPropagation(triangle(), parameter=opengm.InfParam(steps=3, damping=0.5))
    solver.infer(solver.pythonVisitor(Watcher()))
    assert len(seen) == 5
    np.testing.assert_allclose(seen[0][0], [(0, 1), (2, 0), (0, 0.5)])
    np.testing.assert_allclose(seen[1][0], [(0, 0.625), (1.625, 0), (0, 0.25)])
    np.testing.assert_allclose(seen[-1][1], solver.factorMarginals(3))


def test_progress_lets_go_of_the_solver():
    kept = []
    mi.solve(triangle().toFactorGraph(), "bp", max_iterations=1, callback=lambda now: kept.append((now, now.unaries)))
    progress, unaries = pickle.loads(pickle.dumps(kept[0]))
    assert len(unaries) == 3
    with pytest.raises(mi.OptionError, match="within the callback"):
        progress.min_marginals(3)


@pytest.mark.parametrize("accumulator", ["minimizer", "maximizer"])
def test_astar_lists_the_best(accumulator):
    gm = model_of(random_model(2, tidy=True, variables=3))
    every = itertools.product(*(range(gm.numberOfLabels(v)) for v in range(3)))
    values = sorted(map(gm.evaluate, every), reverse=accumulator == "maximizer")
    ends = opengm.inference.InferenceTermination

    def listed(**parameters):
        solver = opengm.inference.AStar(gm, accumulator, opengm.InfParam(**parameters))
        status = solver.infer()
        found = []
        out = opengm.LabelVector()
        while solver.inference._arg(out, len(found) + 1) == ends.NORMAL:
            found.append(gm.evaluate(out))
        assert (solver.value(), solver.bound(), gm.evaluate(out)) == pytest.approx((found[0], found[-1], found[-1]))
        return status, found

    assert listed(numberOfOpt=4) == (ends.NORMAL, values[:4])
    assert listed(numberOfOpt=1000) == (ends.UNKNOWN, values)
    assert listed(numberOfOpt=6, obectiveBound=(values[1] + values[2]) / 2)[1] == values[:3]
