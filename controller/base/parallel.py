"""Independent work on every core. It pays for kernels, since they release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from controller.base.arrays import Ints
from controller.base.cores import cores

_PARTS_PER_THREAD = 4
"""More than one, since some parts take far longer than others."""


def in_parts(work: Callable[[Ints], object], items: Ints) -> None:
    """Call `work` on consecutive parts of `items`, several at a time, and wait for them all."""
    threads = min(cores(), len(items))
    if threads <= 1:
        work(items)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, np.array_split(items, threads * _PARTS_PER_THREAD)))
