"""The GPU path: emulated everywhere, compiled by NVRTC, and under the marker `gpu` on a real device."""

import ast
import ctypes
import functools
import importlib.util
import inspect
import itertools
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import emulator
import mapinterop as mi
from mapinterop.plugin import Settings
from mapinterop_solvers._cuda import device, engines, program
from truth import Plain, assert_sound, random_model

SOLVERS = [("mplp++", {}), ("mplp", {}), ("mplp", {"uniform": True}), ("msd", {}), ("trws", {}), ("soft", {"steps": 2})]
LABELS = [[2, 3, 4, 4, 3], [5, 8, 9, 13, 16, 17], [31, 32, 33, 64, 65, 7], [500, 129, 3]]


@pytest.fixture
def emulated(monkeypatch):
    if not shutil.which("g++") or sys.platform != "linux":
        pytest.skip("the emulator needs Linux and g++")
    monkeypatch.setattr(device, "_cupy", lambda: emulator)


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated")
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
        "schedule": "input" if solver == "trws" else "greedy",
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


def test_auto_uses_the_device_and_only_the_bound_comes_back(emulated):
    emulator.downloads.clear()
    mi.solve(mi.generate.pose(16), device="cuda", callback=lambda _: bool(emulator.downloads))
    assert len(emulator.downloads) > 0
    emulator.downloads.clear()
    mi.solve(complete_graph([4] * 20), "mplp++", device="cuda", max_iterations=10, dtype="float64")
    assert sum(size == 8 for size in emulator.downloads) == 10
    assert sum(size > 8 for size in emulator.downloads) <= 6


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
        ("team.sync();  // u's offer is whole", "", AssertionError, "Not equal"),
        ("at < node.at + node.labels;", "at < node.at + node.labels + 32;", emulator.KernelFault, "out of bounds"),
        ("int lanes, double slack, const Edge", "int lanes, float slack, const Edge", emulator.KernelFault, "takes"),
    ],
    ids=["barrier", "bounds", "types"],
)
def test_the_emulator_catches_faults(emulated, monkeypatch, old, new, fault, words):
    source = program.source(np.dtype("f8"))
    assert source.count(old) == 1
    monkeypatch.setattr(program, "source", lambda _: source.replace(old, new))
    monkeypatch.setattr(program, "template_names", lambda: ["update_edges<Block, 0>"])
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
    assert "options += ('-ftz=true',)" in inspect.getsource(cupy.cuda.compiler)


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nvrtc_compiles_every_variant_without_spills(architecture, dtype):
    spec = importlib.util.find_spec("nvidia")
    libraries = sorted(
        path for root in (spec.submodule_search_locations if spec else []) for path in Path(root).rglob("libnvrtc.so*")
    )
    if not libraries:
        pytest.skip("NVRTC is not installed")
    for builtins in libraries[0].parent.glob("libnvrtc-builtins.so*"):
        ctypes.CDLL(str(builtins), ctypes.RTLD_GLOBAL)
    nvrtc, handle, size = ctypes.CDLL(str(libraries[0])), ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(
        ctypes.byref(handle), program.source(np.dtype(dtype)).encode(), b"kernels.cu", 0, None, None
    )
    for name in program.template_names():
        nvrtc.nvrtcAddNameExpression(handle, name.encode())
    # CuPy adds -ftz and the architecture to our options.
    options = [
        option.encode() for option in (*program.OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v")
    ]
    status = nvrtc.nvrtcCompileProgram(handle, len(options), (ctypes.c_char_p * len(options))(*options))
    nvrtc.nvrtcGetProgramLogSize(handle, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(handle, log)
    assert status == 0, log.value.decode()
    reports = re.findall(
        r"for (\w+)\s+[^\n]*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log.value.decode()
    )
    assert len(reports) >= len(program.template_names()) + 2
    assert [report for report in reports if report[1:] != ("0", "0", "0")] == []
