"""The command `solve`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import click

import mapinterop as mi
from mapinterop._cli.answers import show_alone, show_row, show_statistics
from mapinterop._cli.evidence import evidence_for, files_among, query_for
from mapinterop._cli.options import (
    given,
    json_option,
    models_argument,
    output_options,
    parsed_options,
    refuse_to_overwrite,
)
from mapinterop._cli.reporting import as_one_line, hidden_progress, note, progress_display
from mapinterop._files import without_compression
from mapinterop._io import file_of, prepare_write
from mapinterop._registry import check_options
from mapinterop._solver import DEFAULT_TOLERANCE


@click.command()
@models_argument
@click.option("-s", "--solver", default="auto", show_default=True, metavar="NAME", help="See `mapinterop plugins`.")
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="An option of the solver's own.")
@click.option("--evidence", "observations", multiple=True, metavar="FILE|VAR=STATE,...", help="Observed labels.")
@click.option("--dialect", type=click.Choice(["flat", "counted"]), help="The evidence file's.  [default: detected]")
@click.option("--sample", type=click.IntRange(0), help="Which of the evidence file's samples to use.")
@click.option("--query", metavar="FILE|VAR,...", help="Marginal MAP: the best labels of these, summed over the others.")
@click.option("--memory", type=click.FloatRange(1), metavar="BYTES", help="For the sums of --query.  [default: 2^30]")
@click.option("-k", "--best", type=click.IntRange(1), metavar="K", help="List the K best labelings, in order.")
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
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Write the result: .MPE or .MMAP for UAI, .h5 or .txt for OpenGM, or .maxsat.",
)
@output_options
@json_option
@click.option("-v", "--verbose", is_flag=True, help="Log a line for each event, and show where the time went.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
def solve(
    sources: tuple[str, ...],
    load: Callable[[str], mi.FactorGraph],
    solver: str,
    options: tuple[str, ...],
    observations: tuple[str, ...],
    dialect: str | None,
    sample: int | None,
    query: str | None,
    memory: float | None,
    best: int | None,
    start: str | None,
    output: str | None,
    writing: tuple[str, ...],
    as_json: bool,
    verbose: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Find a labeling of low energy, and a bound on the least. Ctrl-C gives the best so far.

    Several models get a line or a JSON object each, and limits hold for each. In the names after -o, --evidence,
    --query and --start, {name} stands for the model's file name without .gz, .bz2 or .xz, and {folder} for its folder.
    """
    own_options = parsed_options("--option", options)
    evidence_options = given(dialect=dialect, sample=sample)
    if best is not None:
        if solver.lower() not in ("auto", "kbest") or query is not None:
            raise mi.OptionError("--best has a solver of its own, and ranks whole labelings; drop --solver and --query")
        solver = "kbest"
        own_options["k"] = best
    if (memory is not None and query is None) or (query is not None and start is not None):
        raise mi.OptionError("--memory needs --query, and --start does not go with it; drop one")
    check_options(mi.solvers[solver], own_options, f"solver {solver}")
    tasks = [_Task.for_model(source, observations, query, start, output) for source in sources]
    if evidence_options and not files_among(tasks[0].observations):
        raise mi.OptionError("--dialect and --sample describe an evidence file; name it with --evidence")
    _check_outputs(tasks)
    write_options = parsed_options("--output-option", writing)
    if write_options and output is None:
        raise mi.OptionError("--output-option describes the result's file; name that with -o")
    is_batch = len(tasks) > 1

    def run(task: _Task) -> mi.Result:
        write = None if task.output is None else prepare_write(task.output, "result", None, write_options)
        model = load(task.source)
        evidence = evidence_for(model, task.observations, evidence_options) or None
        labeling = None if task.start is None else mi.read_labeling(task.start, model)
        with nullcontext() if quiet or verbose else progress_display(settings["max_iterations"]) as callback:
            keywords = {
                "evidence": evidence,
                "callback": callback,
                "verbose": verbose or None,
                **settings,
                **own_options,
            }
            if task.query is None:
                result = mi.solve(model, solver, start=labeling, **keywords)
            else:
                result = mi.marginal_map(model, query_for(model, task.query), solver, **keywords | given(memory=memory))
        if verbose:
            show_statistics(result)
        # Printed first, so that a file that cannot be written does not cost the answer.
        if is_batch:
            show_row(task.source, max(map(len, sources)), model, result, as_json)
        else:
            show_alone(model, result, as_json, bool(evidence))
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
    query: str | None
    start: str | None
    output: str | None

    @classmethod
    def for_model(cls, source: str, observations: tuple[str, ...], *names: str | None) -> _Task:
        """Fill a model's {name} and {folder} into the names of its other files."""
        path = file_of(source)
        parts = {"{name}": without_compression(path).name, "{folder}": str(path.parent)}

        def filled(text: str) -> str:
            return text if os.path.isfile(text) else re.sub("{name}|{folder}", lambda found: parts[found[0]], text)

        return cls(source, list(map(filled, observations)), *(name and filled(name) for name in names))


def _check_outputs(tasks: list[_Task]) -> None:
    """Check before any work that no result would replace an input, or another result."""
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
        inputs = [
            name for task in tasks for name in (task.source, task.query or "", *files_among(task.observations)) if name
        ]
        refuse_to_overwrite([task.output for task in tasks if task.output], inputs)


def _run_all(run: Callable[[_Task], mi.Result], tasks: list[_Task]) -> None:
    """Solve the models in turn. A bad file costs one line, and the status 1 at the end. Ctrl-C ends the list."""
    failed = False
    for done, task in enumerate(tasks, 1):
        try:
            with as_one_line():
                is_interrupted = run(task).status == "interrupted"
        except click.ClickException as error:
            place = "" if error.message.startswith(f"{task.source}:") else f"{task.source}: "
            note(f"Error: {place}{error.message}")
            failed = True
            is_interrupted = False
        if is_interrupted and done < len(tasks):
            raise click.ClickException(f"interrupted; the last {len(tasks) - done} models were not solved")
    if failed:
        raise click.exceptions.Exit(1)
