"""The refresh: sampling the percentiles at some weights, and fitting the terms to them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchplan.kernels.percentiles import plain_percentile, row_percentiles
from torchplan.terms.metric_term import MetricTerm
from torchplan.terms.risk import Percentile

METRIC_SAMPLE_FACTOR = 2  # a metric is rougher in the errors than one voxel's dose
USUAL_SAMPLES, _FEWEST_BEYOND = 2048, 80  # the usual ones have so many beyond the percentile
_WINDOW_PERCENT = 2.0  # for the usual samples; it narrows with the cube root of their number


@dataclass(frozen=True)
class Sampler:
    """Percentiles come from the first few thousand of `basis` [S, K]. Voxels near a limit get half
    of it, as do all in a `thorough` fit, in which a metric gets the whole.

    With `gradients` it fits the percentiles' own gradients, and if `fine` it finds the scenarios
    that decide a metric. Both need a single weight vector.
    """

    basis: Tensor
    damping: float
    gradients: bool
    fine: bool
    thorough: bool

    def _usual(self, risk: Percentile) -> int:
        count = max(USUAL_SAMPLES, 100 * _FEWEST_BEYOND / min(risk.percent, 100 - risk.percent))
        return min(int(count / (1 if self.fine else 4)), len(self.basis) // METRIC_SAMPLE_FACTOR)

    def _sample(self, coefs: Tensor, count: int, *risks: Percentile) -> list[tuple[Tensor, Tensor]]:
        window = _WINDOW_PERCENT * (USUAL_SAMPLES / count) ** (1 / 3) * self.gradients
        both = row_percentiles(coefs, self.basis[:count], [r.percent for r in risks], window)
        return [*zip(*(own.unbind(1) for own in both), strict=True)]

    def fit_voxels(
        self, risks: dict[Percentile, Tensor | None], own: Tensor, whole: Tensor
    ) -> None:
        """Fit risk measures of the same voxels, which take `own` [..., n, k], to `whole`
        [..., n, K]. Each comes with its places [m] that are near a limit."""
        flat, most = whole.flatten(0, -2), len(self.basis) // METRIC_SAMPLE_FACTOR
        count = most if self.thorough else max(map(self._usual, risks))
        for risk, (value, gradient) in zip(risks, self._sample(flat, count, *risks), strict=True):
            if (near := risks[risk]) is not None and len(near) and count < most:
                value[near], gradient[near] = self._sample(flat[near], most, risk)[0]
            value = value.contiguous().view(own.shape[:-1])
            risk.fit(own, value, gradient if self.gradients else None, self.damping)

    def fit_metrics(self, terms: dict[MetricTerm, Percentile], own: Tensor, whole: Tensor) -> None:
        """Fit metrics of the same voxels at percentiles, and the risk measure that each alone uses.

        A thorough fit notes what the usual samples miss. That keeps the solver from fitting the
        samples that it sees in every other round.
        """
        basis = self.basis if self.thorough else self.basis[: max(map(self._usual, terms.values()))]
        plans = whole.reshape(-1, *whole.shape[-2:])
        values = torch.stack([MetricTerm.sample([*terms], coefs, basis) for coefs in plans], 1)
        for (term, risk), samples in zip(terms.items(), values, strict=True):
            self._fit_metric(term, risk, own, whole, samples)

    def _fit_metric(
        self, term: MetricTerm, risk: Percentile, own: Tensor, whole: Tensor, values: Tensor
    ) -> None:
        if own.ndim == 2:
            term.carry(risk(own))
        usual = self._usual(risk)
        value, log_shares = plain_percentile(values[:, :usual], risk.percent), None
        if self.thorough:
            term.unseen = (plain_percentile(values, risk.percent) - value).mean(0, True)
        if self.fine:
            log_shares, gradient = term.deciding(whole, self.basis, values[0, :usual])
            doses = (gradient * whole) @ whole.new_ones(whole.shape[-1])
            risk.fit(own, doses, gradient if self.gradients else None, self.damping)
        else:
            self.fit_voxels({risk: None}, own, whole)
        doses = risk.value if own.ndim == 2 else risk(own)
        term.fit(doses, (value + term.unseen).view(own.shape[:-2]), log_shares, self.damping)
