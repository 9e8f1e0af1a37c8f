"""The names of OpenGM's Python interface other than its solvers, with values worked out by hand or with NumPy."""

import itertools
import os
import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
import mapinterop_opengm as opengm
from truth import OPENGM, random_model, seeds


def as_gm(plain, operator="adder"):
    gm = opengm.gm(plain.counts, operator)
    for scope, table in plain.factors:
        gm.addFactor(gm.addFunction(table.transpose(np.argsort(scope))), sorted(scope))
    return gm


def scopes(gm, order):
    return [factor.variableIndices for factor in gm.factors(order)]


def test_small_names(capsys):
    flags = vars(opengm.configuration)
    assert {name for name, value in flags.items() if value is False} == {
        "withConicbundle",
        "withGurobi",
        "withLibdai",
        "withMrf",
    }
    assert (len(flags), flags["opengmVersion"], opengm.version) == (14, "2.1.0", "beta 0.97")
    with opengm.Timer("work") as timer:
        pass
    assert capsys.readouterr().out == f"[work]\n   Elapsed: {timer.elapsed}\n"
    assert list(opengm.shapeWalker([2, 2])) == [[0, 0], [1, 0], [0, 1], [1, 1]]
    assert [(bool(t), str(t)) for t in map(opengm.Tribool, (True, False, -1))] == [
        (True, "True"),
        (False, "False"),
        (False, "Maybe"),
    ]
    assert (opengm.defaultAccumulator(opengm.gm([2])), opengm.defaultAccumulator(operator="multiplier")) == (
        "minimizer",
        "maximizer",
    )
    assert opengm.weightRandomizer("none").seed == 42
    chain = opengm.TestModels.chain3(5, 2)
    assert scopes(chain, 3) == [(0, 1, 2), (1, 2, 3), (2, 3, 4)]
    assert np.array_equal(chain[5], np.random.RandomState(42).rand(2, 2, 2))
    assert (len(scopes(opengm.TestModels.chain4(5, 2), 4)), opengm.TestModels.chainN(4, 3, 2, beta=0)[4].max()) == (
        2,
        0,
    )


def test_vectors():
    vector = opengm.LabelVector(2, 7)
    vector.append(1)
    vector.resize(4)
    assert (vector.size, vector.__tuple__(), np.array(vector).dtype, opengm.IndexVector(2)) == (
        4,
        (7, 7, 1, 0),
        np.uint64,
        [0, 0],
    )
    assert (opengm.IndexVector(x for x in (3, 4)).__list__(), opengm.BoolVector([1, 0])) == ([3, 4], [True, False])
    rows = opengm.secondOrderGridVis(1, 3)
    assert (type(rows), rows.shape, (rows + 1)[:, 0].tolist()) == (opengm.IndexVectorVector, (2, 2), [1, 2])
    rows.append([2, 1, 0])
    rows.sort()
    gm, fids = opengm.gm(x for x in (2, 2, 2)), opengm.FidVector()
    fids.extend(gm.addFunction(np.ones([2] * order)) for order in (2, 2, 3))
    assert (gm.addFactors(fids, rows), gm[2].variableIndices) == (2, (0, 1, 2))


def test_grids():
    assert np.array(opengm.secondOrderGridVis(2, 3, False)).tolist() == [
        [0, 2],
        [0, 1],
        [2, 4],
        [2, 3],
        [4, 5],
        [1, 3],
        [3, 5],
    ]
    assert opengm.gridVis((2, 3), False)[:4].tolist() == [[0, 1], [0, 2], [2, 3], [2, 4]]
    assert np.array(opengm.secondOrderGridVis3D(2, 3, 4))[:3].tolist() == [[0, 12], [0, 4], [0, 1]]
    assert np.array(opengm.secondOrderGridVis3D(2, 3, 4, False))[:4].tolist() == [[0, 6], [0, 2], [0, 1], [6, 12]]
    unaries, potts = np.arange(48.0).reshape(2, 3, 4, 2), opengm.pottsFunction([2, 2])
    with pytest.warns(mi.MapinteropWarning, match="do not fit"):
        gm = opengm.grid2d2Order(unaries[:, :, 0], potts, order="fortran")
    assert (np.array(gm[1]).tolist(), scopes(gm, 2)[:2]) == ([8, 9], [(0, 2), (0, 1)])
    gm = opengm.grid3d2Order(unaries, potts)
    assert (gm.numberOfFactors, gm[5][1], scopes(gm, 2)[:3]) == (24 + 46, 11, [(0, 12), (0, 4), (0, 1)])


