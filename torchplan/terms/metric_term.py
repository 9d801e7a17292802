"""Any metric as a term, and a percentile of it over the errors.

At a percentile, each voxel's dose is read at its own mean of the scenarios that decide the metric,
weighted by how much the voxel counts in each. The metric of those doses then has nearly the
percentile's gradient, and `bias` gives it the percentile's value.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchplan.anatomy.dvh import Metric
from torchplan.anatomy.metric import DoseMetric
from torchplan.errors import InputError
from torchplan.kernels.hinges import Ramp
from torchplan.kernels.percentiles import half_window, percentile, plain_percentile, ranked
from torchplan.terms.metric_samples import sampled_metrics
from torchplan.terms.metrics.cumulative import Cumulative, measured, measuring
from torchplan.terms.risk import RiskMeasure
from torchplan.terms.spec import TermSpec
from torchplan.terms.term import Term

_WINDOW_PERCENT = 2.0  # the scenarios within this of a percentile decide it
_WIDE_WINDOW_PERCENT = 8.0  # if each scenario has a coefficient, a plan could fit so few one by one
_MOST_SCENARIOS = 256  # of those: enough for a gradient
LEAST_GY = 1e-6  # roots and logarithms of it have a slope
_SOFTNESS = 0.25  # in dose scales
_LEAST_LOGIT = -30.0  # counts for nothing, and a far lower one has a slow exponential
_BEYOND_DECAY = 4.0  # shares fall this much more slowly past the rank, where spots could hide
_NEGLIGIBLE_LOG_SHARE = 8.0  # below the largest: such a voxel may stay out of the working set


class MetricTerm(Term):
    """A `metric` of equally large voxels, divided by `scale` so that it moves like a dose.

    `unseen` is what the usual samples of the errors miss of the percentile over all samples, and
    `unsampled` what the term's voxels miss of the metric of all.
    """

    bias: Tensor
    unseen: Tensor
    unsampled: Tensor
    is_voxelwise, is_metric = False, True

    def __init__(
        self,
        spec: TermSpec,
        places: Tensor,
        metric: DoseMetric,
        limit: float,
        voxel_cc: float,
        dose_scale_gy: float,
    ) -> None:
        scale = metric.per_gy(60 * dose_scale_gy, len(places), voxel_cc)
        super().__init__(spec, places, limit / scale, scale)
        self.metric, self._voxel_cc = metric, voxel_cc
        for name in ("bias", "unseen", "unsampled"):
            self.register_buffer(name, torch.zeros(1, dtype=torch.float32))
        if not isinstance(metric, Metric):
            ramp = torch.linspace(1, 60, len(places), dtype=torch.float32)
            self._slopes(dose_scale_gy * torch.stack([ramp, ramp.flip(0)]))

    def _measure(self, doses: Tensor) -> Tensor:
        volume_cc = doses.new_full(doses.shape[-1:], self._voxel_cc)
        return self.metric(doses.clamp(min=LEAST_GY), volume_cc).unsqueeze(-1) / self.scale

    def beyond(self, doses: Tensor) -> Tensor:
        return super().beyond(doses + self.unsampled)

    def excess(self, doses: Tensor) -> Tensor:
        return self.beyond(self._measure(doses) + self.bias)

    def ramp(self) -> Ramp | None:
        return None

    @torch.enable_grad()
    def _slopes(self, doses: Tensor) -> Tensor:
        """The metric's gradient [..., n]."""
        value = self._measure(leaf := doses.detach().requires_grad_())
        if not value.requires_grad:
            raise InputError(
                f"the metric {self.metric} has no gradient, so it can be evaluated but not "
                "planned for: compute it with differentiable torch operations"
            )
        (slopes,) = torch.autograd.grad(value.sum(), leaf, materialize_grads=True)
        if not (slopes.isfinite().all() & value.isfinite().all()):
            raise InputError(f"the metric {self.metric} or its gradient is NaN or infinite")
        return slopes

    def _log_shares(self, doses: Tensor, values: Tensor) -> Tensor:
        """How much each voxel counts [..., n] in the metric's `values` [..., 1]."""
        return (self._slopes(doses).abs() + 1e-20).log().log_softmax(-1)

    @staticmethod
    def sample(terms: Sequence["MetricTerm"], coefs: Tensor, basis: Tensor) -> Tensor:
        """The metrics [T, S] of terms on the same coefficients [n, K], in the basis [S, K]."""
        values = sampled_metrics(coefs, basis, [term.metric for term in terms], terms[0]._voxel_cc)
        return torch.stack([own / term.scale for term, own in zip(terms, values, strict=True)])

    def compare(self, coefs: Tensor, own: Tensor, risk: RiskMeasure, basis: Tensor) -> None:
        """Set `unsampled` from the coefficients [m, K] of all voxels, and the term's `own` [n]."""

        def reading(rows: Tensor) -> Tensor:
            voxel_cc = self._voxel_cc * len(own) / len(rows)
            if self.spec.at.kind != "percentile":
                return self.metric(risk(rows), rows.new_full((len(rows),), voxel_cc))
            (samples,) = sampled_metrics(rows, basis, [self.metric], voxel_cc)
            return percentile(samples, self.spec.at.percent)

        self.unsampled.fill_(float(reading(coefs) - reading(coefs[own])) / self.scale)

    def deciding(self, coefs: Tensor, basis: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each voxel's log share [n] in the percentile of the metric's `values` [S], and its mean
        basis vector [n, K] over the scenarios where it has that share."""
        share, top = self.spec.at.percent / 100, len(values) - 1
        window = _WIDE_WINDOW_PERCENT if basis.shape[1] > len(values) else _WINDOW_PERCENT
        half = half_window(self.spec.at.percent, window, len(values)) + 1
        first, last = max(math.ceil(share * top - half), 0), min(int(share * top + half), top)
        chosen, order = ranked(values, first, last).sort()  # the first samples are the most even
        chosen, ranks = chosen[:_MOST_SCENARIOS], first + order[:_MOST_SCENARIOS]
        nearness = (1 - (ranks - share * top).abs() / half).clamp(min=1e-9).to(coefs)
        vectors = basis[chosen].to(coefs)
        logits = self._log_shares(vectors @ coefs.T, values[chosen, None])
        largest = logits.add_(nearness.log()[:, None]).amax(0)
        shares = logits.sub_(largest).clamp_(min=_LEAST_LOGIT).exp_()
        total = shares.sum(0)
        return (largest + total.log()).log_softmax(0), shares.div_(total).T @ vectors

    def carry(self, doses: Tensor) -> None:
        """Note the doses [n] before their risk measure is fitted anew."""

    def fit(self, doses: Tensor, value: Tensor, log_shares: Tensor | None, damping: float) -> None:
        """Fit to the doses [..., n], at which the percentile is `value` [...]."""
        self.bias = (value - self._measure(doses)[..., 0]).mean().reshape(1)

    def refresh(self, doses: Tensor, damping: float) -> None:
        self._slopes(doses)


class QuantileTerm(MetricTerm):
    """A D metric. Its own gradient jumps with whichever voxel holds the rank.

    So a refresh spreads that gradient over the voxels near the rank. Until the next, the term is
    its exact value plus a soft maximum of those voxels' changes. A voxel far from the rank has an
    exponentially small share, and starts to count when it has moved that far.
    """

    fitted: Tensor
    anchor: Tensor
    anchor_excess: Tensor
    log_shares: Tensor

    def __init__(
        self,
        spec: TermSpec,
        places: Tensor,
        metric: DoseMetric,
        voxel_cc: float,
        dose_scale_gy: float,
    ) -> None:
        limit, n = spec.limit or 0.0, len(places)
        if (own := measured(metric)).kind == "V":
            rank = Metric("D%", exact_rank(limit, n, spec.is_upper))
            metric, limit = measuring(metric, rank), own.level
        super().__init__(spec, places, metric, limit, voxel_cc, dose_scale_gy)
        self.softness_gy = _SOFTNESS * dose_scale_gy
        for name, size in ("fitted", 1), ("anchor_excess", 1), ("anchor", n), ("log_shares", n):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32))

    def _ranked(self, doses: Tensor) -> Tensor:
        """What the metric ranks the voxels by [..., n]."""
        return self.metric.total(doses) if isinstance(self.metric, Cumulative) else doses

    def _measure_now(self, doses: Tensor) -> Tensor:
        """`_measure` with no gradient, for which a selection will do in place of a sort."""
        if not isinstance(self.metric, Metric):
            return self._measure(doses)
        coldest = 1 - self.metric.hottest_fraction(doses.shape[-1], self._voxel_cc)
        return plain_percentile(doses, 100 * coldest).clamp(min=LEAST_GY)[..., None] / self.scale

    def refreshed_excess(self, doses: Tensor) -> Tensor:
        return self.beyond(self._measure_now(doses) + self.bias)

    def _logits(self, doses: Tensor) -> Tensor:
        change = self._ranked(doses) - self._ranked(self.anchor)
        return self.log_shares + change * (self.sign / self.softness_gy)

    def local_excess(self, doses: Tensor) -> Tensor:
        soft = self._logits(doses).logsumexp(-1, keepdim=True)
        return self.anchor_excess.add(soft, alpha=self.softness_gy)

    def ramp(self) -> Ramp | None:
        if isinstance(self.metric, Cumulative):
            return None
        offset = self.anchor_excess.add(self.log_shares, alpha=self.softness_gy)
        return Ramp(self.sign, self.anchor, offset, self.softness_gy)

    def slack(self, doses: Tensor, room: Tensor) -> Tensor:
        behind = (self.log_shares.max() - _NEGLIGIBLE_LOG_SHARE - self.log_shares).relu_()
        return room.relu().add(behind, alpha=self.softness_gy)

    def _log_shares(self, doses: Tensor, values: Tensor) -> Tensor:
        past = (self._ranked(doses) - values).mul_(self.sign / self.softness_gy / -_BEYOND_DECAY)
        return past.clamp_(max=past * -_BEYOND_DECAY).log_softmax(-1)

    def carry(self, doses: Tensor) -> None:
        self.log_shares, self.anchor = self._logits(doses).log_softmax(0), doses

    def fit(self, doses: Tensor, value: Tensor, log_shares: Tensor | None, damping: float) -> None:
        own = self._measure_now(doses)
        self.bias = (value - own[..., 0]).mean().reshape(1)
        if doses.ndim == 1:
            fresh = self._log_shares(doses, own) if log_shares is None else log_shares
            step = 1 - (1 - damping) * self.fitted
            self.log_shares, self.anchor = self.log_shares.lerp(fresh, step).log_softmax(0), doses
            self.anchor_excess = self.beyond(own + self.bias)
            self.fitted = torch.ones_like(self.fitted)

    def refresh(self, doses: Tensor, damping: float) -> None:
        self.carry(doses)
        self.fit(doses, self._measure_now(doses)[0], None, damping)


def exact_rank(volume_percent: float, n_voxels: int, upper: bool) -> float:
    """The Dx% whose passing a dose decides a limit on the volume that gets that dose."""
    count = volume_percent / 100 * n_voxels
    rank = math.floor(count + 1e-9) if upper else math.ceil(count - 1e-9) - 1
    return 100 * min(max(rank, 0), n_voxels - 1) / max(n_voxels - 1, 1)
