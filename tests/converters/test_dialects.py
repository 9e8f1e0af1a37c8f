"""Files as other programs really write them, and our files as other programs read them."""

import json
import subprocess
import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest

import mapinterop as mi
from mapinterop.plugin import Format
from truth import ROOT, TINY, Plain, Weighted, all_energies, assert_sound, random_model

DIALECTS = ROOT / "tests" / "data" / "dialects"
ignoring_conversions = pytest.mark.filterwarnings("ignore::mapinterop.ConversionWarning")


def read_text(path, text, **options):
    path.write_text(text)
    return mi.read(path, **options)


@pytest.mark.parametrize(
    ("name", "optimum", "warning"),
    [
        ("cfn_signed_states.cfn", 0.5, None),
        ("cfn_last_brace.cfn", 2, "last closing bracket is missing"),
        ("bif_network_left_open.bif", 0.995334, None),
        ("net_one_class.net", 0.786579, None),
        ("net_rounded_below_zero.net", 0.776529, "line 18: .*'crust' has -5.96046e-08"),
        ("net_two_line_text.net", 1.147592, None),
        ("net_unlabelled_states.net", 1.469676, None),
        ("dsc.dsc", 0.801847, None),
    ],
)
@pytest.mark.parametrize("has_suffix", [True, False])
def test_files_that_are_read(tmp_path, name, optimum, warning, has_suffix):
    path = tmp_path / (name if has_suffix else "nameless")
    path.write_bytes((DIALECTS / name).read_bytes())
    with pytest.warns(mi.MapinteropWarning, match=warning) if warning else warnings.catch_warnings():
        model = mi.read(path)
    assert all_energies(model).min() == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        ("cfn_digit_states.cfn", "", "", "line 4: 1 is the name of a state of 'floor'"),
        ("cfn_spaced_states.cfn", "", "", "line 2: .*'light blue'"),
        ("cfn_spaced_states.cfn", "light blue", "a,b", "line 2: .*'a,b'"),
        ("cfn_spaced_states.cfn", "light blue", "", "line 2: .*name ''"),
        ("cfn_last_brace.cfn", '"a": 2, "b": 2', '"1": 2, "2": 2', "line 2: .*name '1'"),
        ("cfn_last_brace.cfn", "[0, 1]}\n}", "[0, 1]}", "cut short"),
        ("cfn_signed_states.cfn", '["+1", 0]', '["+0", 0]', r"line 4: .*'\+0'"),
        ("net_one_class.net", "} % class plain", "}\nclass other { }", "line 24: .*only one can be read"),
        ("net_one_class.net", "node crust", "instance crust : other ()", "line 11: .*only one can be read"),
        ("net_one_class.net", "} % class plain", "", "ends inside its class"),
        ("net_rounded_below_zero.net", "-5.96046e-08", "-0.01", "line 18: .*'-0.01', which is no probability"),
        ("dsc.dsc", "(2) :", "(3) :", "line 14: a row of 'crust' is labelled '3'"),
        ("dsc.dsc", "(2) :", "(1) :", r"line 14: .*row \('warm'\) twice"),
        ("dsc.dsc", "  (2) : 0.69, 0.31;\n", "", r"line 11: .*lacks the row \('hot'\)"),
        ("dsc.dsc", "(0) :", "function : max; (0) :", "line 12: .*function 'max'"),
        ("dsc.dsc", "0.9, 0.1", "0,9, 0,1", "line 13: .*4 numbers"),
        ("dsc.dsc", "discrete [ 2 ]", "continuous [ 2 ]", "line 5: the node 'crust' needs"),
    ],
)
def test_files_that_are_refused(tmp_path, name, old, new, complaint):
    text = (DIALECTS / name).read_text()
    assert old in text
    with pytest.raises(mi.FormatError, match=f"{name}: .*{complaint}"):
        read_text(tmp_path / name, text.replace(old, new))


