"""`auto` beside each field's own solvers, on their benchmarks. peers.py says which packages those need."""

from __future__ import annotations

import json
import os
import runpy
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from math import inf
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

import components
import family_models
import mapinterop as mi
from common import HERE, MissingData, data_file, report
from families import shuffled
from paper import figure, save
from peers import LIMIT_SECONDS, Run, model_of

_SEEDS = range(int(os.environ.get("SEEDS", 3)))
_CASE = os.environ.get("CASE", "")
# The picture counts an instance as solved within this share of the best known energy.
_NEAR_SHARE = 1e-3

_PEERS_BY_FAMILY = {
    "assignment": ["SciPy FAQ"],
    "auctions": ["CP-SAT"],
    "clauses": ["UWrMaxSat"],
    "competitions": ["toulbar2"],
    "dense multicut": ["bioimage-cpp"],
    "frequencies": ["toulbar2 VNS", "toulbar2 VAC"],
    "graph matching": ["pylibmgm"],
    "independent set": ["dwave-samplers", "SCIP", "CP-SAT"],
    "max-cut": ["dwave-samplers"],
    "satellite": ["CP-SAT"],
    "sparse multicut": ["bioimage-cpp"],
    "spin glass": ["dwave-samplers"],
}


class Instance(NamedTuple):
    family: str
    files: tuple[Path, ...]  # the model, and any evidence
    best_energy: float
    recorded_peer_energy: float = inf
    recorded_peer_bound: float = -inf

    @property
    def name(self) -> str:
        return self.files[0].name.removesuffix(".xz")


def _instances(example: str) -> Iterator[Instance]:
    """List the instances in the folder of this one."""
    references = data_file(example).with_name("reference.json")
    for entry in json.loads(references.read_text()):
        files = tuple(references.with_name(entry[key]) for key in ("file", "evidence") if entry.get(key))
        if _CASE not in entry["file"]:
            continue
        if example == "G22":
            peer_energy = inf if entry["peer_energy"] is None else entry["peer_energy"]
            peer_bound = -inf if entry["peer_bound"] is None else entry["peer_bound"]
            yield Instance(entry["family"], files, entry["best_energy"], peer_energy, peer_bound)
        else:
            family = "sparse multicut" if entry["file"].startswith("image-seg") else "competitions"
            yield Instance(family, files, entry["best_energy"])


@cache
def _peer_run(instance: Instance, peer: str) -> Run:
    command = [sys.executable, str(HERE / "peers.py"), peer, *map(str, instance.files)]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.run(command, capture_output=True, text=True, env=one_thread)
    if "ModuleNotFoundError" in process.stderr:
        raise MissingData(f"{peer} is not installed; see benchmarks/peers.py")
    if process.returncode:
        print(f"{peer} has failed on {instance.name}: {process.stderr.strip().splitlines()[-1:]}")
        return Run()
    return Run(**json.loads(process.stdout.splitlines()[-1]))


@cache
def _our_run(instance: Instance, seed: int, is_shuffled: bool) -> Run:
    model = model_of(*instance.files)
    result = mi.solve(shuffled(model, seed) if is_shuffled else model, threads=2, time_limit=LIMIT_SECONDS, seed=seed)
    found = list(zip(result.trace.seconds.tolist(), result.trace.energy.tolist(), strict=True))
    return Run(found, result.bound, result.seconds if result.status == "optimal" else inf)


def _misses(instance: Instance, ours: Run, peers: list[Run]) -> list[str]:
    best = instance.best_energy
    peer = min(peers, key=lambda run: run.energy)
    # The recorded energies are rounded to four decimals.
    goal = min(peer.energy, instance.recorded_peer_energy + 1e-4)
    allowed_share = 0.015 if instance.name.startswith("tai50a") else 0.003
    peer_bound = max(instance.recorded_peer_bound, *(run.bound for run in peers))
    checks = {
        "the peer's energy in 3 s": ours.seconds_to(goal) <= 3,
        "the share of the best known": ours.energy <= best + allowed_share * abs(best),
        "the proof": ours.proof_seconds < inf or min(run.proof_seconds for run in peers) > 5,
        "a true bound": ours.bound <= min(ours.energy, peer.energy) + 1e-6 * abs(best),
        "the peer's bound": ours.bound >= peer_bound or instance.family != "independent set",
        "the peer's time": ours.seconds_to(goal) <= peer.seconds_to(goal) or instance.family != "sparse multicut",
    }
    return [name for name, holds in checks.items() if not holds]


