"""The GPU path: emulated everywhere, compiled by NVRTC, and under the marker `gpu` on a real device."""

import ast
import ctypes
import functools
import gc
import importlib.util
import inspect
import itertools
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import emulator
import mapinterop as mi
from _mapinterop_runtime import clock
from mapinterop.plugin import Settings
from mapinterop_solvers._auto import dual, structure
from mapinterop_solvers._cuda import device, engines, program
from mapinterop_solvers._dual import ascent
from truth import ROOT, Plain, assert_sound, random_model

SOLVERS = [("mplp++", {}), ("mplp", {}), ("mplp", {"uniform": True}), ("msd", {}), ("trws", {}), ("soft", {"steps": 2})]
LABELS = [[2, 3, 4, 4, 3], [5, 8, 9, 13, 16, 17], [31, 32, 33, 64, 65, 7], [500, 129, 3]]

ALL_TEAMS = (2 << program.BLOCK_TEAM) - 1


@pytest.fixture
def emulated(monkeypatch):
    if not shutil.which("g++") or sys.platform != "linux":
        pytest.skip("the emulator needs Linux and g++")
    monkeypatch.setattr(device, "_cupy", lambda: emulator)
    monkeypatch.setattr(emulator, "_seeds", itertools.count())  # whatever tests came before


@pytest.fixture
def short_slices(monkeypatch):
    """Or a slice of `auto` would have hundreds of emulated iterations."""
    monkeypatch.setattr(ascent, "_GPU_ADVANTAGE", 1e-3)


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request, monkeypatch):
    if request.param == "emulated":
        request.getfixturevalue("emulated")
        # Each variant takes g++ seconds, so these tests share those that have every kind of team.
        source = program.source
        monkeypatch.setattr(program, "source", lambda variant: source(variant._replace(teams=ALL_TEAMS)))
    elif reason := device.why_no_gpu():
        pytest.skip(reason)


def complete_graph(counts, function=None):
    rng, model = np.random.default_rng(0), mi.FactorGraph(counts)
    for u, count in enumerate(counts):
        model.add_factor(u, np.where(np.arange(count) == 2, np.inf, rng.normal(size=count)))
    for u, v in itertools.combinations(range(len(counts)), 2):
        table = rng.normal(size=(counts[v], counts[u]))
        model.add_factor((v, u), function or np.where(rng.random(table.shape) < 0.03, np.inf, table))
    return model


def assert_like_the_cpu(model, solver="mplp++", dtype="float64", **options):
    options = {
        "schedule": "input" if solver == "trws" else "greedy" if solver == "msd" else "round-robin",
        "max_iterations": 6 if solver == "soft" else 2,
        **options,
    }
    ours, cpus = (
        mi.solve(model, solver, device=name, dtype=dtype, target_gap=0, **options) for name in ("cuda", "cpu")
    )
    margin = 2e-4 if solver == "soft" or dtype == "float32" else 1e-9
    np.testing.assert_allclose(
        [ours.trace.bound[0], ours.bound], [cpus.trace.bound[0], cpus.bound], rtol=margin, atol=margin
    )
    if ours.iterations == cpus.iterations:  # an exact proof may come an iteration apart
        np.testing.assert_allclose(
            np.concatenate(ours.unaries), np.concatenate(cpus.unaries), rtol=margin, atol=10 * margin
        )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("counts", LABELS, ids=str)
@pytest.mark.parametrize(("solver", "options"), SOLVERS, ids=str)
def test_each_solver_matches_the_cpu(gpu, solver, options, counts, dtype):
    assert_like_the_cpu(complete_graph(counts), solver, dtype, **options)


@pytest.mark.parametrize(
    "function", [mi.Potts(2), mi.Potts(-1), mi.TruncatedLinear(0.5, 4), mi.TruncatedQuadratic(0.01)], ids=repr
)
@pytest.mark.parametrize("solver", ["mplp++", "trws"])
def test_shared_distance_functions(gpu, solver, function):
    assert_like_the_cpu(complete_graph([20, 31, 70, 140], function), solver)


def test_many_neighbours_wavefronts_and_single_sweeps(gpu):
    assert_like_the_cpu(complete_graph([4] * 36), "trws", one_sweep=True)
    for solver in ("trws", "msd", "mplp++"):
        assert_like_the_cpu(mi.generate.grid(7, 9, 5), solver, schedule="input")


@pytest.mark.parametrize("seed", range(10))
def test_bounds_are_true(gpu, seed):
    plain, (solver, options) = random_model(seed, wide=seed % 2, forbidden=0.15), SOLVERS[seed % 6]
    assert_sound(mi.solve(plain.graph(), solver, device="cuda", dtype="float32", max_iterations=12, **options), plain)


