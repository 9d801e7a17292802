"""A rough copy of some rows and columns, made for many products on the CPU.

Neighbouring voxels see nearly the same spots. So a tile of eight rows shares one list of columns,
as in block CSR, and a vector holds one column's values: no weight is looked up entry by entry.
Coefficient 0 is bfloat16. The others are int8 with a scale for each row, four to a word, which
halves what memory must deliver.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchplan.kernels import simd
from torchplan.kernels.csr_cpu import TURNS, first_row, longest_row, mix, parts_for, rounded
from torchplan.kernels.jit import helper, kernel, uncounted_kernel
from torchplan.kernels.kd_order import kd_order
from torchplan.kernels.row_block import Arrays, RowBlock
from torchplan.kernels.simd import larger, largest, prefetch, store, store_byte, store_rows, total
from torchplan.kernels.threads import in_team, share, share_natively

LANES = 8  # rows in a tile
load, splat = simd.vectors(LANES)

_STEP = 4  # columns at a time. A tile is padded to whole steps, by one column or more.
_WIDTH = _STEP * LANES
_AHEAD = 64 * _WIDTH  # values
_LEVELS = np.float32(127)  # of an int8, on each side of zero
_LEAST_TOP = np.float32(1e-30)  # keeps the scale of a row of zeros finite


class Tiles(NamedTuple):
    """T tiles of K coefficients, with n columns in all."""

    rows: ndarray  # [T, LANES]: the rows' numbers, or -1
    starts: ndarray  # [T + 1]: each tile's first column
    columns: ndarray  # [n]: their spots
    first: ndarray  # [n, LANES]: bfloat16 bits
    rest: ndarray  # [words, n, LANES, 4]: the other K - 1, four to a word
    scales: ndarray  # [T, K - 1, LANES]: what a one stands for in those

    def parts(self, per_thread: int) -> int:
        return len(parts_for((self.first.nbytes + self.rest.nbytes) // 4, per_thread))


class _Job(NamedTuple):
    """Some tiles that are to be made from one block."""

    sources: ndarray  # [T, LANES]: their rows in the block, or -1
    block: Arrays
    mixes: ndarray
    wanted: ndarray  # [n_spots]: 1 for the columns to copy


def tiled(
    blocks: Sequence[tuple[RowBlock, Tensor, Tensor]],
    columns: Tensor,
    n_coefs: int,
    points_mm: ndarray,
) -> tuple[Tiles, int]:
    """What `csr_torch.compact` would copy, and its count of entries. The chosen rows lie at
    `points_mm` [m, 3]."""
    wanted, size = columns.contiguous().numpy().view(np.uint8), n_coefs - 1 + blocks[0][2].shape[1]
    jobs, numbers, done = [], [np.zeros((0, LANES), np.int64)], 0
    for block, rows, mixes in blocks:
        if len(chosen := np.flatnonzero(rows.numpy())):
            order = kd_order(points_mm[done : done + len(chosen)], LANES)
            order = np.append(order, np.full(-len(order) % LANES, -1)).reshape(-1, LANES)
            numbers.append(np.where(order < 0, -1, done + order))
            sources, done = np.where(order < 0, -1, chosen[order]), done + len(chosen)
            parts = np.array_split(sources, len(parts_for(len(block.indices), TURNS)))
            jobs += [_Job(part, block.arrays(), mixes.numpy(), wanted) for part in parts]

    found = share(_columns, jobs)
    starts = np.cumsum(np.concatenate([[0], *(counts for counts, _ in found)]))
    tiles = Tiles(
        np.concatenate(numbers),
        starts,
        np.concatenate([np.zeros(0, np.uint32), *(spots for _, spots in found)]),
        np.empty((starts[-1], LANES), np.int16),
        np.empty((-(-size // 4), starts[-1], LANES, 4), np.int8),
        np.zeros((len(starts) - 1, size, LANES), np.float32),
    )
    in_words = tiles._replace(rest=tiles.rest.view(np.uint32))
    first_tiles = np.cumsum([0, *(len(job.sources) for job in jobs)])

    def fill(n: int) -> int:
        width = np.diff(jobs[n].block[0]).max() + 4 * LANES
        scratch = *np.zeros((2, width), np.float32), *np.zeros((2, width), np.uint32)
        place_of = np.full(len(wanted), starts[-1], np.uint32)
        return _fill(in_words, jobs[n], first_tiles[n], place_of, scratch)

    return tiles, sum(share(fill, range(len(jobs))))


def product(tiles: Tiles, weights: Tensor, n_rows: int) -> Tensor:
    """[n_spots] to [n_rows, K]."""
    out = weights.new_empty(n_rows, 1 + tiles.scales.shape[1])
    share_natively(_product, tiles.parts(TURNS), tiles, weights.numpy(), out.numpy())
    return out


def adjoint(tiles: Tiles, grads: Tensor, n_spots: int) -> Tensor:
    """[n_rows, K] to [n_spots]."""
    sums = np.zeros((tiles.parts(TURNS), n_spots), np.float32)
    share_natively(_adjoint, len(sums), tiles, grads.numpy(), np.zeros(0, np.int64), sums)
    return torch.from_numpy(sums.sum(0))


def grouped_adjoint(tiles: Tiles, grads: Tensor, groups: Tensor, out: Tensor) -> None:
    """Add each row's product with its `grads` [n_rows, K] to `out` [G, n_spots], by `groups`."""
    share_natively(_adjoint, tiles.parts(1), tiles, grads.numpy(), groups.numpy(), out.numpy())


