"""Finding a variable or a label by its name or its number."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from mapinterop._errors import ModelError


class Names:
    """The names of a model's variables, or of one variable's labels.

    If some name is itself a number, then numbers are only ever names, so that nothing is taken for the wrong one.
    """

    def __init__(self, count: int, names: Sequence[Hashable] | None) -> None:
        self._count = count
        self._indices = {name: place for place, name in enumerate(names or ())}
        self._takes_numbers = not any(isinstance(name, int | np.integer) for name in self._indices)

    def find(self, key: Hashable) -> int | None:
        """Return the index for a name or a number, or None if there is none.

        Raises:
            ModelError: The key is a number that is one item's index and, as text, another's name.
        """
        if isinstance(key, Hashable) and key in self._indices:
            return self._indices[key]
        if not isinstance(key, int | np.integer | np.bool_):
            return None
        named = self._indices.get(str(key))
        if not (self._takes_numbers and 0 <= key < self._count):
            return named
        if named is not None and named != key:
            raise ModelError(
                f"{key} could be the name {str(key)!r} or the place of {list(self._indices)[int(key)]!r}; "
                "give the name as text"
            )
        return int(key)

    def __contains__(self, name: object) -> bool:
        try:
            return name in self._indices
        except TypeError:  # A tuple with a list in it cannot be hashed.
            return False

    def __str__(self) -> str:
        if not self._indices:
            return f"0 to {self._count - 1}"
        return ", ".join(map(repr, list(self._indices)[:12])) + (" and more" if self._count > 12 else "")
