"""The examples and the manual's Python run, and the manual's links lead somewhere."""

import doctest
import re
import subprocess
import sys

import pytest

from truth import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore:::pgmpy")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text()
    if page.stem == "pgmpy":
        pytest.importorskip("mapinterop_pgmpy._inference")
    monkeypatch.chdir(tmp_path)
    session = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert not session or ">>>" in session
    parsed = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(parsed).failed == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    ("name", "needs", "pattern"),
    [
        ("stereo", "skimage", r"true disparity: [89]\d%"),
        ("pose", "matplotlib", r"labels right: (9\d|100)%"),
        ("opengm_grid", "numpy", r"value (\d+\.\d)\d* bound \1"),
        ("from_pgmpy", "pgmpy", r"\{'rain': 'no', 'sprinkler': 'on'\}"),
    ],
)
def test_example(tmp_path, name, needs, pattern):
    pytest.importorskip(needs)
    printed = subprocess.check_output([sys.executable, ROOT / "examples" / f"{name}.py"], cwd=tmp_path, text=True)
    assert re.search(pattern, printed), printed
