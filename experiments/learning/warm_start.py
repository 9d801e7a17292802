"""A network predicts spot weights, learns from PlanLoss alone, and gives the solver its start.

python -m experiments.learning.warm_start
"""

import time

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn

from experiments.learning.cases import (
    FIRST_HELD_OUT,
    PRESCRIPTION_GY,
    parser,
    report,
    score,
    small_problem,
)
from torchplan.nn import DoseLayer, PlanLoss, RefreshDeltas

STRUCTURES = ("CTV", "Ring", "Brainstem", "Chiasm")


class Phantom(nn.Module):
    """One phantom's loss, and what each spot contributes to each structure."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.problem = problem = small_problem(seed)
        self.loss, self.uniform = PlanLoss(problem), problem.uniform_weights().float()
        spots = torch.eye(problem.n_spots)
        doses = [DoseLayer(problem, name)(spots) for name in STRUCTURES]
        self.target = doses[0]  # [n_spots, n]
        self.totals = self.target.sum(1).clamp(min=1e-3 * self.target.sum(1).mean())
        peak = self.target.amax(1).quantile(0.9)
        sums = [dose.sum(1) / self.totals.mean() for dose in doses]
        self.features = torch.stack([*sums, *(dose.amax(1) / peak for dose in doses)], 1)

    def shortfall(self, weights: Tensor) -> Tensor:
        """For each spot, the log of the prescription over the dose where it lands, [n_spots, 1]."""
        ratios = (PRESCRIPTION_GY / (weights @ self.target + 1)).log()
        return (self.target @ ratios / self.totals)[:, None]


class SpotNetwork(pl.LightningModule):
    """A few small networks, shared by all spots, each of which corrects the last one's weights."""

    def __init__(self, phantoms: list[Phantom], steps: int, stages: int = 4) -> None:
        super().__init__()
        self.phantoms, self.steps = nn.ModuleList(phantoms), steps
        size = 2 * len(STRUCTURES) + 2
        self.stages = nn.ModuleList(
            nn.Sequential(
                nn.Linear(size, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1)
            )
            for _ in range(stages)
        )

    def forward(self, phantom: Phantom) -> Tensor:
        logs = torch.zeros(len(phantom.uniform), 1)
        for stage in self.stages:
            shortfall = phantom.shortfall(phantom.uniform * logs[:, 0].exp())
            features = torch.cat([phantom.features, 10 * shortfall, logs / 3], 1)
            logs = logs + shortfall + stage(features)
        weights = phantom.uniform * logs[:, 0].exp()
        return weights * phantom.shortfall(weights)[:, 0].exp()

    def training_step(self, index: int) -> Tensor:
        phantom = self.phantoms[index]
        loss = phantom.loss(self(phantom))
        self.log("plan loss", loss, batch_size=1)
        return loss.log()

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=self.steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def solve_from(phantom: Phantom, start: Tensor) -> dict[str, float]:
    clock = time.process_time()
    plan = phantom.problem.solve(start)
    return {
        "cpu_seconds": time.process_time() - clock,
        "start_loss": score(phantom.loss, start)["loss"],
        "iterations": plan.iterations,
        "objective": plan.objective,
    }


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__, "warm-start")
    options.add_argument("--phantoms", type=int, nargs=2, default=(16, 5), help="to train, to test")
    options.add_argument("--steps", type=int, default=2000)
    args = options.parse_args(arguments)
    torch.manual_seed(args.seed)
    network = SpotNetwork([Phantom(seed) for seed in range(args.phantoms[0])], args.steps)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=1,
        callbacks=[RefreshDeltas(every=100)],
        logger=TensorBoardLogger(args.out, name="", version=""),
        gradient_clip_val=1.0,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(network, torch.randint(args.phantoms[0], (args.steps,)))

    held_out = [Phantom(FIRST_HELD_OUT + seed) for seed in range(args.phantoms[1])]
    held_out[0].problem.planner().step()  # loads the solver's kernels before any timing
    rows = {
        "uniform start": [solve_from(p, p.uniform) for p in held_out],
        "network's start": [solve_from(p, network(p).detach()) for p in held_out],
    }
    report(args.out, rows)


if __name__ == "__main__":
    main()
