"""UAI models, evidence and results."""

import bz2
import gzip
import lzma
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop._numbers.parser import parse_numbers
from truth import PUBLIC, load_reference, needs_public_data, random_model, references, seeds

SAMPLE = "MARKOV\n2\n2 3\n1\n2 1 0\n6\n1 1 9 1 0.001 1\n"
NETWORK = "BAYES 2  2 3  2  2 1 0  1 1  6 0.1 0.9 0.2 0.8 1 0  3 0.5 0.3 0.2"


def saved(folder, content, name="model.uai"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_is_sample(model):
    assert model.scope(0) == (1, 0)
    np.testing.assert_allclose(model.table(0), [[0, 0], [-math.log(9), 0], [math.log(1000), 0]])


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE,
        "\ufeff" + SAMPLE,
        *(SAMPLE.encode(name) for name in ("utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        *(SAMPLE.replace("\n", end) for end in ("\r\n", "\r", " ", "\t", "\n\n")),
        SAMPLE.lower(),
        SAMPLE.replace("0.001", "1D-3"),
        SAMPLE.replace("0.001", "1.0e-003").replace(" ", "\N{NO-BREAK SPACE}"),
        "# modèle 3\n".encode("cp1252") + SAMPLE.replace("6\n", "6 // size\n").encode(),
        *(pack(SAMPLE.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)),
    ],
    ids=lambda _: "",
)
@pytest.mark.parametrize("name", ["model.uai", "MODEL.UAI", "mo dèle:1"])
def test_text_as_people_save_it(tmp_path, content, name):
    assert_is_sample(mi.read(saved(tmp_path, content, name)))


@pytest.mark.parametrize(("content", "words"), [("Markov net 7\n" + SAMPLE, "above"), (SAMPLE + "1 end", "2 words")])
def test_skipped_text_gets_a_warning(tmp_path, content, words):
    with pytest.warns(mi.MapinteropWarning, match=words):
        assert_is_sample(mi.read(saved(tmp_path, content)))


def test_the_three_conventions(tmp_path):
    path = saved(tmp_path, "MARKOV 1 2 1 1 0 2 2 0")
    assert mi.read(path).table(0).tolist() == [-math.log(2), math.inf]
    assert mi.read(path, values="costs").table(0).tolist() == [2, 0]
    assert mi.read(saved(tmp_path, "MARKOV 1 2 1 1 0 2 2 -inf", "m.UAI.LG")).table(0).tolist() == [-2, math.inf]


def test_weights_beyond_float_keep_their_cost(tmp_path):
    model = mi.read(saved(tmp_path, "MARKOV 1 3 1 1 0 3 1e-400 1e400 0e5"))
    assert model.table(0).tolist() == pytest.approx([400 * math.log(10), -400 * math.log(10), math.inf])


def test_potts_shorthand(tmp_path):
    model = mi.read(saved(tmp_path, "MARKOV 2 3 3 2 2 0 1 1 0 -1 -2.5 3 0 -1 -2", "m.LG"))
    assert (model.function(0), model.energy([2, 0])) == (mi.Potts(2.5), 4.5)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (SAMPLE.replace("MARKOV", "SPARSE"), "SPARSE"),
        (SAMPLE[:-8], "line 7: the file ends"),
        (SAMPLE.replace("0.001", "0,001"), "line 7.*decimal comma"),
        (SAMPLE.replace("0.001", "nan"), "line 7.*nan"),
        (SAMPLE.replace("0.001", "inf"), "line 7.*inf"),
        (SAMPLE.replace("0.001", "1_0"), "line 7.*1_0"),
        (SAMPLE.replace("0.001", "-3"), "line 7.*negative.*values="),
        (SAMPLE.replace("1 1 9 1 0.001 1", "0 0 0 0 0 0"), "all weights.*costs"),
        (SAMPLE.replace("2 1 0", "2 2 0"), "line 5.*variable 2"),
        (SAMPLE.replace("2 1 0", "2 1 0.5"), "line 5.*0.5"),
        (SAMPLE.replace("\n6\n", "\n5\n"), "line 6: expected 6"),
        (SAMPLE.replace("2 3", "2 0"), "line 3.*0 labels"),
        ("MARKOV 1 2 1 2 0 0 4 1 1 1 1", "twice"),
        ("MARKOV 999999999999 2", "ends"),
        ("MARKOV 1 2 999999999999 1 0", "too short"),
        ("MARKOV 3 2000000000 2000000000 2000000000 1 3 0 1 2 8e27 1", "ends"),
        ("2 1 0 2 1", "evidence"),
        ("MPE\n2 0 1", "result"),
        ("2\n2 2\n/* Probabilities */", "Ergo"),
        (gzip.compress(SAMPLE.encode())[:-12], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 24 else "",
)
def test_bad_files_name_the_place_and_the_cause(tmp_path, content, words):
    with pytest.raises(mi.MapinteropError, match=f"model.uai: .*{words}"):
        mi.read(saved(tmp_path, content))


@given(seeds, st.sampled_from([("m.uai", None), ("m.LG.gz", None), ("m.uai.xz", "costs"), ("m.uai.bz2", "logs")]))
def test_round_trip(tmp_path, seed, target):
    plain, (name, values) = random_model(seed, order=3, forbidden=0.03), target
    with warnings.catch_warnings(action="ignore", category=mi.ConversionWarning):
        mi.write(plain.graph(), tmp_path / name, values=values)
    back = mi.read(tmp_path / name, values=values or ("weights" if name == "m.uai" else None))
    for labeling in np.random.default_rng(seed).integers(plain.counts, size=(5, len(plain.counts))):
        assert back.energy(labeling) == pytest.approx(plain.energy(labeling), abs=1e-12)


def unary(*costs):
    model = mi.FactorGraph([len(costs)])
    model.add_factor(0, np.array(costs, float))
    return model


@pytest.mark.parametrize("costs", [(800, 900, math.inf), (-2000, -1500, -900), (0, 0, 1400)])
def test_rescaling_reports_its_constant(tmp_path, costs):
    with pytest.warns(mi.ConversionWarning, match="add") as caught:
        mi.write(unary(*costs), tmp_path / "m.uai")
    assert (mi.read(tmp_path / "m.uai").table(0) + caught[0].message.constant).tolist() == pytest.approx(costs)


def test_costs_too_far_apart_for_weights_leave_the_old_file(tmp_path):
    path = saved(tmp_path, SAMPLE)
    with pytest.raises(mi.FormatError, match=r"factor 0.*\.LG"):
        mi.write(unary(0, 5000), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == (SAMPLE, [path])


def test_logs_keep_forbidden_and_huge_costs_apart(tmp_path):
    with pytest.warns(mi.ConversionWarning, match="1 forbidden"):
        mi.write(unary(math.inf, 1e40, 1e300), tmp_path / "m.LG")
    assert "inf" not in (tmp_path / "m.LG").read_text()
    assert mi.read(tmp_path / "m.LG").table(0).tolist() == pytest.approx([math.inf, 1e40, 1e300], rel=1e-15)


def test_a_network_stays_bayes_through_hdf5(tmp_path):
    mi.write(mi.read(saved(tmp_path, NETWORK)), tmp_path / "m.h5")
    mi.write(mi.read(tmp_path / "m.h5"), tmp_path / "out.uai")
    lines = (tmp_path / "out.uai").read_text().splitlines()
    assert lines[:7] == ["BAYES", "2", "2 3", "2", "2 1 0", "1 1", "6"]
    assert list(map(float, lines[7].split())) == pytest.approx([0.1, 0.9, 0.2, 0.8, 1, 0])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (NETWORK.replace("0.9", "0.5"), "sum to 1"),
        ("BAYES 2 1 1 2 2 0 1 2 1 0 1 1 1 1", "ancestor"),
        (SAMPLE, "one factor"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*do not sum to 1, as BAYES says")
def test_only_a_real_network_is_written_as_bayes(tmp_path, content, words):
    model = mi.read(saved(tmp_path, content))
    mi.write(model, tmp_path / "out.uai")
    assert (tmp_path / "out.uai").read_text().startswith("MARKOV")
    with pytest.raises(mi.ModelError, match=words):
        mi.write(model, tmp_path / "out.uai", kind="bayes")


def test_parametric_functions_are_not_expanded_without_limit(tmp_path):
    model = mi.FactorGraph([40_000, 40_000])
    model.add_factor((0, 1), mi.Potts())
    with pytest.raises(mi.FormatError, match="1,600,000,000 entries"):
        mi.write(model, tmp_path / "m.uai")


@pytest.mark.parametrize("name", ["m.uai", "m.LG"])
def test_toulbar2_finds_the_optimum_in_our_files(tmp_path, name):
    pytest.importorskip("pytoulbar2")
    plain = random_model(3, order=3, forbidden=0.05, variables=7)
    with warnings.catch_warnings(action="ignore", category=mi.ConversionWarning):
        mi.write(plain.graph(), tmp_path / name)
    code = f"import pytoulbar2; c = pytoulbar2.CFN(verbose=-1); c.Read({name!r}); print(*c.Solve()[0])"
    output = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert plain.energy(list(map(int, output.stdout.splitlines()[-1].split()))) == pytest.approx(plain.optimum())
    assert plain.optimum() < math.inf


@pytest.mark.parametrize(
    ("content", "options", "evidence"),
    [
        ("2 1 0 2 1", {}, {1: 0, 2: 1}),
        ("1\n2 1 0 2 1\n", {}, {1: 0, 2: 1}),
        ("0", {}, {}),
        ("1 0", {}, {}),
        ("2 0 1 3 1", {}, {0: 1, 3: 1}),
        ("2 0 1 3 1", {"dialect": "counted", "sample": 1}, {3: 1}),
        ("1 4 2".encode("utf-16"), {}, {4: 2}),
    ],
)
def test_evidence_dialects(tmp_path, content, options, evidence):
    assert mi.read_evidence(saved(tmp_path, content, "e.evid"), **options) == evidence


@pytest.mark.parametrize(
    ("content", "words"),
    [("3 1 0", "count"), ("2 1 0 1 1", "0 and 1"), ("2 1 0 0 1 1 1", "2 samples"), ("1 -1 0", "-1"), (SAMPLE, "model")],
)
def test_bad_evidence(tmp_path, content, words):
    with pytest.raises(mi.FormatError, match=words):
        mi.read_evidence(saved(tmp_path, content, "e.evid"))


@pytest.mark.parametrize(
    "content", ["MPE\n3 0 1 0", "MAP 3 0 1 0", "MPE\n1\n3 0 1 0", "0 1 0", "MPE 3 1 1 1\n-BEGIN-\n3 0 1 0"]
)
def test_result_dialects(tmp_path, content):
    assert mi.read_labeling(saved(tmp_path, content, "r.MPE"), mi.FactorGraph([4] * 3)).tolist() == [0, 1, 0]


def test_a_cut_solution_is_never_taken_for_whole(tmp_path):
    model = mi.FactorGraph([4] * 3)
    with pytest.warns(mi.MapinteropWarning, match="cut short"):
        assert mi.read_labeling(saved(tmp_path, "MPE 3 1 1 1\n-BEGIN-\n3 0 1", "r.MPE"), model).tolist() == [1, 1, 1]
    with pytest.raises(mi.FormatError, match="found 3 numbers"):
        mi.read_labeling(saved(tmp_path, "MPE 3 0 1", "r.MPE"), model)


def awkward_numbers():
    rng = np.random.default_rng(0)
    doubles = rng.integers(0, 0x7FF0 << 48, 60_000).view(np.float64).tolist()
    words = [form.format(x) for x in doubles for form in ("{!r}", "{:.18e}", "{:.5e}")]
    words += [f"{x:.{digits}f}" for digits, x in zip(rng.integers(0, 25, 20_000), rng.normal(size=20_000), strict=True)]
    words += [str(2**power + tie) for power in range(53, 63) for tie in range(1, 2000, 7)]
    return [
        *words,
        "5e-324",
        "2.2250738585072011e-308",
        "1.7976931348623157e308",
        "-0",
        "+.5",
        "5.",
        "1e23",
        "0" * 30 + "1",
    ]


def test_large_files_round_every_number_as_float_does(tmp_path):
    words = awkward_numbers()
    text = f"MARKOV 1 {len(words)} 1 1 0 {len(words)} {' '.join(words)}"
    assert mi.read(saved(tmp_path, text), values="costs").table(0).tolist() == list(map(float, words))
    assert np.isnan(parse_numbers(np.frombuffer(text.encode(), np.uint8))[0]).mean() < 0.05


@given(st.lists(st.text("0123456789+-.eEdx_,", min_size=1, max_size=8), min_size=1, max_size=50))
def test_the_compiled_parser_never_guesses(words):
    numbers, _ = parse_numbers(np.frombuffer(" ".join(words).encode(), np.uint8))
    assert len(numbers) == len(words)
    for word, number in zip(words, numbers, strict=True):
        assert math.isnan(number) or ("_" not in word and number == float(word.replace("d", "e")))


@needs_public_data
@pytest.mark.filterwarnings("ignore::mapinterop.ConversionWarning")
@pytest.mark.parametrize("entry", references())
def test_reference_energy_after_hdf5_and_logs(tmp_path, entry):
    mi.write(load_reference(entry)[0], tmp_path / "m.h5")
    mi.write(mi.read(tmp_path / "m.h5"), tmp_path / "m.LG")
    assert mi.read(tmp_path / "m.LG").energy(entry["labeling"]) == pytest.approx(
        entry["best_energy"], rel=1e-12, abs=1e-9
    )


@needs_public_data
def test_costs_read_as_weights_name_the_override():
    with pytest.raises(mi.FormatError, match="costs"):
        mi.read(PUBLIC / "benchmark" / "gm_000.costs.uai.xz")
