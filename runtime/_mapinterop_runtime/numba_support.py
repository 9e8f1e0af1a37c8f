"""Which versions of numba can compile our kernels, and what the user is told about the others."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from _mapinterop_runtime.errors import KernelError

# pyproject.toml allows just these. Someone may still force a newer one on us, and that gets numba's stock pipeline.
OLDEST_NUMBA = (0, 61)
NEWEST_TESTED_NUMBA = (0, 68)


@contextmanager
def supported_numba() -> Iterator[None]:
    """Surround the import and the use of the compiler, so that an unfit numba gives a `KernelError`.

    With a tested version, a failure is a fault in the kernel, and keeps numba's own report.
    """
    try:
        import numba

        version = tuple(numba.version_info[:2])
    except Exception as error:  # numba raises several kinds if it dislikes the installed NumPy or llvmlite.
        raise _unfit(f"numba does not load ({_first_line(error)})") from error
    name = f"numba {_dotted(version)}"
    if version < OLDEST_NUMBA:
        raise _unfit(f"{name} is too old")
    try:
        yield
    except Exception as error:
        if version <= NEWEST_TESTED_NUMBA:
            raise
        raise _unfit(f"{name} is newer than this release was tested with, and fails ({_first_line(error)})") from error


def _unfit(reason: str) -> KernelError:
    major, minor = NEWEST_TESTED_NUMBA
    requirement = f"numba>={_dotted(OLDEST_NUMBA)},<{major}.{minor + 1}"
    return KernelError(f'kernels cannot be compiled, since {reason}; run pip install "{requirement}"')


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
