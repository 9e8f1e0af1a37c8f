"""Programs written for OpenGM's Python interface."""

import itertools

import numpy as np
import pytest

import mapinterop_opengm as opengm
from truth import OPENGM


def small_model(operator):
    rng, gm = np.random.default_rng(0), opengm.gm([3, 3, 4, 3], operator=operator)
    gm.addFactors(gm.addFunctions(rng.random((3, 3)) + 0.1), [0, 1, 3])
    gm.addFactor(gm.addFunction(rng.random((3, 3, 4)) + 0.1), (0, 1, 2), finalze=False)
    gm.addFactors(gm.addFunction(opengm.pottsFunction([3, 3], 0.9, 0.4)), np.array([[0, 1], [1, 3]], np.uint64))
    gm.addFactor(gm.addFunction(opengm.pottsFunction([3, 4, 3], 0.5, 0.6)), [0, 2, 3])
    gm.finalize()
    return gm


@pytest.mark.parametrize("solver", ["Bruteforce", "Auto", "Exact"])
@pytest.mark.parametrize("accumulator", [None, "minimizer", "maximizer"])
@pytest.mark.parametrize("operator", ["adder", "multiplier"])
def test_both_operators_and_goals(tmp_path, operator, accumulator, solver):
    opengm.hdf5.saveGraphicalModel(small_model(operator), tmp_path / "m.h5", "mine")
    gm = getattr(opengm, operator).GraphicalModel()
    opengm.hdf5.loadGraphicalModel(gm, tmp_path / "m.h5", "mine")
    combine = np.sum if operator == "adder" else np.prod
    values = [
        combine([factor[[labels[v] for v in factor.variableIndices]] for factor in small_model(operator).factors()])
        for labels in itertools.product(*map(range, [3, 3, 4, 3]))
    ]
    inference = getattr(opengm.inference, solver)(gm, accumulator)
    inference.infer()
    best = min(values) if (accumulator or {"adder": "minimizer"}.get(operator)) == "minimizer" else max(values)
    assert (inference.value(), gm.evaluate(inference.arg())) == pytest.approx((best, best))
    assert inference.arg().dtype == opengm.label_type


def test_grids_functions_and_factors():
    unaries = np.arange(24.0).reshape(2, 3, 4)
    gm = opengm.grid2d2Order(unaries, opengm.differenceFunction([4, 4], norm=2, weight=0.5, truncate=5))
    assert [f.variableIndices for f in gm.factors(order=2)] == [(0, 3), (0, 1), (1, 4), (1, 2), (2, 5), (3, 4), (4, 5)]
    assert (gm.numberOfVariables, gm.numberOfFactors, gm.numberOfLabels(0), gm[6].size) == (6, 13, 4, 16)
    assert (np.array(gm[4]).tolist(), np.array(gm[6])[0].tolist()) == (unaries[1, 1].tolist(), [0, 0.5, 2, 2.5])
    assert np.array(opengm.differenceFunction([3, 3], norm=3))[0].tolist() == [0, 1, 8]
    for mistake in (lambda: gm.evaluate([0]), lambda: gm.addFactor(6, (1, 0)), lambda: gm.addFactor(0, (0, 1))):
        with pytest.raises(RuntimeError):
            mistake()


def test_visitors_and_starting_points(capsys):
    gm, seen = opengm.loadGm(OPENGM / "complete_graph.h5"), []
    solver = opengm.inference.TrwsExternal(gm, parameter=opengm.InfParam(steps=6))
    visitor = solver.timingVisitor(visitNth=2)
    solver.infer(visitor)
    assert visitor.getIterations().tolist() == [0, 2, 4, 6, 7]
    assert (visitor.getValues()[-1], visitor.getBounds()[-1]) == (solver.value(), solver.bound())
    assert capsys.readouterr().out.count("step:") == 3

    class Watcher:
        begin = visit = end = staticmethod(
            lambda inference: seen.append((inference.value(), gm.evaluate(inference.arg())))
        )

    icm = opengm.inference.Icm(gm)
    icm.setStartingPoint([2] * 6)
    icm.infer(icm.pythonVisitor(Watcher(), 1))
    values, evaluated = np.array(seen).T
    assert (values[0], len(values) > 2, values.tolist()) == (
        gm.evaluate([2] * 6),
        True,
        pytest.approx(evaluated.tolist()),
    )
    assert {"MplpPlusPlus", "TrwsExternal"} <= set(dir(opengm.inference))
