"""A binary heap inside kernels. The caller keeps its size, and makes sure that the array is long enough."""

from __future__ import annotations

from typing import Annotated, TypeAlias

import numpy as np

from _mapinterop_runtime.arrays import Array
from _mapinterop_runtime.kernels import inline

ENTRY = np.dtype([("key", "f8"), ("item", "i8")])
Heap: TypeAlias = Annotated[Array, ENTRY]


@inline
def push(heap: Array, size: int, key: float, item: int) -> int:
    """Returns the new size."""
    at = size
    while at and heap[(at - 1) >> 1].key > key:
        heap[at].key, heap[at].item, at = heap[(at - 1) >> 1].key, heap[(at - 1) >> 1].item, (at - 1) >> 1
    heap[at].key, heap[at].item = key, item
    return size + 1


@inline
def pop(heap: Array, size: int) -> tuple[float, int, int]:
    """The least key, its item, and the new size."""
    key, item, last, at = heap[0].key, heap[0].item, heap[size - 1], 0
    while 2 * at + 2 < size:
        child = 2 * at + 1
        child += child + 2 < size and heap[child + 1].key < heap[child].key
        if heap[child].key >= last.key:
            break
        heap[at].key, heap[at].item, at = heap[child].key, heap[child].item, child
    heap[at].key, heap[at].item = last.key, last.item
    return key, item, size - 1
