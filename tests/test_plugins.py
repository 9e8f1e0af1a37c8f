import json
import os
import subprocess
import sys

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
