"""Other packages' solvers and formats, found through entry points."""

import json
import os
import subprocess
import sys
from importlib import metadata

import mapinterop as mi
from mapinterop._entry_points import entry_points
from mapinterop.plugin import Format
from truth import OPENGM


def test_broken_and_duplicate_plugins_spoil_nothing(tmp_path):
    (tmp_path / "stranger-1.dist-info").mkdir()
    (tmp_path / "stranger-1.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: a-stranger\nVersion: 1\n")
    (tmp_path / "stranger-1.dist-info" / "entry_points.txt").write_text(
        "[mapinterop.solvers]\nbroken = stranger:Solver\ntrws = stranger:Solver\n"
        "[mapinterop.formats]\nbad = stranger:Format\n"
    )
    (tmp_path / "stranger.py").write_text("raise RuntimeError('no licence')")

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-m", "mapinterop", *arguments], env=environment, capture_output=True, text=True
        )

    listing = json.loads(run("plugins", "--json").stdout)
    assert "no licence" in listing["solvers"]["broken"]["reason"]
    assert listing["solvers"]["trws"]["available"]
    solved = run("solve", OPENGM / "grid_potts.h5", "-s", "trws", "--json")
    assert json.loads(solved.stdout)["status"] == "optimal"
    assert "a-stranger also offers" in solved.stderr
    assert "format bad" in solved.stderr


def test_our_own_list_of_entry_points_is_the_librarys():
    for group in ("mapinterop.solvers", "mapinterop.formats"):
        listed = {(point.name, point.value, point.dist.name) for point in metadata.entry_points(group=group)}
        assert set(entry_points(group)) == listed != set()


STRANGERS_KERNELS = """
import numba, numpy as np
from mapinterop.plugin import inline, kernel

@inline
def trace(table):
    return table[0, 0] + table[-1, -1]

@kernel
def traces(tables, out):
    for k, table in enumerate(tables):
        out[k] = trace(table)
    return out[0], len(out)

@numba.njit
def from_numba(tables):
    return trace(tables[0])

tables = np.arange(16.0).reshape(2, 4, 2)[:, ::2]
print(*traces(tables, np.empty(2)), from_numba(tables), len(traces.signatures))
"""


def test_a_strangers_kernels_are_numba_functions_with_a_cache_that_may_be_damaged(tmp_path):
    (tmp_path / "stranger.py").write_text(STRANGERS_KERNELS)

    def announces_compiling():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", "import stranger"]
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert run.stdout.split() == ["5.0", "2", "5.0", "1"], run.stderr
        return "compiling" in run.stderr

    assert [announces_compiling(), announces_compiling()] == [True, False]
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [announces_compiling(), announces_compiling()] == [True, False]


def test_a_format_keeps_its_suffix_though_its_files_start_with_a_number(tmp_path, monkeypatch):
    class Counts(Format):
        model_suffixes = (".counts",)

        def read(self, path):
            return mi.FactorGraph([int(word) for word in path.read_text().split()])

    monkeypatch.setitem(mi.formats._loaded, "zcounts", Counts)
    (tmp_path / "m.counts").write_text("3 4")
    assert mi.read(tmp_path / "m.counts").label_counts.tolist() == [3, 4]


def test_plugins_marks_whatever_lacks_its_library(cli, monkeypatch):
    for library in ("pgmpy", "pytoulbar2"):
        monkeypatch.setitem(sys.modules, library, None)
    listing = json.loads(cli("plugins", "--json").stdout)
    missing = {name for group in listing.values() for name, entry in group.items() if not entry["available"]}
    assert missing == {"pgmpy", "toulbar2"}
