"""Judging a plan: distributions of DVH metrics, goals, comparison and the expansion's accuracy."""

from torchplan.evaluate.goals import Goal, GoalResult
from torchplan.evaluate.limits import MAX_SAMPLES, MIN_SAMPLES
from torchplan.evaluate.plan_dose import Evaluation, PlanDose, evaluate_plan

__all__ = [
    "MAX_SAMPLES",
    "MIN_SAMPLES",
    "Evaluation",
    "Goal",
    "GoalResult",
    "PlanDose",
    "evaluate_plan",
]
