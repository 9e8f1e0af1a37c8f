"""Compiled kernels on disk: what is compiled when, which level is loaded, and what a bad disk costs."""

import ast
import io
import os
import subprocess
import sys
import tokenize

import pytest

from _mapinterop_runtime import sources, store, targets
from _mapinterop_runtime.errors import SettingError
from _mapinterop_runtime.targets import X86_LEVELS, Target, levels_with
from truth import ROOT

TOY = """
from _mapinterop_runtime.kernels import inline, stored_kernel

FACTOR = 2

@inline
def scaled(x):
    return FACTOR * x

@stored_kernel
def double(x):
    return scaled(x)

@stored_kernel
def following(x):
    # the next number
    return x + 1
"""
CALLS = "import sys, toy; print(toy.double(10), toy.following(10), 'numba' in sys.modules)"


@pytest.fixture
def start(tmp_path):
    """Starts a process that calls two small kernels, with an empty cache."""
    (tmp_path / "toy.py").write_text(TOY)

    def start(before="", stderr=subprocess.PIPE):
        environment = {**os.environ, "MAPINTEROP_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", f"{before}\n{CALLS}"]
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True
        )

    return start


def printed(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out.strip()


def stored(tmp_path):
    return {path for path in (tmp_path / "cache").rglob("*") if path.is_file()}


def test_an_edit_recompiles_only_what_depends_on_it(start, tmp_path):
    def after(old, new):
        before, path = stored(tmp_path), tmp_path / "toy.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        return printed(start()), sorted(path.name.split("_")[1] for path in stored(tmp_path) - before)

    assert after("", "") == ("20 11 True", ["double", "following"])
    assert after("FACTOR = 2", "FACTOR = 3") == ("30 11 True", ["double"])
    assert after("FACTOR * x", "FACTOR * x - 1") == ("29 11 True", ["double"])
    assert after("x + 1", "x + 2") == ("29 12 True", ["following"])
    assert after("the next number", "a later number") == ("29 12 False", [])
    assert after("x + 2", "x + 2  # a remark") == ("29 12 False", [])
    assert after("FACTOR = 3", "def unrelated():\n    pass\n\nFACTOR = 3") == ("29 12 False", [])


def test_the_digest_keeps_all_code_and_no_prose():
    """Python's own parser and tokenizer are the judges, on every file that could hold a kernel."""

    def tokens(text, skipped_lines=()):
        found = tokenize.generate_tokens(io.StringIO(text).readline)
        return [token for token in found if token.string.strip() and token.start[0] not in skipped_lines]

    for path in [*(ROOT / "runtime").rglob("*.py"), *(ROOT / "plugins").rglob("*.py")]:
        text = path.read_text()
        owners = (
            node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef)
        )
        docstrings = {node.body[0].lineno for node in owners if ast.get_docstring(node)}
        expected = [token.string for token in tokens(text, docstrings) if token.type != tokenize.COMMENT]
        kept = sources._code(text.encode().splitlines()).decode().removeprefix(":")
        assert [token.string for token in tokens(kept)] == expected, path


def test_an_edit_after_import_cannot_store_old_code_under_the_new_name(start):
    assert printed(start(f"import toy; open('toy.py', 'w').write({TOY.replace('x + 1', 'x + 5')!r})")) == "20 11 True"
    assert printed(start()) == "20 15 True"


def test_writers_at_once_and_damaged_files(start, tmp_path):
    assert {printed(process)[:5] for process in [start() for _ in range(4)]} == {"20 11"}
    assert printed(start()) == "20 11 False"
    first, second = stored(tmp_path)
    code = first.read_bytes()
    for damaged in (code[: len(code) // 2], b"", second.read_bytes(), code[:200] + bytes([code[200] ^ 1]) + code[201:]):
        first.write_bytes(damaged)
        assert printed(start()) == "20 11 True"
    assert (printed(start()), stored(tmp_path)) == ("20 11 False", {first, second})


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
@pytest.mark.parametrize("disk", ["full", "unwritable"])
def test_a_disk_that_takes_nothing_costs_a_warning(start, tmp_path, disk):
    if disk == "unwritable":
        (tmp_path / "cache").write_text("permissions do not hold for root, so a file is in the way")
    process = start("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))" * (disk == "full"))
    out, err = process.communicate()
    assert (out.strip(), err.count("MAPINTEROP_CACHE_DIR"), stored(tmp_path)) == ("20 11 True", 1, set())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar(start):
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    printed(start(stderr=theirs))
    shown = os.read(ours, 2**16).decode()
    os.close(ours), os.close(theirs)
    assert "compiling toy.double   0% |" in shown


def test_compile_has_nothing_left_to_do_and_names_its_mistakes(every_kernel, cli, monkeypatch, tmp_path):
    assert "compiled already" in cli("compile").stderr
    assert "choose from native" in cli("compile", "--level", "avx2").stderr
    (tmp_path / "file").touch()
    monkeypatch.setenv("MAPINTEROP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(store, "BUILT", tmp_path / "nothing")
    run = cli("compile")
    assert (run.exit_code, len(run.stderr.splitlines()), "MAPINTEROP_CACHE_DIR" in run.stderr) == (1, 1, True)


def test_a_level_needs_every_feature_of_its_own_and_of_those_below():
    features = {feature: True for added in X86_LEVELS.values() for feature in added}
    assert levels_with(features) == ["x86-64-v4", "x86-64-v3", "x86-64-v2", "x86-64"]
    for lacking, best in (("avx512vl", "x86-64-v3"), ("fma", "x86-64-v2"), ("avx", "x86-64-v2"), ("popcnt", "x86-64")):
        assert levels_with({**features, lacking: False})[0] == best


@pytest.mark.parametrize(
    ("cpu", "built", "cached", "loaded"),
    [
        (4, [3, 4], [], b"built 4"),
        (3, [2, 3, 4], [4], b"built 3"),
        (4, [2, 3], [], b"built 3"),
        (4, [3], [4], b"cached 4"),
        (2, [3, 4], [3], None),
        (4, [], [3], None),
    ],
)
def test_the_best_level_that_the_cpu_has_is_loaded(monkeypatch, tmp_path, cpu, built, cached, loaded):
    monkeypatch.setattr(targets, "_host_levels", lambda: list(X86_LEVELS)[cpu - 1 :: -1])
    monkeypatch.setattr(store, "BUILT", tmp_path / "built")
    monkeypatch.setenv("MAPINTEROP_CACHE_DIR", str(tmp_path / "cached"))
    monkeypatch.delenv("MAPINTEROP_CPU_LEVEL", raising=False)
    for folder, levels in (("built", built), ("cached", cached)):
        for level in levels:
            store.write(tmp_path / folder, Target(sys.platform, f"x86-64-v{level}"), "k", f"{folder} {level}".encode())
    assert store.find("k") == loaded


def test_the_level_can_be_lowered_but_not_raised(monkeypatch):
    monkeypatch.setattr(targets, "_host_levels", lambda: ["x86-64-v3", "x86-64-v2", "x86-64"])
    monkeypatch.setenv("MAPINTEROP_CPU_LEVEL", "x86-64-v2")
    assert [target.level for target in targets.host_targets()] == ["x86-64-v2", "x86-64"]
    monkeypatch.setenv("MAPINTEROP_CPU_LEVEL", "x86-64-v4")
    with pytest.raises(SettingError, match="choose from x86-64-v3"):
        targets.host_targets()
