"""Two plans for one anatomy side by side: scaled, then differenced metric by metric."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchplan.anatomy import Patient
from torchplan.anatomy.dvh import Metric
from torchplan.errors import InputError
from torchplan.evaluate.goals import Goal
from torchplan.evaluate.plan_dose import Evaluation, PlanDose
from torchplan.evaluate.scaling import (
    SCALES,
    Scaling,
    coverage_goal,
    given_up,
    limiting_goals,
    scale_plans,
)
from torchplan.uncertainty import At

FORMAT_VERSION = 1
TARGET_METRICS = (Metric("D%", 98), Metric("D%", 99), Metric("D%", 99.8))
ORGAN_AT = At("percentile", 95)
LARGE_SCALING = 0.05

_Row = tuple[str, Metric, At]


@dataclass(frozen=True)
class Difference:
    """One metric of both plans after scaling, in the metric's unit."""

    structure: str
    metric: Metric
    at: At
    first: float
    second: float

    @property
    def difference(self) -> float:
        return self.second - self.first

    def to_json(self) -> dict[str, Any]:
        return {
            "structure": self.structure,
            "metric": str(self.metric),
            "at": str(self.at),
            "unit": self.metric.unit,
            "first": self.first,
            "second": self.second,
            "difference": self.difference,
        }


@dataclass(frozen=True)
class Comparison:
    """The second plan minus the first. `evaluations` are those of the scaled plans."""

    names: tuple[str, str]
    target_name: str
    prescription_gy: float
    scale: str
    scalings: list[Scaling]
    evaluations: list[Evaluation]
    coverage: Difference
    target: list[Difference]
    organs: list[Difference]
    means: list[Difference]
    notes: list[str]

    @property
    def factors(self) -> list[float]:
        return [scaling.factor for scaling in self.scalings]

    @property
    def organ_total_gy(self) -> float:
        """The summed difference of the organs' DVH metrics that are doses."""
        return sum((row.difference for row in self.organs if row.metric.unit == "Gy"), 0.0)

    @property
    def mean_total_gy(self) -> float:
        """The summed difference of the nominal mean doses."""
        return sum((row.difference for row in self.means), 0.0)

    def to_json(self) -> dict[str, Any]:
        plans = zip(self.names, self.scalings, self.evaluations, strict=True)
        return {
            "format_version": FORMAT_VERSION,
            "scale": self.scale,
            "samples": self.evaluations[0].dose.samples,
            "plans": [
                {
                    "name": name,
                    "factor": scaling.factor,
                    "scaled_on": None if scaling.goal is None else str(scaling.goal),
                    "goals": [result.to_json() for result in evaluation.goals],
                }
                for name, scaling, evaluation in plans
            ],
            "coverage": self.coverage.to_json(),
            "target": [row.to_json() for row in self.target],
            "organs": [row.to_json() for row in self.organs],
            "means": [row.to_json() for row in self.means],
            "organ_total_gy": self.organ_total_gy,
            "mean_total_gy": self.mean_total_gy,
            "notes": self.notes,
        }


