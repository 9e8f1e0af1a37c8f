import os
import signal
import subprocess
import sys
import threading

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import claims
from _mapinterop_runtime.kernels import Kernel
from _mapinterop_runtime.signatures import as_text, listed_variants
from mapinterop._cli import main

# The README's command installs without bytecode. The tests start hundreds of processes, which must not each make it
# anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def compile_everything():
    subprocess.run([sys.executable, "-m", "mapinterop", "compile"], check=True)


def pytest_sessionstart(session):
    """Before the whole suite, compile everything once and on all cores. Chosen tests compile only what they call."""
    config = session.config
    is_whole_suite = config.args_source != config.ArgsSource.ARGS and not config.option.keyword
    if is_whole_suite and not hasattr(config, "workerinput"):
        compile_everything()


@pytest.fixture(autouse=True, scope="session")
def only_listed_variants():
    """Any test fails that calls a kernel of ours with types that a wheel would not have."""
    load = Kernel._load

    def checked(kernel, signature):
        if kernel.function.__module__.startswith(("mapinterop", "_mapinterop")):
            listed = list(map(as_text, listed_variants(kernel.function)))
            assert as_text(signature) in listed, f"the annotations of {kernel.title} do not list this variant"
        return load(kernel, signature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "_load", checked)
        yield


@pytest.fixture(autouse=True, scope="session")
def watched_claims():
    with pytest.MonkeyPatch.context() as patch:
        claims.watch(patch)
        yield


@pytest.fixture(scope="session")
def every_kernel():
    """For a test that needs them all in the cache, or that starts a process which must not say that it compiles."""
    compile_everything()


@pytest.fixture
def ctrl_c():
    """A function that presses it. A shell starts background jobs with the signal ignored."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `mapinterop` in an empty folder, and fails on any exception that would reach the user as a traceback."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
