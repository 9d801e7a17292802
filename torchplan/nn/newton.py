"""Solving a program tightly: the method of multipliers, with Newton steps within the bounds."""

from collections.abc import Callable

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torchplan.nn.program import Program
from torchplan.terms.term_set import Coefs

_FIRST_STIFFNESS, _WARM_STIFFNESS, _MOST_STIFFNESS = 0.01, 1.0, 1e6  # times the program's scale
_STIFFENING = 5.0
_ACTIVE_SET_PASSES = 3
_ROUNDING = 1e-13  # of a sum, against the size of its parts


class Unsolved(Exception):
    """The search ended short of a solution, for the reason given."""


class Newton:
    """The search: `x` >= `lower`, which moves only where `allowed`, and the `multipliers`."""

    def __init__(
        self, program: Program, weights: Tensor, multipliers: Tensor | None, max_iterations: int
    ) -> None:
        self.program, self.iterations, self._max_iterations = program, 0, max_iterations
        self.x = torch.cat([weights / program.mimic.unit, weights.new_zeros(len(program.capped))])
        self.lower, self.allowed = (
            torch.zeros_like(self.x),
            torch.ones_like(self.x, dtype=torch.bool),
        )
        excess = self._excess()
        for place, own in enumerate(excess.split(program.sizes)[: len(program.capped)]):
            self.x[program.n_spots + place] = own.max().relu()
        self.multipliers = torch.zeros_like(excess) if multipliers is None else multipliers
        self._stiffness = program.scale * (
            _FIRST_STIFFNESS if multipliers is None else _WARM_STIFFNESS
        )

    def _excess(self) -> Tensor:
        return self.program.evaluate(self.x, self.program.doses(self.program.coefs(self.x)))[1]

    def solve(self, tolerance_gy: float) -> None:
        """Go on until stationarity, feasibility and complementarity hold to the tolerance."""
        scale, before = self.program.scale, float("inf")
        self._stiffness = min(self._stiffness, _WARM_STIFFNESS * scale)
        while True:
            aim = max(tolerance_gy, min(0.03 * before, 0.1))
            while self._step() > aim:
                pass
            moved = (self.multipliers + self._stiffness * self._excess()).relu()
            changes = (moved - self.multipliers).abs() / self._stiffness
            self.multipliers, error = moved, float(changes.max()) if len(changes) else 0.0
            if error <= tolerance_gy and aim == tolerance_gy:
                return
            if error > max(0.1 * before, tolerance_gy):
                if self._stiffness >= _MOST_STIFFNESS * scale and error > 0.9 * before:
                    raise Unsolved("the constraints seem to conflict")
                self._stiffness = min(_STIFFENING * self._stiffness, _MOST_STIFFNESS * scale)
            before = error

    def _merit(self, x: Tensor, coefs: Coefs) -> tuple[Tensor, Tensor]:
        """The augmented Lagrangian, and the multipliers that go with x."""
        value, excess = self.program.evaluate(x, self.program.doses(coefs))
        forces = (self.multipliers + self._stiffness * excess).relu()
        return value + forces.square().sum() / (2 * self._stiffness), forces.detach()

    def _step(self) -> float:
        """One Newton step. Returns how far, in Gy, a full one would have moved any dose."""
        if self.iterations >= self._max_iterations:
            raise Unsolved(f"it reached max_iterations ({self._max_iterations})")
        self.iterations += 1
        program, x = self.program, self.x
        with torch.enable_grad():
            leaf = x.clone().requires_grad_()
            coefs = program.coefs(leaf)
            merit, forces = self._merit(leaf, coefs)
            (gradient,) = torch.autograd.grad(merit, leaf)
        if not gradient.isfinite().all():
            raise Unsolved("the objective overflowed")
        columns = (self.allowed & ((x > self.lower) | (gradient < 0))).nonzero()[:, 0]
        if not len(columns):
            return 0.0
        hessian, jacobian = program.second_order(coefs, forces, columns)
        hessian.addmm_(jacobian.T, jacobian, alpha=self._stiffness)
        # A ceiling that nothing touches has no curvature of its own.
        idle = (hessian.diagonal() == 0).double()
        hessian.diagonal().add_(idle * program.scale * 1e-6)
        room = (self.lower - x)[columns]
        step = torch.zeros_like(x)
        step[columns] = bounded_step(hessian, gradient[columns], room)
        target = torch.where(step <= self.lower - x, self.lower, x + step)
        changes = program.coefs(step)

        def along(length: float) -> float:
            moved = {kind: coefs[kind].add(changes[kind], alpha=length) for kind in coefs}
            return float(self._merit(x.lerp(target, length), moved)[0] - merit)

        noise = _ROUNDING * (abs(float(merit)) + program.scale * float(x @ x))
        self.x = x.lerp(target, _step_length(along, float(gradient @ step), noise))
        return max(float(change.abs().max()) for change in (step, *changes.values()))


def _step_length(change: Callable[[float], float], slope: float, noise: float) -> float:
    """The full step if it is good. Otherwise about the best one, which passes the kink that
    spoiled it, so that the next Hessian knows of that kink."""
    if change(1.0) <= 0.2 * slope + noise:
        return 1.0
    length = 0.25
    while (value := change(length)) > noise and length > 1e-12:
        length /= 4
    options = {"xatol": 0.05 * length, "maxiter": 12}
    found = minimize_scalar(change, bounds=(0, 4 * length), method="bounded", options=options)
    return float(found.x) if found.fun < value else length


def bounded_step(hessian: Tensor, gradient: Tensor, room: Tensor) -> Tensor:
    """A step d >= `room` [c] that lowers g.d + d.H.d / 2, and near a solution minimises it."""

    def cost(step: Tensor) -> float:
        return float(step @ (gradient + 0.5 * (hessian @ step)))

    def newton(free: Tensor) -> Tensor:
        step, index = room.masked_fill(free, 0), free.nonzero()[:, 0]
        rows = hessian[index]
        right = -(gradient[index] + rows @ step)
        return step.index_copy(0, index, solve_definite(rows[:, index], right[:, None])[:, 0])

    best = torch.zeros_like(room)
    for number in range(_ACTIVE_SET_PASSES):
        inside = best > room
        free = inside | (gradient + hessian @ best < 0)
        if number and torch.equal(free, inside):
            break
        # Drop all that cross their bound, until none does. This is fast, and nearly always falls.
        kept = free
        while ((trial := newton(kept)) < room).any():
            kept = kept & (trial > room)
        if kept is not free and cost(trial) >= cost(best):
            # Lawson and Hanson's way always falls: go to the first bound, and drop that one.
            trial = best
            while (crossing := (goal := newton(free)) < room).any():
                shares = torch.where(crossing, (trial - room) / (trial - goal), 2)
                trial = trial.lerp(goal, shares.min()).maximum(room)
                free = free & (shares > shares.min())
            trial = goal
        best = trial
    return best


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve with a positive definite `matrix` [c, c] for `right` [c, r]."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise Unsolved("the Hessian is singular to rounding; raise the ridge")
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)
