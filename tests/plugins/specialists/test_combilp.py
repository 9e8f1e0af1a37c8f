"""Proofs by solving only the undecided region, against elimination."""

import numpy as np
import pytest

import mapinterop as mi
from claims import highest_bound
from mapinterop.plugin import Settings
from mapinterop_solvers._auto import growing_region
from mapinterop_solvers._exact.undecided import Reparametrisation
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._schedules.nodes import breadth_first_levels, input_levels
from structured import combilp_at_any_size, image
from truth import components, families

SETTINGS = Settings(device="cpu", threads=1, dtype=None, seed=0)


def check(seed):
    model = image(7, 3, seed, forbids=seed % 2)
    if seed % 3 == 0:
        model = model.with_evidence({seed % 49: 0})
    optimum = mi.solve(model, "exact").energy
    with combilp_at_any_size():
        result = mi.solve(model, threads=1, max_iterations=500, dtype=["float32", "float64"][seed // 2 % 2])
    assert highest_bound(result) <= optimum + 1e-11, "a false bound"
    assert (result.status, result.energy) == ("optimal", pytest.approx(optimum, rel=1e-6))
    return result.proved_by


def test_against_elimination():
    assert [check(seed) for seed in range(100)].count("combilp") >= 30


def test_that_check_notices_a_bound_that_is_slightly_too_high(monkeypatch):
    bound_beside = Reparametrisation.bound_beside
    monkeypatch.setattr(Reparametrisation, "bound_beside", lambda *arguments: bound_beside(*arguments) + 1e-7)
    with pytest.raises(AssertionError, match="a false bound"):
        list(map(check, range(20)))


@pytest.mark.parametrize("seed", range(30))
def test_any_messages_and_any_region_give_a_true_bound(seed):
    rng = np.random.default_rng(seed)
    model = image(6, 3, seed, forbids=seed % 2)
    optimum = mi.solve(model, "exact")
    problem = Problem(model.arrays)
    solver = mi.solvers[["trws", "mplp++", "msd"][seed % 3]](problem, SETTINGS)
    for _ in range(seed % 5):
        solver.step()
    reparametrisation = Reparametrisation(problem, solver.state())
    bounds = []
    for region in (rng.random(36) < 0.6, np.ones(36, bool)):
        reparametrisation.stiffen(region, 5.0)
        inner = mi.solve(mi.FactorGraph.from_arrays(reparametrisation.model_of(region)), "exact").energy
        bounds.append(inner + reparametrisation.bound_beside(region, np.zeros(36, bool), optimum.labeling))
    assert bounds[0] <= optimum.energy
    assert optimum.energy - 1e-9 < bounds[1] <= optimum.energy


def loose_in_one_place():
    """An image with an odd cycle of strongly repulsive pairs, on variables that can take only two labels."""
    model = components.noisy_regions(side=60, labels=4)
    model.add_factors([100, 101, 161], np.array([0, 0, 9.0, 9.0]))
    model.add_factors([[100, 161], [100, 101], [101, 161]], mi.Potts(-1.0))
    return model


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_auto_proves_an_image_with_it(is_shuffled):
    model = families.shuffled(loose_in_one_place(), 0) if is_shuffled else loose_in_one_place()
    result = mi.solve(model, until_proved=True)
    assert (result.status, result.proved_by) == ("optimal", "combilp")
    assert result.energy == pytest.approx(mi.solve(loose_in_one_place(), "tighten", max_iterations=50).energy, rel=1e-4)


def test_a_solve_that_ends_within_a_region_closes_the_solver_of_that(monkeypatch):
    solvers = []

    class Endless(growing_region.Auto):
        proved = False
        is_closed = False

        def step(self):
            solvers.append(self)

        def close(self):
            self.is_closed = True

    monkeypatch.setattr(growing_region, "Auto", Endless)
    mi.solve(loose_in_one_place(), callback=lambda _: len(solvers) > 0)
    assert solvers[-1].is_closed


def test_breadth_first_levels_sweep_a_shuffled_grid_as_its_rows_do():
    grid = mi.generate.grid(20, 30, 3)
    ordered, shuffled = (Problem(model.arrays).lowered() for model in (grid, families.shuffled(grid, 0)))
    assert np.bincount(breadth_first_levels(shuffled)).tolist() == np.bincount(input_levels(ordered)).tolist()
    assert input_levels(shuffled).max() < 15


@pytest.mark.parametrize("solver", ["trws", "msd"])
def test_the_breadth_first_schedule_gives_true_bounds(solver):
    for seed in range(10):
        model = families.shuffled(image(6, 3, seed, forbids=True), seed)
        model.add_factor((3, 20, 11), mi.Potts(0.5))
        result = mi.solve(model, solver, schedule="breadth-first", threads=2)
        assert result.bound == pytest.approx(mi.solve(model, solver).bound, rel=0.02)
        assert highest_bound(result) <= mi.solve(model, "exact").energy + 1e-11
