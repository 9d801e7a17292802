"""The patterns of SciPy's CSR matrices: thinning them, sorting them, and filling others."""

from functools import partial

import numpy as np
from numpy import ndarray
from scipy import sparse

from torchplan.kernels.jit import kernel
from torchplan.kernels.simd import lowest_bit
from torchplan.kernels.threads import for_rows

_LEAST_ROWS = 256  # that are worth a thread


def above(matrix: sparse.csr_array, floor: float) -> sparse.csr_array:
    """A copy without the entries whose size is at most `floor`."""
    parts = _above(matrix.data, matrix.indices, matrix.indptr, np.float32(floor))
    return sparse.csr_array(parts, shape=matrix.shape)


def values_on_pattern(
    matrix: sparse.csr_array, indptr: ndarray, indices: ndarray, out: ndarray
) -> None:
    """Write the matrix's values at the entries of another pattern to `out` [nnz]."""
    _on_pattern(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1], indptr, indices, out)


def sort_rows(matrix: sparse.csr_array) -> None:
    """Sort each row of a float32 matrix that has no duplicates, in place."""
    work = partial(_sort_rows, matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])
    for_rows(work, matrix.shape[0], _LEAST_ROWS)


@kernel
def _sort_rows(data: ndarray, indices: ndarray, indptr: ndarray, n_spots: int, *span: int) -> None:
    """A row is spread out, with a bit for each column that it has, and then gathered."""
    dense, words = np.empty(n_spots, np.float32), np.zeros(n_spots // 64 + 1, np.int64)
    for row in range(*span):
        at = np.uintp(indptr[row])
        for j in range(at, np.uintp(indptr[row + 1])):
            dense[np.uint32(indices[j])] = data[j]
            words[np.uint32(indices[j] >> 6)] |= 1 << (indices[j] & 63)
        for w in range(len(words) if indptr[row + 1] > indptr[row] else 0):
            word, words[w] = words[w], 0
            while word:
                column = 64 * w + lowest_bit(word)
                indices[at], data[at] = column, dense[np.uintp(column)]
                word, at = word & (word - 1), at + np.uintp(1)


@kernel
def _above(
    data: ndarray, indices: ndarray, indptr: ndarray, floor: np.float32
) -> tuple[ndarray, ndarray, ndarray]:
    values, columns, starts = np.empty_like(data), np.empty_like(indices), np.zeros_like(indptr)
    n = 0
    for row in range(len(indptr) - 1):
        for j in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            values[np.uintp(n)], columns[np.uintp(n)] = data[j], indices[j]
            n += abs(data[j]) > floor
        starts[row + 1] = n
    return values[:n], columns[:n], starts


@kernel
def _on_pattern(
    data: ndarray,
    indices: ndarray,
    indptr: ndarray,
    n_spots: int,
    pattern_indptr: ndarray,
    pattern_indices: ndarray,
    out: ndarray,
) -> None:
    dense = np.zeros(n_spots, np.float32)
    for row in range(len(indptr) - 1):
        own = range(np.uintp(indptr[row]), np.uintp(indptr[row + 1]))
        for j in own:
            dense[np.uint32(indices[j])] = data[j]
        for j in range(np.uintp(pattern_indptr[row]), np.uintp(pattern_indptr[row + 1])):
            out[j] = dense[np.uint32(pattern_indices[j])]
        for j in own:
            dense[np.uint32(indices[j])] = 0
