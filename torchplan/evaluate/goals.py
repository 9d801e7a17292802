"""Clinical goals, and how a plan fares against one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchplan.anatomy.dvh import Metric
from torchplan.errors import InputError
from torchplan.uncertainty import At


@dataclass(frozen=True)
class Goal:
    """A limit on a structure's metric, under one reading of the errors.

    `limit` is in the metric's unit. `upper` means "at most", and otherwise "at least".
    """

    structure: str
    metric: Metric
    at: At
    limit: float
    upper: bool

    def __post_init__(self) -> None:
        if not math.isfinite(self.limit) or self.limit < 0:
            raise InputError(f"goal {self}: the limit must be finite and not negative")
        if self.metric.unit == "%" and self.limit > 100:
            raise InputError(f"goal {self}: a volume cannot exceed 100%")

    def __str__(self) -> str:
        sign = "<=" if self.upper else ">="
        limit = f"{self.limit:.6g} {self.metric.unit}"
        return f"{self.structure} {self.metric} {sign} {limit} at {self.at}"

    def margin(self, value: Any) -> Any:
        """How far values of the metric are on the good side of the limit."""
        return self.limit - value if self.upper else value - self.limit

    def probability(self, samples: np.ndarray) -> float:
        """The share of the metric's samples [S] that keep the limit."""
        return float(np.mean(self.margin(samples) >= 0))


@dataclass(frozen=True)
class GoalResult:
    """A goal's `value` under its reading, and the `probability` that a course keeps its limit."""

    goal: Goal
    value: float
    nominal: float
    probability: float

    @property
    def structure(self) -> str:
        return self.goal.structure

    @property
    def metric(self) -> Metric:
        return self.goal.metric

    @property
    def margin(self) -> float:
        """Room to the limit in the metric's unit; negative if the goal fails."""
        return float(self.goal.margin(self.value))

    @property
    def passed(self) -> bool:
        return self.margin >= 0

    def to_json(self) -> dict[str, Any]:
        return {
            "structure": self.structure,
            "metric": str(self.metric),
            "at": str(self.goal.at),
            "at_most" if self.goal.upper else "at_least": self.goal.limit,
            "unit": self.metric.unit,
            "value": self.value,
            "nominal": self.nominal,
            "probability": self.probability,
            "passed": self.passed,
        }


def probability_text(share: float) -> str:
    """Rounded down, so that a probability just short of its goal never reads as reaching it."""
    return f"{math.floor(1000 * share + 1e-9) / 10:.1f}%"
