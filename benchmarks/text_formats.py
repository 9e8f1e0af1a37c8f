"""The readers of Bayesian networks, libDAI's files, toulbar2's, clauses and matchings. Needs the extra `pgmpy`."""

from __future__ import annotations

import gzip
import tempfile
import warnings
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

import mapinterop as mi
from common import data_file, medians, peak_megabytes, report, timed
from mapinterop_pgmpy import from_pgmpy

_NETWORK_SUFFIXES = (".bif", ".xmlbif", ".net", ".xdsl")
_OPTIMA = {
    "warehouse": 328,
    "cap131": 7934385,
    "celar6sub0": 159,
    "scen06": 3389,
    "pedigree1.wcsp": 76911689,
    "oconnell_bayesnet": 1589,
    "1aho": -33.72992,
    "maximization": -0.5,
}
_READING = """
import resource, time, mapinterop as mi
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
began = time.perf_counter()
try:
    print(mi.read({path!r}).num_variables)
except mi.MapinteropError:
    print(-1)
print(time.perf_counter() - began)
"""


def _tables(model: mi.FactorGraph) -> dict[Any, Any]:
    """By the names and states of their scopes, in the order of those names."""
    names, states, found = model.variable_names or (), model.state_names or (), {}
    for factor in range(model.num_factors):
        axes = [(names[v], tuple(states[v])) for v in model.scope(factor)]
        order = sorted(range(len(axes)), key=axes.__getitem__)
        found[tuple(axes[k] for k in order)] = model.table(factor).transpose(order)
    return found


def _are_same(one: mi.FactorGraph, other: mi.FactorGraph) -> bool:
    first, second = _tables(one), _tables(other)
    return first.keys() == second.keys() and all(np.allclose(first[k], second[k], 1e-13, 1e-13) for k in first)


def _awkward(model: mi.FactorGraph) -> mi.FactorGraph:
    names = [f' "{name}" (β); <&> {{%}} // |\\' for name in model.variable_names or ()]
    states = [[f"[{state}, ∞) '*/" for state in own] for own in model.state_names or ()]
    return mi.FactorGraph.from_arrays(model.arrays, variable_names=names, state_names=states, children=model.children)


def shipped_networks() -> None:
    from pgmpy.readwrite import BIFReader

    paths = sorted(Path(str(files("pgmpy")), "utils", "example_models").glob("*.bif.gz"))
    theirs, ours, differing, lost = {}, {}, 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for path in paths:
            kept: list[Any] = []
            text = gzip.decompress(path.read_bytes()).decode()
            theirs[path.name] = timed(lambda text=text, kept=kept: kept.append(BIFReader(string=text).get_model()))
            (ours[path.name],) = medians(partial(timed, partial(mi.read, path)), repeats=3)
            model = mi.read(path)
            differing += not _are_same(model, from_pgmpy(kept[0]))
            for suffix in _NETWORK_SUFFIXES:
                for given in (model, _awkward(model)):
                    mi.write(given, copy := Path(folder, f"network{suffix}"))
                    lost += not _are_same(given, mi.read(copy))
    worst = min(ours, key=lambda name: theirs[name] / ours[name])
    detail = f"{sum(ours.values()):.2f} s against {sum(theirs.values()):.1f} s"
    report(
        f"{len(paths)} networks: times faster than pgmpy", sum(theirs.values()) / sum(ours.values()), 20, None, detail
    )
    report("the same, at the least", theirs[worst] / ours[worst], least=20, detail=worst)
    report("networks with other tables than pgmpy's", differing, most=0)
    report("round trips that changed a name or a table", lost, most=0)


def _read_apart(path: Path) -> tuple[int, float, float]:
    """Its variables or else -1, the seconds, and the megabytes."""
    megabytes, printed = peak_megabytes(_READING.format(path=str(path)))
    variables, seconds = printed.split()
    return int(variables), float(seconds), megabytes


def _chain(length: int) -> mi.FactorGraph:
    rows, model = np.random.default_rng(0).dirichlet(np.ones(6), (length, 6)), mi.FactorGraph([6] * length)
    model.add_factor((0,), -np.log(rows[0, 0]))
    model.add_factors([(v - 1, v) for v in range(1, length)], -np.log(rows[1:]))
    return model


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for suffix in (*_NETWORK_SUFFIXES, ".fg", ".wcsp", ".cfn"):
            figures = []
            for length in (2, 1500, 15000):
                mi.write(_chain(length), path := Path(folder, f"chain{suffix}"))
                figures.append(_read_apart(path)[1:])
            small, large = np.array(figures[1:]) - figures[0]
            detail = f"{path.stat().st_size / 1e6:.0f} MB in {large[0]:.2f} s and {large[1]:.0f} MB"
            report(f"{suffix} at ten times the size: time", large[0] / small[0], most=15, detail=detail)
            report(f"{suffix} at ten times the size: memory", large[1] / small[1], most=15)


