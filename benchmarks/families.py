"""`auto` on the hard public instances, and the graph cuts beside PyMaxflow and gco-wrapper (both only needed here)."""

from __future__ import annotations

import dataclasses
import importlib
import json
import os
import runpy
from typing import Any

import numpy as np

import mapinterop as mi
from common import HERE, MissingData, data_file, medians, report, timed

_SEEDS = int(os.environ.get("SEEDS", 5))
_MULTICUT = {"file": "image-seg-143090", "evidence": None, "best_energy": 1714.377283, "peer_proof_seconds": None}


def shuffled(model: mi.FactorGraph, seed: int) -> mi.FactorGraph:
    arrays, place = model.arrays, np.random.default_rng(seed).permutation(model.num_variables)
    counts, variables = arrays.label_counts[np.argsort(place)], place[arrays.variables]
    return mi.FactorGraph.from_arrays(dataclasses.replace(arrays, label_counts=counts, variables=variables))


def misses(entry: dict[str, Any], result: mi.Result) -> list[str]:
    best, peer_seconds = entry["best_energy"], entry["peer_proof_seconds"]
    slack, cycles = 1e-9 * max(1, abs(best)), entry.get("cycle_lp_bound", -np.inf)
    must_prove = entry is _MULTICUT or (peer_seconds or np.inf) <= 5
    checks = {
        "the peer's energy": result.energy <= entry.get("peer_energy", np.inf) + slack,
        "c157b89's energy": result.energy <= entry.get("released_energy", np.inf) + slack,
        "0.1% of the best": result.energy <= best + 1e-3 * abs(best) + slack,
        "a true bound": result.bound <= best + 1e3 * slack,
        "the proof": result.status == "optimal" or not must_prove,
        "0.5% of the cycle bound": result.bound >= cycles - 5e-3 * abs(cycles),
    }
    return [name for name, holds in checks.items() if not holds]


def hard_instances() -> None:
    entries = json.loads(data_file("wcsp_11").with_name("reference.json").read_text())
    print(f"{_SEEDS} seeds, each as given and shuffled; the peers' proof times were recorded on another machine")
    print("| model | proofs | median seconds | most | peer's | worst energy | best known | worst bound | notes |")
    for entry in (entry for entry in [*entries, _MULTICUT] if os.environ.get("CASE", "") in entry["file"]):
        model = mi.read(path := data_file(entry["file"]))
        if entry["evidence"]:
            model = model.with_evidence(mi.read_evidence(path.with_name(entry["evidence"])))
        results = [
            mi.solve(version, threads=2, time_limit=10, seed=seed)
            for seed in range(_SEEDS)
            for version in (model, shuffled(model, seed))
        ]
        missed, seconds = [name for result in results for name in misses(entry, result)], [r.seconds for r in results]
        cells = [
            entry["file"].split(".uai")[0].removesuffix(".h5"),
            sum(result.status == "optimal" for result in results),
            f"{np.median(seconds):.2f} | {max(seconds):.2f} | {entry['peer_proof_seconds'] or ''}",
            f"{max(r.energy for r in results):.4f} | {entry['best_energy']:.4f} | {min(r.bound for r in results):.4f}",
            "; ".join(f"MISSED {name} {missed.count(name)} times" for name in dict.fromkeys(missed)),
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def inpainting() -> None:
    model = mi.read(data_file("inpainting-n8-ring"))
    for solver in ("auto", "expansion"):
        results = [
            mi.solve(version, solver, threads=2, time_limit=1, seed=seed, callback=lambda now: now.energy <= 495.198)
            for seed in range(_SEEDS)
            for version in (model, shuffled(model, seed))
        ]
        detail = f"{max(result.seconds for result in results):.2f} s at most"
        report(
            f"{solver} inpainting-n8-ring: worst energy in 1 s",
            max(r.energy for r in results),
            most=495.198,
            detail=detail,
        )


def _peer(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingData(f"pip install {package}") from None


def volume(side: int = 64) -> None:
    """A noisy ball. Each side starts from costs in memory, and ends with a labeling."""
    maxflow, cells = _peer("maxflow", "PyMaxflow"), np.arange(side**3).reshape(side, side, side)
    ball = ((np.indices(cells.shape) - side / 2) ** 2).sum(axis=0) < (side / 3) ** 2
    for noise, weight in ((0.3, 0.3), (1, 0.3), (1, 1), (3, 1)):
        seen = ball + noise * np.random.default_rng(0).normal(size=ball.shape)
        model, costs = mi.FactorGraph([2] * side**3), np.stack([seen**2, (seen - 1) ** 2], axis=-1)
        model.add_factors(cells.ravel(), costs.reshape(-1, 2))
        for layers in (np.moveaxis(cells, axis, 0) for axis in range(3)):
            model.add_factors(np.column_stack([layers[:-1].ravel(), layers[1:].ravel()]), mi.Potts(weight))

        def theirs(costs: Any = costs, weight: float = weight) -> Any:
            graph = maxflow.Graph[float](side**3, 3 * side**3)
            nodes = graph.add_grid_nodes(cells.shape)
            graph.add_grid_edges(nodes, weight)
            graph.add_grid_tedges(nodes, costs[..., 1], costs[..., 0])
            graph.maxflow()
            return graph.get_grid_segments(nodes).ravel().astype(int)

        for solver in ("graphcut", "auto"):
            result = mi.solve(model, solver)
            agrees = result.status == "optimal" and np.isclose(result.energy, model.energy(theirs()), 1e-10)
            peer, ours = medians(lambda: timed(theirs), lambda m=model, s=solver: timed(lambda: mi.solve(m, s)))
            detail = f"{ours:.2f} s against {peer:.2f} s{'' if agrees else '; MISSED the proof'}"
            title = f"{solver}, noise {noise}, weight {weight}: times as fast as PyMaxflow"
            report(title, peer / ours, least=1 if solver == "graphcut" else None, detail=detail)


def stereo() -> None:
    gco = _peer("gco", "gco-wrapper")
    model, left, _ = runpy.run_path(str(HERE.parent / "examples" / "stereo.py"))["stereo_model"]()
    labels, energies = np.arange(model.label_counts[0]), {}
    # It takes whole numbers.
    costs = np.rint(1e4 * model.arrays.values32.reshape(*left.shape[:2], -1)).astype(np.int32)
    distances = (1e4 * np.minimum(np.abs(labels[:, None] - labels), 4)).astype(np.int32)

    def theirs() -> None:
        energies["gco"] = gco.cut_grid_graph_simple(costs, distances, n_iter=-1, connect=4)

    def ours(threads: int) -> float:
        energies[threads] = mi.solve(model, "expansion", threads=threads)
        return float(energies[threads].seconds)

    peer, *own = medians(lambda: timed(theirs), lambda: ours(1), lambda: ours(2), repeats=2)
    for threads, seconds in enumerate(own, 1):
        found = f"{energies[threads].energy:.0f} against {model.energy(energies['gco']):.0f}"
        detail = f"{seconds:.1f} s against {peer:.1f} s; {found}"
        title = f"expansion on stereo, {threads} threads: times as fast as gco-wrapper"
        report(title, peer / seconds, least=1 if threads == 2 else None, detail=detail)


SECTIONS = {"hard": [hard_instances], "cuts": [inpainting, volume, stereo]}
