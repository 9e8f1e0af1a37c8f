"""Reading, and memory."""

from __future__ import annotations

import lzma
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import mapinterop as mi
from common import data_file, medians, peak_megabytes, report, timed


def parsing() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, text = Path(folder, "pdb1b25.uai"), lzma.decompress(data_file("pdb1b25").read_bytes())
        path.write_bytes(text)
        numbers = text.removeprefix(b"MARKOV")
        theirs, ours = medians(
            partial(timed, lambda: np.fromstring(numbers, sep=" ")), partial(timed, lambda: mi.read(path))
        )
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    report("reading pdb1b25.uai, times faster than numpy.fromstring", theirs / ours, least=3, detail=detail)


def multicut_memory() -> None:
    read = f"import mapinterop as mi; model = mi.read({str(data_file('image-seg-143090'))!r})\n"
    with tempfile.TemporaryDirectory() as folder:
        rewrite = f"model.energy(range(601)); mi.write(model, {str(Path(folder, 'copy.h5'))!r})"
        report("image-seg-143090 read, evaluated and rewritten, MB", peak_megabytes(read + rewrite)[0], most=300)
    for solver in ("mplp++", "mplp", "msd", "trws"):
        solve = f"mi.solve(model, {solver!r}, max_iterations=50)"
        report(f"image-seg-143090 solved by {solver}, MB", peak_megabytes(read + solve)[0], most=500)


SECTIONS = {"reading": [parsing], "memory": [multicut_memory]}
