"""BIF, XMLBIF, NET, DSC and XDSL, and the UAI files of pgmpy and pyAgrum."""

import codecs
import gzip
import itertools
import warnings
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop_pgmpy import from_pgmpy
from mapinterop_pgmpy._library import pgmpy
from truth import CASES, TINY, all_energies

SUFFIXES = [".bif", ".xmlbif", ".net", ".xdsl", ".dsc"]
CHILD = np.array([0.1, 0.9, 0.2, 0.8, 0.95, 0.05, 0.3, 0.7, 0.25, 0.75, 0.6, 0.4]).reshape(2, 3, 2)
JOINT = np.einsum("a,b,abc->abc", [0.4, 0.6], [0.2, 0.3, 0.5], CHILD)
SAMPLES = ["tiny.bif", "quoted.bif", "tiny.xmlbif", "old.xml", "tiny.net", "tiny.xdsl", "tiny.dsc", "tiny.fg"]
ENERGIES = {
    "bif_default_only.bif": 0.579818,
    "bif_rows_no_commas.bif": 0.818710,
    "bif_numeric_states.bif": -np.log(0.4 * 0.7),
    "bif_percent.bif": -np.log(70 * 0.9),
    "pgmpy_written_bayes.uai": 0.616186,
    "pyagrum_written_bayes.uai": 0.433865,
    "marginal_map.uai": -np.log(6),
    "shop.wcsp": 0,
}
COMPLAINTS = {
    "bif_missing_row.bif": r"line 12: .*'bread' lacks the row \('hot'\)",
    "bif_row_one_number.bif": "line 13: .*'bread'",
    "bif_row_typo.bif": "line 14: .*no state 'Hot'",
    "xml_influence_diagram.xmlbif": "line 24: 'profit' is a utility",
    "bif_percent.bif": "line 9: .*'oven' do not sum to 1",
    "pgmpy_written_bayes.uai": "pgmpy seems.*table_order",
    "pyagrum_written_bayes.uai": "pyAgrum seems.*table_order",
}


def edited(tmp_path, name, old, new):
    text = (TINY / name).read_text()
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new))
    return tmp_path / name


