"""The dose of one plan under errors, computed as it is asked for and then kept."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchplan.anatomy import Patient
from torchplan.anatomy.dvh import Metric
from torchplan.dose import Engine, scenario_doses
from torchplan.errors import InputError
from torchplan.evaluate.goals import Goal, GoalResult
from torchplan.evaluate.limits import check_samples
from torchplan.influence.dose_expansion import expand_dose
from torchplan.influence.metric_samples import sample_metrics
from torchplan.progress import Progress, silent
from torchplan.uncertainty import At, Expansion


class _VoxelTable:
    """Values per voxel, each computed once however many structures share the voxel."""

    def __init__(self, width: int, compute: Callable[[np.ndarray], np.ndarray]) -> None:
        self._compute = compute
        self._voxels = np.empty(0, dtype=np.int64)
        self._values = np.empty((0, width), dtype=np.float32)

    def fill(self, voxels: np.ndarray) -> None:
        missing = np.sort(voxels[~np.isin(voxels, self._voxels, kind="table")])
        if len(missing):
            missing = missing[np.diff(missing, prepend=-1) > 0]
            values = np.concatenate([self._values, self._compute(missing)])
            known = np.concatenate([self._voxels, missing])
            order = np.argsort(known)
            self._voxels, self._values = known[order], values[order]

    def __getitem__(self, voxels: np.ndarray) -> np.ndarray:
        self.fill(voxels)
        return self._values[np.searchsorted(self._voxels, voxels)]


class PlanDose:
    """What spot `weights` [n_spots] do to a patient, in `samples` courses drawn with `seed`.

    Doses are in Gy on every voxel of a structure, in the order of `patient.voxels`. Nominal and
    worst-case doses come straight from the engine, and the rest from an expansion of its dose.
    """

    def __init__(
        self,
        patient: Patient,
        engine: Engine,
        expansion: Expansion,
        weights: ArrayLike | torch.Tensor,
        samples: int = 100_000,
        seed: int = 1000,
        progress: Progress = silent,
    ) -> None:
        model = expansion.model
        check_samples(samples, fractions=model.fractions if model.random_sd.any() else 1)
        self.patient, self.engine, self.expansion = patient, engine, expansion
        self.samples, self.seed, self.progress = samples, seed, progress
        self._weights = _checked_weights(weights, engine.n_spots)
        self._factor = 1.0
        self._nominal = _VoxelTable(1, self._compute_nominal)
        self._extremes = _VoxelTable(2, self._compute_extremes)
        self._coefs = _VoxelTable(expansion.size, self._compute_coefs)
        self._distributions: dict[tuple[str, Metric], np.ndarray] = {}
        self._basis = cache(partial(expansion.sample_basis, self.samples, seed))

    @property
    def weights(self) -> np.ndarray:
        return self._factor * self._weights

    @property
    def basis(self) -> np.ndarray:
        """The sampled courses' basis vectors [samples, K]."""
        return self._basis()

    def scaled(self, factor: float) -> "PlanDose":
        """The same plan with every weight times `factor`. Nothing is computed twice."""
        if not (np.isfinite(factor) and factor > 0):
            raise InputError(f"a plan can only be scaled by a positive number, not {factor}")
        twin = copy.copy(self)
        twin._factor = self._factor * factor
        return twin

    def nominal_at(self, voxels: np.ndarray) -> np.ndarray:
        """The nominal dose [n] at any voxels [n] of the grid."""
        return self._factor * self._nominal[voxels][:, 0].astype(np.float64)

    def coefs_at(self, voxels: np.ndarray) -> np.ndarray:
        """The dose expansion's coefficients [n, K] at any voxels [n] of the grid."""
        return self._factor * self._coefs[voxels]

    def nominal(self, structure: str) -> np.ndarray:
        return self.nominal_at(self.patient.voxels(structure))

    def coefs(self, structure: str) -> np.ndarray:
        return self.coefs_at(self.patient.voxels(structure))

    def distribution(self, structure: str, metric: Metric) -> np.ndarray:
        """The metric in each sampled course, [samples]."""
        self.prepare([(structure, metric)])
        values = self._distributions[self._key(structure, metric)]
        return values.copy() if metric.kind == "V" else self._factor * values

    def value(self, structure: str, metric: Metric, at: At, upper: bool = True) -> float:
        """The metric under one reading. `upper` says that the worst case is the highest dose."""
        if at.kind == "percentile":
            return float(np.percentile(self.distribution(structure, metric), at.percent))
        voxels = self.patient.voxels(structure)
        if at.kind == "nominal":
            doses = self._nominal[voxels][:, 0]
        elif at.kind == "expected":
            doses = np.maximum(self._coefs[voxels][:, 0], 0)
        else:
            doses = self._extremes[voxels][:, int(upper)]
        return float(metric.of(self._factor * doses.astype(float), self.patient.grid.voxel_cc))

    def prepare(self, wanted: Iterable[tuple[str, Metric]]) -> None:
        """Sample many (structure, metric) pairs with one pass through the engine."""
        missing: dict[str, list[Metric]] = {}
        for key in dict.fromkeys(self._key(*pair) for pair in wanted):
            if key not in self._distributions:
                missing.setdefault(key[0], []).append(key[1])
        if missing:
            self._coefs.fill(self.voxels_of(missing))
        for done, (name, metrics) in enumerate(missing.items(), 1):
            coefs = self._coefs[self.patient.voxels(name)]
            rows = sample_metrics(coefs, self.basis, metrics, self.patient.grid.voxel_cc)
            for metric, row in zip(metrics, rows, strict=True):
                # A polynomial dips below zero where the dose vanishes; the dose does not.
                floor = 100 if metric == Metric("V", 0) else 0
                self._distributions[name, metric] = np.maximum(row, floor)
            self.progress("Sampling DVH metrics", done, len(missing))

    def evaluate(self, goals: Sequence[Goal]) -> list[GoalResult]:
        self.prepare((goal.structure, goal.metric) for goal in goals)
        self._nominal.fill(self.voxels_of(goal.structure for goal in goals))
        self._extremes.fill(self.voxels_of(g.structure for g in goals if g.at.kind == "worst-case"))
        return [
            GoalResult(
                goal,
                value=self.value(goal.structure, goal.metric, goal.at, goal.upper),
                nominal=self.value(goal.structure, goal.metric, At("nominal")),
                probability=goal.probability(self.distribution(goal.structure, goal.metric)),
            )
            for goal in goals
        ]

    def voxels_of(self, structures: Iterable[str]) -> np.ndarray:
        """The sorted voxels of the structures' union."""
        union = np.zeros(self.patient.grid.shape, dtype=bool)
        for name in dict.fromkeys(structures):
            union |= self.patient.mask(name)
        return np.flatnonzero(union)

    def _key(self, structure: str, metric: Metric) -> tuple[str, Metric]:
        """Distributions are kept for the unscaled weights, where a V metric has another level."""
        unscaled = Metric("V", metric.level / self._factor) if metric.kind == "V" else metric
        return self.patient.resolve(structure), unscaled

    def _doses(self, voxels: np.ndarray, errors: np.ndarray, stage: str) -> np.ndarray:
        def advance(_: str, done: int, total: int) -> None:
            self.progress(stage, done, total)

        points_mm = self.patient.grid.points_mm(voxels)
        return scenario_doses(self.engine, points_mm, errors, self._weights, advance)

    def _compute_nominal(self, voxels: np.ndarray) -> np.ndarray:
        return self._doses(voxels, self.expansion.model.nominal[None], "Nominal dose").T

    def _compute_extremes(self, voxels: np.ndarray) -> np.ndarray:
        doses = self._doses(voxels, self.expansion.model.clinical_errors(), "Worst-case dose")
        return np.stack([doses.min(axis=0), doses.max(axis=0)], axis=1)

    def _compute_coefs(self, voxels: np.ndarray) -> np.ndarray:
        points_mm = self.patient.grid.points_mm(voxels)
        return expand_dose(self.engine, points_mm, self._weights, self.expansion, self.progress)


