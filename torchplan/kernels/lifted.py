"""Rows that are dense in many samples, but are made from a few sparse polynomials each."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from torchplan.kernels import hermite_torch
from torchplan.kernels.matrix import InfluenceMatrix, RoughMatrix
from torchplan.kernels.row_block import RowBlock
from torchplan.kernels.uploads import upload

LINEAR = 4  # a polynomial's coefficients up to degree 1


class Lift(NamedTuple):
    """A linear map from each row's V polynomials [n, V, q] to its coefficients [n, 1 + r + S].

    Those are its mean over the first S = `n_samples`, r `live` sums of the polynomials' linear
    parts, and each sample's difference from the mean times `scale`. `hermite_sums` has the rest.
    It takes and gives float32 tensors on its own device.
    """

    points: Tensor
    live: Tensor  # [n, r, V * LINEAR]
    shares: Tensor
    n_samples: int
    scale: float

    @property
    def size(self) -> int:
        return 1 + self.live.shape[1] + self.n_samples

    def on(self, device: torch.device) -> "Lift":
        points, live = self.points.to(device), self.live.to(device)
        return self._replace(points=points, live=live, shares=upload(self.shares, device))

    def take(self, rows: ndarray | Tensor) -> "Lift":
        """The rows with these indices."""
        points, live = (own.index_select(0, upload(rows, own.device)) for own in self[:2])
        return self._replace(points=points, live=live)

    def joined(self, other: "Lift") -> "Lift":
        points, live = (torch.cat(pair) for pair in zip(self[:2], other[:2], strict=True))
        return self._replace(points=points, live=live)

    def product(self, polynomials: Tensor, degrees: ndarray, added: Any = 0) -> Tensor:
        """The coefficients, if `added` [n, S] goes to the polynomials' values."""
        samples = hermite_torch.values(polynomials, self.points, self.shares, degrees)
        samples, first = samples[:, : self.n_samples], self.size - self.n_samples
        out = samples.new_empty(len(samples), self.size)
        samples += added
        out[:, 0] = mean = samples.mean(dim=1)
        out[:, 1:first] = (self.live * polynomials[..., :LINEAR].flatten(1)[:, None]).sum(dim=2)
        out[:, first:] = samples.sub_(mean[:, None]).mul_(self.scale)
        return out

    def by_sample(self, grads: Tensor) -> Tensor:
        """From the gradient [n, k] of the first coefficients to that of all samples."""
        out = grads.new_zeros(len(grads), self.shares.shape[1])
        given = grads[:, self.size - self.n_samples :]
        out[:, : given.shape[1]].add_(given, alpha=self.scale)
        out[:, : self.n_samples].add_((grads[:, :1] - out.sum(1, keepdim=True)) / self.n_samples)
        return out

    def adjoint(self, grads: Tensor, degrees: ndarray) -> Tensor:
        """The transpose of `product`: from `grads` [n, k] to [n, V, q]."""
        out = hermite_torch.moments(self.by_sample(grads), self.points, self.shares, degrees)
        live = grads[:, 1 : self.size - self.n_samples]
        linear = (self.live[:, : live.shape[1]] * live[..., None]).sum(dim=1)
        out[..., :LINEAR].add_(linear.view(*out.shape[:2], LINEAR))
        return out