def test_auto_uses_the_device_and_only_the_bound_comes_back(emulated, short_slices, monkeypatch):
    emulator.downloads.clear()
    mi.solve(complete_graph([8] * 16), device="cuda", callback=lambda _: bool(emulator.downloads))
    assert len(emulator.downloads) > 0
    monkeypatch.setattr(ascent, "_GPU_ADVANTAGE", 20)
    emulator.downloads.clear()
    mi.solve(complete_graph([4] * 20), "mplp++", device="cuda", max_iterations=10, dtype="float64")
    assert sum(size == 8 for size in emulator.downloads) == 10
    assert sum(size > 8 for size in emulator.downloads) <= 6


def launches_of(model):
    """In an iteration of mplp++, as they are recorded; and the number of its matchings."""
    settings = Settings(device="cuda", threads=1, dtype=np.dtype("f4"), seed=0)
    solver = mi.solvers["mplp++"](model, settings)
    return len(solver._engine._graph()), len(set(solver._levels.tolist()))


@pytest.mark.parametrize(("variables", "rounds"), [(600, 599), (75, 75), (2, 1)])
def test_a_complete_graph_takes_the_rounds_of_a_tournament(emulated, variables, rounds):
    assert launches_of(mi.generate.pose(variables, 3)) == (rounds + 3, rounds)


def test_a_matching_with_tables_of_all_sizes_takes_one_launch(emulated):
    launches, levels = launches_of(mi.generate.protein(300))
    assert (launches, levels <= 18) == (levels + 3, True)


def test_only_the_needed_teams_are_compiled_and_that_takes_none_of_the_time_limit(emulated, monkeypatch):
    emulator.modules.clear()
    assert_like_the_cpu(complete_graph([5, 7, 40, 6]))
    assert [re.search(r"TEAMS = (\d+)", code)[1] for code in emulator.modules] == [str(0b10010)]
    build, spent = emulator.build, clock.compile_seconds()
    monkeypatch.setattr(emulator, "build", lambda code: time.sleep(0.05) or build(code))
    assert_like_the_cpu(complete_graph([5, 7, 40, 6]))
    assert clock.compile_seconds() >= spent + 0.05


def test_auto_takes_matchings_where_wavefronts_are_narrow(emulated, short_slices):
    emulator.launches.clear()
    model = mi.generate.grid(14, 14, 13)
    mi.solve(model, device="cuda", callback=lambda _: bool(emulator.launches))
    assert set(emulator.launches) == {"update_edges", "settle_nodes", "sum_up"}


def test_auto_holds_one_engine_at_a_time(emulated, short_slices, monkeypatch):
    monkeypatch.setattr(structure, "_DENSE_DEGREE", 99)
    constants = {"_WIDE_WAVEFRONT_EDGES": 0, "_TRWS_ITERATIONS": 0, "WINDOW_ITERATIONS": 1, "SLOW_PROGRESS": 9}
    for name, value in constants.items():
        monkeypatch.setattr(dual, name, value)
    held, start = [], engines._DeviceEngine.__init__
    monkeypatch.setattr(engines._DeviceEngine, "__init__", lambda *a: held.append(emulator.memory.used) or start(*a))
    gc.collect()
    before = emulator.memory.used
    mi.solve(complete_graph([8] * 16), device="cuda", callback=lambda _: len(held) >= 2, time_limit=60)
    assert held[:2] == [before, before]


def test_tables_past_two_to_the_31(gpu):
    solver = mi.solvers["mplp++"](
        complete_graph([9, 40, 12]), Settings(device="cuda", threads=1, dtype=np.dtype("f4"), seed=0)
    )
    p = solver._packing.packed
    edges, tables = p.edges.copy(), np.zeros(2**31 + len(p.tables), np.float32)
    edges["table"], tables[2**31 :] = edges["table"] + 2**31, p.tables
    far = engines.EdgeEngine(p._replace(edges=edges, tables=tables), solver._levels, "HANDSHAKE", np.zeros(1))
    assert far.run() == solver._engine.run()


@pytest.mark.parametrize(
    ("old", "new", "fault", "words"),
    [
        ("team.sync();  // u's offer is whole", "", (AssertionError, mi.OptionError), "Not equal|claims the bound"),
        ("at < node.at + node.labels;", "at < node.at + node.labels + 32;", emulator.KernelFault, "out of bounds"),
        ("int lanes, double slack,\n", "int lanes, float slack,\n", emulator.KernelFault, "takes"),
        ("struct End {", "struct End { nonsense;", mi.OptionError, "cannot compile kernels.*reinstall"),
    ],
    ids=["barrier", "bounds", "types", "syntax"],
)
def test_the_emulator_catches_faults(emulated, monkeypatch, old, new, fault, words):
    source = program.source(program.Variant(np.dtype("f8"), 1 << program.BLOCK_TEAM, program.RULES["HANDSHAKE"]))
    assert source.count(old) == 1
    monkeypatch.setattr(program, "source", lambda _: source.replace(old, new))
    with pytest.raises(fault, match=words):
        assert_like_the_cpu(complete_graph([64, 65, 70]))


