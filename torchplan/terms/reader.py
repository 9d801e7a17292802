"""From the rows' coefficients to the doses of all risk measures in one vector, and back."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchplan.kernels import readings
from torchplan.kernels.matrix import InfluenceMatrix
from torchplan.model.base import EXPANDED, Source
from torchplan.terms.risk import RiskMeasure

Coefs = dict[Source, Tensor]
Pullback = Callable[[Tensor], tuple[Coefs, Tensor]]
"""From a gradient by the doses to those by the coefficients, and by the weights themselves."""


def is_tuned(values: Tensor) -> bool:
    """Whether there are kernels for a gradient by these values. Otherwise autograd finds it."""
    return values.is_cpu and values.dtype == torch.float32


def with_diagonal(coefs: Coefs, variance: InfluenceMatrix | None, weights: Tensor) -> Coefs:
    """With the diagonal spread, a row's coefficients are its mean and that spread."""
    if variance is None:
        return coefs
    spread = (variance.product(weights * weights) + 1e-12).sqrt()
    return {**coefs, EXPANDED: torch.cat([coefs[EXPANDED][..., :1], spread], -1)}


class Reader:
    """The doses `frozen` [N], but at the `slots` [m] the `local` ones of the `risks` in turn."""

    def __init__(
        self,
        risks: Sequence[RiskMeasure],
        slots: Tensor,
        frozen: Tensor,
        variance: InfluenceMatrix | None,
    ) -> None:
        self._risks, self._slots, self._frozen, self._variance = risks, slots, frozen, variance

    def __call__(self, coefs: Coefs, weights: Tensor) -> Tensor:
        coefs = with_diagonal(coefs, self._variance, weights)
        live = [r.local(coefs[r.source].index_select(0, r.rows)) for r in self._risks]
        return self._frozen.index_copy(0, self._slots, torch.cat([weights[:0], *live]))

    def linearised(self, coefs: Coefs, weights: Tensor) -> tuple[Tensor, Pullback]:
        """The doses [N], and their pullback, which holds until the next call."""
        if self._readings is None:
            return self._by_autograd(coefs, weights)
        doses, arrays = self._frozen.clone(), {s: own.numpy() for s, own in coefs.items()}
        for source, reading in self._readings:
            readings.read(arrays[source], doses.numpy(), *reading)

        def pullback(grads: Tensor) -> tuple[Coefs, Tensor]:
            out = {source: np.zeros_like(own) for source, own in arrays.items()}
            for source, reading in self._readings or ():
                readings.add_adjoint(arrays[source], grads.numpy(), out[source], *reading)
            return {s: torch.from_numpy(own) for s, own in out.items()}, torch.zeros_like(weights)

        return doses, pullback

    @cached_property
    def _readings(self) -> list[tuple[Source, tuple[Any, ...]]] | None:
        if self._variance is not None or not is_tuned(self._frozen):
            return None
        found, slots = [], self._slots.split([len(risk.rows) for risk in self._risks])
        for risk, own in zip(self._risks, slots, strict=True):
            if (reading := risk.reading()) is None:
                return None
            found.append((risk.source, (own.numpy(), np.empty(len(own), np.float32), *reading)))
        return found

    @torch.enable_grad()
    def _by_autograd(self, coefs: Coefs, weights: Tensor) -> tuple[Tensor, Pullback]:
        *leaves, spots = (own.detach().requires_grad_() for own in (*coefs.values(), weights))
        doses = self(dict(zip(coefs, leaves, strict=True)), spots)

        def pullback(grads: Tensor) -> tuple[Coefs, Tensor]:
            *found, own = torch.autograd.grad(
                doses, [*leaves, spots], grads, materialize_grads=True
            )
            return dict(zip(coefs, found, strict=True)), own

        return doses.detach(), pullback
