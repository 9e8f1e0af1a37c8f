"""toulbar2's WCSP and CFN, libDAI's factor graphs, and toulbar2 as a solver."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given

import mapinterop as mi
from truth import PUBLIC, TINY, all_energies, assert_sound, needs_public_data, random_model, seeds


def read(tmp_path, suffix, text):
    (tmp_path / f"m{suffix}").write_text(text)
    return mi.read(tmp_path / f"m{suffix}")


@pytest.mark.parametrize(
    ("name", "energy", "labeling"),
    [("tiny.wcsp", 9, [0, 2, 2]), ("tiny.cfn", -3.75, [0, 2, 1]), ("untagged.cfn", 1.7, [1, 1])],
)
def test_the_optima_that_toulbar2_finds(name, energy, labeling):
    result = mi.solve(mi.read(TINY / name))
    assert (result.status, result.energy, result.labeling.tolist()) == ("optimal", energy, labeling)
    assert name != "tiny.cfn" or result.assignment == {"p": "lo", "q": "v2", "r": "v1"}


def test_the_bound_is_on_the_total(tmp_path):
    text = "m 3 2 3 {} 2 2 2  2 0 1 0 2 0 0 2 1 1 2  2 1 2 0 2 0 0 2 1 1 2  2 0 2 0 2 0 0 2 1 1 2"
    assert mi.solve(read(tmp_path, ".wcsp", text.format(2))).status == "infeasible"
    model = read(tmp_path, ".wcsp", text.format(6))
    assert (model.energy([0, 0, 0]), mi.solve(model).energy, len(mi.k_best(model, 8).ranking)) == (np.inf, 2, 6)
    assert (mi.solve(model, evidence=dict.fromkeys(range(3), 1)).status, mi.solve(model, "icm").energy) == (
        "infeasible",
        2,
    )
    for suffix in (".h5", ".cfn", ".wcsp"):
        with pytest.warns(mi.ConversionWarning, match="OpenGM") if suffix == ".h5" else warnings.catch_warnings():
            mi.write(model, tmp_path / f"out{suffix}")
        assert mi.read(tmp_path / f"out{suffix}").energy_limit == 5.5
    with pytest.warns(mi.ConversionWarning, match="energies from 5.5"):
        mi.write(model, tmp_path / "out.uai")
    assert read(tmp_path, ".wcsp", text.format(7)).energy_limit == np.inf
    beyond = read(tmp_path, ".cfn", "{{m <5.0} [2] [{[] [-3]} {[0] [7.9 8]}]}")
    assert all_energies(beyond).tolist() == [pytest.approx(4.9), np.inf]


def test_large_numbers_and_digits(tmp_path):
    bound = 2**54 + 1
    assert read(tmp_path, ".wcsp", f"m 1 2 1 {bound} 2 1 0 {bound} 1 0 {bound - 1}").table(0).tolist() == [
        2**54,
        np.inf,
    ]
    with pytest.warns(mi.MapinteropWarning, match="line 2: costs are cut to the 1 decimals"):
        assert read(tmp_path, ".cfn", "{{m <10.0} [2]\n[{[0] [1.29 -0.7]}]}").table(0).tolist() == [1.2, -0.7]
    model = read(tmp_path, ".fg", "1\n\n2\n7 2\n2 3\n2\n1 0.5\n2 1e-400")
    assert (mi.solve(model).assignment, model.energy([1, 0])) == ({2: 0, 7: 1}, pytest.approx(400 * np.log(10)))


@pytest.mark.parametrize(
    ("suffix", "text", "words"),
    [
        (".wcsp", "m 2 2 1 9\n2 2\n2 0 1 -1 ssame 1 1 1 0 1", "line 3: .*'ssame' cannot be read"),
        (".wcsp", "m 2 2 0 9\n2 0", "line 2: variable 1 has no states"),
        (".wcsp", "m 1 2 1 9\n2\n1 0 0 1\n2 1", "line 4: .*state below 2"),
        (".wcsp", "m 1 2 1 9\n2\n1 0 0 1\n1 0.5", "line 4: .*whole cost"),
        (".wcsp", "m 1 2 1 9\n2\n1 0 0 -1", "line 3: .*reuses definition 1"),
        (".wcsp", "m 1 2 0 9\n2\n1 0 0 0", "line 3: 4 words follow"),
        (".cfn", "{{m <9} [2 2]\n[{[0 1] ssame {1 [0] [1]}}]}", "line 2: .*'ssame'"),
        (
            ".cfn",
            "{problem {name m mustbe <9} variables [2]\nfunctions {f {scope [0] type wamong",
            "line 2: the file ends before params",
        ),
        (".cfn", "{{m <9} [2 2] [g {[0] [1 2]}\n{[1] g}]}", "line 2: no later function is named 'g'"),
        (".cfn", "{{m <9} [2]\n[{[0] 0 [1 2 1 3]}]}", "line 2: .*a tuple twice"),
        (".cfn", "{{m <9} [2]\n[{[0] [1,5 2,5]}]}", "line 2: .*4 costs"),
        (".cfn", '{"functions": {}, "problem": {"mustbe": "<9"}}', "'functions' is out of place; .*not sort keys"),
        (".cfn", "{{m} [2] []}", "must end with its bound"),
    ],
)
def test_mistakes_are_named_with_their_place(tmp_path, suffix, text, words):
    with pytest.raises(mi.FormatError, match=f"m{suffix}: .*{words}"):
        read(tmp_path, suffix, text)


@pytest.mark.parametrize("suffix", [".wcsp", ".cfn", ".fg"])
@given(seed=seeds)
def test_a_round_trip_keeps_the_energies_or_says_how(tmp_path, suffix, seed):
    plain = random_model(seed, order=3, forbidden=0.03)
    model = plain.graph()
    model.add_factors([(0, 1), (1, 0)], mi.Potts(2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        mi.write(model, tmp_path / f"m{suffix}.xz", **{"digits": 9} if suffix == ".wcsp" else {})
    scale, constant = 1e9 if suffix == ".wcsp" else 1, sum(warning.message.constant for warning in caught)
    back, is_rounded = (
        all_energies(mi.read(tmp_path / f"m{suffix}.xz")),
        any("rounded" in str(w.message) for w in caught),
    )
    np.testing.assert_allclose(back / scale + constant, all_energies(model), atol=1e-7 if is_rounded else 1e-12)


def test_cfn_is_json_and_keeps_names(tmp_path):
    model = mi.FactorGraph([2, 2], variable_names=["β", "2 b"], state_names=[["lo", "hi"], ["v1", "1"]])
    with pytest.warns(mi.ConversionWarning, match="2 names such as '2 b'"):
        mi.write(model, tmp_path / "m.cfn")
    assert json.loads((tmp_path / "m.cfn").read_bytes())["variables"] == {"β": ["lo", "hi"], "x1": ["v1", "v1_"]}


@pytest.mark.filterwarnings("ignore::mapinterop.ConversionWarning")
def test_toulbar2_reads_our_files(tmp_path):
    pytest.importorskip("pytoulbar2")
    model = random_model(3, order=3, forbidden=0.05, tidy=True).graph()
    model.add_factors([(0, 1), (0, 1)], mi.Potts(0.5))
    for name in ("m.wcsp", "m.cfn"):
        mi.write(model, tmp_path / name)
        code = f"import pytoulbar2; c = pytoulbar2.CFN(verbose=-1); c.Read({name!r}); print(*c.Solve()[0])"
        labels = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).splitlines()[-1].split()
        assert model.energy(list(map(int, labels))) == pytest.approx(all_energies(model).min())


@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e18])
def test_toulbar2s_bound_is_true_with_penalties(penalty):
    pytest.importorskip("pytoulbar2")
    plain, rng = random_model(int(np.log10(penalty)), tidy=True), np.random.default_rng(0)
    plain.factors = [(s, np.where(rng.random(t.shape) < 0.1, penalty, 0.01 * t)) for s, t in plain.factors]
    result = mi.solve(plain.graph(), "toulbar2")
    assert_sound(result, plain)
    chain = mi.FactorGraph([3] * 200)
    chain.add_factors(range(200), 0.01 * rng.random((200, 3)))
    chain.add_factors([(v, v + 1) for v in range(199)], penalty * np.eye(3))
    found, optimum = mi.solve(chain, "toulbar2"), mi.solve(chain, "exact").energy
    assert (result.status, found.status, found.bound <= optimum + 1e-15) == ("optimal", "optimal", True)


@needs_public_data
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("warehouse.wcsp", 328),
        ("oconnell_bayesnet.wcsp", 1589),
        ("pedigree1.wcsp.xz", 76911689),
        ("1aho.cfn.gz", -33.72992),
        ("maximization.cfn", -0.5),
    ],
)
def test_public_instances(name, optimum):
    result = mi.solve(mi.read(PUBLIC / "wcsp" / name), time_limit=60)
    assert (result.status, result.energy) == ("optimal", pytest.approx(optimum, abs=1e-9))
