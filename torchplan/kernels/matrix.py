"""Several sparse matrices on one pattern, as a linear operator with autograd."""

import inspect
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchplan.kernels import csr_cpu as kernels
from torchplan.kernels import csr_torch as portable
from torchplan.kernels import tiles
from torchplan.kernels.csr_torch import CsrBlock
from torchplan.kernels.row_block import RowBlock


class Halo(Protocol):
    """A linear operator in plain torch, which follows its input's device and dtype."""

    def product(self, weights: Tensor) -> Tensor:
        """[B, n_spots] to [B, n_rows]."""

    def adjoint(self, grads: Tensor) -> Tensor:
        """[B, n_rows] to [B, n_spots]."""


class InfluenceMatrix:
    """`n_coefs` matrices [n_rows, n_spots], kept as blocks of rows. It never changes.

    An operation takes its device and dtype from its input, and the blocks follow on first use.
    The CPU has numba kernels, unless `tuned` is off; all else is torch's sparse CSR.
    """

    def __init__(self, blocks: Sequence[RowBlock], n_spots: int, tuned: bool = True) -> None:
        self.blocks, self.n_spots, self.tuned = tuple(blocks), n_spots, tuned
        self.n_rows = sum(block.n_rows for block in blocks)
        self.n_coefs = 1 + len(blocks[0].rest)
        self.nnz = sum(len(block.indices) for block in blocks)
        self.halos: tuple[tuple[Halo, int, int], ...] = ()  # each with its first row and its end
        self._copies: list[dict[torch.device, CsrBlock]] = [{} for _ in blocks]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_copies": [{} for _ in self.blocks]}

    def __deepcopy__(self, memo: dict[int, Any]) -> "InfluenceMatrix":
        return self

    def __add__(self, other: "InfluenceMatrix") -> "InfluenceMatrix":
        """The rows of both. It shares their copies on any device."""
        both, shift = self._like(self.blocks + other.blocks), self.n_rows
        both.halos = self.halos + tuple((h, a + shift, b + shift) for h, a, b in other.halos)
        both._copies = self._copies + other._copies
        return both

    def with_halo(self, operator: Halo) -> "InfluenceMatrix":
        """This matrix, with `operator` added to coefficient 0 in `product` and `adjoint` alone."""
        added = self._like(self.blocks)
        added.halos, added._copies = (*self.halos, (operator, 0, self.n_rows)), self._copies
        return added

    def _like(self, blocks: Sequence[RowBlock]) -> "InfluenceMatrix":
        return InfluenceMatrix(blocks, self.n_spots, self.tuned)

    def _placed(self, like: Tensor) -> Iterator[tuple[ModuleType, Any, slice]]:
        """For each block: the code that suits `like`, the block as that takes it, and its rows."""
        device, start = like.device, 0
        pairs = list(zip(self.blocks, self._copies, strict=True))
        if missing := [block for block, copies in pairs if device not in copies]:
            portable.check_memory(missing, like)
        for block, copies in pairs:
            if device not in copies:
                copies[device] = CsrBlock(block, self.n_spots, device)
            span = slice(start, start := start + block.n_rows)
            if self.tuned and like.is_cpu:
                yield kernels, copies[device].block, span
            else:
                yield portable, copies[device], span

    @torch.compiler.disable
    def product(self, weights: Tensor, n_coefs: int | None = None) -> Tensor:
        """The first coefficients times `weights` [..., n_spots], as [..., n_rows, n_coefs]."""
        n_coefs = self.n_coefs if n_coefs is None else n_coefs
        if weights.shape[-1:] != (self.n_spots,) or not 1 <= n_coefs <= self.n_coefs:
            raise ValueError(
                f"{self.n_coefs} coefficients of {self.n_spots} spots cannot give {n_coefs} "
                f"for weights of shape {tuple(weights.shape)}"
            )
        return _Linear.apply(weights, self, n_coefs, False)

    @torch.compiler.disable
    def adjoint(self, grads: Tensor) -> Tensor:
        """The transpose of `product`: [..., n_rows, n_coefs] to [..., n_spots]."""
        if grads.shape[-2:-1] != (self.n_rows,) or not 1 <= grads.shape[-1] <= self.n_coefs:
            raise ValueError(f"{tuple(grads.shape)} does not fit {self.n_rows} rows")
        return _Linear.apply(grads, self, grads.shape[-1], True)

    def _product(self, weights: Tensor, n_coefs: int) -> Tensor:
        flat = _widened(weights).view(weights.shape[:-1].numel(), self.n_spots)
        out = flat.new_empty(*weights.shape[:-1], self.n_rows, n_coefs)
        batch = out.view(len(flat), self.n_rows, n_coefs)
        for code, block, span in self._placed(flat):
            code.product(block, flat, batch[:, span])
        for halo, start, stop in self.halos:
            batch[:, start:stop, 0].add_(halo.product(flat))
        return out

    def _adjoint(self, grads: Tensor) -> Tensor:
        flat = _widened(grads).view(grads.shape[:-2].numel(), *grads.shape[-2:])
        out = flat.new_zeros(*grads.shape[:-2], self.n_spots)
        batch = out.view(len(flat), self.n_spots)
        for code, block, span in self._placed(flat):
            code.adjoint(block, flat[:, span], batch)
        for halo, start, stop in self.halos:
            batch += halo.adjoint(flat[:, start:stop, 0])
        return out

    def add_grouped_adjoint(self, grads: Tensor, groups: Tensor, out: Tensor) -> None:
        """Add the adjoint of each group's rows of `grads` [n_rows, k] to `out` [G, n_spots],
        without any halo. `groups` [n_rows] are below G."""
        for code, block, span in self._placed(out):
            code.grouped_adjoint(block, grads[span].contiguous(), groups[span], out)

    def compact(
        self, rows: Tensor, columns: Tensor, n_coefs: int, mixes: Tensor
    ) -> "InfluenceMatrix":
        """One block of the chosen `rows` [n_rows], `columns` [n_spots] and first coefficients.

        `mixes` [n_rows, M, self.n_coefs - n_coefs] adds M coefficients: in each row, weighted sums
        of those that are left out.
        """
        return self._like([portable.compact(self._chosen(rows, n_coefs, mixes), columns, n_coefs)])

    def rough(
        self, rows: Tensor, columns: Tensor, n_coefs: int, mixes: Tensor, points_mm: np.ndarray
    ) -> "InfluenceMatrix | RoughMatrix":
        """`compact`, but as rounded `tiles` for float32 `mixes` on the CPU. The chosen rows lie at
        `points_mm` [m, 3]."""
        if not (self.tuned and mixes.is_cpu and mixes.dtype == torch.float32):
            return self.compact(rows, columns, n_coefs, mixes)
        copy = tiles.tiled(self._chosen(rows, n_coefs, mixes), columns, n_coefs, points_mm)
        return RoughMatrix(*copy, len(points_mm), self.n_spots, n_coefs + mixes.shape[1])

    def _chosen(self, rows: Tensor, n_coefs: int, mixes: Tensor) -> list[Any]:
        """Each block on the device of `mixes`, with its part of them and of the `rows`."""
        if mixes.shape[1] and n_coefs + mixes.shape[2] > self.n_coefs:
            raise ValueError(f"mixes of shape {tuple(mixes.shape)} reach past the last coefficient")
        mixes = mixes.detach().float().contiguous()
        placed = zip(self._placed(mixes), self._copies, strict=True)
        return [(own[mixes.device].block, rows[at], mixes[at]) for (*_, at), own in placed]

    def squared(self, coefs: range) -> "InfluenceMatrix":
        """One coefficient: the sum of the squares of these."""
        blocks = []
        for block in self.blocks:
            sums = torch.zeros_like(block.first)
            for k in coefs:
                values = block.coefficient(k).float()
                sums[: len(values)].addcmul_(values, values)
            blocks.append(RowBlock(block.indptr, block.indices, sums, block.rest[:0]))
        return self._like(blocks)

    def column_squares(self, factors: Tensor) -> Tensor:
        """Coefficient 0's squares, times each row's `factors` [n_rows], summed to [n_spots]."""
        wide = _widened(factors)
        out = wide.new_zeros(self.n_spots)
        for code, block, span in self._placed(wide):
            code.column_squares(block, wide[span], out)
        return out.to(factors.dtype)


