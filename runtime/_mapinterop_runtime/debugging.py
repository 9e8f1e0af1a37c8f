"""The debug mode, in which kernels check their indices, and solvers check each bound. See docs/kernels.md."""

import os

# It is read once, since the kernels that a process has loaded either have the checks or do not.
IS_DEBUGGING = os.environ.get("MAPINTEROP_DEBUG", "") not in ("", "0")