@pytest.mark.parametrize("kind", ["numpy", "fortran", "masked"])
def test_potts_volumes(kind):
    rng, shape = np.random.default_rng(0), (2, 3, 4)
    unaries, weights, mask = (
        rng.random((*shape, 3)),
        rng.random(shape),
        rng.integers(3, size=shape) if kind == "masked" else np.ones(shape),
    )
    cells = [cell[::-1] for cell in np.ndindex(shape[::-1]) if mask[cell[::-1]] == 1]
    number = {cell: k for k, cell in enumerate(sorted(cells) if kind == "numpy" else cells)}
    gm = (
        opengm.pottsModel3dMasked(unaries, weights, mask)
        if kind == "masked"
        else opengm.pottsModel3d(unaries, weights, kind)
    )
    expected = [((number[cell],), unaries[cell][1]) for cell in cells]
    for cell, step in itertools.product(cells, np.eye(3, dtype=int)):
        if (other := tuple(cell + step)) in number:
            expected.append(((number[cell], number[other]), np.float32((weights[cell] + weights[other]) / 2)))
    assert [(factor.variableIndices, factor.copyValues()[1]) for factor in gm.factors()] == expected
    volume = opengm.makeMaskedState(mask, np.arange(len(cells)), 99)
    assert (volume.dtype, [volume[cell] for cell in cells], (volume == 99).sum()) == (
        np.uint32,
        list(range(len(cells))),
        24 - len(cells),
    )
    assert opengm.getStartingPointMasked(volume, mask).tolist() == list(range(len(cells)))


FUNCTIONS = [
    (opengm.ExplicitFunction([2, 2], 3), 0, [[3, 3], [3, 3]]),
    (opengm.PottsFunction([2, 3], 1, 2), 1, [[1, 2, 2], [2, 1, 2]]),
    (opengm.pottsFunction([1, 2, 2]), 2, [[[0, 1], [1, 1]]]),
    (opengm.PottsGFunction([2, 2, 2], [10, 11, 12, 13, 14]), 3, [[[14, 11], [12, 13]], [[13, 12], [11, 14]]]),
    (opengm.PottsGFunction([2, 2]), 3, [[0, 0], [0, 0]]),
    (opengm.TruncatedAbsoluteDifferenceFunction([1, 4], 2), 4, [[0, 1, 2, 2]]),
    (opengm.TruncatedSquaredDifferenceFunction([1, 4], 5), 5, [[0, 1, 4, 5]]),
    (opengm.SparseFunction([1, 2], 7), 6, [[7, 7]]),
    (opengm.PythonFunction(lambda labels: labels[0] - labels[1], [2, 2]), 0, [[0, -1], [1, 0]]),
    (opengm.differenceFunction([1, 3], 3, 0.5, 5, np.int32), 0, [[0, 0, 2]]),
    (opengm.relabeledPottsFunction([2, 2], [[5, 6], [6, 7]]), 0, [[1, 1], [0, 1]]),
    (opengm.relabeledDifferenceFunction([1, 2], [[5], [6, 9]], weight=2, truncate=9), 0, [[2, 18]]),
    (opengm.labelSumFunction([2, 2], 1, 5), 0, [[5, 0], [0, 5]]),
]


@pytest.mark.parametrize(("function", "kind", "table"), FUNCTIONS)
def test_functions(tmp_path, function, kind, table):
    table = np.array(table, float)
    assert (function.shape, function.size, function.ndim) == (table.shape, table.size, table.ndim)
    assert [function[cell] for cell in np.ndindex(table.shape)] == table.ravel().tolist()
    assert isinstance(function, np.ndarray) or str(function) == str(table)
    gm = opengm.gm(np.array(table.shape, float))
    gm.addFunction(opengm.randomFunction([2]))
    fid = pickle.loads(pickle.dumps(gm.addFunction(function)))
    assert (fid.getFunctionType(), fid.getFunctionIndex()) == (kind, int(kind == 0))
    gm.addFactor(opengm.FunctionIdentifier(fid.functionIndex, kind), range(table.ndim))
    assert (gm[0].functionType, f"-number of function(type-{kind}){1 + (kind == 0)}" in str(gm).splitlines()) == (
        kind,
        True,
    )
    opengm.saveGm(gm, tmp_path / "m.h5")
    for factor in (
        gm[0],
        opengm.loadGm(tmp_path / "m.h5")[0],
        opengm.modelViewFunction(pickle.loads(pickle.dumps(gm))[0]),
    ):
        assert np.array_equal(factor, table)
    assert np.array_equal(gm.toFactorGraph(np.negative).table(0), -table)
    assert opengm.loadGm(tmp_path / "m.h5")[0].functionType == kind % 6


