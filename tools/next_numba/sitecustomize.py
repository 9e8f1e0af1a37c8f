"""With this folder on PYTHONPATH, every process takes numba for the version after the newest that we have tested."""

import numba

from _mapinterop_runtime.numba_support import NEWEST_TESTED_NUMBA

_NEXT = (NEWEST_TESTED_NUMBA[0], NEWEST_TESTED_NUMBA[1] + 1)
numba.version_info = numba.version_info._replace(major=_NEXT[0], minor=_NEXT[1], short=_NEXT, full=(*_NEXT, 0))