def compare_plans(
    first: PlanDose,
    second: PlanDose,
    goals: Sequence[Goal],
    target: str,
    prescription_gy: float,
    scale: str = "auto",
    names: tuple[str, str] = ("A", "B"),
    organ_metrics: Sequence[tuple[str, Metric]] | None = None,
    mean_structures: Sequence[str] | None = None,
) -> Comparison:
    """Scale two plans (see `SCALES`) and tabulate `second` minus `first` in the same courses.

    The organ table has `organ_metrics` at P95, by default the DVH metrics of the organs' goals.
    The table of nominal mean doses has `mean_structures`, by default the organs with a goal.
    """
    if scale not in SCALES:
        raise InputError(f"unknown scaling {scale!r}: choose from {', '.join(SCALES)}")
    if names[0] == names[1]:
        names = (f"{names[0]} (1)", f"{names[1]} (2)")
    resolve = first.patient.resolve
    target = resolve(target)
    goals = [replace(goal, structure=resolve(goal.structure)) for goal in goals]
    coverage, limiting = (
        coverage_goal(goals, target, prescription_gy),
        limiting_goals(goals, target),
    )
    if scale == "organ" and not limiting:
        raise InputError("scaling to an organ needs a goal with at_most on an organ")

    organ_goals = [goal for goal in goals if goal.structure != target and goal.upper]
    if organ_metrics is None:
        organs = _organ_rows(organ_goals)
    else:
        organs = [(resolve(name), metric, ORGAN_AT) for name, metric in organ_metrics]
    if mean_structures is None:
        mean_structures = [goal.structure for goal in organ_goals]
    means = [(resolve(name), Metric("mean"), At("nominal")) for name in mean_structures]
    covers = [(target, metric, coverage.at) for metric in (*TARGET_METRICS, coverage.metric)]
    used = [goal.structure for goal in goals] + [row[0] for row in covers + organs + means]
    _check_same_anatomy(first.patient, second.patient, used)

    notes = []
    if second.expansion.model != first.expansion.model:
        notes.append(f"The plans' error models differ. Both are judged under that of {names[0]}.")
    second = _in_courses_of(first, second)
    sampled = [(goal.structure, goal.metric) for goal in goals] + [r[:2] for r in covers + organs]
    for dose in (first, second):
        dose.prepare(pair for pair in sampled if pair[1].kind != "V")
    if scale in ("auto", "organ"):
        lost = given_up((first, second), coverage, limiting)
        notes += [f"Both plans are far from {goal}, so it is not scaled to." for goal in lost]
        limiting = [goal for goal in limiting if goal not in lost]
    scale, scalings = scale_plans((first, second), coverage, limiting, scale)
    notes += [
        f"{name} is scaled by {scaling.factor:.3f}, far from what it was optimised for."
        for name, scaling in zip(names, scalings, strict=True)
        if abs(scaling.factor - 1) > LARGE_SCALING
    ]
    a, b = first.scaled(scalings[0].factor), second.scaled(scalings[1].factor)

    def table(rows: Iterable[_Row]) -> list[Difference]:
        return [Difference(*row, a.value(*row), b.value(*row)) for row in dict.fromkeys(rows)]

    return Comparison(
        names=names,
        target_name=target,
        prescription_gy=prescription_gy,
        scale=scale,
        scalings=scalings,
        evaluations=[Evaluation(dose.evaluate(goals), dose) for dose in (a, b)],
        coverage=table(covers[-1:])[0],
        target=table(covers),
        organs=table(organs),
        means=table(means),
        notes=notes,
    )


def _organ_rows(goals: Sequence[Goal]) -> list[_Row]:
    """One row for each DVH metric, even if goals share it, so that the total counts it once."""
    percentiles = {(g.structure, g.metric): g.at for g in goals[::-1] if g.at.kind == "percentile"}
    pairs = dict.fromkeys((g.structure, g.metric) for g in goals if g.metric.kind != "mean")
    return [(*pair, percentiles.get(pair, ORGAN_AT)) for pair in pairs]


def _in_courses_of(first: PlanDose, second: PlanDose) -> PlanDose:
    """The second plan in the first's sampled courses, so that sampling noise largely cancels."""
    a, b = ((dose.expansion.model, dose.samples, dose.seed) for dose in (first, second))
    if a == b:
        return second
    same_errors = first.expansion.model == second.expansion.model
    return PlanDose(
        second.patient,
        second.engine,
        second.expansion if same_errors else first.expansion,
        second.weights,
        first.samples,
        first.seed,
        second.progress,
    )


def _check_same_anatomy(first: Patient, second: Patient, structures: Iterable[str]) -> None:
    refusal = "the plans are not on the same anatomy"
    if first.grid != second.grid:
        raise InputError(f"{refusal}: their dose grids are {first.grid} and {second.grid}")
    if first.position != second.position or not np.array_equal(first.ct_hu, second.ct_hu):
        raise InputError(f"{refusal}: their CTs differ")
    for name in dict.fromkeys(structures):
        try:
            other = second.mask(name)
        except InputError as problem:
            raise InputError(f"{refusal}: the second has no structure {name!r}") from problem
        if not np.array_equal(first.mask(name), other):
            raise InputError(f"{refusal}: their structures {name!r} differ")
