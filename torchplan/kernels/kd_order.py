"""An order of points in which neighbours follow each other."""

import numpy as np
from numpy import ndarray

from torchplan.kernels.jit import helper, uncounted_kernel

_TILT = np.array([[1, 1e-6, 1e-3], [1e-3, 1, 1e-6], [1e-6, 1e-3, 1]])  # parts a grid's planes
_DEPTH = 64


def kd_order(points: ndarray, leaf: int) -> ndarray:
    """The order [n] of the `points` [n, 3] in a k-d tree whose leaves, but for the last, each have
    `leaf` of them."""
    order, waiting = np.arange(len(points)), np.empty(_DEPTH, np.int64)
    _sort(np.ascontiguousarray((points @ _TILT).T), order, waiting, leaf)
    return order


@uncounted_kernel
def _sort(axes: ndarray, order: ndarray, ends: ndarray, leaf: int) -> None:
    """`ends` holds those of the parts that are yet to be halved, the next one last."""
    start, depth, ends[0] = 0, 0, len(order)
    while depth >= 0:
        stop = ends[depth]
        if stop - start <= leaf:
            start, depth = stop, depth - 1
            continue
        widest, most = 0, -1.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for j in range(start, stop):
                low, high = min(low, axes[axis, order[j]]), max(high, axes[axis, order[j]])
            if high - low > most:
                widest, most = axis, high - low
        depth += 1
        ends[depth] = start + leaf * ((stop - start + leaf - 1) // leaf // 2)
        _partition(axes[widest], order, start, stop, ends[depth])


@helper
def _partition(keys: ndarray, order: ndarray, start: int, stop: int, middle: int) -> None:
    """Quickselect: no key before the `middle` is then larger than one from there on."""
    while start < middle < stop:
        pivot, lower = keys[order[middle]], start
        for j in range(start, stop):
            moved = order[j]
            order[j], order[lower] = order[lower], moved
            lower += keys[moved] < pivot
        if lower == start:  # the pivot is the least, so it and its equals go first
            for j in range(start, stop):
                moved = order[j]
                order[j], order[lower] = order[lower], moved
                lower += not keys[moved] > pivot
            start = lower
        elif lower < middle:
            start = lower
        else:
            stop = lower
