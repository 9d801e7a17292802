"""Dense algebra on a tall matrix [n, r] of which only some rows take part, and on its Gram matrix.

The kernels are for float32 on the CPU, where r is a multiple of `LANES`. They skip the other rows,
and gain from a second thread where torch's do not. Of a symmetric matrix, only the upper triangle
is kept up to date or read.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchplan.kernels.csr_cpu import parts_for
from torchplan.kernels.jit import helper, uncounted_kernel
from torchplan.kernels.simd import store, store_rows, total, vectors
from torchplan.kernels.threads import in_team, share_natively

LANES = 16
load, splat = vectors(LANES)

_STEP = 4  # rows of a Gram matrix at a time: their sums fill 8 of AVX2's 16 registers
_CHUNK = 128  # rows of the tall one stay in the cache


def _is_tuned(matrix: Tensor) -> bool:
    return matrix.is_cpu and matrix.dtype == torch.float32 and not matrix.shape[1] % LANES


def row_sum(matrix: Tensor, factors: Tensor) -> Tensor:
    """The sum [r] of the rows times their `factors` [n]."""
    if not _is_tuned(matrix):
        return factors @ matrix
    sums = np.zeros((len(parts_for(matrix.numel())), matrix.shape[1] + 2 * LANES), np.float32)
    share_natively(_row_sum, len(sums), matrix.numpy(), factors.numpy(), sums)
    return torch.from_numpy(sums.sum(0)[: matrix.shape[1]])


def row_products(matrix: Tensor, vector: Tensor, factors: Tensor) -> Tensor:
    """Each row's product [n] with the `vector` [r], times its factor [n]."""
    if not _is_tuned(matrix):
        return factors * (matrix @ vector)
    out, parts = factors.clone(), len(parts_for(matrix.numel()))
    share_natively(_row_products, parts, matrix.numpy(), vector.numpy(), out.numpy())
    return out


