import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from mapinterop._cli import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `mapinterop` in an empty folder, and fails on any exception that would reach the user as a traceback."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
