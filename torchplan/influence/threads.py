"""Running NumPy work on several threads, each with a single-threaded BLAS."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item, on as many threads as torch uses."""
    threads = min(torch.get_num_threads(), len(items))
    with _pools().limit(limits=1, user_api="blas"):
        if threads < 2:
            return [work(item) for item in items]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, items))
