"""The planner's last function, held fixed: smooth in the spots in use and in a layer's inputs."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from torchplan.kernels.gram import gram
from torchplan.kernels.lifted import Mixed
from torchplan.kernels.matrix import InfluenceMatrix
from torchplan.nn.mimicking import Inputs, Mimicking
from torchplan.solver import constants as c
from torchplan.solver import implicit
from torchplan.solver.merit import Merit, Proximal, Role
from torchplan.solver.penalty import Penalty
from torchplan.solver.state import State
from torchplan.solver.working_set import WorkingSet

_UNITS = (1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-3, 1e-3)  # in dose scales: see `Penalty`


class Frozen:
    """The augmented Lagrangian in float64, with penalties so stiff that they act as constraints.

    Its variables are the weights of the spots `columns`, and the others keep theirs. `x` is their
    solution, at the `inputs`. All of it is on the solver's device.
    """

    def __init__(self, program: Mimicking, state: State, columns: Tensor) -> None:
        assert program.inputs and state.ridge
        terms = copy.copy(state.terms)
        terms.rows = {source: rows.fixed() for source, rows in terms.rows.items()}
        terms = copy.deepcopy(terms).to(state.weights.device, torch.float64)
        self.inputs, self._index, self.columns = program.inputs, program.index, columns
        self._held = weights = state.weights.clone()
        self.x, self.lower = weights[self.columns], state.lower[self.columns]
        self.multipliers = [own.to(self.x) for own in state.multipliers]
        live = [torch.arange(len(risk.rows), device=weights.device) for risk in terms.risks]
        coefs, folded = terms.coefs(weights), range(len(live))
        self._working = WorkingSet(terms, live, self.columns, weights, coefs, folded)
        self._terms, self._scale_gy = terms.terms, terms.dose_scale_gy
        self._reads = torch.cat(terms.places)  # here each term has doses of its own
        places = torch.arange(len(self._reads), device=weights.device)
        self._places = places.split([len(term.places) for term in terms.terms])
        self._rows = [
            (terms.risks[risk].source, terms.risks[risk].rows[term.places])
            for risk, term in zip(terms.risk_of, terms.terms, strict=True)
        ]
        self._ridge = torch.as_tensor(state.ridge.strength).to(self.x)[self.columns]
        self._mimic = program.mimic(terms)
        self._gradient_scale = state.counters.gradient_scale + state.counters.multiplier_sum
        self._levels, self._tilt = self.inputs.levels, torch.zeros_like(self.x)
        self._stiffen(_UNITS[-1])

    def weights(self, x: Tensor) -> Tensor:
        return self._held.masked_scatter(self.columns, x)

    def _stiffen(self, unit: float) -> None:
        costs = [role.cost or math.inf for role in self._roles(self.inputs)]
        scales = [min(self._gradient_scale, cost) for cost in costs]
        self._penalties = {
            index: Penalty(self.multipliers[index], math.inf, 0.0, unit * self._scale_gy, scale)
            for index, (term, scale) in enumerate(zip(self._terms, scales, strict=True))
            if index > self._index or not term.is_quadratic
        }

    def _roles(self, inputs: Inputs) -> list[Role]:
        terms = list(self._terms)
        terms[self._index] = self._mimic(inputs)
        weights = [*inputs.weights, 1.0, *[None] * len(terms)]
        return [Role(index, term, weights[index], 0.0, 0.0) for index, term in enumerate(terms)]

    def _merit(self, x: Tensor, inputs: Inputs) -> tuple[Merit, list[Tensor]]:
        """A changed level shifts the doses of a quadratic term, and the excess of any other."""
        roles, penalties = self._roles(inputs), copy.copy(self._penalties)
        values = self._working.doses(self.weights(x))
        doses = [*values.index_select(0, self._reads).split([*map(len, self._places)])]
        others = [role for role in roles if role.index != self._index]
        for role, change in zip(others, inputs.levels - self._levels, strict=True):
            if role.term.is_quadratic:
                doses[role.index] = doses[role.index] - change
            if role.index in penalties:
                own = penalties[role.index] = copy.copy(penalties[role.index])
                change = change * role.term.sign / role.term.scale * (not role.term.is_quadratic)
                own.cost, own.shift = role.cost, own.shift - change
        return Merit(roles, penalties, self._places, [Proximal(self._ridge, 0.0)]), doses

    def _beyond(self, merit: Merit, doses: list[Tensor]) -> dict[int, Tensor]:
        """How far each penalty's entries [m] are past costing nothing."""
        excess = {i: self._terms[i].local_excess(doses[i]) for i in merit.penalties}
        return {
            i: excess[i] + (p.shift - p.epigraph(excess[i])).detach()
            for i, p in merit.penalties.items()
        }

    def __call__(self, x: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """An `implicit.Function`."""
        merit, doses = self._merit(x, Inputs(*inputs) if inputs else self.inputs)
        stiff = [x[:0]]
        for index, beyond in self._beyond(merit, doses).items():
            stiff.append((beyond * self._penalties[index].rho.sqrt())[beyond > 0])
        return merit(torch.cat(doses), x) - self._tilt @ x, torch.cat(stiff)

    @cached_property
    @torch.enable_grad()
    def _guess(self) -> Tensor:
        """The Hessian [c, c] if only mean doses counted, and curvature went with the gradient."""
        merit, doses = self._merit(self.x, self.inputs)
        doses = [own.requires_grad_() for own in doses]
        slopes = torch.autograd.grad(merit(torch.cat(doses), self.x), doses, create_graph=True)
        bends = {s: self.x.new_zeros(m[0][0].n_rows) for s, m in self._working.matrices.items()}
        for role, own, slope, (source, rows) in zip(
            merit.roles, doses, slopes, self._rows, strict=True
        ):
            bend = slope.abs() / self._scale_gy
            if role.is_smooth:
                (bend,) = torch.autograd.grad(slope.sum(), own, retain_graph=True)
            bends[source].index_add_(0, rows, bend.detach())
        guess = torch.diag(2 * self._ridge)
        for source, ((matrix, _), *_) in self._working.matrices.items():
            mean = matrix.mean() if isinstance(matrix, Mixed) else matrix
            assert isinstance(mean, InfluenceMatrix)  # float64 is never rough
            guess += gram(mean, bends[source], self.columns)
        return guess

    def moved(self, inputs: Inputs) -> "Frozen":
        """The same function, solved for other inputs."""
        guess, other = self._guess, copy.copy(self)
        other.inputs = inputs
        other.x = implicit.follow(other, self.x, self.lower, guess)
        return other

    def polished(self) -> "Frozen":
        """Solved to rounding, by the method of multipliers with ever stiffer penalties."""
        own = copy.copy(self)
        own.multipliers = list(self.multipliers)
        for unit in _UNITS:
            own._stiffen(unit)
            own = own.moved(own.inputs)
            for index, beyond in own._beyond(*own._merit(own.x, own.inputs)).items():
                own.multipliers[index] = own._penalties[index].rho * beyond.relu()
        return own

    def settle(self) -> None:
        """Make `x` the exact minimum: move the limits and the slope by what the solve left over."""
        self._stiffen(_UNITS[-1])
        merit, doses = self._merit(self.x, self.inputs)
        for index, penalty in self._penalties.items():
            excess, own = self._terms[index].local_excess(doses[index]), self.multipliers[index]
            cost = merit.roles[index].cost
            if has_yielded := own.sum() >= c.YIELDED * cost and excess.max() > 0:
                own = own * cost / own.sum().clamp(min=1e-300)
            gap = excess.max() * has_yielded - excess
            slack = (gap - _UNITS[-1] * self._scale_gy).clamp(max=0) * bool(cost)
            penalty.shift = torch.where(own > 0, gap + own / penalty.rho, slack)
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(self(leaf := self.x.clone().requires_grad_())[0], leaf)
        self._tilt = torch.where(self.x > self.lower, slope, 2 * slope.clamp(max=0))

    def gradients(self, grad: Tensor) -> tuple[Tensor, ...]:
        """Each input's gradient, from that of the spot weights [n_spots]."""
        free, own = self.x > self.lower, grad[self.columns]
        return implicit.input_gradients(self, self.inputs, self.x, free, self._guess, own)