@pytest.mark.parametrize("last", [4, 4000])
def test_sparse_functions_are_copied(last):
    function, gm = opengm.SparseFunction([2, 3, last], 1), opengm.gm([2, 3, last])
    function[1, 2, 3], function[[0, 0, 0]] = 5, 1 + 1e-8
    with pytest.warns(mi.MapinteropWarning, match="dropped"):
        function[2, 0, 0] = 4
    gm.addFactor(gm.addFunction(function), [0, 1, 2])
    assert (function.container, function.keyToCoordinate(23).tolist()) == ({23: 5}, [1, 2, 3])
    function.assignDense([[0, 2], [0, 0]], 0)
    assert (function.shape, function.container, gm.evaluate([1, 2, 3]), gm.evaluate([0, 2, 3])) == (
        (2, 2),
        {2: 2},
        5,
        1,
    )


def test_function_vectors():
    functions, gm = opengm.pottsFunctionsGen([2], [3, 2], [0.5], np.arange(3.0)), opengm.gm([2, 2, 3])
    assert [(f.shape, f[0, 0], f[0, 1]) for f in functions] == [((2, 3), 0.5, 0), ((2, 2), 0.5, 1), ((2, 2), 0.5, 2)]
    gm.addFactors(gm.addFunctions(functions), [[0, 2], [0, 1], [0, 1]])
    functions, others = opengm.pottsFunctions([2, 2], [0], [4]), opengm.SparseFunctionVector()
    functions.append(opengm.PottsFunction([2, 2], 0, 8))
    others.append(opengm.SparseFunction([2, 2], 16))
    gm.addFactors(gm.addFunctions(functions) + gm.addFunctions(others), [[0, 1]] * 3)
    assert (gm.evaluate([0, 1, 0]), gm[4].functionIndex) == (31.5, 4)


@given(seeds)
def test_the_models_structure(seed):
    plain, rng = random_model(seed, order=3), np.random.default_rng(seed)
    plain.factors = [factor for factor in plain.factors if rng.random() < 0.4]
    gm, count, all_scopes = as_gm(plain), len(plain.counts), [sorted(scope) for scope, _ in plain.factors]
    graph, labeling = nx.empty_graph(count), rng.integers(plain.counts)
    graph.add_edges_from(pair for scope in all_scopes for pair in itertools.combinations(scope, 2))
    bipartite = nx.Graph([(0, "start"), *((~f, v) for f, scope in enumerate(all_scopes) for v in scope)])
    assert (gm.variablesAdjacency(), gm.isAcyclic()) == ([sorted(graph[v]) for v in graph], nx.is_forest(bipartite))
    graph.remove_edges_from([(u, v) for u, v in graph.edges if labeling[u] != labeling[v]])
    parts, components = gm.connectedComponentsFromLabels(labeling)
    assert [set(np.flatnonzero(parts == k)) for k in range(components)] == list(nx.connected_components(graph))
    touching = [f for f, scope in enumerate(all_scopes) if 1 in scope]
    assert list(gm.factorsOfVariable(1)) == gm.factorIndices([1, 1]).tolist() == touching
    assert [gm.factorOfVariable(1, k) for k in range(gm.numberOfFactorsOfVariable(1))] == touching
    assert gm.variableIndices(touching).tolist() == sorted({v for f in touching for v in all_scopes[f]})
    assert [
        [gm.variableOfFactor(f, k) for k in range(gm.numberOfVariablesOfFactor(f))] for f in gm.factorIds()
    ] == all_scopes
    assert [f for _, f in gm.factorsAndIds(minOrder=1, maxOrder=2)] == [
        f for f, s in enumerate(all_scopes) if 1 <= len(s) <= 2
    ]
    assert list(gm.variables(minLabels=3)) == [v for v in range(count) if gm.space()[v] >= 3]
    assert list(gm.variables(2, minLabels=1)) == list(gm.factors(1, maxOrder=3)) == []
    unaries = [sum((t for s, t in plain.factors if s == (v,)), np.zeros(1)) for v in range(count)]
    assert gm.moveLocalOpt("maximizer").tolist() == [unary.argmax() for unary in unaries]


