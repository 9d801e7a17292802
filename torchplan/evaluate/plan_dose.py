"""The dose of one plan under errors, computed as it is asked for and then kept."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchplan.anatomy import Patient
from torchplan.anatomy.dvh import Metric
from torchplan.anatomy.metric import DoseMetric
from torchplan.engines.adapter import Engine
from torchplan.errors import InputError
from torchplan.evaluate.goals import Goal, GoalResult
from torchplan.evaluate.limits import check_samples
from torchplan.kernels.uploads import CPU, upload
from torchplan.model.base import EXPANDED, NOMINAL, DoseModel, Source
from torchplan.model.moving import engine_model
from torchplan.model.rbe import Rbe
from torchplan.model.variant import OneBeam, Variant
from torchplan.progress import Progress, silent
from torchplan.terms.metric_samples import sample_metrics, sampled_metrics
from torchplan.terms.metrics import parse_metric
from torchplan.terms.metrics.joint import placed
from torchplan.terms.risk import worst_case
from torchplan.uncertainty import At, Expansion, parse_at

AnyMetric = DoseMetric | str | Mapping[str, Any] | Callable[..., torch.Tensor]
"""A metric, its spelling in a config, or a torch function."""

_CLINICAL = Source("clinical")
_LEAST_GY = 1e-3  # no LET is given for less dose


class PlanDose:
    """What spot `weights` [n_spots] do to a patient, in `samples` courses drawn with `seed`.

    Doses are in Gy on every voxel of a structure, in the order of `patient.voxels`. Nominal and
    worst-case doses come straight from the engine, and the rest from an expansion of its dose.

    Args:
        patient: The structures, on the dose grid.
        engine: Gives the dose.
        expansion: The errors, and the polynomials in them.
        weights: The spot weights [n_spots], in the engine's units.
        samples: The number of sampled courses.
        seed: Chooses the courses.
        progress: Is told of long work.

    Example:
        >>> dose = PlanDose(case.patient, case.engine, case.expansion, plan.weights, samples=500)
        >>> dose.distribution("CTV", "D98%").shape
        (500,)
        >>> dose.value("CTV", "D98%", "P10") < dose.value("CTV", "D98%", "nominal")
        True
    """

    def __init__(
        self,
        patient: Patient,
        engine: Engine | DoseModel,
        expansion: Expansion | None,
        weights: ArrayLike | torch.Tensor,
        samples: int = 100_000,
        seed: int = 1000,
        progress: Progress = silent,
    ) -> None:
        if not isinstance(engine, DoseModel):  # a model brings its own errors
            engine = engine_model(engine, patient, expansion or Expansion())
        check_samples(samples, fractions=engine.draws)
        self.model = engine = engine.held_out(samples, seed)
        self.engine, self.expansion, samples = (
            engine.engine,
            engine.expansion,
            engine.courses or samples,
        )
        self.patient, self.samples, self.seed, self.progress = patient, samples, seed, progress
        self._weights = _checked_weights(weights, self.model.n_spots)
        self._factor, self._is_linear = 1.0, True
        self._distributions: dict[tuple[str, DoseMetric, float], np.ndarray] = {}
        self._weighted: dict[tuple[Variant, float], PlanDose] = {}
        self._of = cache(partial(_own_model, engine))
        self._let = cache(lambda: engine.of(NOMINAL).dose_times_let())
        self._basis = basis = cache(partial(self.model.sample_basis, samples, seed))
        self._basis_there = cache(lambda: upload(basis(), engine.device))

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
        if not self._is_linear:
            raise InputError("scale the plan first, and then take its dose under a variable RBE")
        twin = copy.copy(self)
        twin._factor = self._factor * factor
        return twin

    def under(self, rbe: Variant | Mapping[str, Any]) -> "PlanDose":
        """This plan's dose under a variable RBE, in the same courses; itself for None.

        Each scenario's dose is weighted, for the error model's `fractions`, and then expanded.
        A goal's `variant` gives the dose that the goal measures, which may be one beam's.
        """
        rbe = rbe if isinstance(rbe, OneBeam) else Rbe.parse(rbe)
        if rbe is None:
            return self
        if (rbe, self._factor) not in self._weighted:
            courses = self.samples, self.seed, self.progress
            if isinstance(rbe, OneBeam):
                model, weights = copy.copy(self.model), self.weights * rbe.among(self.model.spots)
            else:
                model, weights = self.model.under(rbe), self.weights
            dose = PlanDose(self.patient, model, None, weights, *courses)
            dose._basis, dose._basis_there = self._basis, self._basis_there
            dose._is_linear = isinstance(rbe, OneBeam)
            self._weighted[rbe, self._factor] = dose
        return self._weighted[rbe, self._factor]

    def let_at(self, voxels: np.ndarray) -> np.ndarray:
        """The nominal dose-averaged LET [n] in keV/um at voxels [n]; 0 where there is no dose."""
        dose_gy = self._coefs(voxels, NOMINAL)[:, 0].astype(np.float64)
        let = self._let().coefficients(voxels, self._weights)[:, 0] / np.maximum(dose_gy, _LEAST_GY)
        return np.where(dose_gy < _LEAST_GY, 0, let)

    def nominal_at(self, voxels: np.ndarray) -> np.ndarray:
        """The nominal dose [n] at any voxels [n] of the grid."""
        return self._factor * self._coefs(voxels, NOMINAL)[:, 0].astype(np.float64)

    def coefs_at(self, voxels: np.ndarray) -> np.ndarray:
        """The dose expansion's coefficients [n, K] at any voxels [n] of the grid."""
        return self._factor * self._coefs(voxels)

    def nominal(self, structure: str) -> np.ndarray:
        return self.nominal_at(self.patient.voxels(structure))

    def coefs(self, structure: str) -> np.ndarray:
        return self.coefs_at(self.patient.voxels(structure))

    def distribution(self, structure: str, metric: AnyMetric) -> np.ndarray:
        """The metric in each sampled course, [samples]."""
        structure, metric = self._placed(structure, metric)
        self.prepare([(structure, metric)])
        values = self._distributions[self._key(structure, metric)]
        if isinstance(metric, Metric) and metric.is_volume:
            total_cc = len(self.patient.voxels(structure)) * self.patient.grid.voxel_cc
            return np.array(metric.from_percent(values, total_cc))
        return values * (self._factor if isinstance(metric, Metric) else 1)

    def value(self, structure: str, metric: AnyMetric, at: At | str, upper: bool = True) -> float:
        """The metric under one reading. `upper` says that the worst case is the highest dose."""
        (structure, metric), at = self._placed(structure, metric), parse_at(at)
        if at.kind == "percentile":
            return float(np.percentile(self.distribution(structure, metric), at.percent))
        voxels = self.patient.voxels(structure)
        if at.kind == "nominal":
            doses = self._coefs(voxels, NOMINAL)[:, 0]
        elif at.kind == "expected":
            doses = np.maximum(self._tensor(voxels)[:, 0].cpu().numpy(), 0)
        else:
            doses = worst_case(self._tensor(voxels, _CLINICAL), 1 if upper else -1).cpu().numpy()
        return float(metric.of(self._factor * doses.astype(float), self.patient.grid.voxel_cc))

    def value_of(self, goal: Goal) -> float:
        """The goal's metric, under its reading, of the dose that it measures."""
        return self.under(goal.variant).value(goal.structure, goal.metric, goal.at, goal.spares)

    def prepare(self, wanted: Iterable[tuple[str, AnyMetric]]) -> None:
        """Sample many (structure, metric) pairs with one pass through the engine."""
        missing: dict[tuple[str, float], list[DoseMetric]] = {}
        for key in dict.fromkeys(self._key(*self._placed(*pair)) for pair in wanted):
            if key not in self._distributions:
                missing.setdefault((key[0], key[2]), []).append(key[1])
        if missing:
            self._tensor(self.voxels_of(name for name, _ in missing))
        for done, ((name, factor), metrics) in enumerate(missing.items(), 1):
            coefs, voxel_cc = (
                factor * self._tensor(self.patient.voxels(name)),
                self.patient.grid.voxel_cc,
            )
            if coefs.device == CPU:
                rows = sample_metrics(coefs.numpy(), self.basis, metrics, voxel_cc)
            else:
                found = sampled_metrics(coefs, self._basis_there(), metrics, voxel_cc)
                rows = found.double().cpu().numpy()
            for metric, row in zip(metrics, rows, strict=True):
                if isinstance(metric, Metric):
                    # A polynomial dips below zero where the dose vanishes; the dose does not.
                    row = np.maximum(row, 100 if metric == Metric("V", 0) else 0)
                self._distributions[name, metric, factor] = row
            self.progress("Sampling DVH metrics", done, len(missing))

    def evaluate(self, goals: Sequence[Goal]) -> list[GoalResult]:
        """How the plan fares against each of the `goals`."""
        goals = [self.placed(goal) for goal in goals]
        for variant in dict.fromkeys(goal.variant for goal in goals):
            dose, own = self.under(variant), [goal for goal in goals if goal.variant == variant]
            dose.prepare((goal.structure, goal.metric) for goal in own)
            dose.nominal_at(self.voxels_of(goal.structure for goal in own))
            worst = (goal.structure for goal in own if goal.at.kind == "worst-case")
            dose._tensor(self.voxels_of(worst), _CLINICAL)
        return [self._result(goal) for goal in goals]

    def placed(self, goal: Goal) -> Goal:
        """The goal on this patient's voxels. The patient gains any union that it is on."""
        structure, metric = self._placed(goal.structure, goal.metric)
        return replace(
            goal, structure=structure if metric.structures else goal.structure, metric=metric
        )

    def _placed(self, structure: str, metric: AnyMetric) -> tuple[str, DoseMetric]:
        self.patient, structure, own = placed(self.patient, structure, parse_metric(metric))
        return structure, own

    def _result(self, goal: Goal) -> GoalResult:
        dose = self.under(goal.variant)
        return GoalResult(
            goal,
            value=self.value_of(goal),
            nominal=dose.value(goal.structure, goal.metric, "nominal"),
            probability=goal.probability(dose.distribution(goal.structure, goal.metric)),
        )

    def voxels_of(self, structures: Iterable[str]) -> np.ndarray:
        """The sorted voxels of the structures' union."""
        union = np.zeros(self.patient.grid.shape, dtype=bool)
        for name in dict.fromkeys(structures):
            union |= self.patient.mask(name)
        return np.flatnonzero(union)

    def _key(self, structure: str, metric: DoseMetric) -> tuple[str, DoseMetric, float]:
        """What is sampled, and at which factor. The DVH of the unscaled weights serves them all."""
        name = self.patient.resolve(structure)
        if not isinstance(metric, Metric):
            return name, metric, self._factor
        return name, Metric("V", metric.level / self._factor) if metric.is_volume else metric, 1.0

    def _coefs(self, voxels: np.ndarray, source: Source = EXPANDED) -> np.ndarray:
        return self._tensor(voxels, source).cpu().numpy()

    def _tensor(self, voxels: np.ndarray, source: Source = EXPANDED) -> torch.Tensor:
        """The coefficients of the unscaled weights, [n, K] on the model's device."""
        return self._of(source).coefs(voxels, self._weights, None, self.progress)


