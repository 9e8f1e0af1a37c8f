"""The wheel and the source distribution, built and installed."""

import csv
import itertools
import json
import os
import re
import subprocess
import sys
import zipfile

import pytest

from _mapinterop_runtime import store
from _mapinterop_runtime.ahead import catalogue
from _mapinterop_runtime.targets import host_targets
from truth import BUILT_IN_SOLVERS, OPENGM, ROOT

pytestmark = pytest.mark.usefixtures("every_kernel")
pytest.importorskip("hatchling")
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def built(folder, **settings):
    """Builds a wheel and unpacks it into `site`. Returns its name, and the names of its files."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAPINTEROP")}
    command = [*PIP, "wheel", *OFFLINE, ROOT]
    subprocess.run(command, cwd=folder, check=True, env=environment | settings, capture_output=True, text=True)
    (path,) = folder.glob("*.whl")
    with zipfile.ZipFile(path) as wheel:
        wheel.extractall(folder / "site")
        return path.name, wheel.namelist()


def run_installed(folder, code):
    environment = {**os.environ, "PYTHONPATH": str(folder / "site"), "MAPINTEROP_CACHE_DIR": str(folder / "cache")}
    code = f"import sys, mapinterop as mi; assert mi.__file__.startswith({str(folder)!r})\n{code}"
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment, text=True).split()


def test_a_release_wheel_has_everything_and_solves_without_numba(tmp_path):
    best = host_targets()[0]
    levels = {best.level, "x86-64-v3", "x86-64-v4"} if best.is_x86 else {best.level}
    # Compiling everything again would take minutes. So all but a few kernels come from a cache, where this machine's
    # code stands in for every level.
    for variant, level in itertools.product(catalogue(), levels):
        if "max_flow" not in variant.symbol:
            store.write(tmp_path / "known", best._replace(level=level), variant.symbol, store.find(variant.symbol))
    settings = {"MAPINTEROP_BUILD_LEVELS": ",".join(levels), "MAPINTEROP_CACHE_DIR": str(tmp_path / "known")}
    wheel, names = built(tmp_path, **settings)
    packages = {name.partition("/")[0] for name in names if ".dist-info" not in name}
    plugins = {
        f"mapinterop_{name}"
        for name in (
            "dimacs",
            "libdai",
            "matching",
            "networks",
            "opengm",
            "pgmpy",
            "solvers",
            "toulbar2",
            "uai",
            "wcsp",
        )
    }
    assert packages == {"mapinterop", "_mapinterop_elimination", "_mapinterop_runtime", *plugins}
    assert {f"{package}/py.typed" for package in packages} | {"mapinterop_solvers/_cuda/edges.cu"} <= set(names)
    assert any(name.endswith("LICENSE") for name in names)
    assert ("-py3-none-" in wheel, wheel.endswith("any.whl")) == (True, False)
    assert {name for name in names if name.endswith(".o")} == {
        f"_mapinterop_runtime/objects/{sys.platform}-{level}/{variant.symbol}.o"
        for level in levels
        for variant in catalogue()
    }
    code = f"""
mi.write(mi.generate.pose(30, density=0.5), "m.uai")
for solver in {BUILT_IN_SOLVERS}:
    mi.solve(mi.read({str(OPENGM / "potts.h5")!r}), solver)
print(mi.solve(mi.read("m.uai")).status, "numba" in sys.modules)
"""
    assert run_installed(tmp_path, code) == ["optimal", "False"]
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("step", ["skipped", "failing"])
def test_a_wheel_without_kernels_compiles_on_first_use(tmp_path, step):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "numba.py").write_text("import os; os.abort()")
    settings = {"PYTHONPATH": str(tmp_path / "broken")} if step == "failing" else {"MAPINTEROP_SKIP_KERNELS": "1"}
    wheel, names = built(tmp_path, **settings)
    assert (wheel.endswith("py3-none-any.whl"), any(name.endswith(".o") for name in names)) == (True, False)
    note = tmp_path / "site" / "_mapinterop_runtime" / "objects" / "FAILED.txt"
    assert note.exists() == (step == "failing")
    code = "mi.write(mi.generate.pose(20), 'm.uai'); print(mi.read('m.uai').num_factors, 'numba' in sys.modules)"
    assert [run_installed(tmp_path, code) for _ in range(2)] == [["210", "True"], ["210", "False"]]


def test_a_build_that_makes_no_kernels_says_so_at_once_and_on_first_use(tmp_path):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "numba.py").write_text("raise ImportError('it dislikes this NumPy')")
    command = [*PIP[:-1], "wheel", "--verbose", *OFFLINE, ROOT]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "broken"), "MAPINTEROP_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True)
    assert re.search("WARNING: .*NO compiled kernels: .*it dislikes this NumPy", done.stderr)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "sys.stderr = sys.stdout; mi.write(mi.generate.pose(20), 'm.uai'); mi.read('m.uai')"
    assert "NO compiled kernels" in " ".join(run_installed(tmp_path, code))


def test_a_misspelt_level_stops_the_build(tmp_path):
    with pytest.raises(subprocess.CalledProcessError) as failure:
        built(tmp_path, MAPINTEROP_BUILD_LEVELS="avx2")
    assert "there is no level 'avx2'" in failure.value.stderr


def test_a_third_party_solver_works_everywhere(tmp_path):
    subprocess.run([*PIP, "install", *OFFLINE, "--target", tmp_path / "site", ROOT / "examples" / "plugin"], check=True)

    def run(program, *arguments):
        command = [os.path.join(os.path.dirname(sys.executable), program), *map(str, arguments)]
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    model = OPENGM / "potts.h5"
    energy = json.loads(run("mapinterop", "solve", model, "-s", "guess", "--json"))["energy"]
    run("mapinterop", "bench", model, "-s", "guess")
    with (tmp_path / "bench-results" / "runs.csv").open() as file:
        assert float(next(csv.DictReader(file))["energy"]) == energy
    assert f"end: value {energy:g}" in run("opengm_min_sum", "-m", f"{model}:gm", "-a", "GUESS", "-p", 100, "-v")
