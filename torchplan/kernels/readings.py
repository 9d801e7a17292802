"""Doses read from rows of coefficients, and the gradient of that, in float32 on the CPU.

Reading j is offset + correction . c + delta * sqrt(floor + c[1]² + ... + c[live - 1]²), of the
coefficients c = `coefs[rows[j]]`. An empty correction stands for coefficient 0 alone, and with
`live` = 0 that is all. Their plain-torch twins are the risk measures in `terms/risk.py`.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchplan.kernels.jit import uncounted_kernel


@uncounted_kernel
def read(coefs: ndarray, values: ndarray, slots: ndarray, spreads: ndarray, *reading: Any) -> None:
    """Write the readings [m] to `values` at their `slots` [m], and keep their `spreads` [m]."""
    rows, live, correction, offset, delta, floor = reading
    for j in range(len(rows)):
        row, linear, squares = np.uintp(rows[j]), np.float32(0), np.float32(0)
        for k in range(correction.shape[1]):
            linear += correction[j, k] * coefs[row, k]
        linear = linear if correction.shape[1] else coefs[row, 0]
        if live:
            for k in range(1, live):
                squares += coefs[row, np.uintp(k)] * coefs[row, np.uintp(k)]
            spreads[j] = np.sqrt(squares + floor[j])
            linear += offset[j] + delta[j] * spreads[j]
        values[np.uintp(slots[j])] = linear


@uncounted_kernel
def add_adjoint(
    coefs: ndarray, grads: ndarray, out: ndarray, slots: ndarray, spreads: ndarray, *reading: Any
) -> None:
    """After `read`, add the gradient by the `coefs` to `out`, from the `grads` by the values."""
    rows, live, correction, _, delta, _ = reading
    for j in range(len(rows)):
        row, grad = np.uintp(rows[j]), grads[np.uintp(slots[j])]
        if grad == 0:
            continue
        for k in range(correction.shape[1]):
            out[row, k] += grad * correction[j, k]
        if not correction.shape[1]:
            out[row, 0] += grad
        if live:
            by_square = grad * delta[j] / spreads[j]
            for k in range(1, live):
                out[row, np.uintp(k)] += by_square * coefs[row, np.uintp(k)]
