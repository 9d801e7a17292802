"""Measures: from the doses that a reading gives for a structure to an objective or a constraint."""

import math

import torch
from torch import Tensor, nn

from torchplan.terms.spec import TermSpec


class Term(nn.Module):
    """Each dose against the level: `min`, `max`, and the one-row terms `mean` and `mu`.

    `places` [n] are the term's places in its reading. `scale` turns an excess in Gy into the
    objective's unit; it is 1 except for `mu`, whose row is scaled to look like a dose.
    """

    places: Tensor
    level: Tensor

    def __init__(self, spec: TermSpec, places: Tensor, level: float, scale: float = 1.0) -> None:
        super().__init__()
        self.spec, self.scale = spec, scale
        self.sign = 1.0 if spec.is_upper else -1.0
        self.register_buffer("places", places, persistent=False)
        self.register_buffer("level", torch.tensor(level, dtype=torch.float32))

    def beyond(self, doses: Tensor) -> Tensor:
        """How far each dose [..., n] is on the wrong side of the level."""
        return doses - self.level if self.sign > 0 else self.level - doses

    def excess(self, doses: Tensor) -> Tensor:
        """The m numbers [..., m], in Gy, that a constraint keeps at or below zero."""
        return self.beyond(doses)

    def local_excess(self, doses: Tensor) -> Tensor:
        """A smooth stand-in for `excess`, equal to it at the last refresh."""
        return self.excess(doses)

    def forward(self, doses: Tensor) -> Tensor:
        """The term as an objective, [...]."""
        return self.scale * self.excess(doses).amax(-1).relu()

    def room(self, doses: Tensor, slack: Tensor) -> Tensor:
        """How far each dose [n] is from mattering, if excesses up to `slack` [m] do not."""
        return slack - self.excess(doses)


class Average(Term):
    """The mean of the doses, of which each stands for its `fractions` [n] of the volume."""

    fractions: Tensor

    def __init__(self, spec: TermSpec, places: Tensor, level: float, fractions: Tensor) -> None:
        super().__init__(spec, places, level)
        self.register_buffer("fractions", fractions, persistent=False)

    def excess(self, doses: Tensor) -> Tensor:
        return (self.beyond(doses) * self.fractions).sum(-1, keepdim=True)

    def room(self, doses: Tensor, slack: Tensor) -> Tensor:
        return super().room(doses, slack).expand_as(doses)


class Quadratic(Average):
    """The mean squared shortfall or excess. A constraint limits its root."""

    def forward(self, doses: Tensor) -> Tensor:
        beyond = self.beyond(doses).relu()
        return (beyond * beyond * self.fractions).sum(-1)

    def excess(self, doses: Tensor) -> Tensor:
        return (self(doses) + 1e-12).sqrt().unsqueeze(-1) - (self.spec.limit or 0.0)

    def room(self, doses: Tensor, slack: Tensor) -> Tensor:
        return -self.beyond(doses)

    def slope(self, doses: Tensor) -> Tensor:
        """How fast the term falls when all doses move the right way."""
        return 2 * (self.beyond(doses).relu() * self.fractions).sum(-1)


def exact_rank(volume_percent: float, n_voxels: int, upper: bool) -> float:
    """The Dx% whose passing a dose decides a limit on the volume that gets that dose."""
    count = volume_percent / 100 * n_voxels
    rank = math.floor(count + 1e-9) if upper else math.ceil(count - 1e-9) - 1
    return 100 * min(max(rank, 0), n_voxels - 1) / max(n_voxels - 1, 1)
