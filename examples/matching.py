"""Match corners between two views of one scene: python examples/matching.py [PICTURE]

Needs the extra `examples`. Each corner on the left picks one of the six corners on the right that look most like it,
or stays unmatched. No two may pick the same, and two neighbours earn a reward if they move alike. The views are the
Middlebury motorcycle pair (Scharstein et al., 2014), whose true disparities tell which matches are right.
"""

from __future__ import annotations

import sys

import numpy as np
from matplotlib.figure import Figure
from skimage import color, data, feature

import mapinterop as mi

CORNERS = 150
CANDIDATES = 6
NEIGHBOURS = 6
PATCH_RADIUS = 4  # pixels
ALIKE_WITHIN = 12  # pixels between two neighbours' moves
RIGHT_WITHIN = 4  # pixels from the true place


def corners_and_patches(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the strongest corners, and the patch around each as a vector of mean 0 and length 1."""
    grey = color.rgb2gray(image)
    strength = feature.corner_shi_tomasi(grey, sigma=2)
    corners = feature.peak_local_max(strength, min_distance=8, num_peaks=CORNERS)
    windows = np.lib.stride_tricks.sliding_window_view(grey, (2 * PATCH_RADIUS + 1,) * 2)
    patches = windows[*(corners - PATCH_RADIUS).T].reshape(len(corners), -1)
    patches = patches - patches.mean(axis=1, keepdims=True)
    return corners, patches / np.linalg.norm(patches, axis=1, keepdims=True)


def build(left: np.ndarray, right: np.ndarray, likeness: np.ndarray, candidates: np.ndarray) -> mi.FactorGraph:
    """Make the model. A corner's last label leaves it unmatched, which costs nothing."""
    model = mi.FactorGraph([CANDIDATES + 1] * len(left))
    unaries = 8 * (1 - np.take_along_axis(likeness, candidates, axis=1)) + 0.5
    model.add_factors(range(len(left)), np.pad(unaries, ((0, 0), (0, 1))))
    model.add_factor(range(len(left)), mi.AllDifferent(values=np.pad(candidates, ((0, 0), (0, 1)), constant_values=-1)))

    nearest = np.argsort(np.linalg.norm(left[:, None] - left, axis=-1), axis=1)[:, 1 : NEIGHBOURS + 1]
    pairs = np.unique(np.sort(np.column_stack([np.arange(len(left)).repeat(NEIGHBOURS), nearest.ravel()])), axis=0)
    moves = right[candidates] - left[:, None]
    differences = np.linalg.norm(moves[pairs[:, 0], :, None] - moves[pairs[:, 1], None], axis=-1)
    model.add_factors(pairs, np.pad(np.minimum(differences / ALIKE_WITHIN - 1, 0), ((0, 0), (0, 1), (0, 1))))
    return model


def main(picture: str = "matching.png") -> None:
    left_image, right_image, disparities = data.stereo_motorcycle()
    left, left_patches = corners_and_patches(left_image)
    right, right_patches = corners_and_patches(right_image)
    likeness = left_patches @ right_patches.T
    candidates = np.argsort(-likeness, axis=1)[:, :CANDIDATES]
    result = mi.solve(build(left, right, likeness, candidates), time_limit=10)

    is_matched = result.labeling < CANDIDATES
    starts = left[is_matched]
    ends = right[candidates[is_matched, result.labeling[is_matched]]]
    truth = disparities[*starts.T]
    is_known = np.isfinite(truth)
    is_right = np.hypot(ends[:, 0] - starts[:, 0], ends[:, 1] - starts[:, 1] + truth) <= RIGHT_WITHIN
    print(f"{result.status}, with {len(starts)} of {len(left)} corners matched")
    print(f"matches right: {is_right[is_known].mean():.0%}")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.imshow(color.rgb2gray(np.hstack([left_image, right_image])), cmap="gray")
    ends = ends + np.array([0, left_image.shape[1]])
    for start, end, known, correct in zip(starts, ends, is_known, is_right, strict=True):
        colour = "white" if not known else "lime" if correct else "red"
        axes.plot([start[1], end[1]], [start[0], end[0]], color=colour, linewidth=0.5, marker="o", markersize=2.5)
    axes.set_title("Matched corners: green is right, red is wrong, and white has no ground truth", fontsize=11)
    axes.set_axis_off()
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
