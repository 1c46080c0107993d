"""Spreads kernels that keep only one CPU core busy over several."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxpic.core.kernels import driving, in_any_thread

S = TypeVar("S")
T = TypeVar("T")


def count_workers() -> int:
    return min(os.cpu_count() or 1, 8)


def across_cores(work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`work` on each item, while `driving`."""
    with driving():
        if len(items) == 1:
            return [work(items[0])]
        with ThreadPoolExecutor(count_workers()) as pool:
            return list(pool.map(in_any_thread(work), items))
