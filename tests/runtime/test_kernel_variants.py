"""The list of variants is complete and has nothing to spare, and every kernel compiles for other machines."""

import itertools
import os
import re
import shutil
import struct
import subprocess

import numpy as np
import pytest

import forced
import mapinterop as mi
import structured
from _mapinterop_runtime.ahead import catalogue
from _mapinterop_runtime.compiler import compile_variant
from _mapinterop_runtime.kernels import Kernel
from _mapinterop_runtime.signatures import Group, signature_of
from _mapinterop_runtime.targets import Target
from mapinterop_solvers._auto import schedule
from mapinterop_solvers._dual import active_set
from truth import (
    BUILT_IN_SOLVERS,
    ROOT,
    RULES,
    awkward,
    chain_with_a_knot,
    components,
    family_models,
    hazards,
    near_potts_grid,
    rule_problems,
)

# The last variant has the widest vectors and all kinds of factors.
WIDEST = list({variant.kernel: variant for variant in catalogue()}.values())


def model_with(labels, tables, extra):
    """A frustrated ring with forbidden entries, which needs every part of a solver."""
    rng, model = np.random.default_rng(0), mi.FactorGraph([labels] * 6)
    model.add_factors(range(6), rng.random((6, labels)).astype(tables))
    for u in range(6):
        table = rng.random((labels, labels)) + 3 * np.eye(labels)
        table[0, 1] = np.inf
        model.add_factor((u, (u + 1) % 6), table.astype(tables))
        model.add_factor((u, (u + 2) % 6), (5 * rng.random((labels, labels))).astype(tables))
    for u in (1, 2):  # equal tables that are stored apart
        model.add_factor((u, u + 3), (np.eye(labels) * np.arange(labels)).astype(tables))
    if extra == "clique":
        model.add_factor((0, 2, 4), rng.random((labels,) * 3).astype(tables))
    elif extra == "distance":
        model.add_factor((0, 3), mi.TruncatedLinear(0.1, 3))
    return model


def test_every_solver_and_kind_of_model_calls_just_the_listed_variants(monkeypatch, tmp_path):
    called, call = set(), Kernel.__call__

    def noting(kernel, *arguments):
        called.add(kernel.symbol(Group(tuple, tuple(map(signature_of, arguments)))))
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", noting)
    precisions = ("float32", "float64")
    for labels, tables, extra in itertools.product((3, 18), precisions, (None, "clique", "distance")):
        model, earlier = model_with(labels, tables, extra), []
        for solver, dtype in itertools.product(BUILT_IN_SOLVERS, precisions):
            if solver in ("tighten", "ilp", "maxsat", "swap", "fusion", "flip", "anneal", "lns", "persistency") and (
                labels,
                dtype,
            ) != (3, tables):
                continue  # their kernels have one variant each
            options = {"dtype": dtype, "max_iterations": 8, "target_gap": 0, "tolerance": 0}
            earlier.append(mi.solve(model, solver, **options))
            if solver in RULES:
                mi.solve(model, solver, start=earlier[-1], evidence={5: 1}, **options)
                mi.solve(model, solver, start=earlier[dtype == "float32"] if earlier[1:] else None, **options)
                mi.solve(model, solver, schedule="greedy", **options)
                mi.solve(model, solver, schedule="input", **options)
        for dtype in precisions:
            mi.solve(model, "mplp", uniform=True, dtype=dtype, max_iterations=1)
    monkeypatch.setattr(active_set, "_SHORTEST_ITERATION_NS", 0)
    for dtype in precisions:
        mi.solve(chain_with_a_knot(1), "mplp++", dtype=dtype, max_iterations=20)
        mi.solve(near_potts_grid(15), "trws", dtype=dtype, max_iterations=3)
    monkeypatch.setattr(schedule, "FIRST_ROUND_NS", 2e6)
    rng, frustrated = np.random.default_rng(0), mi.FactorGraph([3] * 30)
    frustrated.add_factors(np.column_stack(np.triu_indices(30, 1)), rng.normal(size=(435, 3, 3)))
    mi.solve(frustrated, max_iterations=60)
    binary = mi.FactorGraph([2] * 60)
    binary.add_factors(np.column_stack(np.triu_indices(60, 1)), rng.normal(size=(1770, 2, 2)))
    mi.solve(binary, max_iterations=30)
    mi.solve(components.tiny_components(count=5).model)
    mi.solve(mi.generate.grid(1, 5, 3))
    mi.marginal_map(mi.generate.grid(2, 2, 2), [0])
    for seed in range(5):
        forced.CHECKS["multicut"](seed)
    with pytest.warns(mi.MapinteropWarning):
        mi.solve(awkward.own_function(40).model, "icm")
    mi.k_best(model_with(3, "float64", None), 5)
    mi.solve(chain_with_a_knot(1), "bp", evidence={0: 0})
    for dtype in precisions:
        mi.solve(model_with(3, dtype, None), "bp", dtype=dtype, reweighted="forests", max_iterations=2)
    mi.solve(rule_problems.timetable(), "ilp")
    mi.solve(rule_problems.timetable(), "lns", max_iterations=2)
    mi.solve(rule_problems.timetable(), "mplp++")
    mi.solve(rule_problems.quadratic_assignment(*rng.integers(9, size=(2, 14, 14)), as_rules=True), max_iterations=99)
    with structured.specialists_alone():
        for model in (
            structured.spin_glass(14),
            structured.planted_independent_set(),
            structured.frequencies(links=9, labels=20),
        ):
            mi.solve(model, max_iterations=12)
    with structured.combilp_at_any_size():
        mi.solve(structured.image(7, 3, 0), max_iterations=500)
    mi.solve(structured.image(3, 3, 0), "trws", schedule="breadth-first")
    mi.solve(structured.planted_independent_set(groups=8, size=5), "ilp")
    mi.solve(hazards.signed_grid(side=48), "multicut", until="moves")
    mi.solve(family_models.communities()[0], "multicut", until="moves")
    mi.write(mi.generate.pose(20), tmp_path / "m.uai")
    mi.read(tmp_path / "m.uai")
    assert called == {variant.symbol for variant in catalogue()}