def promises() -> None:
    names, huge = [f"v{k}" for k in range(40)], 10**12
    parents = " ".join(names[1:])
    texts = {
        "rows.bif": "".join(f"variable {v} {{ type discrete [2] {{ a, b }}; }}" for v in names)
        + "".join(f"probability ({v}) {{ table .5, .5; }}" for v in names[1:])
        + f"probability (v0 | {', '.join(names[1:])}) {{ default .5, .5; }}",
        "rows.xmlbif": "<BIF><NETWORK>"
        + "".join(f"<VARIABLE><NAME>{v}</NAME><OUTCOME>a</OUTCOME><OUTCOME>b</OUTCOME></VARIABLE>" for v in names)
        + f"<DEFINITION><FOR>v0</FOR>{''.join(f'<GIVEN>{v}</GIVEN>' for v in names[1:])}<TABLE>1 0</TABLE></DEFINITION>"
        + "</NETWORK></BIF>",
        "rows.net": "".join(f'node {v} {{ states = ("a" "b"); }}' for v in names)
        + f"potential (v0 | {parents}) {{ data = (1 0); }}",
        "factors.fg": f"{huge}\n1 0 2 0",
        "entries.fg": f"1\n1 0 2 {huge}",
        "table.fg": "1\n2 0 1 1000000 1000000 0",
        "variables.wcsp": f"m {huge} 2 1 9\n2",
        "tuples.wcsp": f"m 1 2 1 9\n2\n1 0 0 {huge}",
        "table.wcsp": "m 2 1000000 1 9\n1000000 1000000\n2 0 1 0 0",
        "labels.cfn": f'{{"problem": {{"name": "m", "mustbe": "<9"}}, "variables": [{huge}], "functions": {{}}}}',
        "table.cfn": '{"problem": {"name": "m", "mustbe": "<9"}, "variables": [1000000, 1000000], '
        '"functions": {"f": {"scope": [0, 1], "defaultcost": 0, "costs": []}}}',
        "interval.wcsp": f"m 1 2 0 9\n-{huge}",
        "comparison.wcsp": "m 2 1000000 1 9\n-1000000 -1000000\n2 0 1 -1 >= 0 0",
        "ranges.wcsp": f"m 2 2 1 9\n2 2\n2 0 1 -1 sgcc var 1 {huge} 0 0 1",
        "automaton.wcsp": f"m 2 2 1 9\n2 2\n2 0 1 -1 sregular var 1 {huge} 1 0 1 0 {huge} 0 0 0",
        "variables.cnf": "p cnf 200000000 1\n1 0",
        "clauses.cnf": f"p cnf 1 {huge}\n1 0",
        "variables.wcnf": f"p wcnf {huge} 1 9\n1 1 0",
        "literal.wcnf": "h 200000000 0",
        "variables.qpbo": "200000000 1\n1 1 1",
        "terms.qpbo": f"1 {huge}\n1 1 1",
        "points.dd": "p 200000000 1 1 0\na 0 0 0 1",
        "edges.dd": f"p 1 1 1 {huge}\na 0 0 0 1",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            Path(folder, name).write_text(text)
        variables, seconds, megabytes = zip(*(_read_apart(Path(folder, name)) for name in texts), strict=True)
    read = [name for name, count in zip(texts, variables, strict=True) if count >= 0]
    report(f"files that promise too much and are read, of {len(texts)}", len(read), most=0, detail=" ".join(read))
    report("seconds to refuse one, at the most", max(seconds), most=2, detail=f"{max(megabytes):.0f} MB")


def cost_function_networks() -> None:
    for name, optimum in _OPTIMA.items():
        result = mi.solve(mi.read(data_file(name)), time_limit=60)
        wrong = optimum - result.energy if result.status != "optimal" else abs(result.energy - optimum)
        detail = f"{result.status}, {result.bound:.10g} to {result.energy:.10g}, {result.seconds:.2f} s"
        report(f"{name}: misses the optimum by", max(0, wrong, result.bound - optimum), most=1e-6, detail=detail)


SECTIONS = {"networks": [shipped_networks], "parsers": [growth, promises], "wcsp": [cost_function_networks]}
