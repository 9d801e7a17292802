"""The dose models of an engine: its full expansion, a scenario set, and partial influence."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchplan.anatomy import Grid
from torchplan.engines.adapter import Engine, as_engine
from torchplan.engines.base import DoseEngine, tensor_engine
from torchplan.engines.calls import dose_tensor
from torchplan.errors import InputError
from torchplan.kernels.matrix import InfluenceMatrix
from torchplan.kernels.uploads import beside, upload
from torchplan.model.base import Combination, DoseModel, SetName, Source
from torchplan.model.beam_dose import BeamDose
from torchplan.model.build import Builder, probe
from torchplan.model.projection import block_factor, project
from torchplan.model.rbe import Rbe
from torchplan.model.variant import OneBeam
from torchplan.progress import Progress, silent
from torchplan.uncertainty import Expansion
from torchplan.uncertainty.quadrature import Quadrature
from torchplan.uncertainty.scenario import Scenarios

CONSTANT_GY = 0.01
"""A voxel whose dose differs by less among the screening scenarios is taken as constant."""

_BLOCK_VOXELS, _BLOCK_DOSES = 1 << 14, 1 << 25  # held at once for an expansion
_FEW_SCENARIOS, _FEW_SCENARIOS_FACTOR = 32, 8  # then a block's fixed cost would count
_SAMPLED_DOSES, _SAMPLED_SCENARIOS = 1 << 23, 256  # and for sampled courses


class FullExpansion(DoseModel):
    """An engine's dose as a polynomial in the errors. Its influence needs a `builder`."""

    expansion: Expansion
    _rbe: Rbe | None = None
    _let_engine: DoseEngine

    def __init__(
        self,
        engine: Engine | DoseEngine,
        grid: Grid,
        expansion: Expansion,
        builder: Builder | None = None,
    ) -> None:
        if others := expansion.model.others:
            raise InputError(f"One polynomial in the errors cannot hold '{others[0].name}'.")
        self.engine, self.grid, self.expansion, self._builder = engine, grid, expansion, builder
        self._engine = own = as_engine(engine)
        self.n_spots, self.spots, self.machine = own.n_spots, own.spots, own.machine
        self.degrees, self.fractions = expansion.degrees.sum(axis=1), expansion.model.fractions
        self.draws, self.device = expansion.model.draws, own.device
        self._sets: dict[SetName, ScenarioSet] = {}

    @property
    def builder(self) -> Builder:
        if self._builder is None or self._rbe:
            raise InputError("This dose model gives the dose of a plan, but no influence.")
        return self._builder

    def quadrature(self, degree: int | None = None) -> Quadrature:
        """The one that gives the coefficients up to a degree, or all."""
        return self.expansion.quadrature(degree)

    def doses(
        self,
        voxels: np.ndarray,
        weights: np.ndarray,
        scenarios: Scenarios,
        progress: Progress = silent,
    ) -> Tensor:
        """The true dose [S, n]. A variable RBE weights each scenario's, before any expansion."""
        given = self.grid.points_mm(voxels), scenarios, weights
        doses = dose_tensor(self._engine, *given, progress)
        if self._rbe is None:
            return doses
        let = dose_tensor(self._let_engine, *given).to(doses)
        return self._rbe.weighted(doses, let, self.fractions)

    def influence(
        self, voxels: np.ndarray, progress: Progress = silent, reusable: bool = True
    ) -> InfluenceMatrix:
        return self.builder.rows(self.quadrature(), voxels, progress, reusable)

    def sample_basis(self, count: int, seed: int) -> np.ndarray:
        return self.expansion.sample_basis(count, seed)

    def sample_doses(
        self, voxels: np.ndarray, weights: np.ndarray, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        courses = self._sample_courses(count, seed)
        most = min(_SAMPLED_DOSES // max(len(voxels), 1), _SAMPLED_SCENARIOS)
        for start in range(0, count, step := max(most // len(courses[0]), 1)):
            block = courses[start : start + step]
            doses = self.doses(voxels, weights, [own for course in block for own in course])
            yield doses.view(len(block), len(block[0]), len(voxels)).mean(dim=1).cpu().numpy()

    def _sample_courses(self, count: int, seed: int) -> Sequence[Scenarios]:
        return self.expansion.model.sample_scenarios(count, seed)

    def scenario_set(self, name: SetName) -> "ScenarioSet":
        if name not in self._sets:  # it keeps the solver's last doses for the evaluation
            self._sets[name] = ScenarioSet(self, self.expansion.model.scenario_set(name))
        return self._sets[name].under(self._rbe) if self._rbe else self._sets[name]

    def dose_times_let(self) -> Self:
        other = self._with(None)
        other.engine = other._engine = self._engine.dose_times_let()
        other._builder = self._builder and self._builder.let
        return other

    def under(self, rbe: Rbe) -> Self:
        other = self._with(rbe)
        other._let_engine = self._engine.dose_times_let()
        return other

    def _with(self, rbe: Rbe | None) -> Self:
        other = copy.copy(self)
        other._rbe, other._known, other._sets = rbe, None, {}
        return other

    def of_beam(self, index: int) -> DoseModel:
        return BeamDose(self, OneBeam(index).among(self.spots))

    def linear_parts(self) -> tuple[Sequence[DoseModel], Combination | None]:
        if self._rbe is None:
            return [self], None
        weighted = partial(_weighted, self._rbe, self.fractions, self.quadrature())
        return [self._with(None), self.dose_times_let()], weighted

    def restricted(self, columns: np.ndarray, degree: int) -> DoseModel:
        engine = self._engine.subset(columns)
        return self if engine is None else PartialInfluence(self, engine, columns, degree)

    def _coefficients(
        self, voxels: np.ndarray, weights: np.ndarray, degree: int | None, progress: Progress
    ) -> Tensor:
        quadrature, device = self.quadrature(degree), self.device
        shape = len(voxels), len(quadrature.projection)
        coefs = torch.zeros(shape, dtype=torch.float32, device=device)
        is_screened = degree is None and len(quadrature.screening) < len(quadrature.scenarios)
        # An engine of whole scenarios would read them all again for each block.
        whole, most = self._engine.whole_scenarios, _BLOCK_VOXELS * block_factor(device)
        most *= _FEW_SCENARIOS_FACTOR if len(quadrature.scenarios) < _FEW_SCENARIOS else 1
        step, inner = (len(voxels) + 1, progress) if whole else (most, silent)
        for start in range(0, len(voxels), step):
            live = np.arange(start, stop := min(start + step, len(voxels)))
            if is_screened:
                screened = self.doses(voxels[live], weights, quadrature.screening)
                coefs[start:stop, 0] = screened.mean(dim=0)
                live = live[(screened.amax(0) - screened.amin(0) >= CONSTANT_GY).cpu().numpy()]
            doses = partial(self.doses, voxels[live], weights, progress=inner)
            found = project(quadrature, doses, len(live), _BLOCK_DOSES // step + 1, device=device)
            coefs.index_copy_(0, upload(live, device), found.T)
            progress("Expanding the dose" if is_screened else "Scenario doses", stop, len(voxels))
        return coefs

    def prices(self, voxels: np.ndarray, grads: Tensor) -> Tensor:
        """To first order in the errors, and without a matrix."""
        own = self.quadrature(1)
        low = grads[:, : len(own.projection)].to(self.device, torch.float64)
        given = self.grid.points_mm(voxels), own.scenarios, beside(low, own.projection).T @ low.T
        return tensor_engine(self._engine).adjoint(*given).to(grads)

    def mean_influence(self, voxels: np.ndarray, fractions: np.ndarray) -> Tensor:
        return self.builder.mean_row(self.quadrature(), voxels, fractions)

    def uniform_gy(self, voxels: np.ndarray) -> float:
        """From the sparse part alone. Stored networks were trained on this scale of the weights."""
        points, matrix = probe(self._engine, self.grid, voxels, self.quadrature().scenarios[0])
        return float(matrix.data.sum(dtype=np.float64)) / len(points)

    def dose_bounds(self, voxels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The nominal dose, give or take twice its changes in the screening scenarios."""
        screened = self.doses(voxels, weights, self.quadrature().screening)
        apart = 2 * (screened - screened[0]).square().sum(dim=0).sqrt()
        return torch.stack([screened[0] - apart, screened[0] + apart]).cpu().numpy()

    def basis_sd(self) -> np.ndarray:
        return self.expansion.course_sd()

    def along_axes(
        self, voxels: np.ndarray, weights: np.ndarray, sds: np.ndarray
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {
            name: (self.expansion.basis_at(own), self.doses(voxels, weights, own).cpu().numpy())
            for name, own in self.expansion.model.along_axes(sds).items()
        }

    def alone(
        self, voxels: np.ndarray, weights: np.ndarray, count: int, seed: int
    ) -> Iterator[tuple[str, np.ndarray]]:
        errors, coefs = self.expansion.model, self.coefs(voxels, weights)
        moves = (errors.sample_courses(count, seed) - errors.nominal).reshape(-1, 4)
        for name in errors.covered():
            own = errors.nominal + moves * ((np.arange(4) == 3) == (name == "range"))
            basis = self.expansion.basis_at(own).reshape(count, -1, self.size()).mean(axis=1)
            yield name, (beside(coefs, basis) @ coefs.T).cpu().numpy()

    def check_room(self, wanted: Iterable[tuple[Source, np.ndarray]]) -> None:
        self.builder.check_room(
            ((self if kind == "expanded" else self.scenario_set(kind)).quadrature(), voxels)
            for (kind, rbe, _), voxels in wanted
            for _ in range(2 if rbe else 1)  # dose times LET is as large
        )


def _weighted(rbe: Rbe, fractions: int, own: Quadrature, dose: Tensor, let: Tensor) -> Tensor:
    """The coefficients under a variable RBE, which weights the doses in the `own` scenarios."""
    if dose.shape[-1] == 1:
        return rbe.weighted(dose, let, fractions)
    to_doses, to_coefs = (beside(dose, a).T for a in (own.basis, own.projection))
    return rbe.weighted(dose @ to_doses, let @ to_doses, fractions) @ to_coefs


class ScenarioSet(FullExpansion):
    """An engine's dose in a few scenarios, which count as equally likely."""

    def __init__(self, full: FullExpansion, quadrature: Quadrature) -> None:
        super().__init__(full.engine, full.grid, full.expansion, full._builder)
        self._quadrature, self.degrees = quadrature, np.arange(len(quadrature.basis)).clip(max=1)

    def quadrature(self, degree: int | None = None) -> Quadrature:
        return self._quadrature

    def _draw(self, count: int, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).integers(self.size(), size=count)

    def sample_basis(self, count: int, seed: int) -> np.ndarray:
        return self._quadrature.basis[self._draw(count, seed)].astype(np.float32)

    def _sample_courses(self, count: int, seed: int) -> Sequence[Scenarios]:
        return [[self._quadrature.scenarios[index]] for index in self._draw(count, seed)]


class Restricted(DoseModel):
    """A model whose influence has the spots `columns`, the lowest degrees, and only the larger
    entries.

    That is enough for gradients. The `whole` model gives the rest without a matrix: its courses,
    and the prices of the spots that are left out.
    """

    kept_degree: int

    def __init__(self, whole: DoseModel, columns: np.ndarray, degree: int) -> None:
        self.grid, self.n_spots, self.degrees = whole.grid, whole.n_spots, whole.degrees
        self._whole, self._columns, self.kept_degree = whole, columns, degree
        self.device = whole.device

    def sample_basis(self, count: int, seed: int) -> np.ndarray:
        return self._whole.sample_basis(count, seed)

    def sample_doses(
        self, voxels: np.ndarray, weights: np.ndarray, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        return self._whole.sample_doses(voxels, weights, count, seed)

    def scenario_set(self, name: SetName) -> DoseModel:
        return self._whole.scenario_set(name).restricted(self._columns, self.kept_degree)

    def prices(self, voxels: np.ndarray, grads: Tensor) -> Tensor:
        return self._whole.prices(voxels, grads)


class PartialInfluence(Restricted):
    """A full expansion, restricted. `engine` has the spots `columns` alone, and the `whole` model
    gives the exact coefficients of one plan."""

    _whole: FullExpansion

    def __init__(
        self, whole: FullExpansion, engine: DoseEngine, columns: np.ndarray, degree: int
    ) -> None:
        super().__init__(whole, columns, degree)
        self._engine = engine

    def influence(
        self, voxels: np.ndarray, progress: Progress = silent, reusable: bool = True
    ) -> InfluenceMatrix:
        own = self._whole.quadrature(self.kept_degree)
        return self._whole.builder.partial_rows(
            replace(own, screening=[own.deepest]),
            self.grid.points_mm(voxels),
            self._engine,
            self._columns,
            self.kept_degree,
        )

    def _coefficients(
        self, voxels: np.ndarray, weights: np.ndarray, degree: int | None, progress: Progress
    ) -> Tensor:
        return self._whole.coefs(voxels, weights, degree, progress)
