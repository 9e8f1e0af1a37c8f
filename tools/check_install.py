"""Check an installed mapinterop against brute force, with every built-in solver. It needs nothing else installed.

    python tools/check_install.py [--prebuilt]

With `--prebuilt`, the check fails if any kernel has to be compiled, as none may be for a release wheel.
"""

from __future__ import annotations

import itertools
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import mapinterop as mi

_EXACT = {"auto", "brute", "exact", "graphcut", "ilp", "kbest", "maxsat", "multicut", "toulbar2"}
_ROUNDING = 1e-9  # of an energy near 10
_MODELS_PER_SOLVER = 6


def model_for(solver: str, seed: int) -> mi.FactorGraph:
    """Make a small model of a kind that the solver takes. Between them, they need most variants of the kernels."""
    rng = np.random.default_rng(seed)
    if solver == "multicut":
        model = mi.FactorGraph([5] * 5)
        model.add_factors(list(itertools.combinations(range(5), 2)), mi.Potts(rng.normal(size=10)))
        return model
    labels = 2 if solver in ("graphcut", "qpbo") else (3, 7)[seed % 2]
    pairs = list(itertools.combinations(range(4), 2))
    model = mi.FactorGraph([labels] * 4)
    model.add_factors(range(4), rng.random((4, labels)))
    if solver == "graphcut":
        model.add_factors(pairs, mi.Potts(0.2 * rng.random(len(pairs))))
        return model
    model.add_factors(pairs[1:], rng.normal(size=(len(pairs) - 1, labels, labels)))
    if seed % 3 == 0 and labels > 2:
        model.add_factor(pairs[0], mi.TruncatedLinear(0.3, 2))
        model.add_factor((0, 2, 3), rng.random((labels,) * 3))
    return model


def least_energy(model: mi.FactorGraph) -> float:
    grid = np.indices(model.label_counts.tolist(), sparse=True)
    costs = (model.table(f)[tuple(grid[v] for v in model.scope(f))] for f in range(model.num_factors))
    return float(np.min(sum(costs)))


def check_solver(solver: str) -> None:
    for seed, dtype in itertools.product(range(_MODELS_PER_SOLVER), ("float32", "float64")):
        model = model_for(solver, seed)
        optimum = least_energy(model)
        result = mi.solve(model, solver, dtype=dtype, threads=2, max_iterations=None if solver in _EXACT else 20)
        is_true = result.bound - _ROUNDING <= optimum <= result.energy + _ROUNDING
        is_proved = result.status == "optimal" and result.energy <= optimum + 1e-5
        if not is_true or (not is_proved and (solver in _EXACT or result.status == "optimal")):
            sys.exit(f"{solver} in {dtype} on model {seed} gives {result}, but the optimum is {optimum}")


def check_files(folder: Path) -> None:
    """Prove the README's model, by way of HDF5 and of a UAI file that is long enough for the compiled parser."""
    mi.write(mi.generate.protein(60), folder / "model.h5")
    mi.write(mi.read(folder / "model.h5"), folder / "model.LG")
    result = mi.solve(mi.read(folder / "model.LG"))
    if result.status != "optimal":
        sys.exit(f"the README's model is not proved: {result}")


def main(prebuilt: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if prebuilt:
            os.environ["MAPINTEROP_CACHE_DIR"] = str(Path(folder, "cache"))
        solvers = [name for name in mi.solvers if mi.solvers[name].why_unavailable("cpu") is None]
        for solver in solvers:
            check_solver(solver)
        check_files(Path(folder))
    if prebuilt and "numba" in sys.modules:
        sys.exit("the answers are right, but kernels had to be compiled")
    print(f"mapinterop {mi.__version__}: {len(solvers)} solvers agree with brute force")


if __name__ == "__main__":
    main("--prebuilt" in sys.argv[1:])
