"""OpenGM's sequences. Those that can be long stay one array until they are changed."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, MutableSequence
from numbers import Integral
from typing import Any, ClassVar, Self, SupportsIndex, overload

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mapinterop.plugin import Array
from mapinterop_opengm._api.errors import OpenGMError


def whole_numbers(given: Any, what: str) -> Array:
    """From a number, an array of any type or any iterable."""
    is_stream = np.iterable(given) and not (hasattr(given, "__array__") or isinstance(given, list | tuple))
    numbers = np.asarray(list(given) if is_stream else given)
    if numbers.dtype.kind not in "iubf" or (numbers.dtype.kind == "f" and not (np.floor(numbers) == numbers).all()):
        raise OpenGMError(f"{what} must be whole numbers")
    with np.errstate(invalid="ignore"):
        return numbers.astype(np.int64)


def indices_below(limit: int, given: Any, what: str) -> Array:
    indices = whole_numbers(given, what).ravel()
    for index in indices[(indices < 0) | (indices >= limit)][:1]:
        raise OpenGMError(f"{what} must lie between 0 and {limit - 1}, and {index} does not")
    return indices


class _Convertible:
    _dtype: ClassVar[Any] = np.uint64

    def __array__(self: Any, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(list(self), dtype or self._dtype)

    def __list__(self: Any) -> list[Any]:
        return list(self)

    def __tuple__(self: Any) -> tuple[Any, ...]:
        return tuple(self)

    def __str__(self: Any) -> str:
        return f"[{''.join(f'{item}, ' for item in self)}]"


def _as_tuples(compare: Callable[[Any, Any], bool]) -> Any:
    def method(own: list[int], other: object) -> Any:
        return compare(tuple(own), tuple(other)) if isinstance(other, tuple | list) else NotImplemented

    return method


class Indices(_Convertible, tuple[int, ...]):
    """A shape."""


class IndexSequence(_Convertible, list[int]):
    """A scope, or the factors of a variable.

    It is a list, since NumPy takes a tuple for one cell where OpenGM's programs mean some rows. It also compares,
    hashes, adds and slices as a tuple does.
    """

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))

    def __repr__(self) -> str:
        return repr(tuple(self))

    @overload
    def __getitem__(self, index: SupportsIndex) -> int: ...

    @overload
    def __getitem__(self, index: slice) -> IndexSequence: ...

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return IndexSequence(item) if isinstance(index, slice) else item

    def __add__(self, other: Any) -> Any:
        return IndexSequence([*self, *other]) if isinstance(other, tuple | list) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return type(other)([*other, *self]) if type(other) in (tuple, list) else NotImplemented

    __iadd__ = __add__
    __eq__ = _as_tuples(operator.eq)
    __ne__ = _as_tuples(operator.ne)
    __lt__ = _as_tuples(operator.lt)
    __le__ = _as_tuples(operator.le)
    __gt__ = _as_tuples(operator.gt)
    __ge__ = _as_tuples(operator.ge)


class IndexVector(_Convertible, list[Any]):
    def __init__(self, items: Any = (), value: int = 0) -> None:
        """From an iterable, or from a size and a value."""
        given = [value] * int(items) if isinstance(items, Integral) else whole_numbers(items, "the items")
        super().__init__(np.asarray(given).astype(self._dtype).tolist())

    @property
    def size(self) -> int:
        return len(self)

    def resize(self, size: int) -> None:
        self[size:] = [self._dtype(0).item()] * (size - len(self))


class BoolVector(IndexVector):
    _dtype = np.bool_


class RowVector(MutableSequence[Any]):
    """`rows` has a row for each item, or is None once they are a list."""

    rows: Array | None = None

    def __init__(self, items: Iterable[Any] = ()) -> None:
        self._items = list(items)

    @classmethod
    def of_rows(cls, rows: Array) -> Self:
        vector = cls()
        vector.rows = rows
        return vector

    def _item(self, row: Array) -> Any:
        return row

    def _listed(self) -> list[Any]:
        if self.rows is not None:
            self._items, self.rows = [self._item(row) for row in self.rows], None
        return self._items

    def __len__(self) -> int:
        return len(self._items if self.rows is None else self.rows)

    def __getitem__(self, index: Any) -> Any:
        if self.rows is None:
            return self._items[index]
        return self.of_rows(self.rows[index]) if isinstance(index, slice) else self._item(self.rows[index])

    def __setitem__(self, index: Any, item: Any) -> None:
        self._listed()[index] = item

    def __delitem__(self, index: Any) -> None:
        del self._listed()[index]

    def insert(self, index: int, item: Any) -> None:
        self._listed().insert(index, item)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)}>"


class FunctionIdentifier(int):
    """As a number, it counts all of a model's functions. One that is made by hand is -1."""

    functionIndex: int
    functionType: int

    def __new__(cls, functionIndex: int = 0, functionType: int = 0, _number: int = -1) -> Self:
        identifier = super().__new__(cls, _number)
        identifier.functionIndex, identifier.functionType = functionIndex, functionType
        return identifier

    def __getnewargs__(self) -> tuple[int, int, int]:  # type: ignore[override]
        return self.functionIndex, self.functionType, int(self)

    def __bool__(self) -> bool:
        """It is an object in OpenGM, so the first function's is true as well."""
        return True

    def getFunctionType(self) -> int:
        return self.functionType

    def getFunctionIndex(self) -> int:
        return self.functionIndex


class FidVector(RowVector):
    """It also adds and compares as a list does."""

    def _item(self, row: Array) -> FunctionIdentifier:
        return FunctionIdentifier(*row.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._items if self.rows is None else self.rows[:, 2], dtype or np.int64)

    def __add__(self, other: Iterable[int]) -> list[int]:
        return [*self, *other]

    def __radd__(self, other: Iterable[int]) -> list[int]:
        return [*other, *self]

    def __mul__(self, times: int) -> list[int]:
        return list(self) * times

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | FidVector) and list(self) == list(other)


class IndexVectorVector(RowVector, NDArrayOperatorsMixin):
    """Scopes. While they are equally long, they also serve as an array with a row each."""

    def sort(self) -> None:
        """Within each row."""
        if self.rows is None:
            self._items = [IndexVector(sorted(row)) for row in self._items]
        else:
            self.rows.sort(axis=1)

    def _listed(self) -> list[Any]:
        if self.rows is not None:
            self._items, self.rows = list(map(IndexVector, self.rows)), None
        return self._items

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._items if self.rows is None else self.rows, dtype or np.uint64, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        def plain(given: Iterable[Any]) -> tuple[Any, ...]:
            return tuple(np.asarray(one) if isinstance(one, IndexVectorVector) else one for one in given)

        outputs = {"out": plain(options["out"])} if "out" in options else {}
        return getattr(ufunc, method)(*plain(inputs), **options | outputs)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if isinstance(index, Integral | slice) else np.asarray(self)[index]

    def __setitem__(self, index: Any, item: Any) -> None:
        if self.rows is None or (isinstance(index, Integral) and np.shape(item) != self.rows.shape[1:]):
            super().__setitem__(index, item)
        else:
            self.rows[index] = item

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)
