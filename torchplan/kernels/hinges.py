"""A sum of hinge losses: in plain torch for autograd, and with its gradient in one CPU loop."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchplan.kernels.jit import uncounted_kernel

_NEGLIGIBLE = np.float32(-17)  # its exponential is below float32's rounding


class Ramp(NamedTuple):
    """The excesses `sign` * (values - `level`) + `offset` of some values [n]. With a `softness`
    they are one excess: their soft maximum, softness * logsumexp(excesses / softness)."""

    sign: float
    level: Tensor | float
    offset: Tensor | float = 0.0
    softness: float = 0.0


class Hinge(NamedTuple):
    """The loss of the excesses [m] that a `ramp` gives for the values at `places` [n]."""

    places: Tensor
    ramp: Ramp
    rho: Tensor
    shift: Tensor | float = 0.0
    most: Tensor | float = math.inf


def huber(excess: Tensor, rho: Tensor, most: Tensor | float) -> Tensor:
    """sum(`rho` / 2 * relu(`excess`)²), where each goes on as a straight line beyond its `most`."""
    over = excess.relu().clamp(max=most)
    return torch.dot(rho * over, excess.add(over, alpha=-0.5))


class Hinges:
    """The sum of one or more `hinges`, each of which is `huber` of its excesses plus its shift."""

    def __init__(self, hinges: Sequence[Hinge]) -> None:
        hinges, like = sorted(hinges, key=lambda own: own.ramp.softness > 0), hinges[0].rho

        def joined(parts: Sequence[Tensor | float], sizes: Sequence[int]) -> Tensor:
            pairs = zip(parts, sizes, strict=True)
            return torch.cat(
                [p if torch.is_tensor(p) else like.new_full((n,), p) for p, n in pairs]
            )

        places, ramps, rho, shift, most = zip(*hinges, strict=True)
        sign, level, offset, softness = zip(*ramps, strict=True)
        sizes, counts = [*map(len, places)], [*map(len, rho)]
        self._places, self._plain = torch.cat(places), softness.count(0)
        self._entries = [joined(own, sizes) for own in (sign, level, offset)]
        self._losses = [joined(own, counts) for own in (rho, shift, most)]
        self._softness = joined(softness, [1] * len(hinges))[self._plain :]
        self._sizes = [sum(sizes[: self._plain]), *sizes[self._plain :]]

    def __call__(self, values: Tensor) -> Tensor:
        (sign, level, offset), (rho, shift, most) = self._entries, self._losses
        excess = offset.addcmul(values.index_select(0, self._places) - level, sign)
        if len(self._softness):
            filled = torch.nn.functional.pad(excess, (0, 1), value=-math.inf)
            rows = filled.index_select(0, self._pools).view(len(self._softness), -1)
            pooled = self._softness * (rows / self._softness[:, None]).logsumexp(1)
            excess = torch.cat([excess[: self._sizes[0]], pooled])
        return huber(excess + shift, rho, most)

    @cached_property
    def _pools(self) -> Tensor:
        """The entries of each soft maximum, filled up with the one after the last."""
        entries = torch.arange(count := len(self._places), device=self._places.device)
        return pad_sequence([*entries.split(self._sizes)[1:]], True, count).flatten()

    @cached_property
    def _arrays(self) -> tuple[ndarray, ...]:
        tensors = *self._entries, *self._losses, self._softness
        ends, scratch = np.cumsum(self._sizes), np.empty(max(self._sizes), np.float32)
        return self._places.numpy().view(np.uintp), ends, scratch, *(t.numpy() for t in tensors)

    def add_gradient(self, values: Tensor, out: Tensor) -> float:
        """The sum at float32 `values` on the CPU. Its gradient is added to `out`."""
        return _add_gradient(values.numpy(), out.numpy(), *self._arrays)


@uncounted_kernel
def _add_gradient(values: ndarray, out: ndarray, *arrays: ndarray) -> float:
    places, ends, shares, sign, level, offset, rho, shift, most, softness = arrays
    total, zero = 0.0, np.float32(0)
    for i in range(np.uintp(ends[0])):
        excess = sign[i] * (values[places[i]] - level[i]) + offset[i] + shift[i]
        if not excess <= 0:
            over = min(excess, most[i])
            total += rho[i] * over * (excess - 0.5 * over)
            out[places[i]] += rho[i] * over * sign[i]
    for pool in range(len(softness)):
        first, n, h = np.uintp(ends[pool]), np.uintp(ends[pool + 1] - ends[pool]), ends[0] + pool
        top, sharpness, summed = np.float32(-np.inf), np.float32(1) / softness[pool], 0.0
        for j in range(n):
            at = first + j
            shares[j] = sign[at] * (values[places[at]] - level[at]) + offset[at]
            top = shares[j] if shares[j] > top else top
        for j in range(n):
            logit = (shares[j] - top) * sharpness
            shares[j] = zero if logit < _NEGLIGIBLE else np.exp(logit)
            summed += shares[j]
        pooled = top + softness[pool] * np.log(summed) + shift[h]
        if not pooled <= 0:
            beyond = min(pooled, most[h])
            total += rho[h] * beyond * (pooled - 0.5 * beyond)
            slope = np.float32(rho[h] * beyond / summed)
            for j in range(n):
                out[places[first + j]] += slope * sign[first + j] * shares[j]
    return total
