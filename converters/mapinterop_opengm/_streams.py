"""The two streams in which OpenGM stores all functions of one type."""

from __future__ import annotations

from mapinterop import FormatError
from mapinterop.plugin import Array
from mapinterop_opengm._types import group_name


class Streams:
    """Cursors over `indices` and `values` that refuse to run past either end."""

    def __init__(self, type_id: int, indices: Array, values: Array) -> None:
        self.type_id = type_id
        self.indices, self.values = indices, values
        self.index_at = self.value_at = 0
        self.axes = 0  # of shapes that a single word stands for

    def error(self, message: str) -> FormatError:
        return FormatError(f"{group_name(self.type_id)}: {message}")

    def too_short(self, stream: str) -> FormatError:
        return self.error(f"{stream} is too short for the functions that the header counts; write the file again")

    def words(self, count: int) -> Array:
        if count > len(self.indices) - self.index_at:
            raise self.too_short("indices")
        self.index_at += count
        return self.indices[self.index_at - count : self.index_at]

    def reals(self, count: int) -> Array:
        if count > len(self.values) - self.value_at:
            raise self.too_short("values")
        self.value_at += count
        return self.values[self.value_at - count : self.value_at]

    def word(self) -> int:
        return int(self.words(1)[0])

    def real(self) -> float:
        return float(self.reals(1)[0])

    def shape(self, order: int) -> tuple[int, ...]:
        return tuple(self.words(order).tolist())
