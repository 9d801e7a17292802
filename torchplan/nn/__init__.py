"""Planning inside a training loop: losses, dose layers and the planner as a layer."""

from typing import TYPE_CHECKING, Any

from torchplan.nn.dose_layer import DoseLayer
from torchplan.nn.percentile_loss import PercentileLoss
from torchplan.nn.plan_layer import ConvergenceError, ConvergenceWarning, PlanLayer
from torchplan.nn.plan_loss import PlanLoss
from torchplan.nn.solution import Solution

if TYPE_CHECKING:
    from torchplan.nn.callback import RefreshDeltas

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DoseLayer",
    "PercentileLoss",
    "PlanLayer",
    "PlanLoss",
    "RefreshDeltas",
    "Solution",
]


def __getattr__(name: str) -> Any:
    if name == "RefreshDeltas":  # Lightning is slow to import, and sets up its own logging
        from torchplan.nn.callback import RefreshDeltas

        return RefreshDeltas
    raise AttributeError(f"module 'torchplan.nn' has no attribute {name!r}")
