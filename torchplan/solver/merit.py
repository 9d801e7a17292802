"""How terms enter the smooth function that L-BFGS descends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchplan.kernels.hinges import Hinge, Hinges, Ramp
from torchplan.solver.penalty import Penalty
from torchplan.terms.reader import is_tuned
from torchplan.terms.term import Quadratic, Term


@dataclass(frozen=True)
class Role:
    """Term number `index` as an objective with a `weight`, or else as a constraint.

    `bound_gy` is the excess that is allowed, and `unit_gy` the excess that counts as a lot.
    """

    index: int
    term: Term
    weight: float | None
    bound_gy: float
    unit_gy: float

    @property
    def cost(self) -> float:
        """What one Gy of excess costs."""
        return math.inf if self.weight is None else self.weight * self.term.scale

    @property
    def is_smooth(self) -> bool:
        """Whether it is differentiable as it stands, and so needs no multipliers."""
        return self.weight is not None and self.term.is_quadratic

    def slope(self, excess_gy: float) -> float:
        """An objective's gradient per Gy, at this excess."""
        return self.cost * (2 * excess_gy if self.is_smooth else 1)

    @property
    def is_limit(self) -> bool:
        """Whether it is expected to hold. A weighted limit on a metric is elastic: a constraint,
        until its multiplier reaches its cost."""
        spec = self.term.spec
        return self.weight is None or (spec.metric is not None and spec.priority is None)


class Proximal(NamedTuple):
    """sum(`strength` * (weights - `centre`)²), of which both are numbers or tensors [n_spots]."""

    strength: Tensor | float
    centre: Tensor | float

    def __call__(self, weights: Tensor) -> Tensor:
        return (self.strength * (weights - self.centre).square()).sum()

    def linearised(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Its value and its gradient."""
        half = self.strength * (move := weights - self.centre)
        return half @ move, 2 * half


class Linear(NamedTuple):
    """`value` + `slopes` . (weights - `centre`)."""

    slopes: Tensor
    centre: Tensor | float = 0.0
    value: Tensor | float = 0.0

    def __call__(self, weights: Tensor) -> Tensor:
        return self.value + self.slopes @ (weights - self.centre)

    def linearised(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self(weights), self.slopes


@dataclass(frozen=True, eq=False)
class Merit:
    """The smooth objectives, plus the `penalties` of the other `roles`, by each term's index, plus
    some functions `of_weights`.

    It reads one vector of doses [N], in which each term has its `places`. It keeps the terms as
    they were fitted at its first call, and `dataclasses.replace` gives one that reads them anew.
    """

    roles: Sequence[Role]
    penalties: Mapping[int, Penalty]
    places: Sequence[Tensor]
    of_weights: Sequence[Proximal | Linear] = ()

    @cached_property
    def _parts(self) -> tuple[Hinges | None, list[Role]]:
        """Most roles are hinge losses, which are computed together; and the other roles."""
        hinges = [self._hinge(role) for role in self.roles]
        others = [role for role, own in zip(self.roles, hinges, strict=True) if not own]
        return Hinges([*filter(None, hinges)]) if any(hinges) else None, others

    def _hinge(self, role: Role) -> Hinge | None:
        term, places = role.term, self.places[role.index]
        if role.is_smooth and type(term) is Quadratic:
            return Hinge(places, Ramp(term.sign, term.level), 2 * role.cost * term.fractions)
        ramp = None if role.is_smooth else term.ramp()
        return ramp and self.penalties[role.index].hinge(places, ramp)

    def _of(self, role: Role, doses: Tensor) -> Tensor:
        own = doses.index_select(0, self.places[role.index])
        if role.is_smooth:
            return role.cost * role.term(own)
        return self.penalties[role.index](role.term.local_excess(own))

    def __call__(self, doses: Tensor, weights: Tensor) -> Tensor:
        hinges, others = self._parts
        parts = [self._of(role, doses) for role in others] + ([hinges(doses)] if hinges else [])
        return torch.stack([*parts, *(own(weights) for own in self.of_weights)]).sum()

    def linearised(self, doses: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its value in float64, and its gradients by the `doses` [N] and the `weights` alone."""
        (hinges, others), tuned = self._parts, is_tuned(doses)
        value, by_dose = doses.new_zeros((), dtype=torch.float64), torch.zeros_like(doses)
        if hinges and tuned:
            value += hinges.add_gradient(doses, by_dose)
        if others or (hinges and not tuned):
            with torch.enable_grad():
                leaf = doses.detach().requires_grad_()
                parts = [self._of(role, leaf) for role in others]
                total = torch.stack(parts + ([hinges(leaf)] if hinges and not tuned else [])).sum()
            value, by_dose = value + total.detach(), by_dose + torch.autograd.grad(total, leaf)[0]
        by_weight = torch.zeros_like(weights)
        for own, slopes in (part.linearised(weights) for part in self.of_weights):
            value, by_weight = value + own, by_weight + slopes
        return value, by_dose, by_weight

    def rooms(self, doses: Sequence[Tensor]) -> dict[int, Tensor]:
        """The `Penalty.room` of each role that has one, from each term's doses."""
        terms = {role.index: role.term for role in self.roles if not role.is_smooth}
        return {i: self.penalties[i].room(term.local_excess(doses[i])) for i, term in terms.items()}
