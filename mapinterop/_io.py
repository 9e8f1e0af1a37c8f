"""Reading and writing, by way of whichever format plugin fits the file."""

from __future__ import annotations

import inspect
import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias

from mapinterop._arrays import Array
from mapinterop._checks import checked_labeling
from mapinterop._errors import ConversionWarning, FormatError, MapinteropError, MapinteropWarning, OptionError
from mapinterop._files import format_suffix, read_bytes
from mapinterop._format import Format
from mapinterop._graph import FactorGraph
from mapinterop._limits import limits
from mapinterop._narrowing import Narrowing
from mapinterop._registry import check_options, formats
from mapinterop._result import Result, Trace

PathLike: TypeAlias = str | os.PathLike[str]
_Content: TypeAlias = Literal["model", "result", "evidence", "query"]

_HEAD_BYTES = 4096
_UNREAD_SUFFIXES = {".dne": "Netica", ".dnet": "Netica"}


def read(path: PathLike, *, format: str | None = None, **options: Any) -> FactorGraph:
    """Read a model from a file, which may be compressed with gzip, bzip2 or xz.

    Args:
        path: The file. "file.h5:name" names a group of an HDF5 file.
        format: A name in `formats`. By default the format follows from the content, or else from the suffix.
        **options: The format's own: `values` for UAI and libDAI, `table_order` for UAI and XDSL, `group` and `weights`
            for OpenGM, and `encoding` for files with names.

    Returns:
        The model, with its names if the file has any.

    Raises:
        FormatError: The file is in no known format, is damaged, or exceeds `limits`. The message names the place.
        OptionError: The format does not have one of the options.
        OSError: The file cannot be opened.

    For example, `read("network.uai", values="log")` reads a UAI file whose tables hold logarithms.
    """
    model: FactorGraph = _read("read", "model", path, format, options)
    labels = model.label_counts.sum()
    if labels > limits.get("labels") and _labels_that_count(model) > limits.get("labels"):
        raise FormatError(
            f"{path}: the variables have {labels:,} labels in all; if that is meant, {limits.mend('labels')}"
        )
    return model


def _labels_that_count(model: FactorGraph) -> int:
    """Leave out the labels that no factor can tell apart, since they take no memory.

    A variable that is in no factor, yet has more labels than any partition needs, suggests a damaged file, and counts.
    """
    counts = model.label_counts
    is_suspect = counts > model.num_variables
    is_suspect[model.arrays.variables] = False
    return int(Narrowing(model.arrays).label_counts.sum() + counts[is_suspect].sum())


def read_evidence(path: PathLike, *, format: str | None = None, **options: Any) -> dict[int, int]:
    """Read the observed label of some variables, as `solve` takes it for `evidence`.

    Args:
        path: The file, such as "network.uai.evid".
        format: A name in `formats`, if neither the content nor the suffix tells.
        **options: The format's own. UAI takes `dialect="flat" | "counted"`, and `sample` for a file of several.

    Raises:
        FormatError: The file is damaged, or could be in either dialect.
    """
    evidence: dict[int, int] = _read("read_evidence", "evidence", path, format, options)
    return evidence


def read_query(path: PathLike, *, format: str | None = None) -> list[int]:
    """Read the variables that marginal MAP is to maximise over, as `marginal_map` takes them.

    Args:
        path: The file, such as "network.uai.query".
        format: A name in `formats`, if neither the content nor the suffix tells.

    Raises:
        FormatError: The file is damaged.
    """
    query: list[int] = _read("read_query", "query", path, format, {})
    return query


def read_labeling(path: PathLike, model: FactorGraph, *, format: str | None = None, **options: Any) -> Array:
    """Read a labeling from a result file, such as another solver's "network.uai.MPE".

    Args:
        path: The file.
        model: The model that it labels.
        format: A name in `formats`, if neither the content nor the suffix tells.
        **options: The format's own.

    Returns:
        A label for each variable.

    Raises:
        FormatError: The file is damaged.
        ModelError: The labeling does not fit the model.
    """
    labeling = _read("read_labeling", "result", path, format, options, model.num_variables)
    with naming(path):
        return checked_labeling(labeling, model.label_counts)