@pytest.mark.parametrize("operator", ["adder", "multiplier"])
@pytest.mark.parametrize("seed", range(5))
def test_fixing_and_moving(operator, seed):
    plain, rng = random_model(seed, order=3, variables=5), np.random.default_rng(seed)
    gm, labeling = as_gm(plain, operator), rng.integers(plain.counts)
    rest, free = gm.fixVariables([3, 0], labeling[[3, 0]])
    assert (free.tolist(), rest.operator, rest[-1].shape) == ([1, 2, 4], operator, ())
    assert rest.evaluate(labeling[free]) == pytest.approx(gm.evaluate(labeling))
    mover, values = opengm.movemaker(gm), [rest.evaluate(labels) for labels in opengm.shapeWalker(rest.space())]
    assert mover.valueAfterMove(range(5), labeling) == pytest.approx(gm.evaluate(labeling))
    assert mover.value() == pytest.approx(gm.evaluate([0] * 5))
    mover.move(np.array([3, 0]), labeling[[3, 0]])
    for move, best in ((mover.moveOptimallyMax, max), (mover.moveOptimallyMin, min)):
        move(free)
        assert operator == "multiplier" or mover.value() == pytest.approx(best(values))
        assert mover.value() == pytest.approx(gm.evaluate([mover.label(v) for v in range(5)]))
    assert mover.moveOptimallyMin(2) == mover.label(2)
    mover.reset()
    assert mover.value() == pytest.approx(gm.evaluate([0] * 5))


def test_constructors():
    gm = opengm.adder.GraphicalModel(3, 4, 0)
    gm.reserveFactors(numberOfFactors=1), gm.reserveFactorsVarialbeIndices(1)
    gm.reserveFunctions(numberOfFunctions=1, functionTypeName="potts")
    gm.addFactor(gm.addFunction(np.ones(4)), np.float32(1))
    assert (list(gm.space()), gm.space().size, isinstance(gm[0], gm.factorClass)) == ([4] * 3, 3, True)
    gm.assign(opengm.IndexVector([2]))
    assert str(gm).splitlines()[::10] == ["-number of variables :1", "-number of factors :0"]
    assert [isinstance(opengm.gm([2]), kind.GraphicalModel) for kind in (opengm.adder, opengm.multiplier)] == [
        True,
        False,
    ]
    gm.addFactors(gm.addFunctions(np.zeros((0, 1, 1))), np.zeros((0, 2)))
    for mistake in (
        lambda: gm.addFactor(gm.addFunction(np.ones((1, 2))), 0),
        lambda: gm.addFactors(0, [0, 1]),
        lambda: opengm.gm([2.5]),
    ):
        with pytest.raises(RuntimeError):
            mistake()
    assert gm.numberOfFactors == 0


def test_factors():
    gm, table = opengm.gm([2, 3, 4, 2]), np.arange(1.0, 25).reshape(2, 3, 4)
    gm.addFactor(gm.addFunction(table), (0, 1, 2))
    gm.addFactor(gm.addFunction([[1, 2], [3, 4], [5, 6]]), (1, 3))
    factor, other = gm[0], gm[1]
    assert (str(factor), str(factor.shape), str(gm.factorsOfVariable(1))) == (
        "Vi=(0,1,2,) Shape=(2,3,4,)",
        "[2, 3, 4, ]",
        "[0, 1, ]",
    )
    assert (other.copyValues().tolist(), other.copyValuesSwitchedOrder().tolist()) == (
        [1, 3, 5, 2, 4, 6],
        [1, 2, 3, 4, 5, 6],
    )
    assert (other.min(), other.max(), other.sum(), other.product(), other.numberOfLabels(0)) == (1, 6, 21, 720, 3)
    assert (other.sum([3]).variableIndices, np.array(other.sum([3])).tolist()) == ((1,), [3, 7, 11])
    assert np.array_equal(factor.subFactor([1], [2]), table[:, 2])
    mixed = np.float64(2) * factor - other / 4 + 1
    assert np.array_equal(mixed, 2 * table[..., None] - np.array(other)[:, None] / 4 + 1)
    own = same = factor.asIndependentFactor()
    own *= other
    own.maxInplace([0, 2, 3])
    assert (same.variableIndices, np.array(same).tolist(), factor[1, 2, 3]) == ((1,), [32, 80, 144], 24)


