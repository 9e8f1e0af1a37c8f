"""Time and memory on large models. The paper's largest needs 13 GB."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

import numpy as np

import mapinterop as mi
from common import both_forms, data_file, our_iteration, peak_megabytes, report


def papers_largest() -> None:
    code = "import mapinterop as mi, common\nprint(common.our_iteration(mi.generate.pose(4800), 'mplp++', 2, 20))"
    small = np.median([our_iteration(both_forms("pose(600)")[1], "mplp++", 2, 20) for _ in range(5)])
    both_forms.cache_clear()
    megabytes, printed = peak_megabytes(code)
    report("4,800 fully connected variables built and solved, GB", megabytes / 1e3, most=13)
    ratio = (float(printed) / (4800 * 4799)) / (small / (600 * 599))
    report("its time per edge and iteration over that of pose(600)", ratio, most=1.5, detail=f"{float(printed):.2f} s")


_ADDED = """
import ctypes, mapinterop as mi
def status(key): return int(open("/proc/self/status").read().split(key + ":")[1].split()[0]) * 1024
mi.solve(mi.generate.pose(60), {solver!r}, max_iterations=3)
model = mi.generate.pose(600)
tables = model.arrays.values32.nbytes
ctypes.CDLL(None).malloc_trim(0)
open("/proc/self/clear_refs", "w").write("5")  # the peak starts anew
before = status("VmRSS")
mi.solve(model, {solver!r}, max_iterations=30)
print((status("VmHWM") - before) / tables)
"""


def added_by_a_solve() -> None:
    for solver in ("mplp++", "trws"):
        share = float(peak_megabytes(_ADDED.format(solver=solver))[1])
        report(f"{solver} generate.pose(600): memory added, over its float32 tables", share, most=0.6)


_STEPS = """
import json, mapinterop as mi
from common import timed
uai, h5, seconds = {uai!r}, {h5!r}, {{}}
mi.solve(mi.read({warm!r}), "mplp++", max_iterations=2)
models = []
seconds["reading"] = timed(lambda: models.append(mi.read(uai)))
seconds["converting"] = timed(lambda: mi.write(models[0], h5))
seconds["solving"] = timed(lambda: mi.solve(models[0], "mplp++", max_iterations=50, tolerance=0))
print(json.dumps(seconds))
"""


def ten_times_larger() -> None:
    """Ten copies of pdb1b25, each with slightly different costs so that no table repeats between them."""
    model, figures = mi.read(data_file("pdb1b25")), []
    for copies in (1, 10):
        larger = mi.FactorGraph(np.tile(model.label_counts, copies))
        for copy in range(copies):
            for batch in model.arrays.batches():
                larger.add_factors(
                    batch.scopes + copy * model.num_variables, model.arrays.tables(batch) * (1 + copy / 64)
                )
        with tempfile.TemporaryDirectory() as folder:
            mi.write(larger, Path(folder, "m.uai"))
            del larger
            code = _STEPS.format(uai=f"{folder}/m.uai", h5=f"{folder}/m.h5", warm=str(data_file("pdb1i24")))
            megabytes, printed = peak_megabytes(code)
        figures.append({**json.loads(printed), "peak MB": megabytes})
    for what, small in figures[0].items():
        large = figures[1][what]
        report(f"ten times pdb1b25: {what}, times as much", large / small, detail=f"{large:.4g} against {small:.3g}")


SECTIONS = {"added-memory": [added_by_a_solve], "largest": [papers_largest], "growth": [ten_times_larger]}