@pytest.mark.parametrize("name", sorted(path.name for path in CASES.iterdir() if path.suffix != ".query"))
def test_files_that_other_parsers_misread(name):
    if name in COMPLAINTS and name not in ENERGIES:
        with pytest.raises(mi.FormatError, match=f"{name}: {COMPLAINTS[name]}"):
            mi.read(CASES / name)
        return
    with (
        pytest.warns(mi.MapinteropWarning, match=COMPLAINTS[name]) if name in COMPLAINTS else warnings.catch_warnings()
    ):
        model = mi.read(CASES / name)
    assert all_energies(model).min() == pytest.approx(ENERGIES.get(name, 0.462035), abs=1e-6)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_order_of_entries_in_any_encoding_and_under_any_name(tmp_path, name):
    text = (TINY / name).read_text()
    forms = [text.encode(), gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")), text.encode("utf-32")]
    for number, data in enumerate([*forms, text.replace("\n", "\r").encode("utf-16-be"), codecs.BOM_UTF8 + forms[0]]):
        (path := tmp_path / (name if number or name == "tiny.fg" else "nameless")).write_bytes(data)
        model = mi.read(path)
        np.testing.assert_allclose(np.exp(-all_energies(model)), JOINT)
        assert name == "tiny.fg" or (model.variable_names, model.state_names[1]) == (tuple("abc"), ("b0", "b1", "b2"))


def test_noisy_max_and_deterministic_nodes():
    model = mi.read(TINY / "gates.xdsl")
    np.testing.assert_allclose(
        np.exp(-model.table(1)).T, [[0.1, 0.36, 0.54], [0, 0.1, 0.9], [0.7, 0.21, 0.09]], atol=1e-15
    )
    assert (np.argwhere(model.table(2)[1] == 0).tolist(), model.variable_names[2]) == ([[0, 1], [0, 2]], "z z")


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("tiny.bif", "(a1, b0)", "(a1, b1)", r"line 14: .*row \('a1', 'b1'\) twice"),
        ("tiny.bif", "(a1, b0)", "(a1, *)", "line 13: .*no state '\\*'"),
        ("tiny.bif", "(a1, b0)", "(a1)", "line 13: .*1 states, for 2 parents"),
        ("tiny.bif", "0.3, 0.7", "-0.3, 0.7", "line 13: .*'-0.3', which is no probability"),
        ("tiny.bif", "0.3, 0.7", "nan, 1e-400", "line 13: .*'nan'"),
        ("tiny.bif", "0.3, 0.7", "1, 1e-400", "line 13: .*too small"),
        ("tiny.bif", "table 0.4, 0.6;", "table 0.4, 0.6; table 0.5, 0.5;", "line 6: .*several tables"),
        ("tiny.bif", "( a ) { table 0.4, 0.6;", "( a | c ) { default 0.4, 0.6;", "is its own ancestor"),
        ("tiny.bif", "( a )", "( a, b | c )", "line 6: a table is for one variable"),
        ("tiny.bif", "( a )", "( d )", "line 6: there is no variable 'd'"),
        ("tiny.bif", "probability ( a ) { table 0.4, 0.6; }", "", "line 3: .*'a' has no table"),
        ("tiny.bif", "discrete [2] { a0, a1 }", "continuous", "line 3: .*type discrete"),
        ("tiny.bif", "a0, a1", "a0, a0", "line 3: .*'a0' twice"),
        ("tiny.bif", "root */", "root", "line 7: this comment never ends"),
        ("tiny.bif", "0.75;\n}", "0.75;", "cut short"),
        ("tiny.xmlbif", "<!ELEMENT BIF (NETWORK)*>", '<!ENTITY e SYSTEM "tiny.bif">', "line 2: the entity 'e'"),
        ("tiny.xmlbif", "<NAME>a", "<NAME>&e;a", "line 5: the entity 'e'"),
        ("tiny.xmlbif", "0.4 0.6", "0,4 0,6", "line 8: .*decimal point"),
        ("tiny.xmlbif", "</BIF>", "<NETWORK/></BIF>", "one <network>, and has 2"),
        ("tiny.xmlbif", "</BIF>", "", "not well-formed"),
        ("tiny.net", "node c", "decision c", "line 5: 'decision c' is no discrete chance node"),
        ("tiny.net", "data = ( 0.4 0.6 )", "model_data = ( Binomial (1, 0.6) )", "line 6: .*'a' has no data"),
        ("tiny.net", "0.25 0.75", "0.25", "line 10: .*11 numbers here, and its states need 12"),
        ("tiny.xdsl", "<nodes>", '<nodes><utility id="u"/>', "line 3: 'u' is a utility node"),
        ("tiny.xdsl", "</nodes>", "</nodes><dynamic/>", "dynamic network"),
        ("gates.xdsl", "2 0 1 <", "2 0 0 <", "line 4: the strengths of 'y'"),
        ("gates.xdsl", "0 0 1 0 .1", "0 1 0 0 .1", "line 4: the last parameters"),
        ("tiny.fg", "2 3 2", "2 2 2", "line 21: .*variable 1 2 states, and an earlier one 3"),
        ("tiny.fg", "11 0.4", "12 0.4", "line 34: .*index below 12"),
        ("tiny.fg", "11 0.4", "10 0.4", "an index twice"),
        ("tiny.fg", "11 0.4", "11 -0.4", "line 34: .*weight of at least 0"),
    ],
)
def test_mistakes_are_named_with_their_place(tmp_path, name, old, new, words):
    with pytest.raises(mi.FormatError, match=f"{name}: .*{words}"):
        mi.read(edited(tmp_path, name, old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("tiny.bif", "[3]", "[2]", "said to have 2 states"),
        ("tiny.bif", "position = (1, 2)", '"observed c0"', "stored as observed"),
        ("tiny.xmlbif", "</variable>", "<OBSERVED>0</OBSERVED></variable>", "stored as observed"),
        ("tiny.net", "0.4 0.6", "40 60", "scaled"),
    ],
)
def test_what_is_mended_or_ignored_gets_a_warning(tmp_path, name, old, new, words):
    with pytest.warns(mi.MapinteropWarning, match=words):
        np.testing.assert_allclose(np.exp(-all_energies(mi.read(edited(tmp_path, name, old, new)))), JOINT)


def test_a_code_page_matters_only_in_names(tmp_path):
    path, text = tmp_path / "m.bif", (TINY / "tiny.bif").read_text()
    path.write_bytes(f"// été\n{text}".encode("cp1252"))
    assert mi.read(path).num_variables == 3
    path.write_bytes(text.replace("c0", "été").encode("cp1252"))
    with pytest.raises(mi.FormatError, match=r"line 5: .*--encoding"):
        mi.read(path)
    assert mi.read(path, encoding="cp1252").state_names[2][0] == "été"


def flat(table):
    return " ".join(map(str, np.ravel(table)))


