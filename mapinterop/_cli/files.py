"""Commands that work on model files without solving them."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from mapinterop import FactorGraph, OptionError, Rule, read_labeling
from mapinterop import generate as generators
from mapinterop._arrays import Kind
from mapinterop._checks import checked_labeling
from mapinterop._cli.options import (
    CONVENTIONS,
    given,
    json_option,
    model_argument,
    output_options,
    parsed_options,
    refuse_to_overwrite,
)
from mapinterop._cli.reporting import note, show, status
from mapinterop._io import group_of, naming, prepare_write

_USUAL_GROUP = "gm"
_KIND_NAMES = ("float64 table", "float32 table", "Potts", "linear", "quadratic", "other formula")


@click.command()
@model_argument
@click.argument("target", metavar="OUTPUT")
@click.option("--output-format", metavar="NAME", help="[default: by OUTPUT's suffix]")
@click.option("--output-values", type=CONVENTIONS, help="What to write in UAI or .fg.  [default: by suffix]")
@click.option("--kind", type=click.Choice(["markov", "bayes"], case_sensitive=False), help="A UAI file's header.")
@click.option("--digits", type=click.IntRange(0, 18), help="Decimals in WCSP, CFN or WCNF.  [default: as needed, to 9]")
@output_options
def convert(
    source: str,
    load: Callable[[str], FactorGraph],
    target: str,
    output_format: str | None,
    output_values: str | None,
    writing: tuple[str, ...],
    **options: Any,
) -> None:
    """Convert MODEL to the format that OUTPUT's suffix names.

    Suffixes: .h5 (or FILE.h5:GROUP) for OpenGM; .uai and .LG for UAI; .bif, .xmlbif, .net, .dsc and .xdsl for
    Bayesian networks; .fg for libDAI; .wcsp and .cfn for toulbar2. All but .h5 may have .gz, .bz2 or .xz after
    them.
    """
    options = parsed_options("--output-option", writing) | given(values=output_values, **options)
    # Writing one group of an HDF5 file leaves the others as they are.
    if (group_of(target) or options.get("group")) in (None, group_of(source) or _USUAL_GROUP):
        refuse_to_overwrite([target], [source])
    _save(lambda: load(source), target, prepare_write(target, "model", output_format, options))


@click.command()
@click.argument("family", type=click.Choice(generators.__all__))
@click.argument("target", metavar="OUTPUT")
@click.option("--variables", type=click.IntRange(1), help="For pose (200) and protein (300).")
@click.option("--labels", type=click.IntRange(2), help="For pose (13), grid (8), and at most for protein (81).")
@click.option("--density", type=click.FloatRange(0, 1), help="For pose: the fraction of pairs that have a factor (1).")
@click.option("--height", type=click.IntRange(1), help="For grid (100).")
@click.option("--width", type=click.IntRange(1), help="For grid (100).")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), help="Of the tables (float32).")
@click.option("--seed", type=click.IntRange(0), help="(0)")
def generate(family: str, target: str, **options: Any) -> None:
    """Write a synthetic model: dense pose estimation, protein side chains, or an image grid."""
    generator = getattr(generators, family)
    options = given(**options)
    known = inspect.signature(generator).parameters
    unknown = sorted(options.keys() - known.keys())
    if unknown:
        raise OptionError(f"{family} has no --{unknown[0]}; it takes --{', --'.join(known)}")
    _save(lambda: generator(**options), target, prepare_write(target, "model", None, {}))


def _save(make: Callable[[], FactorGraph], target: str, write: Callable[[FactorGraph], None]) -> None:
    model = make()
    with status(f"writing {target}"):
        write(model)
    note(f"wrote {target}: {model.num_variables:,} variables, {model.num_factors:,} factors")


@click.command()
@model_argument
@json_option
def info(source: str, load: Callable[[str], FactorGraph], as_json: bool) -> None:
    """Describe MODEL."""
    model = load(source)
    arrays = model.arrays
    counts = model.label_counts
    orders = np.bincount(np.diff(arrays.scope_at)).tolist()
    functions = {
        name: len(np.unique(arrays.function_at[arrays.kinds == kind])) for kind, name in enumerate(_KIND_NAMES)
    }
    for at in np.unique(arrays.function_at[arrays.kinds == Kind.CUSTOM]).tolist():
        if isinstance(arrays.custom[at], Rule):
            name = type(arrays.custom[at]).__name__
            functions[name] = functions.get(name, 0) + 1
            functions[_KIND_NAMES[Kind.CUSTOM]] -= 1
    forbidden = 0
    for kind in (Kind.TABLE, Kind.TABLE32):
        factors = np.flatnonzero(arrays.kinds == kind)
        firsts = np.sort(np.unique(arrays.function_at[factors], return_index=True)[1])
        forbidden += sum(int(np.isinf(arrays.tables(batch)).sum()) for batch in arrays.batches(factors[firsts]))
    facts = {
        "variables": model.num_variables,
        "min_labels": int(counts.min()) if len(counts) else 0,
        "max_labels": int(counts.max(initial=0)),
        "factors": model.num_factors,
        "max_order": model.max_order,
        "factors_by_order": {order: count for order, count in enumerate(orders) if count},
        "functions": {name: count for name, count in functions.items() if count},
        "forbidden_table_entries": forbidden,
        "bayesian": model.children is not None,
        "named": model.variable_names is not None or model.state_names is not None,
    }
    if model.energy_limit < np.inf:
        facts["energy_limit"] = model.energy_limit
    show(facts, as_json)


@click.command()
@model_argument
@click.argument("labeling", nargs=-1, required=True)
@json_option
def evaluate(source: str, load: Callable[[str], FactorGraph], labeling: tuple[str, ...], as_json: bool) -> None:
    """Print the energy of LABELING, a result file or labels such as 0,2,1; and any factors that it breaks."""
    model = load(source)
    text = " ".join(labeling)
    if re.fullmatch(r"[\s,]*(\d{1,18}([\s,]+|$))+", text) and not os.path.isfile(text):
        with naming(source):
            labels = checked_labeling([int(word) for word in re.findall(r"\d+", text)], model.label_counts)
    else:
        labels = read_labeling(text, model)
    facts: dict[str, object] = {"energy": model.energy(labels)}
    if broken := model.violations(labels):
        facts["broken_factors"] = broken
    show(facts, as_json)
