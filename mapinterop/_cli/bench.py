"""The command `bench`."""

from __future__ import annotations

import glob
import importlib.util
import os
from pathlib import Path
from typing import Any

import click

import mapinterop as mi
from _mapinterop_runtime.cores import available_cores
from mapinterop._bench import report
from mapinterop._bench.jobs import Job
from mapinterop._bench.methods import method_named, spelling_of
from mapinterop._bench.page import write_page
from mapinterop._bench.schedulers import run_here, run_on_cluster
from mapinterop._bench.store import Store
from mapinterop._cli.options import CONVENTIONS, format_options, given, parsed_options
from mapinterop._cli.reporting import note
from mapinterop._io import file_of, has_suffix_of


@click.command()
@click.argument("places", metavar="MODELS...", nargs=-1, required=True)
@click.option(
    "-s",
    "--solver",
    "--solvers",
    "solvers",
    multiple=True,
    default=["auto"],
    metavar="A,B,...",
    show_default=True,
    help="Solvers, or algorithms of opengm_min_sum with any of their flags.",
)
@click.option(
    "-o",
    "--output",
    default="bench-results",
    show_default=True,
    metavar="FOLDER",
    help="Runs found here are not done again.",
)
@click.option(
    "--time-limit", type=click.FloatRange(0), default=10.0, show_default=True, metavar="SECONDS", help="Per run."
)
@click.option("--max-iterations", type=click.IntRange(0))
@click.option("--threads", type=click.IntRange(1), help="Per run.  [default: the cores, divided among the jobs]")
@click.option("--device", metavar="NAME")
@click.option("--seed", type=click.IntRange(0))
@click.option("--values", type=CONVENTIONS, help="What the entries of UAI and .fg models are.")
@format_options
@click.option(
    "--opengm",
    "outside",
    multiple=True,
    metavar="NAME=FOLDER",
    help="Compare with OpenGM's result files, named like the models.",
)
@click.option(
    "-j", "--jobs", type=click.IntRange(1), default=1, show_default=True, help="Runs at once on this machine."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, whose workers must see the same files.")
@click.option(
    "--grace",
    type=click.FloatRange(0),
    default=30.0,
    show_default=True,
    metavar="SECONDS",
    help="Past the limit, for reading and ending; then a run is killed.",
)
@click.option("--retry-failed", is_flag=True, help="Do again the runs that gave no answer.")
def bench(
    places: tuple[str, ...],
    solvers: tuple[str, ...],
    output: str,
    values: str | None,
    reading: tuple[str, ...],
    outside: tuple[str, ...],
    jobs: int,
    scheduler: str | None,
    grace: float,
    retry_failed: bool,
    **options: Any,
) -> None:
    """Run solvers on MODELS (files, folders or patterns) and compare them. The same command resumes."""
    names = list(dict.fromkeys(spelling_of(name) for listed in solvers for name in listed.split(",") if name.strip()))
    for name in names:
        method_named(name)
    folders = _outside_folders(outside, names)
    models = _find_models(places, [Path(output).resolve() / "runs", *folders.values()])
    settings = given(**options)
    read_options = parsed_options("--format-option", reading) | given(values=values)
    all_jobs = [Job(model, name, settings, read_options, grace) for model in models for name in names]
    all_jobs += [
        Job(model, name, settings, read_options, grace, str(found))
        for name, folder in folders.items()
        for model in models
        if (found := _result_for(model, folder))
    ]
    unmatched = sorted(folders.keys() - {job.solver for job in all_jobs})
    if unmatched:
        name = unmatched[0]
        raise mi.OptionError(f"{folders[name]} has no result file for {name}; name each like its model, as in MODEL.h5")

    store = Store(Path(output))
    root = os.path.commonpath([file_of(model).parent for model in models])
    waiting = [job for job in all_jobs if (row := store.row(job)) is None or (retry_failed and "energy" not in row)]
    done = len(all_jobs) - len(waiting)
    note(f"{len(all_jobs)} runs, of which {done} are done already")
    if scheduler and waiting:
        outcomes = run_on_cluster(waiting, scheduler)
    else:
        outcomes = run_here(waiting, jobs, max(1, available_cores() // jobs))
    for count, (job, outcome) in enumerate(outcomes, done + 1):
        store.save(job, outcome)
        said = (
            f"{os.path.relpath(job.model, root)} {job.solver}: {outcome.row['status']} {outcome.row.get('message', '')}"
        )
        note(f"[{count}/{len(all_jobs)}] {report.cell(said).rstrip()}")
    _report(
        [{"model": os.path.relpath(j.model, root), "solver": j.solver, **(store.row(j) or {})} for j in all_jobs],
        store.folder,
    )


def _report(runs: list[report.Row], folder: Path) -> None:
    """Print the summary, and write the tables and the page into the folder."""
    summary = report.summary(runs)
    click.echo(report.as_text(summary, report.SUMMARY_COLUMNS))
    report.write_csv(summary, report.SUMMARY_COLUMNS, folder / "summary.csv")
    report.write_csv(runs, report.RUN_COLUMNS, folder / "runs.csv")
    if importlib.util.find_spec("matplotlib"):
        write_page(runs, folder / "report.html")
        note(f"wrote summary.csv, runs.csv and report.html in {folder}")
    else:
        note(f"wrote summary.csv and runs.csv in {folder}; report.html needs the extra [plot]")


def _outside_folders(outside: tuple[str, ...], solvers: list[str]) -> dict[str, Path]:
    """Parse each --opengm NAME=FOLDER."""
    folders = {}
    for text in outside:
        name, _, folder = text.partition("=")
        if not name or not os.path.isdir(folder) or name.lower() in solvers:
            raise mi.OptionError(f"--opengm {text}: give a name that no solver of this bench has, '=', and a folder")
        folders[name] = Path(folder).resolve()
    return folders


def _find_models(places: tuple[str, ...], skipped: list[Path]) -> list[str]:
    """List the model files that these files, folders and patterns name, except within the `skipped` folders."""
    models: list[str] = []
    for place in places:
        found = []
        names = [place] if file_of(place).exists() else sorted(glob.glob(place, recursive=True))
        for name in names:
            path = Path(os.path.abspath(name))
            if path.is_dir() or name != place:
                inside = sorted(path.rglob("*")) if path.is_dir() else [path]
                files = (file for file in inside if file.is_file() and has_suffix_of(file, "model"))
                found += [str(file) for file in files if not any(map(file.resolve().is_relative_to, skipped))]
            else:
                found.append(str(path))
        if not found:
            raise mi.OptionError(
                f"{place}: no model file is there; give files, folders, or a pattern such as 'models/*.h5'"
            )
        models += found
    return list(dict.fromkeys(models))


def _result_for(model: str, folder: Path) -> Path | None:
    """Find a model's result file in a folder. Its name is the model's, less any number of suffixes."""
    stem = file_of(model).name
    while stem:
        for path in (folder / f"{stem}.h5", folder / f"{stem}.txt"):
            if path.is_file():
                return path
        stem = stem.rpartition(".")[0]
    return None