def test_states_named_by_digits_are_read_where_nothing_is_in_doubt(tmp_path):
    text = (DIALECTS / "cfn_digit_states.cfn").read_text()
    assert all_energies(read_text(tmp_path / "a.cfn", text.replace("[1, 2, 3]", "[0, 1, 2]"))).tolist() == [5, 3, 8]
    assert all_energies(read_text(tmp_path / "a.cfn", text.replace("[1, 0]", "[0, 0]"))).tolist() == [0, 8, 8]


def test_a_class_under_its_own_suffix_and_states_without_names(tmp_path):
    model = read_text(tmp_path / "plain.oobn", (DIALECTS / "net_one_class.net").read_text())
    assert model.variable_names == ("oven", "crust")
    assert mi.read(DIALECTS / "net_unlabelled_states.net").state_names[0] == ("20", "120", "220")
    text = (DIALECTS / "dsc.dsc").read_text().replace('"pale", "brown"', '"", ""')
    assert read_text(tmp_path / "a.dsc", text).state_names[1] == ("0", "1")


def test_genies_rows_in_dsc_go_by_their_order(tmp_path):
    expected = mi.read(TINY / "tiny.dsc")
    rows = "".join(f"(0, 0, 0) : {a}, {b};" for a, b in np.exp(-expected.table(2)).reshape(2, 6).T)
    text = (TINY / "tiny.dsc").read_text().partition("(1, 0)")[0] + rows + "}"
    with pytest.warns(mi.MapinteropWarning, match="GeNIe"):
        model = read_text(tmp_path / "a.dsc", text)
    np.testing.assert_allclose(all_energies(model), all_energies(expected))


def test_a_format_that_is_not_read_says_what_to_do(tmp_path):
    with pytest.raises(mi.FormatError, match=r"Netica's files cannot be read; .*\.xdsl"):
        read_text(tmp_path / "a.dne", "// ~->[DNET-1]->~\nbnet a {\n};\n")


def test_evidence_and_queries_may_have_commas_and_equals_signs(cli):
    path = DIALECTS / "evidence_with_comma.xmlbif"
    answer = json.loads(cli("solve", path, "--evidence", "age=(65, 99]", "--json").stdout)
    assert answer["energy"] == pytest.approx(1.347074, abs=1e-6)
    answer = json.loads(cli("solve", path, "--evidence", "age=(18, 65],works=yes", "--json").stdout)
    assert answer["energy"] == pytest.approx(-np.log(0.06 * 0.4))
    assert "no label '(65, 98]'" in cli("solve", path, "--evidence", "works=no,age=(65, 98]").stderr
    model = mi.FactorGraph([2, 2], variable_names=["a,b", "x=y"], state_names=[["<1", ">=1"], ["no", "yes"]])
    model.add_factor((0, 1), [[0, 1], [2, 4]])
    mi.write(model, "odd.h5")
    assert json.loads(cli("solve", "odd.h5", "--evidence", "a,b=>=1,x=y=yes", "--json").stdout)["energy"] == 4
    assert json.loads(cli("solve", "odd.h5", "--query", "x=y,a,b", "--json").stdout)["energy"] == 0


def test_pyagrum_loads_our_net_file_with_renamed_nodes(tmp_path):
    model = mi.read(DIALECTS / "written_net_names.xmlbif")
    mi.write(model, tmp_path / "a.net")
    assert mi.read(tmp_path / "a.net").variable_names == ("oven heat", "crust")
    code = """if True:
        import math, pyagrum
        network = pyagrum.loadBN("a.net")
        print(-math.log((network.cpt(0) * network.cpt(1)).max()))
    """
    if find_spec("pyagrum") is None:
        pytest.skip("pyAgrum is not installed")
    assert float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)) == pytest.approx(
        1.021651, abs=1e-6
    )


