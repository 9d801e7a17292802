"""The convex program that `PlanLayer` solves, with its first and second derivatives.

The variables x are the spot weights, each in its own unit, and then one ceiling for each objective
that is the largest of its excesses. Such an objective becomes a linear cost on its ceiling and the
constraint that no excess is above it. What is left is smooth: minimise f(x) with x >= lower and
c(x) <= 0. The terms' delta-factors are constants here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchplan.nn.curvature import add_gram, dense_rows, excess_derivatives, reading_derivatives
from torchplan.nn.mimic import Mimic
from torchplan.terms.measures import Quadratic, Term
from torchplan.terms.term_set import Coefs, TermSet

_NEGLIGIBLE_SHARE = 1e-8


class Inputs(NamedTuple):
    """What gradients flow to: the reference's `pull` [n_spots], the objectives' `weights`, and the
    `shifts` [n_terms] of the dose levels from the terms' own."""

    pull: Tensor
    weights: Tensor
    shifts: Tensor


@dataclass
class Program:
    """Without `mimics`, the reference dose plays no part."""

    terms: TermSet
    mimic: Mimic
    mimics: bool
    ridge: float
    inputs: Inputs

    def __post_init__(self) -> None:
        terms, weights = self.terms.terms, self.inputs.weights.tolist()
        self.n_spots, self.n_objectives = len(self.mimic.unit), len(weights)
        objectives = range(len(weights))
        self.capped = [i for i in objectives if weights[i] and not isinstance(terms[i], Quadratic)]
        self.bounded = [*self.capped, *range(len(weights), len(terms))]
        self.sizes = [len(terms[i].places) if type(terms[i]) is Term else 1 for i in self.bounded]
        costs = sum(weight * term.scale for weight, term in zip(weights, terms, strict=False))
        self.scale = self.mimics * self.mimic.strength + costs + self.ridge

    def weights(self, x: Tensor) -> Tensor:
        return x[: self.n_spots] * self.mimic.unit

    def coefs(self, x: Tensor) -> Coefs:
        """They are linear in x."""
        return self.terms.coefs(self.weights(x))

    def doses(self, coefs: Coefs) -> list[Tensor]:
        """Each term's doses. Every term reads them against its level, so they take its shift."""
        values = [r.local(coefs[r.kind].index_select(0, r.rows)) for r in self.terms.readings]
        return [d - s for d, s in zip(self.terms.split(values), self.inputs.shifts, strict=True)]

    def evaluate(self, x: Tensor, doses: list[Tensor]) -> tuple[Tensor, Tensor]:
        """f, and c [m]."""
        terms, weights = self.terms.terms, self.weights(x)
        value = self.ridge * x[: self.n_spots].square().sum()
        if self.mimics:
            value = value + weights @ (self.mimic.gram @ weights - 2 * self.inputs.pull)
        excesses = {i: terms[i].local_excess(doses[i]) for i in self.bounded}
        ceilings = dict(zip(self.capped, x[self.n_spots :], strict=True))
        for i, weight in enumerate(self.inputs.weights):
            if i in ceilings:
                value = value + weight * terms[i].scale * ceilings[i]
                excesses[i] = excesses[i] - ceilings[i]
            elif isinstance(terms[i], Quadratic):
                value = value + weight * terms[i](doses[i])
            elif weight.requires_grad:  # it is zero, and has a derivative from above
                largest = terms[i].local_excess(doses[i]).amax().relu()
                value = value + weight * terms[i].scale * largest
        return value, torch.cat([x[:0], *excesses.values()])

    @torch.no_grad()
    def second_order(
        self, coefs: Coefs, multipliers: Tensor, columns: Tensor
    ) -> tuple[Tensor, Tensor]:
        """In the sorted `columns` [c] of x: the Hessian [c, c] of f + multipliers . c, and the
        Jacobian [a, c] of the constraints whose multiplier is positive."""
        spots = columns[columns < self.n_spots]
        hessian = multipliers.new_zeros(len(spots), len(spots))
        if self.mimics:
            hessian += 2 * self.mimic.gram[spots][:, spots]
        own = dict(zip(self.bounded, multipliers.split(self.sizes), strict=True))
        parts = {
            i: _in_doses(term, doses, own.get(i), self.inputs.weights[i : i + 1].sum())
            for i, (term, doses) in enumerate(zip(self.terms.terms, self.doses(coefs), strict=True))
        }
        rows: dict[int, Tensor] = {}
        for index in range(len(self.terms.readings)):
            members = {i: part for i, part in parts.items() if self.terms.reading_of[i] == index}
            rows |= self._add_reading(hessian, index, members, coefs, spots)

        unit, extra = self.mimic.unit[spots], columns[len(spots) :] - self.n_spots
        hessian *= unit * unit[:, None]
        hessian.diagonal().add_(2 * self.ridge)
        jacobian = [hessian.new_zeros(0, len(columns))]
        for place, i in enumerate(self.bounded):
            ceiling = -(extra == place).double().expand(len(rows[i]), -1)
            jacobian.append(torch.cat([rows[i] * unit, ceiling], 1))
        return torch.nn.functional.pad(hessian, (0, len(extra)) * 2), torch.cat(jacobian)

    def _add_reading(
        self, hessian: Tensor, index: int, members: dict[int, "_Part"], coefs: Coefs, spots: Tensor
    ) -> dict[int, Tensor]:
        """Add the curvature of a reading and its terms, and return their rows of the Jacobian."""
        reading, terms = self.terms.readings[index], self.terms.terms
        forces, bends = hessian.new_zeros(2, len(reading.rows))
        for i, part in members.items():
            forces.index_add_(0, terms[i].places, part.forces)
            bends.index_add_(0, terms[i].places, part.bends)
        live = torch.zeros(len(forces), dtype=torch.bool)
        for i, part in members.items():
            live[terms[i].places[part.forces != 0]] = True
        used, place_of = live.nonzero()[:, 0], live.cumsum(0) - 1
        near = reading.subset(used)
        own = coefs[reading.kind][near.rows]
        slopes, curves = reading_derivatives(near, own)
        planes = 1 if curves is None else own.shape[1]

        gradients = hessian.new_empty(len(used), len(spots))
        for places, block in dense_rows(self.terms.stacks[reading.kind], near.rows, planes, spots):
            gradients[places] = (slopes[places, None, :planes] @ block)[:, 0]
            if curves is not None:
                bent = (curves[places] * forces[used[places], None, None]) @ block
                hessian.addmm_(block.flatten(0, 1).T, bent.flatten(0, 1))
        add_gram(hessian, gradients, bends[used])

        rows = {}
        for i, part in members.items():
            pulling = part.forces != 0
            rows[i] = gradients[place_of[terms[i].places[pulling]]] * part.slopes[pulling, None]
            if part.joint is not None:
                rows[i] = rows[i].sum(0, keepdim=True)
                hessian.addmm_(rows[i].T, rows[i], alpha=-part.joint)
        return rows


class _Part(NamedTuple):
    """A term's share of the Lagrangian, in its doses: the gradient `forces` [n], the Hessian's
    diagonal `bends` [n], and the `slopes` [n] of its excesses. An active term with a single excess
    has `joint`, the factor of the slopes' outer product that the Hessian lacks."""

    forces: Tensor
    bends: Tensor
    slopes: Tensor
    joint: float | None = None


def _in_doses(term: Term, doses: Tensor, multipliers: Tensor | None, weight: Tensor) -> _Part:
    zeros = torch.zeros_like(doses)
    if multipliers is None and isinstance(term, Quadratic):
        beyond = term.beyond(doses)
        bends = 2 * weight * term.fractions * (beyond > 0)
        return _Part(term.sign * bends * beyond, bends, zeros)
    if multipliers is None or not multipliers.any():
        return _Part(zeros, zeros, zeros)
    if type(term) is Term:
        return _Part(term.sign * multipliers, zeros, zeros + term.sign)
    slopes, bends, joint = excess_derivatives(term, doses)
    forces = multipliers * slopes * (slopes.abs() > _NEGLIGIBLE_SHARE * slopes.abs().max())
    return _Part(forces, multipliers * bends, slopes, float(multipliers) * joint)
