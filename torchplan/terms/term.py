"""Terms: from the doses that a risk measure gives for a structure to an objective or constraint."""

from torch import Tensor, nn

from torchplan.kernels.hinges import Ramp
from torchplan.terms.spec import TermSpec


def violation(excess: Tensor) -> Tensor:
    """The mean square [...] of the positive `excess` [..., m]."""
    return excess.relu().square().mean(-1)


class Term(nn.Module):
    """Each dose against the `level` in Gy: `min`, `max`, and the one-row terms `mean` and `mu`.

    `places` [n] are the term's places in its risk measure. `scale` turns an excess in Gy into the
    objective's unit.
    """

    places: Tensor
    is_voxelwise = True  # more voxels may join it
    is_quadratic = False  # smooth as an objective
    is_metric = False  # one number of all its voxels together

    def __init__(self, spec: TermSpec, places: Tensor, level: float, scale: float = 1.0) -> None:
        super().__init__()
        self.spec, self.level, self.scale = spec, level, scale
        self.sign = 1.0 if spec.is_upper else -1.0
        self.register_buffer("places", places, persistent=False)

    def beyond(self, doses: Tensor) -> Tensor:
        """How far each dose [..., n] is on the wrong side of the level."""
        return (doses - self.level) * self.sign

    def excess(self, doses: Tensor) -> Tensor:
        """The m numbers [..., m], in Gy, that a constraint keeps at or below zero."""
        return self.beyond(doses)

    def refreshed_excess(self, doses: Tensor) -> Tensor:
        """`excess` of the doses [n] of a refresh, which needs no gradient."""
        return self.excess(doses)

    def local_excess(self, doses: Tensor) -> Tensor:
        """A smooth stand-in for `excess`, equal to it at the last refresh."""
        return self.excess(doses)

    def ramp(self) -> Ramp | None:
        """`local_excess` as a ramp, if it is one. Those of all terms are computed together."""
        return Ramp(self.sign, self.level)

    def forward(self, doses: Tensor) -> Tensor:
        """The term as an objective, [...]."""
        return self.scale * self.excess(doses).amax(-1).relu()

    def loss(self, doses: Tensor) -> Tensor:
        """The objective, or a constraint's mean squared violation in Gy², [...]."""
        return violation(self.excess(doses)) if self.spec.is_constraint else self(doses)

    def slack(self, doses: Tensor, room: Tensor) -> Tensor:
        """How far each dose [n] is from mattering, if its excesses may still grow by `room` [m]."""
        return room.expand_as(doses)

    def subsampled(self) -> "Term":
        """A term that needs fewer voxels for about the same curvature, or this one."""
        return self

    def refresh(self, doses: Tensor, damping: float) -> None:
        """Fit `local_excess` at the doses [n]."""


class Average(Term):
    """The mean of the doses, of which each stands for its `fractions` [n] of the volume."""

    fractions: Tensor
    is_voxelwise = False

    def __init__(self, spec: TermSpec, places: Tensor, level: float, fractions: Tensor) -> None:
        super().__init__(spec, places, level)
        self.register_buffer("fractions", fractions, persistent=False)

    def excess(self, doses: Tensor) -> Tensor:
        return (self.beyond(doses) * self.fractions).sum(-1, keepdim=True)

    def ramp(self) -> Ramp | None:
        return super().ramp() if len(self.places) == 1 and not self.is_quadratic else None


class Quadratic(Average):
    """The mean squared shortfall or excess. A constraint limits its root."""

    is_quadratic = True

    def forward(self, doses: Tensor) -> Tensor:
        beyond = self.beyond(doses).relu()
        return (beyond * beyond * self.fractions).sum(-1)

    def excess(self, doses: Tensor) -> Tensor:
        return (self(doses) + 1e-12).sqrt().unsqueeze(-1) - (self.spec.limit or 0.0)

    def slack(self, doses: Tensor, room: Tensor) -> Tensor:
        return -self.beyond(doses)

    def slope(self, doses: Tensor) -> Tensor:
        """How fast the objective falls when all doses [n] move the right way."""
        return 2 * self.beyond(doses).relu() @ self.fractions
