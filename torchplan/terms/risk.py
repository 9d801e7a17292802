"""Risk measures over the errors: from a row's dose coefficients to one dose.

`forward` is good for any weights. `local` is what the solver descends: a smooth function that
equals the risk measure at the weights of the last `refresh`.
"""

import copy
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchplan.model.base import Source

# Doses in this file are in dose scales: sixtieths of the prescription, each about 1 Gy.
_SPREAD_FLOOR = 0.1  # bounds the curvature of a voxel whose dose hardly varies
_SOFTNESS = 0.12  # of the worst case: scenarios this near to it share the gradient
_LEAST_LOG_SHARE = -5.0  # so that a scenario can soon become the worst again
_SHARE_STEP = 0.5  # a full step makes the worst scenarios take turns
_MOST_DELTA = 3.0  # a skewed voxel would overstate its spread far from the refresh


class RiskMeasure(nn.Module):
    """Coefficient 0 of some `rows` [n] of a source: the nominal dose, or the expected one.

    Every buffer has one entry for each row. `value` is the exact measure at the last refresh.
    """

    rows: Tensor
    value: Tensor
    sign = 0.0

    def __init__(self, source: Source, rows: Tensor) -> None:
        super().__init__()
        self.source = source
        self.register_buffer("rows", rows, persistent=False)
        self._add_state("value")

    @property
    def n_folded(self) -> int:
        """How many coefficients it reads through a linear `correction`."""
        return 0

    def _add_state(self, name: str, *shape: int) -> None:
        self.register_buffer(name, torch.zeros(len(self.rows), *shape, dtype=torch.float32))

    def forward(self, coefs: Tensor) -> Tensor:
        """Coefficients [..., n, k] to doses [..., n]."""
        return coefs[..., 0]

    def local(self, coefs: Tensor) -> Tensor:
        return self.forward(coefs)

    def reading(self) -> tuple[Any, ...] | None:
        """`local` as the arguments of `kernels.readings`, if it has that form."""
        none = np.zeros(0, np.float32)
        return self.rows.numpy(), 0, none.reshape(0, 0), none, none, none

    def refresh(self, coefs: Tensor) -> None:
        """Fit `local` at these coefficients [n, K]."""
        self.value = self.forward(coefs)

    def extend(self, rows: Tensor) -> None:
        """Read more rows. Their state is blank until the next refresh."""
        for name, state in self.named_buffers():
            blank = state.new_zeros(len(rows), *state.shape[1:])
            setattr(self, name, torch.cat([state, rows.to(state) if name == "rows" else blank]))

    def joined(self, parts: Sequence[tuple["RiskMeasure", Tensor]]) -> Self:
        """One like this that reads some places [m] of each of several, of its class and sign."""
        whole = copy.copy(self)
        whole._buffers = {
            name: torch.cat([part.get_buffer(name)[places] for part, places in parts])
            for name in self._buffers
        }
        return whole


def worst_case(coefs: Tensor, sign: float) -> Tensor:
    """The highest (`sign` 1) or lowest (-1) dose [...] from a scenario set's `coefs` [..., S]."""
    return coefs[..., 0] + sign * (sign * coefs[..., 1:]).amax(-1).relu()


class WorstCase(RiskMeasure):
    """The highest (`sign` 1) or lowest (-1) dose over the robust scenarios.

    `local` is a soft maximum whose scenario weights carry over between refreshes. This is the
    exponential method of multipliers (Tseng and Bertsekas, Math Program 60:1, 1993): it ends at the
    hard maximum without ever being sharp.
    """

    log_shares: Tensor
    offset: Tensor

    def __init__(
        self, source: Source, rows: Tensor, scenarios: int, sign: float, dose_scale_gy: float
    ) -> None:
        super().__init__(source, rows)
        self.sign, self.softness_gy = sign, _SOFTNESS * dose_scale_gy
        self._add_state("log_shares", scenarios)
        self._add_state("offset")

    def forward(self, coefs: Tensor) -> Tensor:
        return worst_case(coefs, self.sign)

    def _logits(self, coefs: Tensor) -> Tensor:
        differences = nn.functional.pad(coefs[..., 1:], (1, 0))
        return self.log_shares.add(differences, alpha=self.sign / self.softness_gy)

    def local(self, coefs: Tensor) -> Tensor:
        soft = self._logits(coefs).logsumexp(-1)
        return (coefs[..., 0] + self.offset).add(soft, alpha=self.sign * self.softness_gy)

    def reading(self) -> None:
        return None

    def refresh(self, coefs: Tensor) -> None:
        super().refresh(coefs)
        shares = self.log_shares.lerp(self._logits(coefs), _SHARE_STEP)
        self.log_shares = shares.log_softmax(-1).clamp(min=_LEAST_LOG_SHARE)
        self.offset = self.offset + self.value - self.local(coefs)


