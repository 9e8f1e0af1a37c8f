"""The scheduler of `auto`: its proofs against an earlier release's, and how much each of its constants matters."""

from __future__ import annotations

import ast
import importlib
import json
import math
import os
import pkgutil
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np

import mapinterop as mi
from common import DATA, data_file, report
from installs import workspace
from mapinterop_solvers import _auto
from regressions import EARLIER, solver_at

_SEEDS = (0, 1, 2)
_PROVING_SECONDS = 10  # the limit on a model whose optimum is known
_OPEN_SECONDS = 5  # the limit on the others
_QUICK_SECONDS = 0.75  # constants are tried on the models that are proved within this time
_VARIED_SECONDS = 3  # a solve with a changed constant that takes this long has lost its proof


def _instances() -> Iterator[tuple[str, mi.FactorGraph, dict[str, Any]]]:
    """Yield the name, the model with its evidence, and the reference entry of each public instance."""
    data_file("pdb1aac")
    for folder in (DATA / "uai", DATA / "hard"):
        for entry in json.loads((folder / "reference.json").read_text()):
            name = entry["file"].split(".uai")[0][:28]
            model = mi.read(folder / entry["file"])
            if entry["evidence"]:
                name += "+evidence"
                model = model.with_evidence(mi.read_evidence(folder / entry["evidence"]))
            yield name, model, entry


def proofs() -> None:
    """Let both releases take turns on each instance and seed."""
    total_seconds = np.zeros(2)
    lost_proofs = []
    worse_energies = []
    with solver_at(EARLIER) as earlier, solver_at("HEAD") as now:
        for name, model, entry in _instances():
            path = workspace() / f"{name}.h5"
            mi.write(model, path)
            for solve in (earlier, now):
                solve(path, "auto", threads=2, time_limit=0.3)  # so that nothing is left to load
            options = {"threads": 2, "time_limit": _PROVING_SECONDS if entry["proved_optimal"] else _OPEN_SECONDS}
            runs = [[solve(path, "auto", seed=seed, **options) for solve in (earlier, now)] for seed in _SEEDS]

            # Each of these arrays has a row for each seed, and a column for each release.
            seconds = np.array([[run["whole"] for run in pair] for pair in runs])
            energies = np.array([[run["answer"][0] for run in pair] for pair in runs])
            is_proved = np.array([[run["answer"][2] == "optimal" for run in pair] for pair in runs])
            total_seconds += seconds[is_proved[:, 0]].sum(axis=0)
            if (is_proved[:, 0] & ~is_proved[:, 1]).any():
                lost_proofs.append(name)
            spread = max(np.ptp(energies[:, 0]), 1e-6 * max(1.0, abs(energies[0, 0])))
            if energies[:, 1].mean() > energies[:, 0].mean() + spread:
                worse_energies.append(name)
            before, after = seconds.mean(axis=0)
            detail = (
                f"{after:.3f} s against {before:.3f}; proofs {is_proved[:, 1].sum()} against {is_proved[:, 0].sum()}"
            )
            if not is_proved.all():
                detail += f"; energies {energies[:, 1].round(3)} against {energies[:, 0].round(3)}"
            report(f"{name}: time, over {EARLIER}'s", after / before, detail=detail)
    before, after = total_seconds
    report("instances that lost a proof", len(lost_proofs), most=0, detail=" ".join(lost_proofs))
    report("instances with a worse energy", len(worse_energies), most=0, detail=" ".join(worse_energies))
    report(
        f"total time to proofs, over {EARLIER}'s", after / before, most=1, detail=f"{after:.1f} s against {before:.1f}"
    )


def _modules() -> list[ModuleType]:
    found = pkgutil.walk_packages(_auto.__path__, f"{_auto.__name__}.")
    return [importlib.import_module(module.name) for module in found]


def _constants() -> Iterator[tuple[ModuleType, str]]:
    """Yield each number, or tuple of numbers, that a module of `auto` defines."""
    for module in _modules():
        for statement in ast.parse(Path(module.__file__).read_text()).body:
            if isinstance(statement, ast.Assign):
                name = ast.unparse(statement.targets[0])
                if isinstance(getattr(module, name), int | float | tuple):
                    yield module, name


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(_scaled(item, factor) for item in value)
    if isinstance(value, int):
        return max(1, round(factor * value))
    return factor * value


@contextmanager
def _varied(module: ModuleType, name: str, factor: float) -> Iterator[None]:
    """Scale a constant where it is defined, and wherever it has been imported."""
    value = getattr(module, name)
    users = [module] if name.startswith("_") else [user for user in _modules() if getattr(user, name, None) is value]
    with ExitStack() as patches:
        for user in users:
            patches.enter_context(patch.object(user, name, _scaled(value, factor)))
        yield


def _course(result: mi.Result) -> tuple[Any, ...]:
    """Sum up what a solve did. Runs repeat exactly, so any difference is a constant's doing."""
    calls = {name: method.calls for name, method in result.statistics.items()}
    return result.iterations, result.trace.bound.tolist(), calls


def constants() -> None:
    """Halve and double each constant in turn, on the instances that are proved quickly.

    Most changes leave most solves exactly as they were. A solve that does change is timed beside the usual one.
    MAPINTEROP_CONSTANTS may hold a regular expression for the names to try.
    """
    usual = []
    for _, model, _ in _instances():
        mi.solve(model, threads=2, time_limit=_QUICK_SECONDS)
        if mi.solve(model, threads=2, time_limit=_QUICK_SECONDS).status == "optimal":
            usual.append((model, _solved(model)))
    usual_seconds = math.fsum(result.seconds for _, result in usual)
    report("constants", len(list(_constants())), detail=f"on {len(usual)} instances, which take {usual_seconds:.1f} s")

    for module, name in _constants():
        if not re.search(os.environ.get("MAPINTEROP_CONSTANTS", ""), name):
            continue
        for factor in (0.5, 2.0):
            changed = 0
            lost_proofs = 0
            extra_seconds = 0.0
            for model, usual_result in usual:
                with _varied(module, name, factor):
                    result = _solved(model)
                lost_proofs += result.status != "optimal"
                if _course(result) != _course(usual_result):
                    changed += 1
                    extra_seconds += result.seconds - _solved(model).seconds
            title = f"{module.__name__.rpartition('.')[2]}.{name} x {factor:g}: total time"
            detail = f"{changed} courses changed, {lost_proofs} proofs lost"
            report(title, 1 + extra_seconds / usual_seconds, detail=detail)


def _solved(model: mi.FactorGraph) -> mi.Result:
    return mi.solve(model, threads=2, time_limit=_VARIED_SECONDS)


SECTIONS = {"proofs": [proofs], "constants": [constants]}
