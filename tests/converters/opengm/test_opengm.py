"""OpenGM's HDF5 files, against the energies that OpenGM recorded."""

import itertools
import json
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
from truth import OPENGM, PUBLIC, Plain, needs_public_data, random_model, seeds

EXPECTED = json.loads((OPENGM / "expected.json").read_text())["models"]
STOCK_TYPES = {16000, 16003, 16005, 16006, 16007, 16011}
every_model = pytest.mark.parametrize("entry", EXPECTED, ids=lambda entry: entry["file"])


def read_entry(entry):
    return mi.read(f"{OPENGM / entry['file']}:{entry['group']}", weights=entry.get("weights"))


def assert_energies(model, entry):
    assert (model.label_counts.tolist(), model.num_factors) == (entry["label_counts"], entry["num_factors"])
    for case in entry["labelings"]:
        assert model.energy(case["labels"]) == pytest.approx(float(case["energy"]), rel=1e-12, abs=1e-9)
    energies = Plain(
        entry["label_counts"], [(model.scope(f), model.table(f)) for f in range(model.num_factors)]
    ).energies()
    assert np.isfinite(energies).sum() == entry["num_finite"]
    assert energies[np.isfinite(energies)].sum() == pytest.approx(entry["sum_finite_energies"], rel=1e-10)


def assert_stock_opengm_loads(path):
    with h5py.File(path) as file:
        group, datasets = file["gm"], []
        group.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
        header = group["header"][()].tolist()
        assert (header[:2], header[5], len(header)) == ([2, 0], 16000, 6 + 2 * header[4])
        assert set(header[5:-1:2]) <= STOCK_TYPES
        for dataset in datasets:
            assert dataset.dtype == (["<f4", "<f8"][header[-1]] if dataset.name.endswith("values") else "<u8")
            assert (dataset.ndim, dataset.size > 0, dataset.attrs["reverse-shape"].tolist()) == (1, True, [1])
        words = iter(group["factors"][()].tolist() if header[3] else [])
        for _ in range(header[3]):
            function, position, order = itertools.islice(words, 3)
            scope = list(itertools.islice(words, order))
            assert (function < header[6 + 2 * position], scope) == (True, sorted(set(scope)))


@every_model
def test_opengm_energies_before_and_after_writing(tmp_path, entry):
    assert_energies(read_entry(entry), entry)
    mi.write(read_entry(entry), tmp_path / "m.h5")
    assert_stock_opengm_loads(tmp_path / "m.h5")
    assert_energies(mi.read(tmp_path / "m.h5"), entry)


@every_model
def test_formulas_know_a_true_lower_bound(entry):
    model = read_entry(entry)
    for factor in range(model.num_factors):
        function, table = model.function(factor), model.table(factor)
        if type(function).__module__.startswith("mapinterop_opengm"):
            assert -np.inf < function.lower_bound(table.shape) <= table.min() + 1e-12
        assert table.shape == tuple(model.label_counts[list(model.scope(factor))])


@given(seeds)
def test_unsorted_scopes_are_sorted_with_their_tables(tmp_path, seed):
    plain = random_model(seed, order=4, forbidden=0.02)
    mi.write(plain.graph(), tmp_path / "m.h5")
    assert_stock_opengm_loads(tmp_path / "m.h5")
    labeling = np.random.default_rng(seed).integers(plain.counts)
    assert mi.read(tmp_path / "m.h5").energy(labeling) == pytest.approx(plain.energy(labeling))


def test_the_layout_of_the_specification(tmp_path):
    model = mi.FactorGraph([2, 3])
    model.add_factor(0, [100, 200])
    model.add_factor((1, 0), [[1, 2], [3, 4], [5, 6]])
    mi.write(model, tmp_path / "m.h5")
    with h5py.File(tmp_path / "m.h5") as file:
        assert file["gm/header"][()].tolist() == [2, 0, 2, 2, 1, 16000, 2, 1]
        assert file["gm/factors"][()].tolist() == [0, 0, 1, 0, 1, 0, 2, 0, 1]
        assert file["gm/function-id-16000/indices"][()].tolist() == [1, 2, 2, 2, 3]
        assert file["gm/function-id-16000/values"][()].tolist() == [100, 200, 1, 2, 3, 4, 5, 6]


def test_sharing_parameters_and_float32_survive(tmp_path):
    model, chain = mi.FactorGraph([5] * 50), np.column_stack([np.arange(49), np.arange(1, 50)])
    for function in (np.eye(5, dtype=np.float32), mi.Potts(2), mi.TruncatedLinear(3, 2), mi.TruncatedQuadratic(0.5)):
        model.add_factors(chain, function)
    mi.write(model, tmp_path / "m.h5")
    back = mi.read(tmp_path / "m.h5")
    assert (len(back.arrays.values32), len(back.arrays.values)) == (25, 6)
    assert back.energy([0, 4] * 25) == 49 * (0 + 2 + 6 + 8)


