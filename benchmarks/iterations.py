"""Speed of the solvers against the C baseline."""

from __future__ import annotations

import runpy
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import perf_counter
from typing import Any
from unittest.mock import patch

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
from mapinterop_solvers._models.edge_functions import EdgeFunctions


def per_iteration(solver: str, name: str, target: float, two_threads: float, iterations: int = 30) -> None:
    """On tables beyond the caches, two threads need gain nothing once they reach 85% of what two can stream."""
    plain, model = both_forms(name)
    passes, is_large = 2 if solver == "trws" else 1, len(plain.tables) > 10**7
    baseline, one, two, summing = medians(
        partial(baseline_iteration, plain),
        *(partial(our_iteration, model, solver, n, iterations) for n in (1, 2)),
        plain_sum(plain, threads=2),
        repeats=3 if is_large else 7,
    )
    detail = f"{1e3 * one:.3g} ms against {1e3 * baseline:.3g} ms"
    report(f"{solver} {name}: iteration, times faster than baseline", baseline / one, least=target, detail=detail)
    streamed = passes * summing / two
    least, detail = None if streamed >= 0.85 and is_large else two_threads, f"{streamed:.0%} of two threads' plain sum"
    report(f"{solver} {name}: two threads, times faster than one", one / two, least=least, detail=detail)


def plain_sum(plain: yardstick.Pairwise, threads: int) -> Callable[[], float]:
    """The seconds for summing as many floats as the tables and the messages have."""
    floats = np.ones(len(plain.tables) + int((-(-plain.labels // 16) * 16)[plain.ends].sum()), np.float32)
    pool, parts = ThreadPoolExecutor(threads), np.array_split(floats, threads)
    return partial(timed, lambda: list(pool.map(partial(np.einsum, "i->"), parts)))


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
    bounds = yardstick.baseline_trws(plain, iterations=1000, seconds=20)[1]
    goal = bounds[-1] - 1e-3 * abs(bounds[-1])
    needed, setups = int(np.argmax(bounds >= goal)) + 1, []

    def solving() -> float:
        results = [mi.solve(model, "mplp++", threads=2, callback=lambda now: now.bound >= goal) for _ in range(5)]
        setups.extend(result.setup_seconds for result in results)
        return float(np.median([result.seconds if result.bound >= goal else np.inf for result in results]))

    theirs, ours = medians(lambda: yardstick.baseline_trws(plain, needed)[0][-1], solving, repeats=7)
    detail = f"{1e3 * ours:.3g} ms, of which {1e3 * np.median(setups):.3g} are set-up, against {1e3 * theirs:.0f} ms"
    report(f"mplp++ {name}: within 0.1% of baseline's bound, times sooner", theirs / ours, least=target, detail=detail)


def share_of_bandwidth(name: str) -> None:
    """An iteration reads each float32 table once, and each message once; a plain sum reads as many bytes."""
    plain, model = both_forms(name)
    summing, ours = medians(plain_sum(plain, 1), partial(our_iteration, model, "mplp++", 1, 30), repeats=3)
    detail = f"{1e3 * ours:.3g} ms against {1e3 * summing:.3g} ms; the aim is 0.85"
    report(f"mplp++ {name}: bytes per second, as a share of a plain sum's", summing / ours, detail=detail)


def converting(name: str) -> None:
    """Only the pass that makes the float32 tables."""
    model, spent = both_forms(name)[1], []
    laid_out = EdgeFunctions.laid_out

    def timed_layout(*arguments: Any, **options: Any) -> Any:
        began, answer = perf_counter(), laid_out(*arguments, **options)
        spent.append(perf_counter() - began)
        return answer

    def ours(threads: int) -> float:
        with patch.object(EdgeFunctions, "laid_out", timed_layout):
            mi.solve(model, "mplp++", threads=threads, max_iterations=0)
        return spent[-1]

    copying = partial(timed, lambda: model.arrays.values.astype(np.float32))
    plain, *own = medians(copying, partial(ours, 1), partial(ours, 2), repeats=3)
    for threads, seconds in enumerate(own, 1):
        detail = f"{1e3 * seconds:.3g} ms against {1e3 * plain:.3g} ms"
        report(f"{name}: converting tables on {threads} threads, over `astype`", seconds / plain, detail=detail)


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
    "bound": [partial(time_to_bound, "pdb1b25", 25), partial(time_to_bound, "1cb6", 20)],
    "bandwidth": [partial(share_of_bandwidth, name) for name in ("pose(600)", "rotamers()")],
    "converting": [partial(converting, name) for name in ("pose(600)", "rotamers()", "pdb1b25")],
    "trws": [
        partial(per_iteration, "trws", "pose(600)", 4, 1.5),
        partial(per_iteration, "trws", "pdb1b25", 4, 1.5),
        partial(per_iteration, "trws", "gm_000", 8, 1 / 1.1),
        partial(per_iteration, "trws", "Segmentation_11", 6, 1 / 1.1),
        partial(per_iteration, "trws", "rus_50_100_2_3", 3, 1 / 1.1),
    ],
    "trws-threads": [threads_on_stereo, threads_never_hurt],
}
