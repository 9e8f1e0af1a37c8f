"""Find a rigid object among false matches: python examples/pose.py [PICTURE]

Needs the extra `examples`. Each scene point picks one of 12 candidate points on the object, or "outlier". Two picks
cost the amount by which they change the points' distance, so the model is fully connected.
"""

from __future__ import annotations

import sys

import numpy as np
from matplotlib.figure import Figure

import mapinterop as mi

POINTS, CANDIDATES = 150, 12


def main(picture: str = "pose.png") -> None:
    rng = np.random.default_rng(0)
    turn = rng.uniform(0, 2 * np.pi, (POINTS, CANDIDATES))
    radius = 0.6 + 0.3 * np.cos(3 * turn) + 0.15 * np.sin(turn)
    candidates = np.stack([radius * np.cos(turn), radius * np.sin(turn)], axis=-1)
    rotation = np.array([[np.cos(0.9), np.sin(0.9)], [-np.sin(0.9), np.cos(0.9)]])
    truth = np.where(rng.random(POINTS) < 0.6, rng.integers(CANDIDATES, size=POINTS), CANDIDATES)
    inlier = truth < CANDIDATES
    scene = rng.uniform(-1.5, 1.5, (POINTS, 2))
    scene[inlier] = rng.normal(candidates[inlier, truth[inlier]] @ rotation + 0.3, 0.01)

    u, v = np.triu_indices(POINTS, 1)
    on_object = np.linalg.norm(candidates[u, :, None] - candidates[v, None], axis=-1)
    tables = np.full((len(u), CANDIDATES + 1, CANDIDATES + 1), 0.06)
    tables[:, :-1, :-1] = np.abs(on_object - np.linalg.norm(scene[u] - scene[v], axis=-1)[:, None, None])
    model = mi.FactorGraph([CANDIDATES + 1] * POINTS)
    model.add_factors(np.column_stack([u, v]), tables)

    results = {name: mi.solve(model, name, max_iterations=100) for name in ("mplp++", "mplp", "msd", "trws", "auto")}
    best = min(results.values(), key=lambda result: result.energy)
    print(f"energy {best.energy:.1f}, where the true labeling has {model.energy(truth):.1f}")
    print(f"labels right: {np.mean(best.labeling == truth):.0%}")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    points, bounds = figure.subplots(1, 2)
    matched = best.labeling < CANDIDATES
    points.scatter(*scene[matched].T, s=12, label="matched")
    points.scatter(*scene[~matched].T, s=12, c="grey", marker="x", label="outlier")
    points.set(title="Scene", aspect="equal", xticks=[], yticks=[])
    points.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    for name, result in results.items():
        bounds.semilogx(result.trace.seconds, result.trace.bound, label=name)
    bounds.axhline(best.energy, color="black", linestyle=":", label="best energy")
    bounds.set(title="Lower bound", xlabel="seconds")
    bounds.legend()
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
