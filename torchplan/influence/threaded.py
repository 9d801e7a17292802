"""Numba kernels on torch's threads, which leave the thread count alone and survive a fork."""

import os
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import torch

_team_pid: int | None = None  # the process that started numba's threads


class Threaded:
    """A kernel that loops over `numba.prange(parts)`, `parts` being its last argument.

    Callers leave that argument out. One thread gets a serial build, which also serves a forked
    child: GNU OpenMP would end a child whose parent has used it.
    """

    def __init__(self, kernel: Callable[..., Any]) -> None:
        twin = FunctionType(kernel.__code__, kernel.__globals__, kernel.__name__)
        twin.__qualname__ += "_serial"  # numba's cache tells functions apart by name
        self._serial = numba.njit(cache=True, nogil=True)(twin)
        self._parallel = numba.njit(cache=True, nogil=True, parallel=True)(kernel)

    def __call__(self, *arguments: Any) -> Any:
        global _team_pid
        parts = torch.get_num_threads()
        if parts == 1 or _team_pid not in (None, os.getpid()):
            return self._serial(*arguments, 1)
        if _team_pid is None:
            _team_pid = os.getpid()
            numba.get_num_threads()  # starting numba's threads resets OpenMP's count
            torch.set_num_threads(parts)
        return self._parallel(*arguments, parts)
