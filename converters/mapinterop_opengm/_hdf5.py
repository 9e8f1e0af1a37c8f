"""Careful access to HDF5 files. h5py is imported only when one is opened."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mapinterop import FormatError, MapinteropError, limits
from mapinterop.plugin import Array, atomic_path, format_suffix, read_bytes

SIGNATURE = b"\x89HDF\r\n\x1a\n"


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
    # Through a Python file, a full disk is an ordinary OSError and leaves the library in good order.
    with atomic_path(path) as temporary, temporary.open("rb+") as stream, h5py.File(stream, "w") as file:
        if keeping_all_but is not None and path.is_file() and h5py.is_hdf5(path):
            with h5py.File(path, "r") as old:
                _copy_members(old, file, [part for part in keeping_all_but.split("/") if part])
        yield file


def _copy_members(source: Any, target: Any, left_out: list[str]) -> None:
    import h5py

    if not left_out:
        raise FormatError("the root group would replace the whole file; name a group, or none")
    target.attrs.update(source.attrs)
    for name in source:
        link = source.get(name, getlink=True)
        if name != left_out[0]:
            if isinstance(link, h5py.HardLink):
                source.copy(name, target)
            else:
                target[name] = link
        elif len(left_out) > 1:
            if not is_group(member(source, name)):
                raise FormatError(f"{name!r} is a dataset, so it cannot hold a group; choose another name")
            _copy_members(source[name], target.create_group(name), left_out[1:])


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
    return np.asarray(dataset[()]).ravel().astype(dtype.newbyteorder("="), copy=False)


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
