"""DVH metrics of an expanded dose in many sampled errors, without forming every voxel's dose.

Samples are grouped into tiles of similar errors. Within a tile each voxel's dose has a rigorous
lower and upper bound, and a voxel whose bounds keep it on one side of the metric is only counted.
The others are ranked from a low-rank product, and computed exactly only near the rank. The result
is therefore that of the plain product and selection, up to float32 rounding.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchplan.anatomy.dvh import Metric
from torchplan.anatomy.metric import DoseMetric
from torchplan.errors import InputError
from torchplan.kernels.bracket_select import Columns
from torchplan.kernels.low_rank import LowRank, Side
from torchplan.kernels.percentiles import percentile
from torchplan.kernels.threads import one_blas_thread, share

TILE_SAMPLES, TILE_DOSES = 2048, 1 << 24
"""A tile is halved until it has at most so many samples or doses."""
LEAST_BOUNDED = 4096
"""Among fewer voxels, a rank is found sooner than the doses are bounded."""
BOUND_DIRECTIONS = 8
"""Principal directions of a tile that are bounded one by one; a norm bounds the rest."""
CHUNK_VOXELS = 512
BLOCK_DOSES = 1 << 21
BLOCK_SAMPLES = 1 << 17
"""So many samples are tiled at a time, which bounds the copies of their basis."""
_MOSTLY = 0.9  # of the voxels: so many are not worth picking out
_ROUNDING = np.float32(4e-6)

Bounds = tuple[np.ndarray, np.ndarray]


@one_blas_thread()
def sample_metrics(
    coefs: ArrayLike,
    basis: ArrayLike,
    metrics: Sequence[DoseMetric],
    voxel_cc: float,
) -> np.ndarray:
    """Each metric of the doses `basis [S, K] @ coefs [n, K].T` per sample, as float64 [M, S]."""
    c = np.ascontiguousarray(coefs, dtype=np.float32)
    b = np.ascontiguousarray(basis, dtype=np.float32)
    if c.ndim != 2 or b.ndim != 2 or c.shape[1] != b.shape[1] or len(c) == 0:
        raise InputError(
            f"coefficients {c.shape} and basis {b.shape} must be [n, K] and [S, K], with n > 0"
        )
    if len(b) > BLOCK_SAMPLES:
        blocks = np.array_split(b, math.ceil(len(b) / BLOCK_SAMPLES))
        return np.hstack([sample_metrics(c, block, metrics, voxel_cc) for block in blocks])
    if not (np.isfinite(c).all() and np.isfinite(b).all()):
        raise InputError("the dose coefficients or their basis are not finite")

    values = np.empty((len(metrics), len(b)))
    ranks, levels = {}, {}
    for m, metric in enumerate(metrics):
        if not isinstance(metric, Metric):
            values[m] = portable_metric(torch.tensor(c), torch.tensor(b), metric, voxel_cc).numpy()
        elif metric.kind == "mean":
            values[m] = np.einsum("sk,k->s", b, c.mean(axis=0, dtype=float).astype(np.float32))
        elif metric.is_quantile:
            ranks[m] = (1 - metric.hottest_fraction(len(c), voxel_cc)) * (len(c) - 1)
        else:
            levels[m] = metric.level
    if not (ranks or levels) or len(b) == 0:
        return values

    low_rank, threads = LowRank(c, b), torch.get_num_threads()
    voxels = low_rank.of_coefs(c)
    everyone = cache(lambda: Columns(voxels))

    def work(tile: np.ndarray, bounds: Bounds | None = None) -> None:
        rows = low_rank.of_basis(b[tile])
        if ranks:
            found = _order_statistics(voxels, everyone, rows, bounds, [*ranks.values()])
            for m, own in zip(ranks, found, strict=True):
                values[m, tile] = own
        for m, level in levels.items():
            values[m, tile] = 100 * _count_at_least(c, rows.whole, bounds, level) / len(c)

    if len(c) < LEAST_BOUNDED and not levels:
        everyone()
        parts = min(threads * math.ceil(len(b) / TILE_SAMPLES / threads), len(b))
        share(work, np.array_split(np.arange(len(b)), parts))
        return values

    # Distances between samples count each direction by how much dose it moves.
    scale = np.sqrt(np.einsum("nk,nk->k", c, c) / len(c)) + np.float32(1e-12)
    points, columns = b * scale, np.ascontiguousarray((c / scale).T)
    norms = np.sqrt(np.einsum("kn,kn->n", columns, columns))
    size = min(max(TILE_SAMPLES, TILE_DOSES // len(c)), len(b) // threads + 1)
    tiles = list(_split(points, np.arange(len(b)), size))
    share(lambda tile: work(tile, _bounds(columns, norms, points[tile])), tiles)
    return values


def sampled_metrics(
    coefs: Tensor, basis: Tensor, metrics: Sequence[DoseMetric], voxel_cc: float
) -> Tensor:
    """`sample_metrics` of tensors, like `coefs` and beside them."""
    if not coefs.is_cpu:
        return torch.stack([portable_metric(coefs, basis, one, voxel_cc) for one in metrics])
    values = sample_metrics(coefs.detach().numpy(), basis.numpy(), metrics, voxel_cc)
    return torch.from_numpy(values).to(coefs.dtype)


@torch.no_grad()
def portable_metric(coefs: Tensor, basis: Tensor, metric: DoseMetric, voxel_cc: float) -> Tensor:
    """One row [S] of `sample_metrics`, in plain torch."""
    n, basis = len(coefs), basis.to(coefs)
    if isinstance(metric, Metric) and metric.kind == "mean":
        return basis @ coefs.mean(dim=0)
    blocks = basis.split(max(1, (BLOCK_DOSES // 4 if coefs.is_cpu else 16 * BLOCK_DOSES) // n))
    if isinstance(metric, Metric) and metric.is_quantile:
        percent = 100 * (1 - metric.hottest_fraction(n, voxel_cc))
        return torch.cat([percentile(block @ coefs.T, percent) for block in blocks])
    volume_cc = coefs.new_full((n,), voxel_cc)
    return torch.cat([metric((block @ coefs.T).clamp_(min=0), volume_cc) for block in blocks])


def _split(points: np.ndarray, samples: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Halve the samples along their widest direction until no tile has more than `size`."""
    if len(samples) <= size:
        yield samples
        return
    widest = np.argmax(points[samples[:: len(samples) // 256 + 1]].std(axis=0))
    half = len(samples) // 2
    order = samples[np.argpartition(points[samples, widest], half)]
    yield from _split(points, order[:half], size)
    yield from _split(points, order[half:], size)


def _bounds(columns: np.ndarray, norms: np.ndarray, rows: np.ndarray) -> Bounds | None:
    """The lower and upper bounds [n] over T of `rows [T, r] @ columns [r, n]`, from a box along the
    rows' principal axes."""
    if 2 * rows.shape[1] >= len(rows):  # finding the axes would cost more than they save
        return None
    mean = rows.mean(axis=0)
    offsets = rows - mean
    axes = np.linalg.eigh(offsets.T @ offsets)[1][:, -BOUND_DIRECTIONS:]
    along = axes.T @ offsets.T
    offsets -= along.T @ axes.T
    rest = np.sqrt(np.einsum("tk,tk->t", offsets, offsets).max())
    low, high = along.min(axis=1), along.max(axis=1)
    box = np.vstack([mean + axes @ (low + high) / 2, (axes * (high - low) / 2).T]) @ columns
    radius = np.abs(box[1:], out=box[1:]).sum(axis=0) + rest * norms + _ROUNDING * np.abs(box[0])
    return box[0] - radius, box[0] + radius


def _order_statistics(
    voxels: Side,
    everyone: Callable[[], Columns],
    rows: Side,
    bounds: Bounds | None,
    ranks: Sequence[float],
) -> np.ndarray:
    """The doses [P, T] at fractional ranks among the voxels, counted from the coldest."""
    if bounds is None:
        return everyone().select(rows, np.array(ranks))[0].T
    (low, high), values = bounds, np.empty((len(ranks), len(rows.rest)))
    needed, colder = np.zeros(len(low), bool), {}
    for p, rank in enumerate(ranks):
        first, last = math.floor(rank), math.ceil(rank)
        least, most = np.partition(low, first)[first], np.partition(high, last)[last]
        values[p] = least
        if least < most:
            colder[p] = high < least
            needed |= ~colder[p] & (low <= most)
    if colder:
        needed |= needed.mean() > _MOSTLY
        left = [ranks[p] - np.count_nonzero(own & ~needed) for p, own in colder.items()]
        columns = everyone() if needed.all() else Columns(voxels.take(needed))
        values[[*colder]] = columns.select(rows, np.array(left, dtype=float))[0].T
    return values


def _count_at_least(
    c: np.ndarray, rows: np.ndarray, bounds: Bounds | None, dose_gy: float
) -> np.ndarray:
    """The number of voxels [T] that get at least the dose."""
    low, high = bounds or np.outer([-np.inf, np.inf], np.ones(len(c)))
    counts = np.full(len(rows), np.count_nonzero(low >= dose_gy))
    voxels = np.flatnonzero((low < dose_gy) & (high >= dose_gy))
    for start in range(0, len(voxels), CHUNK_VOXELS):
        doses = c[voxels[start : start + CHUNK_VOXELS]] @ rows.T
        counts += (doses >= dose_gy).sum(axis=0, dtype=np.int16)
    return counts
