"""Models whose structure `auto` must see at once, at any size: many components, a long chain, and images."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

import mapinterop as mi

_IMAGE_SIZES = [(100, 8), (300, 8), (300, 16), (600, 8), (1000, 4), (1000, 8)]  # side and labels
_LIMITS = [0.5, 1, 2, 3, 5, 10]  # seconds
_PEERS_SHARE = 0.7  # of auto's time limit


class Case(NamedTuple):
    model: mi.FactorGraph
    optimum: float  # known without any solver


def _grid_edges(*shape: int) -> np.ndarray:
    nodes = np.arange(np.prod(shape)).reshape(shape)
    ends = [(np.delete(nodes, -1, axis), np.delete(nodes, 0, axis)) for axis in range(len(shape))]
    return np.concatenate([np.column_stack([first.ravel(), second.ravel()]) for first, second in ends])


def tiny_components(seed: int = 0, count: int = 100_000, size: int = 5) -> Case:
    """Make unconnected spin glasses on complete graphs, which NumPy enumerates."""
    rng = np.random.default_rng(seed)
    pairs = np.array(list(itertools.combinations(range(size), 2)))
    weights = rng.normal(size=(count, len(pairs)))
    fields = 0.2 * rng.normal(size=(count, size))
    model = mi.FactorGraph(np.full(size * count, 2))
    model.add_factors((size * np.arange(count)[:, None, None] + pairs).reshape(-1, 2), mi.Potts(weights.ravel()))
    model.add_factors(np.arange(size * count), np.outer(fields, [0, 1]))
    every = np.array(list(itertools.product((0, 1), repeat=size)))
    energies = weights @ (every[:, pairs[:, 0]] != every[:, pairs[:, 1]]).T + fields @ every.T
    return Case(model, float(energies.min(axis=1).sum()))


def long_chain(seed: int = 0, steps: int = 1_000_000, labels: int = 20) -> Case:
    """Make a hidden Markov model with one shared table. Its optimum comes from a Viterbi loop."""
    rng = np.random.default_rng(seed)
    unaries = 3 * rng.random((steps, labels))
    table = 3 * rng.random((labels, labels))
    model = mi.FactorGraph(np.full(steps, labels))
    model.add_factors(np.arange(steps), unaries)
    model.add_factors(_grid_edges(steps), table)
    least = unaries[0]
    for costs in unaries[1:]:
        least = (least[:, None] + table).min(axis=0) + costs
    return Case(model, float(least.min()))


def noisy_regions(seed: int = 0, side: int = 600, labels: int = 8) -> mi.FactorGraph:
    """Make an image of square regions under noise, with a Potts prior. The side is a multiple of 20."""
    rng = np.random.default_rng(seed)
    truth = np.kron(rng.integers(labels, size=(side // 20,) * 2), np.ones((20, 20), int)).ravel()
    costs = rng.random((side**2, labels), np.float32) - 0.3 * (truth[:, None] == np.arange(labels))
    model = mi.FactorGraph(np.full(side**2, labels))
    model.add_factors(np.arange(side**2), costs.astype(np.float32))
    model.add_factors(_grid_edges(side, side), mi.Potts(0.3))
    return model


def proofs() -> None:
    from common import report

    cases = {
        "100,000 components of 5 variables": tiny_components,
        "10,000 components of 10 variables": lambda: tiny_components(count=10_000, size=10),
        "a chain of a million steps with 20 labels": long_chain,
    }
    for name, make in cases.items():
        model, optimum = make()
        result = mi.solve(model, time_limit=10)
        is_right = result.status == "optimal" and abs(result.energy - optimum) <= 1e-9 * abs(optimum)
        report(f"{name}: seconds to a proof", result.seconds if is_right else np.inf, most=3)


def images() -> None:
    """Compare `auto` with the better of `expansion` and `trws`, which get less time."""
    from common import report

    for (side, labels), threads in itertools.product(_IMAGE_SIZES, (1, 2)):
        model = noisy_regions(side=side, labels=labels)
        behind = {}
        for limit in _LIMITS:
            peers = [
                mi.solve(model, s, time_limit=_PEERS_SHARE * limit, threads=threads) for s in ("expansion", "trws")
            ]
            energy = mi.solve(model, time_limit=limit, threads=threads).energy
            behind[limit] = 100 * (energy / min(peer.energy for peer in peers) - 1)
        detail = ", ".join(f"{limit:g} s: {percent:+.3f}" for limit, percent in behind.items())
        title = f"{side}x{side}, {labels} labels, {threads} threads: % behind its own solvers"
        report(title, max(behind.values()), most=0.1, detail=detail)


SECTIONS = {"components": [proofs], "images": [images]}
