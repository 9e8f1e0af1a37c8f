"""What a release promises to keep. With that release installed, run this file on a new folder to record it."""

import contextlib
import enum
import importlib.util
import inspect
import io
import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import numpy as np

import mapinterop as mi
import mapinterop_opengm as opengm
from mapinterop._cli import main
from mapinterop_opengm._commands.programs import min_sum

MODULES = [
    "mapinterop",
    "mapinterop.generate",
    "mapinterop.plugin",
    "mapinterop_dimacs",
    "mapinterop_libdai",
    "mapinterop_matching",
    "mapinterop_networks",
    "mapinterop_opengm",
    "mapinterop_opengm.hdf5",
    "mapinterop_opengm.inference",
    "mapinterop_opengm.opengmcore",
    "mapinterop_pgmpy",
    "mapinterop_solvers",
    "mapinterop_toulbar2",
    "mapinterop_uai",
    "mapinterop_wcsp",
]
NETWORK_SUFFIXES = [".bif", ".xmlbif", ".net", ".xdsl"]
COST_SUFFIXES = [".uai", ".LG", ".fg", ".wcsp", ".cfn"]
BENCH = ["bench", "-s", "trws,auto", "--time-limit", "3"]
BENCH_MODEL = Path("/tmp/models/named.h5")
OPENGM = Path(__file__).parents[1] / "data" / "opengm"


def surface():
    """A line for each public name, argument and flag. A later release may add lines, and never drop one."""
    lines = set()
    for module in map(importlib.import_module, filter(importlib.util.find_spec, MODULES)):
        for name in module.__all__:
            lines.update(_described(f"{module.__name__}.{name}", getattr(module, name)))
    for noun, registry in (("format", mi.formats), ("solver", mi.solvers)):
        lines.update(f"{noun} {name} is {registry[name].__name__}" for name in registry)
    lines.update(f"mapinterop_opengm.inference.{name}" for name in dir(opengm.inference))
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).params:
            flags = (
                parameter.opts if isinstance(parameter, click.Option) else [parameter.human_readable_name.strip(".")]
            )
            default = f" = {parameter.default}" if isinstance(parameter.default, str | int | float) else ""
            lines.update(f"mapinterop {name} {flag}{default}" for flag in flags)
            lines.update(f"mapinterop {name} {flags[0]} {choice}" for choice in getattr(parameter.type, "choices", ()))
    for algorithm in re.search("Algorithms: (.*);", _help())[1].split(", "):
        flags = re.findall(r"(?<!\S)--?[a-zA-Z]\w*", _help("-a", algorithm).partition("Algorithms:")[0])
        lines.add(f"opengm_min_sum -a {algorithm}")
        lines.update(f"opengm_min_sum -a {algorithm} {flag}" for flag in flags)
    return lines


def _help(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        min_sum(["-h", *words])
    return text.getvalue()


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith(("mapinterop", "_mapinterop"))


def _described(name, value):
    yield name
    if isinstance(value, enum.Enum):
        yield f"{name} = {value.value}"
    elif inspect.isroutine(value) or inspect.isclass(value):
        if _is_ours(value) and not isinstance(value, enum.EnumType):
            yield from _parameters(name, value)
        if inspect.isclass(value) and _is_ours(value):
            yield from _members(name, value)
    elif _is_ours(type(value)):
        yield from _members(name, type(value))


def _members(name, kind):
    for base in filter(_is_ours, kind.__mro__):
        for member in {*vars(base), *inspect.get_annotations(base)}:
            if not member.startswith("_"):
                yield from _described(f"{name}.{member}", getattr(kind, member, None))
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, BaseException))


def _parameters(name, function):
    with contextlib.suppress(ValueError):  # exceptions have no signature
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            if not parameter.name.startswith("_"):
                where = f" at {place}" if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD else ""
                yield f"{name}({parameter.name}{where})"
                if isinstance(parameter.default, str | int | float | None):
                    yield f"{name}({parameter.name} = {parameter.default!r})"


def named_network():
    named = mi.FactorGraph([2, 3], variable_names=["rain", ("β", 1)], state_names=[["no", "yes"], [0, 1, 2.5]])
    named.add_factor((0,), -np.log([0.75, 0.25]))
    named.add_factor((0, 1), -np.log([[0.25, 0.25, 0.5], [0.125, 0.75, 0.125]]))
    names = {"variable_names": named.variable_names, "state_names": named.state_names}
    return mi.FactorGraph.from_arrays(named.arrays, children=[0, 1], **names)