def test_the_orders_of_pgmpy_and_pyagrum(tmp_path):
    roots, by_pyagrum = "2 0.4 0.6\n3 0.2 0.3 0.5\n12", flat(CHILD.transpose(1, 0, 2))
    texts = {
        "pgmpy": f"BAYES 3 2 3 2 3\n1 0\n1 1\n3 1 0 2\n{roots} {flat(CHILD.transpose(2, 0, 1))}",
        "pyagrum": f"BAYES 3 2 3 2 3\n1 0   # a\n1 1   # b\n3 0 1 2   # c\n{roots} {by_pyagrum}",
        "PYAGRUM": f"MARKOV\n3 # nbr Nodes\n2 3 2\n1 # nbr Factors\n3 2 0 1\n12 # {{0, 1, 2}}\n{flat(JOINT.T)}",
        "pyAgrum": (TINY / "tiny.xdsl").read_text().replace(flat(CHILD), by_pyagrum).replace('"GeNIe"', '"aGrUM 2"'),
    }
    for writer, text in texts.items():
        (path := tmp_path / "model").write_text(text)
        with pytest.warns(mi.MapinteropWarning, match=f"(?i){writer}.*table_order"):
            np.testing.assert_allclose(np.exp(-all_energies(mi.read(path))), JOINT)
        np.testing.assert_allclose(np.exp(-all_energies(mi.read(path, table_order=writer.lower()))), JOINT)
        with (
            pytest.warns(mi.MapinteropWarning, match="factor 2 do not sum")
            if writer == "pgmpy"
            else warnings.catch_warnings()
        ):
            assert not np.allclose(np.exp(-all_energies(mi.read(path, table_order="standard"))), JOINT)
    path.write_text(f"BAYES 3 2 3 2 3\n1 0 # a\n1 1 # b\n3 0 1 2 # c\n{roots} {flat(CHILD)}")
    with pytest.warns(mi.MapinteropWarning, match="read in the standard order"):
        np.testing.assert_allclose(np.exp(-all_energies(mi.read(path))), JOINT)


AWKWARD = [
    "",
    " a",
    "a b",
    "[0, 5)",
    "x//y",
    'q"',
    "\\",
    "<&>",
    "%",
    "table",
    "node",
    "1",
    "*",
    "β",
    "a_b",
    "/*",
    ";}",
    "\n",
]
names = st.sampled_from(AWKWARD) | st.text(st.characters(min_codepoint=32, exclude_categories=["Cs", "Cn"]), max_size=4)


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=40)
@given(st.lists(names, min_size=4, max_size=4, unique=True), st.randoms(use_true_random=False))
def test_a_round_trip_keeps_any_names_the_order_and_the_costs(tmp_path, suffix, given_names, random):
    counts, order = [2, 3, 4, 1], random.sample(range(4), 4)
    model = mi.FactorGraph(
        counts, variable_names=given_names, state_names=[random.sample(given_names, n) for n in counts]
    )
    for place, child in enumerate(order):
        scope = [*order[:place], child]
        weights = np.random.default_rng(place).dirichlet([1] * counts[child], [counts[v] for v in scope[:-1]])
        model.add_factor(scope, -np.log(weights))
    mi.write(model, tmp_path / f"m{suffix}.gz")
    back = mi.read(tmp_path / f"m{suffix}.gz")
    assert (back.variable_names, back.state_names) == (model.variable_names, model.state_names)
    np.testing.assert_allclose(all_energies(back), all_energies(model), rtol=1e-14)


def by_name(model):
    tables = {}
    for factor, child in enumerate(model.children):
        scope = [(model.variable_names[v], model.state_names[v]) for v in model.scope(factor)]
        axes = sorted(range(len(scope)), key=scope.__getitem__)
        tables[model.variable_names[child], *sorted(scope)] = np.exp(-model.table(factor)).transpose(axes)
    return tables


@pytest.mark.filterwarnings("ignore:::pgmpy")
@pytest.mark.parametrize(("suffix", "reader"), list(zip(SUFFIXES[:4], ["BIF", "XMLBIF", "NET", "XDSL"], strict=True)))
def test_pgmpy_reads_our_files_as_we_do(tmp_path, suffix, reader):
    pytest.importorskip("pgmpy")
    model = mi.read(TINY / "tiny.bif")
    mi.write(model, tmp_path / f"m{suffix}")
    theirs = from_pgmpy(getattr(pgmpy("readwrite"), f"{reader}Reader")(str(tmp_path / f"m{suffix}")).get_model())
    np.testing.assert_allclose(all_energies(theirs), all_energies(model))


@pytest.mark.filterwarnings("ignore:::pgmpy")
def test_a_real_network_has_pgmpys_tables(tmp_path):
    pytest.importorskip("pgmpy")
    path = files("pgmpy") / "utils" / "example_models" / "child.bif.gz"
    theirs = by_name(
        from_pgmpy(pgmpy("readwrite").BIFReader(string=gzip.decompress(path.read_bytes()).decode()).get_model())
    )
    model = mi.read(path, format="pgmpy")
    for suffix in SUFFIXES:
        mi.write(model, tmp_path / f"m{suffix}")
        model = mi.read(tmp_path / f"m{suffix}")
        assert by_name(model).keys() == theirs.keys()
        assert all(np.array_equal(table, theirs[key]) for key, table in by_name(model).items())


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    model = mi.FactorGraph([2], variable_names=["\x01"])
    model.add_factor(0, np.log([2, 2]))
    with pytest.raises(mi.FormatError, match="control character"):
        mi.write(model, tmp_path / "m.xmlbif")
    for suffix, table in itertools.product(SUFFIXES, ([0, 0], [0, 800])):
        model = mi.FactorGraph([2])
        model.add_factor(0, table)
        with pytest.raises(mi.MapinteropError, match=r"no Bayesian network|too small"):
            mi.write(model, tmp_path / f"m{suffix}")
    assert list(tmp_path.iterdir()) == []