def read_trace(path: PathLike) -> Trace:
    """Read the energies and bounds over time from a result file."""
    trace: Trace = _read("read_trace", "result", path, None, {})
    return trace


def accepted_options(location: PathLike, options: dict[str, Any]) -> dict[str, Any]:
    """Pick the options that this model's format takes, for a command that reads files of several formats."""
    with naming(location):
        known = inspect.signature(_detect(file_of(location), "model").read).parameters
    return {name: value for name, value in options.items() if name in known}


def has_suffix_of(path: Path, content: _Content) -> bool:
    return _by_suffix(path, content) is not None


def write(model: object, path: PathLike, *, format: str | None = None, **options: Any) -> None:
    """Write a model atomically: an old file stays whole if writing fails.

    Whatever the format cannot keep gets a `ConversionWarning`.

    Args:
        model: A `FactorGraph`, or a pgmpy model.
        path: The file. A last suffix ".gz", ".bz2" or ".xz" compresses a text format.
        format: A name in `formats`. By default the suffix names it.
        **options: The format's own: `values` and `kind` for UAI, `group` for OpenGM, `digits` for WCSP and CFN.

    Raises:
        FormatError: The suffix names no format, or the format cannot hold this model.
        OptionError: The format does not have one of the options.
        OSError: The file cannot be written.

    For example, `write(read("network.uai"), "network.h5")` converts UAI to OpenGM's HDF5.
    """
    graph = as_graph(model)
    prepare_write(path, "model", format, options)(graph)


def as_graph(model: object) -> FactorGraph:
    """Return a `FactorGraph` as it is, and have a format plugin convert any other library's model."""
    if isinstance(model, FactorGraph):
        return model
    for plugin in working_formats():
        if (graph := plugin.convert(model)) is not None:
            return graph
    raise OptionError(
        f"expected a FactorGraph or a pgmpy model first, not a {type(model).__name__}; `read` opens a file"
    )


def write_result(result: Result, path: PathLike, *, format: str | None = None, **options: Any) -> None:
    """Write a result atomically.

    Args:
        result: What `solve` or `marginal_map` returned.
        path: The file: a UAI result for ".MPE" or ".MMAP", and an OpenGM result with its trace for ".h5".
        format: A name in `formats`. By default the suffix names it.
        **options: The format's own.

    Raises:
        FormatError: The suffix names no format, or the format holds only whole labelings and this is a marginal MAP.
        OSError: The file cannot be written.
    """
    if not isinstance(result, Result):
        raise OptionError(f"write_result takes a Result and then a path, not a {type(result).__name__} first")
    prepare_write(path, "result", format, options)(result)


def prepare_write(
    location: PathLike, content: _Content, format: str | None, options: dict[str, Any]
) -> Callable[[Any], None]:
    """Check the destination now, before any long work, and return the function that writes to it."""
    path, options = _with_group(location, options, lambda path: has_suffix_of(path, content))
    with naming(location):
        plugin = formats[format]() if format else _by_suffix(path, content)
        if plugin is None:
            known = ", ".join(suffix for plugin in working_formats() for suffix in _suffixes(plugin, content))
            raise FormatError(f"the suffix names no {content} format; use one of {known}")
        method: Callable[..., None] = plugin.write if content == "model" else plugin.write_result
        check_options(method, options, f"writing with {type(plugin).__name__}")
    if not path.parent.is_dir():
        raise FileNotFoundError(2, "No such folder; create it first", str(path.parent))

    def write_it(item: Any) -> None:
        with naming(location):
            if content == "result" and item.query is not None and not plugin.writes_queries:
                raise FormatError("this format holds only whole labelings; write a marginal MAP result to .MMAP")
            if content == "model" and item.energy_limit < math.inf and not plugin.keeps_energy_limit:
                message = f"{path}: this format cannot forbid the energies from {item.energy_limit:g} on; HDF5 can"
                warnings.warn(ConversionWarning(message), stacklevel=3)
            method(item, path, **options)

    return write_it


