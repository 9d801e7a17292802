"""Percentiles of samples: selection in plain torch, and a tuned form for the rows of a product."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchplan.kernels.bracket_select import Columns
from torchplan.kernels.low_rank import Side
from torchplan.kernels.threads import share
from torchplan.kernels.uploads import beside

_ROWS, _LEAST_VALUES = 240, 1 << 20  # a thread takes so many rows at a time, or more for these
_BLOCK_VALUES = 1 << 24


def ranked(samples: Tensor, first: int, last: int) -> Tensor:
    """The places [..., m] of the `samples` [..., S] whose ranks, from the lowest, are `first` to
    `last`. It selects from the nearer end."""
    count, samples = samples.shape[-1], samples.detach()
    if last < count - first:
        return samples.topk(last + 1, largest=False).indices[..., first:]
    return samples.topk(count - first).indices[..., count - 1 - last :].flip(-1)


def half_window(percent: float, window_percent: float, count: int) -> float:
    """How many ranks of `count` lie within `window_percent` percentage points of a percentile, on
    each side. The window reaches at most half of the way to the end."""
    return min(window_percent, percent / 2, (100 - percent) / 2) / 100 * (count - 1)


def near_percentile(
    samples: Tensor, percent: float, window_percent: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Which of the `samples` [..., S] make up a percentile [..., m], and their shares [m].

    Without a window they are the two between which `numpy.percentile` interpolates.
    """
    rank = percent / 100 * (samples.shape[-1] - 1)
    half = math.floor(half_window(percent, window_percent, samples.shape[-1]))
    first, last = math.floor(rank) - half, math.ceil(rank) + half
    steps = torch.arange(last - first + 1, dtype=samples.dtype, device=samples.device)
    shares = (half + 1 - (steps - (rank - first)).abs()).clamp(max=1)
    return ranked(samples, first, last), shares / shares.sum()


def percentile(samples: Tensor, percent: float, window_percent: float = 0.0) -> Tensor:
    """The percentile [...] of `samples` [..., S]: the mean of those that are `near_percentile`."""
    index, shares = near_percentile(samples, percent, window_percent)
    return (samples.gather(-1, index) * shares).sum(-1)


def plain_percentile(samples: Tensor, percent: float) -> Tensor:
    """`percentile` with no window and no gradient. On the CPU, NumPy's sort is faster than it."""
    if not samples.is_cpu:
        return percentile(samples.detach(), percent)
    rank, ordered = percent / 100 * (samples.shape[-1] - 1), np.sort(samples.detach().numpy())
    low, high = ordered[..., math.floor(rank)], ordered[..., math.ceil(rank)]
    return torch.tensor(low + rank % 1 * (high - low), dtype=samples.dtype)


def row_percentiles(
    coefs: Tensor | np.ndarray,
    basis: Tensor | np.ndarray,
    percents: Sequence[float],
    window_percent: float = 0.0,
    tuned: bool = True,
) -> tuple[Tensor, Tensor]:
    """The percentiles [n, P] of `coefs` [n, K] @ `basis` [S, K].T, never holding all samples.

    With a window it also gives their gradients [n, P, K] by the coefficients: the mean basis vector
    of the samples within that window. The CPU has numba kernels, unless `tuned` is off.
    """
    coefs = torch.as_tensor(coefs)
    basis, top = beside(coefs, basis), len(basis) - 1
    ranks = np.array(percents, dtype=float) / 100 * top
    halves = np.array([half_window(own, window_percent, top + 1) for own in percents])
    size = coefs.shape[1] * (window_percent > 0)
    if tuned and coefs.is_cpu:
        values, means = _select(coefs.numpy(), basis.numpy(), ranks, halves, size)
        return torch.from_numpy(values), torch.from_numpy(means)
    found, gradients = [], []
    for block in coefs.split(max(1, _BLOCK_VALUES // len(basis))):
        doses, ends = block @ basis.T, zip(ranks - halves, ranks + halves, strict=True)
        found.append(torch.stack([percentile(doses, own) for own in percents], 1))
        windows = [ranked(doses, math.floor(first), math.ceil(last)) for first, last in ends]
        gradients.append(torch.stack([basis[:, :size][own].mean(1) for own in windows], 1))
    return torch.cat(found), torch.cat(gradients)


def _select(
    coefs: np.ndarray, basis: np.ndarray, ranks: np.ndarray, halves: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    values = np.zeros((len(coefs), len(ranks)), coefs.dtype)
    directions = np.zeros((*values.shape, size), coefs.dtype)
    columns, has_constant = Columns(Side.exact(basis)), bool((basis[:, 0] == 1).all())

    def work(start: int, stop: int) -> None:
        # Without its constant part and its size, one row brackets the ranks of the next.
        varying, constant = coefs[start:stop].copy(), coefs[start:stop, :1] * has_constant
        varying[:, :1] -= constant
        sizes = np.abs(varying).max(axis=1, keepdims=True)
        live = np.flatnonzero((sizes > 0) & np.isfinite(sizes))
        rows = Side.exact(varying[live] / sizes[live])
        found, means = columns.select(rows, ranks, halves if size else None)
        directions[start:stop, :, :1] = 1
        values[start + live], directions[start + live] = found, means[..., :size]
        values[start:stop] = constant + sizes * values[start:stop]

    threads = torch.get_num_threads()
    parts = threads * math.ceil(len(coefs) / threads / max(_ROWS, _LEAST_VALUES // len(basis)))
    ends = np.linspace(0, len(coefs), parts + 1).astype(int).tolist()
    share(lambda span: work(*span), [*pairwise(ends)])
    return values, directions
