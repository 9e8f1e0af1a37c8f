"""Careful access to HDF5 files. h5py is imported only when one is opened."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mapinterop import FormatError, MapinteropError, limits
from mapinterop.plugin import Array, atomic_path, format_suffix, read_bytes

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LARGEST_USER_BLOCK = 2**20  # that tells a result file from text


def has_signature(head: bytes) -> bool:
    """It may follow a user block of 512 bytes, or of twice or four times as many, and so on."""
    return any(head.startswith(SIGNATURE, at) for at in (0, *(512 << k for k in range(len(head).bit_length()))))


def is_hdf5(path: Path) -> bool:
    return has_signature(read_bytes(path, _LARGEST_USER_BLOCK + len(SIGNATURE)))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file for reading, with the library's errors turned into ours."""
    import h5py

    head = read_bytes(path, len(SIGNATURE))
    if not h5py.is_hdf5(path):
        if head == SIGNATURE:
            raise FormatError("this is a compressed HDF5 file; decompress it first")
        raise FormatError("this is not an HDF5 file; check that it is an OpenGM file and was copied whole")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except MapinteropError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise FormatError(f"the HDF5 file is damaged or in use ({error}); copy it again") from error


@contextmanager
def created(path: Path, keeping_all_but: str | None = None) -> Iterator[Any]:
    """A new file that becomes `path` atomically. With a name, it starts as the old file without that member."""
    import h5py

    if format_suffix(path) != path.suffix.lower():
        raise FormatError(f"OpenGM cannot open a compressed file; drop the suffix {path.suffix}")
    with ExitStack() as stack:
        if keeping_all_but is not None:
            stack.enter_context(_one_writer_at_a_time(path))
        before, temporary = _version_of(path), stack.enter_context(atomic_path(path))
        keeps = keeping_all_but is not None and path.is_file() and h5py.is_hdf5(path)
        if keeps:
            # Byte for byte, since references, dimension scales and hard links hold addresses.
            with opened(path):
                shutil.copyfile(path, temporary)
        # Through a Python file, a full disk is an ordinary OSError and leaves the library in good order.
        with temporary.open("rb+") as stream, h5py.File(stream, "r+" if keeps else "w") as file:
            if keeps:
                _remove(file, str(keeping_all_but))
            yield file
        if keeping_all_but is not None and _version_of(path) != before:
            raise FormatError("another program changed the file meanwhile, so it is left as it is; write again")


@contextmanager
def _one_writer_at_a_time(path: Path) -> Iterator[None]:
    """The folder is locked, since the file gets replaced. Where that cannot be done, `created` still sees a clash."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield


def _version_of(path: Path) -> tuple[int, ...]:
    facts = path.stat() if path.exists() else None
    return (facts.st_ino, facts.st_size, facts.st_mtime_ns) if facts else ()


def _remove(file: Any, name: str) -> None:
    *folders, last = [part for part in name.split("/") if part not in ("", ".")] or [""]
    if not last:
        raise FormatError("the root group would replace the whole file; name a group, or none")
    group = file
    for part in folders:
        if (group := member(group, part)) is None:
            return
        if not is_group(group):
            raise FormatError(f"{part!r} is a dataset, so it cannot hold a group; choose another name")
    if group.get(last, getlink=True) is not None:
        del group[last]


def member(group: Any, name: str, hops: int = 8) -> Any:
    """The object at a path below `group`, or None. Links to other files are refused before they are opened."""
    import h5py

    for part in filter(None, name.split("/")):
        link = group.get(part, getlink=True) if is_group(group) else None
        if link is None or hops == 0:
            return None
        if isinstance(link, h5py.HardLink):
            group = group[part]
        elif isinstance(link, h5py.SoftLink):
            group = member(group.file if link.path.startswith("/") else group, link.path, hops - 1)
        else:
            raise FormatError(f"{name!r} is a link to another file, which is not followed; open that file itself")
    return group


def is_group(item: Any) -> bool:
    import h5py

    return isinstance(item, h5py.Group)


def read_array(group: Any, name: str, kinds: str) -> Array:
    """A dataset whose dtype is of one of these kinds, flat and in native byte order."""
    import h5py

    dataset, place = member(group, name), f"{group.name.rstrip('/')}/{name}"
    if not isinstance(dataset, h5py.Dataset):
        raise FormatError(f"the dataset {place} is missing; the file is incomplete")
    if dataset.is_virtual or dataset.external:
        raise FormatError(f"{place} keeps its data in other files, which are not read; copy the data into this file")
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError) as error:
        raise FormatError(f"{place} has a damaged type ({error}); copy the file again") from error
    if dtype.kind not in kinds or dtype.itemsize > 8 or dataset.shape is None or sum(n > 1 for n in dataset.shape) > 1:
        wanted = "numbers" if "f" in kinds else "integers"
        raise FormatError(f"{place} must be a flat array of {wanted}, not {dtype} of shape {dataset.shape}")
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    if dataset.nbytes > stored and (not dataset.chunks or stored == 0):
        raise FormatError(f"{place} promises {dataset.size:,} entries that the file does not hold; write it again")
    if not limits.allows_expansion(stored, dataset.nbytes):
        raise FormatError(f"{place} expands suspiciously far; store it uncompressed, or {limits.mend('compression')}")
    chunks = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks or (), strict=False))
    if dataset.chunks and dataset.id.get_num_chunks() < chunks:
        raise FormatError(f"parts of {place} were never written; write the file again")
    try:
        return np.asarray(dataset[()]).ravel().astype(dtype.newbyteorder("="), copy=False)
    except OSError:
        _check_filters(dataset, place)
        raise


def _check_filters(dataset: Any, place: str) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise FormatError(
                f"{place} needs the HDF5 filter {code} {name.decode(errors='replace')[:40]!r}, which is not installed; "
                "set HDF5_PLUGIN_PATH to its folder, or store the file without it (h5repack -f NONE)"
            )


def read_words(group: Any, name: str) -> Array:
    """An integer dataset as int64."""
    words = read_array(group, name, "iu")
    signed = words.view(np.int64) if words.dtype == np.uint64 else words.astype(np.int64, copy=False)
    if signed.min(initial=0) < 0:
        at = int(np.argmax(signed < 0))
        raise FormatError(f"entry {at} of {group.name}/{name} is {words[at]}, which is no valid count or index")
    return signed


def new_dataset(group: Any, name: str, size: int, dtype: DTypeLike) -> Any:
    dataset = group.create_dataset(name, (size,), np.dtype(dtype).newbyteorder("<"))
    dataset.attrs["reverse-shape"] = np.ones(1, np.uint8)
    return dataset


def write_array(group: Any, name: str, array: Array, dtype: DTypeLike = np.uint64) -> None:
    new_dataset(group, name, len(array), dtype)[:] = array.astype(dtype, copy=False)
