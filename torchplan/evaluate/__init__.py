"""Judging a plan: distributions of DVH metrics, goals, comparison and the expansion's accuracy."""

from torchplan.evaluate.goals import Goal, GoalResult

__all__ = ["Goal", "GoalResult"]
