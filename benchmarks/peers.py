"""Runs one field's specialist on one instance, on one thread: python benchmarks/peers.py PEER FILE [EVIDENCE].

The last line of the output is a `Run` as JSON. Each peer has a process of its own, since some keep global state and
others bring their own HiGHS. Reading and encoding are not timed, and every labeling is scored by our `energy`.

    pip install bioimage-cpp dwave-samplers hermax ortools pylibmgm pyscipopt pytoulbar2 scipy
"""

from __future__ import annotations

import dataclasses
import json
import lzma
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import numpy as np

import mapinterop as mi
from family_models import load

LIMIT_SECONDS = 10
# An annealer shows nothing before its end, so it gets a run of its own for each of these times.
_ANNEALING_SECONDS = (0.03, 0.1, 0.3, 1, 3, LIMIT_SECONDS)


@dataclasses.dataclass
class Run:
    """The seconds and the energy of each labeling that a solver has found, its bound, and the seconds to its proof."""

    found: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    bound: float = -inf
    proof_seconds: float = inf

    @property
    def energy(self) -> float:
        return min((energy for _, energy in self.found), default=inf)

    def seconds_to(self, goal: float) -> float:
        """Find when it first had this energy, up to rounding."""
        slack = 1e-9 * abs(goal) if goal < inf else 0.0
        return min((seconds for seconds, energy in self.found if energy <= goal + slack), default=inf)


def _factors(model: mi.FactorGraph) -> Iterator[tuple[list[int], np.ndarray]]:
    for factor in range(model.num_factors):
        yield list(map(int, model.scope(factor))), np.asarray(model.table(factor), float)


def dwave(model: mi.FactorGraph, _: Path) -> Run:
    """Simulated annealing. A forbidden pair costs 2, which is enough for an unweighted independent set."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    quadratic = dimod.BinaryQuadraticModel(model.num_variables, "BINARY")
    for scope, table in _factors(model):
        table = np.where(table == inf, 2.0, table)
        if len(scope) == 1:
            quadratic.add_linear(scope[0], table[1] - table[0])
        else:
            quadratic.add_linear(scope[0], table[1, 0] - table[0, 0])
            quadratic.add_linear(scope[1], table[0, 1] - table[0, 0])
            quadratic.add_quadratic(*scope, table[1, 1] - table[1, 0] - table[0, 1] + table[0, 0])
    run = Run()
    sweeps = 20.0
    last_seconds = _ANNEALING_SECONDS[0]
    for seconds in _ANNEALING_SECONDS:
        sweeps *= seconds / last_seconds
        samples = SimulatedAnnealingSampler().sample(quadratic, num_sweeps=max(2, int(sweeps)), seed=0)
        last_seconds = 1e-9 * samples.info["timing"]["sampling_ns"]
        best = samples.first.sample
        run.found.append((min(last_seconds, LIMIT_SECONDS), model.energy([best[v] for v in range(len(best))])))
    return run


def bioimage(model: mi.FactorGraph, _: Path) -> Run:
    """Greedy additive edge contraction, and then Kernighan-Lin."""
    from bioimage_cpp import graph

    arrays = model.arrays
    pairs = np.flatnonzero(np.diff(arrays.scope_at) == 2)
    ends, which = np.unique(np.sort(arrays.scopes(pairs, 2)), axis=0, return_inverse=True)
    parameters = arrays.values[arrays.function_at[pairs, None] + [0, 1]]
    weights = np.bincount(which, parameters[:, 0] - parameters[:, 1])
    problem = graph.UndirectedGraph.from_edges(model.num_variables, ends.astype(np.uint64))
    objective = graph.multicut.MulticutObjective(problem, weights)
    run = Run()
    seconds = 0.0
    for solver in (graph.multicut.GreedyAdditiveMulticut(), graph.multicut.KernighanLinMulticut()):
        began = perf_counter()
        parts = solver.optimize(objective)
        seconds += perf_counter() - began
        run.found.append((seconds, model.energy(np.unique(parts, return_inverse=True)[1])))
    return run


def toulbar2(model: mi.FactorGraph, path: Path, **options: int) -> Run:
    """Branch and bound, or with `vns` variable neighbourhood search. Its log has the labelings and their times."""
    import pytoulbar2

    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/log", "w+") as log:
        if ".wcsp" not in path.suffixes:
            path = Path(folder) / "model.LG"
            mi.write(model, path)
        output = os.dup(1)
        os.dup2(log.fileno(), 1)
        began = process_time()
        problem = pytoulbar2.CFN(verbose=0, **options)
        problem.Read(str(path))
        reading_seconds = process_time() - began
        began = perf_counter()
        problem.Solve(showSolutions=1, timeLimit=LIMIT_SECONDS)
        seconds = perf_counter() - began
        os.dup2(output, 1)
        log.seek(0)
        solutions = re.findall(r"New solution: .* ([\d.]+) seconds\)\n([ \d]+)\n", log.read())
    run = Run()
    for logged_seconds, labels in solutions:
        energy = model.energy(list(map(int, labels.split())))
        run.found.append((min(seconds, max(0.0, float(logged_seconds) - reading_seconds)), energy))
    if problem.Limit is None and seconds < 0.99 * LIMIT_SECONDS:
        run.bound = run.energy
        run.proof_seconds = seconds
    return run


def cp_sat(model: mi.FactorGraph, _: Path) -> Run:
    """A literal for each label, and a clause for each entry above its table's least. The costs must be whole."""
    from ortools.sat.python import cp_model

    program = cp_model.CpModel()
    literals = []
    for count in model.label_counts.tolist():
        own = [program.new_bool_var("") for _ in range(count)]
        literals.append([~own[1], own[1]] if count == 2 else own)
        program.add_exactly_one(literals[-1])
    terms: list[Any] = []
    for scope, table in _factors(model):
        terms.append(int(table.min()))
        for labels in np.argwhere(table > table.min()).tolist():
            taken = [literals[variable][label] for variable, label in zip(scope, labels, strict=True)]
            cost = table[tuple(labels)] - table.min()
            if cost == inf:
                program.add_bool_or([~literal for literal in taken])
            elif len(taken) == 1:
                terms.append(int(cost) * taken[0])
            else:
                is_paid = program.new_bool_var("")
                program.add_bool_or([is_paid, *(~literal for literal in taken)])
                terms.append(int(cost) * is_paid)
    program.minimize(sum(terms))
    run = Run()

    class Listener(cp_model.CpSolverSolutionCallback):
        def on_solution_callback(self) -> None:
            labeling = [[self.boolean_value(literal) for literal in own].index(True) for own in literals]
            run.found.append((self.wall_time, model.energy(labeling)))

    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.max_time_in_seconds = LIMIT_SECONDS
    if solver.solve(program, Listener()) == cp_model.OPTIMAL:
        run.proof_seconds = solver.wall_time
    run.bound = solver.best_objective_bound
    return run


