"""A DVH metric as a term, and a percentile of it over the errors.

The metric depends on whichever voxel, in whichever scenario, happens to hold its rank, so its own
gradient jumps. A refresh spreads that gradient over the voxels and scenarios near the rank. Between
refreshes the term is the exact value plus a soft maximum of those voxels' changes. Voxels far from
the rank have exponentially small shares, so they start to count when they have moved that far.
"""

import torch
from torch import Tensor

from torchplan.anatomy.dvh import Metric
from torchplan.influence.metric_samples import sample_metrics
from torchplan.terms.measures import Term, exact_rank
from torchplan.terms.spec import TermSpec

_SOFTNESS = 0.25  # in sixtieths of the prescription
_BEYOND_DECAY = 4.0  # shares fall this much more slowly past the rank, where spots could hide
_WINDOW_PERCENT = 2.0
_MOST_SCENARIOS = 768
_NEGLIGIBLE_LOG_SHARE = 8.0


class Quantile(Term):
    """A `dvh` term on every voxel of a structure. A V metric is held as the equivalent D metric.

    At a percentile its doses are the voxels' own, and `bias` takes their metric to the percentile
    of the metric.
    """

    bias: Tensor
    unseen: Tensor
    anchor: Tensor
    anchor_excess: Tensor
    log_shares: Tensor

    def __init__(self, spec: TermSpec, places: Tensor, voxel_cc: float, grain_gy: float) -> None:
        assert spec.metric is not None and spec.limit is not None
        by_volume, n = spec.metric.kind == "V", len(places)
        super().__init__(spec, places, spec.metric.level if by_volume else spec.limit)
        self.metric = spec.metric
        if by_volume:
            self.metric = Metric("D%", exact_rank(spec.limit, n, spec.is_upper))
        self._voxel_cc, self.softness_gy = voxel_cc, _SOFTNESS * grain_gy
        self._share = 1 - self.metric.hottest_fraction(n, voxel_cc)
        sizes = {"bias": 1, "unseen": 1, "anchor_excess": 1, "anchor": n, "log_shares": n}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32))

    def _metric_of(self, doses: Tensor) -> Tensor:
        return doses.quantile(self._share, dim=-1, keepdim=True)

    def excess(self, doses: Tensor) -> Tensor:
        return self.beyond(self._metric_of(doses) + self.bias)

    def _logits(self, doses: Tensor) -> Tensor:
        return self.log_shares.add(doses - self.anchor, alpha=self.sign / self.softness_gy)

    def local_excess(self, doses: Tensor) -> Tensor:
        soft = self._logits(doses).logsumexp(-1, keepdim=True)
        return self.anchor_excess.add(soft, alpha=self.softness_gy)

    def room(self, doses: Tensor, slack: Tensor) -> Tensor:
        behind = self.log_shares.max() - self.log_shares - _NEGLIGIBLE_LOG_SHARE
        spare = (slack - self.local_excess(doses)).relu()
        return spare + self.softness_gy * behind.relu()

    def _nearness(self, doses: Tensor, metric: Tensor) -> Tensor:
        """Log shares [..., n] of the voxels, by their distance from the metric [..., 1]."""
        past = self.sign * (doses - metric) / self.softness_gy
        return torch.minimum(past, -past / _BEYOND_DECAY).log_softmax(-1)

    def sample(self, coefs: Tensor, basis: Tensor) -> Tensor:
        """The metric [S] of the coefficients [n, K] in each scenario of the basis [S, K]."""
        arrays = coefs.cpu().numpy(), basis.cpu().numpy()
        return torch.from_numpy(sample_metrics(*arrays, [self.metric], self._voxel_cc)[0]).to(coefs)

    def deciding(self, coefs: Tensor, basis: Tensor, metrics: Tensor) -> tuple[Tensor, Tensor]:
        """Each voxel's log share [n] in the percentile of `metrics` [S], and its mean basis vector
        [n, K] over the scenarios where it has that share."""
        share = self.spec.at.percent / 100
        half = min(_WINDOW_PERCENT / 100, share / 2, (1 - share) / 2) + 1 / len(metrics)
        nearness = 1 - (metrics.argsort().argsort() / (len(metrics) - 1) - share).abs() / half
        chosen = (nearness > 0).nonzero()[:_MOST_SCENARIOS, 0]
        vectors = basis[chosen].to(coefs)
        logits = self._nearness(vectors @ coefs.T, metrics[chosen, None])
        logits += nearness[chosen, None].log()
        return logits.logsumexp(0).log_softmax(0), logits.softmax(0).T @ vectors

    def refresh(
        self, doses: Tensor, value: Tensor | None, log_shares: Tensor | None, damping: float
    ) -> None:
        """Fit to the doses [..., n], whose true metric is `value` [...] if not their own."""
        metric = self._metric_of(doses)
        if value is not None:
            self.bias = (value - metric[..., 0]).mean().reshape(1)
        if doses.ndim == 1:
            fresh = self._nearness(doses, metric) if log_shares is None else log_shares
            if self.log_shares.any():
                fresh = self.log_shares.lerp(fresh, damping)
            self.log_shares, self.anchor = fresh.log_softmax(0), doses
            self.anchor_excess = self.excess(doses)

    def carry(self, doses: Tensor) -> None:
        """Move the anchor to these doses [n] and leave `local_excess` as it is."""
        self.anchor_excess = self.local_excess(doses)
        self.log_shares, self.anchor = self._logits(doses).log_softmax(0), doses
