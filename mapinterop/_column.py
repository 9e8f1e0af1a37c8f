"""A flat array that grows without ever holding its content twice."""

from __future__ import annotations

import threading

import numpy as np

from mapinterop._arrays import Array

_MOST_SMALL_PIECES = 256
_SMALL = 2**12
_joining = threading.Lock()  # readers in several threads may all ask for the first join


class Column:
    """Pieces are kept as they come, and joined when the whole is asked for. They must not change afterwards."""

    def __init__(self, first: Array) -> None:
        self._pieces = [first]
        self._small_tail = 0
        self.size = len(first)

    def append(self, piece: Array) -> None:
        self._pieces.append(piece)
        self.size += len(piece)
        self._small_tail = self._small_tail + 1 if len(piece) < _SMALL else 0
        if self._small_tail == _MOST_SMALL_PIECES:
            self._pieces[-_MOST_SMALL_PIECES:] = [np.concatenate(self._pieces[-_MOST_SMALL_PIECES:])]
            self._small_tail = 0

    def whole(self) -> Array:
        """All content, read-only."""
        with _joining:
            self._pieces = [piece for piece in self._pieces if len(piece)] or self._pieces[:1]
            if len(self._pieces) > 1:
                self._join()
            self._small_tail = 0
            view = self._pieces[0].view()
        view.flags.writeable = False
        return view

    def _join(self) -> None:
        joined, end = np.empty(self.size, self._pieces[0].dtype), 0
        for index, piece in enumerate(self._pieces):
            place = joined[end : end + len(piece)]
            place[:] = piece
            self._pieces[index] = place  # frees the piece, and leaves the column whole if we are interrupted
            end += len(place)
        self._pieces = [joined]
