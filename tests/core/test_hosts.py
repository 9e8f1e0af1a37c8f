"""Unusual programs and machines around a solve. Each case has a process of its own."""

import os
import re
import runpy
import signal
import subprocess
import sys
import textwrap
import tomllib
from importlib import metadata

import numpy as np
import pytest

import mapinterop as mi
from _mapinterop_runtime import numba_support, store
from _mapinterop_runtime.ahead import catalogue
from _mapinterop_runtime.targets import host_targets
from claims import highest_bound
from truth import ROOT, hazards

pytestmark = pytest.mark.usefixtures("every_kernel")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
PATIENCE_SECONDS = 240  # Only a hang takes this long.


def run(code, before="", **environment):
    code = f"{textwrap.dedent(before)}\nimport mapinterop as mi\n{textwrap.dedent(code)}"
    environment = {name: value for name, value in (os.environ | environment).items() if value is not None}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=PATIENCE_SECONDS)


def printed(code, before="", **environment):
    done = run(code, before, **environment)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("solver", ["auto", "mplp++", "expansion", "ilp"])
def test_a_solve_in_a_thread_that_outlives_the_script(solver, threads):
    code = f"""
        import threading
        def solve():
            threading.main_thread().join()
            model = mi.generate.pose(6 if {solver!r} == "ilp" else 100)
            print(mi.solve(model, {solver!r}, threads={threads}, max_iterations=8).energy < float("inf"))
        threading.Thread(target=solve).start()
    """
    assert printed(code) == ["True"]


def test_a_daemon_thread_within_highs_at_exit():
    code = """
        import atexit, threading
        working, statuses = threading.Event(), []
        def solve():
            statuses.append(mi.solve(mi.generate.pose(25), "ilp", callback=lambda _: working.set(), target_gap=0))
        threading.Thread(target=solve, daemon=True).start()
        working.wait()
    """
    # This runs after our own handler, by when the solve must have left HiGHS.
    before = """
        import atexit, sys
        atexit.register(lambda: print(len(sys.modules["mapinterop._interruptions"]._solves_in_daemons)))
    """
    assert printed(code, before) == ["0"]


def test_ctrl_c_under_asyncio():
    code = """
        import asyncio, signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        async def main():
            handler = signal.getsignal(signal.SIGINT)
            press = lambda now: signal.raise_signal(signal.SIGINT) if now.iteration == 2 else None
            result = mi.solve(mi.generate.pose(60), "mplp++", tolerance=0, max_iterations=50, callback=press)
            print(result.status, result.iterations, signal.getsignal(signal.SIGINT) is handler)
        asyncio.run(main())
    """
    assert printed(code) == ["interrupted", "2", "True"]


@linux_only
def test_forbidden_executable_memory_is_an_error_in_words():
    before = """
        import ctypes, sys
        PR_SET_MDWE = 65
        if ctypes.CDLL(None).prctl(PR_SET_MDWE, 1, 0, 0, 0):
            sys.exit("no MDWE")
    """
    done = run("mi.solve(mi.generate.pose(5))", before)
    if "no MDWE" in done.stderr:
        pytest.skip("this kernel cannot forbid executable memory")
    assert done.returncode == 1
    assert "may not make memory executable" in done.stderr.splitlines()[-1]


@linux_only
def test_without_a_home_the_packages_kernels_for_a_lower_level_run(tmp_path):
    _, *lower = host_targets()
    if not lower:
        pytest.skip("this CPU has one level")
    for variant in catalogue():  # This CPU's code stands in for that of the lower level.
        store.write(tmp_path, lower[0], variant.symbol, store.find(variant.symbol))
    before = f"""
        import pathlib, pwd, sys
        def unknown(uid):
            raise KeyError(uid)
        pwd.getpwuid = unknown
        from _mapinterop_runtime import store
        store.BUILT = pathlib.Path({str(tmp_path)!r})
    """
    unset = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "MAPINTEROP_CACHE_DIR", "NUMBA_CACHE_DIR"])
    code = "print(mi.solve(mi.generate.protein(20)).status, 'numba' in sys.modules)"
    assert printed(code, before, **unset) == ["optimal", "False"]


@pytest.mark.parametrize(
    ("sabotage", "words"),
    [
        ("numba.version_info = numba.version_info._replace(minor=60)", "numba 0.60 is too old"),
        (
            "numba.version_info = numba.version_info._replace(minor=99); del numba.core.compiler.Compiler",
            "0.99 is newer",
        ),
        ("sys.modules['numba'] = None", "numba does not load"),
    ],
)
def test_an_unsupported_numba_is_an_error_in_words(tmp_path, sabotage, words):
    before = f"import sys, numba.core.compiler\n{sabotage}"
    code = f"""
        import pathlib, _mapinterop_runtime.store as store
        store.BUILT = pathlib.Path({str(tmp_path)!r})
        try:
            mi.solve(mi.generate.pose(5))
        except mi.MapinteropError as error:
            print(error)
    """
    done = run(code, before, MAPINTEROP_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0
    assert re.search(f'{words}.*pip install "numba>=', done.stdout)


def test_highs_leaves_the_thread_count_of_the_programs_own_runs_free():
    code = """
        import highspy
        mi.solve(mi.generate.pose(5), "ilp")
        own = highspy.Highs()
        own.setOptionValue("output_flag", False)
        own.setOptionValue("threads", 3)
        own.addVar(0, 1)
        print(own.run() == highspy.HighsStatus.kOk, mi.solve(mi.generate.pose(5), "ilp").status)
    """
    assert printed(code) == ["True", "optimal"]


@linux_only
@pytest.mark.parametrize("steps", [1, 10, 30])
def test_toulbar2_claims_nothing_after_a_signal_from_outside(ctrl_c, steps):
    pytest.importorskip("pytoulbar2")
    model = hazards.table_grid(side=30, labels=5)
    workers = []

    class Watched(mi.solvers["toulbar2"]):
        def step(self):
            workers.append(self._process)
            if len(workers) == steps:
                self._process.send_signal(signal.SIGINT)
            super().step()

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(mi.solvers._loaded, "toulbar2", Watched)
        result = mi.solve(model, "toulbar2", max_iterations=steps + 400)
    assert result.status == "interrupted"
    assert highest_bound(result) <= mi.solve(model, "trws").energy < np.inf


@pytest.mark.parametrize(
    ("platform", "tag"),
    [
        ("macosx-15.6-arm64", "macosx_15_0_arm64"),
        ("macosx-11-universal2", "macosx_11_0_universal2"),
        ("macosx-10.15-x86_64", "macosx_10_15_x86_64"),
        ("linux-x86_64", "linux_x86_64"),
    ],
)
def test_a_wheel_gets_a_tag_that_installers_accept(monkeypatch, platform, tag):
    pytest.importorskip("hatchling")
    own_tag = runpy.run_path(str(ROOT / "hatch_build.py"))["_own_tag"]
    monkeypatch.setattr("sysconfig.get_platform", lambda: platform)
    assert own_tag() == tag


def test_the_version_and_the_range_of_numba_are_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == mi.__version__ == metadata.version("mapinterop")
    assert f"\nversion: {mi.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    (numba,) = (requirement for requirement in project["dependencies"] if requirement.startswith("numba"))
    assert f'"{numba}"' in str(numba_support._unfit(""))