def mixed_model():
    model = mi.FactorGraph([5] * 6)
    model.add_factors(range(6), (np.arange(30).reshape(6, 5) * 7 % 11).astype("float32"))
    model.add_factors([(0, 1), (1, 2), (2, 0)], np.arange(75).reshape(3, 5, 5) * 5 % 13)
    model.add_factor((2, 3), mi.TruncatedLinear(0.5, 3))
    model.add_factor((3, 4), mi.TruncatedQuadratic(0.25, 5))
    model.add_factor((0, 4, 5), mi.Potts(2, equal=0.5))
    return model


def text_network():
    """Its names need quoting, and are no identifiers."""
    names = {"variable_names": ["wet grass", "rain"], "state_names": [["no", "a lot"], ["0", "yes"]]}
    model = mi.FactorGraph([2, 2])
    model.add_factor((0, 1), -np.log([[0.875, 0.25], [0.125, 0.75]]))
    model.add_factor((1,), -np.log([0.75, 0.25]))
    return mi.FactorGraph.from_arrays(model.arrays, children=[0, 1], **names)


def whole_model():
    model = mi.FactorGraph([2] * 4)
    model.add_factor(range(4), np.arange(16).reshape(2, 2, 2, 2) * 5 % 11)
    model.add_factor((1, 3), [[0, 4], [2, 1]])
    return model


def record_later_kinds(folder):
    """Write the files that c157b89 could not, and return the objects that it did not have."""
    for suffix in NETWORK_SUFFIXES:
        mi.write(text_network(), folder / f"network{suffix}")
    for suffix in COST_SUFFIXES:
        mi.write(whole_model(), folder / f"whole{suffix}")
    mi.write(whole_model().with_energy_limit(9), folder / "limited.h5")
    marginal = mi.marginal_map(text_network(), ["wet grass"])
    mi.write_result(marginal, folder / "result.MMAP")
    gm = opengm.loadGm(OPENGM / "potts.h5")
    return {
        "limited": whole_model().with_energy_limit(9),
        "marginal": marginal,
        "ranked": mi.k_best(whole_model(), 3),
        "beliefs": mi.solve(mixed_model(), "bp", reweighted=True, max_iterations=20),
        "min-marginals": mi.solve(mixed_model(), "bp", reweighted=True, max_iterations=20).min_marginals(6),
        "opengm parts": (gm[gm.numberOfFactors - 1].asIndependentFactor(), gm.addFunction(np.ones(2))),
    }


def record(folder):
    (folder / "surface.txt").write_text("\n".join(sorted(surface())) + "\n")
    mi.write(named_network(), folder / "named.h5")
    mi.write(mixed_model(), folder / "mixed.h5")
    results = {
        (solver, dtype): mi.solve(mixed_model(), solver, dtype=dtype, max_iterations=30)
        for solver in ("mplp++", "trws", "msd", "auto")
        for dtype in ("float32", "float64")
    }
    for suffix in (".h5", ".txt", ".MPE"):
        mi.write_result(results["trws", "float64"], folder / f"result{suffix}")
    entries = json.loads((OPENGM / "expected.json").read_text())["models"]
    pickled = {
        "named": named_network(),
        "mixed": mixed_model(),
        "functions": [mi.Potts(2, equal=0.5), mi.TruncatedLinear(0.5, 3), mi.TruncatedQuadratic(0.25, 5)],
        "results": results,
        "named result": mi.solve(named_network()),
        "opengm": {
            (entry["file"], entry["group"]): mi.read(
                f"{OPENGM / entry['file']}:{entry['group']}", weights=entry.get("weights")
            )
            for entry in entries
        },
        "opengm interface": opengm.loadGm(OPENGM / "potts.h5"),
    }
    pickled |= record_later_kinds(folder)
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickled))
    BENCH_MODEL.parent.mkdir(exist_ok=True)
    shutil.copy(folder / "named.h5", BENCH_MODEL)
    subprocess.run([sys.executable, "-m", "mapinterop", *BENCH, BENCH_MODEL, "-o", folder / "bench"], check=True)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
