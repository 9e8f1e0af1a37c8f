"""The examples and the manual's Python run, and the manual's links lead somewhere."""

import doctest
import importlib.metadata
import re
import subprocess
import sys

import numpy as np
import pytest

import mapinterop as mi
from mapinterop_solvers._auto import methods, schedule, searcher
from mapinterop_solvers._models.budget import TableBudget
from mapinterop_solvers._models.problem import Problem
from mapinterop_solvers._models.tabular import factor_costs, tabular_of
from mapinterop_solvers._moves.move import SearchSpace
from truth import PUBLIC, ROOT, Plain, assert_sound, awkward, message_passing_rules, needs_public_data, random_model

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore:::pgmpy")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text()
    if page.stem == "pgmpy":
        pytest.importorskip("mapinterop_pgmpy._inference")
    monkeypatch.chdir(tmp_path)
    for registry in (mi.solvers, mi.formats):
        monkeypatch.setattr(registry, "_loaded", dict(registry._loaded))
    session = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert not session or ">>>" in session
    parsed = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(parsed).failed == 0
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


def test_the_readmes_first_command_ends_in_a_proof(cli):
    first = next(line for line in (ROOT / "README.md").read_text().splitlines() if line.startswith("    python3"))
    outputs = [cli(*words.split()).stdout for words in re.findall(r"bin/mapinterop ([^&]*)", first)]
    assert outputs[-1].split()[:2] == ["status", "optimal"]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    modules = ["mapinterop", "mapinterop.generate", "mapinterop.plugin"]
    modules += [path.name for path in ROOT.glob("*/mapinterop_*") if path.is_dir() and "opengm" not in path.name]
    names = {name for module in modules for name in importlib.import_module(module).__all__}
    names |= {name for kind in (mi.FactorGraph, mi.Result) for name in vars(kind) if not name.startswith("_")}
    assert names - set(re.findall(r"`\.?(\w+)", text)) == set()
    solvers, formats = ((ROOT / "docs" / f"{page}.md").read_text() for page in ("solvers", "formats"))
    for entry in importlib.metadata.distribution("mapinterop").entry_points:
        page = {"mapinterop.solvers": solvers, "mapinterop.formats": formats}.get(entry.group)
        assert page is None or f"`{entry.name}`" in page


@pytest.mark.parametrize(
    ("name", "needs", "pattern"),
    [
        ("stereo", "skimage", r"true disparity: [89]\d%"),
        ("pose", "matplotlib", r"labels right: (9\d|100)%"),
        ("timetable", "matplotlib", r"optimal, .* and no rule is broken"),
        ("matching", "skimage", r"right: (9\d|100)%"),
        ("opengm_grid", "numpy", r"value (\d+\.\d)\d* bound \1"),
        ("from_pgmpy", "pgmpy", r"\{'rain': 'no', 'sprinkler': 'on'\}"),
    ],
)
def test_example(tmp_path, name, needs, pattern):
    pytest.importorskip(needs)
    printed = subprocess.check_output([sys.executable, ROOT / "examples" / f"{name}.py"], cwd=tmp_path, text=True)
    assert re.search(pattern, printed), printed


def _block_with(page, text, language):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)
    (block,) = (block for block in blocks if text in block)
    return block


@pytest.fixture
def walk_through(tmp_path, monkeypatch):
    """Imports the file that docs/architecture.md gives for this class."""
    monkeypatch.syspath_prepend(tmp_path)

    def load(name):
        source = _block_with("architecture", f"class {name}(", "py")
        assert len(source.splitlines()) <= 50
        (tmp_path / f"new_{name.lower()}.py").write_text(source)
        return getattr(importlib.import_module(f"new_{name.lower()}"), name)

    return load