def expanded(dose: PlanDose, voxels: np.ndarray, courses: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The coefficients [n, K] of some voxels and the basis [courses, K], on the model's device."""
    return dose._factor * dose._tensor(voxels), dose._basis_there()[:courses]


def _own_model(model: DoseModel, source: Source) -> DoseModel:
    """It keeps the coefficients that it has given, whatever other weights a shared one is given."""
    return model if (own := model.of(source)) is model else copy.copy(own)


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
    """How a plan fares against its goals.

    Attributes:
        goals: One result for each goal.
        dose: The dose that they were read from.

    Example:
        >>> found = evaluate_plan(patient, case.engine, case.expansion, plan.weights, case.goals)
        >>> [result.structure for result in found.goals]
        ['CTV', 'Organ']
    """

    goals: list[GoalResult]
    dose: PlanDose

    @property
    def passed(self) -> bool:
        return all(result.passed for result in self.goals)


def evaluate_plan(
    patient: Patient,
    engine: Engine | DoseModel,
    expansion: Expansion | None,
    weights: ArrayLike | torch.Tensor,
    goals: Sequence[Goal],
    samples: int = 100_000,
    seed: int = 1000,
    progress: Progress = silent,
) -> Evaluation:
    """Judge a plan against goals, on every voxel of the goals' structures.

    Args:
        patient: The structures, on the dose grid.
        engine: Gives the dose.
        expansion: The errors, and the polynomials in them.
        weights: The spot weights [n_spots], in the engine's units.
        goals: What is judged.
        samples: The number of sampled courses.
        seed: Chooses the courses.
        progress: Is told of long work.

    Example:
        >>> given = case.patient, case.engine, case.expansion, plan.weights
        >>> evaluate_plan(*given, case.goals, samples=2000).passed
        True
    """
    dose = PlanDose(patient, engine, expansion, weights, samples, seed, progress)
    return Evaluation(dose.evaluate(goals), dose)