@pytest.mark.parametrize(
    ("function", "kinds"),
    [
        (5 * (1 - np.eye(4)), "Potts GeneralizedPotts TruncatedAbsoluteDifference TruncatedSquaredDifference"),
        (np.array(opengm.PottsGFunction([3] * 3, range(5))), "GeneralizedPotts"),
        (opengm.differenceFunction([4, 4], 1, 2), "AbsoluteDifference TruncatedAbsoluteDifference"),
        (opengm.differenceFunction([4, 4], 2, 2), "SquaredDifference TruncatedSquaredDifference"),
        (opengm.differenceFunction([4, 4], 2, 2, 5), "TruncatedSquaredDifference"),
        (np.array([[0, 1], [2, 0]]), ""),
    ],
)
def test_kinds_of_factors_go_by_their_values(function, kinds):
    gm = opengm.gm(function.shape)
    factor = gm[gm.addFactor(gm.addFunction(function), range(function.ndim))]
    names = [
        "Potts",
        "GeneralizedPotts",
        *(f"{t}{k}Difference" for t in ("", "Truncated") for k in ("Absolute", "Squared")),
    ]
    assert [name for name in names if getattr(factor, f"is{name}")()] == kinds.split()


def test_subsets():
    gm = opengm.grid2d2Order(np.arange(6.0).reshape(1, 3, 2), opengm.pottsFunction([2, 2], 1, 0))
    everything, pairs = opengm.FactorSubset(gm), gm.factorSubset(order=2)
    assert (len(everything), pairs.factorIndices.tolist(), pairs.gm) == (5, [3, 4], gm)
    assert (everything.isSubmodular().tolist(), everything.fullIncluedFactors([0, 1]).tolist()) == (
        [1, 1, 1, 0, 0],
        [0, 1, 3],
    )
    assert everything.mapScalarReturning(lambda factor: factor.max(), int).tolist() == [1, 3, 5, 1, 1]
    assert (pairs.numberOfLabels().tolist(), pairs.gmLabelsToFactorLabels([0, 1, 1]).tolist()) == (
        [[2, 2]] * 2,
        [[0, 1], [1, 1]],
    )
    assert [pairs.evaluate(labels).tolist() for labels in ([[0, 1], [1, 1]], [1, 1], [0, 0, 1])] == [
        [0, 1],
        [1, 1],
        [1, 0],
    ]
    for mistake in (
        everything.variableIndices,
        opengm.loadGm(OPENGM / "explicit_order3.h5").factorSubset(order=3).isSubmodular,
    ):
        with pytest.raises(RuntimeError):
            mistake()


@pytest.mark.parametrize(
    "expression",
    [
        *(f"opengm.{name}" for name in ("learning", "LUnaryFunction", "visualizeGm", "benchmark", "sparseFunctions")),
        "opengm.TestModels.secondOrderGrid",
        "opengm.inference.BpLibDai",
        "opengm.inference.LpGurobi",
        "opengm.inference.LpCplex(opengm.gm([2])).addConstraint",
        "opengm.inference.BeliefPropagation(opengm.gm([2]), 'integrator')",
        "__import__('mapinterop_opengm.learning')",
    ],
)
def test_what_is_not_offered_says_so(expression):
    with pytest.raises((RuntimeError, ImportError), match=r"\w+ is not offered: .* leaves out \w+"):
        eval(expression)


def test_the_name_opengm_is_opt_in_and_yields_to_the_real_one(tmp_path, monkeypatch):
    (tmp_path / "script.py").write_text("import sys, opengm.inference\nprint(opengm.version, *sys.argv[1:])")
    (tmp_path / "real" / "opengm").mkdir(parents=True)
    (tmp_path / "real" / "opengm" / "__init__.py").write_text("version = 'real'")
    (tmp_path / "real" / "opengm" / "inference.py").touch()

    def output(*words, path=()):
        paths = os.pathsep.join([*map(str, path), *filter(None, [os.environ.get("PYTHONPATH")])])
        return subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": paths},
            capture_output=True,
            text=True,
        ).stdout

    from mapinterop_opengm import __main__ as opt_in

    monkeypatch.setattr(opt_in.sysconfig, "get_path", lambda _: tmp_path)
    opt_in._main(["--install"])
    alias = next(tmp_path.glob("*.pth")).read_text().strip()
    assert output("-m", "mapinterop_opengm", "script.py", "x") == "beta 0.97 x\n"
    assert [output("script.py", path=path) for path in ([], [alias], [alias, tmp_path / "real"])] == [
        "",
        "beta 0.97\n",
        "real\n",
    ]
    opt_in._main(["--uninstall"])
    assert not list(tmp_path.glob("*.pth"))
