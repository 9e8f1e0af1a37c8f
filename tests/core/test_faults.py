"""Damaged and oversized input, and writes that fail."""

import gzip
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest

import fuzz
import mapinterop as mi
from truth import OPENGM

pytestmark = pytest.mark.usefixtures("every_kernel")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def run(*arguments, limit=None, before="", **options):
    """`mapinterop` in a process with a resource limit."""
    code = f"import resource; resource.setrlimit(resource.{limit[0]}, ({limit[1]},) * 2)\n" if limit else ""
    code += f"{before}\nfrom mapinterop._cli import main; main()"
    return subprocess.run(
        [sys.executable, "-B", "-c", code, *map(str, arguments)], capture_output=True, text=True, **options
    )


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        ("uai", 1500),
        ("hdf5", 300),
        ("rules", 200),
        *(
            (kind, 600)
            for kind in ("bif", "xmlbif", "net", "dsc", "xdsl", "fg", "wcsp", "cfn", "cnf", "wcnf", "qpbo", "dd")
        ),
    ],
)
def test_mutated_files_give_a_model_or_our_error(tmp_path, kind, count):
    models = sum(fuzz.exercise(kind, seed, tmp_path) for seed in range(count))
    assert count / 100 < models < count


def bomb(path):
    path.write_bytes(gzip.compress(b"MARKOV ") + gzip.compress(b" " * 2**24) * 1000)


def unwritten_dataset(path):
    shutil.copy(OPENGM / "explicit.h5", path)
    with h5py.File(path, "r+") as file:
        del file["gm/factors"]
        file.create_dataset("gm/factors", (2**33,), "u8", chunks=(2**10,), compression="gzip")[0] = 1


def data_in_another_file(path):
    shutil.copy(OPENGM / "explicit.h5", path)
    with h5py.File(path, "r+") as file:
        del file["gm/factors"]
        file.create_dataset("gm/factors", (8,), "u8", external=[(str(path.with_name("secret")), 0, 64)])


@linux_only
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (bomb, "MAPINTEROP_MAX_COMPRESSION"),
        (unwritten_dataset, "expands"),
        (data_in_another_file, "other files"),
        (lambda path: path.write_text("MARKOV 2 2000000000 2000000000 0"), "MAPINTEROP_MAX_LABELS"),
        (lambda path: path.write_text("MARKOV 2 90000 90000 1 2 0 1 8100000000 1"), "cut short"),
        (lambda path: path.write_text(f"MARKOV 70 {'1 ' * 70} 1 70 {' '.join(map(str, range(70)))} 1 1"), "at most 60"),
    ],
)
def test_small_files_that_promise_too_much_are_refused_within_4_gb(tmp_path, make, words):
    make(tmp_path / "model")
    done = run("solve", tmp_path / "model", limit=("RLIMIT_AS", 4 * 10**9))
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert words in done.stderr


def wide_network(declare, table):
    return "".join(declare.format(v) for v in range(50)) + table.format(" ".join(f"v{v}" for v in range(1, 50)))


PROMISES = {
    "bif": wide_network("variable v{0} {{ type discrete [2] {{a b}}; }}", "probability (v0 | {}) {{ default 1 0; }}")
    + "".join(f"probability (v{v}) {{ table 1 0; }}" for v in range(1, 50)),
    "net": wide_network("node v{} {{ states = (a b); }}", "potential (v0 | {}) {{ data = (1 0); }}"),
    "xmlbif": '<!DOCTYPE BIF [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><BIF>&b;</BIF>',
    "xdsl": wide_network(
        '<cpt id="v{}"><state id="a"/><state id="b"/><parents>v0</parents><probabilities/></cpt>', "{}"
    ).join(["<smile><nodes>", "</nodes></smile>"]),
    "fg": "1 2 0 1 100000 100000 0",
    "wcsp": "m 2 100000 1 9 100000 100000 2 0 1 0 0",
    "cfn": "{{m <9} [100000 100000] [{[0 1] 0 []}]}",
}


@pytest.mark.parametrize("kind", PROMISES)
def test_tables_that_are_promised_are_not_allocated(tmp_path, kind):
    (tmp_path / f"m.{kind}").write_text(PROMISES[kind])
    tracemalloc.start()
    with pytest.raises(mi.FormatError, match=r"line 1: .*(MAX_ENTRIES|states need|entity|twice)"):
        mi.read(tmp_path / f"m.{kind}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_a_name_that_the_terminal_lacks_does_not_cost_the_result(tmp_path):
    (tmp_path / "m.cfn").write_bytes("{{m <9} [β 2] []}".encode())
    command = [sys.executable, "-m", "mapinterop", "solve", tmp_path / "m.cfn", "-o", tmp_path / "m.MPE"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (rb"\u03b2" in printed, (tmp_path / "m.MPE").exists()) == (True, True)


def test_limits_can_be_changed(tmp_path, monkeypatch):
    (tmp_path / "m.uai").write_text("MARKOV 1 600000000 0")
    monkeypatch.setenv("MAPINTEROP_MAX_LABELS", "1e9")
    assert mi.read(tmp_path / "m.uai").num_variables == 1
    monkeypatch.setattr(mi.limits, "entries", 8)
    with pytest.raises(mi.ModelError, match=r"limits\.entries"):
        mi.Potts().table((3, 3))


@linux_only
@pytest.mark.parametrize("name", ["m.h5", "m.uai", "m.LG.gz"])
def test_a_full_disk_or_a_kill_leaves_the_old_file_whole(tmp_path, name):
    (tmp_path / name).write_text("old")
    arguments = ("generate", "pose", tmp_path / name, "--variables", 20)
    done = run(*arguments, limit=("RLIMIT_FSIZE", 20_000))
    assert (done.returncode, done.stderr.strip()) == (1, f"Error: {tmp_path / name}: File too large")
    assert [path.name for path in tmp_path.iterdir()] == [name]
    killed = run(*arguments, before="import os; os.fsync = lambda _: os.kill(os.getpid(), 9)")
    assert (killed.returncode, (tmp_path / name).read_text()) == (-signal.SIGKILL, "old")


def test_single_label_variables_do_not_overflow_a_bucket(monkeypatch):
    monkeypatch.setattr("mapinterop_solvers._presolve.reduced.can_restrict", lambda _: False)
    model = mi.FactorGraph([2] + [1] * 99)
    for u, v in zip(*np.triu_indices(100, 1), strict=True):
        model.add_factor((u, v), [[1.0], [0.0]] if u == 0 else [[1.0]])
    assert mi.solve(model).energy == 99 * 98 / 2
