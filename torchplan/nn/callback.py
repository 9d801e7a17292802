"""Refreshing the delta-factors while Lightning trains."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from torchplan.errors import InputError
from torchplan.nn.plan_loss import PlanLoss


class RefreshDeltas(Callback):
    """After the first training batch and then `every` few, refreshes each `PlanLoss` in the module
    at the weights that it last saw in training.

    Under DDP each process fits its own batch, and then gets the first one's buffers, as it does
    for batch norm.
    """

    def __init__(self, every: int = 20, damping: float = 0.5) -> None:
        if every < 1 or not 0 < damping <= 1:
            raise InputError("RefreshDeltas needs every >= 1 and 0 < damping <= 1.")
        self.every, self.damping, self._batches = every, damping, 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _losses(pl_module):
            raise InputError(
                "RefreshDeltas finds no PlanLoss: make it an attribute of the LightningModule, "
                "or put several in an nn.ModuleList."
            )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._batches % self.every == 0:
            for loss in _losses(pl_module):
                weights, loss.last_weights = loss.last_weights, None
                # Mixed precision skips a step that overflowed, and so does this.
                if weights is not None and weights.isfinite().all():
                    loss.refresh(weights, self.damping)
        self._batches += 1

    def state_dict(self) -> dict[str, Any]:
        return {"batches": self._batches}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._batches = state_dict["batches"]


def _losses(module: LightningModule) -> list[PlanLoss]:
    return [part for part in module.modules() if isinstance(part, PlanLoss)]
