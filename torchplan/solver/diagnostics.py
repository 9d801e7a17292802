"""The terms' state at the last refresh: as residuals for the schedule, and for people."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchplan.solver import constants as c
from torchplan.solver.merit import Role
from torchplan.solver.schedule import Residuals
from torchplan.terms.term import Quadratic
from torchplan.terms.term_set import TermSet


class Figures(NamedTuple):
    """Of one term. `price` is what one Gy of it is worth: the sum of its multipliers or, if it is
    smooth, its slope. `dual` is the multipliers' product with the excesses, and `gap` that with
    the slack, which complementarity takes to zero."""

    value: float
    excess_gy: float
    price: float
    dual: float
    gap: float


class Diagnostics:
    """The `figures` of every term, read from the device at once."""

    def __init__(
        self, terms: TermSet, roles: Sequence[Role], multipliers: list[Tensor], tolerance_gy: float
    ) -> None:
        self._terms, self._roles, self._tolerance_gy = terms, roles, tolerance_gy
        by_index, rows = {role.index: role for role in roles}, []
        for index, (term, doses) in enumerate(zip(terms.terms, terms.doses, strict=True)):
            role, own = by_index.get(index), multipliers[index]
            excess = term.refreshed_excess(doses)
            over, worst, price = excess - (role.bound_gy if role else 0.0), excess.max(), own.sum()
            value = term(doses) if term.is_quadratic else term.scale * worst.relu()
            if role and role.is_smooth:
                price = role.cost * cast(Quadratic, term).slope(doses)
            rows.append(torch.stack([value, worst, price, own @ over, own @ (-over).relu()]))
        self.figures = [Figures(*row) for row in torch.stack(rows).tolist()]
        self.shares = {
            terms.names[role.index]: role.weight * self.figures[role.index].value
            for role in roles
            if role.weight
        }
        self.objective = sum(self.shares.values(), 0.0)

    def is_binding(self, role: Role) -> bool:
        """Whether it is a limit that has not yielded."""
        return role.is_limit and self.figures[role.index].price < c.YIELDED * role.cost

    def overrun(self, role: Role) -> float:
        """A limit's violation in its tolerances, which is negative if it has slack."""
        tolerance_gy = self._tolerance_gy * role.unit_gy / self._terms.dose_scale_gy
        return (self.figures[role.index].excess_gy - role.bound_gy) / tolerance_gy

    def residuals(self, gradient_scale: float, proximal: float = 0.0) -> Residuals:
        """`gradient_scale` is the one in use, and `proximal` the value of that term."""
        objective = merit = proximal
        gap = slope = multiplier_sum = scale = violation = elastic = noise = 0.0
        all_met, dose_scale_gy = True, self._terms.dose_scale_gy
        for role in self._roles:
            own, spec = self.figures[role.index], role.term.spec
            if role.weight is not None and spec.at.kind == "percentile":
                all_met &= own.excess_gy <= self._tolerance_gy
                noise += c.METRIC_NOISE * dose_scale_gy * own.price * role.term.is_metric
            if role.is_smooth:
                objective += role.cost * own.value
                merit, slope = merit + role.cost * own.value, slope + own.price
            elif self.is_binding(role):
                merit, gap = merit + own.dual, gap + own.gap
                multiplier_sum += own.price
                violation = max(violation, self.overrun(role))
                if role.weight is not None:
                    slope, elastic = slope + own.price, elastic + c.IDLE_WEIGHT_SHARE * role.cost
            else:
                left = role.cost * max(own.excess_gy - role.bound_gy, 0.0)
                objective, merit, gap = objective + left, merit + own.dual, gap + left - own.dual
                slope += max(own.price, c.IDLE_WEIGHT_SHARE * role.cost)
                # A wish-list relaxes the dose that an objective reached, not its excess.
                scale += role.cost * role.term.level * (spec.priority is not None)
        elastic = min(elastic * dose_scale_gy, c.MOST_ELASTIC * objective)
        scale += objective + gradient_scale * dose_scale_gy + max(noise, elastic)
        gap = max(gap, merit - objective)
        return Residuals(objective, merit, gap, scale, violation, multiplier_sum, slope, all_met)

    def _by_name(self, constraints: bool) -> dict[str, Figures]:
        rows = zip(self._terms.names, self._terms.terms, self.figures, strict=True)
        return {name: own for name, term, own in rows if term.spec.is_constraint == constraints}

    def values(self) -> dict[str, float]:
        """Each objective, without its weight."""
        return {name: own.value for name, own in self._by_name(False).items()}

    def violations_gy(self) -> dict[str, float]:
        """Each constraint's worst violation."""
        return {name: max(own.excess_gy, 0.0) for name, own in self._by_name(True).items()}

    def metrics(self) -> dict[str, float]:
        """The metric of each term that has one, as the solver holds it."""
        return {
            name: term.scale * (term.level + term.sign * own.excess_gy)
            for name, term, own in zip(
                self._terms.names, self._terms.terms, self.figures, strict=True
            )
            if term.spec.metric is not None
        }

    def broken(self) -> str:
        """The constraints that are broken, the worst first."""
        roles = [r for r in self._roles if r.weight is None and self.overrun(r) > 1]
        return "; ".join(
            f"{self._terms.names[role.index]} by "
            f"{self.figures[role.index].excess_gy - role.bound_gy:.2f} Gy"
            + ("" if role.term.spec.is_constraint else " beyond its earlier result")
            for role in sorted(roles, key=lambda role: -self.overrun(role) * role.unit_gy)
        )


def structure_percentiles(terms: TermSet) -> dict[str, Tensor]:
    """All the voxel percentiles of each structure that has some."""
    found: dict[str, list[Tensor]] = {}
    for term, doses in zip(terms.terms, terms.doses, strict=True):
        if term.spec.structure and term.spec.at.kind == "percentile":
            found.setdefault(term.spec.structure, []).append(doses)
    return {name: torch.cat(parts) for name, parts in found.items()}


def sampled_dvh(terms: TermSet, weights: Tensor) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """See `Planner.dvh`."""
    doses, curves = {s: rows.coefs(weights, 1)[:, 0] for s, rows in terms.rows.items()}, {}
    for term, index, placement in zip(terms.terms, terms.risk_of, terms.placements, strict=True):
        if term.spec.structure and placement.keys[0] >= 0 and not term.spec.variant:
            rows = terms.risks[index].rows[term.places[: len(placement.keys)]]
            own = doses[placement.source][rows].cpu().numpy()
            curves[term.spec.structure] = own, placement.fractions
    return curves