class Percentile(RiskMeasure):
    """mean + delta * spread + correction . coefficients + offset, with the mean in that product.

    The spread is the norm of coefficients 1 to `n_coefs` - 1, with the others frozen in `floor`.
    Delta and the offset restore the sampled percentile. The correction, if a gradient is given,
    restores the percentile's own gradient, and the spread is left to supply curvature.
    With `plain`, it is mean + delta * spread alone and delta is unbounded, as published.
    """

    delta: Tensor
    floor: Tensor
    offset: Tensor
    correction: Tensor
    fitted: Tensor

    def __init__(
        self,
        source: Source,
        rows: Tensor,
        percent: float,
        n_coefs: int,
        size: int,
        dose_scale_gy: float,
        plain: bool,
    ) -> None:
        super().__init__(source, rows)
        self.percent, self.n_coefs, self.plain = percent, n_coefs, plain
        self.floor_gy = 1e-6 * dose_scale_gy if plain else _SPREAD_FLOOR * dose_scale_gy
        self._normal = NormalDist().inv_cdf(percent / 100)
        for name in ("delta", "floor", "offset", "fitted"):
            self._add_state(name)
        self._add_state("correction", size)
        self.delta += self._normal

    @property
    def n_folded(self) -> int:
        return self.correction.shape[-1]

    def _spread(self, coefs: Tensor) -> Tensor:
        """Products are much faster than slices and sums, above all in the backward pass."""
        live = coefs.new_zeros(coefs.shape[-1])
        live[1 : self.n_coefs].fill_(1)
        return ((coefs * coefs) @ live + self.floor + self.floor_gy**2).sqrt()

    def _linear(self, coefs: Tensor) -> Tensor:
        if not self.correction.shape[-1]:
            return coefs[..., 0]
        return (coefs * self.correction) @ coefs.new_ones(coefs.shape[-1])

    def forward(self, coefs: Tensor) -> Tensor:
        return torch.addcmul(self._linear(coefs) + self.offset, self.delta, self._spread(coefs))

    def reading(self) -> tuple[Any, ...]:
        fitted = self.correction, self.offset, self.delta, self.floor + self.floor_gy**2
        return self.rows.numpy(), self.n_coefs, *(own.contiguous().numpy() for own in fitted)

    def refresh(self, coefs: Tensor) -> None:
        """Nothing is sampled here: see `fit`."""
        self.value = self.forward(coefs)

    def fit(self, coefs: Tensor, value: Tensor, gradients: Tensor | None, damping: float) -> None:
        """Move towards the sampled percentile `value` [..., n] at `coefs` [..., n, k].

        A batch is fitted on average. The percentile's `gradients` are [n, K].
        """

        def mean(values: Tensor) -> Tensor:
            return values.reshape(-1, len(self.rows)).mean(0) if values.ndim > 1 else values

        step = torch.where(self.fitted > 0, damping, 1.0).to(coefs.dtype)
        self.fitted = torch.ones_like(self.fitted)
        self.correction[:, :1].fill_(1)
        self.floor = mean(torch.linalg.vector_norm(coefs[..., self.n_coefs :], dim=-1).square())
        spread = self._spread(coefs[..., : self.n_coefs].contiguous())
        delta = mean(value - coefs[..., 0]) / mean(spread)
        if not self.plain:
            side = math.copysign(1, self._normal)
            most = max(_MOST_DELTA, 2 * abs(self._normal))
            delta = side * (side * delta).clamp(abs(self._normal) / 2, most)
        self.delta = self.delta.lerp(delta, step)
        if gradients is not None:
            live, by_spread = slice(1, self.n_coefs), (step * self.delta / spread)[:, None]
            self.correction = self.correction.lerp(gradients, step[:, None])
            self.correction[:, live].addcmul_(by_spread, coefs[:, live], value=-1)
        if not self.plain:
            self.offset = mean(value - self._linear(coefs) - self.delta * spread)
        self.value = mean(value)
