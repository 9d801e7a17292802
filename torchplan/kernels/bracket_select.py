"""Order statistics of each row of a matrix product, which is never held whole.

The rows are voxels and the columns samples, or the other way round. A few rows are multiplied out
at a time, roughly. Counting finds a bracket around the wanted ranks of each, and only the values
that may lie in it are computed exactly, and ranked.
"""

import math

import numpy as np
from numpy import ndarray

from torchplan.kernels.counting import (
    LANES,
    WORD,
    bracket,
    load,
    moments,
    neighbours,
    probe,
    sift,
    splat,
)
from torchplan.kernels.jit import helper, kernel
from torchplan.kernels.low_rank import Side
from torchplan.kernels.simd import prefetch, store, store_rows, total

# These set the speed alone.
_STEP = 6  # rows multiplied at a time: their sums fill 12 of AVX2's 16 registers
_BLOCK = 2 * _STEP  # rows that share one pass over the columns
_PANELS = 32  # stay in the cache while the rows take turns
_LEAST_PROBED = 8192  # columns
_AHEAD = 6  # columns that are fetched before their exact product
_LEAST_STRIDE = 0.01  # of a row's spread, in the search for a bracket
_SPARE_RANKS, _COLUMNS_PER_RANK = 16, 256  # in a bracket: so many, and more for a longer row
_FIRST_SLACK = 0.25  # of a row's mean error bound: about how far the errors move a rank
_MOST_WIDENINGS = 4  # of a bracket that missed its ranks; the last takes in all


class Columns:
    """The `side` [m, K] of a product that are its columns, laid out for selection."""

    def __init__(self, side: Side) -> None:
        (m, size), width = side.leading.shape, len(side.rest) + -len(side.rest) % WORD
        panels = _padded(side.leading, (width, size)).reshape(-1, LANES, size).transpose(0, 2, 1)
        self._size = side.whole.shape[1] + -side.whole.shape[1] % LANES
        whole, rest = _padded(side.whole, (m, self._size)), _padded(side.rest, (width,))
        self._arrays = _padded(panels, panels.shape), whole, rest, float(side.rest.mean())

    def select(
        self, rows: Side, ranks: ndarray, half: ndarray | None = None
    ) -> tuple[ndarray, ndarray]:
        """Each row's values [n, P] at the fractional `ranks` [P], counted from the lowest; and with
        `half` [P], the mean vector [n, P, K or more] of the columns within so many ranks of it."""
        values = np.empty((len(rows.rest), len(ranks)), rows.whole.dtype)
        means = np.empty((*values.shape, 0 if half is None else self._size), values.dtype)
        pairs = [[np.floor(ranks), np.ceil(ranks)]]
        pairs += [] if half is None else [[np.floor(ranks - half)] * 2, [np.ceil(ranks + half)] * 2]
        places = np.array(pairs).astype(np.intp).clip(0, len(self._arrays[1]) - 1)
        whole = _padded(rows.whole, (len(values), self._size))
        given = np.ascontiguousarray(rows.leading), whole, rows.rest
        _select(given, self._arrays, places, ranks % 1, values, means)
        return values, means


