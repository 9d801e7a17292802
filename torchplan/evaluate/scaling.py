"""Scaling plans to a common footing before they are compared."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchplan.anatomy.dvh import Metric
from torchplan.errors import InputError
from torchplan.evaluate.goals import Goal
from torchplan.evaluate.plan_dose import PlanDose
from torchplan.uncertainty import At

SCALES = ("auto", "coverage", "organ", "none")
GIVEN_UP = 0.7
"""An organ goal is given up if, at coverage, no plan meets it before shrinking by this factor."""
_ROUNDING = 1e-9
"""A scaled plan stays this far (relatively) inside its limit, so that rounding cannot fail it."""


@dataclass(frozen=True)
class Scaling:
    """One plan's factor, and the goal that it brings to its limit (None if it is not scaled)."""

    factor: float = 1.0
    goal: Goal | None = None


def coverage_goal(goals: Sequence[Goal], target: str, prescription_gy: float) -> Goal:
    """The target's first probabilistic lower goal, or else D99.8% >= 95% at P10."""
    for goal in goals:
        if goal.structure == target and not goal.upper and goal.at.kind == "percentile":
            return goal
    return Goal(target, Metric("D%", 99.8), At("percentile", 10), 0.95 * prescription_gy, False)


def limiting_goals(goals: Sequence[Goal], target: str) -> list[Goal]:
    """The organs' upper goals: the probabilistic ones, or all if there are no such."""
    organs = [goal for goal in goals if goal.structure != target and goal.upper]
    return [goal for goal in organs if goal.at.kind == "percentile"] or organs


def given_up(doses: Sequence[PlanDose], coverage: Goal, organs: Sequence[Goal]) -> list[Goal]:
    """The organ goals that all the plans have traded for coverage, unless that is every goal.

    Scaling to such a goal, say of an organ inside the target, would leave no plan to compare.
    """
    covering = [_to_limit(dose, coverage).factor for dose in doses]
    lost = [
        goal
        for goal in organs
        if all(
            _to_limit(dose, goal).factor < GIVEN_UP * factor < float("inf")
            for dose, factor in zip(doses, covering, strict=True)
        )
    ]
    return lost if len(lost) < len(organs) else []


def scale_plans(
    doses: Sequence[PlanDose], coverage: Goal, organs: Sequence[Goal], scale: str
) -> tuple[str, list[Scaling]]:
    """The way of scaling that was used, and each plan's factor.

    "auto" is "coverage" if every plan can reach the coverage goal within the organ goals, and
    otherwise "organ".
    """
    if scale == "none":
        return scale, [Scaling() for _ in doses]
    covering = [_to_limit(dose, coverage) for dose in doses]
    allowed = [
        min((_to_limit(dose, goal) for goal in organs), key=lambda s: s.factor, default=None)
        for dose in doses
    ]
    if scale == "auto":
        pairs = zip(covering, allowed, strict=True)
        reached = all(most is None or least.factor <= most.factor for least, most in pairs)
        scale = "coverage" if reached else "organ"
    chosen = covering if scale == "coverage" else [most for most in allowed if most]
    for scaling in chosen:
        if not 0 < scaling.factor < float("inf"):
            raise InputError(
                f"no factor brings the goal {scaling.goal} to its limit, because the dose there "
                "or the limit is zero: compare without scaling"
            )
    return scale, chosen


def _to_limit(dose: PlanDose, goal: Goal) -> Scaling:
    metric, limit_gy = goal.metric, goal.limit
    if metric.kind == "V":
        # A volume does not scale with the weights. VxGy <= y% says the same as Dy% <= x Gy.
        metric, limit_gy = Metric("D%", goal.limit), goal.metric.level
    value_gy = dose.value(goal.structure, metric, goal.at, goal.upper)
    if value_gy <= 0:
        return Scaling(float("inf"), goal)
    return Scaling(limit_gy / value_gy * (1 - _ROUNDING if goal.upper else 1 + _ROUNDING), goal)
