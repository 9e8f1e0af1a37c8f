"""Finding a variable or a label by its name or its number."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from mapinterop._errors import ModelError


class Names:
    """Where some name is itself a number, numbers are only ever names, so that nothing is taken for the wrong one."""

    def __init__(self, count: int, names: Sequence[Hashable] | None) -> None:
        self._count, self._places = count, {name: place for place, name in enumerate(names or ())}
        self._takes_numbers = not any(isinstance(name, int | np.integer) for name in self._places)

    def find(self, key: Hashable) -> int | None:
        if isinstance(key, Hashable) and key in self._places:
            return self._places[key]
        if not isinstance(key, int | np.integer | np.bool_):
            return None
        index, spelt = int(key) if self._takes_numbers and 0 <= key < self._count else None, self._places.get(str(key))
        if None not in (index, spelt) and index != spelt:
            raise ModelError(
                f"{key} could be the name {str(key)!r} or the place of {list(self._places)[int(key)]!r}; "
                "give the name as text"
            )
        return spelt if index is None else index

    def __str__(self) -> str:
        if not self._places:
            return f"0 to {self._count - 1}"
        return ", ".join(map(repr, list(self._places)[:12])) + (" and more" if self._count > 12 else "")
