"""Finding ranks in a row of values by counting passes, which unlike a sort are all SIMD.

A row `x` [m] is followed by NaN up to a multiple of 2 * LANES.
"""

import numpy as np
from numpy import ndarray

from torchplan.kernels.jit import helper
from torchplan.kernels.simd import larger, largest, lowest_bit, store, total, vectors, where

LANES = 16  # a cache line of float32
WORD = 64  # values for one word of mask bits
load, splat = vectors(LANES)

_INTERPOLATIONS, _BISECTIONS = 10, 40  # the most passes of each kind for one bracket
_TINY, _HUGE = 1e-45, 1e38  # the ends of float32's scale
_STRIDE = 13  # a probe takes one vector of so many
_SAMPLED = 32  # values that give a row's moments well enough for a first guess
_FEW, _SPARE = 8, 6  # ranks: so few are stepped through, and more are first bracketed to these


@helper
def moments(x: ndarray, m: int) -> tuple[float, float]:
    """Roughly the mean of `x` [m], and a spread above zero."""
    sums, squares, n = 0.0, 0.0, 0
    for j in range(0, m, m // _SAMPLED + 1):
        offset = np.float64(x[np.uintp(j)] - x[0])
        sums, squares, n = sums + offset, squares + offset * offset, n + 1
    return x[0] + sums / n, np.sqrt(abs(squares / n - (sums / n) ** 2)) + 1e-6 * abs(x[0]) + 1e-20


@helper
def _count(x: ndarray, m: int, level: float) -> int:
    """How many of `x` [m] are below `level`."""
    even = odd = splat(x.dtype.type(0))
    one = splat(x.dtype.type(1))
    for j in range(0, m, 2 * LANES):
        even += where(load(x, j) < level, one, 0)
        odd += where(load(x, j + LANES) < level, one, 0)
    return int(total(even)) + int(total(odd))


@helper
def bracket(
    x: ndarray, m: int, first: int, last: int, few: int, level: float, step: float
) -> tuple[float, float]:
    """Levels below the rank `first` of `x` [m] and above `last`, by about `few` ranks in all.

    From `level` it strides out until it has passed them, and then interpolates. Should ties or
    values of very different sizes defeat that, it bisects on a logarithmic scale.
    """
    low, high, n_low, n_high = -np.inf, np.inf, 0, m
    least, most, n_least, n_most = np.inf, -np.inf, m, 0  # the levels seen above first, below last
    for passes in range(_INTERPOLATIONS + _BISECTIONS):
        count = _count(x, m, level)
        if count <= first:
            low, n_low = level, count
        elif level < least:
            least, n_least = level, count
        if count > last:
            high, n_high = level, count
        elif level > most:
            most, n_most = level, count
        if (first - n_low) + (n_high - last) <= few:
            break
        if first - n_low > n_high - last:
            a, b, n_a, n_b, aim = low, least, n_low, n_least, first - few / 4
        else:
            a, b, n_a, n_b, aim = most, high, n_most, n_high, last + 1 + few / 4
        if passes >= _INTERPOLATIONS:
            ends = np.arcsinh(max(a, -_HUGE) / _TINY) + np.arcsinh(min(b, _HUGE) / _TINY)
            level = _TINY * np.sinh(ends / 2)
        elif b - a < np.inf:
            level = a + min(max((aim - n_a) / (n_b - n_a), 0.1), 0.9) * (b - a)
        else:
            level, step = (a + step if a > -np.inf else b - step), 3 * step
    return np.float64(x.dtype.type(low)), np.float64(x.dtype.type(high))


@helper
def probe(
    x: ndarray, m: int, rank: int, spare: ndarray, level: float, step: float
) -> tuple[float, float]:
    """A better `level` and `step` to `bracket` a rank of `x` [m] from, by a sample in `spare`."""
    n = m // (_STRIDE * LANES) * LANES
    for j in range(0, n, LANES):
        store(spare, j, load(x, j * _STRIDE))
    for j in range(n, n + 2 * LANES):
        spare[j] = np.nan
    own = rank * n // m
    noise = int(np.sqrt(min(own, n - own))) + 1
    low, high = bracket(spare, n, max(own - noise, 0), min(own + noise, n - 1), noise, level, step)
    return ((low + high) / 2, (high - low) / 2) if 0 < high - low < np.inf else (level, step)


@helper
def neighbours(x: ndarray, m: int, first: int, last: int) -> tuple[float, float]:
    """The values of `x` [m] at two close ranks, by stepping down from one value to the next."""
    level, upper, count = np.inf, np.nan, m
    if m > last + _FEW:
        centre, spread = moments(x, m)
        level = bracket(x, m, last, last, _SPARE, centre, spread)[1]
    while count > max(first, 0):
        top = splat(x.dtype.type(-np.inf))
        for j in range(0, m, LANES):
            values = load(x, j)
            top = larger(where(values < level, values, -np.inf), top)
        level = np.float64(largest(top))
        upper, count = level if count > last else upper, _count(x, m, level)
    return level, upper


@helper
def sift(
    x: ndarray, errors: ndarray, factor: float, ends: tuple, masks: ndarray, near: ndarray
) -> tuple[int, int]:
    """How many of `x` are below the two `ends`, and how many may lie between, if each may be off by
    `factor` times its `errors`. The places of those go to `near`."""
    below, one = splat(x.dtype.type(0)), splat(x.dtype.type(1))
    for v in range(len(masks)):
        value, error = load(x, v * LANES), load(errors, v * LANES) * factor
        below += where(value + error < ends[0], one, 0)
        masks[v] = (splat(ends[0]) <= value + error) & (value - error <= ends[1])
    return int(total(below)), _set_bits(masks, near)


@helper
def _set_bits(masks: ndarray, places: ndarray) -> int:
    """List the `places` of the lanes that are set in `masks`, a word at a time, and count them."""
    n = 0
    for v in range(0, len(masks), WORD // LANES):
        word = 0
        for part in range(WORD // LANES):
            word |= int(masks[np.uintp(v + part)]) << (LANES * part)
        while word:
            places[np.uintp(n)] = v * LANES + lowest_bit(word)
            word, n = word & (word - 1), n + 1
    return n
