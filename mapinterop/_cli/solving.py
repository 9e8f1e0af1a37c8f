"""The commands `solve` and `plugins`."""

from __future__ import annotations

import inspect
import json
import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import click

import mapinterop as mi
from mapinterop._cli.options import given, json_option, model_argument, refuse_to_overwrite
from mapinterop._cli.reporting import note, progress_display, show
from mapinterop._io import naming, prepare_write
from mapinterop._registry import check_options
from mapinterop._solver import DEFAULT_TOLERANCE

_LABELS_SHOWN = 40


@click.command()
@model_argument
@click.option("-s", "--solver", default="auto", show_default=True, metavar="NAME", help="See `mapinterop plugins`.")
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="An option of the solver's own.")
@click.option("--evidence", "observations", multiple=True, metavar="FILE|VAR=STATE,...", help="Observed labels.")
@click.option("--dialect", type=click.Choice(["flat", "counted"]), help="The evidence file's.  [default: detected]")
@click.option("--sample", type=click.IntRange(0), help="Which of the evidence file's samples to use.")
@click.option("--start", metavar="FILE", help="A result file with a labeling to improve on.")
@click.option("--threads", type=click.IntRange(1), help="[default: all cores]")
@click.option("--device", default="cpu", show_default=True, metavar="cpu|cuda")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), help="Precision of the kernels.  [default: chosen]")
@click.option("--time-limit", type=click.FloatRange(0), metavar="SECONDS", help="Reading and compiling do not count.")
@click.option("--max-iterations", type=click.IntRange(0))
@click.option(
    "--tolerance",
    type=click.FloatRange(0),
    default=DEFAULT_TOLERANCE,
    show_default=True,
    help="Stop when the bound's relative gain per iteration is less; 0 never does.",
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("-o", "--output", metavar="FILE", help="Write the result: .MPE for UAI, .h5 or .txt for OpenGM.")
@json_option
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
def solve(
    source: str,
    load: Callable[[], mi.FactorGraph],
    solver: str,
    options: tuple[str, ...],
    observations: tuple[str, ...],
    dialect: str | None,
    sample: int | None,
    start: str | None,
    output: str | None,
    as_json: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Find a labeling of low energy, and a bound on the least. Ctrl-C gives the best so far."""
    own_options = dict(map(_parse_option, options))
    check_options(mi.solvers[solver], own_options, f"solver {solver}")
    files = [text for text in observations if "=" not in text or os.path.isfile(text)]
    if not files and given(dialect=dialect, sample=sample):
        raise mi.OptionError("--dialect and --sample describe an evidence file; name it with --evidence")
    if output is not None:
        refuse_to_overwrite(output, source, *files)
    write = None if output is None else prepare_write(output, "result", None, {})

    model = load()
    evidence = _evidence(model, observations, files, given(dialect=dialect, sample=sample)) or None
    labeling = None if start is None else mi.read_labeling(start, model)
    with nullcontext() if quiet else progress_display(settings["max_iterations"]) as callback:
        result = mi.solve(
            model, solver, evidence=evidence, start=labeling, callback=callback, **settings, **own_options
        )

    if result.status == "infeasible":
        note("Every labeling is forbidden" + (" under this evidence." if evidence else "."))
    elif math.isinf(result.energy):
        note("No labeling of finite energy was found, though one may exist.")
    # Printed first, so that a file that cannot be written does not cost the answer.
    facts = _facts(result, as_json)
    if model.variable_names is not None or model.state_names is not None:
        facts["assignment"] = {str(variable): str(state) for variable, state in result.assignment.items()}
    show(facts, as_json)
    if write is not None:
        write(result)


def _evidence(
    model: mi.FactorGraph, texts: tuple[str, ...], files: list[str], options: dict[str, Any]
) -> dict[Any, Any]:
    """Files go by numbers, and VAR=STATE by names or else numbers. The result has names where the model does."""
    variables, numbered = model.variable_names, mi.FactorGraph(model.label_counts)
    pairs: list[tuple[int, int]] = []
    for text in texts:
        if text in files:
            found = mi.read_evidence(text, **options)
            with naming(text):
                pairs += numbered.indexed(found).items()
            continue
        for name, _, state in (pair.partition("=") for pair in text.split(",")):
            variable = model.variable_index(_meant(name.strip(), variables))
            pairs.append(
                (
                    variable,
                    model.label_index(
                        variable, _meant(state.strip(), model.state_names and model.state_names[variable])
                    ),
                )
            )
    if len(set(pairs)) > len(dict(pairs)):
        raise mi.ModelError("the evidence gives one variable two labels; keep one")
    return {
        variables[v] if variables else v: model.state_names[v][label] if model.state_names else label
        for v, label in pairs
    }


def _meant(text: str, names: tuple[Any, ...] | None) -> Any:
    return next((name for name in names or () if str(name) == text), int(text) if text.isdecimal() else text)


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise mi.OptionError(f"--option {text} lacks a value; write it as in --option schedule=input")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def _facts(result: mi.Result, whole: bool) -> dict[str, Any]:
    labeling = result.labeling.tolist()
    if not whole and len(labeling) > _LABELS_SHOWN:
        labeling = [*labeling[:_LABELS_SHOWN], f"... (-o or --json gives all {len(labeling):,})"]
    return {
        "status": str(result.status),
        "energy": result.energy,
        "bound": result.bound,
        "gap": result.gap,
        "solver": result.solver,
        "iterations": result.iterations,
        "seconds": round(result.seconds, 6 if whole else 3),
        "setup_seconds": round(result.setup_seconds, 6 if whole else 3),
        "labeling": labeling,
    }


@click.command()
@json_option
def plugins(as_json: bool) -> None:
    """List the formats and solvers, and why any cannot be used."""
    listing = {
        "formats": {name: _describe(mi.formats, name) for name in mi.formats},
        "solvers": {name: _describe(mi.solvers, name) for name in mi.solvers},
    }
    if as_json:
        show(listing, as_json)
        return
    for heading, entries in listing.items():
        click.echo(heading)
        for name, entry in entries.items():
            click.echo(
                f"  {name:10} {entry['description'] if entry['available'] else 'unavailable: ' + entry['reason']}"
            )
    devices = {pair for entry in listing["solvers"].values() if entry["available"] for pair in entry["devices"].items()}
    click.echo("\n".join(["devices", *(f"  {device}: {state}" for device, state in sorted(devices))]))


def _describe(registry: Any, name: str) -> dict[str, Any]:
    try:
        plugin = registry[name]
    except mi.OptionError as error:
        return {"available": False, "reason": str(error)}
    entry = {"available": True, "description": inspect.cleandoc(plugin.__doc__ or "").partition("\n")[0]}
    if registry is mi.solvers:
        reasons = {device: plugin.why_unavailable(device) for device in plugin.devices}
        entry["devices"] = {device: reason or "available" for device, reason in reasons.items()}
        if all(reasons.values()):
            entry.update(available=False, reason="; ".join(reasons.values()))
    return entry
