"""Depth from scikit-image's motorcycle pair (Middlebury 2014; Scharstein et al.): python examples/stereo.py [PICTURE]

Needs the extra `examples`. Each pixel picks a disparity, and all neighbours share one truncated linear function.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from skimage import color, data, transform

import mapinterop as mi


def stereo_model(shrink: int = 2) -> tuple[mi.FactorGraph, Any, Any]:
    """The model, the left image, and its true disparities."""
    left, right, truth = data.stereo_motorcycle()
    left, right = (transform.downscale_local_mean(image / 255, (shrink, shrink, 1)) for image in (left, right))
    slopes = [np.gradient(color.rgb2gray(image), axis=1) for image in (left, right)]
    height, width, disparities = *left.shape[:2], 64 // shrink

    costs = np.empty((height, width, disparities), np.float32)
    for d in range(disparities):
        colour = np.abs(left - np.roll(right, d, axis=1)).mean(axis=2)
        slope = np.abs(slopes[0] - np.roll(slopes[1], d, axis=1))
        costs[:, :, d] = 30 * np.minimum(colour, 0.06) + 150 * np.minimum(slope, 0.02)
        costs[:, :d, d] = 2  # the right camera does not see these

    pixels = np.arange(height * width).reshape(height, width)
    model = mi.FactorGraph([disparities] * pixels.size)
    model.add_factors(pixels.ravel(), costs.reshape(-1, disparities))
    for u, v in ((pixels[:, :-1], pixels[:, 1:]), (pixels[:-1], pixels[1:])):
        model.add_factors(np.column_stack([u.ravel(), v.ravel()]), mi.TruncatedLinear(weight=1, cap=4))
    return model, left, truth[::shrink, ::shrink] / shrink


def main(picture: str = "stereo.png") -> None:
    model, left, truth = stereo_model()
    result = mi.solve(model, "trws", max_iterations=40)
    found, known = result.labeling.reshape(truth.shape), np.isfinite(truth)
    print(f"energy {result.energy:.0f}, bound {result.bound:.0f}, {result.seconds:.1f} s")
    print(f"within 1 of the true disparity: {np.mean(np.abs(found - truth)[known] <= 1):.0%}")

    figure = Figure(figsize=(10, 2.5), layout="constrained")
    for axes, image, title in zip(
        figure.subplots(1, 3), (left, found, truth), ("Left image", "TRW-S", "Truth"), strict=True
    ):
        axes.imshow(image, vmin=0, vmax=model.label_counts[0] - 1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