def test_the_list_has_every_kernel_of_the_source():
    sources = [
        path for root in ("mapinterop", "converters", "plugins", "runtime") for path in (ROOT / root).rglob("*.py")
    ]
    names = [
        name for path in sources for name in re.findall(r"@(?:stored|streaming)_kernel\ndef (\w+)", path.read_text())
    ]
    assert sorted(names) == sorted(variant.kernel.__name__ for variant in WIDEST)


def machine_of(code):
    """The file's format, and its number for the architecture."""
    is_elf = code.startswith(b"\x7fELF")
    return code[:4], struct.unpack_from("<H", code, 18)[0] if is_elf else struct.unpack_from("<I", code, 4)[0]


# The rules for factors differ in a few lines, so one of them is enough at its widest.
NARROWEST = {variant.kernel: variant for variant in reversed(catalogue())}
PORTED = [
    NARROWEST[v.kernel] if v.kernel.title in ("mplp.iterate", "soft.iterate", "uniform.iterate") else v for v in WIDEST
]


OTHER_SYSTEMS = {
    Target("linux", "aarch64"): (b"\x7fELF", 183),
    Target("darwin", "aarch64"): (b"\xcf\xfa\xed\xfe", 0x0100000C),
    Target("win32", "x86-64-v3"): (b"\x7fELF", 62),
}


# This takes as long as the build itself, so a sample must do unless every kernel is asked for, as in `.ci/run`.
SAMPLED = PORTED if os.environ.get("MAPINTEROP_PORT_EVERY_KERNEL") else PORTED[::7]


@pytest.mark.parametrize(
    ("variant", "target"),
    [pytest.param(v, target, id=v.kernel.title) for v, target in zip(SAMPLED, itertools.cycle(OTHER_SYSTEMS))],
)
def test_compiles_for_other_systems(variant, target):
    """The kernels take turns at the systems. A release compiles every variant for all of them."""
    (code,) = compile_variant(variant.kernel, variant.signature, [target])
    assert machine_of(code) == OTHER_SYSTEMS[target]
    assert variant.symbol.encode() in code


@pytest.mark.skipif(not shutil.which("x86_64-linux-gnu-objdump"), reason="needs objdump for x86-64")
def test_each_level_uses_its_own_registers_and_no_wider(tmp_path):
    variant = next(variant for variant in WIDEST if variant.kernel.title == "rounding.round_in_order")
    levels = [Target("linux", f"x86-64-v{level}") for level in (2, 3, 4)]
    widest = []
    for code in compile_variant(variant.kernel, variant.signature, levels):
        (tmp_path / "k.o").write_bytes(code)
        listing = subprocess.check_output(["x86_64-linux-gnu-objdump", "-d", tmp_path / "k.o"], text=True)
        widest.append(max(re.findall("%([xyz])mm", listing)))
    assert widest == ["x", "y", "z"]
