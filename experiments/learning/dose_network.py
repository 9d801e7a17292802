"""A 3D network predicts a dose, PlanLayer turns it into a plan, and the plan's loss tunes it.

python -m experiments.learning.dose_network
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from experiments.learning.cases import (
    FIRST_HELD_OUT,
    OBJECTIVES,
    PRESCRIPTION_GY,
    parser,
    report,
    score,
    small_problem,
)
from torchplan.anatomy import margin
from torchplan.nn import PlanLayer, PlanLoss

CHANNELS = ("CTV", "Brainstem", "Chiasm", "External")
FAR_WEIGHT = 0.003  # of the mimicking, beyond 4 mm from the target
HALF_WINDOW = 10  # voxels round the target, across the beams


class DoseNetwork(nn.Module):
    """A U-Net of two levels: anatomy [B, 5, x, y, z] to dose [B, x, y, z] in Gy."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Conv3d(len(CHANNELS) + 1, width, 3, padding=1), nn.SiLU())
        self.coarse = nn.Sequential(
            nn.Conv3d(width, 2 * width, 2, stride=2),
            nn.SiLU(),
            nn.Conv3d(2 * width, 2 * width, 3, padding=1),
            nn.SiLU(),
            nn.Conv3d(2 * width, 2 * width, (7, 1, 1), padding="same", dilation=(3, 1, 1)),
            nn.SiLU(),
            nn.Conv3d(2 * width, width, 1),
        )
        self.head = nn.Sequential(
            nn.Conv3d(width, width, 3, padding=1), nn.SiLU(), nn.Conv3d(width, 1, 1)
        )

    def forward(self, anatomy: Tensor) -> Tensor:
        fine = self.fine(anatomy)
        coarse = nn.functional.interpolate(self.coarse(fine), fine.shape[2:], mode="trilinear")
        return PRESCRIPTION_GY * self.head(fine + coarse)[:, 0]


class Phantom:
    """One phantom's layers, its directly optimised plan, and the network's input and label."""

    def __init__(self, seed: int) -> None:
        problem = small_problem(seed)
        self.patient, self.loss = problem.case.patient, PlanLoss(problem)
        target = self.patient.mask("CTV")
        near = margin(target, self.patient.grid, 4)
        self.flat = PRESCRIPTION_GY * torch.tensor(near)
        # With no objectives of its own, the layer knows a good plan only from the reference.
        self.layer = PlanLayer(problem, [0.0] * len(OBJECTIVES), np.where(near, 1, FAR_WEIGHT))
        self.optimum = problem.solve().weights
        _, y, z = (round(centre) for centre in ndimage.center_of_mass(target))
        self.window = (slice(None), *(slice(c - HALF_WINDOW, c + HALF_WINDOW) for c in (y, z)))
        nearness = np.exp(-ndimage.distance_transform_edt(~target) / 2)
        images = [*(self.patient.mask(name) for name in CHANNELS), nearness]
        self.anatomy = torch.tensor(np.stack([image[self.window] for image in images])).float()
        self.dose = torch.tensor(problem.nominal_dose(self.optimum))

    def predicted(self, network: DoseNetwork) -> Tensor:
        dose = torch.zeros(self.patient.grid.shape)
        dose[self.window] = network(self.anatomy[None])[0]
        return dose

    def plan(self, reference: Tensor) -> Tensor:
        return self.layer(reference, start=self.layer.solutions)

    @torch.no_grad()
    def judge(self, reference: Tensor) -> dict[str, float]:
        result = score(self.loss, self.layer(reference))
        return result | {"violation_gy": max(self.layer.solutions[0].violations_gy.values())}


def imitate(network: DoseNetwork, phantoms: list[Phantom], steps: int, log: SummaryWriter) -> None:
    """Fit the optimised plans' doses, on mirror images too."""
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for step in range(steps):
        phantom = phantoms[step % len(phantoms)]
        axes = [axis for axis in (-3, -2, -1) if torch.rand(()) < 0.5]
        dose = network(phantom.anatomy.flip(axes)[None])[0].flip(axes)
        error = (dose - phantom.dose[phantom.window]).square().mean()
        optimizer.zero_grad()
        error.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 100)
        optimizer.step()
        schedule.step()
        log.add_scalar("imitation/rms error (Gy)", error.sqrt(), step)


def fine_tune(
    network: DoseNetwork, phantoms: list[Phantom], steps: int, log: SummaryWriter
) -> None:
    """Lower the loss of the plans that come out of the layer."""
    optimizer = torch.optim.Adam(network.parameters(), 5e-4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, steps)
    for step in range(steps):
        phantom = phantoms[step % len(phantoms)]
        weights = phantom.plan(phantom.predicted(network))
        phantom.loss.refresh(weights)
        loss = phantom.loss(weights)
        optimizer.zero_grad()
        loss.log().backward()
        optimizer.step()
        schedule.step()
        log.add_scalar("fine-tuning/plan loss", loss, step)


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__, "dose-network")
    options.add_argument("--phantoms", type=int, nargs=2, default=(8, 5), help="to train, to test")
    options.add_argument(
        "--steps", type=int, nargs=2, default=(600, 64), help="to imitate, to tune"
    )
    args = options.parse_args(arguments)
    torch.manual_seed(args.seed)
    training = [Phantom(seed) for seed in range(args.phantoms[0])]
    held_out = [Phantom(FIRST_HELD_OUT + seed) for seed in range(args.phantoms[1])]

    network = DoseNetwork()
    rows = {
        "optimised directly": [score(p.loss, p.optimum) for p in held_out],
        "mimic that plan's dose": [p.judge(p.dose) for p in held_out],
        "mimic a flat dose": [p.judge(p.flat) for p in held_out],
    }
    with SummaryWriter(str(args.out)) as log:
        imitate(network, training, args.steps[0], log)
        rows["network"] = [p.judge(p.predicted(network)) for p in held_out]
        fine_tune(network, training, args.steps[1], log)
        rows["network, fine-tuned"] = [p.judge(p.predicted(network)) for p in held_out]
    report(args.out, rows)


if __name__ == "__main__":
    main()