def add_gram(matrix: Tensor, factors: Tensor, out: Tensor) -> None:
    """Add matrix' diag(`factors` [n]) matrix to `out` [r, r]."""
    if not factors.is_cpu:  # to find the rows that take part, a device would wait
        out.addmm_(matrix.T * factors, matrix)
        return
    rows = np.flatnonzero(factors.numpy() != 0)
    if _is_tuned(matrix):
        parts = len(parts_for(len(rows) * out.numel() // LANES))
        share_natively(_add_gram, parts, matrix.numpy(), rows, factors.numpy(), out.numpy())
    else:
        out.addmm_(matrix[rows].T * factors[rows], matrix[rows])


def solve(gram: Tensor, added: Tensor, right: Tensor, known: int) -> tuple[Tensor, Tensor]:
    """The x [r] with (`gram` + diag(`added` [p])) x = `right`; and for each column from `known` to
    p, how much of its diagonal entry the columns before `known` account for.

    The first p rows and columns are positive definite, and their Schur complement is negative
    definite. Such a quasi-definite system needs no pivoting. Nothing is checked.
    """
    system, p = gram.clone(), len(added)
    if _is_tuned(gram):
        x, shares = right.clone(), torch.empty(p - known, dtype=gram.dtype)
        scratch = np.arange(len(x)), np.empty(len(x), np.float32)
        _solve(system.numpy(), added.numpy(), x.numpy(), shares.numpy(), *scratch)
        return x, shares
    system.diagonal()[:p].add_(added)
    root = torch.linalg.cholesky_ex(_mirrored(system[:p, :p])).L
    given = torch.cat([system[:, p:], right[:, None]], 1)
    half = torch.linalg.solve_triangular(root, given[:p], upper=False)
    schur = given[p:].addmm(half[:, :-1].T, half, alpha=-1)
    last = torch.linalg.solve_ex(_mirrored(schur[:, :-1]), schur[:, -1]).result
    rest = half[:, -1].addmv(half[:, :-1], last, alpha=-1)[:, None]
    first = torch.linalg.solve_triangular(root.T, rest, upper=True)[:, 0]
    return torch.cat([first, last]), root[known:, :known].square().sum(1)


def _mirrored(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).T


@helper
def _add_products(matrix: ndarray, rows: ndarray, factors: ndarray, i: int, out: ndarray) -> None:
    """Add the `rows`' part of matrix' diag(`factors`) matrix to `_STEP` rows of `out` from `i`."""
    r = matrix.shape[1]
    for j in range(i - i % LANES, r, LANES):
        s0, s1 = load(out, i * r + j), load(out, (i + 1) * r + j)
        s2, s3 = load(out, (i + 2) * r + j), load(out, (i + 3) * r + j)
        for k in range(len(rows)):
            row, at = np.uintp(rows[k]), np.uintp(i)
            own = load(matrix, rows[k] * r + j) * factors[row]
            s0, s1 = s0 + own * matrix[row, at], s1 + own * matrix[row, at + np.uintp(1)]
            s2 = s2 + own * matrix[row, at + np.uintp(2)]
            s3 = s3 + own * matrix[row, at + np.uintp(3)]
        store_rows(out, i * r + j, r, (s0, s1, s2, s3))


@uncounted_kernel
def _add_gram(team: tuple[int, int], parts: int, *arrays: ndarray) -> None:
    in_team(team, parts, _add_gram_part, arrays)


@helper
def _add_gram_part(
    matrix: ndarray, rows: ndarray, factors: ndarray, out: ndarray, parts: int, part: int
) -> None:
    for first in range(0, len(rows), _CHUNK):
        for i in range(part * _STEP, len(out), parts * _STEP):
            _add_products(matrix, rows[first : first + _CHUNK], factors, i, out)


@uncounted_kernel
def _solve(system: ndarray, added: ndarray, x: ndarray, shares: ndarray, *scratch: ndarray) -> None:
    """Gaussian elimination, `_STEP` rows at a time. `factors` are minus one over the pivots."""
    (rows, factors), r, known = scratch, len(x), len(added) - len(shares)
    for k in range(len(added)):
        system[k, k] += added[k]
    for i in range(0, r, _STEP):
        _add_products(system, rows[:i], factors, i, system)
        for k in range(i, i + _STEP):
            factors[k] = np.float32(-1) / system[k, k]
            for later in range(k + 1, i + _STEP):
                share = factors[k] * system[k, later]
                for j in range(later * r + i - i % LANES, (later + 1) * r, LANES):
                    store(system, j, load(system, j) + load(system, j - (later - k) * r) * share)
    for k in range(r):
        share = factors[k] * x[k]
        for j in range(np.uintp(k + 1), np.uintp(r)):
            x[j] += system[k, j] * share
    for k in range(r - 1, -1, -1):
        left, whole = x[k], k - k % LANES + LANES
        for j in range(k + 1, whole):
            left -= system[k, j] * x[j]
        sums = splat(0)
        for j in range(whole, r, LANES):
            sums += load(system, k * r + j) * load(x, j)
        x[k] = (total(sums) - left) * factors[k]
    for j in range(len(shares)):
        shares[j] = 0
        for k in range(known):
            shares[j] -= factors[k] * system[k, known + j] ** 2


@uncounted_kernel
def _row_sum(team: tuple[int, int], parts: int, *arrays: ndarray) -> None:
    in_team(team, parts, _row_sum_part, arrays)


@helper
def _row_sum_part(matrix: ndarray, factors: ndarray, sums: ndarray, parts: int, part: int) -> None:
    (n, r), out = matrix.shape, sums[part]
    for row in range(n * part // parts, n * (part + 1) // parts):
        factor = factors[row]
        if factor != 0:
            for k in range(0, r, LANES):
                store(out, k, load(out, k) + load(matrix, row * r + k) * factor)


@uncounted_kernel
def _row_products(team: tuple[int, int], parts: int, *arrays: ndarray) -> None:
    in_team(team, parts, _row_products_part, arrays)


@helper
def _row_products_part(
    matrix: ndarray, vector: ndarray, out: ndarray, parts: int, part: int
) -> None:
    n, r = matrix.shape
    for row in range(n * part // parts, n * (part + 1) // parts):
        if out[row] != 0:
            sums = splat(0)
            for k in range(0, r, LANES):
                sums += load(matrix, row * r + k) * load(vector, k)
            out[row] *= total(sums)
