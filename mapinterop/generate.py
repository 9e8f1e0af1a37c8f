"""Synthetic models with the shapes of common applications. The same arguments give the same model."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from mapinterop._errors import OptionError
from mapinterop._functions import Potts
from mapinterop._graph import FactorGraph

__all__ = ["grid", "pose", "protein"]

_EDGES_AT_ONCE = 2**15


def pose(
    variables: int = 200, labels: int = 13, *, density: float = 1.0, seed: int = 0, dtype: DTypeLike = "float32"
) -> FactorGraph:
    """Make a dense model like those of rigid pose estimation.

    Each scene point picks a candidate point of an object, or the last label, "outlier". Two picks cost the amount by
    which they change the points' distance.

    Args:
        variables: The number of scene points.
        labels: The number of candidates of each, plus one.
        density: The fraction of pairs that have a factor.
        seed: The seed of the random numbers.
        dtype: The type of the tables, float32 or float64.

    Raises:
        OptionError: There is no variable, there are fewer than 2 labels, or the density is outside 0 to 1.

    >>> pose(10)
    <FactorGraph: 10 variables, 55 factors>
    """
    _require(variables >= 1 and labels >= 2 and 0 <= density <= 1, "1 variable, 2 labels and a density from 0 to 1")
    rng = np.random.default_rng(seed)
    scene = rng.uniform(-1, 1, (variables, 3))
    candidates = rng.uniform(-1, 1, (variables, labels - 1, 3))
    inliers = np.flatnonzero(rng.random(variables) < 0.7)
    on_object = scene[inliers] @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    candidates[inliers, rng.integers(labels - 1, size=len(inliers))] = rng.normal(on_object, 0.02)
    unaries = rng.uniform(0, 0.05, (variables, labels))
    unaries[:, -1] = 0.12

    model = FactorGraph(np.full(variables, labels))
    model.add_factors(np.arange(variables), (unaries * variables * density).astype(dtype))
    pairs = np.column_stack(np.triu_indices(variables, 1))
    pairs = pairs[rng.random(len(pairs)) < density]
    points = candidates.astype(np.float32)
    lengths = (candidates**2).sum(axis=2).astype(np.float32)
    for first in range(0, len(pairs), _EDGES_AT_ONCE):
        scopes = pairs[first : first + _EDGES_AT_ONCE]
        u, v = scopes.T
        squared = lengths[u, :, None] + lengths[v, None, :] - 2 * points[u] @ points[v].transpose(0, 2, 1)
        apart = np.linalg.norm(scene[u] - scene[v], axis=1).astype(np.float32)
        tables = np.full((len(scopes), labels, labels), 0.15, dtype)
        tables[:, :-1, :-1] = np.abs(np.sqrt(np.abs(squared)) - apart[:, None, None])
        tables[:, -1, -1] = 0
        model.add_factors(scopes, tables)
    return model


def protein(variables: int = 300, labels: int = 81, *, seed: int = 0, dtype: DTypeLike = "float32") -> FactorGraph:
    """Make a model like those of side-chain packing: residues in a box each pick a rotamer, and near ones clash.

    Args:
        variables: The number of residues.
        labels: The most rotamers of a residue. The least is 2.
        seed: The seed of the random numbers.
        dtype: The type of the tables, float32 or float64.

    Raises:
        OptionError: There is no variable, or there are fewer than 2 labels.

    >>> protein(20).num_variables
    20
    """
    _require(variables >= 1 and labels >= 2, "1 variable and 2 labels")
    rng = np.random.default_rng(seed)
    side = int(np.ceil(variables ** (1 / 3)))
    sites = rng.normal(5.0 * np.column_stack(np.unravel_index(np.arange(variables), (side,) * 3)), 0.6)
    counts = np.exp(rng.uniform(np.log(2), np.log(labels), variables)).round().astype(np.int64)
    tips = [rng.normal(site, 1.3, (count, 3)) for site, count in zip(sites, counts, strict=True)]

    model = FactorGraph(counts)
    for u in range(variables):
        model.add_factor((u,), rng.exponential(1.0, counts[u]).astype(dtype))
    for u in range(variables):
        for v in u + 1 + np.flatnonzero(np.linalg.norm(sites[u + 1 :] - sites[u], axis=1) < 7.5):
            closeness = (3.5 / (np.linalg.norm(tips[u][:, None] - tips[v][None], axis=2) + 0.1)) ** 6
            model.add_factor((u, int(v)), np.minimum(0.2 * closeness * (closeness - 2), 20).astype(dtype))
    return model


def grid(
    height: int = 100, width: int = 100, labels: int = 8, *, seed: int = 0, dtype: DTypeLike = "float32"
) -> FactorGraph:
    """Make a model for the segmentation of a noisy image, with one Potts function between all 4-neighbours.

    Args:
        height: The number of rows. The variables are the pixels in row-major order.
        width: The number of columns.
        labels: The number of segments' classes.
        seed: The seed of the random numbers.
        dtype: The type of the unary tables, float32 or float64.

    Raises:
        OptionError: There is no pixel, or there are fewer than 2 labels.

    >>> grid(2, 3)
    <FactorGraph: 6 variables, 13 factors>
    """
    _require(height >= 1 and width >= 1 and labels >= 2, "1 row, 1 column and 2 labels")
    rng = np.random.default_rng(seed)
    pixels = np.arange(height * width).reshape(height, width)
    patches = rng.integers(labels, size=(height // 12 + 1, width // 12 + 1))
    truth = patches[np.arange(height)[:, None] // 12, np.arange(width) // 12]
    unaries = rng.random((pixels.size, labels)) + 0.5 * (np.arange(labels) != truth.reshape(-1, 1))

    model = FactorGraph(np.full(pixels.size, labels))
    model.add_factors(pixels.ravel(), unaries.astype(dtype))
    neighbours = [(pixels[:, :-1], pixels[:, 1:]), (pixels[:-1], pixels[1:])]
    model.add_factors(np.concatenate([np.column_stack([u.ravel(), v.ravel()]) for u, v in neighbours]), Potts(0.375))
    return model


def _require(holds: bool, needs: str) -> None:
    if not holds:
        raise OptionError(f"this kind of model needs at least {needs}")
