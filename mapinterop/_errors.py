"""The errors and warnings that a user's input can cause."""

from _mapinterop_runtime.errors import MapinteropError as MapinteropError


class ModelError(MapinteropError):
    """A model, labeling or evidence that is not valid."""


class FormatError(MapinteropError):
    """A file that cannot be read, or a model that a format cannot hold."""


class OptionError(MapinteropError):
    """An unknown or invalid option, or a solver that cannot do what is asked."""


class MemoryLimitError(OptionError):
    """An exact answer would take more memory than the call allows."""


class MapinteropWarning(UserWarning):
    """Something was skipped or replaced, and the work went on."""


class ConversionWarning(MapinteropWarning):
    """A file does not hold exactly what the model does.

    `constant` is what must be added to the file's energies to give the model's.
    """

    def __init__(self, message: str, constant: float = 0.0) -> None:
        super().__init__(message)
        self.constant = constant
