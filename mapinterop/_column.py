"""A flat array that grows without ever holding its content twice."""

from __future__ import annotations

import threading

import numpy as np

from mapinterop._arrays import Array

# So many small pieces in a row are joined at once, since each array has an overhead. A small one has so few items.
_MOST_SMALL_PIECES = 256
_SMALL = 2**12
_RETURNED_WHEN_FREED = 2**26  # bytes; malloc keeps smaller blocks for itself, which would double the peak of a join
_joining = threading.Lock()  # readers in several threads may all ask for the first join


class Column:
    """A growing array. Pieces are kept as they come, and joined when the whole is asked for. They must not change."""

    def __init__(self, first: Array) -> None:
        self._pieces = [first]
        self._small_tail = self._loose_bytes = 0
        self._first_loose = 1
        self.size = len(first)

    def append(self, piece: Array) -> None:
        self._pieces.append(piece)
        self.size += len(piece)
        self._small_tail = self._small_tail + 1 if len(piece) < _SMALL else 0
        if self._small_tail == _MOST_SMALL_PIECES:
            self._pieces[-_MOST_SMALL_PIECES:] = [np.concatenate(self._pieces[-_MOST_SMALL_PIECES:])]
            self._small_tail = 0
        self._loose_bytes += piece.nbytes
        if self._loose_bytes >= _RETURNED_WHEN_FREED:
            loose = self._pieces[self._first_loose : -1 if piece.nbytes >= _RETURNED_WHEN_FREED else None]
            if len(loose) > 1:
                self._pieces[self._first_loose : self._first_loose + len(loose)] = [np.concatenate(loose)]
            self._first_loose = len(self._pieces)
            self._small_tail = 0
            self._loose_bytes = 0

    def whole(self) -> Array:
        """Join all pieces, and return a read-only view of the content."""
        with _joining:
            self._pieces = [piece for piece in self._pieces if len(piece)] or self._pieces[:1]
            if len(self._pieces) > 1:
                self._join()
            self._first_loose = 1
            self._small_tail = 0
            self._loose_bytes = 0
            view = self._pieces[0].view()
        view.flags.writeable = False
        return view

    def _join(self) -> None:
        joined = np.empty(self.size, self._pieces[0].dtype)
        end = 0
        for index, piece in enumerate(self._pieces):
            place = joined[end : end + len(piece)]
            place[:] = piece
            self._pieces[index] = place  # frees the piece, and leaves the column whole if we are interrupted
            end += len(place)
        self._pieces = [joined]