def families() -> None:
    print(f"{len(_SEEDS)} seeds, each as given and shuffled; our figures are the worst of those")
    print("| instance | best known | our best | our worst | peer | its energy | its seconds | ours to that ", end="")
    print("| our bound | peers' | proofs | their seconds | peers' | notes |")
    for instance in _instances("G22"):
        peers = {peer: _peer_run(instance, peer) for peer in _PEERS_BY_FAMILY[instance.family]}
        name, peer = min(peers.items(), key=lambda item: item[1].energy)
        runs = [_our_run(instance, seed, is_shuffled) for seed in _SEEDS for is_shuffled in (False, True)]
        missed = [miss for run in runs for miss in _misses(instance, run, list(peers.values()))]
        cells = [
            f"{instance.name} | {instance.best_energy:.8g}",
            f"{min(run.energy for run in runs):.8g} | {max(run.energy for run in runs):.8g}",
            f"{name} | {peer.energy:.8g} | {peer.seconds_to(peer.energy):.2f}",
            f"{max(run.seconds_to(peer.energy) for run in runs):.2f}",
            f"{min(run.bound for run in runs):.8g} | {max(run.bound for run in peers.values()):.8g}",
            f"{sum(run.proof_seconds < inf for run in runs)} | {max(run.proof_seconds for run in runs):.2f}",
            f"{min(run.proof_seconds for run in peers.values()):.2f}",
            "; ".join(f"MISSED {miss} {missed.count(miss)} times" for miss in dict.fromkeys(missed)),
        ]
        print("|", " | ".join(cells), "|", flush=True)


def _seconds_to_near(instance: Instance, run: Run) -> float:
    return run.seconds_to(instance.best_energy + _NEAR_SHARE * abs(instance.best_energy))


def picture() -> None:
    """Draw the share of all public instances that are near the best known energy, over time."""
    instances = [instance for example in ("G22", "pdb1aac", "wcsp_11") for instance in _instances(example)]
    if not instances:
        return
    times = np.geomspace(0.01, LIMIT_SECONDS, 200)
    ours = []
    theirs = []
    for family, peers in _PEERS_BY_FAMILY.items():
        members = [instance for instance in instances if instance.family == family]
        own = [_seconds_to_near(instance, _our_run(instance, 0, False)) for instance in members]
        by_peer = {peer: [_seconds_to_near(one, _peer_run(one, peer)) for one in members] for peer in peers}
        # A family's best peer is the one with the largest area under its own curve.
        best = max(peers, key=lambda peer: np.sum(np.array(by_peer[peer])[:, None] <= times))
        ours += own
        theirs += by_peer[best]
        counts = [sum(seconds < inf for seconds in some) for some in (own, by_peer[best])]
        print(f"{family}: {counts[0]} of {len(members)} are near the best, and {counts[1]} for {best}", flush=True)
    page, panels = figure(1, 1)
    page.set_size_inches(7.5, 3.4)
    for label, seconds in (("auto, two threads", ours), ("each family's best peer, one thread", theirs)):
        panels[0, 0].semilogx(times, 100 * np.mean(np.array(seconds)[:, None] <= times, axis=0), label=label)
        print(label, *(f"{np.mean(np.array(seconds) <= limit):.0%} in {limit} s;" for limit in (0.01, 0.1, 1, 10)))
    title = f"{len(instances)} public instances"
    panels[0, 0].set(title=title, xlabel="seconds", ylabel="% within 0.1% of the best known", ylim=(0, 100))
    panels[0, 0].legend(loc="lower right")
    if not _CASE:
        save(page, "specialists.png")


def communities() -> None:
    """Modularity as a dense multicut, beside 40 runs of NetworkX's Louvain method."""
    behind_best = []
    behind_median = []
    for seed in range(10):
        model, graph = family_models.communities(seed)
        louvain = [nx.community.modularity(graph, nx.community.louvain_communities(graph, seed=k)) for k in range(40)]
        for version in (model, shuffled(model, seed)):
            result = mi.solve(version, threads=2, time_limit=2, seed=seed)
            behind_best.append(max(louvain) + result.energy)
            result = mi.solve(version, "multicut", until="moves", seed=seed)
            behind_median.append(np.median(louvain) + result.energy)
    report("auto in 2 s: most modularity behind Louvain's best", max(behind_best), most=1e-9)
    report("PartitionMove: most modularity behind Louvain's median", max(behind_median), most=1e-9)


def images() -> None:
    stereo_model = runpy.run_path(str(HERE.parent / "examples" / "stereo.py"))["stereo_model"]
    for name, make in (
        ("stereo with shrink=4", lambda _: stereo_model(4)[0]),
        ("noisy regions, 300 x 300", lambda seed: components.noisy_regions(seed, side=300)),
    ):
        seconds = []
        for seed in _SEEDS:
            model = make(seed)
            for version in (model, shuffled(model, seed)):
                result = mi.solve(version, threads=2, time_limit=LIMIT_SECONDS, seed=seed)
                seconds.append(result.seconds if result.status == "optimal" else inf)
        detail = " ".join(f"{one:.1f}" for one in seconds)
        report(f"{name}: most seconds to a proof", max(seconds), most=LIMIT_SECONDS, detail=detail)


SECTIONS = {"specialists": [families, picture], "communities": [communities], "image-proofs": [images]}