def test_the_new_rule_of_the_walk_through_works(walk_through, monkeypatch):
    monkeypatch.setitem(mi.solvers._loaded, "modest", walk_through("Modest"))
    assert "modest" in message_passing_rules()
    for seed in range(30):
        plain = random_model(seed, order=3, tidy=True, variables=7)
        assert_sound(mi.solve(plain.graph(), "modest"), plain)
    chain, _, optimum = awkward.chain()
    assert (mi.solve(chain, "modest").bound, mi.solvers["modest"].devices) == (pytest.approx(optimum), ("cpu",))

    readme_model = mi.generate.protein(60)
    result = mi.solve(readme_model, "modest", max_iterations=1000)
    assert result.status in ("optimal", "converged")
    assert result.bound == pytest.approx(mi.solve(readme_model, "mplp++").bound, rel=0.01)


@pytest.fixture
def label_exchange(tmp_path, monkeypatch):
    """Saves the file that docs/auto.md gives, and returns the line for `METHODS`."""
    (tmp_path / "exchange.py").write_text(_block_with("auto", "class LabelExchange(", "py"))
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    return re.search(r'(?m)^    "(exchange:\w+)",$', (ROOT / "docs" / "auto.md").read_text())[1]


def test_the_new_method_of_the_walk_through_takes_turns(label_exchange, monkeypatch):
    place = methods.METHODS.index("maxsat:MaxSAT")
    monkeypatch.setattr(schedule, "METHODS", [*methods.METHODS[:place], label_exchange, *methods.METHODS[place:]])
    rng = np.random.default_rng(0)
    model = mi.FactorGraph([4] * 60)
    model.add_factors(np.column_stack(np.triu_indices(60, 1)), rng.normal(size=(60 * 59 // 2, 4, 4)))
    result = mi.solve(model, max_iterations=150, threads=1)
    assert result.statistics["label exchange"].calls > 0
    assert result.energy == pytest.approx(model.energy(result.labeling))


def test_the_new_method_of_the_walk_through_mends_a_region(label_exchange, monkeypatch):
    monkeypatch.setattr(schedule, "METHODS", ["presolve:FirstLabeling", label_exchange])
    plain = Plain([3] * 4)
    plain.add((0,), [1, 2, 0])
    for variable in range(3):
        plain.add((variable, variable + 1), 10 * (1 - np.eye(3)))
    result = mi.solve(plain.graph(), start=[0, 0, 0, 0])
    assert_sound(result, plain)
    assert (result.labeling.tolist(), result.found_by) == ([2, 2, 2, 2], "label exchange")


def test_the_manual_names_each_method_of_auto():
    text = (ROOT / "docs" / "auto.md").read_text()
    listed = set(re.findall(r"(?m)^\| `([a-z ]+)` \|", text))
    assert listed == {methods.method_class(path).name for path in methods.METHODS}


@needs_public_data
def test_the_manuals_log_is_what_the_command_prints():
    """Times and last digits depend on the machine, and so does how often local search reports."""

    def milestones(log):
        lines = [
            re.split(r"  +", line.strip()) for line in log.splitlines() if re.match(r" *(seconds|\d+\.\d+)  ", line)
        ]
        return [
            (line[1], line[-1].split(", ")[-1]) for line in lines if line[-1] not in ("better labeling", "end of turn")
        ]

    command = [sys.executable, "-m", "mapinterop", "solve", PUBLIC / "uai" / "pdb1b25.uai.xz", "-v", "--threads", "2"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert len(milestones(printed)) > 4
    assert milestones(printed) == milestones(_block_with("auto", "$ mapinterop solve", "text"))


def test_the_new_move_of_the_walk_through_works(walk_through, monkeypatch):
    monkeypatch.setattr(searcher, "MOVES", [walk_through("Flooding")])
    model, rng = tabular_of(Problem(mi.generate.grid(12, 12, 4).arrays).lowered()), np.random.default_rng(0)
    space = SearchSpace(model, rng.integers(4, size=144), TableBudget(0), rng)
    before = factor_costs(model, space.best).sum()
    searcher.Searcher(space).advance(1e8)
    assert factor_costs(model, space.best).sum() < 0.8 * before
