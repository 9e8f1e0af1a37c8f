"""Speed of the solvers against the C baseline."""

from __future__ import annotations

import runpy
import subprocess
import sys
from functools import partial

import numpy as np

import mapinterop as mi
import yardstick
from common import (
    HERE,
    MissingData,
    baseline_iteration,
    both_forms,
    data_file,
    medians,
    our_iteration,
    references,
    report,
    timed,
)


def per_iteration(solver: str, name: str, target: float, two_threads: float, iterations: int = 30) -> None:
    plain, model = both_forms(name)
    baseline, one, two = medians(
        partial(baseline_iteration, plain), *(partial(our_iteration, model, solver, n, iterations) for n in (1, 2))
    )
    detail = f"{1e3 * one:.3g} ms against {1e3 * baseline:.3g} ms"
    report(f"{solver} {name}: iteration, times faster than baseline", baseline / one, least=target, detail=detail)
    report(f"{solver} {name}: two threads, times faster than one", one / two, least=two_threads)


def beside_a_busy_process(name: str) -> None:
    model = both_forms(name)[1]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            one, two = medians(*(partial(our_iteration, model, "mplp++", n) for n in (1, 2)), repeats=3)
        finally:
            busy.kill()
    report(f"mplp++ {name}: two threads' time over one's, a core busy", two / one, most=1.5)


def time_to_bound(name: str, target: float) -> None:
    plain, model = both_forms(name)
    seconds, bounds = yardstick.baseline_trws(plain, iterations=1000, seconds=20)
    goal = bounds[-1] - 1e-3 * abs(bounds[-1])
    results = [mi.solve(model, "mplp++", threads=2, callback=lambda now: now.bound >= goal) for _ in range(8)][1:]
    ours = np.median([result.trace.seconds[-1] if result.bound >= goal else np.inf for result in results])
    theirs, setup = seconds[np.argmax(bounds >= goal)], np.median([result.setup_seconds for result in results])
    detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.0f} ms"
    report(f"mplp++ {name}: within 0.1% of baseline's bound, times sooner", theirs / ours, least=target, detail=detail)
    iterations = setup / (seconds[-1] / len(seconds))
    report(f"mplp++ {name}: set-up, in baseline iterations", iterations, most=5, detail=f"{1e3 * setup:.0f} ms")


def share_of_bandwidth(name: str) -> None:
    """An iteration reads each float32 table once, and each message once; a plain sum reads as many bytes."""
    plain, model = both_forms(name)
    floats = np.ones(len(plain.tables) + int((-(-plain.labels // 16) * 16)[plain.ends].sum()), np.float32)
    summing, ours = medians(
        partial(timed, lambda: np.einsum("i->", floats)), partial(our_iteration, model, "mplp++", 1, 60), repeats=3
    )
    detail = f"{floats.nbytes / ours / 1e9:.1f} GB/s against {floats.nbytes / summing / 1e9:.1f} GB/s"
    report(f"mplp++ {name}: bytes per second, as a share of a plain sum's", summing / ours, least=0.7, detail=detail)


def threads_on_stereo() -> None:
    model = runpy.run_path(str(HERE.parent / "examples" / "stereo.py"))["stereo_model"]()[0]
    one, two = medians(*(partial(our_iteration, model, "trws", n, 40) for n in (1, 2)), repeats=3)
    report("trws stereo example: two threads, times faster than one", one / two, least=1.4)


def threads_never_hurt() -> None:
    ratios = {}
    for entry in references():
        model = mi.read(data_file(entry["file"]))
        one, two = medians(*(partial(our_iteration, model, "trws", n, 50) for n in (1, 2)), repeats=15)
        ratios[entry["file"]] = two / one
    worst = max(ratios, key=ratios.__getitem__)
    report("trws on all UAI models: two threads' time over one's, at worst", ratios[worst], most=1.1, detail=worst)


def on_the_gpu(name: str) -> None:
    if reason := mi.solvers["mplp++"].why_unavailable("cuda"):
        raise MissingData(reason)
    model = both_forms(name)[1]
    for solver in ("mplp++", "mplp", "msd", "trws", "soft"):
        cpu, gpu = medians(
            *(partial(our_iteration, model, solver, None, 100, device=d) for d in ("cpu", "cuda")), repeats=3
        )
        report(f"{solver} {name}: GPU, times faster than all cores", cpu / gpu, detail=f"{1e3 * gpu:.3g} ms")


SECTIONS = {
    "gpu": [partial(on_the_gpu, name) for name in ("pose(600)", "rotamers()", "pdb1b25")],
    "mplp++": [
        partial(per_iteration, "mplp++", "pose(600)", 8, 1.5),
        partial(per_iteration, "mplp++", "rotamers()", 5, 1.5),
        partial(per_iteration, "mplp++", "pdb1b25", 5, 1.5),
    ],
    "busy": [partial(beside_a_busy_process, name) for name in ("pose(600)", "rotamers()", "pdb1b25")],
    "bound": [partial(time_to_bound, "pdb1b25", 25), partial(time_to_bound, "1cb6", 40)],
    "bandwidth": [partial(share_of_bandwidth, name) for name in ("pose(600)", "rotamers()")],
    "trws": [
        partial(per_iteration, "trws", "pose(600)", 4, 1.4),
        partial(per_iteration, "trws", "pdb1b25", 4, 1 / 1.1),
        partial(per_iteration, "trws", "gm_000", 8, 1 / 1.1),
        partial(per_iteration, "trws", "Segmentation_11", 8, 1 / 1.1),
        partial(per_iteration, "trws", "rus_50_100_2_3", 3, 1 / 1.1),
        threads_on_stereo,
        threads_never_hurt,
    ],
}
