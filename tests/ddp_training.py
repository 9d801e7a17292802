"""A user's training script: python -m tests.ddp_training FOLDER. Each process saves its state."""

import sys
from pathlib import Path

import pytorch_lightning as pl
import torch

from tests.toy_problem import toy_problem
from torchplan.nn import PlanLoss, RefreshDeltas


class SpotWeights(pl.LightningModule):
    def __init__(self):
        super().__init__()
        problem = toy_problem()
        self.uniform, self.loss = problem.uniform_weights().float(), PlanLoss(problem)
        self.network = torch.nn.Linear(2, problem.n_spots)
        self.losses = []

    def training_step(self, batch):
        loss = self.loss(self.uniform * self.network(batch).exp()).mean()
        self.losses.append(loss.item())
        return loss.log()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)

    def on_train_end(self):
        state = {"losses": torch.tensor(self.losses), **self.state_dict()}
        torch.save(state, Path(sys.argv[1]) / f"rank-{self.global_rank}.pt")


if __name__ == "__main__":
    torch.manual_seed(0)
    pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp_fork",
        max_epochs=1,
        callbacks=[RefreshDeltas(every=10)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    ).fit(SpotWeights(), torch.utils.data.DataLoader(0.1 * torch.randn(320, 2), batch_size=4))
