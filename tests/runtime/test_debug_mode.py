"""With MAPINTEROP_DEBUG=1, kernels check their indices and each bound is checked against its messages.

The mode is fixed when a process starts, so `test_in_debug_mode` runs this file again in one that has it.
"""

import os
import subprocess
import sys

import numpy as np
import pytest

import mapinterop as mi
from _mapinterop_runtime.debugging import IS_DEBUGGING
from _mapinterop_runtime.indices import _place_by_key
from mapinterop_solvers._dual.ascent import DualAscent
from mapinterop_solvers._models.incumbent import Incumbent
from mapinterop_solvers._models.problem import Problem
from truth import ROOT, assert_sound, components, random_model

checked = pytest.mark.skipif(not IS_DEBUGGING, reason="test_in_debug_mode runs this")


@pytest.mark.skipif(IS_DEBUGGING, reason="this is the process that it starts")
def test_in_debug_mode():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    environment = os.environ | {"MAPINTEROP_DEBUG": "1", "PYTEST_ADDOPTS": ""}
    finished = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
    assert "1 skipped" in finished.stdout


def with_cliques(seed):
    """All of these take one variant of each kernel, so that few have to be compiled."""
    plain = random_model(seed, order=3, forbidden=0.1 * (seed % 2), variables=7, tidy=True)
    plain.add((0, 1, 2), np.zeros(plain.counts[:3]))
    return plain


@checked
@pytest.mark.parametrize("solver", ["mplp++", "trws", "msd", "exact"])
def test_solvers_pass_the_checks(solver):
    for plain in map(with_cliques, range(40)):
        assert_sound(mi.solve(plain.graph(), solver, max_iterations=20, threads=2), plain)


@checked
def test_auto_and_marginal_map_pass_the_checks():
    model, optimum = components.tiny_components(count=20)
    assert mi.solve(model).energy == pytest.approx(optimum)
    model, optimum = components.long_chain(steps=50)
    assert mi.solve(model).energy == pytest.approx(optimum)
    for plain in map(with_cliques, range(20)):
        assert mi.marginal_map(plain.graph(), [0, 3], evidence={1: 0}).energy <= plain.optimum({1: 0})
        assert_sound(mi.solve(plain.graph()), plain)


@checked
@pytest.mark.parametrize("key", [-1, 2])
def test_an_index_outside_an_array_is_an_error(key):
    with pytest.raises(IndexError, match=r"indices\.place_by_key"):
        _place_by_key(np.array([0, key]), np.zeros(2, np.int64), np.empty(2, np.int64))


@checked
@pytest.mark.parametrize("solver", ["mplp++", "trws"])
def test_a_bound_that_its_messages_do_not_prove_is_an_error(monkeypatch, solver):
    """This bound is too high for its messages, but still far below the optimum."""
    iterate = DualAscent._iterate
    monkeypatch.setattr(DualAscent, "_iterate", lambda self: iterate(self) + 1e-6)
    with pytest.raises(AssertionError, match="the messages prove"):
        [mi.solve(with_cliques(seed).graph(), solver) for seed in range(10)]


@checked
def test_the_incumbent_checks_each_update():
    plain = with_cliques(0)
    labeling = np.zeros(7, np.int64)
    incumbent = Incumbent(Problem(plain.graph().arrays))
    incumbent.offer(labeling)
    with pytest.raises(AssertionError, match="is above the energy"):
        incumbent.raise_bound(incumbent.energy + 1e-6)
    with pytest.raises(AssertionError, match="not the labeling's"):
        incumbent.offer(labeling, incumbent.energy - 1e-6)