@kernel
def _columns(job: _Job) -> tuple[ndarray, ndarray]:
    """How many columns each of the job's tiles has, and all of those."""
    sources, (indptr, indices, _, _), _, wanted = job
    most = min(LANES * longest_row(indptr), len(wanted)) + _STEP
    counts, spots = np.empty(len(sources), np.int64), np.empty(len(sources) * most, np.uint32)
    is_new, n = np.empty(len(wanted), np.uint8), 0
    for column in range(len(wanted)):
        is_new[column] = wanted[column]
    for tile in range(len(sources)):
        start = n
        for lane in range(LANES):
            row = sources[tile, lane]
            for j in range(indptr[row], indptr[row + 1] if row >= 0 else 0):
                spot = indices[np.uintp(j)]
                spots[np.uintp(n)] = spot
                n += is_new[spot]
                is_new[spot] = 0
        for at in range(start, n):
            is_new[spots[np.uintp(at)]] = 1
        padding = spots[start] if n > start else np.uint32(0)
        for _ in range(_STEP - n % _STEP):
            spots[n] = padding
            n += 1
        counts[tile] = n - start
    return counts, spots[:n]


@uncounted_kernel
def _fill(tiles: Tiles, job: _Job, first_tile: int, place_of: ndarray, scratch: Any) -> int:
    """Write the job's tiles, and count their entries.

    Spots that are not `wanted` have their `place_of` beyond every tile, and so put zeros into its
    padding. That spares a branch.
    """
    _, starts, columns, new_first, new_rest, scales = tiles
    sources, (indptr, indices, first, rest), mixes, wanted = job
    values, mask, places, words = scratch
    size, copied, nnz = scales.shape[1], scales.shape[1] - mixes.shape[1], 0
    for own in range(len(sources)):
        tile = first_tile + own
        last = np.uint32(starts[tile + 1] - 1)
        for j in range(starts[tile + 1] - 1, starts[tile] - 1, -1):  # the padding repeats a spot
            if wanted[columns[np.uintp(j)]]:
                place_of[columns[np.uintp(j)]] = j
        for j in range(np.uintp(starts[tile]), np.uintp(starts[tile + 1])):
            for lane in range(LANES):
                new_first[j, lane] = 0
            for word in range(len(new_rest)):
                for lane in range(LANES):
                    new_rest[word, j, lane, 0] = 0
        for lane in range(LANES):
            row = sources[own, lane]
            if row < 0:
                continue
            start, n = np.intp(indptr[row]), np.intp(indptr[row + 1] - indptr[row])
            for j in range(n):
                places[j] = place_of[indices[np.uintp(start + j)]]
            for j in range(n):
                is_kept = places[j] < last
                mask[j], places[j], nnz = is_kept, min(places[j], last), nnz + is_kept
                words[j] = rounded(first[np.uintp(start + j)] * mask[j])
            for j in range(n):
                new_first[places[j], lane] = words[j]
            store(mask, n, splat(0))
            for k in range(size):
                for j in range(0, n + LANES, LANES):
                    at = k * rest.shape[1] + start + j
                    store(values, j, load(rest, at) if k < copied else splat(0))
                if k >= copied:
                    mix(rest, copied, start, n, mixes[row, k - copied], values)
                scales[tile, k, lane] = _quantise(values, mask, n, words, k % 4)
                for j in range(n if k % 4 == 3 or k == size - 1 else 0):
                    new_rest[np.uintp(k // 4), places[j], lane, 0] = words[j]
    return nnz


@helper
def _quantise(values: ndarray, mask: ndarray, n: int, words: ndarray, byte: int) -> np.float32:
    """Put `values` [n] times their `mask` into one byte of the `words`, and give their scale."""
    top = splat(_LEAST_TOP)
    for j in range(0, n, LANES):
        own = load(values, j) * load(mask, j)
        top = larger(top, larger(own, 0 - own))
    factor = _LEVELS / largest(top)
    for j in range(0, n, LANES):
        store_byte(words, j, byte, load(values, j) * load(mask, j) * factor)
    return np.float32(1) / factor


@helper
def _four(values: ndarray, at: int) -> Any:
    """Four vectors: coefficient 0 in a step of columns, or one word's in one column."""
    prefetch(values, at + _AHEAD)
    a, b = load(values, at), load(values, at + LANES)
    return a, b, load(values, at + 2 * LANES), load(values, at + 3 * LANES)


@helper
def _combined(values: ndarray, at: int, f0: Any, f1: Any, f2: Any, f3: Any) -> Any:
    """Those four vectors times their factors."""
    a, b, c, d = _four(values, at)
    return a * f0 + b * f1 + c * f2 + d * f3


@helper
def _slot(k: int, lane: int) -> int:
    """Where coefficient `k` + 1 of a row lies among a column's words, after coefficient 0."""
    return LANES + (k >> 2) * _WIDTH + 4 * lane + (k & 3)


@helper
def _scratch_size(tiles: Tiles) -> int:
    """A column's slots, and a gap that keeps two threads off one cache line."""
    return (tiles.scales.shape[1] + 8) * LANES


@kernel
def _product(team: tuple[int, int], parts: int, tiles: Tiles, *arrays: ndarray) -> None:
    scratch = np.empty((parts, _scratch_size(tiles)), np.float32)
    in_team(team, parts, _product_part, (tiles, *arrays, scratch))


@helper
def _product_part(
    tiles: Tiles, weights: ndarray, out: ndarray, scratch: ndarray, parts: int, part: int
) -> None:
    rows, starts, columns, first, rest, scales = tiles
    sums, size = scratch[part], scales.shape[1]
    for tile in range(first_row(starts, parts, part), first_row(starts, parts, part + 1)):
        lead = splat(0)
        for j in range(starts[tile], starts[tile + 1], _STEP):
            w0, w1 = weights[columns[np.uintp(j)]], weights[columns[np.uintp(j + 1)]]
            w2, w3 = weights[columns[np.uintp(j + 2)]], weights[columns[np.uintp(j + 3)]]
            lead += _combined(first, j * LANES, w0, w1, w2, w3)
        store(sums, 0, lead)
        for word in range(len(rest)):
            s0 = s1 = s2 = s3 = splat(0)
            for j in range(starts[tile], starts[tile + 1]):
                a, b, c, d = _four(rest, (word * rest.shape[1] + j) * _WIDTH)
                w = weights[columns[np.uintp(j)]]
                s0, s1, s2, s3 = s0 + a * w, s1 + b * w, s2 + c * w, s3 + d * w
            store_rows(sums, _slot(4 * word, 0), LANES, (s0, s1, s2, s3))
        for lane in range(LANES):
            row = rows[tile, lane]
            if row >= 0:
                out[row, 0] = sums[lane]
                for k in range(size):
                    out[row, k + 1] = sums[_slot(k, lane)] * scales[tile, k, lane]


@kernel
def _adjoint(team: tuple[int, int], parts: int, tiles: Tiles, *arrays: ndarray) -> None:
    scratch = np.empty((parts, _scratch_size(tiles)), np.float32)
    in_team(team, parts, _adjoint_part, (tiles, *arrays, scratch))


@helper
def _adjoint_part(
    tiles: Tiles,
    grads: ndarray,
    groups: ndarray,
    sums: ndarray,
    scratch: ndarray,
    parts: int,
    part: int,
) -> None:
    """Without `groups`, each part has one row of the `sums`. With them, it has some groups."""
    rows, starts, columns, first, rest, scales = tiles
    factors, size, is_grouped = scratch[part], scales.shape[1], len(groups) > 0
    turn = parts - 1 - part  # the product has left its last parts in the cache
    begin, stop = first_row(starts, parts, turn), first_row(starts, parts, turn + 1)
    for tile in range(0 if is_grouped else begin, len(rows) if is_grouped else stop):
        left = (1 << LANES) - 1  # a bit for each row that is yet to be looked at
        while left:
            group, size_of_grads = -1, np.float32(0)
            for at in range(0, len(factors), LANES):
                store(factors, at, splat(0))
            for lane in range(LANES):
                row = rows[tile, lane]
                its = groups[row] if is_grouped else part
                if row < 0 or its % parts != part:
                    left &= ~(1 << lane)
                elif left >> lane & 1 and (group < 0 or group == its):
                    group, left = its, left - (1 << lane)
                    factors[lane] = grads[row, 0]
                    size_of_grads += abs(grads[row, 0])
                    for k in range(size):
                        factors[_slot(k, lane)] = grads[row, k + 1] * scales[tile, k, lane]
                        size_of_grads += abs(grads[row, k + 1])
            if size_of_grads == 0:
                continue
            out, by = sums[group], load(factors, 0)
            for j in range(starts[tile], starts[tile + 1], _STEP):
                a, b, c, d = _four(first, j * LANES)
                s0, s1, s2, s3 = a * by, b * by, c * by, d * by
                for word in range(len(rest)):
                    at, own = (word * rest.shape[1] + j) * _WIDTH, _slot(4 * word, 0)
                    a, b = load(factors, own), load(factors, own + LANES)
                    c, d = load(factors, own + 2 * LANES), load(factors, own + 3 * LANES)
                    s0 += _combined(rest, at, a, b, c, d)
                    s1 += _combined(rest, at + _WIDTH, a, b, c, d)
                    s2 += _combined(rest, at + 2 * _WIDTH, a, b, c, d)
                    s3 += _combined(rest, at + 3 * _WIDTH, a, b, c, d)
                out[columns[np.uintp(j)]] += total(s0)
                out[columns[np.uintp(j + 1)]] += total(s1)
                out[columns[np.uintp(j + 2)]] += total(s2)
                out[columns[np.uintp(j + 3)]] += total(s3)
