"""`opengm_min_sum`, `uai2opengm` and `opengm2uai`."""

from __future__ import annotations

import math
import os
import shutil
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import mapinterop as mi
from _mapinterop_runtime.process import short_lived
from mapinterop.plugin import Array, atomic_path, read_bytes
from mapinterop_opengm._commands.callers import algorithm_names, caller_for, start_for
from mapinterop_opengm._commands.flags import REQUIRED, Arguments, Flag, warn
from mapinterop_opengm._commands.model_info import model_info
from mapinterop_opengm._hdf5 import is_hdf5
from mapinterop_opengm._protocol import Protocol
from mapinterop_opengm._results import HDF5_SUFFIXES, write_vectors

_HELP, _ALGORITHM = Flag("help", bool, short="h"), Flag("algorithm", str, short="a")
_MODEL = Flag("model", str, REQUIRED, "m")
_ACTIONS = [Flag("modelinfo", bool), Flag("evaluate", str, short="e")]
_PROTOCOL = [
    Flag("verbose", bool, short="v"),
    Flag("protocolate", int, 0, "p", least=0),
    Flag("timeout", float, math.inf, least=0),
    Flag("gaplimit", float, 0.0, least=0),
    Flag("memlogging", ("0", "1", "2"), "1"),
]
_MACHINE = [Flag("threads", int, least=0), Flag("device", str)]
_OUTPUT = Flag("outputfile", str, "opengm_result.h5", "o")


def _program(body: Callable[[list[str]], None]) -> Callable[[list[str] | None], int]:
    def main(words: list[str] | None = None) -> int:
        # Without words, this is the installed program, and the process ends with it.
        with warnings.catch_warnings(), short_lived() if words is None else nullcontext():
            warnings.simplefilter("default", mi.MapinteropWarning)
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            try:
                body(sys.argv[1:] if words is None else words)
            except (mi.MapinteropError, OSError, MemoryError) as error:
                place = (
                    f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
                )
                print(f"Error: {place}", file=sys.stderr)
                return 1
            except KeyboardInterrupt:
                return 130
        return 0

    return main


@_program
def min_sum(words: list[str]) -> None:
    if not words:
        raise mi.OptionError('At least one input argument required\ntry "-h" for help')
    arguments = Arguments(words)
    wants_help, algorithm = arguments.take(_HELP, _ALGORITHM).values()
    if wants_help:
        flags = [
            _MODEL,
            _ALGORITHM,
            _OUTPUT,
            *_ACTIONS,
            *_PROTOCOL,
            *_MACHINE,
            *(caller_for(algorithm).flags if algorithm else []),
        ]
        print(
            "Usage: opengm_min_sum -m FILE:GROUP -a ALGORITHM [flags]", *(flag.describe() for flag in flags), sep="\n"
        )
        print(f"Algorithms: {', '.join(algorithm_names())}; -h with -a lists an algorithm's own flags.")
        return
    path, model = _load(arguments.take(_MODEL)["model"])
    wants_info, labeling = arguments.take(*_ACTIONS).values()
    if wants_info or labeling:
        arguments.warn_of_the_rest()
        print(model_info(model) if wants_info else f"result: {model.energy(_labeling(labeling, model)):e}")
    elif algorithm is None:
        raise mi.OptionError(
            f'Argument "algorithm" not set, but required. Possible are: {"; ".join(algorithm_names())}'
        )
    else:
        _solve(arguments, algorithm, model, path)


def _load(location: str) -> tuple[str, mi.FactorGraph]:
    path, _, group = (location, "", "") if os.path.isfile(location) else location.rpartition(":")
    if not group or not path:
        path, group = path or location, "gm"
        print('warning: no dataset specified\nwarning: using default dataset "gm"')
        warn('using default dataset "gm"')
    print(f"loading model: {path}\nusing dataset: {group}")
    is_uai = not is_hdf5(Path(path)) and mi.formats["uai"]().recognises(read_bytes(Path(path), 4096))
    return path, mi.read(path) if is_uai else mi.read(path, format="opengm", group=group)


def _labeling(location: str, model: mi.FactorGraph) -> Array:
    return mi.read_labeling(location, model, format="opengm")


def _solve(arguments: Arguments, name: str, model: mi.FactorGraph, model_path: str) -> None:
    caller = caller_for(name)
    verbose, period, timeout, gap_limit, memory = arguments.take(*_PROTOCOL).values()
    values, machine = arguments.take(*caller.flags), arguments.take(*_MACHINE)
    output = _checked_output(arguments.take(_OUTPUT)["outputfile"], model_path)
    arguments.warn_of_the_rest()
    start = start_for(model, values)
    plan = caller.plan(model, values).with_options(threads=machine["threads"] or None, device=machine["device"])
    if output.exists():
        print(f"output file already exists, moving old file to {output}~!")

    if caller.title:
        print(f"running {caller.title} caller", flush=True)
    protocol = Protocol(period, verbose, timeout, gap_limit, int(memory))
    answer = plan(model, protocol, start)
    vectors = protocol.vectors() if period else {}
    if output.exists():
        with atomic_path(output.with_name(f"{output.name}~")) as backup:
            shutil.copyfile(output, backup)
    write_vectors({**vectors, "states": answer.labeling.astype(np.uint64)}, output)
    for dataset in [*vectors, "optimal states"]:
        print(f"storing {dataset} in file: {output}")


def _checked_output(name: str, model_path: str) -> Path:
    output = Path(name)
    if not output.parent.is_dir() or output.is_dir():
        raise mi.OptionError(f"{name}: -o needs a file in a folder that exists")
    if output.exists() and output.samefile(model_path):
        raise mi.OptionError(f"{name}: the result would replace the model; choose another name")
    if ":" in output.suffix:
        raise mi.OptionError(f"{name}: -o takes no group; drop what follows the colon")
    if output.suffix.lower() not in (*HDF5_SUFFIXES, ".txt"):
        warn(f"{name}: the suffix is neither .h5 nor .txt, so the result is written as text")
    return output


def _two_files(words: list[str], usage: str) -> list[str]:
    if len(words) != 2:
        raise mi.OptionError(f"two files are needed, as in: {usage}")
    source, target = map(Path, words)
    if source.exists() and target.exists() and source.samefile(target):
        raise mi.OptionError(f"{target}: writing would replace the input; choose another name")
    return words


@_program
def uai2opengm(words: list[str]) -> None:
    source, target = _two_files(words, "uai2opengm IN.uai OUT.h5")
    mi.write(mi.read(source, format="uai"), target, format="opengm")


@_program
def opengm2uai(words: list[str]) -> None:
    source, target = _two_files(words, "opengm2uai IN.h5 OUT.uai")
    mi.write(mi.read(source, format="opengm"), target, format="uai", kind="markov")