def test_a_huge_formula_stays_a_formula(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        for name, words in {
            "header": [2, 0, 80, 1, 1, 15995, 1, 1],
            "numbers-of-states": [3] * 80,
            "factors": [0, 0, 80, *range(80)],
            "function-id-15995/indices": [80, 1, 3, 0, 3],
        }.items():
            file[f"gm/{name}"] = np.array(words, np.uint64)
        file["gm/function-id-15995/values"] = [1.0, 10.0, 100.0]
    with pytest.warns(mi.ConversionWarning, match="15995"):
        mi.write(mi.read(tmp_path / "in.h5"), tmp_path / "out.h5")
    model = mi.read(tmp_path / "out.h5")
    assert model.energy([0, 2] * 40) == 101
    result = mi.solve(model, "trws")
    assert (result.status, result.energy) == ("optimal", 1)


def test_names_survive(tmp_path):
    model = mi.FactorGraph([2, 1], variable_names=["é", (1, "b")], state_names=[[True, "no"], [np.int64(7)]])
    mi.write(model, tmp_path / "m.h5")
    back = mi.read(tmp_path / "m.h5")
    assert (back.variable_names, back.state_names) == (("é", (1, "b")), ((True, "no"), (7,)))
    with pytest.warns(mi.ConversionWarning, match="names"):
        mi.write(model, tmp_path / "m.uai")


def test_groups(tmp_path):
    path = shutil.copy(OPENGM / "two_models.h5", tmp_path / "a:b.h5")
    mi.write(mi.FactorGraph([7]), f"{path}:sets/third")
    counts = [mi.read(f"{path}{group}").label_counts[0] for group in ("", ":sets/second", ":sets/third")]
    assert counts == [3, 5, 7]
    assert mi.read(OPENGM / "named_group.h5").label_counts[0] == 4
    with pytest.raises(mi.FormatError, match="gm, sets/second, sets/third"):
        mi.read(f"{path}:other")


def test_learnable_functions_need_their_weights():
    with pytest.raises(mi.FormatError, match="weights="):
        mi.read(OPENGM / "learnable_potts.h5")
    with pytest.raises(mi.FormatError, match="only 1 weights"):
        mi.read(OPENGM / "learnable_unary.h5", weights=[1])


def changed(at, value):
    def change(data):
        data[at] = value
        return data

    return change


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("header", changed(0, 3), "version is 3.0"),
        ("header", changed(-1, 9), "value type"),
        ("header", changed(-1, 0), "header says float32"),
        ("header", changed(3, 10**15), "factors ends"),
        ("header", changed(6, 10**15), "too short"),
        ("header", changed(5, 16010), "saves incompletely"),
        ("header", changed(5, 12), "unknown type"),
        ("numbers-of-states", changed(0, 4), "shape"),
        ("factors", changed(0, 99), "function 99"),
        ("factors", changed(1, 99), "place 99"),
        ("factors", changed(3, 99), "variable 99"),
        ("factors", changed(3, 2**63), "no valid count"),
        ("factors", lambda data: data.astype(float), "integers"),
        ("function-id-16000/values", changed(0, np.nan), "factor 0 has the cost nan"),
        ("function-id-16000/values", lambda data: data[:-1], "too short"),
        ("function-id-16000/values", lambda _: None, "missing"),
        ("function-id-16000/values", lambda _: h5py.ExternalLink("other.h5", "values"), "another file"),
    ],
)
def test_what_opengm_does_not_check(tmp_path, name, change, words):
    path = shutil.copy(OPENGM / "explicit.h5", tmp_path / "bad.h5")
    with h5py.File(path, "r+") as file:
        data = change(file["gm"].pop(name)[()])
        if data is not None:
            file["gm"][name] = data
    with pytest.raises(mi.MapinteropError, match=f"bad.h5: .*{words}"):
        mi.read(path)


@pytest.mark.parametrize("name", ["r.h5", "r.txt", "r.MPE"])
def test_results_read_back(tmp_path, name):
    model = mi.read(OPENGM / "complete_graph.h5")
    result = mi.solve(model, "mplp++", max_iterations=4)
    mi.write_result(result, tmp_path / name)
    assert mi.read_labeling(tmp_path / name, model).tolist() == result.labeling.tolist()
    if name == "r.h5":
        with h5py.File(tmp_path / name) as file:
            assert set(file) == {"bounds", "ctime", "iteration", "mem", "times", "values", "states"}
            assert (file["values"][-1], file["bounds"][-1], file["states"].dtype) == (result.energy, result.bound, "u8")
        with pytest.raises(mi.FormatError, match="result file"):
            mi.read(tmp_path / name)


@needs_public_data
def test_a_multicut_is_never_expanded(tmp_path):
    model = mi.read(PUBLIC / "benchmark" / "image-seg-143090.h5")
    mi.write(model, tmp_path / "m.h5")
    assert (tmp_path / "m.h5").stat().st_size < 200_000
    assert mi.read(tmp_path / "m.h5").energy(range(601)) == model.energy(range(601))