def dense_rows(values: Tensor) -> RowBlock:
    """A block of full rows with these values [rows, K, n_spots]."""
    rows, _, n_spots = values.shape
    indptr = torch.arange(rows + 1, device=values.device) * n_spots
    indices = torch.arange(n_spots, device=values.device).repeat(rows)
    return RowBlock.of(indptr, indices, values.transpose(0, 1).flatten(1))


class RoughMatrix:
    """`Tiles` with the operations that a round needs, for one float32 vector on the CPU."""

    def __init__(
        self, copy: tiles.Tiles, nnz: int, n_rows: int, n_spots: int, n_coefs: int
    ) -> None:
        self._tiles, self.nnz = copy, nnz
        self.n_rows, self.n_spots, self.n_coefs = n_rows, n_spots, n_coefs

    def product(self, weights: Tensor) -> Tensor:
        """[n_spots] to [n_rows, n_coefs]. It has no autograd."""
        return tiles.product(self._tiles, _widened(weights), self.n_rows)

    def adjoint(self, grads: Tensor) -> Tensor:
        """The transpose of `product`."""
        return tiles.adjoint(self._tiles, _widened(grads), self.n_spots)

    def add_grouped_adjoint(self, grads: Tensor, groups: Tensor, out: Tensor) -> None:
        """See `InfluenceMatrix.add_grouped_adjoint`."""
        tiles.grouped_adjoint(self._tiles, _widened(grads), groups, out)


def _widened(values: Tensor) -> Tensor:
    """Contiguous, and in float32 unless in float64."""
    values = values.detach().contiguous()
    return values if values.dtype == torch.float64 else values.float()


class _Linear(torch.autograd.Function):
    """The product, or if `transposed` the adjoint. Every derivative is one of the two again."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        x, matrix, n_coefs, transposed = inputs  # `apply` binds named arguments slowly
        out = matrix._adjoint(x) if transposed else matrix._product(x, n_coefs)
        return out.to(x.dtype) if x.is_floating_point() else out

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.matrix, ctx.n_coefs, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        grad = _Linear.apply(grads[0], ctx.matrix, ctx.n_coefs, not ctx.transposed)
        return grad, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Linear.apply(tangents[0], ctx.matrix, ctx.n_coefs, ctx.transposed)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, ...], *inputs: Any) -> tuple[Tensor, int]:
        return _Linear.apply(inputs[0].movedim(in_dims[0], 0), *inputs[1:]), 0


# `apply` would work this out in every call.
vars(_Linear.forward)["__signature__"] = inspect.signature(_Linear.forward)