@ignoring_conversions
def test_toulbar2_finds_our_optimum_in_our_cfn_files(tmp_path):
    pytest.importorskip("pytoulbar2")
    models = [random_model(seed, order=6, forbidden=0.01 * (seed % 2), variables=7).graph() for seed in range(100)]
    models.append(mi.read(DIALECTS / "written_cfn_wide.bif"))
    assert max(model.max_order for model in models) == 6
    for number, model in enumerate(models):
        mi.write(model, tmp_path / f"{number}.cfn")
    # toulbar2 keeps global state, so each file gets a process of its own.
    code = """if True:
        import os, pytoulbar2
        for number in range(101):
            if os.fork() == 0:
                network = pytoulbar2.CFN(verbose=-1)
                try:
                    network.Read(f"{number}.cfn")
                    found = network.Solve()
                except pytoulbar2.pytb2.Contradiction:
                    found = None
                print("optimum", found[1] if found else "inf", flush=True)
                os._exit(0)
            os.wait()
    """
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    found = [float(line.split()[1]) for line in printed.splitlines() if line.startswith("optimum")]
    assert found == pytest.approx([all_energies(model).min() for model in models], abs=1e-6)
    assert found[-1] == pytest.approx(1.823498, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_so_does_the_solver_toulbar2_on_wide_tables(seed):
    pytest.importorskip("pytoulbar2")
    plain = random_model(seed, order=6, variables=7, tidy=True)
    result = mi.solve(plain.graph(), "toulbar2")
    assert_sound(result, plain)
    assert result.status == "optimal"


def test_an_energy_limit_that_opengm_would_ignore_gets_a_warning(tmp_path):
    model = random_model(0).graph().with_energy_limit(3)
    with pytest.warns(mi.ConversionWarning, match="OpenGM will not forbid the energies from 3 on"):
        mi.write(model, tmp_path / "a.h5")
    assert mi.read(tmp_path / "a.h5").energy_limit == 3


@pytest.mark.parametrize("order", [40, 62, 200])
def test_a_wide_function_after_a_table_is_refused_in_its_own_words(tmp_path, order):
    model = mi.FactorGraph([2] * order)
    model.add_factor((0,), [0, 1])
    model.add_factor(range(order), Weighted(1, 0))
    with pytest.raises(mi.ModelError, match=f"Weighted over {order} variables is too large"):
        mi.write(model, tmp_path / "a.h5")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("source", "target"), [("a.uai", "a.uai"), ("a.uai", "link.uai"), ("a.h5", "a.h5:gm"), ("a.h5:gm", "a.h5")]
)
def test_convert_never_replaces_its_input(cli, tmp_path, source, target):
    for name in ("a.uai", "a.h5"):
        mi.write(random_model(1, tidy=True).graph(), name)
    (tmp_path / "link.uai").symlink_to("a.uai")
    result = cli("convert", source, target)
    assert (result.exit_code, "would replace the input" in result.stderr) == (1, True)
    assert cli("convert", "a.h5:gm", "a.h5:copy").exit_code == 0


@pytest.mark.parametrize("values", ["weights", "logs", "costs"])
def test_libdai_files_with_any_meaning_of_their_entries(tmp_path, values):
    plain = random_model(5, order=3, forbidden=0.1, tidy=True)
    mi.write(plain.graph(), tmp_path / "a.fg", values=values)
    np.testing.assert_allclose(all_energies(mi.read(tmp_path / "a.fg", values=values)), plain.energies(), atol=1e-12)
    one_entry = read_text(tmp_path / "a.fg", "1\n\n1\n0\n2\n1\n1 2\n", values=values).table(0).tolist()
    assert one_entry == {"weights": [np.inf, -np.log(2)], "logs": [0, -2], "costs": [0, 2]}[values]


def test_a_format_plugins_options_on_the_command_line(cli, tmp_path, monkeypatch):
    class Scaled(Format):
        model_suffixes = (".scaled",)

        def read(self, path, *, scale=1):
            return Plain([2], [((0,), scale * np.loadtxt(path))]).graph()

        def write(self, model, path, *, title=""):
            path.write_text(f"# {title}\n{model.table(0)[0]} {model.table(0)[1]}")

    monkeypatch.setitem(mi.formats._loaded, "scaled", Scaled)
    (tmp_path / "a.scaled").write_text("2 3")
    cli("convert", "a.scaled", "b.scaled", "--format-option", "scale=10", "--output-option", "title=Ten")
    assert (tmp_path / "b.scaled").read_text() == "# Ten\n20.0 30.0"
    assert "it takes scale" in cli("info", "a.scaled", "--format-option", "scal=1").stderr