def _checked_weights(weights: ArrayLike | torch.Tensor, n_spots: int) -> np.ndarray:
    if isinstance(weights, torch.Tensor):
        weights = weights.detach().cpu().double().numpy()
    values = np.array(weights, dtype=np.float64)
    if values.shape != (n_spots,):
        raise InputError(f"the plan has weights of shape {values.shape}, for {n_spots} spots")
    if not np.isfinite(values).all() or (values < 0).any():
        raise InputError("the plan's weights must be finite and not negative")
    return values


@dataclass(frozen=True)
class Evaluation:
    """How a plan fares against its goals, and the dose that this was read from."""

    goals: list[GoalResult]
    dose: PlanDose

    @property
    def passed(self) -> bool:
        return all(result.passed for result in self.goals)


def evaluate_plan(
    patient: Patient,
    engine: Engine,
    expansion: Expansion,
    weights: ArrayLike | torch.Tensor,
    goals: Sequence[Goal],
    samples: int = 100_000,
    seed: int = 1000,
    progress: Progress = silent,
) -> Evaluation:
    """Judge spot `weights` [n_spots] against goals, on every voxel of the goals' structures."""
    dose = PlanDose(patient, engine, expansion, weights, samples, seed, progress)
    return Evaluation(dose.evaluate(goals), dose)