def test_refusals_name_the_fix(emulated, monkeypatch):
    triple = Plain([2] * 3, [((0, 1, 2), np.zeros((2, 2, 2)))]).graph()
    for solver in ("trws", "auto"):
        with pytest.raises(mi.OptionError, match="use the cpu"):
            mi.solve(triple, solver, device="cuda")
    monkeypatch.setattr(emulator.memory, "total", 1000)
    with pytest.raises(mi.OptionError, match="GB on the GPU"):
        mi.solve(complete_graph([20, 20]), "trws", device="cuda")

    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver: too old")

    for count, words in ((lambda: 0, "no GPU is visible"), (no_driver, "driver")):
        monkeypatch.setattr(emulator.cuda.runtime, "getDeviceCount", count)
        with pytest.raises(mi.OptionError, match=words):
            mi.solve(triple, device="cuda")


def test_without_cupy(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(mi.OptionError, match=r"not installed.*\[cuda12\]"):
        mi.solve(mi.FactorGraph([2]), device="cuda")
    assert "cuda: CuPy is not installed" in cli("plugins").stdout


def real_parameters(target):
    """Cython keeps a signature in the first line of a docstring where Python cannot inspect it."""
    try:
        return inspect.signature(target)
    except (TypeError, ValueError):
        inside = target.__doc__.partition("\n")[0].partition("(")[2].rpartition(")")[0]
        names = [part.partition("=")[0].split()[-1] + "=None" * ("=" in part) for part in inside.split(", ") if part]
        return inspect.signature(eval(compile(ast.parse(f"lambda {', '.join(names)}: 0", mode="eval"), "", "eval")))


def test_every_call_fits_the_installed_cupy(emulated, monkeypatch):
    cupy = pytest.importorskip("cupy")
    emulator.calls.clear()
    mi.solve(complete_graph([9] * 8), "soft", device="cuda", steps=2, max_iterations=6)
    monkeypatch.setattr(emulator.memory, "total", 10)
    with pytest.raises(mi.OptionError):
        mi.solve(complete_graph([3, 3]), device="cuda", solver="mplp")
    assert {name for name, *_ in emulator.calls} == set(
        re.findall(r'standing_for\("(.*?)"', inspect.getsource(emulator))
    )
    for name, count, keywords in set(emulator.calls):
        target = functools.reduce(getattr, name.split("."), cupy)
        if name == "RawKernel.__call__":  # a slot, whose keywords only its docstring names
            assert (count, keywords, "(self, grid, block, args, \\*, shared_mem=0)" in target.__doc__) == (
                4,
                ("shared_mem",),
                True,
            )
        else:
            real_parameters(target).bind(*[None] * (count - inspect.isclass(target)), **dict.fromkeys(keywords))
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert issubclass(cupy.cuda.compiler.CompileException, Exception)
    assert "options += ('-ftz=true',)" in inspect.getsource(cupy.cuda.compiler)


def test_cupy_compiles_our_source():
    """`.ci/run` does this with the oldest and the newest NVRTC too."""
    if not (importlib.util.find_spec("cupy") and importlib.util.find_spec("nvidia")):
        pytest.skip("CuPy or NVRTC is not installed")
    printed = subprocess.check_output([sys.executable, ROOT / "tools" / "check_cuda_source.py"], text=True)
    assert printed.startswith("all CUDA kernels compile")


@pytest.mark.parametrize(
    ("rule", "architecture"), list(zip([*program.RULES.values(), None], itertools.cycle(["sm_75", "sm_80", "sm_90"])))
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nvrtc_compiles_each_rule_for_all_teams_without_spills(architecture, dtype, rule):
    spec = importlib.util.find_spec("nvidia")
    libraries = sorted(
        path for root in (spec.submodule_search_locations if spec else []) for path in Path(root).rglob("libnvrtc.so*")
    )
    if not libraries:
        pytest.skip("NVRTC is not installed")
    for builtins in libraries[0].parent.glob("libnvrtc-builtins.so*"):
        ctypes.CDLL(str(builtins), ctypes.RTLD_GLOBAL)
    nvrtc, handle, size = ctypes.CDLL(str(libraries[0])), ctypes.c_void_p(), ctypes.c_size_t()
    source = program.source(program.Variant(np.dtype(dtype), ALL_TEAMS, rule))
    nvrtc.nvrtcCreateProgram(ctypes.byref(handle), source.encode(), b"kernels.cu", 0, None, None)
    # Only NVRTC's own log tells of spills, and CuPy drops that. So CuPy's options are added here.
    from_cupy = ("-ftz=true", "--device-as-default-execution-space", f"-arch={architecture}")
    options = [option.encode() for option in (*program.OPTIONS, *from_cupy, "--ptxas-options=-v")]
    status = nvrtc.nvrtcCompileProgram(handle, len(options), (ctypes.c_char_p * len(options))(*options))
    nvrtc.nvrtcGetProgramLogSize(handle, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(handle, log)
    assert status == 0, log.value.decode()
    reports = re.findall(
        r"for (\w+)\s+[^\n]*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log.value.decode()
    )
    assert len(reports) == 3
    assert [report for report in reports if report[1:] != ("0", "0", "0")] == []