def group_of(location: PathLike) -> str | None:
    """Return the group that "file:group" names in an existing file."""
    group: str | None = _with_group(location, {}, os.path.isfile)[1].get("group")
    return group


def file_of(location: PathLike) -> Path:
    """Return the existing file that "file" or "file:group" refers to."""
    return _with_group(location, {}, os.path.isfile)[0]


@contextmanager
def naming(location: PathLike) -> Iterator[None]:
    """Put the file's name in front of errors."""
    try:
        yield
    except MapinteropError as error:
        error.args = (f"{os.fspath(location)}: {error}",)
        raise


def _read(
    action: str, content: _Content, location: PathLike, format: str | None, options: dict[str, Any], *arguments: Any
) -> Any:
    """Find the file's format, and call its method of the name `action`."""
    path, options = _with_group(location, options, os.path.isfile)
    with naming(location):
        plugin = formats[format]() if format else _detect(path, content)
        method = getattr(plugin, action)
        check_options(method, options, f"reading with {type(plugin).__name__}")
        return method(path, *arguments, **options)


def _with_group(
    location: PathLike, options: dict[str, Any], is_file: Callable[[Path], bool]
) -> tuple[Path, dict[str, Any]]:
    """Split "file:group". File names may hold colons too, so the longest start that is a file wins."""
    text = os.fspath(location)
    if not is_file(Path(text)):
        for colon in range(len(text) - 1, 0, -1):
            if text[colon] == ":" and is_file(Path(text[:colon])):
                group = text[colon + 1 :]
                if options.get("group", group) != group:
                    raise OptionError(f"{text}: the option group={options['group']!r} names another group; give one")
                return Path(text[:colon]), {**options, "group": group} if group else options
    return Path(text), options


def _detect(path: Path, content: _Content) -> Format:
    """Find a file's format by its first bytes, or else by its suffix."""
    # A pipe can be read only once, so it is left to its name.
    if not path.is_fifo():
        head = read_bytes(path, _HEAD_BYTES)
        named = _by_suffix(path, content)
        # A format that cannot tell its files by their content has only its suffix to claim them by.
        if named and (type(named).recognises is Format.recognises or named.recognises(head)):
            return named
        for plugin in working_formats():
            if _suffixes(plugin, content) and plugin.recognises(head):
                return plugin
    if named := _by_suffix(path, content):
        return named
    if content == "model" and format_suffix(path) in _UNREAD_SUFFIXES:
        program = _UNREAD_SUFFIXES[format_suffix(path)]
        raise FormatError(f"{program}'s files cannot be read; open it in GeNIe, and save it as .xdsl or .net")
    known = ", ".join(suffix for plugin in working_formats() for suffix in _suffixes(plugin, content)[:1])
    raise FormatError(
        f"neither its content nor its suffix is that of a known {content} file ({known}); "
        "name the format if it is one of those, and else have the program that wrote it export one"
    )


def _by_suffix(path: Path, content: _Content) -> Format | None:
    return next((plugin for plugin in working_formats() if format_suffix(path) in _suffixes(plugin, content)), None)


def _suffixes(plugin: Format, content: _Content) -> tuple[str, ...]:
    return tuple(getattr(plugin, f"{content}_suffixes"))


def working_formats() -> Iterator[Format]:
    """Make each format plugin in turn. One that fails to load gets a warning."""
    for name in sorted(formats, key=formats._gives_way):  # so that others keep the suffixes that were once free
        try:
            yield formats[name]()
        except OptionError as error:
            warnings.warn(str(error), MapinteropWarning, stacklevel=1)
