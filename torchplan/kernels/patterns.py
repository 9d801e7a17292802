"""Moving values from SciPy's CSR matrices to another pattern."""

import numpy as np
from numpy import ndarray
from scipy import sparse

from torchplan.kernels.jit import kernel
from torchplan.kernels.simd import bit_count, larger, store_chosen, vectors

_LANES = 8
load, splat = vectors(_LANES)


def above(matrix: sparse.csr_array, floor: float) -> sparse.csr_array:
    """A copy without the entries whose size is at most `floor`."""
    data, indices = (
        np.require(matrix.data, np.float32, "C"),
        np.require(matrix.indices, np.int32, "C"),
    )
    parts = _above(data, indices, matrix.indptr, np.float32(floor))
    return sparse.csr_array(parts, shape=matrix.shape)


def values_on_pattern(
    matrix: sparse.csr_array, indptr: ndarray, indices: ndarray, out: ndarray
) -> None:
    """Write the matrix's values at the entries of another pattern to `out` [nnz]."""
    _on_pattern(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1], indptr, indices, out)


@kernel
def _above(
    data: ndarray, indices: ndarray, indptr: ndarray, floor: np.float32
) -> tuple[ndarray, ndarray, ndarray]:
    values, columns = (
        np.empty(len(data) + _LANES, np.float32),
        np.empty(len(data) + _LANES, np.int32),
    )
    starts, n = np.zeros_like(indptr), 0
    for row in range(len(indptr) - 1):
        j, stop = np.intp(indptr[row]), np.intp(indptr[row + 1])
        while j + _LANES <= stop:
            own = load(data, j)
            chosen = splat(floor) < larger(own, 0 - own)
            store_chosen(values, n, own, chosen)
            store_chosen(columns, n, load(indices, j), chosen)
            j, n = j + _LANES, n + bit_count(chosen)
        for k in range(np.uintp(j), np.uintp(stop)):
            values[np.uintp(n)], columns[np.uintp(n)] = data[k], indices[k]
            n += abs(data[k]) > floor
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
