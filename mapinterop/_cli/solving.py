"""The command `solve`."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import click

import mapinterop as mi
from mapinterop._cli.evidence import evidence_for, files_among
from mapinterop._cli.options import given, json_option, models_argument, refuse_to_overwrite
from mapinterop._cli.reporting import as_one_line, hidden_progress, note, progress_display, show
from mapinterop._files import without_compression
from mapinterop._io import file_of, prepare_write
from mapinterop._registry import check_options
from mapinterop._solver import DEFAULT_TOLERANCE

_LABELS_SHOWN = 40


@click.command()
@models_argument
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
    sources: tuple[str, ...],
    load: Callable[[str], mi.FactorGraph],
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
    """Find a labeling of low energy, and a bound on the least. Ctrl-C gives the best so far.

    Several models get a line or a JSON object each, and limits hold for each. In the names after -o, --evidence and
    --start, {name} stands for the model's file name without .gz, .bz2 or .xz, and {folder} for its folder.
    """
    own_options, evidence_options = dict(map(_parse_option, options)), given(dialect=dialect, sample=sample)
    check_options(mi.solvers[solver], own_options, f"solver {solver}")
    tasks = [_Task.for_model(source, observations, start, output) for source in sources]
    if evidence_options and not files_among(tasks[0].observations):
        raise mi.OptionError("--dialect and --sample describe an evidence file; name it with --evidence")
    _check_outputs(tasks)
    is_batch = len(tasks) > 1

    def run(task: _Task) -> mi.Result:
        write = None if task.output is None else prepare_write(task.output, "result", None, {})
        model = load(task.source)
        evidence = evidence_for(model, task.observations, evidence_options) or None
        labeling = None if task.start is None else mi.read_labeling(task.start, model)
        with nullcontext() if quiet else progress_display(settings["max_iterations"]) as callback:
            result = mi.solve(
                model, solver, evidence=evidence, start=labeling, callback=callback, **settings, **own_options
            )
        # Printed first, so that a file that cannot be written does not cost the answer.
        if is_batch:
            _show_row(task.source, max(map(len, sources)), model, result, as_json)
        else:
            _show_alone(model, result, as_json, bool(evidence))
        if write is not None:
            write(result)
        return result

    with hidden_progress(quiet):
        if is_batch:
            _run_all(run, tasks)
        else:
            run(tasks[0])


class _Task(NamedTuple):
    """A model's file, and the files that go with it."""

    source: str
    observations: list[str]
    start: str | None
    output: str | None

    @classmethod
    def for_model(cls, source: str, observations: tuple[str, ...], start: str | None, output: str | None) -> _Task:
        path = file_of(source)
        parts = {"{name}": without_compression(path).name, "{folder}": str(path.parent)}

        def filled(text: str) -> str:
            return text if os.path.isfile(text) else re.sub("{name}|{folder}", lambda found: parts[found[0]], text)

        return cls(source, list(map(filled, observations)), start and filled(start), output and filled(output))


def _check_outputs(tasks: list[_Task]) -> None:
    """Before any work: no result may replace an input, or another result."""
    writers: dict[str, str] = {}
    for task in tasks:
        if task.output is not None:
            place = os.path.normcase(os.path.realpath(task.output))
            if place in writers:
                raise mi.OptionError(
                    f"{task.output}: the results of {writers[place]} and {task.source} would both go there; "
                    "give each its own, as in -o '{folder}/{name}.MPE'"
                )
            writers[place] = task.source
    if writers:
        inputs = [name for task in tasks for name in (task.source, *files_among(task.observations))]
        refuse_to_overwrite([task.output for task in tasks if task.output], inputs)


def _run_all(run: Callable[[_Task], mi.Result], tasks: list[_Task]) -> None:
    """A bad file costs one line, and the status 1 at the end. Ctrl-C ends the whole list."""
    failed = False
    for done, task in enumerate(tasks, 1):
        try:
            with as_one_line():
                is_interrupted = run(task).status == "interrupted"
        except click.ClickException as error:
            place = "" if error.message.startswith(f"{task.source}:") else f"{task.source}: "
            note(f"Error: {place}{error.message}")
            failed, is_interrupted = True, False
        if is_interrupted and done < len(tasks):
            raise click.ClickException(f"interrupted; the last {len(tasks) - done} models were not solved")
    if failed:
        raise click.exceptions.Exit(1)


def _show_alone(model: mi.FactorGraph, result: mi.Result, as_json: bool, has_evidence: bool) -> None:
    if result.status == "infeasible":
        note("Every labeling is forbidden" + (" under this evidence." if has_evidence else "."))
    elif math.isinf(result.energy):
        note("No labeling of finite energy was found, though one may exist.")
    show(_facts(model, result, as_json), as_json)


def _show_row(source: str, width: int, model: mi.FactorGraph, result: mi.Result, as_json: bool) -> None:
    if as_json:
        show({"model": source, **_facts(model, result, as_json)}, as_json)
    else:
        click.echo(
            f"{click.format_filename(source):{width}}  {result.status:15}  energy {result.energy:<18.12g}  "
            f"bound {result.bound:<18.12g}  seconds {result.seconds:.3f}"
        )


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise mi.OptionError(f"--option {text} lacks a value; write it as in --option schedule=input")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def _facts(model: mi.FactorGraph, result: mi.Result, whole: bool) -> dict[str, Any]:
    labeling = result.labeling.tolist()
    if not whole and len(labeling) > _LABELS_SHOWN:
        labeling = [*labeling[:_LABELS_SHOWN], f"... (-o or --json gives all {len(labeling):,})"]
    facts = {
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
    if model.variable_names is not None or model.state_names is not None:
        facts["assignment"] = {str(variable): str(state) for variable, state in result.assignment.items()}
    return facts
