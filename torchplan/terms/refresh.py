"""The refresh: sampling the percentiles at some weights, and fitting the terms to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchplan.influence.percentiles import sampled_percentile
from torchplan.terms.quantile import Quantile
from torchplan.terms.readings import Percentile

METRIC_SAMPLE_FACTOR = 4  # a metric is rougher in the errors than one voxel's dose
_FAR_SAMPLES = 512
_WINDOW_PERCENT = 1.0


@dataclass(frozen=True)
class Sampler:
    """Metrics are sampled on `basis` [S, K], and voxels on its first quarter.

    With `gradients` it also fits the percentiles' own gradients, and with `scenarios` it finds the
    scenarios that decide a metric. Both need a single weight vector.
    """

    basis: Tensor
    damping: float
    gradients: bool
    scenarios: bool

    def fit_voxels(
        self, reading: Percentile, own: Tensor, whole: Tensor, near: Tensor | None = None
    ) -> None:
        """Fit a reading, which takes `own` [..., n, k], to the coefficients `whole` [..., n, K].

        Rows that are not `near` [n] their limit get a small sample, and keep their gradient.
        """
        samples, flat = self.basis[: len(self.basis) // METRIC_SAMPLE_FACTOR], whole.flatten(0, -2)
        near = torch.ones_like(flat[:, 0], dtype=torch.bool) if near is None else near
        value, window = flat.new_empty(len(flat)), _WINDOW_PERCENT * self.gradients
        value[near], gradient = sampled_percentile(flat[near], samples, reading.percent, window)
        value[~near] = sampled_percentile(flat[~near], samples[: _few(reading)], reading.percent)[0]
        fitted = (near, gradient) if window else None
        reading.fit(own, value.view(own.shape[:-1]), fitted, self.damping)

    def fit_metric(
        self, term: Quantile, reading: Percentile, own: Tensor, whole: Tensor, near: Tensor | None
    ) -> None:
        """Fit a DVH term at a percentile, and the reading that it alone uses.

        Without `near` it uses every sample, and notes what the first quarter misses. That keeps
        the solver from fitting the samples that it sees in every other round.
        """
        if own.ndim == 2 and reading.fitted.any():
            term.carry(reading(own))
        usual = len(self.basis) // METRIC_SAMPLE_FACTOR
        idle = near is not None and not near.any()
        count = len(self.basis) if near is None else min(usual, _few(reading) if idle else usual)
        plans: Sequence[Tensor] = whole.reshape(-1, *whole.shape[-2:]).unbind()
        metrics = torch.stack([term.sample(coefs, self.basis[:count]) for coefs in plans])
        value = metrics[:, :usual].quantile(reading.percent / 100, dim=-1)
        if near is None:
            term.unseen = (metrics.quantile(reading.percent / 100, dim=-1) - value).mean(0, True)
        log_shares = None
        if self.scenarios:
            log_shares, gradient = term.deciding(whole, self.basis, metrics[0, :usual])
            fitted = (torch.ones_like(log_shares, dtype=torch.bool), gradient)
            doses = (gradient * whole).sum(-1)
            reading.fit(own, doses, fitted if self.gradients else None, self.damping)
        else:
            self.fit_voxels(reading, own, whole, near)
        doses = reading.value if own.ndim == 2 else reading(own)
        term.refresh(doses, (value + term.unseen).view(own.shape[:-2]), log_shares, self.damping)


def _few(reading: Percentile) -> int:
    """A small sample that still has some twenty beyond the percentile."""
    return max(_FAR_SAMPLES, int(2000 / min(reading.percent, 100 - reading.percent)))
