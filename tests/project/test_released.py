"""Programs written for an earlier release, and files stored with it, keep working."""

import csv
import json
import pickle
import shutil
from importlib import metadata

import numpy as np
import pytest

import mapinterop as mi
import mapinterop_opengm as opengm
import released
from mapinterop import _registry
from mapinterop._bench.jobs import Job
from mapinterop._bench.store import Store
from mapinterop.plugin import Format, Settings, Solver
from truth import OPENGM, ROOT, all_energies

DATA = ROOT / "tests" / "data"
RELEASES = ["c157b89", "3ac8370"]


@pytest.fixture(scope="module", params=RELEASES)
def folder(request):
    return DATA / request.param


@pytest.fixture(scope="module")
def pickled(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


def assert_same(found, expected):
    np.testing.assert_allclose(all_energies(found), all_energies(expected), rtol=1e-14)
    assert (found.variable_names, found.state_names) == (expected.variable_names, expected.state_names)
    assert np.array_equal(found.children, expected.children)


@pytest.mark.filterwarnings("ignore:::pgmpy")
def test_every_public_name_argument_and_flag_is_still_there(folder):
    pytest.importorskip("pgmpy")
    promised = {line for path in folder.glob("surface*.txt") for line in path.read_text().splitlines()}
    assert any(line.startswith("mapinterop_solvers.TRWS.") for line in promised)
    assert promised - released.surface() == set()
    programs = {
        point.name for point in metadata.distribution("mapinterop").entry_points.select(group="console_scripts")
    }
    assert programs >= {"mapinterop", "opengm2uai", "opengm_min_sum", "uai2opengm"}


@pytest.mark.parametrize(("name", "make"), [("named", released.named_network), ("mixed", released.mixed_model)])
def test_models(folder, pickled, name, make):
    for model in (mi.read(folder / f"{name}.h5"), pickled[name]):
        assert_same(model, make())
        assert mi.solve(model).energy == pytest.approx(all_energies(make()).min())
    grown = pickle.loads(pickle.dumps(pickled[name]))
    grown.add_factor((), 1.0)
    assert mi.solve(grown, "trws").energy == pytest.approx(mi.solve(make(), "trws").energy + 1)


def test_functions_and_opengms_models(pickled):
    assert pickled["functions"] == [mi.Potts(2, equal=0.5), mi.TruncatedLinear(0.5, 3), mi.TruncatedQuadratic(0.25, 5)]
    for entry in json.loads((OPENGM / "expected.json").read_text())["models"]:
        model = pickled["opengm"][entry["file"], entry["group"]]
        assert mi.solve(model).energy == pytest.approx(float(entry["min_energy"]), abs=1e-6)
    labeling = [0, 1, 0, 1, 1]
    assert pickled["opengm interface"].evaluate(labeling) == opengm.loadGm(OPENGM / "potts.h5").evaluate(labeling)


def test_results_and_their_messages(folder, pickled):
    model = released.mixed_model()
    assert pickled["named result"].assignment == {"rain": "no", ("β", 1): 2.5}
    for (solver, _), result in pickled["results"].items():
        assert result.energy == model.energy(result.labeling) == result.trace.energy[-1]
        if solver != "auto":
            cold, warm = (mi.solve(model, "mplp", max_iterations=1, start=start) for start in (None, result))
            assert cold.bound < result.bound - 1e-4 <= warm.bound <= all_energies(model).min()
    for suffix in (".h5", ".txt", ".MPE"):
        labeling = mi.read_labeling(folder / f"result{suffix}", model)
        assert labeling.tolist() == pickled["results"]["trws", "float64"].labeling.tolist()


@pytest.mark.parametrize("release", RELEASES[1:])
def test_files_and_objects_that_came_after_the_first_release(release):
    folder = DATA / release
    pickled = pickle.loads((folder / "objects.pickle").read_bytes())
    for suffix in released.NETWORK_SUFFIXES:
        assert_same(mi.read(folder / f"network{suffix}"), released.text_network())
    energies = all_energies(released.whole_model())
    for suffix in released.COST_SUFFIXES:
        np.testing.assert_allclose(all_energies(mi.read(folder / f"whole{suffix}")), energies, atol=1e-12)
    assert mi.read(folder / "limited.h5").energy_limit == pickled["limited"].energy_limit == 9
    assert pickled["marginal"].assignment == {"wet grass": "no"}
    assert pickled["ranked"].ranking.energies.tolist() == np.sort(energies, axis=None)[:3].tolist()
    np.testing.assert_array_equal(pickled["beliefs"].min_marginals(6), pickled["min-marginals"])
    factor, identifier = pickled["opengm parts"]
    gm = opengm.loadGm(OPENGM / "potts.h5")
    assert (factor + factor).variableIndices == factor.variableIndices == gm[gm.numberOfFactors - 1].variableIndices
    assert identifier == gm.addFunction(np.ones(2))


@pytest.mark.parametrize("name", ["mplp++", "mplp", "msd", "trws", "soft"])
def test_message_passing_solvers_say_when_they_have_stalled(name):
    solver = mi.solvers[name](released.mixed_model(), Settings(device="cpu", threads=1, dtype=None, seed=0))
    assert not solver.stalled()
    for _ in range(1000):
        solver.step()
    assert solver.stalled(1e-4)
    solver.close()


def test_bench_finds_its_records_and_resumes(folder, cli, tmp_path):
    shutil.copytree(folder / "bench", tmp_path / "bench")
    shutil.copy(folder / "named.h5", tmp_path)
    store = Store(tmp_path / "bench")
    # A run's folder is named after the model's path.
    then, now = (
        store._path(Job(str(path), "trws", {}, {}, 0), "").parent
        for path in (released.BENCH_MODEL, tmp_path / "named.h5")
    )
    then.rename(now)
    assert "2 runs, of which 2 are done already" in cli(*released.BENCH, "named.h5", "-o", "bench").stderr
    with (folder / "bench" / "runs.csv").open() as old, (tmp_path / "bench" / "runs.csv").open() as new:
        for before, after in zip(csv.DictReader(old), csv.DictReader(new), strict=True):
            assert before.items() <= after.items()


@pytest.mark.parametrize(("noun", "base", "name"), [("solver", Solver, "bp"), ("format", Format, "wcsp")])
def test_a_program_keeps_a_plugin_name_that_has_since_become_ours(monkeypatch, noun, base, name):
    registry, own = _registry.Registry(noun, base), type("Own", (base,), {})
    assert registry[name].__module__.startswith("mapinterop_")
    registry.register(name, own)
    assert registry[name] is own
    with pytest.raises(mi.OptionError, match="already"):
        registry.register(name, own)
    points = list(_registry.entry_points(f"mapinterop.{noun}s"))
    theirs = points[0]._replace(name=name, value=f"mapinterop.plugin:{base.__name__}", origin="theirs")
    monkeypatch.setattr(_registry, "entry_points", lambda _: [*points, theirs])
    assert _registry.Registry(noun, base)[name] is base


def test_a_plugin_keeps_a_suffix_that_has_since_become_ours(monkeypatch, tmp_path):
    class Own(Format):
        model_suffixes = (".wcsp",)

        def read(self, path):
            return mi.FactorGraph([7])

    monkeypatch.setitem(mi.formats._loaded, "zzz", Own)
    (tmp_path / "m.wcsp").write_text("m 1 2 0 9\n2")
    assert mi.read(tmp_path / "m.wcsp").label_counts.tolist() == [7]


@pytest.mark.parametrize("suffix", [".fg", ".wcsp", ".net", ".cfn", ".xdsl", ".dsc", ".oobn"])
@pytest.mark.parametrize("format", ["uai", "opengm"])
def test_files_under_a_suffix_that_has_since_become_ours_still_go_by_content(tmp_path, suffix, format):
    mi.write(mi.generate.grid(2, 2, 3), tmp_path / f"m{suffix}", format=format)
    assert mi.read(tmp_path / f"m{suffix}").label_counts.tolist() == [3] * 4


def test_pickled_queries_load_although_their_plans_have_another_form():
    queries = pickle.loads((DATA / "3ac8370" / "queries.pickle").read_bytes())
    for loaded in (queries, pickle.loads(pickle.dumps(queries))):
        labelings = np.array([[0, 0, 0], [1, 0, 0]])
        energies = loaded.answer([0], [2], labelings).energies
        assert labelings[:, 2].tolist() == [0, 1]
        assert np.exp(-energies) == pytest.approx([np.exp([0, -2, -6]).sum(), np.exp([-5, -2, 0]).sum()])