class LiftedMatrix(InfluenceMatrix):
    """A `lift` of polynomials with the `degrees`, which are the rows `places` [n, V] of `inner`.

    The places lie on the lift's device.
    """

    def __init__(
        self, inner: InfluenceMatrix, places: Tensor, lift: Lift, degrees: ndarray
    ) -> None:
        super().__init__(inner.blocks, inner.n_spots)
        self.n_rows, self.n_coefs = len(places), lift.size
        self._inner, self._places, self._lift, self._degrees = inner, places, lift, degrees
        self._means = lift.adjoint(lift.live.new_ones(len(places), 1), degrees[:LINEAR])

    def __add__(self, other: InfluenceMatrix) -> "LiftedMatrix":
        assert isinstance(other, LiftedMatrix)
        places = torch.cat([self._places, other._places + self._inner.n_rows])
        lift = self._lift.joined(other._lift)
        return LiftedMatrix(self._inner + other._inner, places, lift, self._degrees)

    def _product(self, weights: Tensor, n_coefs: int) -> Tensor:
        found = self._inner._product(weights, self._inner.n_coefs)
        batch = found.to(self._means).flatten(0, -2).view(-1, *found.shape[-2:])[:, self._places]
        coefs = [self._lift.product(own, self._degrees) for own in batch]
        whole = coefs[0][None] if len(coefs) == 1 else torch.stack(coefs)
        return whole[..., :n_coefs].reshape(*weights.shape[:-1], -1, n_coefs).to(found)

    def _adjoint(self, grads: Tensor) -> Tensor:
        batch = grads.detach().to(self._means).reshape(-1, *grads.shape[-2:])
        found = [_placed(self._lift.adjoint(own, self._degrees), self._places) for own in batch]
        return self._inner._adjoint(torch.stack(found).to(grads)).view(*grads.shape[:-2], -1)

    def column_squares(self, factors: Tensor) -> Tensor:
        shares = self._means[..., 0].square().to(factors)
        return self._inner.column_squares(_placed(factors[:, None] * shares, self._places))

    def rough(
        self, rows: Tensor, columns: Tensor, n_coefs: int, mixes: Tensor, points_mm: ndarray
    ) -> "Mixed":
        """The polynomials stay sparse, with their higher degrees folded into the `mixes`."""
        lift, slots, zeros = self._lift, mixes.shape[1], self._means.new_zeros
        chosen = rows.nonzero()[:, 0].to(self._places)
        lift, places, degrees = lift.take(chosen), self._places[chosen], self._degrees
        (count, views), folded = places.shape, slots * (len(degrees) > LINEAR)
        mix = zeros(count, n_coefs + slots, views, LINEAR + folded)
        mix[:, 0, :, :LINEAR] = self._means[chosen]
        live = lift.live[:, : n_coefs - 1]
        mix[:, 1:n_coefs, :, :LINEAR] = live.unflatten(2, (views, LINEAR))
        higher = zeros(self._inner.n_rows, folded, (len(degrees) - LINEAR) * bool(folded))
        for slot in range(slots):
            own = mixes[:, slot][rows].detach().to(mix)
            used = own.any(dim=1).nonzero()[:, 0]
            grads = torch.nn.functional.pad(own[used], (n_coefs, 0))
            found = lift.take(used).adjoint(grads, degrees)
            mix[used, n_coefs + slot, :, :LINEAR] = found[..., :LINEAR]
            if folded:
                higher[places[used], slot] = found[..., LINEAR:]
                mix[:, n_coefs + slot, :, LINEAR + slot].fill_(1)
        kept = zeros(self._inner.n_rows, dtype=torch.bool).index_fill_(0, places.flatten(), True)
        places = (kept.cumsum(0) - 1)[places]
        apart = np.ptp(points_mm) * 4 * np.arange(views)[:, None]  # so that a tile has one view
        near = _placed(points_mm[:, None] + apart, places).numpy()
        inner = self._inner.rough(kept.to(rows), columns, LINEAR, higher.to(mixes), near)
        return Mixed(inner, places.to(rows.device), mix.flatten(2).to(mixes))


class Mixed(RoughMatrix):
    """Each row is a `mix` [m, n_coefs, V * k] of the rows `places` [m, V] of an `inner` matrix."""

    def __init__(self, inner: InfluenceMatrix | RoughMatrix, places: Tensor, mix: Tensor) -> None:
        self.inner, self.places, self._mix = inner, places, mix
        self.nnz, self.n_spots, (self.n_rows, self.n_coefs, _) = inner.nnz, inner.n_spots, mix.shape

    def product(self, weights: Tensor) -> Tensor:
        parts = self.inner.product(weights).index_select(0, self.places.flatten())
        return (self._mix * parts.view(self.n_rows, 1, -1)).sum(-1)

    def _by_inner(self, grads: Tensor) -> Tensor:
        parts = (grads[..., None] * self._mix).sum(1).view(*self.places.shape, -1)
        return _placed(parts, self.places)

    def adjoint(self, grads: Tensor) -> Tensor:
        return self.inner.adjoint(self._by_inner(grads))

    def add_grouped_adjoint(self, grads: Tensor, groups: Tensor, out: Tensor) -> None:
        groups = _placed(groups[:, None].expand(self.places.shape), self.places)
        self.inner.add_grouped_adjoint(self._by_inner(grads), groups, out)

    def mean(self) -> InfluenceMatrix:
        """About its coefficient 0, from those of an `inner` matrix of one block."""
        assert isinstance(self.inner, InfluenceMatrix)
        indptr, indices, first, _ = RowBlock(*(own.cpu() for own in self.inner.blocks[0])).arrays()
        inner = sparse.csr_array(
            (first[: len(indices)], indices, indptr), (len(indptr) - 1, self.n_spots)
        )
        shares = self._mix[:, 0, :: self.inner.n_coefs].flatten().cpu().numpy()
        rows = (
            np.arange(self.n_rows).repeat(self.places.shape[1]),
            self.places.flatten().cpu().numpy(),
        )
        mean = sparse.csr_array((shares, rows), (self.n_rows, inner.shape[0])) @ inner
        arrays = mean.indptr, mean.indices, mean.data[None]
        block = RowBlock.of(*(torch.from_numpy(own).to(self._mix.device) for own in arrays))
        return InfluenceMatrix([block], self.n_spots)


def _placed(values: Tensor | ndarray, places: Tensor) -> Tensor:
    """`values` [n, V, ...] as the rows [n * V, ...] that they belong to."""
    rows = torch.as_tensor(values).flatten(0, 1)
    return torch.empty_like(rows).index_copy_(0, places.flatten().to(rows.device), rows)
