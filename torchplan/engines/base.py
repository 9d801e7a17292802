"""The base class of dose engines. Only `influence` is needed; the rest has defaults.

An engine gives its callers NumPy arrays. Dose models ask its `TensorEngine`, whose results stay on
the engine's device.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchplan.engines.beams import Spots
from torchplan.engines.machine import Machine
from torchplan.errors import InputError
from torchplan.kernels.matrix import Halo
from torchplan.kernels.patterns import above, values_on_pattern
from torchplan.kernels.uploads import CPU
from torchplan.uncertainty.scenario import Scenario, Scenarios

_BLOCK_VALUES = 20_000_000  # matrix entries held at once
_FIRST_BLOCK_ROWS = 1024

AnyEngine = TypeVar("AnyEngine")


class DoseEngine(ABC):
    """Dose in Gy(RBE) per unit spot weight, at any points, in the scenarios that it understands.

    Attributes:
        n_spots: The number of weights.
        spots: Where the spots lie, if that is known. They allow export.
        machine: The beam model, if there is one.
        whole_scenarios: It asks to be given all points of one scenario in one call.
        direct_doses: `doses` needs no matrices, so a further scenario costs little.
        direct_patterns: The same for `influence_on`.
        device: Where it computes.
    """

    n_spots: int
    spots: Spots | None = None
    machine: Machine | None = None
    whole_scenarios = direct_doses = direct_patterns = False
    device = CPU

    @abstractmethod
    def influence(self, points_mm: np.ndarray, error: Scenario) -> sparse.csr_array:
        """The matrix [n, n_spots] at `points_mm` [n, 3]: float32, with sorted int32 indices."""

    def far_halo(self, points_mm: np.ndarray) -> Halo | None:
        """The dose that `influence` leaves out and that no error moves, if there is any."""
        return None

    def influence_on(
        self, points_mm: np.ndarray, errors: Scenarios, indptr: np.ndarray, indices: np.ndarray
    ) -> np.ndarray:
        """The values [S, nnz] of `influence` on a CSR pattern with sorted rows."""
        values = np.empty((len(errors), len(indices)), np.float32)
        for row, error in zip(values, errors, strict=True):
            values_on_pattern(self.influence(points_mm, error), indptr, indices, row)
        return values

    def doses(self, points_mm: np.ndarray, errors: Scenarios, weights: np.ndarray) -> np.ndarray:
        """The whole dose [S, n] of `weights` [n_spots], with the far halo."""
        doses = np.empty((len(errors), len(points_mm)), np.float32)
        for scenario, rows, matrix in self._matrices(points_mm, errors):
            doses[scenario, rows] = matrix @ weights
        if (far := self.far_halo(points_mm)) is not None:
            doses += far.product(torch.tensor(weights)).numpy()
        return doses

    def adjoint(self, points_mm: np.ndarray, errors: Scenarios, grads: np.ndarray) -> np.ndarray:
        """The transpose of `doses`: from `grads` [S, n] by dose to the gradient [n_spots]."""
        gradient = np.zeros(self.n_spots)
        for scenario, rows, matrix in self._matrices(points_mm, errors):
            gradient += grads[scenario, rows] @ matrix
        if (far := self.far_halo(points_mm)) is not None:
            gradient += far.adjoint(torch.tensor(grads.sum(axis=0))).numpy()
        return gradient

    def subset(self, columns: np.ndarray) -> "DoseEngine | None":
        """An engine for the spots at the rising indices `columns`, or None if it has no cheap one.

        Partial influence is used only with an engine that has subsets, direct doses and a direct
        adjoint.
        """
        return None

    def dose_times_let(self) -> "DoseEngine":
        """The engine whose dose is this one's times the dose-averaged LET in keV/um."""
        raise InputError(
            "A variable RBE needs the LET, and this engine has no dose_times_let(); "
            "the built-in one has it from engine.model 2 on."
        )

    def fingerprint(self) -> str | None:
        """A hash of all that determines the dose. Without one, nothing is cached."""
        return None

    def prepare(self) -> None:  # noqa: B027 (most engines have nothing to do)
        """Do now what the first call would otherwise do, such as tracing rays."""

    def _above(self, points_mm: np.ndarray, error: Scenario, floor_gy: float) -> sparse.csr_array:
        """The entries of `influence` that exceed `floor_gy` per unit weight."""
        return above(self.influence(points_mm, error), floor_gy)

    def _on(self, device: torch.device) -> "DoseEngine":
        """A copy that computes on another device, if it can."""
        return self

    def _tensors(self) -> "TensorEngine":
        return TensorEngine(self)

    def _matrices(
        self, points_mm: np.ndarray, errors: Scenarios
    ) -> Iterator[tuple[int, slice, sparse.csr_array]]:
        """Each scenario's matrix, in blocks of rows that fit in memory."""
        count, densest = len(points_mm) if self.whole_scenarios else _FIRST_BLOCK_ROWS, 1.0
        for scenario, error in enumerate(errors):
            start = 0
            while start < len(points_mm):
                matrix = self.influence(points_mm[start : start + count], error)
                yield scenario, slice(start, start := start + matrix.shape[0]), matrix
                if not self.whole_scenarios:
                    # Empty rows say little about those to come, so assume some fill in any case.
                    densest = max(densest, matrix.nnz / matrix.shape[0], self.n_spots / 20)
                    count = max(int(_BLOCK_VALUES / densest), 1)


