"""Sharing a kernel's rows among threads."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import torch

_PARTS_PER_THREAD = 8  # rows differ much in cost


def for_rows(work: Callable[[int, int], None], count: int, least: int = 1) -> None:
    """Call `work(start, stop)` on parts of `count` rows, each of `least` rows or more.

    The main thread uses as many threads as torch does. Any other thread is taken to be one of its
    caller's workers, and does all the work itself. Plain threads around kernels that release the
    GIL compile three times faster than numba's own, and survive a fork.
    """
    threads = torch.get_num_threads()
    parts = min(threads * _PARTS_PER_THREAD, count // least)
    if threads < 2 or parts < 2 or threading.current_thread() is not threading.main_thread():
        work(0, count)
        return
    bounds = pairwise(count * part // parts for part in range(parts + 1))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda rows: work(*rows), bounds))
