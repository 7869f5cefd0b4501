"""Warming up the memory allocator, so that the first solve has fewer page faults."""

from functools import cache

import numpy as np

# Just under the largest block that glibc will serve from its heap.
_BLOCK_BYTES = 31 * 2**20


@cache
def widen_heap() -> None:
    """Raise glibc's mmap threshold by allocating and freeing a few large, untouched blocks.

    glibc returns each freed tensor to the system until it has seen a larger block freed, so a young
    process faults the same megabytes in again and again. The first block ends that. The others come
    from the heap, where NumPy's request for huge pages outlasts them. Other allocators ignore this.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
    _ = np.empty(_BLOCK_BYTES - 2**20, np.uint8), np.empty(_BLOCK_BYTES - 2**20, np.uint8)