class Entries(NamedTuple):
    """A CSR matrix with sorted rows and int32 indices."""

    indptr: Tensor
    indices: Tensor
    values: Tensor


class TensorEngine:
    """What dose models ask of an engine. Doses, matrices and gradients are tensors on its `device`,
    while the host says which points, scenarios and weights are meant.

    This one takes the engine's arrays, which on the CPU copies nothing.
    """

    def __init__(self, engine: DoseEngine) -> None:
        self._engine, self.device = engine, engine.device

    def _tensor(self, array: np.ndarray, dtype: Any = np.float32) -> Tensor:
        is_plain = array.flags.writeable and array.flags.forc and min(array.strides) >= 0
        return torch.from_numpy(array.astype(dtype, copy=not is_plain)).to(self.device)

    def entries(self, points_mm: np.ndarray, errors: Scenarios, floor_gy: float) -> Entries:
        """The entries of `influence` that exceed `floor_gy` per unit weight in any scenario. Their
        values are of use if there is only one."""
        screened = (self._engine._above(points_mm, own, floor_gy) for own in errors)
        found = reduce(lambda a, b: abs(a) + abs(b), screened)
        indptr, indices = (self._tensor(own, np.int32) for own in (found.indptr, found.indices))
        return Entries(indptr, indices, self._tensor(found.data))

    def influence_on(
        self, points_mm: np.ndarray, errors: Scenarios, indptr: Tensor, indices: Tensor
    ) -> Tensor:
        """The values [S, nnz] on a CSR pattern with sorted rows."""
        pattern = indptr.cpu().numpy(), indices.cpu().numpy()
        return self._tensor(self._engine.influence_on(points_mm, errors, *pattern))

    def doses(self, points_mm: np.ndarray, errors: Scenarios, weights: np.ndarray) -> Tensor:
        """The whole dose, float32 [S, n]."""
        return self._tensor(self._engine.doses(points_mm, errors, weights))

    def adjoint(self, points_mm: np.ndarray, errors: Scenarios, grads: Tensor) -> Tensor:
        """From `grads` [S, n] to float64 [n_spots]."""
        found = self._engine.adjoint(points_mm, errors, grads.cpu().numpy())
        return self._tensor(found, np.float64)

    def row_sums(self, points_mm: np.ndarray, errors: Scenarios, factors: np.ndarray) -> Tensor:
        """In each scenario, the whole dose per unit weight summed over the points with their
        `factors` [n]: float64 [S, n_spots]."""
        found = [self._engine.adjoint(points_mm, [own], factors[None]) for own in errors]
        return self._tensor(np.array(found), np.float64)


def tensor_engine(engine: DoseEngine) -> TensorEngine:
    return engine._tensors()


def on_device(engine: AnyEngine, device: str | torch.device) -> AnyEngine:
    """The engine itself, or a copy of it that computes on the `device`. An outside engine
    stays where it is."""
    if not isinstance(engine, DoseEngine) or (found := found_device(device)) == engine.device:
        return engine
    return engine._on(found)  # type: ignore[return-value]


def found_device(name: str | torch.device) -> torch.device:
    """The device with its index, or the CPU if it is missing: a stored plan opens on any machine.

    This does not start CUDA, which no forked process could use after that.
    """
    device = torch.device(name)
    if device.type == "cpu" or not has_device(device):
        return CPU
    if device.type == "cuda" and device.index is None:
        index = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
        return torch.device("cuda", index)
    return device


def has_device(device: torch.device) -> bool:
    return device.type != "cuda" or (device.index or 0) < torch.cuda.device_count()
