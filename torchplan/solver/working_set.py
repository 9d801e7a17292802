"""One round's working set: a copy of only the voxels and spots that may matter in it.

Most voxels are far from their limit and most spots are at zero. The copy leaves both out. It folds
each voxel's higher coefficients into one, along its percentile's gradient, or holds them fixed. In
float32 on the CPU its entries are rounded. Every refresh looks at everything again, so what was
wrongly left out is back in the next round.
"""

from collections.abc import Container, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchplan.kernels.matrix import InfluenceMatrix, RoughMatrix
from torchplan.model.base import EXPANDED, Source
from torchplan.solver.merit import Merit
from torchplan.terms.reader import Coefs, Reader
from torchplan.terms.risk import RiskMeasure
from torchplan.terms.term_set import TermSet


class WorkingSet:
    """The terms' doses as a function of the weights, if only the `columns` [n_spots] move.

    It holds the places `live` of each risk measure, and the higher coefficients of those that are
    `folded`. At `weights` [n_spots], whose coefficients are `coefs`, its doses are the whole
    problem's.
    """

    def __init__(
        self,
        terms: TermSet,
        live: Sequence[Tensor],
        columns: Tensor,
        weights: Tensor,
        coefs: Coefs,
        folded: Container[int],
    ) -> None:
        groups: dict[tuple, list[int]] = {}
        for index, risk in enumerate(terms.risks):
            if len(live[index]):
                groups.setdefault((risk.source, type(risk), risk.sign), []).append(index)
        self.columns, self._weights = columns, weights.clone()
        self._parts = [
            terms.risks[group[0]].joined([(terms.risks[i], live[i]) for i in group])
            for group in groups.values()
        ]
        self._folded = [
            torch.cat([columns.new_full(live[i].shape, i in folded) for i in group])
            for group in groups.values()
        ]
        self.matrices: dict[Source, list[tuple[InfluenceMatrix | RoughMatrix, Tensor]]] = {}
        self.start: Coefs = {}
        self.points_mm: dict[Source, np.ndarray] = {}
        self._variance: InfluenceMatrix | None = None
        for source in dict.fromkeys(part.source for part in self._parts):
            self._compact(terms, source, columns, weights, coefs[source])

        starts, frozen = terms.starts, terms.values
        slots = [live[0][:0], *(live[i] + starts[i] for group in groups.values() for i in group)]
        self._reader = Reader(self._parts, torch.cat(slots), frozen, self._variance)
        self._update = torch.zeros_like(frozen), torch.zeros_like(weights)

    def _compact(
        self, terms: TermSet, source: Source, columns: Tensor, weights: Tensor, coefs: Tensor
    ) -> None:
        whole, n_coefs = terms.rows[source], terms.live_coefs(source)
        pairs = zip(self._parts, self._folded, strict=True)
        parts = {part: is_folded for part, is_folded in pairs if part.source == source}
        chosen = columns.new_zeros(len(whole.keys))
        for part in parts:
            chosen[part.rows] = True
        rows, position = chosen.nonzero()[:, 0], chosen.cumsum(0) - 1
        mixes = weights.new_zeros(len(chosen), 0, 0)
        for part, is_folded in parts.items():
            if part.n_folded:
                mixes = _fold(part, is_folded, coefs, n_coefs)
            part.rows = position[part.rows]
        self.matrices[source] = []
        self.points_mm[source] = whole.grid.points_mm(whole.keys[rows.cpu().numpy()].clip(0))
        for matrix, slope in zip(whole.matrices, whole.slopes(weights), strict=True):
            own = mixes[..., : matrix.n_coefs - n_coefs]
            own = own if own.numel() else own[:, :0, :0]
            kept = min(n_coefs, matrix.n_coefs)
            copy = matrix.rough(chosen, columns, kept, own, self.points_mm[source])
            self.matrices[source].append((copy, slope[rows]))
        if source == EXPANDED and terms.variance:
            self._variance = terms.variance.compact(chosen, columns, 1, mixes[:, :0, :0])
        exact = coefs[rows]
        folded = (mixes[rows] * exact[:, None, n_coefs:][..., : mixes.shape[2]]).sum(-1)
        self.start[source] = torch.cat([exact[:, :n_coefs], folded], 1)

    def _coefs(self, source: Source, change: Tensor) -> Tensor:
        coefs = self.start[source]
        for matrix, slope in self.matrices[source]:
            product = matrix.product(change)
            if lacking := coefs.shape[1] - matrix.n_coefs:
                product = nn.functional.pad(product, (0, lacking))
            coefs = coefs.addcmul(slope, product) if source.rbe else coefs + product
        return coefs

    def doses(self, weights: Tensor) -> Tensor:
        """The doses [N] of all risk measures, one after another."""
        change = weights - self._weights
        doses = self._reader({own: self._coefs(own, change) for own in self.matrices}, weights)
        return doses.addcmul(self._update[0], self._update[1] @ change)

    def slopes_by_coefs(self, merit: Merit, coefs: Coefs) -> Coefs:
        """The `merit`'s gradient by other `coefs` like those at the `start`."""
        doses, pullback = self._reader.linearised(coefs, self._weights)
        return pullback(merit.linearised(doses, self._weights)[1])[0]

    def linearised(self, merit: Merit, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `merit`'s value at the `weights`, and its gradients by the doses and the weights."""
        change, (across, along) = weights - self._weights, self._update
        coefs = {source: self._coefs(source, change) for source in self.matrices}
        doses, pullback = self._reader.linearised(coefs, weights)
        value, by_dose, total = merit.linearised(doses.addcmul_(across, along @ change), weights)
        by_coefs, by_weight = pullback(by_dose)
        total.add_(by_weight).addcmul_(along, across @ by_dose)
        for source, grads in by_coefs.items():
            for matrix, slope in self.matrices[source]:
                total += matrix.adjoint(
                    (slope * grads if source.rbe else grads)[:, : matrix.n_coefs]
                )
        return value, by_dose, total

    def align(self, merit: Merit, gradient: Tensor) -> None:
        """Give the `merit` the whole problem's `gradient` [n_spots] at the start, so that rounds
        end at that problem's optimum.

        It adds the least matrix that does so, which has rank one: the adjoint Broyden update. A
        linear term in the merit would do too, but has no lower bound where the terms are flat.
        """
        _, by_dose, own = self.linearised(merit, self._weights)
        size = by_dose.norm()
        size = size.masked_fill(size == 0, float("inf"))
        self._update = by_dose / size, (gradient - own) * self.columns / size


def _fold(part: RiskMeasure, is_folded: Tensor, coefs: Tensor, n_coefs: int) -> Tensor:
    """Give each of a row's readers that `is_folded` [m] a slot, for its sum of the coefficients
    from `n_coefs` on. The others' sums stay as they are in `coefs` [n_rows, K].

    Returns the sums' factors [n_rows, slots, K - n_coefs], and makes `part` read its slots.
    """
    low, high = part.get_buffer("correction").tensor_split([n_coefs], 1)
    held = (high * coefs.index_select(0, part.rows)[:, n_coefs:]).sum(1)
    part._buffers["offset"] = part.get_buffer("offset") + held * ~is_folded
    ordered, order = part.rows.where(is_folded, -1).sort(stable=True)
    slot = torch.empty_like(order)
    slot[order] = torch.arange(len(order), device=order.device) - torch.searchsorted(
        ordered, ordered
    )
    slot = slot.where(is_folded, -1)
    slots = int(slot.max()) + 1
    mixes = high.new_zeros(len(coefs), slots + 1, high.shape[1])
    mixes[part.rows, slot] = high  # the last slot takes those that are not folded
    chosen = slot[:, None] == torch.arange(slots, device=slot.device)
    part._buffers["correction"] = torch.cat([low, chosen.to(mixes)], 1)
    return mixes[:, :slots]
