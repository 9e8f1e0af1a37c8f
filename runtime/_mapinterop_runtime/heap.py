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
    """Add an item, and return the new size."""
    at = size
    while at > 0:
        parent = (at - 1) >> 1
        if not heap[parent].key > key:
            break
        heap[at].key = heap[parent].key
        heap[at].item = heap[parent].item
        at = parent
    heap[at].key = key
    heap[at].item = item
    return size + 1


@inline
def pop(heap: Array, size: int) -> tuple[float, int, int]:
    """Remove the entry with the least key. Returns that key, its item, and the new size."""
    key = heap[0].key
    item = heap[0].item
    last = heap[size - 1]
    at = 0
    while 2 * at + 2 < size:
        child = 2 * at + 1
        if child + 2 < size and heap[child + 1].key < heap[child].key:
            child += 1
        if heap[child].key >= last.key:
            break
        heap[at].key = heap[child].key
        heap[at].item = heap[child].item
        at = child
    heap[at].key = last.key
    heap[at].item = last.item
    return key, item, size - 1