def _padded(array: ndarray, shape: tuple[int, ...]) -> ndarray:
    """A copy with zeros after each axis' end, which starts on a cache line."""
    spare = np.zeros(math.prod(shape) + LANES, array.dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    padded = spare[start : start + math.prod(shape)].reshape(shape)
    padded[tuple(map(slice, array.shape))] = array
    return padded


@kernel
def _select(
    rows: tuple, columns: tuple, pairs: ndarray, fractions: ndarray, values: ndarray, means: ndarray
) -> None:
    """`pairs` [1 or 3, 2, P] are the ranks on both sides of each value, and of a window's ends."""
    (leading, whole, rest), (panels, vectors, rests, mean_rest) = rows, columns
    m, width, real = len(vectors), len(panels) * LANES, whole.dtype.type
    stride = width + LANES  # not a power of two, which would crowd the cache
    products, inside = np.empty(_BLOCK * stride, real), np.empty(width + WORD, real)
    near, masks = np.empty(width, np.uint32), np.empty(width // LANES, np.uint32)
    guesses, few = np.zeros(2 * len(fractions), real), _SPARE_RANKS + m // _COLUMNS_PER_RANK
    for i in range(len(values)):
        if i % _BLOCK == 0:
            _multiply(leading, i, panels, products, stride)
        x = products[i % _BLOCK * stride :]
        for j in range(m, width):  # a row is padded to whole words
            x[j] = np.nan
        centre, spread = moments(x, m)
        for p in range(len(fractions)):
            first, last = pairs[len(pairs) // 2, 0, p], pairs[-1, 1, p]
            # In units of its spread, a row is much like the one before.
            start = centre + spread * guesses[2 * p]
            step = spread * (guesses[2 * p + 1] + _LEAST_STRIDE)
            if m >= _LEAST_PROBED:  # a pass over so long a row would leave the cache
                start, step = probe(x, m, first, inside, start, step)
            low, high = bracket(x, m, first, last, few, start, step)
            z = (min(high, max(low, start)) - centre) / spread
            guesses[2 * p + 1] = min(1.0, (guesses[2 * p + 1] + abs(z - guesses[2 * p])) / 2)
            guesses[2 * p] = z
            slack = _FIRST_SLACK * rest[i] * mean_rest
            for widenings in range(_MOST_WIDENINGS, -1, -1):
                ends = real(low - slack), real(high + slack)
                below, n = sift(x, rests, rest[i], ends, masks, near)
                if not slack:
                    for c in range(n):
                        inside[c] = x[near[c]]
                    break
                lower, n = _exactly(whole[i], vectors, near, n, ends, inside)
                below, slack = below + lower, 4 * slack if widenings > 1 else np.inf
                if below <= first and last < below + n:
                    break
            for c in range(n, n + 2 * LANES):
                inside[c] = np.nan
            least, most = np.inf, -np.inf
            for e in range(len(pairs)):
                a, b = neighbours(inside, n, pairs[e, 0, p] - below, pairs[e, 1, p] - below)
                least, most = min(least, a), max(most, b)
                if e == 0:
                    values[i, p] = a + fractions[p] * (b - a)
            if means.shape[2]:
                count = 0
                for c in range(n):
                    near[np.uintp(count)] = near[c]
                    count += (least <= inside[c]) & (inside[c] <= most)
                _mean(vectors, near, count, means[i, p])


@helper
def _exactly(
    row: ndarray, vectors: ndarray, places: ndarray, n: int, ends: tuple, out: ndarray
) -> tuple[int, int]:
    """Of the `row`'s products with the `vectors` at `n` `places`: how many are below the `ends`,
    and how many between. Those go to `out`, and only their places stay."""
    size, below, kept = len(row), 0, 0
    for c in range(n):
        ahead = places[np.uintp(min(c + _AHEAD, n - 1))]
        place, sums = places[np.uintp(c)], splat(row.dtype.type(0))
        for k in range(0, size, LANES):
            prefetch(vectors, ahead * size + k)
            sums += load(row, k) * load(vectors, place * size + k)
        value = total(sums)
        places[np.uintp(kept)], out[np.uintp(kept)] = place, value
        below += value < ends[0]
        kept += (ends[0] <= value) & (value <= ends[1])
    return below, kept


@helper
def _multiply(rows: ndarray, first: int, panels: ndarray, out: ndarray, stride: int) -> None:
    """Multiply a block of `rows` [..., K], from `first` on, by the columns in `panels`
    [..., K, LANES]. The rows of the product lie `stride` apart in the flat `out`."""
    zero, last, size = splat(rows.dtype.type(0)), len(rows) - 1, rows.shape[1]
    for chunk in range(0, len(panels), _PANELS):
        for s in range(first, min(first + _BLOCK, len(rows)), _STEP):
            r0, r1, r2 = np.uintp(s), np.uintp(min(s + 1, last)), np.uintp(min(s + 2, last))
            r3, r4 = np.uintp(min(s + 3, last)), np.uintp(min(s + 4, last))
            r5 = np.uintp(min(s + 5, last))
            for panel in range(chunk, min(chunk + _PANELS, len(panels))):
                d0 = d1 = d2 = d3 = d4 = d5 = zero
                for k in range(size):
                    c = load(panels, (panel * size + k) * LANES)
                    d0, d1, d2 = d0 + rows[r0, k] * c, d1 + rows[r1, k] * c, d2 + rows[r2, k] * c
                    d3, d4, d5 = d3 + rows[r3, k] * c, d4 + rows[r4, k] * c, d5 + rows[r5, k] * c
                at = (s - first) * stride + panel * LANES
                store_rows(out, at, stride, (d0, d1, d2, d3, d4, d5))


@helper
def _mean(vectors: ndarray, places: ndarray, n: int, out: ndarray) -> None:
    """Write the mean of `vectors` [m, K] at the first `n` `places` to `out` [K]."""
    real, size = out.dtype.type, len(out)
    for c in range(n):
        for k in range(0, size, LANES):
            prefetch(vectors, places[c] * size + k)
    for k in range(0, size, LANES):
        sums = splat(real(0))
        for c in range(n):
            sums += load(vectors, places[c] * size + k)
        store(out, k, sums)
    for k in range(size):
        out[k] /= real(n)
