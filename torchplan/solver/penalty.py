"""The augmented Lagrangian's penalties (Rockafellar, J Optim Theory Appl 12:555, 1973).

Excesses e that must stay at or below zero cost sum(rho / 2 * relu(e + multiplier / rho)²). To
minimise cost * relu(max e) is the same constraint with an epigraph variable t >= 0 in place of
zero, at the price cost * t. Each rho is in proportion to its multiplier, so nothing here depends on
the objective's scale.
"""

import math

import torch
from torch import Tensor

from torchplan.kernels.hinges import Hinge, Ramp, huber
from torchplan.solver import constants as c


class Penalty:
    """One round's penalty on excesses [m] over a `bound`, with their `multipliers` [m].

    `cost` is the most that the multipliers may sum to, and infinite for a constraint. A multiplier
    doubles at an excess of `unit`. `gradient_scale` is the slope of the rest of the problem per
    unit of excess, and sets the rho of inactive entries.
    """

    def __init__(
        self, multipliers: Tensor, cost: float, bound: float, unit: float, gradient_scale: float
    ) -> None:
        self.multipliers, self.cost, self.bound = multipliers, cost, bound
        idle = min(cost, gradient_scale) * c.IDLE_RHO_SHARE / len(multipliers) ** 0.5
        self.rho = multipliers.clamp(min=idle) / unit
        self.shift = multipliers / self.rho - bound

    def epigraph(self, excess: Tensor) -> Tensor:
        """The best t: where the multipliers of the entries above it sum to its cost."""
        if self.cost == math.inf:
            return excess.new_zeros(())
        if not torch.is_tensor(self.cost):  # only second derivatives pass through t
            excess = excess.detach()
        if len(self.rho) == 1:
            return (excess + self.shift - self.cost / self.rho)[0].relu()
        heights, order = (excess + self.shift).double().sort(descending=True)
        rho = self.rho[order].double()
        levels = ((heights * rho).cumsum(0) - self.cost) / rho.cumsum(0)
        return levels.max().relu().to(excess.dtype)

    def room(self, excess: Tensor) -> Tensor:
        """How far the excesses [m] may grow and cost nothing."""
        return self.epigraph(excess) - self.shift - excess

    def multipliers_at(self, room: Tensor) -> Tensor:
        """The multiplier step, at the end of a round that left this `room` [m]."""
        return self.rho * (-room).relu()

    def hinge(self, places: Tensor, ramp: Ramp) -> Hinge | None:
        """The penalty on the excesses of a `ramp`, unless it needs a search for its t."""
        if len(self.rho) > 1 and self.cost < math.inf:
            return None
        return Hinge(places, ramp, self.rho, self.shift, self.cost / self.rho)

    def __call__(self, excess: Tensor) -> Tensor:
        """Minimised over its t, the penalty of a single entry is Huber's function."""
        if len(self.rho) == 1 or self.cost == math.inf:
            return huber(excess + self.shift, self.rho, self.cost / self.rho)
        epigraph = self.epigraph(excess)
        return self.cost * epigraph + huber(excess - epigraph + self.shift, self.rho, math.inf)
