"""The errors that the runtime raises. Their base is defined here, since the runtime may not import the core."""


class MapinteropError(ValueError):
    """Bad input, or a machine that cannot do what is asked. The message names the place and the fix."""

    __module__ = "mapinterop._errors"  # Tracebacks and pickles name it there.


class SettingError(MapinteropError):
    """An environment variable or an option that does not fit this machine."""


class KernelError(MapinteropError):
    """Kernels cannot be compiled, or cannot be run, in this process."""