def scip(model: mi.FactorGraph, _: Path) -> Run:
    """The edge formulation of an independent set."""
    import pyscipopt

    program = pyscipopt.Model()
    program.hideOutput()
    chosen = [program.addVar(vtype="B", obj=-1) for _ in range(model.num_variables)]
    for scope, _table in _factors(model):
        if len(scope) == 2:
            program.addCons(chosen[scope[0]] + chosen[scope[1]] <= 1)
    program.setParam("limits/time", LIMIT_SECONDS)
    program.optimize()
    found = [(program.getSolTime(one), model.energy([round(one[x]) for x in chosen])) for one in program.getSols()]
    seconds = program.getSolvingTime() if program.getStatus() == "optimal" else inf
    return Run(found, model.num_variables + program.getDualbound(), seconds)


def scipy_faq(model: mi.FactorGraph, path: Path) -> Run:
    """Frank-Wolfe from random starts."""
    from scipy import optimize

    size = model.num_variables
    numbers = np.array(lzma.decompress(path.read_bytes()).split(), float)
    flows, distances = numbers[-2 * size**2 :].reshape(2, size, size)
    options = {"P0": "randomized", "rng": np.random.default_rng(0)}
    run = Run()
    least = inf
    began = perf_counter()
    while perf_counter() - began < LIMIT_SECONDS:
        answer = optimize.quadratic_assignment(flows, distances, options=options)
        if answer.fun < least:
            least = answer.fun
            run.found.append((perf_counter() - began, model.energy(answer.col_ind)))
    return run


def libmgm(_: mi.FactorGraph, path: Path) -> Run:
    """Fusion moves for graph matching. It scores its own matching, in the file's costs, which are our energies."""
    import pylibmgm

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "matching.dd"
        plain.write_bytes(lzma.decompress(path.read_bytes()))
        problem = pylibmgm.io.parse_dd_file_gm(plain)
    began = perf_counter()
    solution = pylibmgm.solver.solve_gm(problem)
    return Run([(perf_counter() - began, solution.evaluate())])


def uwrmaxsat(model: mi.FactorGraph, path: Path) -> Run:
    from hermax.incremental import UWrMaxSAT
    from pysat.formula import WCNF

    solver = UWrMaxSAT(WCNF(from_string=lzma.decompress(path.read_bytes()).decode()))
    began = perf_counter()
    solver.solve()
    seconds = perf_counter() - began
    energy = model.energy([int(literal > 0) for literal in solver.get_model()[: model.num_variables]])
    return Run([(seconds, energy)], energy, seconds)


PEERS: dict[str, Callable[[mi.FactorGraph, Path], Run]] = {
    "bioimage-cpp": bioimage,
    "CP-SAT": cp_sat,
    "dwave-samplers": dwave,
    "pylibmgm": libmgm,
    "SCIP": scip,
    "SciPy FAQ": scipy_faq,
    "toulbar2": toulbar2,
    "toulbar2 VAC": partial(toulbar2, vac=1),
    "toulbar2 VNS": partial(toulbar2, vns=-4),
    "UWrMaxSat": uwrmaxsat,
}


def model_of(path: Path, evidence: Path | None = None) -> mi.FactorGraph:
    model = load(path)
    return model if evidence is None else model.with_evidence(mi.read_evidence(evidence))


if __name__ == "__main__":
    paths = [Path(argument) for argument in sys.argv[2:]]
    print(json.dumps(dataclasses.asdict(PEERS[sys.argv[1]](model_of(*paths), paths[0]))), flush=True)
