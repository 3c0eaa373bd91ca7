"""A binary heap for kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Index, Ints
from .jit import helper, unsigned


class Heap(NamedTuple):
    size: Ints  # one number
    item: Index  # from place 1 on
    key: Floats


def no_heap(size: int) -> Heap:
    return Heap(np.zeros(1, np.int64), np.zeros(size + 1, np.uint32), np.zeros(size + 1))


@helper
def push(heap: Heap, item: int, key: float) -> None:
    heap.size[0] += 1
    place = unsigned(heap.size[0])
    while place > 1 and heap.key[place >> 1] > key:
        parent = unsigned(place >> 1)
        heap.key[place], heap.item[place] = heap.key[parent], heap.item[parent]
        place = parent
    heap.key[place], heap.item[place] = key, item


@helper
def pop(heap: Heap) -> int:
    """The item with the lowest key."""
    item, count = heap.item[1], heap.size[0]
    heap.size[0] = count - 1
    key, place = heap.key[count], unsigned(1)
    while 2 * place < count:
        child = unsigned(2 * place + (heap.key[2 * place + 1] < heap.key[2 * place]))
        if heap.key[child] >= key:
            break
        heap.key[place], heap.item[place] = heap.key[child], heap.item[child]
        place = child
    heap.key[place], heap.item[place] = key, heap.item[count]
    return item
