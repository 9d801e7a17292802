"""Sharing work among torch's own threads.

After each operation torch's OpenMP threads spin for milliseconds, and would take the cores from
any other pool. So the work goes to that same team. Plain threads stand in where torch has no GNU
OpenMP, and in a forked child, where its team is gone. numba's own threads are never started: none
of its layers that is always there is safe with both threads and forks, and they compile slowly.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from threadpoolctl import ThreadpoolController

from torchplan.kernels.jit import intrinsic

Item = TypeVar("Item")
Result = TypeVar("Result")

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARTS_PER_THREAD = 8  # rows differ much in cost


class _Process:
    """What a forked child must not inherit."""

    def __init__(self, forked: bool = False) -> None:
        library = ctypes.CDLL(torch._C.__file__)  # a look-up also searches what it links to
        self.openmp = library if not forked and hasattr(library, "GOMP_parallel") else None
        self.start = self.openmp and ctypes.cast(library.GOMP_parallel, ctypes.c_void_p).value
        self.lock, self.blas_users = threading.Lock(), 0
        self.blas_limit: Any = None


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _process.__init__(forked=True))  # type: ignore[misc]


def share(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item, on as many threads as torch uses. It should release the GIL."""
    threads, openmp = min(torch.get_num_threads(), len(items)), _process.openmp
    if threads < 2:
        return [work(item) for item in items]
    if openmp is None:
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, items))

    results: list[Any] = [None] * len(items)
    errors: list[BaseException] = []
    waiting = iter(range(len(items)))

    def serve(_: object) -> None:
        try:
            _stay_alone()
            while not errors and (index := next(waiting, None)) is not None:
                results[index] = work(items[index])
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    # Always the whole team: OpenMP would end the threads that a smaller one leaves out.
    openmp.GOMP_parallel(_Callback(serve), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    return results


def _stay_alone() -> None:
    """From now on this thread, or its task in the team, starts no more threads."""
    torch.get_num_threads()  # torch sets a new thread's count when it is first asked
    if _process.openmp:
        _process.openmp.omp_set_num_threads(1)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` on one other thread during the block. That pays if it is a few long kernels."""
    with ThreadPoolExecutor(1, initializer=_stay_alone) as pool:
        done = pool.submit(work)
        yield
    done.result()


def for_rows(work: Callable[[int, int], None], count: int, least: int = 1) -> None:
    """`share` calls of `work(start, stop)` on parts of `count` rows, of `least` rows or more."""
    threads = torch.get_num_threads()
    parts = max(1, min(threads * _PARTS_PER_THREAD * (threads > 1), count // least))
    share(lambda rows: work(*rows), [*pairwise(count * n // parts for n in range(parts + 1))])


def share_natively(kernel: Callable[..., None], parts: int, *arguments: Any) -> None:
    """Run a kernel that calls `in_team`, as `kernel(team, parts, *arguments)`.

    Its threads never wait for the GIL, which takes as long as a small product does.
    """
    if parts > 1 and _process.openmp:
        kernel((_process.start, torch.get_num_threads()), parts, *arguments)
    else:
        share(lambda part: kernel((0, part), parts, *arguments), range(parts))


@intrinsic
def in_team(typing: Any, team: Any, parts: Any, work: Any, arguments: Any) -> Any:
    """In a kernel, `work(*arguments, parts, part)` for each part. It must not allocate or raise.

    `team` is the address of `GOMP_parallel` and the team's size, or zero and the one part to do.
    """
    call = work.get_call_type(typing, (*arguments, types.intp, types.intp), {})

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled = work.dispatcher.overloads[call.args]
        context.add_linking_libs([compiled.library])
        (address, size), count = cgutils.unpack_tuple(builder, values[0]), values[1]
        one, is_alone = count.type(1), cgutils.is_null(builder, address)
        first = builder.select(is_alone, size, count.type(0))
        stop = builder.select(is_alone, builder.add(size, one), count)
        job = cgutils.make_anonymous_struct(builder, [first, stop, count, values[3]])
        job = cgutils.alloca_once_value(builder, job)

        kind = ir.FunctionType(ir.VoidType(), [job.type])
        serve = ir.Function(builder.module, kind, builder.module.get_unique_name("serve"))
        serve.linkage, inner = "internal", ir.IRBuilder(serve.append_basic_block())
        inner.branch(loop := serve.append_basic_block())
        inner.position_at_end(loop)
        waiting, *fields = (cgutils.gep_inbounds(inner, serve.args[0], 0, n) for n in range(4))
        part = inner.atomic_rmw("add", waiting, one, "monotonic")
        with inner.if_then(inner.icmp_signed("<", part, inner.load(fields[0]))):
            given = *cgutils.unpack_tuple(inner, inner.load(fields[2])), inner.load(fields[1]), part
            context.call_internal_no_propagate(inner, compiled.fndesc, call, given)
            inner.branch(loop)
        inner.ret_void()

        with builder.if_else(is_alone) as (alone, together):
            with alone:
                builder.call(serve, [job])
            with together:
                word = ir.IntType(32)
                start = ir.FunctionType(ir.VoidType(), [serve.type, job.type, word, word])
                start = builder.inttoptr(address, start.as_pointer())
                builder.call(start, [serve, job, builder.trunc(size, word), word(0)])
        return context.get_dummy_value()

    return types.void(team, types.intp, work, arguments), code


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """During the block, the BLAS of NumPy and SciPy has one thread, and leaves the cores to torch.

    That limit holds for the whole process: the first caller sets it, and the last lifts it.
    """
    with _process.lock:
        if not _process.blas_users:
            _process.blas_limit = _pools().limit(limits=1, user_api="blas")
        _process.blas_users += 1
    try:
        yield
    finally:
        with _process.lock:
            _process.blas_users -= 1
            if not _process.blas_users:
                _process.blas_limit.restore_original_limits()


@one_blas_thread()
def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`share`, for work that uses NumPy's BLAS."""
    return share(work, items)
